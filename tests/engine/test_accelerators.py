"""Lowering for GPUs and TPUs. Nothing here runs on one."""

import re

import jax
import jax.numpy as jnp
import optax
import pytest
from support import SOLVERS, descend

import jaxsaddle as js


def wells(x):
    return jnp.sum((x**2 - 1) ** 2)


def solving(solver):
    return lambda x: js.minimize(wells, x, solver=solver).x


def training(optimizer):
    return lambda x: descend(optimizer, wells, x, 2)[0]


PROGRAMS = {
    **{name: solving(solver) for name, solver in SOLVERS.items() if name != "lbfgs"},
    "PGD.published": solving(js.PGD.published(10, 2, 0.05, 1, 0.05, 1, 10)),
    "optax solver": solving(optax.adam(0.1)),
    "batch": lambda x: jax.vmap(solving(None))(x.reshape(-1, 3)),
    "certify": lambda x: js.certify(wells, x).lower_bound,
    "derivative": jax.grad(lambda a: js.minimize(lambda x: wells(a * x), a).x.sum()),
    "pgd": training(js.pgd(0.1, 0)),
    "perturbed": training(js.perturbed(optax.adam(0.1), 0)),
    "escape_saddles": training(js.escape_saddles(optax.adam(0.1), 0)),
    "mlsgd": training(js.mlsgd(0.1)),
    "lsgd": training(js.lsgd(0.1, 100.0)),
    "smoothing": training(js.scale_by_laplacian_smoothing(1.0, per_leaf=True)),
    "pt_inverse": training(js.scale_by_pt_inverse()),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_at_full_precision_with_no_callback(name, float32):
    exported = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda", "tpu"])(jnp.zeros(210))
    module = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu")
    assert "callback" not in " ".join(re.findall(r"custom_call @\w+", module))
    assert "xf64>" not in module
    assert all("HIGHEST" in product for product in re.findall(r"stablehlo.dot_general.*", module))
