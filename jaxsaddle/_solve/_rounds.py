"""The solve of a function in NumPy: the usual stages, with checks of what they take on trust.

    check the derivatives -> stages -> measure the noise -> check the derivatives -> done
                               ^              | it differs from what they assumed
                               +--------------+

A function that is right to its rounding, and ends at a strict minimum, pays only for the checks.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsaddle._engine import Array, xp
from jaxsaddle._function._numpy._agreement import FINE, GROSS
from jaxsaddle._function._numpy._objective import Disagreement, NumPyObjective
from jaxsaddle._model._tolerances import Tolerance
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Status
from jaxsaddle._solve._monitor import joined_history
from jaxsaddle._solve._opening import ShortAttempt, short_attempt
from jaxsaddle._solve._stage import Outcome, Task, refused

_MOST_ROUNDS, _MOST_WITH_ROWS = 16, 3

# From a start, and the outcome that it goes on from, if any.
Stages = Callable[[Task, Array, Outcome | None], Outcome]


def calibrated_short_attempt(task: Task, x0: Array) -> ShortAttempt:
    objective, attempt = task.objective, short_attempt(task, x0)
    assert isinstance(objective, NumPyObjective)
    for _ in range(_MOST_ROUNDS):
        (point, counts, record, _), is_strict = attempt.position, bool(attempt.test.is_strict)
        if not (is_strict or task.has_steps(counts, record)):
            break
        if not (objective.recalibrate(point.x, is_strict) and objective.affords(1)):
            break
        attempt = short_attempt(task, point.x, attempt.position)
    if not attempt.test.is_strict and objective.refine():
        return attempt._replace(hessian=attempt.hessian * np.nan)
    return attempt


def solve_in_rounds(task: Task, x0: Array, stages: Stages) -> Outcome:
    objective, gtol = task.objective, task.settings.tolerances.gtol
    assert isinstance(objective, NumPyObjective)
    function, calls, start = objective.function, objective.function.calls, objective.inside(x0)
    if not function.has_jac:  # The other half is for the error of the differences.
        tolerances = task.settings.tolerances._replace(gtol=gtol._replace(value=gtol.value / 2))
        task = task._replace(settings=task.settings._replace(tolerances=tolerances))

    if wrong := objective.disagreement(start, GROSS):
        limit, calls.limit = calls.limit, 0  # So the stages only give the outcome its form.
        outcome = stages(task._replace(max_steps=xp.int32(0)), x0, None)
        calls.limit, calls.is_exhausted = limit, False
    else:
        outcome = _until_calibrated(task, objective, stages, x0)
        if outcome.status != Status.STOPPED:
            wrong = objective.disagreement(outcome.x, FINE)
    outcome = _with_own_faults(objective, outcome, wrong, gtol)
    return outcome._replace(counts=outcome.counts._replace(evaluations=xp.int32(calls.count)))


def _until_calibrated(task: Task, objective: NumPyObjective, stages: Stages, x0: Array) -> Outcome:
    objective.drops_wrong_hess(objective.inside(x0), GROSS)
    objective.measure_rows(objective.inside(x0))
    outcome = stages(task, x0, None)
    for _ in range(_MOST_ROUNDS if objective.constraints is None else _MOST_WITH_ROWS):
        if not (_is_in_question(objective, outcome) and objective.affords(1)):
            return outcome
        later = stages(task, outcome.x, outcome)
        history = joined_history(outcome.history, later.history, outcome.counts.steps)
        outcome = later._replace(history=history)
    return refused(outcome, Status.STALLED, Finding.NOISY)


def _is_in_question(objective: NumPyObjective, outcome: Outcome) -> bool:
    """Whether a closer look at the function has shown that the verdict may change."""
    verdicts = Status.CONVERGED, Status.STALLED, Status.SADDLE, Status.INFEASIBLE
    if outcome.status not in verdicts or not objective.affords(1):
        return False
    is_new = objective.recalibrate(outcome.x, has_passed=bool(outcome.status == Status.CONVERGED))
    if objective.drops_wrong_hess(outcome.x, FINE) or is_new:
        return True
    return bool(outcome.status == Status.STALLED or outcome.is_in_doubt) and objective.refine()


def _misses_gtol(objective: NumPyObjective, outcome: Outcome, gtol: Tolerance) -> bool:
    """By the latest differences, with their error."""
    if objective.function.has_jac or not gtol.is_given:
        return False
    is_free = objective.constraints is None
    norm = objective.at(outcome.x).grad_norm if is_free else outcome.certificate.grad_norm
    return not norm + objective.function.gradient_error <= gtol.value


def _with_own_faults(
    objective: NumPyObjective, outcome: Outcome, wrong: Disagreement, gtol: Tolerance
) -> Outcome:
    function, finding = objective.function, int(outcome.diagnosis.finding)
    misses_gtol = outcome.status == Status.CONVERGED and _misses_gtol(objective, outcome, gtol)
    if function.calls.is_exhausted and outcome.status != Status.STOPPED:
        return refused(outcome, Status.MAX_STEPS, Finding.OUT_OF_EVALUATIONS)
    if wrong.of_jac:
        return refused(outcome, Status.STALLED, Finding.WRONG_JAC)
    if wrong:
        assert objective.constraints is not None
        named = outcome.diagnosis._replace(
            constraints=objective.constraints.layout.split(wrong.rows)
        )
        return refused(outcome._replace(diagnosis=named), Status.STALLED, Finding.WRONG_ROWS)

    gtol_shown = gtol.otherwise(outcome.certificate.gtol)
    outcome = outcome._replace(
        certificate=dataclasses.replace(outcome.certificate, gtol=gtol_shown)
    )
    if misses_gtol:
        return refused(outcome, Status.STALLED, Finding.AT_FLOOR)
    is_vague = finding in (Finding.ROUGH, Finding.NO_RETURN, Finding.PINCHED)
    if outcome.status == Status.STALLED and is_vague and (objective.is_noisy or objective.is_rough):
        finding = Finding.NOISY if objective.is_noisy else Finding.NOT_SMOOTH
    if finding == Finding.NONE and not function.has_hess and any(function.calls.derivatives[1:]):
        finding = Finding.WRONG_HESS
    return outcome._replace(diagnosis=outcome.diagnosis._replace(finding=xp.int32(finding)))
