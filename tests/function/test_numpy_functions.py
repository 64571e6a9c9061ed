"""Functions that JAX cannot trace, with ``jac`` and through SciPy's own ``minimize``."""

import jax
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import jaxsaddle as js

pytestmark = pytest.mark.usefixtures("float32")


def well(x, depth=1.0):
    assert type(x) is np.ndarray and x.dtype == np.float64
    value = depth * (x[0] ** 2 - 1) ** 2 + x[1] ** 2
    return float(value), [4 * depth * x[0] * (x[0] ** 2 - 1), 2 * x[1]]


def cluster(flat):
    gaps = flat.reshape(-1, 1, 3) - flat.reshape(-1, 3)
    squares = np.sum(gaps**2, axis=-1) + np.diag(np.full(len(gaps), np.inf))
    pulls = (24 * squares**-4 - 48 * squares**-7)[..., None] * gaps
    return 2 * np.sum(squares**-6 - squares**-3), pulls.sum(axis=1).ravel()


def ours(fun, x0, **settings):
    return scipy.optimize.minimize(fun, x0, method=js.scipy_method, **settings)


@pytest.mark.parametrize("solver", [None, js.NCN(), js.KrylovNCN(), js.PGD(0.05)], ids=repr)
@pytest.mark.parametrize("start", [[0, 0], (0, 1), np.float32([2, 1])], ids=repr)
def test_a_saddle_is_left_in_float64(start, solver):
    solution = js.minimize(well, start, args=2.0, jac=True, solver=solver)
    assert solution.success and solution.certificate.is_strict
    assert solution.certificate.by_differences and solution.x.dtype == np.float64
    np.testing.assert_allclose(np.abs(solution.x), [1, 0], atol=1e-7)
    assert "CONVERGED" in repr(solution) and not jax.enable_x64.value


def test_random_quartics_in_random_units():
    def fun(x, matrix, units):
        z = x * units
        return (z @ z) ** 2 / 4 + z @ matrix @ z / 2, units * (z @ z * z + matrix @ z)

    for seed in range(20):
        random = np.random.default_rng(seed)
        size = 80 if seed == 0 else random.integers(1, 9)
        root = random.normal(size=(size, size))
        matrix, units = root + root.T - np.eye(size), 10 ** random.uniform(-3, 3, size)
        solution = js.minimize(fun, np.zeros(size), args=(matrix, units), jac=True)
        lowest = min(np.linalg.eigvalsh(matrix)[0], 0)
        assert solution.success and solution.value == pytest.approx(-(lowest**2) / 4)


def test_certify_checks_scipys_result():
    stop = scipy.optimize.minimize(well, [0, 1], jac=True)
    certificate = js.certify(well, stop.x, jac=True, gtol=1e-5)
    assert stop.success and certificate.is_saddle
    assert certificate.min_eigenvalue == pytest.approx(-4)


def test_a_pytree_with_aux_history_and_bounds():
    def fun(x):
        assert 0 <= x["a"] <= 0.1
        x["b"] -= 3  # It is the function's own copy.
        return np.sum(x["b"] ** 2) - np.sqrt(x["a"]), x["name"]

    def jac(x):
        return {"a": -0.5 / np.sqrt(x["a"]), "b": 2 * (x["b"] - 3)}

    start, bounds = {"a": 0.05, "b": np.zeros((2, 2)), "name": "b"}, js.Bounds({"a": 0}, {"a": 0.1})
    solution = js.minimize(fun, start, jac=jac, bounds=bounds, has_aux=True, history="iterates")
    assert solution.success and solution.x["a"] == 0.1 and solution.aux == "b"
    np.testing.assert_allclose(solution.history.x["b"][solution.steps], 3)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_fit_agrees_with_scipy(loss, form):
    times = np.linspace(0, 3, 40)
    counts = np.random.default_rng(0).normal(5 * np.exp(-times), 0.05) + (times == 0)

    def residuals(x):
        return x[0] * np.exp(-x[1] * times) - counts

    def jacobian(x):
        return np.exp(-x[1] * times)[:, None] * np.stack([1 + 0 * times, -x[0] * times], axis=1)

    robust = {"loss": loss, "f_scale": 0.2}
    fit = js.least_squares(residuals, [4.8, 1.1], jac=lambda x: form(jacobian(x)), **robust)
    peer = scipy.optimize.least_squares(residuals, [4.8, 1.1], jacobian, ftol=1e-15, **robust)
    assert fit.success and fit.value == pytest.approx(peer.cost, rel=1e-9)


def test_a_large_sparse_fit():
    size = 8000
    matrix = scipy.sparse.diags_array([1.0, 3.0], offsets=[1, 0], shape=(size, size), format="csr")
    truth = np.cos(np.arange(size))
    fit = js.least_squares(lambda x: (matrix @ (x - truth), matrix), np.zeros(size), jac=True)
    assert fit.success
    np.testing.assert_allclose(fit.x, truth, atol=1e-8)


