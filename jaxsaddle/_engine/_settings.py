"""JAX's strictness flags are there to check the user's code, which is traced under them."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def lenient() -> Iterator[None]:
    """The scope of the library's own arithmetic, and of its small transfers to the device."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard_host_to_device("allow"),
    ):
        yield
