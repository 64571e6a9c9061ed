"""``find_saddle``."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._api._bounds import is_known
from jaxsaddle._api._prepare import Settings, prepare_problem
from jaxsaddle._api._spelling import naming_our_spelling
from jaxsaddle._engine import Array, xp
from jaxsaddle._engine._settings import exact_products, lenient
from jaxsaddle._function._building import traced_function
from jaxsaddle._function._call import Call
from jaxsaddle._function._function import Function
from jaxsaddle._function._numpy._calls import Jac, derivatives_of
from jaxsaddle._function._output import Reading
from jaxsaddle._function._tracing._inputs import PyTree, is_variable, variables_of, with_variables
from jaxsaddle._landscape._local_model import Tangents
from jaxsaddle._landscape._saddle_search import Hints, SaddleSearch
from jaxsaddle._results._solution import Solution
from jaxsaddle._solve._monitor import StepInfo
from jaxsaddle._solve._run import run_search
from jaxsaddle._solvers._ncn import NCN
from jaxsaddle.linalg._keys import Key
from jaxsaddle.linalg._vectors import Scalar, Vector

_LARGEST_ON_NUMPY = 5000  # Beyond it, the many products of one search repay compiling.


@naming_our_spelling
def find_saddle(
    fun: Callable[..., Any],
    x0: PyTree,
    *,
    index: int = 1,
    direction: PyTree = None,
    symmetries: Callable[[PyTree], PyTree] | None = None,
    args: Any = (),
    jac: Jac = None,
    fixed: PyTree = None,
    jit: bool | None = None,
    key: Key | None = None,
    gtol: Scalar | None = None,
    max_steps: int | jax.Array | None = None,
    max_evaluations: int | jax.Array | None = None,
    has_aux: bool = False,
    history: bool | Literal["iterates"] = False,
    callback: Callable[[StepInfo], Any] | None = None,
    progress: bool = False,
) -> Solution:
    """Find a stationary point at which ``fun`` curves down in exactly ``index`` directions.

    It succeeds only where all other directions curve up, or are declared ``symmetries``. It works
    under ``jit`` and ``vmap``, and ``x``, ``value`` and ``aux`` can be differentiated. The other
    arguments are those of :func:`minimize`.

    Args:
        x0: The start, which may be a minimum or a saddle of another index.
        index: 1 for a transition state. It is a Python int.
        direction: A guess at the way up, shaped like ``x0``. By default the search climbs the
            lowest curvatures.
        symmetries: ``symmetries(x)`` gives tangents along which ``fun`` does not change, shaped
            like ``x`` with a further first axis. :func:`rigid_motions` serves for free atoms.
        key: It picks the way where the slope does not, as at a minimum.
        gtol: The absolute bound on the gradient's Euclidean norm. By default, Newton's steps go on
            until they gain no more digits.
        max_steps: By default 1,000, for all attempts together.

    Example:
        >>> def well(x):
        ...     return (x[0] ** 2 - 1) ** 2 + 5 * x[1] ** 2
        >>> saddle = js.find_saddle(well, [1, 0], direction=[-1, 0])  # from a minimum
        >>> bool(saddle.success), int(saddle.certificate.index), round(float(saddle.value), 4)
        (True, 1, 1.0)
    """
    settings = Settings(
        key,
        gtol,
        max_steps=1000 if max_steps is None else max_steps,
        history=history,
        callback=callback,
        progress=progress,
        jit=jit,
        fixed=fixed,
        max_evaluations=max_evaluations,
    )
    problem = prepare_problem(
        fun, x0, args, Reading(has_aux), lambda _: None, (), derivatives_of(jac), NCN(), settings
    )
    _require_index(index, problem.call)
    if jit is None and problem.call.is_traced and problem.call.size > _LARGEST_ON_NUMPY:
        problem = problem._replace(jit=True)
    hints = Hints(_flat_direction(direction, problem.call), _tangents_of(symmetries, problem.call))
    return run_search(problem, SaddleSearch(int(index)), hints, int(index))


def _require_index(index: Any, call: Call) -> None:
    if isinstance(index, bool) or not isinstance(index, int | np.integer):
        raise TypeError(f"`index` must be a Python int, got {index!r}.")
    free, box = call.size, call.objective.box
    if box is not None:
        for lower, upper, leaf in zip(
            *map(jax.tree.leaves, (*box, variables_of(call.x))), strict=True
        ):
            if is_known(lower) and is_known(upper):
                free -= np.broadcast_to(np.equal(lower, upper), leaf.shape).sum()
    if not 0 <= index <= free:
        raise ValueError(f"`index` must be from 0 to the {free} free variables, got {index}.")


@lenient()
def _rows(tree: PyTree, x: PyTree, argument: str, is_stack: bool) -> Array:
    """Vectors shaped like ``x``, as rows over the coordinates of ``vectors.flatten``."""
    models = jax.tree.leaves(variables_of(x))
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
    library: Any = jnp if is_traced else np
    try:
        structure: Any = jax.tree.structure(x)
        leaves = structure.flatten_up_to(tree)
        pairs = zip(leaves, jax.tree.leaves(x), strict=True)
        parts = [library.asarray(leaf) for leaf, model in pairs if is_variable(model)]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{argument} must have the structure of `x0`.") from error
    lead = parts[0].shape[:1] if is_stack else ()
    shapes, wanted = [part.shape for part in parts], [lead + model.shape for model in models]
    if shapes != wanted or (is_stack and lead in ((), (0,))):
        form = " with a further first axis, one for each tangent" * is_stack
        own = [model.shape for model in models]
        raise ValueError(f"{argument} must be shaped like `x0`{form}: got {shapes} for {own}.")

    def real_columns(part: Any, model: Any) -> list[Any]:
        part = part.reshape(*(lead or (1,)), model.size)
        return [part.real, part.imag] if jnp.iscomplexobj(model) else [part.real]

    columns = [each for pair in zip(parts, models, strict=True) for each in real_columns(*pair)]
    return library.concatenate(columns, axis=1) * 1.0


def _flat_direction(direction: PyTree, call: Call) -> Any:
    if direction is None:
        return np.zeros(call.size)
    flat = _rows(direction, call.x, "`direction`", is_stack=False)[0]
    if is_known(flat) and not 0 < np.max(np.abs(flat)) < np.inf:
        raise ValueError("`direction` must be finite, and not zero.")
    return flat


@exact_products()
def _tangents_of(symmetries: Callable[[PyTree], PyTree] | None, call: Call) -> Tangents | None:
    if symmetries is None:
        return None
    if not callable(symmetries):
        raise TypeError(
            "`symmetries` must be a function of x that returns tangents, such as "
            f"`js.rigid_motions`, got {type(symmetries).__name__}."
        )

    def rows(x: PyTree) -> Array:
        try:
            tangents = symmetries(x)
        except jax.errors.JAXTypeError as error:
            raise TypeError("JAX cannot trace `symmetries`. Write it with `jax.numpy`.") from error
        return _rows(tangents, x, "What `symmetries` returns", is_stack=True)

    if not call.is_traced:
        rows(call.x)
        return functools.partial(_on_host, rows, call)
    function = traced_function(
        lambda x: jnp.asarray(rows(x), jnp.result_type(float)),
        call.x,
        reading=Reading(loss="linear"),
        may_join=True,
    )
    return jax.tree_util.Partial(_by_program, function)


def _on_host(rows: Callable[[PyTree], Array], call: Call, x: Vector) -> Array:
    return xp.ask_host(rows, with_variables(call.x, call.objective.traits.layout.split(x.copy())))


def _by_program(function: Function, x: Vector) -> Array:
    return function.residuals(x).entries
