"""The forms that ``x0``, ``args`` and ``fun`` can take."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_converged_to, every_solver, for_solvers, tuned_solvers, well

import jaxsaddle as js


def bowl(x):
    return jnp.sum((x - 0.5) ** 2)


@pytest.mark.parametrize(
    "x0", [3, 3.0, np.float64(3), [0, 0], [0, 0.0], np.zeros(2), np.array([1, 2]), jnp.arange(2)]
)
def test_numbers_are_solved_in_floating_point(x0):
    solution = js.minimize(bowl, x0)
    assert solution.x.shape == np.shape(x0)
    assert_converged_to(solution, 0.5)


def test_lone_args_is_one_argument():
    data = np.array([1.0, 2.0, 6.0])
    assert_converged_to(js.minimize(lambda x, d: jnp.sum((x - d) ** 2), 0, args=data), 3)


@pytest.mark.parametrize("offset", [0, 1e-50])
def test_a_tiny_gradient_in_mixed_precisions(offset):
    x = {"narrow": np.zeros(2, np.float32), "wide": np.float64(offset)}
    certificate = js.certify(lambda x: jnp.sum(x["narrow"] ** 2) + x["wide"] ** 2, x, gtol=1e-9)
    assert certificate.is_stationary and not certificate.is_saddle
    np.testing.assert_allclose(certificate.grad_norm, 2 * offset)


@every_solver
def test_any_pytree_keeps_its_dtypes_and_its_other_leaves(solver):
    x0 = {
        "w": np.zeros(2, np.float32),
        "v": 0.0,
        "z": np.zeros((), np.complex64),
        "none": np.zeros((0, 3), np.float32),
        "b": None,
        "act": jnp.tanh,
        "name": "layer",
        "flag": True,
    }

    def fun(x, data):
        value = well(x["w"]) + (x["act"](x["v"]) - data) ** 2 + jnp.abs(x["z"] - 1j) ** 2
        return value, {"x": x["w"], "label": "text"}

    solution = js.minimize(fun, x0, args=np.float64(0.5), solver=solver, has_aux=True)
    x = solution.x
    assert solution.success
    assert (x["w"].dtype, x["v"].dtype, x["z"].dtype) == (np.float32, np.float64, np.complex64)
    assert (x["b"], x["act"], x["name"], x["flag"]) == (None, jnp.tanh, "layer", True)
    np.testing.assert_allclose([*abs(x["w"]), np.tanh(x["v"]), x["z"]], [1, 0, 0.5, 1j], atol=1e-3)
    np.testing.assert_array_equal(solution.aux["x"], x["w"])
    assert solution.aux["label"] == "text"

    unmoved = js.minimize(fun, x0, args=np.float64(0.5), solver=solver, has_aux=True, max_steps=0)
    np.testing.assert_array_equal(unmoved.aux["x"], x0["w"])


@every_solver
def test_bfloat16(solver, float32):
    solution = js.minimize(well, jnp.array([0, 1], jnp.bfloat16), solver=solver)
    assert solution.x.dtype == jnp.bfloat16
    assert solution.certificate.min_eigenvalue.dtype == jnp.float32
    assert solution.success
    np.testing.assert_allclose(np.abs(solution.x.astype(np.float32)), [1, 0], atol=0.03)


@every_solver
def test_complex(solver):
    solution = js.minimize(lambda z: jnp.real((z**2 + 1) * jnp.conj(z**2 + 1)), 0j, solver=solver)
    assert solution.success
    assert solution.x**2 == pytest.approx(-1, abs=1e-6)


def test_complex_modulus_that_is_zero_at_the_minimum():
    solution = js.minimize(lambda z: jnp.abs(z**2 + 1) ** 2, 0j)
    assert solution.success
    assert solution.x**2 == pytest.approx(-1, abs=1e-6)


INPUTS = np.linspace(-1, 1, 8, dtype=np.float32)[:, None]


def test_equinox_model(float32):
    model = eqx.nn.MLP(1, 1, 2, 1, activation=jnp.tanh, key=jax.random.key(0))
    solution = js.minimize(lambda m: jnp.mean((jax.vmap(m)(INPUTS) - np.tanh(INPUTS)) ** 2), model)
    assert solution.x.activation is jnp.tanh
    np.testing.assert_allclose(jax.vmap(solution.x)(INPUTS), np.tanh(INPUTS), atol=1e-2)


def test_nnx_state_with_a_random_stream(float32):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # It can lag behind JAX.
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(1, 1, rngs=rngs), nnx.Dropout(0.5, rngs=rngs))
    model.eval()
    graph, state = nnx.split(model)
    solution = js.minimize(
        lambda s: jnp.mean((nnx.merge(graph, s)(INPUTS) - 2 * INPUTS) ** 2), state
    )
    assert solution.success
    np.testing.assert_allclose(nnx.merge(graph, solution.x)(INPUTS), 2 * INPUTS, atol=1e-4)


@jax.custom_vjp
def reverse_only(x):
    return well(x)


reverse_only.defvjp(lambda x: (reverse_only(x), x), lambda x, bar: (bar * jax.grad(well)(x),))


def forward_only(x):
    power = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x[0]), (0, 1.0))[1]
    return (power - 1) ** 2 + x[1] ** 2


def scanned(x):
    return jax.lax.scan(lambda total, _: (total + well(x) / 2, None), 0.0, length=2)[0]


@for_solvers("QuasiNCN", "NCN", "KrylovNCN", "lbfgs")
@pytest.mark.parametrize("fun", [reverse_only, forward_only, scanned])
def test_whichever_autodiff_mode_the_function_allows(fun, solver):
    assert_converged_to(js.minimize(fun, [0, 1], solver=solver), [1, 0])


@pytest.mark.parametrize(
    ("fun", "x0", "settings", "message"),
    [
        (lambda x: x**2, [1, 2], {}, r"scalar, got shape \(2,\)"),
        (lambda x: (bowl(x), x), [1, 2], {}, "has_aux=True"),
        (bowl, [1, 2], {"has_aux": True}, "pair"),
        (lambda x: bowl(x) * 1j, [1, 2], {}, "complex"),
        (lambda x: None, [1, 2], {}, "real scalar"),
        (lambda x: np.sin(x).sum(), [1, 2], {}, "jax.numpy"),
        (lambda x: x if x > 0 else -x, 1, {}, "jnp.where"),
        (3, 1, {}, "callable"),
        (bowl, [], {}, "empty"),
        (bowl, np.zeros(0), {}, "empty"),
        (bowl, {"b": None}, {}, "empty"),
        (bowl, 1, {"gtol": -1}, "gtol"),
        (bowl, 1, {"ctol": np.nan}, "ctol"),
        (bowl, 1, {"gtol": np.ones(2)}, "gtol"),
        (bowl, 1, {"max_steps": -1}, "max_steps"),
        (bowl, 1, {"solver": "BFGS"}, "solver"),
        (bowl, 1, {"solver": js.NCN}, "solver"),
        (bowl, 1, {"key": 0.5}, "key"),
        (bowl, 1, {"history": "all"}, "history"),
        (bowl, 1, {"callback": 1}, "callback"),
        (bowl, 1, {"budget": 0}, "budget"),
        (bowl, 1, {"failure_probability": 1}, "failure_probability"),
        (bowl, np.zeros(50_000), {"solver": js.NCN()}, r"20\.0 GB.*KrylovNCN"),
        (bowl, np.zeros(50_000), {"budget": 50_000}, r"Lanczos basis.*20\.0 GB"),
        (bowl, np.zeros(50_000), {"history": "iterates"}, "history.*max_steps"),
    ],
)
def test_mistakes_are_named(fun, x0, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.minimize(fun, x0, **settings)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: js.NCN.published(0), "m"),
        (lambda: js.NCN.published(1, beta=2), "beta"),
        (lambda: js.NCN.published(1, alpha=0.5), "alpha"),
        (lambda: js.KrylovNCN(0), "basis_size"),
        (lambda: js.PGD(-1), "learning_rate"),
        (lambda: js.PGD(optax.constant_schedule(1)), "learning_rate"),
        (lambda: js.PGD.published(1, 1, 1, 1, 2, 1), "delta"),
        (lambda: js.pgd(0.1, 0, radius=-1), "radius"),
        (lambda: js.perturbed(optax.sgd(1), 0, interval=-1), "interval"),
        (lambda: js.perturbed(optax.sgd, 0), "inner"),
        (lambda: js.escape_saddles(optax.sgd(1), 0, every=-1), "every"),
        (lambda: js.mlsgd(0.1, -1), "sigma"),
        (lambda: js.lsgd(0.1, np.nan), "sigma"),
        (lambda: js.linalg.laplacian_smooth(np.ones(3), -1), "sigma"),
        (lambda: js.linalg.pt_inverse(np.ones((2, 3)), 1), "matrix"),
    ],
)
def test_settings_are_checked_at_construction(build, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        build()


def test_shape_one_is_a_scalar():
    assert_converged_to(js.minimize(lambda x: (x - 2) ** 2, np.zeros(1)), 2)


@tuned_solvers
def test_global_settings_are_left_alone(solver, float32):
    before = dict(jax.config.values)
    solution = js.minimize(well, [0, 0], args=1.0, solver=solver)
    assert solution.x.dtype == np.float32
    assert jax.config.values == before
