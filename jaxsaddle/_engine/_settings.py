"""The scopes in which the library departs from JAX's settings. It changes none for good."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """For the library's own arithmetic. JAX's strictness flags are there for the user's code."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard_host_to_device("allow"),
    ):
        yield


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """Unless the user has chosen a precision. By default a GPU keeps 10 bits, and a TPU 7."""
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield
