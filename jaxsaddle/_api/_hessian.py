"""``hessian``."""

from collections.abc import Callable
from typing import Any

import jax

from jaxsaddle._api._checked import require_agreement
from jaxsaddle._api._spelling import naming_our_spelling
from jaxsaddle._function import Objective
from jaxsaddle._function._call import Call
from jaxsaddle._function._numpy._calls import Jac, derivatives_of
from jaxsaddle._function._output import Reading
from jaxsaddle._function._tracing._inputs import PyTree, as_point
from jaxsaddle.linalg._vectors import Vector


@naming_our_spelling
def hessian(
    fun: Callable[..., Any], x: PyTree, *, args: Any = (), jac: Jac = None, has_aux: bool = False
) -> jax.Array:
    """The Hessian at ``x`` as one matrix, built in chunks so that memory stays bounded.

    Rows follow ``jax.flatten_util.ravel_pytree`` over the leaves that :func:`minimize` would
    optimise. A complex leaf gives its real parts, then its imaginary parts. With ``jac``, as for
    :func:`minimize`, it takes central differences, and is a NumPy array.

    Example:
        >>> js.hessian(lambda x: x[0] ** 2 + 3 * x[0] * x[1], [0, 0]).tolist()
        [[2.0, 3.0], [3.0, 0.0]]
    """
    derivatives = derivatives_of(jac)
    x = as_point(x, "x", in_float64=derivatives is not None)
    call = Call.of(fun, x, args, Reading(has_aux), derivatives=derivatives).within(None)
    require_agreement(call)
    return call.run(_hessian, ())


def _hessian(objective: Objective, x: Vector) -> jax.Array:
    matrix = objective.hessian(x)
    return (matrix + matrix.T) / 2
