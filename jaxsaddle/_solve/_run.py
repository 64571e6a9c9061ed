"""From a prepared problem to its ``Solution``: the stages, a second attempt, and derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine._settings import lenient
from jaxsaddle._engine._traces import holds_in_whole_batch, is_eager_transformation, is_tracing
from jaxsaddle._function import Objective
from jaxsaddle._function._call import Call
from jaxsaddle._function._output import Reading
from jaxsaddle._function._tracing._inputs import PyTree, with_variables
from jaxsaddle._implicit._derivatives import as_constrained_minimum, as_minimum
from jaxsaddle._results._solution import Solution
from jaxsaddle._solve._interrupt import interruptible
from jaxsaddle._solve._method import Opening
from jaxsaddle._solve._pipeline import Options, Plan, solve_from
from jaxsaddle._solve._second_attempt import MOST_STEPS, by_differences, in_types_of, may_be_rescued
from jaxsaddle._solve._stage import Outcome
from jaxsaddle._verdict._certificate import completed
from jaxsaddle.linalg._vectors import Vector


class Prepared(NamedTuple):
    """A call with checked settings. ``retry`` has ``fun`` and ``args``, if it may be retried."""

    call: Call
    reading: Reading
    plan: Plan
    options: Options
    jit: bool | None
    retry: tuple[Callable[..., Any], Any] | None


def run_solver(problem: Prepared) -> Solution:
    call, reading, plan, options, jit, retry = problem
    outcome, is_strict = _first_attempt(call, plan, options, jit)
    may_retry = retry is not None and may_be_rescued(call, outcome)
    if retry and may_retry and (second := by_differences(call, *retry, reading)) is not None:
        options = options._replace(max_steps=np.minimum(options.max_steps, MOST_STEPS))
        plan = plan._replace(opening=Opening.NONE)
        outcome = in_types_of(outcome, _run(second, plan, options, jit=False))

    call = call._replace(x=with_variables(call.x, outcome.x))
    x, value, multipliers, aux = outcome.x, outcome.value, outcome.multipliers, None
    certificate = outcome.certificate
    if reading.has_aux or is_tracing():  # Apart, so that every derivative shares one solve.
        verdict = certificate.is_strict, outcome.success, outcome.diagnosis.finding
        ending = value, multipliers, verdict, certificate.active
        x, value, multipliers, aux = call.run(
            _differentiable, (reading.has_aux, is_strict), *ending
        )
    return Solution(
        x=with_variables(call.x, x),
        value=value,
        status=outcome.status,
        success=outcome.success,
        certificate=completed(certificate),
        aux=aux and aux.unpack(),
        history=outcome.history,
        grad=outcome.grad,
        diagnosis=outcome.diagnosis,
        problem=_problem_of(call, reading),
        multipliers=multipliers,
        **outcome.counts._asdict(),
    )


def _first_attempt(
    call: Call, plan: Plan, options: Options, jit: bool | None
) -> tuple[Outcome, bool]:
    """Also whether every success is known to be strict.

    Outside ``jit``, ``vmap`` and ``grad`` show their results, so the general machinery is compiled
    only once the short loop has failed.
    """
    is_optional = plan.opening is Opening.SHORT_LOOP and not (
        plan.strict or plan.watch.reaches_host
    )
    if is_optional and is_eager_transformation():
        outcome = _run(call, plan._replace(stops_after_opening=True), options, jit)
        if holds_in_whole_batch(outcome.success):
            return outcome, True
    return _run(call, plan, options, jit), plan.strict


def _run(call: Call, plan: Plan, options: Options, jit: bool | None) -> Outcome:
    run = functools.partial(call.as_constants().run, solve_from, (plan,), options, jit=jit)
    return interruptible(run) if plan.watch.reaches_host else run()


def _problem_of(call: Call, reading: Reading) -> dict[str, Any] | None:
    """The loss's name is a key, which ``jit`` and every checkpoint format keep."""
    problem = call.objective.box._asdict() if call.objective.box else {}
    if reading.loss not in (None, "linear"):
        problem["loss"] = {reading.loss: reading.f_scale}
    with lenient():
        return jax.tree.map(jnp.asarray if call.is_traced else np.array, problem) or None


def _differentiable(
    objective: Objective,
    x: Vector,
    has_aux: bool,
    only_strict: bool,
    value: jax.Array,
    multipliers: PyTree,
    verdict: tuple,
    active: Vector | None,
) -> tuple:
    layout = objective.traits.layout
    if objective.constraints is None:
        x, value = as_minimum(objective, x, value, verdict, layout.join(active), only_strict)
    else:
        rows = objective.constraints.layout
        ending = rows.join(multipliers), value, verdict, layout.join(active)
        (x, multipliers), value = as_constrained_minimum(objective, x, *ending)
        multipliers = rows.split(multipliers)
    return layout.split(x), value, multipliers, objective.function.aux(x) if has_aux else None
