"""From a prepared problem to its ``Solution``: the stages, a second attempt, and derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine import is_on_numpy
from jaxsaddle._engine._settings import lenient
from jaxsaddle._engine._traces import holds_in_whole_batch, is_eager_transformation, is_tracing
from jaxsaddle._function import Objective
from jaxsaddle._function._call import Call
from jaxsaddle._function._output import Reading
from jaxsaddle._function._retracing import Source
from jaxsaddle._function._tracing._dispatch import can_run_on_numpy
from jaxsaddle._function._tracing._inputs import PyTree, variables_of, with_variables
from jaxsaddle._implicit._derivatives import as_constrained_minimum, as_minimum
from jaxsaddle._results._solution import Solution
from jaxsaddle._solve._constrained_attempts import in_float32, solve_in_attempts
from jaxsaddle._solve._method import Opening
from jaxsaddle._solve._pipeline import Options, Plan, run_pipeline
from jaxsaddle._solve._second_attempt import after_first_attempt, may_be_retraced
from jaxsaddle._solve._stage import Outcome
from jaxsaddle._verdict._certificate import completed
from jaxsaddle.linalg._vectors import Vector


class Prepared(NamedTuple):
    """A call with checked settings. If there is a ``wide`` one, that is solved in its place.

    Attributes:
        may_start_again: By differences, after a NaN derivative.
    """

    call: Call
    source: Source
    plan: Plan
    options: Options
    jit: bool | None
    may_start_again: bool
    wide: Call | None


def run_solver(problem: Prepared) -> Solution:
    call, source, plan, options, jit, may_start_again, wide = problem
    if wide is None:
        outcome, is_strict = _first_attempt(call, source, plan, options, jit)
    else:

        def solve(plan: Plan) -> Outcome:
            return _first_attempt(wide, source, plan, options, jit)[0]

        outcome, is_strict = in_float32(solve, plan, variables_of(call.x)), plan.strict
    may_retry = options.solver._takes_newton_steps and not (jit or plan.strict)
    if may_retry and may_be_retraced(call, outcome):
        outcome = after_first_attempt(outcome, call, source, plan, options, may_start_again)
    return _solution(call, source.reading, outcome, is_strict)


def run_search(
    problem: Prepared, search: Callable[..., Outcome], hints: Any, index: int
) -> Solution:
    """The same for a ``search`` that ends at a saddle of this ``index``."""
    watch = dataclasses.replace(problem.plan.watch, title="find_saddle")
    call, plan = problem.call, problem.plan._replace(search=search, watch=watch)
    outcome = run_pipeline(call, plan, problem.options._replace(hints=hints), problem.jit)
    return _solution(call, problem.source.reading, outcome, False, index)


def _solution(
    call: Call, reading: Reading, outcome: Outcome, is_strict: bool, index: int | None = None
) -> Solution:
    call = call._replace(x=with_variables(call.x, outcome.x))
    x, value, multipliers, aux = outcome.x, outcome.value, outcome.multipliers, None
    certificate = outcome.certificate
    if reading.has_aux or is_tracing():  # Apart, so that every derivative shares one solve.
        verdict = certificate.is_strict, outcome.success, outcome.diagnosis.finding
        ending = value, multipliers, verdict, certificate.active
        x, value, multipliers, aux = call.run(
            _differentiable, (reading.has_aux, is_strict, bool(index)), *ending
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
        problem=_problem_of(call, reading, index),
        multipliers=multipliers,
        **outcome.counts._asdict(),
    )


def _first_attempt(
    call: Call, source: Source, plan: Plan, options: Options, jit: bool | None
) -> tuple[Outcome, bool]:
    """Also whether every success is known to be strict.

    Outside ``jit``, ``vmap`` and ``grad`` show their results, so the general machinery is compiled
    only once the opening has failed.
    """
    if plan.opening is Opening.INTERIOR_POINT and not (jit or plan.strict):
        arrays = jax.tree.leaves((call.objective, call.x, options))
        if not call.is_traced or can_run_on_numpy(arrays):
            return solve_in_attempts(call, source, plan, options, jit), False
    is_optional = plan.opening in (Opening.SHORT_LOOP, Opening.INTERIOR_POINT) and not (
        plan.strict or plan.watch.reaches_host
    )
    if is_optional and is_eager_transformation():
        outcome = run_pipeline(call, plan._replace(stops_after_opening=True), options, jit)
        if holds_in_whole_batch(outcome.success):
            return outcome, plan.opening is Opening.SHORT_LOOP
    return run_pipeline(call, plan, options, jit), plan.strict


def _problem_of(call: Call, reading: Reading, index: int | None) -> dict[str, Any] | None:
    """The loss's name is a key, which ``jit`` and every checkpoint format keep."""
    problem = call.objective.box._asdict() if call.objective.box else {}
    if reading.loss not in (None, "linear"):
        problem["loss"] = {reading.loss: reading.f_scale}
    if index is not None:
        problem["index"] = index
    as_array: Any = jnp.asarray if call.is_traced else np.array
    with lenient():
        return jax.tree.map(as_array, problem) or None


def _differentiable(
    objective: Objective,
    x: Vector,
    has_aux: bool,
    only_strict: bool,
    is_saddle: bool,
    value: jax.Array,
    multipliers: PyTree,
    verdict: tuple,
    active: Vector | None,
) -> tuple:
    layout = objective.traits.layout
    if is_saddle and not is_on_numpy():
        traits = objective.traits._replace(is_indefinite=True)
        function = dataclasses.replace(objective.function, traits=traits)
        objective = dataclasses.replace(objective, function=function)
    if objective.constraints is None:
        x, value = as_minimum(objective, x, value, verdict, layout.join(active), only_strict)
    else:
        rows = objective.constraints.layout
        ending = rows.join(multipliers), value, verdict, layout.join(active)
        (x, multipliers), value = as_constrained_minimum(objective, x, *ending)
        multipliers = rows.split(multipliers)
    return layout.split(x), value, multipliers, objective.function.aux(x) if has_aux else None
