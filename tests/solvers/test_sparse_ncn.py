"""Sparse solves, judged by NumPy's dense Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxsaddle as js
from benchmarks.sparse import problems


def chain(x):
    return jnp.sum(jnp.diff(x) ** 2) + 1e-3 * jnp.sum((x**2 - 1) ** 2)


def total_of(case):
    def total(x):
        found = case.fun(x, *case.data)
        if case.loss == "soft_l1":
            return jnp.sum(jnp.sqrt(1 + found**2) - 1)
        return jnp.sum(found**2) / 2 if case.loss else found

    return total


@pytest.mark.parametrize("name", problems.CASES)
def test_each_kind_ends_at_a_strict_minimum(name, dtype):
    """float32 also takes the variables in a shuffled order."""
    case = problems.build(name, 4000 if name == "rod" else 400, 2, dtype == "float32")
    solution = case.solve()
    assert solution.certificate.is_strict and solution.x.dtype == dtype
    assert (solution.certificate.index, solution.certificate.nullity) == (0, 0)

    with jax.enable_x64(True):
        x, total = np.asarray(solution.x, float), total_of(case)
        grad, hessian = jax.device_get(
            jax.jit(lambda x: (jax.grad(total)(x), jax.hessian(total)(x)))(x)
        )
    is_free = np.asarray(solution.certificate.active) == 0
    assert np.all(grad[~is_free] > 0)
    grad, hessian = grad[is_free], hessian[is_free][:, is_free]
    lowest = scipy.linalg.eigvalsh(hessian)[0]
    assert 0.5 * lowest < solution.certificate.lower_bound <= lowest
    assert solution.certificate.min_eigenvalue == pytest.approx(lowest, rel=0.1)
    decrement = grad @ np.linalg.solve(hessian, grad)
    assert decrement < 1000 * np.finfo(dtype).eps * abs(solution.value)


def test_a_rod_is_strict_until_rounding_hides_its_lowest_curvature():
    rod = problems.build("rod", 10_000)._replace(data=(1.5 * np.pi**2,))
    solution = rod.solve()
    assert solution.certificate.is_strict and solution.value == pytest.approx(-0.4113, abs=1e-4)
    fine = rod._replace(start=np.zeros(10_000)).solve()
    assert fine.success and fine.value == pytest.approx(float(solution.value), rel=1e-5)
    assert not fine.certificate.is_strict and "this precision can tell" in fine.message


def test_an_escape_leaves_no_walls():
    solution = js.minimize(chain, np.zeros(20_000))
    assert solution.escapes == 1 and solution.steps < 20
    np.testing.assert_allclose(solution.x * solution.x[0], 1, rtol=1e-9)


def test_a_symmetry_is_a_flat_minimum_with_its_nullity():
    case = problems.pose_graph(np.random.default_rng(0), 600, is_anchored=False)
    solution, anchored = case.solve(), problems.pose_graph(np.random.default_rng(0), 600).solve()
    assert solution.success and solution.certificate.kind == js.Kind.FLAT_MINIMUM
    assert solution.certificate.nullity == 3
    assert solution.value == pytest.approx(float(anchored.value), rel=1e-10)


def test_units_do_not_matter():
    units = 10 ** np.random.default_rng(0).uniform(-6, 6, 500)
    solution = js.minimize(lambda x: 1e-20 * chain(x / units), np.zeros(500))
    assert solution.certificate.is_strict and solution.steps < 20
    np.testing.assert_allclose(np.abs(solution.x), units, rtol=1e-9)


@pytest.mark.parametrize(
    ("fun", "start", "status"),
    [
        (lambda x: jnp.sum(jnp.diff(x) ** 2) + jnp.sum(x), 0, js.Status.MAX_STEPS),
        (lambda x: jnp.sum(jnp.diff(x) ** 2) + jnp.sum(x**3), 0, js.Status.UNBOUNDED),
        (lambda x: jnp.sum(jnp.log(x)), -1, js.Status.NON_FINITE),
    ],
)
@pytest.mark.parametrize("solver", [None, js.SparseNCN()])
def test_no_minimum_is_no_success(fun, start, status, solver):
    solution = js.minimize(fun, np.full(300, float(start)), solver=solver, max_steps=40)
    assert solution.status == status


def test_the_other_arguments_work(capsys):
    def fun(x):
        return chain(jnp.concatenate([x["left"].ravel(), x["right"]])), x["right"][0]

    start, seen = {"left": np.zeros((10, 20)), "right": np.zeros(100)}, []
    settings = {"has_aux": True, "history": True, "callback": seen.append, "progress": True}
    solution = js.minimize(fun, start, strict=True, bounds=js.Bounds(-0.5, 0.5), **settings)
    assert solution.certificate.is_strict and abs(solution.aux) == 0.5
    assert len(seen) == solution.steps and capsys.readouterr().err
    assert solution.history.value[solution.steps] == solution.value
    assert js.minimize(fun, start, has_aux=True, escape=False).status == js.Status.SADDLE
    assert js.minimize(chain, np.zeros(5), solver=js.SparseNCN()).certificate.is_strict


def test_it_refuses_by_name():
    def solve(x, fun=chain, **settings):
        return js.minimize(fun, x, solver=js.SparseNCN(), **settings).x

    x = np.ones(2000)
    for call, reason in [
        (lambda: jax.jit(solve)(x), "under `jit`"),
        (lambda: jax.vmap(solve)(x[None]), "under `jit`"),
        (lambda: solve(x, jit=True), "under `jit`"),
        (lambda: solve(x, lambda x: x @ x, jac=lambda x: 2 * x), "takes no `jac`"),
        (lambda: solve(x, constraints=js.Constraint(jnp.sum, 0, 0)), "no `constraints`"),
        (lambda: solve(x.astype(complex), lambda x: jnp.sum(x.real**2)), "real variables"),
        (lambda: solve(x, lambda x: jnp.sum(x) ** 2), "dense matrix"),
        (lambda: js.SparseNCN().init(chain, x), "Pass it to `minimize`"),
    ]:
        with pytest.raises(ValueError, match=f"`SparseNCN`.*{reason}"):
            call()


@pytest.mark.parametrize("gtol", [None, 1e-3])
def test_a_straight_rod_never_passes_however_many_modes_are_hidden(gtol, dtype):
    """A given gtol also keeps float32 from being finished in float64."""
    for size in (70, 100, 400) if dtype == "float32" else (7000, 12_000, 30_000):
        rod = problems.build("rod", 10 * size)
        for key, load in enumerate(np.pi**2 * np.array([1.1, 1.5, 3])):
            certificate = js.certify(rod.fun, rod.start, args=(load,), gtol=gtol, key=key)
            assert certificate.kind in (js.Kind.SADDLE, js.Kind.UNPROVED), (size, load)
