"""The proof of a saddle's index: the strict test, with ``|H|`` in the place of ``H``.

1. The tangents of the symmetries have neither slope nor curvature.
2. Across them, ``index`` curvatures are negative and all others positive, beyond rounding.
3. Far beyond Newton's step, the gradient changes as the Hessian says. By Kantorovich's theorem, a
   stationary point of that index is then within two such steps. This rejects x³ and e⁻ˣ.
"""

from typing import NamedTuple

from jaxsaddle._engine import Array, loop, when, xp
from jaxsaddle._function import Objective
from jaxsaddle._landscape._local_model import LocalModel, Surface
from jaxsaddle._landscape._modes import Response, response_to
from jaxsaddle._model._rounding import decrement_rounding
from jaxsaddle._model._tolerances import Tolerance
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle._verdict._strict import PROBE_DISTANCE, PROBE_TOLERANCE, PROBES
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors

_DISTANCES = 3  # From the shortest that could show anything, to one that noise cannot hide.
_SLOPE_ROUNDINGS = 8
_TANGENT_CURVATURE = 1e-3  # Of the least among the other modes.


class IndexTest(NamedTuple):
    has_passed: Array
    has_symmetries: Array
    evaluations: Array
    products: Array


def untested() -> IndexTest:
    return IndexTest(xp.bool_(False), xp.bool_(True), xp.int32(0), xp.int32(0))


def index_test(
    surface: Surface,
    model: LocalModel,
    index: int,
    decrement: Array,
    floor: Array,
    settings: VerdictSettings,
) -> IndexTest:
    """For a model whose modes have the right signs. Rounding explains a ``floor`` of decrement."""
    modes, tangents = model.modes, model.symmetric.held
    has_symmetries = xp.bool_(True)
    if len(tangents):
        flat = modes.zero + _TANGENT_CURVATURE * xp.min(xp.abs(modes.values))
        bends = xp.map(lambda tangent: vectors.norm(modes.times(tangent)), tangents)
        has_symmetries = xp.all(bends <= flat)
        has_symmetries &= _is_level(surface.objective, model, decrement, settings.tolerances.gtol)

    no, none, probability = xp.bool_(False), xp.int32(0), settings.lanczos.failure_probability
    holds, evaluations, products = when(
        has_symmetries,
        lambda: _model_holds(surface, model, index, decrement, floor),
        (no, none, none),
    )
    is_convex, more = when(holds, lambda: modes.is_rest_convex(index, probability), (no, none))
    return IndexTest(is_convex, has_symmetries, evaluations, products + more)


def _is_level(objective: Objective, model: LocalModel, decrement: Array, gtol: Tolerance) -> Array:
    """Along the tangents. With no curvature there, the rounding of the value excuses no slope."""
    point, precision = model.point, objective.traits.precision
    terms = model.extent**2 + xp.abs(point.value).astype(decrement.dtype)
    noise = (_SLOPE_ROUNDINGS * objective.epsilon) ** 2 * terms
    noise += 0 if precision is None else precision.decrement_noise
    slopes = vectors.matmul(model.symmetric.held, model.gradient)
    is_within_gtol = gtol.is_given & (point.grad_norm <= gtol.value)
    return (vectors.dot(slopes, slopes) <= noise + decrement) | is_within_gtol


def _model_holds(
    surface: Surface, model: LocalModel, index: int, decrement: Array, floor: Array
) -> tuple[Array, Array, Array]:
    """Each way along Newton's step and along a soft direction. Also the work that it took."""
    objective, modes, point = surface.objective, model.modes, model.point
    info, draw = xp.finfo(decrement.dtype), draws.fixed_unit(len(point.x), point.x.dtype)
    of_x = decrement_rounding(objective, 0 * point.value, model.extent**2)
    shortest = xp.sqrt(xp.maximum(decrement, of_x) + info.tiny / info.eps)
    growth = xp.maximum(xp.sqrt(floor) / shortest, 1) ** (1 / (_DISTANCES - 1))

    def respond(force: Array) -> Response:
        return response_to(modes, modes.split(force, shortest), index)

    slope = xp.where(decrement > 0, vectors.normalize(model.gradient), draw[::-1])
    moves, energies, products = xp.map(respond, xp.stack([slope, draw]))
    moves = moves * vectors.reciprocal(xp.sqrt(energies))[:, None]

    def probe(carry: tuple) -> tuple:
        passed, failed, evaluations, products = carry
        length = PROBE_DISTANCE * shortest * growth ** failed.astype(growth.dtype)
        move = xp.where(passed % 2 == 0, length, -length) * moves[passed // 2]
        there = surface.at(point.x + model.weights * move)
        expected = modes.times((there.x - point.x) / model.weights)
        change = model.weights * xp.where(surface.is_free, there.grad - point.grad, 0)
        error = respond((change - expected) / length)
        holds = (error.energy <= PROBE_TOLERANCE**2) & there.is_finite
        holds &= xp.any(there.x != point.x) | (model.symmetric.dimension == 0)
        counts = evaluations + 1, products + error.products
        return xp.where(holds, passed + 1, 0), failed + ~holds, *counts

    def proceed(carry: tuple) -> Array:
        passed, failed, evaluations, _ = carry
        has_distance = (failed == 0) | ((failed < _DISTANCES) & (growth > 1))
        return (passed < PROBES) & has_distance & objective.affords(evaluations + 1)

    none = xp.int32(0)
    passed, _, *counts = loop(proceed, probe, (none, none, none, xp.sum(products, dtype=xp.int32)))
    return passed == PROBES, counts[0], counts[1]
