"""``curvature`` against dense Hessians."""

import itertools

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from support import compilations, flat, quadratic, well, with_spectrum

import jaxsaddle as js
from jaxsaddle.linalg import _tridiagonalization as tridiagonalization


def network(layers, batch):
    hidden, targets = batch
    for weights in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights)
    return jnp.mean((hidden @ layers[-1] - targets) ** 2)


def drawn(widths, dtype, seed=0):
    """The layers, and batches of unequal size and kind."""
    random = np.random.default_rng(seed)
    shapes = itertools.pairwise(widths)
    layers = [random.normal(0, shape[0] ** -0.5, shape).astype(dtype) for shape in shapes]
    batches = [
        tuple(
            random.normal(mean, 1, (size, width)).astype(dtype) for width in (widths[0], widths[-1])
        )
        for size, mean in [(64, 0), (64, 0), (5, 2)]
    ]
    return layers, batches


@pytest.mark.parametrize("widths", [(5, 8, 2), (20, 30, 20, 3)], ids=["whole", "partial"])
def test_small_networks_agree_with_the_dense_hessian(widths, dtype):
    for seed in range(3):
        layers, batches = drawn(widths, dtype, seed)
        found = js.curvature(network, layers, batches=batches, k=5, key=seed)

        point, unravel = ravel_pytree(layers)
        whole = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
        loss = lambda point, unravel=unravel, whole=whole: network(unravel(point), whole)  # noqa: E731
        hessian = np.asarray(jax.jit(jax.hessian(loss))(point), float)
        values = np.linalg.eigvalsh(hessian)
        for name, expected in [("smallest", values[:5]), ("largest", values[:-6:-1])]:
            ends, errors = getattr(found, name), getattr(found, f"{name}_errors")
            np.testing.assert_allclose(ends, expected, rtol=0.01)
            assert ends.dtype == dtype and np.all(np.abs(ends - expected) <= errors)
            rows = jax.vmap(lambda tree: ravel_pytree(tree)[0])(
                getattr(found, f"{name}_directions")
            )
            np.testing.assert_allclose(rows @ hessian @ rows.T, np.diag(ends), atol=1e-3)
        assert found.trace == pytest.approx(values.sum(), rel=0.01)
        assert abs(found.trace - values.sum()) <= 4 * found.trace_error + 1e-4 * values.sum()
        assert found.value == pytest.approx(float(loss(point)), rel=1e-5)
        assert found.grad_norm == pytest.approx(np.linalg.norm(jax.grad(loss)(point)), rel=1e-5)
        assert found.weights.sum() == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("size", [12, 3000])
def test_a_repeated_eigenvalue_is_listed_as_often(size, dtype):
    diagonal = np.r_[-1, -1, 7, np.full(size - 3, 2)].astype(dtype)
    found = js.curvature(lambda x: jnp.sum(diagonal * x**2) / 2, np.zeros(size, dtype), k=3)
    np.testing.assert_allclose([found.smallest, found.largest], [[-1, -1, 2], [7, 2, 2]], rtol=1e-4)
    assert found.trace == pytest.approx(diagonal.sum(), rel=1e-3)


def test_a_small_budget_shows_in_the_errors():
    matrix = with_spectrum(np.geomspace(1e-3, 1, 200))
    found = js.curvature(quadratic, np.zeros(200), args=matrix, budget=6)
    assert found.smallest_errors[0] > 0.1 * found.smallest[0] and found.smallest[0] > 1e-3


@pytest.mark.parametrize(
    ("fun", "x", "look"),
    [
        (well, [0, 0], "looks like a saddle"),
        (lambda x: x[0] ** 2 - 0.01 * x[1] ** 2, [0, 0], "looks like a shallow saddle"),
        (lambda x: 1e4 + well(x), [1, 0], "looks like a minimum:"),
        (lambda x: (x[0] * x[1] - 1) ** 2, [1, 1], "minimum with flat directions"),
        (lambda x: (jnp.prod(x) - 1) ** 2, [0, 0, 0], "looks like a plateau"),
        (lambda x: jnp.tanh(x).sum(), [8, 9], "looks like a plateau"),
        (well, [2, 1], "on a slope"),
        (lambda x: jnp.sqrt(x).sum(), [-1, 1], "not finite"),
    ],
)
def test_one_line_says_what_it_looks_like(fun, x, look):
    line = repr(js.curvature(fun, x))
    assert look in line and "\n" not in line


def test_one_product_is_compiled_for_each_shape_of_batch_and_none_for_new_data(float32):
    with compilations() as seen:
        for seed in range(2):
            layers, batches = drawn((3, 7, 2), np.float32, seed)
            js.curvature(lambda *both: network(*both), layers, batches=3 * batches)
    assert seen == ["batch_product"] * 2


