"""``curvature``."""

import contextlib
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxsaddle._api._spelling import naming_our_spelling
from jaxsaddle._checks import require_size
from jaxsaddle._engine import is_on_numpy, on_jax, on_numpy
from jaxsaddle._engine._settings import lenient
from jaxsaddle._engine._traces import is_tracing
from jaxsaddle._function._data_set import DataSet, Means
from jaxsaddle._function._tracing._dispatch import can_run_on_numpy, to_numpy
from jaxsaddle._function._tracing._inputs import PyTree, as_arguments, as_point
from jaxsaddle._function._tracing._precision import caller_level
from jaxsaddle._model._tolerances import zero_curvature
from jaxsaddle._results._curvature import Curvature
from jaxsaddle.linalg import _spectrum_ends as ends
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._keys import Key, key_data, seed_of
from jaxsaddle.linalg._tridiagonalization import affordable_size
from jaxsaddle.linalg._vectors import Vector

_BUDGET = 32, 500
_REREADINGS = 2
_SAMPLES = 8  # Readings for each direction, where the data change.


@naming_our_spelling
def curvature(
    fun: Callable[..., Any],
    x: PyTree,
    *,
    batches: Iterable[Any] | None = None,
    args: Any = (),
    k: int = 1,
    key: Key | None = None,
    budget: int | None = None,
) -> Curvature:
    """The extreme eigenvalues and the trace of the Hessian of the mean loss over a data set.

    Lanczos runs until each eigenvalue is within 1%, or within 1e-5 of the largest. It proves
    nothing; for that, use :func:`certify`. The host reads the batches, so call it outside ``jit``.

    Args:
        fun: ``fun(x, batch, *args)`` gives the mean loss over one batch, or ``(loss, aux)``.
            Without ``batches`` it is ``fun(x, *args)``.
        x: The parameters, as any pytree. The directions keep their sharding.
        batches: Any iterable that can be read again, once for each product. A batch is a pytree of
            arrays, and counts by the length of their first axis. If the examples change from one
            reading to the next, a warning says so, and the errors grow to cover it.
        args: Further arguments of ``fun``.
        k: The number of eigenvalues at each end.
        key: An int, a typed key or a legacy key. ``None`` is a fixed seed.
        budget: The most Lanczos steps, each of which stores a copy of ``x``. By default 500, or as
            few as 32 to stay near 1 GiB on each device. With no more parameters than that, the
            whole spectrum is found, and the results are exact.

    Example:
        >>> def loss(w, targets):
        ...     return jnp.mean((w[0] * w[1] - targets) ** 2)
        >>> js.curvature(loss, [0, 0], batches=[jnp.ones(3), 5 * jnp.ones(1)]).smallest.round(3)
        Array([-4.], dtype=float32)
    """
    if is_tracing():
        raise ValueError("`curvature` reads its batches on the host. Call it outside `jit`.")
    require_size("k", k)
    x, args = as_point(x, "x"), as_arguments(args, fun)
    if batches is None:
        data = DataSet(lambda x, _, *args: fun(x, *args), x, [None], args)
    else:
        data = DataSet(fun, x, batches, args)
    size = vectors.dimension(data.point)
    budget = max(affordable_size(data.point, *_BUDGET), 4 * k) if budget is None else budget
    require_size("budget", budget)
    if k > min(size, budget):
        raise ValueError(f"`k` must be at most the {size} parameters and the budget, got {k}.")
    with lenient():
        words: Any = np.asarray(key_data(key))
    is_on_host = can_run_on_numpy(jax.tree.leaves(data.point))
    with on_numpy() if is_on_host else contextlib.nullcontext(), lenient():
        found = _curvature(data, k, min(size, budget), seed_of(words[:, None])[0])
    return jax.device_put(found)


def _curvature(data: DataSet, k: int, capacity: int, seed: Any) -> Curvature:
    point, last, count = _in_engine(data.point), None, 0

    def hessian(vector: Vector) -> Vector:
        nonlocal last, count
        with on_jax():
            last, count = data.means(vector), count + 1
        return _in_engine(last.product)

    zero = zero_curvature(vectors.widen(point))
    with np.errstate(over="ignore"):  # Seeds wrap round.
        lanczos, pairs = ends.tridiagonalized(hessian, point, k, capacity, zero, seed)
        trace, trace_error = ends.trace_of(hessian, lanczos, seed)
        change = 0.0 if data.is_fixed else ends.inconsistency(hessian, point, _REREADINGS, seed)
    if has_changed := change > zero:
        warnings.warn(
            f"`batches` gives other data each time that it is read: one Hessian product changed by "
            f"{change:.2g} of its size. A loader does so if it shuffles and drops its last batch, "
            "or adds noise. The errors allow for it. For sharp values, pass `list(batches)`.",
            stacklevel=caller_level(),
        )
    assert isinstance(last, Means)
    dtype, size = vectors.scalar_dtype(point), len(pairs.values)
    is_exact = size == vectors.dimension(point)
    errors = pairs.residuals * (not is_exact) + zero_curvature(point) * np.abs(pairs.values).max()
    fields: dict[str, Any] = {}
    # Only a Hessian that is not finite gives fewer than k.
    for name, order in (("smallest", np.arange(k)), ("largest", -1 - np.arange(k))):
        chosen = order % size
        directions = ends.ritz_vectors(lanczos, pairs.columns[:, chosen])
        if has_changed:
            misses = ends.sampled_residuals(hessian, directions, pairs.values[chosen], _SAMPLES)
            errors[chosen] = np.maximum(errors[chosen], 2 * misses)
            # Each entry on the diagonal of T came from a reading of its own.
            trace_error = max(trace_error, np.sqrt(size) * misses.max())
        fields |= {
            name: pairs.values[chosen].astype(dtype),
            f"{name}_errors": errors[chosen].astype(dtype),
            f"{name}_directions": data.layout.split(directions),
        }
    fields |= {
        "trace": dtype.type(trace),
        "trace_error": dtype.type(trace_error),
        "nodes": pairs.values.astype(dtype),
        "weights": (np.full(size, 1 / size) if is_exact else pairs.columns[0] ** 2).astype(dtype),
        "hessian_products": np.int32(count),
    }
    return Curvature(
        **fields,
        value=last.value,
        grad_norm=vectors.norm(_in_engine(last.grad)),
        x_norm=vectors.norm(point),
    )


def _in_engine(vector: Vector) -> Vector:
    return jax.tree.map(to_numpy, vector) if is_on_numpy() else vector
