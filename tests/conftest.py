import gc
import os

import hypothesis
import jax
import matplotlib
import numpy as np
import pytest
import xla

from jaxsaddle._function._tracing import _cache
from jaxsaddle._function._tracing._cache import COMPILATIONS, Compilation

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Else the workers' threads wait for each other.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The workers share a GPU.
os.environ["XLA_FLAGS"] = xla.QUICK_FLAGS
jax.config.update("jax_cpu_enable_async_dispatch", False)  # Both cores are busy anyway.
gc.set_threshold(100_000)  # Tracing makes many objects, and little garbage.
matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def _small_heap():
    """XLA compiles nearly twice as slowly in a heap that old programs have filled."""
    yield
    COMPILATIONS.clear()
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True)
def _quick_engine(request, monkeypatch):
    """Earlier solves never move a function to XLA, which would make tests depend on their order."""
    if request.module.__name__ != "test_engines":
        monkeypatch.setattr(Compilation, "work", property(lambda _: 0, lambda *_: None))


@pytest.fixture(autouse=True)
def _double_precision():
    """Tests run with x64 on, unless they ask for ``float32`` or ``dtype``."""
    jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _optimization(request, monkeypatch):
    """Most tests spend their time compiling, so XLA optimises only in those marked for it."""
    is_quick = not (xla.HAS_ACCELERATOR or request.node.get_closest_marker("optimized"))
    jax.config.update("jax_disable_most_optimizations", is_quick)
    if is_quick:
        monkeypatch.setitem(_cache._LESS_OPTIMIZATION, "xla_backend_optimization_level", 0)
    else:
        monkeypatch.setattr(_cache, "_OPTIONS", xla.USUAL_OPTIONS | _cache._OPTIONS)


@pytest.fixture
def float32(_double_precision):
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(params=["float32", "float64"])
def dtype(request, _double_precision):
    jax.config.update("jax_enable_x64", request.param == "float64")
    return np.dtype(request.param)
