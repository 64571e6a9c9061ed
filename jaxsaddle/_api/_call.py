"""A user's call in a form that can cross ``jit``, and the cache of its compilations."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxsaddle._objective import Objective
from jaxsaddle._objective._inputs import Packed, PyTree, pack, pack_args, variables_of
from jaxsaddle._objective._tracing import trace_objective
from jaxsaddle.linalg._vectors import Vector


class Call(NamedTuple):
    """``fun(x, *args)``. A model as ``fun`` has its arrays traced too."""

    fun: Packed
    x: Packed
    args: Packed

    @staticmethod
    def of(fun: Callable[..., Any], x: PyTree, args: Any) -> "Call":
        return Call(pack(fun), pack(x), pack_args(args))

    def run(self, function: Callable[..., Any], settings: tuple, *traced: Any) -> Any:
        """``function(self, *settings, *traced)``, compiled."""
        arrays, structure = jax.tree.flatten(self)
        # The hash of a structure leaves out the user's function, so it is given apart.
        return _compiled(function, settings, self.fun.others, structure)(arrays, *traced)

    def trace(self, has_aux: bool) -> tuple[Objective, Vector]:
        x = self.x.unpack()
        return trace_objective(self.fun.unpack(), x, self.args.unpack(), has_aux), variables_of(x)


@functools.lru_cache(maxsize=64)
def _compiled(
    function: Callable[..., Any], settings: tuple, fun: tuple, structure: Any
) -> Callable[..., Any]:
    """A ``jit`` for each user function. JAX's own caches never see it, so it can be freed."""

    def jaxsaddle(arrays: list[Any], *traced: Any) -> Any:  # Profiles show this name.
        return function(structure.unflatten(arrays), *settings, *traced)

    return jax.jit(jaxsaddle)
