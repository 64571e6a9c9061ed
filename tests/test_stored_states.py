"""Users checkpoint these states. A change to a layout needs a migration, and a test of it."""

import jax
import jax.numpy as jnp
import optax
import pytest
from support import well

import jaxsaddle as js

COMMON = """x value grad grad_norm steps evaluations hessian_products done non_finite lowest_value
lowest_grad_norm idle_steps"""
PGD = """memory/kicks/key memory/kicks/total memory/kicks/age memory/remembered/x
memory/remembered/value memory/remembered/grad memory/remembered/grad_norm memory/returned"""
KRYLOV = "memory/radius memory/forcing memory/weights memory/reweightings memory/key"


def layout(init):
    leaves = jax.tree.leaves_with_path(jax.eval_shape(init, jnp.zeros(2)))
    return [jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in leaves]


@pytest.mark.parametrize(
    ("solver", "memory"),
    [
        (js.NCN(), "memory"),
        (js.NCN.published(1), "memory/key memory/draws memory/steps_owed"),
        (js.KrylovNCN(), KRYLOV),
        (js.PGD(1), PGD),
        (js.PGD.published(1, 1, 1, 1, 0.1, 1), PGD),
    ],
)
def test_solver_states(solver, memory):
    assert layout(lambda x: solver.init(well, x)) == f"{COMMON} {memory}".split()


@pytest.mark.parametrize(
    ("optimizer", "fields"),
    [
        (js.pgd(1, 0), "kicks/key kicks/total kicks/age"),
        (js.escape_saddles(optax.sgd(1), 0), "key age probes escapes min_eigenvalue escaped"),
        (js.mlsgd(1), "0/count"),
        (js.scale_by_pt_inverse(), ""),
    ],
)
def test_transformation_states(optimizer, fields):
    assert layout(optimizer.init) == fields.split()
