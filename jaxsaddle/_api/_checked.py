"""What a function in NumPy needs before it is judged at one point, without a solve."""

from jaxsaddle._engine import Array
from jaxsaddle._function import Objective
from jaxsaddle._function._call import Call
from jaxsaddle._function._numpy._agreement import FINE
from jaxsaddle._function._numpy._objective import NumPyObjective


def calibrated(call: Call, is_central: bool) -> str | None:
    """Measure its noise. If a given derivative disagrees with the values, say which."""
    return None if call.is_traced else call.run(_calibrated, (is_central,))


def require_agreement(call: Call) -> None:
    if fault := calibrated(call, is_central=True):
        raise ValueError(fault)


def _calibrated(objective: Objective, x: Array, is_central: bool) -> str | None:
    assert isinstance(objective, NumPyObjective)
    x = objective.inside(x)
    objective.recalibrate(x, has_passed=False)
    if is_central:
        objective.refine()
    wrong = objective.disagreement(x, FINE)
    name = "`jac`" if wrong.of_jac else "The `jac` of a constraint"
    return f"{name} disagrees with the values of its function." if wrong else None
