import gc
import os

import hypothesis
import jax
import matplotlib
import numpy as np
import pytest

from jaxsaddle._objective._call import _compiled

# The tests spend their time compiling, not running. Processes that they start inherit this.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
os.environ["XLA_FLAGS"] = (
    "--xla_cpu_parallel_codegen_split_count=1 --xla_disable_hlo_passes=simplify-while-loops,"
    "while-loop-invariant-code-motion,while-loop-constant-sinking,simplify-conditional"
)
if jax.__version_info__ < (0, 11):  # Its older code generator takes half the time.
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
gc.set_threshold(100_000)  # Tracing makes many objects, and little garbage.
os.environ["GLIBC_TUNABLES"] = "glibc.malloc.hugetlb=1"  # Large pages, for the workers' heaps.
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
    _compiled.cache_clear()
    jax.clear_caches()
    gc.collect()


@pytest.fixture(autouse=True)
def _double_precision():
    """Tests run with x64 on, unless they ask for ``float32`` or ``dtype``."""
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def optimized():
    """For the few tests that spend their time running."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def float32(_double_precision):
    jax.config.update("jax_enable_x64", False)


@pytest.fixture(params=["float32", "float64"])
def dtype(request, _double_precision):
    jax.config.update("jax_enable_x64", request.param == "float64")
    return np.dtype(request.param)
