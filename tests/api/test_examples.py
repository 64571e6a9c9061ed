"""Every example in the docstrings, the README and the manual runs, and so does the demo."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
import pytest
from matplotlib import pyplot

import jaxsaddle as js
from benchmarks import report
from jaxsaddle.__main__ import main

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.usefixtures("float32")


def docstring_examples():
    names = {"js": js, "jax": jax, "jnp": jnp, "optax": optax}
    for module in pkgutil.walk_packages(js.__path__, "jaxsaddle."):
        found = doctest.DocTestFinder().find(importlib.import_module(module.name), globs=names)
        yield from (test for test in found if test.examples)


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if python_blocks(page)
]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("example", list(docstring_examples()), ids=lambda example: example.name)
def test_docstring(example):
    assert doctest.DocTestRunner().run(example).failed == 0


def check_output(page, blocks, capsys):
    """A comment after ``print`` is what it prints."""
    code = "".join(blocks)
    exec(compile(code, str(page), "exec"), {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys):
    check_output(page, [block for block in python_blocks(page) if "nnx" not in block], capsys)


def test_the_recipe_for_flax_nnx(capsys):
    pytest.importorskip("flax.nnx", exc_type=ImportError)  # It can lag behind JAX.
    page = ROOT / "docs/recipes.md"
    setup, *recipes = python_blocks(page)
    check_output(page, [setup, *(block for block in recipes if "nnx" in block)], capsys)


def test_demo(capsys):
    main()
    output = capsys.readouterr().out
    assert output.count(" a saddle") == output.count("CONVERGED") == 2
    assert "-12.534867" in output
    assert re.search(r"best.*-16.505384", output)
    assert re.search(r"known minimum.*-16.505384", output)
    assert "not a saddle" not in output


def test_the_benchmark_page_shows_its_data_file():
    assert report.PAGE.read_text("utf-8") == report.page_with_figures()
