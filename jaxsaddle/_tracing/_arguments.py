"""The forms in which ``args`` can reach a function, those that compile least often first."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._tracing._foreign import adapted, is_foreign
from jaxsaddle._tracing._inputs import Packed, is_array, is_number, pack
from jaxsaddle.linalg._vectors import Vector


def argument_forms(args: tuple, x: Vector, has_aux: bool) -> Iterator[Packed]:
    """Each form traces less than the one before, so ``fun`` may do more with it.

    An int is first traced as a float, unless it could come back in ``aux``.
    """
    leaves = jax.tree.leaves(args)
    # NumPy's double differs from Python's only in that it promotes narrower variables.
    promotes = any(jnp.finfo(leaf.dtype).bits < _float_bits() for leaf in jax.tree.leaves(x))

    def form(is_traced: Callable[[Any], bool], as_float: Callable[[Any], bool]) -> Packed:
        def convert(leaf: Any) -> Any:
            is_plain = as_float(leaf) or (isinstance(leaf, np.float64) and not promotes)
            return float(leaf) if is_plain and is_traced(leaf) else leaf

        return pack(jax.tree.map(convert, args), is_traced, adapted)

    if any(map(_is_exact_as_float, leaves)) and not has_aux:
        yield form(_is_numeric, _is_exact_as_float)
    yield form(_is_numeric, _never)
    if any(map(_is_integer, leaves)):
        yield form(lambda leaf: _is_numeric(leaf) and not _is_integer(leaf), _never)
    if any(_is_numeric(leaf) and not _is_integer(leaf) for leaf in leaves):
        yield form(_never, _never)


def untouched_form(args: tuple) -> Packed | None:
    """For code that needs a real pandas object or sparse matrix, if there is one."""
    return pack(args, _never) if any(map(is_foreign, jax.tree.leaves(args))) else None


def _float_bits() -> int:
    return jnp.finfo(jnp.result_type(float)).bits


def _is_numeric(leaf: Any) -> bool:
    return is_array(leaf) or is_number(leaf)


def _is_integer(leaf: Any) -> bool:
    return isinstance(leaf, int | np.integer) and not isinstance(leaf, bool)


def _is_exact_as_float(leaf: Any) -> bool:
    return type(leaf) is int and abs(leaf) <= 2**24


def _never(_: Any) -> bool:
    return False
