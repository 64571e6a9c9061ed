"""Lowering for GPUs and TPUs, and emulation of their rounding. Nothing here runs on one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import SOLVERS, descend

import jaxsaddle as js
from jaxsaddle._engine import on_jax, xp
from jaxsaddle._function._tracing import _cache, _dispatch


def wells(x):
    return jnp.sum((x**2 - 1) ** 2)


DESIGN = np.random.default_rng(0).normal(size=(40, 3)).astype(np.float32)


def residuals(w, y):
    return DESIGN @ w - y[:40]


@jax.custom_vjp
def mixed(w):
    return DESIGN @ w


mixed.defvjp(lambda w: (mixed(w), None), lambda _, cotangent: (cotangent @ DESIGN,))


def constrained(x):
    sphere = js.Constraint(lambda w: w @ w, 1, 1)
    return js.minimize(lambda w: jnp.sum(residuals(w, x) ** 2), x[:3], constraints=sphere).x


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
    "bounded fit": lambda x: (
        js.least_squares(residuals, x[:3], args=(x,), bounds=(0, 1), loss="huber").x
    ),
    "constraints": constrained,
    "saddle": lambda x: js.find_saddle(wells, x[:6].reshape(2, 3), symmetries=js.rigid_motions).x,
    "matrix-free saddle": lambda x: js.find_saddle(wells, x).x,
    "custom rule": jax.grad(
        lambda y: js.minimize(lambda w: jnp.sum((mixed(w) - y[:40]) ** 2), y[:3]).x.sum()
    ),
    "uncertainty": lambda x: js.uncertainty(residuals, x[:3], args=(x,)).standard_errors,
    "intervals": lambda x: js.intervals(residuals, x[:3], args=(x,)).lower,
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


def test_a_chosen_precision_is_kept_and_training_keeps_the_default(float32):
    def loss(w):
        return jnp.sum(residuals(w, np.ones(40)) ** 2)

    def precisions(program):
        module = jax.jit(program).lower(np.ones(3)).as_text()
        return {
            p
            for line in re.findall(r"dot_general.*40x3x.*", module)
            for p in re.findall(r"\[([A-Z]+),", line)
        }

    with jax.default_matmul_precision("high"):
        assert precisions(lambda x: js.minimize(loss, x, strict=True).x) == {"HIGH"}
    assert precisions(lambda x: js.hessian(loss, x)) == {"HIGHEST"}
    wrapper = js.escape_saddles(optax.sgd(0.1), 0)
    assert precisions(lambda x: descend(wrapper, loss, x, 2)[0]) == {"DEFAULT"}


def as_on_a_tpu(a, b):
    """Unless the highest precision is asked for, the factors keep 7 bits."""
    if jax.default_matmul_precision.value != "highest":
        a, b = (jax.lax.reduce_precision(each, 8, 7) for each in (a, b))
    return a @ b


def test_products_that_would_round_on_a_tpu(float32):
    targets = np.random.default_rng(1).normal(DESIGN @ [1, 2, 3], 0.1)

    def loss(w):
        return jnp.sum((as_on_a_tpu(DESIGN, w) - targets) ** 2)

    solution = js.minimize(loss, np.zeros(3))
    assert solution.certificate.is_strict
    np.testing.assert_allclose(solution.x, np.linalg.lstsq(DESIGN, targets)[0], rtol=1e-5)
    lowest = np.linalg.eigvalsh(2 * DESIGN.T @ DESIGN)[0]
    assert js.curvature(loss, solution.x).smallest[0] == pytest.approx(lowest, rel=1e-5)
    with jax.default_matmul_precision("bfloat16"):
        coarse = [js.minimize(loss, np.full(3, start)) for start in range(5)]
    messages = [each.message for each in coarse if not each.success]
    assert messages and all("matmul precision" in message for message in messages)


def test_a_tpu_gets_no_view_of_float64_as_integers():
    def unit(magnitude):
        with on_jax():
            return xp.binary_scale(magnitude)

    for magnitude in 10.0 ** np.arange(-307, 308, 13):
        scale, inverse = unit(jnp.asarray(magnitude))
        assert scale * inverse == 1 and 1e-120 < magnitude * inverse < 1e120
    program = jax.jit(solving(None))
    module = jax.export.export(program, platforms=["tpu"])(jnp.zeros(210)).mlir_module()
    assert not re.findall(r"bitcast_convert.*64>", module)


def test_the_engine_and_the_options_follow_the_device(monkeypatch):
    options, jit = [], jax.jit

    def recording_jit(function, compiler_options=None):
        options.append(compiler_options)
        return jit(function)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    committed = jax.device_put(np.ones(2), jax.devices("cpu")[0])
    assert _dispatch.can_run_on_numpy([committed])
    assert not _dispatch.can_run_on_numpy([jnp.ones(2)])

    monkeypatch.setattr(_cache, "COMPILATIONS", _cache.Cache(64))
    monkeypatch.setattr(jax, "jit", recording_jit)
    assert js.minimize(wells, np.full(2, 0.9), jit=False).success
    assert options and not any(options)
    assert js.minimize(wells, committed * 0.9).success
    assert any(options)
