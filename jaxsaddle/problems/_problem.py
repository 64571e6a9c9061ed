"""What every problem has."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxsaddle._function._tracing._inputs import PyTree


class Problem(NamedTuple):
    """An objective ``fun(x, *args)``, a start, and the known answer.

    Attributes:
        fun: The objective.
        x0: The start.
        args: Its data, to pass on as ``args``.
        minimum: The greatest lower bound of the objective; ``-inf`` if it is unbounded.

    Example:
        >>> problem = js.problems.rosenbrock(2)
        >>> solution = js.minimize(problem.fun, problem.x0, args=problem.args)
        >>> bool(solution.value - problem.minimum < 1e-8)
        True
    """

    fun: Callable[..., jax.Array]
    x0: PyTree
    args: tuple
    minimum: float


def require_dimension(n: int, least: int) -> None:
    if n < least:
        raise ValueError(f"`n` must be at least {least}, got {n}.")
