"""The finish on an active set: Newton's steps, a proof, and its certificate."""

import dataclasses
from typing import NamedTuple

from jaxsaddle._constraints._active_newton import ActivePoint, flat_level, newton_on_active_set
from jaxsaddle._constraints._balanced import Balanced, Sample
from jaxsaddle._constraints._progress import Progress, Tracker
from jaxsaddle._constraints._proof import Proof, flat_proof, strict_proof
from jaxsaddle._constraints._report import Report
from jaxsaddle._engine import Array, select, when, xp
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Kind, Status
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle.linalg import _vectors as vectors


class Finish(NamedTuple):
    """Its ``report`` is new only if it ``passes``.

    Attributes:
        is_stationary: To half of the digits, at least.
        is_indefinite: The Lagrangian curves down along the active set.
    """

    point: ActivePoint
    passes: Array
    is_stationary: Array
    is_indefinite: Array
    report: Report
    progress: Progress


def active_sides(problem: Balanced, sample: Sample, multipliers: Array) -> Array:
    """A variable is active on a bound, and a row near a limit or if it has a multiplier."""
    (lower, upper), near = problem.row_limits, problem.epsilon**0.5
    by_place = xp.where(
        sample.rows <= lower + near, -1, xp.where(sample.rows >= upper - near, 1, 0)
    )
    has_limit = xp.abs(xp.where(multipliers > 0, lower, upper)) < xp.inf
    of_rows = xp.where((multipliers != 0) & has_limit, -xp.sign(multipliers), by_place)
    of_variables = problem.box.active(sample.x, sample.slopes)
    return xp.concatenate([of_variables, of_rows]).astype(sample.x.dtype) * ~problem.is_fixed


@dataclasses.dataclass(frozen=True)
class Finisher:
    """With ``strict``, only a strict minimum passes."""

    problem: Balanced
    tracker: Tracker
    settings: VerdictSettings
    strict: bool

    def finish(
        self,
        start: ActivePoint,
        progress: Progress,
        blank: Report,
        is_real: Array,
    ) -> Finish:
        problem, no, (gtol, ctol) = self.problem, xp.bool_(False), self.settings.tolerances
        run = newton_on_active_set(problem, self.tracker, start, progress, is_real)
        point, progress = run.point, run.progress
        is_stationary = point.error <= 100 * problem.epsilon**0.5
        if not problem.problem.is_exact:
            return Finish(point, no, is_stationary, run.is_indefinite, blank, progress)

        strict = strict_proof(problem, point)
        proof, is_indefinite = strict, run.is_indefinite | ~strict.factor.is_definite
        if not self.strict:
            may_be_flat = ~strict.factor.is_definite & run.has_converged & ~ctol.is_given
            proof = when(may_be_flat, lambda: flat_proof(problem, point, progress), strict)
            is_indefinite = run.is_indefinite | (may_be_flat & ~proof.factor.is_definite)
        report = when(proof.holds, lambda: self._report(point, proof, strict.holds, blank), blank)
        passes = proof.holds & ~(gtol.is_given & (report.certificate.grad_norm > gtol.value))
        if problem.problem.is_dense and not self.strict:  # A chart finds the shortest multipliers.
            independent = problem.algebra.are_independent
            passes &= when(passes, lambda: independent(point.model, proof.factor), no)
        progress = progress.plus(proof.evaluations, 0)
        report = select(passes, report, blank)
        return Finish(point, passes, is_stationary, is_indefinite, report, progress)

    def _report(self, point: ActivePoint, proof: Proof, is_strict: Array, blank: Report) -> Report:
        problem, user, (gtol, ctol) = self.problem, self.problem.problem, self.settings.tolerances
        (sizes, _, height), algebra, model = problem.scaling, problem.algebra, point.model
        x, multipliers = problem.to_user(point.sample.x, point.multipliers)
        slopes = model.slopes(point.multipliers)[: problem.size] * (height / sizes)
        grad_norm = vectors.norm(point.free_slopes(problem) * (height / sizes))
        level = flat_level(problem.epsilon)
        nullity = when(
            ~is_strict, lambda: algebra.count_flat(model, proof.factor, level), xp.int32(0)
        )
        eigenvalue, bound, direction = algebra.lowest(model, proof.factor, sizes / xp.sqrt(height))
        box, shaped = user.objective.box, user.shaped(x)
        certificate = dataclasses.replace(
            blank.certificate,
            grad_norm=grad_norm,
            min_eigenvalue=eigenvalue,
            lower_bound=bound,
            direction=user.shaped(direction),
            is_stationary=xp.bool_(True),
            gtol=gtol.otherwise(2 * grad_norm),
            ctol=ctol.otherwise(xp.maximum(-bound, 0)),
            is_strict=is_strict,
            remaining_decrease=proof.decrease * height,
            active=box and box.active(shaped, user.unflatten(slopes)),
            kind=xp.where(is_strict, xp.int32(Kind.STRICT_MINIMUM), xp.int32(Kind.FLAT_MINIMUM)),
            index=xp.int32(0),
            nullity=xp.maximum(nullity, xp.int32(~is_strict)),
        )
        finding = xp.where(is_strict, xp.int32(Finding.NONE), xp.int32(Finding.FLAT))
        suspects = xp.abs(direction / sizes) * ~is_strict
        status = xp.int32(Status.CONVERGED)
        return Report(status, finding, suspects, blank.rows, certificate, multipliers)
