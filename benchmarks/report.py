"""Tables of figures: printed, kept in a data file, and written from it into the manual."""

import json
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

import jax

DOCS = Path(__file__).parent.parent / "docs"
DATA, PAGE = DOCS / "benchmarks.json", DOCS / "benchmarks.md"
_PLACE = re.compile(r"(<!-- figures: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)
_TABLES = []


def machine():
    packages = {name: version(name) for name in ("jax", "optax", "optimistix", "scipy", "numpy")}
    device = jax.devices()[0].device_kind
    return {
        "device": device,
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    } | packages


def _line(cells):
    return "| " + " | ".join(cells) + " |"


def table(title, header, rows):
    """Each row is printed as soon as it is known."""
    kept = {"title": title, "header": list(map(str, header)), "rows": []}
    print(f"\n### {title}\n", _line(kept["header"]), _line(["---"] * len(header)), sep="\n")
    for row in rows:
        kept["rows"].append(list(map(str, row)))
        print(_line(kept["rows"][-1]), flush=True)
    _TABLES.append(kept)


def store(name, path):
    """The tables since the last call replace those of this benchmark on this version of JAX."""
    data = json.loads(path.read_text("utf-8")) if path.exists() else {}
    release = ".".join(jax.__version__.split(".")[:2])
    data.setdefault(name, {})[release] = {"machine": machine(), "tables": _TABLES.copy()}
    _TABLES.clear()
    path.write_text(json.dumps(data, indent=1, ensure_ascii=False) + "\n", "utf-8")


def page_with_figures():
    """The manual's page, with the stored tables in each place that it marks for them."""
    data = json.loads(DATA.read_text("utf-8"))

    def markdown(release, title, header, rows):
        lines = map(_line, [header, ["---"] * len(header), *rows])
        return "\n".join(["", f"**{title}** (JAX {release})", "", *lines, ""])

    def filled(place):
        runs = sorted(data.get(place[2], {}).items(), reverse=True)
        tables = (markdown(release, **each) for release, run in runs for each in run["tables"])
        missing = f"\n`{place[2]}` has no figures for this version.\n"
        return place[1] + ("".join(tables) or missing) + "\n" + place[3]

    return _PLACE.sub(filled, PAGE.read_text("utf-8"))
