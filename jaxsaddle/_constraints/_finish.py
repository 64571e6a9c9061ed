"""The finish on an active set: Newton's steps, a proof, and its certificate."""

import dataclasses
from typing import NamedTuple

from jaxsaddle._constraints._active_newton import newton_on_active_set
from jaxsaddle._constraints._active_point import ActivePoint
from jaxsaddle._constraints._balanced import Balanced
from jaxsaddle._constraints._progress import Progress, Tracker
from jaxsaddle._constraints._proof import (
    FLAT_EVALUATIONS,
    PROBES,
    Proof,
    flat_proof,
    strict_proof,
    zero_level,
)
from jaxsaddle._constraints._report import Report
from jaxsaddle._engine import Array, select, when, when_usual, xp
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Kind, Status
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle.linalg import _vectors as vectors

_CLEAR = 10  # Times a row's tolerance.


class Finish(NamedTuple):
    """Where Newton's steps ended.

    Attributes:
        is_settled: It is proved a minimum of f or of the violation, and the ``report`` says so.
        is_stationary: To half of the digits, at least.
        is_saddle: It is that, and the Lagrangian seems to curve down along the active set.
    """

    point: ActivePoint
    is_settled: Array
    is_stationary: Array
    is_saddle: Array
    report: Report
    progress: Progress


@dataclasses.dataclass(frozen=True)
class Finisher:
    """With ``strict``, only a strict minimum passes."""

    problem: Balanced
    tracker: Tracker
    settings: VerdictSettings
    strict: bool

    def finish(
        self, start: ActivePoint, progress: Progress, blank: Report, is_real: Array
    ) -> Finish:
        problem, no, (gtol, ctol) = self.problem, xp.bool_(False), self.settings.tolerances
        run = newton_on_active_set(problem, self.tracker, start, progress, is_real)
        point, progress, is_soft = run.point, run.progress, problem.softness > 0
        is_stationary = point.error <= 100 * problem.epsilon**0.5
        if not problem.problem.is_exact:
            return Finish(
                point, no, is_stationary, is_stationary & run.is_indefinite, blank, progress
            )

        proof = strict = strict_proof(problem, point, self.tracker.affords(progress, PROBES))
        if not self.strict:
            may_be_flat = (
                ~strict.factor.is_definite & run.has_converged & (is_soft | ~ctol.is_given)
            )
            may_be_flat &= self.tracker.affords(progress, FLAT_EVALUATIONS)
            proof = when(may_be_flat, lambda: flat_proof(problem, point, progress), strict)

        is_minimum = proof.holds & ~is_soft
        if problem.problem.is_dense and not self.strict:  # A chart finds the shortest multipliers.
            are_independent = problem.algebra.are_independent
            is_minimum = when(is_minimum, lambda: are_independent(point.model, proof.factor), no)
        report = when_usual(
            is_minimum, lambda: self._report(point, proof, strict.holds, blank), blank
        )
        is_minimum &= ~(gtol.is_given & (report.certificate.grad_norm > gtol.value))

        terms = point.model.jacobian.term_sizes(xp.abs(point.sample.x)) + xp.abs(point.sample.rows)
        misses = problem.softness * xp.abs(point.multipliers)
        is_infeasible = proof.holds & xp.any(
            misses > _CLEAR * problem.problem.tolerance * (terms + 1)
        )
        status = xp.where(is_infeasible, xp.int32(Status.INFEASIBLE), blank.status)
        return Finish(
            point,
            is_settled=is_minimum | is_infeasible,
            is_stationary=is_stationary,
            is_saddle=is_stationary & ~proof.factor.is_definite,
            report=select(is_minimum, report, blank._replace(status=status)),
            progress=progress.plus(proof.evaluations, 0),
        )

    def _report(self, point: ActivePoint, proof: Proof, is_strict: Array, blank: Report) -> Report:
        problem, user, (gtol, ctol) = self.problem, self.problem.problem, self.settings.tolerances
        (sizes, _, height), algebra, model = problem.scaling, problem.algebra, point.model
        x, multipliers = problem.to_user(point.sample.x, point.multipliers)
        slopes = model.slopes(point.multipliers)[: problem.size] * (height / sizes)
        grad_norm = vectors.norm(point.free_slopes(problem) * (height / sizes))
        level = zero_level(problem)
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