def test_mistakes_are_named():
    for message, call in {
        r"jax\.numpy.*`jac=`": lambda: js.minimize(lambda x: np.sin(x).sum(), [1, 2]),
        "a function, True": lambda: js.minimize(rosen, [1, 2], jac="cs"),
        "value, derivative": lambda: js.minimize(rosen, [1, 2], jac=True),
        "shaped like": lambda: js.minimize(rosen, [1, 2], jac=lambda x: x[:1]),
        r"shape \(2, 2\)": lambda: js.least_squares(np.sin, [1, 2], jac=np.cos),
        "real": lambda: js.minimize(rosen, [1j, 2], jac=rosen_der),
        "jit=True": lambda: js.minimize(rosen, [1, 2], jac=rosen_der, jit=True),
        "transformation": lambda: jax.vmap(lambda x: js.certify(well, x, jac=True))(np.eye(2)),
        "optax": lambda: js.minimize(rosen, [1, 2], jac=rosen_der, solver=optax.lbfgs()),
        "constraints": lambda: ours(rosen, [1, 2], jac=rosen_der, constraints={"type": "le"}),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_seven_atoms_leave_the_hexagon_where_bfgs_stops():
    angles = np.linspace(0, 2 * np.pi, 6, endpoint=False)
    ring = 1.12 * np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    start = np.vstack([np.zeros(3), ring]).ravel()
    peer, result = scipy.optimize.minimize(cluster, start, jac=True), ours(cluster, start, jac=True)
    assert peer.success and peer.fun == pytest.approx(-12.534867)
    assert result.success and result.escapes >= 1 and not result.certificate.is_saddle
    assert np.abs(result.fun + np.array([16.505384, 15.935043, 15.593211, 15.533060])).min() < 1e-5


@pytest.mark.parametrize(
    "curvature",
    [{}, {"hess": rosen_hess}, {"hessp": rosen_hess_prod}, {"hess": "2-point"}],
    ids=["differences", "hess", "hessp", "2-point"],
)
def test_the_result_is_scipys(curvature):
    calls = []
    result = ours(lambda x: calls.append(x) or rosen(x), [-1.2, 1, 0], jac=rosen_der, **curvature)
    assert isinstance(result, scipy.optimize.OptimizeResult) and result.success is True
    np.testing.assert_allclose(result.x, 1, atol=1e-8)
    is_given = callable(next(iter(curvature.values()), None))
    assert result.nfev == len(calls) and (result.nhev > 0) == is_given
    assert result.certificate.is_strict and result.certificate.by_differences != is_given
    lowest = np.linalg.eigvalsh(rosen_hess(result.x))[0]
    assert result.certificate.min_eigenvalue == pytest.approx(lowest, rel=1e-5)


def test_scipys_arguments():
    for bounds in (
        [(-0.5, 0.5), (None, None)],
        np.array([[-0.5, 0.5], [-9, 9]]),
        scipy.optimize.Bounds(-0.5, 0.5),
    ):
        assert abs(ours(well, [0, 0.3], args=(3.0,), jac=True, bounds=bounds).x[0]) == 0.5
    loose, tight = (ours(rosen, [-1.2, 1], jac=rosen_der, tol=tol) for tol in (1, 1e-9))
    assert loose.nit < tight.nit and np.linalg.norm(tight.jac) <= 1e-9
    cut = ours(rosen, [-1.2, 1], jac=rosen_der, options={"maxiter": 2})
    assert (cut.nit, cut.success, cut.status) == (2, False, js.Status.MAX_STEPS)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="ftol"):
        ours(well, [1, 0], jac=True, options={"ftol": 1})


def test_both_kinds_of_callback():
    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise StopIteration

    points = []
    assert ours(rosen, [-1.2, 1], jac=rosen_der, callback=points.append).nit == len(points)
    stopped = ours(rosen, [-1.2, 1], jac=rosen_der, callback=stop)
    assert stopped.status == js.Status.STOPPED and (stopped.x == points[0]).all()


def test_without_jac_jax_differentiates_in_float64():
    result = ours(lambda x: (x[0] ** 2 - 2) ** 2, [0.0])
    assert result.success and abs(result.x[0]) == pytest.approx(2**0.5, rel=1e-9)
    assert not result.certificate.by_differences


def test_basinhopping():
    def tilted(x):
        return (x[0] ** 2 - 1) ** 2 + x[0] / 4, 4 * x * (x**2 - 1) + 1 / 4

    local = {"method": js.scipy_method, "jac": True}
    best = scipy.optimize.basinhopping(tilted, [1.0], 10, stepsize=2, minimizer_kwargs=local, rng=0)
    assert best.x[0] < -1 and best.lowest_optimization_result.certificate.is_strict
