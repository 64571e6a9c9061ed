"""Whether a call works on sparse matrices. That needs a host, and exact second derivatives."""

import jax

from jaxsaddle._constraints._choice import sparse_algebra
from jaxsaddle._constraints._problem import Problem
from jaxsaddle._engine import Array, xp
from jaxsaddle._function._call import Call
from jaxsaddle._function._sparse_objective import SparseObjective, Sparsity
from jaxsaddle._function._tracing._dispatch import can_run_on_numpy
from jaxsaddle._model._constants import DENSE_SIZE
from jaxsaddle.linalg._vectors import Vector


def may_be_sparse(call: Call, jit: bool | None, settings: tuple) -> bool:
    """``settings`` are the call's other arguments, which may be traced."""
    return call.size > DENSE_SIZE and not _obstacle(call, jit, settings)


def sparse_if_possible(call: Call, jit: bool | None = None, settings: tuple = ()) -> Call:
    if not may_be_sparse(call, jit, settings):
        return call
    sparse = call._replace(sparsity=Sparsity(is_required=False))
    return sparse if sparse.run(_has_structure, ()) else call


def sparse_or_refused(call: Call, jit: bool | None, settings: tuple) -> Call:
    obstacle = "takes no `constraints`" if call.objective.constraints else None
    if obstacle := obstacle or _obstacle(call, jit, settings):
        raise ValueError(f"`SparseNCN` {obstacle}. Leave out `solver`, or use `KrylovNCN`.")
    return call._replace(sparsity=Sparsity(is_required=True))


def _obstacle(call: Call, jit: bool | None, settings: tuple) -> str | None:
    if not call.is_traced:
        return "finds its pattern by autodiff, so it takes no `jac`"
    if jit or not can_run_on_numpy(jax.tree.leaves((call.objective, call.x, settings))):
        return (
            "factorises on the host, so it cannot work under `jit` or another JAX transformation, "
            "on an accelerator or on sharded arrays"
        )
    if not call.objective.has_newton_model or call.objective.traits.may_refuse_nan:
        return (
            "needs up to 4,194,304 real variables of one dtype, float32 or float64, and a `fun` "
            "that JAX can differentiate twice, with no `while_loop` and no callback"
        )
    return None


def _has_structure(objective: SparseObjective, x: Vector) -> Array:
    if objective.constraints is not None:
        return xp.bool_(sparse_algebra(Problem(objective, x), objective.inside(x)) is not None)
    return xp.bool_(objective.find_structure(objective.inside(x)))
