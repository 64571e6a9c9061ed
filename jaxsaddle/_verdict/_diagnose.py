"""Why a solve ended as it did, and which variables its message should name."""

from typing import NamedTuple

from jaxsaddle._engine import Array, select, tree_map, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._scales import shares_of_size
from jaxsaddle._results._diagnosis import Diagnosis, Finding
from jaxsaddle._results._solution import Kind, Status
from jaxsaddle._verdict._classification import first_that_holds
from jaxsaddle._verdict._evidence import Evidence
from jaxsaddle._verdict._rays import Ending
from jaxsaddle._verdict._runaway import STEADY_PULL, pull_into_funnel
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


class Path(NamedTuple):
    """How a solve came to its ``point``, and whether its solver ``met_nan`` there."""

    start: Point
    point: Point
    largest_sizes: Vector
    met_nan: Array


def blank_diagnosis(point: Point) -> Diagnosis:
    suspects = vectors.magnitudes(vectors.zeros_like(point.x))
    return Diagnosis(xp.int32(Finding.NONE), suspects, xp.bool_(False))


def diagnose(
    status: Array, kind: Array, evidence: Evidence, objective: Objective, path: Path
) -> tuple[Array, Vector]:
    """The finding, and each variable's share in it."""
    newton, spectrum, search = evidence.newton, evidence.spectrum, evidence.search
    point = path.point
    succeeded, slopes = status == Status.CONVERGED, kind == Kind.NOT_STATIONARY
    is_blocked, ending = slopes & (status != Status.MAX_STEPS), newton.result.ending
    pulls, is_narrow = pull_into_funnel(path.start, point, evidence.weights)
    is_pulled = (is_narrow & is_blocked) | (slopes & ~spectrum.is_known)
    is_pulled &= vectors.max_abs(pulls) > STEADY_PULL
    falls = newton.fell | search.found_lower
    finding = first_that_holds(
        {
            Finding.NAN_VALUE: ~xp.isfinite(point.value),
            Finding.NAN_GRADIENT: ~point.is_finite,
            Finding.RUNAWAY: (status == Status.UNBOUNDED) | (succeeded & (kind == Kind.PLATEAU)),
            Finding.NAN_GRADIENT_AHEAD: is_blocked & (ending == Ending.NAN_GRADIENT),
            Finding.DIVERGED: path.met_nan & slopes & ~is_pulled & newton.prediction.has_curvature,
            Finding.NAN_VALUE_AHEAD: is_blocked & (ending == Ending.NAN_VALUE),
            Finding.COARSE: (status == Status.STALLED) & objective.traits.is_coarse,
            Finding.PINCHED: is_pulled | (is_blocked & ~falls & spectrum.is_steeply_negative),
            Finding.NAN_CURVATURE: ~spectrum.is_known,
            Finding.STILL_FALLING: ~succeeded & falls,
            Finding.NO_RETURN: kind == Kind.UNPROVED,
            Finding.OPEN_CONE: succeeded & (kind == Kind.FLAT_MINIMUM) & spectrum.is_cone_open,
            Finding.UNPROVED: succeeded & spectrum.is_undecided,
            Finding.FLAT: succeeded & (kind != Kind.STRICT_MINIMUM),
            Finding.NONE: ~slopes | (status == Status.MAX_STEPS),
            Finding.AT_FLOOR: newton.is_at_floor,
        },
        otherwise=Finding.ROUGH,
    )

    strides = shares_of_size(objective, newton.prediction.step, point.x, path.largest_sizes)
    movers = vectors.multiply(vectors.magnitudes(newton.prediction.shares), strides)
    is_nan = tree_map(lambda leaf: ~xp.isfinite(leaf), point.grad)
    has_null_space = (finding == Finding.FLAT) & (vectors.max_abs(spectrum.flat_shares) > 0)
    suspects = select(has_null_space, spectrum.flat_shares, search.suspects)
    suspects = select(finding == Finding.PINCHED, pulls, select(slopes, movers, suspects))
    suspects = select(point.is_finite, suspects, vectors.cast_like(is_nan, suspects))
    if objective.box is not None:
        broken = tree_map(xp.add, vectors.zeros_like(suspects), objective.box.is_broken)
        blame = xp.int32(Finding.BROKEN_BOUNDS), broken
        finding, suspects = select(vectors.anywhere(broken), blame, (finding, suspects))
    return finding, tree_map(xp.nan_to_num, suspects)
