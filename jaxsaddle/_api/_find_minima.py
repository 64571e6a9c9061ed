"""``find_minima``."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsaddle._api._bounds import Bounds, box_of, from_pairs, from_sides, within
from jaxsaddle._api._prepare import Settings, prepare_problem
from jaxsaddle._api._spelling import naming_our_spelling
from jaxsaddle._checks import require_jit_choice
from jaxsaddle._engine._traces import is_tracing
from jaxsaddle._function._call import Call
from jaxsaddle._function._misfit import LossName, require_loss
from jaxsaddle._function._numpy._calls import Derivatives, Jac, derivatives_of
from jaxsaddle._function._output import Reading
from jaxsaddle._function._tracing._inputs import PyTree, as_point, is_array
from jaxsaddle._landscape._batch_descent import is_worth_batching
from jaxsaddle._landscape._many_starts import Starts, minima_of
from jaxsaddle._results._minima import Minima
from jaxsaddle._solve._run import Prepared
from jaxsaddle.linalg._keys import Key, key_data
from jaxsaddle.linalg._vectors import Scalar


@naming_our_spelling
def find_minima(
    fun: Callable[..., Any],
    starts: PyTree,
    *,
    loss: LossName | None = None,
    f_scale: Scalar = 1.0,
    args: Any = (),
    bounds: Any = None,
    fixed: PyTree = None,
    constraints: Any = (),
    jac: Jac = None,
    jit: bool | None = None,
    key: Key | None = None,
    gtol: Scalar | None = None,
    max_steps: int | None = None,
    has_aux: bool = False,
    progress: bool = False,
) -> Minima:
    """Find the distinct local minima that many starts lead to, and certify each.

    Copies under a symmetry, such as relabelled components or rotated clusters, count once. The
    number of minima is not known in advance, so it cannot work under ``jit`` or ``vmap``. The other
    arguments are those of :func:`minimize`, or for residuals those of :func:`least_squares`.

    Args:
        fun: ``fun(x, *args)`` returns one number to minimise, or several residuals to fit.
        starts: A pytree like ``x``, whose arrays have a further first axis, one row for each start.
        loss: If given, even one number is a residual.
        jit: Whether to compile the descents as one batch. By default, if there are enough starts.
        progress: Show a progress bar over the starts.

    Example:
        >>> def tilted(x):
        ...     return (x**2 - 1) ** 2 + x / 2
        >>> minima = js.find_minima(tilted, jnp.linspace(-2, 2, 10))
        >>> len(minima), round(float(minima.best.x), 2), int(minima.counts.sum())
        (2, -1.06, 10)
    """
    if is_tracing():
        raise TypeError(
            "`find_minima` returns as many minima as it finds, so it cannot work under `jit`, "
            "`vmap` or `grad`. There, use `jax.vmap` on `minimize`."
        )
    require_jit_choice(jit)
    require_loss(loss or "linear", f_scale)
    derivatives, words = derivatives_of(jac), np.asarray(key_data(key))
    points = _rows(starts, in_float64=derivatives is not None)
    as_fit = Reading(has_aux, loss or "linear", f_scale)
    is_fit = loss is not None or _has_residuals(fun, points, args, as_fit, bounds, derivatives)
    reading, read = (as_fit, from_sides) if is_fit else (Reading(has_aux), from_pairs)

    def read_problem(x: PyTree) -> Prepared:
        engine = None if jit else jit  # Few solves follow a batch.
        settings = Settings(gtol=gtol, max_steps=max_steps, jit=engine, fixed=fixed)
        problem = fun, x, args, reading, functools.partial(read, bounds), constraints
        # After a NaN derivative, a start by differences would cost as much as hundreds of others.
        return prepare_problem(*problem, derivatives, None, settings)._replace(
            may_start_again=False
        )

    first = None if derivatives else read_problem(points[0])
    if first and is_array(first.call.x) and not is_array(points[0]):
        points = list(map(np.array, points))  # `fun` needs an array for a tuple of numbers.

    def prepare(x: PyTree, number: int) -> Prepared:
        if first and fixed is None and first.wide is None and first.call.sparsity is None:
            problem = first._replace(call=first.call._replace(x=x))
        else:
            problem = read_problem(x)
        own_key: Any = words ^ np.array([0, number], np.uint32)
        return problem._replace(options=problem.options._replace(key=own_key))

    batch = first if first and is_worth_batching(first, len(points), jit) else None
    return minima_of(Starts(points, prepare, batch, fixed is not None, first is None), progress)


def _rows(starts: PyTree, in_float64: bool) -> list[PyTree]:
    """Leaves that are not arrays are shared by all starts."""
    stacked = jax.device_get(as_point(starts, "starts", in_float64))
    shapes = [leaf.shape for leaf in jax.tree.leaves(stacked) if is_array(leaf)]
    if type(stacked) is list and len(set(shapes)) == 1 and len(shapes[0]) == 1:
        raise ValueError(
            "`starts` is ambiguous: a list of arrays could hold one for each start, or one for "
            "each variable. Use `np.stack`, so that each row is a start."
        )
    counts = {shape[:1] for shape in shapes}
    if len(counts) > 1 or () in counts:
        raise ValueError(
            "Every array in `starts` needs the same first axis, with one row for each start. "
            f"Their shapes are {shapes}."
        )

    def row(number: int) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[number] if is_array(leaf) else leaf, stacked)

    return list(map(row, range(shapes[0][0])))


def _has_residuals(
    fun: Callable[..., Any],
    points: list[PyTree],
    args: Any,
    as_fit: Reading,
    bounds: Any,
    derivatives: Derivatives | None,
) -> bool:
    """A function in NumPy must be called to tell, at the first start that it accepts."""
    for x in points:
        try:
            call = Call.of(fun, x, args, as_fit, (), derivatives)
            if derivatives is not None:
                call = within(call, _in_either_form(bounds, x))
            return call.objective.traits.residual_count > 1
        except Exception:  # The solves report it.
            if derivatives is None:
                break
    return False


def _in_either_form(bounds: Any, x: PyTree) -> Bounds | None:
    with contextlib.suppress(ValueError):
        pairs = from_pairs(bounds, x)
        box_of(pairs, x)
        return pairs
    return from_sides(bounds, x)
