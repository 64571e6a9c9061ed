"""A whole solve, from a joined start to a solution in the user's layout."""

import contextlib
import dataclasses

import jax

from jaxsaddle._engine import either, select, when, xp
from jaxsaddle._feasible._problem import Problem
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._misfit import first_non_finite
from jaxsaddle._model._scales import flattened
from jaxsaddle._model._tolerances import (
    LanczosSettings,
    Tolerances,
)
from jaxsaddle._results._diagnosis import Finding
from jaxsaddle._results._solution import Kind, Solution, Status
from jaxsaddle._solve._constrained._loop import ConstrainedDriver
from jaxsaddle._solve._loop import Driver
from jaxsaddle._solve._monitor import Monitor, Watch
from jaxsaddle._solve._start import point_to_start
from jaxsaddle._solvers._base import Solver
from jaxsaddle._verdict._certificate import split_certificate
from jaxsaddle._verdict._evidence import VerdictSettings
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


def solve_from(
    objective: Objective,
    x0: Vector,
    escape: bool,
    watch: Watch,
    solver: Solver,
    key: jax.Array,
    tolerances: Tolerances,
    max_steps: jax.Array,
    lanczos: LanczosSettings,
) -> Solution:
    layout = objective.traits.layout
    solver = solver._for_layout(layout)
    settings = VerdictSettings(solver._tolerances(tolerances), lanczos, key, not escape)
    start = point_to_start(objective, x0)
    with contextlib.closing(Monitor(watch, layout)) as monitor:
        common = settings, max_steps, escape, monitor
        if objective.constraints is None:
            solution = Driver(objective, solver, start, *common).solve()
        else:
            problem = Problem(objective, start.x)
            solution = ConstrainedDriver(problem, solver, flattened(start), *common).solve()
    if objective.traits.residuals:
        solution = _unless_underflowed(objective, start, solution)
    assert solution.diagnosis is not None
    return dataclasses.replace(
        solution,
        x=layout.split(solution.x),
        grad=layout.split(solution.grad),
        certificate=split_certificate(layout, solution.certificate),
        diagnosis=solution.diagnosis._replace(
            suspects=layout.split(solution.diagnosis.suspects),
            non_finite_residuals=_non_finite_residuals(objective, solution),
        ),
    )


def _unless_underflowed(objective: Objective, start: Point, solution: Solution) -> Solution:
    """Residuals whose squares underflow from the start only seem to be fitted."""
    info, certificate = xp.finfo(start.value.dtype), solution.certificate
    is_faint = solution.success & (start.value < info.tiny / info.eps)
    has_underflowed = when(
        is_faint, lambda: vectors.max_abs(objective.residuals(solution.x).entries) > 0, is_faint
    )
    no, status = xp.bool_(False), xp.int32(Status.STALLED)
    assert solution.diagnosis is not None
    failed = dataclasses.replace(
        solution,
        status=status,
        success=no,
        certificate=dataclasses.replace(certificate, is_strict=no, kind=xp.int32(Kind.UNPROVED)),
        diagnosis=solution.diagnosis._replace(finding=xp.int32(Finding.UNDERFLOW)),
    )
    return select(has_underflowed, failed, solution)


def _non_finite_residuals(objective: Objective, solution: Solution) -> Vector | None:
    layout = objective.traits.residuals
    if layout is None:
        return None
    none = layout.structure.unflatten(xp.zeros(len(s) + 1, xp.int32) for s in layout.shapes)
    return either(
        ~xp.isfinite(solution.value),
        lambda: first_non_finite(objective.residuals(solution.x).entries),
        none,
    )