def test_a_model_with_aux_a_key_in_each_batch_and_complex_leaves(float32):
    model = equinox.nn.MLP(2, "scalar", 3, 1, jnp.tanh, key=jax.random.key(0))

    def loss(model, batch, factor):
        return factor * jnp.mean((jax.vmap(model)(batch["inputs"]) - 1) ** 2), batch["key"]

    inputs = np.random.default_rng(0).normal(size=(9, 2))
    batches = [{"key": jax.random.PRNGKey(0), "inputs": rows} for rows in np.split(inputs, [7])]
    found = js.curvature(loss, model, batches=batches, args=3.0)
    dense = js.hessian(loss, model, args=({"key": 0, "inputs": inputs}, 3.0), has_aux=True)
    assert found.largest[0] == pytest.approx(np.linalg.eigvalsh(dense)[-1], rel=1e-4)
    assert np.linalg.norm(flat(found.largest_directions)) == pytest.approx(1, rel=1e-4)

    found = js.curvature(lambda z: jnp.sum(z.real**2 - 3 * z.imag**2), np.zeros(400, np.complex64))
    assert (found.smallest[0], found.largest[0]) == pytest.approx((-6, 2), rel=1e-4)
    assert found.trace == pytest.approx(-1600, rel=0.01)


class OneShot:
    def __init__(self):
        self._batches = iter([np.ones(3)])

    def __iter__(self):
        return self._batches


def misfit(x, batch):
    return jnp.mean((x[0] * x[1] - batch) ** 2)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: js.curvature(misfit, [0, 0], batches=(b for b in [np.ones(3)])), "read again"),
        (lambda: js.curvature(misfit, [0, 0], batches=OneShot()), "same ones"),
        (lambda: js.curvature(misfit, [0, 0], batches=[]), "0 examples"),
        (lambda: js.curvature(well, [0, 0], k=3), "at most the 2"),
        (lambda: js.curvature(well, [0, 0], k=0), "`k`"),
        (lambda: jax.jit(lambda x: js.curvature(well, x))(np.zeros(2)), "outside `jit`"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_a_first_product_that_is_orthogonal_to_its_vector(float32):
    """Then nothing gives a scale to the residual."""
    start, swap = jnp.array([1.0, 0]), lambda vector: 1e3 * vector[::-1]
    step = tridiagonalization.recur(swap, tridiagonalization.begin(start, 2).recurrence)
    assert (step.alpha, step.beta) == (0, 1e3)


class Loader:
    def __init__(self, examples, seed, drops=False, noise=0.0):
        self.examples, self.drops, self.noise = examples, drops, noise
        self.random = np.random.default_rng(seed)

    def __iter__(self):
        inputs, targets = self.examples
        order = self.random.permutation(len(inputs))
        for rows in np.split(order, [48, 96])[: 3 - self.drops]:
            yield self.random.normal(inputs[rows], self.noise).astype(inputs.dtype), targets[rows]


@pytest.mark.parametrize("fault", [{"drops": True}, {"noise": 0.1}], ids=["drops", "noise"])
@pytest.mark.parametrize("widths", [(1, 1), (5, 8, 2), (20, 30, 3)])
@pytest.mark.parametrize("size", [1, 0])
def test_a_loader_whose_examples_change_is_named_and_covered(fault, widths, size, float32):
    for seed in range(2):
        layers, batches = drawn(widths, np.float32, seed)
        layers = [size * layer for layer in layers]
        examples = tuple(map(np.concatenate, zip(*batches, strict=True)))
        with pytest.warns(UserWarning, match="drops its last batch, or adds noise"):
            found = js.curvature(network, layers, batches=Loader(examples, seed, **fault))
        x, split = ravel_pytree(layers)
        hessian = jax.jit(jax.hessian(lambda x, data, to=split: network(to(x), data)))(x, examples)
        values = np.linalg.eigvalsh(hessian)
        assert abs(found.largest - values[-1]) <= found.largest_errors < 2 * values[-1]
        assert abs(found.smallest - values[0]) <= found.smallest_errors
        assert abs(found.trace - values.sum()) <= 3 * found.trace_error


def test_a_loader_that_only_shuffles_gives_sharp_values(dtype):
    layers, batches = drawn((5, 8, 2), dtype)
    examples = tuple(map(np.concatenate, zip(*batches, strict=True)))
    found, fixed = (
        js.curvature(network, layers, batches=each) for each in (Loader(examples, 0), batches)
    )
    assert abs(found.largest - fixed.largest) <= found.largest_errors < 1e-3 * fixed.largest
