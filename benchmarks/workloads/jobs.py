"""The jobs. Each is a function of a flat vector, on generated data or scikit-learn's."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.integrate
import sklearn.datasets
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logsumexp

import jaxsaddle as js


class Job(NamedTuple):
    fun: Callable
    x0: jax.Array
    args: tuple


def _job(fun, start, *args):
    x0, unflatten = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), start))
    return Job(lambda x, *args: fun(unflatten(x), *args), x0, jax.tree.map(jnp.asarray, args))


def poisson(random):
    """The posterior of 3,000 counts in 60 groups, with a random effect for each group."""

    def negative_log_posterior(model, features, groups, counts):
        spread = jnp.exp(model["log_spread"])
        log_rates = model["mean"] + features @ model["slopes"] + model["effects"][groups]
        misfit = jnp.sum(jnp.exp(log_rates) - counts * log_rates)
        effects = jnp.sum((model["effects"] / spread) ** 2 / 2 + model["log_spread"])
        # An inverse-gamma prior keeps the spread off zero, where the density has no bound.
        prior = 3 * model["log_spread"] + 0.5 / spread**2 + jnp.sum(model["slopes"] ** 2) / 200
        return misfit + effects + prior

    features, groups = random.normal(size=(3000, 5)), random.integers(60, size=3000)
    log_rates = 1 + features @ random.normal(0, 0.3, 5) + random.normal(0, 0.6, 60)[groups]
    start = {"mean": 0, "slopes": np.zeros(5), "effects": np.zeros(60), "log_spread": 0}
    counts = random.poisson(np.exp(log_rates)).astype(float)
    return _job(negative_log_posterior, start, features, groups, counts)


def gaussian_process(random):
    """The evidence of 150 points in five dimensions, of which three have no effect."""

    def negative_log_evidence(logs, inputs, outputs):
        scaled = inputs * jnp.exp(-logs["lengths"])
        distances = jnp.sum((scaled[:, None] - scaled) ** 2, axis=-1)
        noise = jnp.exp(2 * logs["noise"]) * jnp.eye(len(inputs))
        factor = jnp.linalg.cholesky(jnp.exp(2 * logs["scale"] - distances / 2) + noise)
        whitened = jax.scipy.linalg.solve_triangular(factor, outputs, lower=True)
        return whitened @ whitened / 2 + jnp.log(factor.diagonal()).sum()

    inputs = random.uniform(-2, 2, (150, 5))
    outputs = np.sin(2 * inputs[:, 0]) + inputs[:, 1] ** 2 / 2 + random.normal(0, 0.1, 150)
    start = {"lengths": np.zeros(5), "scale": 0, "noise": 0}
    return _job(negative_log_evidence, start, inputs, outputs)


def mixture(random):
    """Four Gaussians with diagonal covariances, on 2,000 points in three dimensions."""

    def negative_log_likelihood(model, points):
        scaled = (points[:, None] - model["means"]) * jnp.exp(-model["log_spreads"])
        log_densities = -jnp.sum(scaled**2 / 2 + model["log_spreads"], axis=-1)
        return -jnp.sum(logsumexp(log_densities + jax.nn.log_softmax(model["logits"]), axis=1))

    members = random.choice(4, 2000, p=[0.4, 0.3, 0.2, 0.1])
    centres, spreads = random.normal(0, 3, (4, 3)), random.uniform(0.5, 1.5, (4, 3))
    points = random.normal(centres[members], spreads[members])
    start = {"means": points[:4], "log_spreads": np.ones((4, 3)), "logits": np.zeros(4)}
    return _job(negative_log_likelihood, start, points)


def lotka_volterra(random):
    """Four rates from 20 noisy counts of each species, through diffrax's default adjoint."""
    rates, times = np.array([1.5, 1, 3, 1]), np.linspace(0, 5, 20)

    def predation(t, counts, rates):
        prey, predators = counts
        return jnp.array(
            [prey * (rates[0] - rates[1] * predators), predators * (rates[3] * prey - rates[2])]
        )

    def misfit(log_rates, observed):
        simulated = diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            t0=0,
            t1=times[-1],
            dt0=None,
            y0=jnp.ones(2),
            args=jnp.exp(log_rates),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            throw=False,
        )
        return jnp.sum((simulated.ys - observed) ** 2)

    term = diffrax.ODETerm(predation)
    exact = scipy.integrate.solve_ivp(
        predation, times[[0, -1]], [1, 1], t_eval=times, args=(rates,), rtol=1e-6
    ).y.T
    return _job(misfit, np.log(rates) + random.normal(0, 0.2, 4), random.normal(exact, 0.05))


def network_residuals(random):
    """A 1-32-32-1 tanh network, fitted to u″ = −π² sin πt at 100 points, and u = 0 at the ends."""

    def residuals(layers, points):
        def u(t):
            hidden = t[None]
            for weights, bias in layers[:-1]:
                hidden = jnp.tanh(hidden @ weights + bias)
            return (hidden @ layers[-1][0] + layers[-1][1])[0]

        inside = jax.vmap(jax.grad(jax.grad(u)))(points) + np.pi**2 * jnp.sin(np.pi * points)
        return inside / len(points) ** 0.5, u(points[0]), u(points[-1])

    shapes = itertools.pairwise([1, 32, 32, 1])
    start = [(random.normal(0, m**-0.5, (m, n)), np.zeros(n)) for m, n in shapes]
    return _job(residuals, start, np.linspace(0, 1, 100))


def network(random):
    job = network_residuals(random)
    return job._replace(fun=lambda *inputs: sum(jnp.sum(part**2) for part in job.fun(*inputs)))


def binary_regression(random):
    """Ridge logistic regression on the breast cancer data, whose features are left unscaled."""

    def loss(model, features, labels):
        logits = features @ model["weights"] + model["bias"]
        misfit = optax.sigmoid_binary_cross_entropy(logits, labels).sum()
        return misfit + jnp.sum(model["weights"] ** 2) / 2

    features, labels = sklearn.datasets.load_breast_cancer(return_X_y=True)
    return _job(loss, {"weights": np.zeros(30), "bias": 0}, features, labels.astype(float))


def multinomial_regression(random):
    """The same with ten classes, on the unscaled digits."""

    def loss(model, features, labels):
        logits = features @ model["weights"] + model["bias"]
        misfit = optax.softmax_cross_entropy_with_integer_labels(logits, labels).sum()
        return misfit + jnp.sum(model["weights"] ** 2) / 2

    start = {"weights": np.zeros((64, 10)), "bias": np.zeros(10)}
    return _job(loss, start, *sklearn.datasets.load_digits(return_X_y=True))


def atoms(random):
    """147 Lennard-Jones atoms: three shells of an icosahedron, rattled."""
    golden = (1 + 5**0.5) / 2
    signs = itertools.product(range(3), (-1, 1), (-golden, golden))
    corners = [np.roll([0, short, long], shift) for shift, short, long in signs]
    sites = [np.zeros(3)]
    for shell in (1, 2, 3):
        for steps in itertools.combinations_with_replacement(corners, shell):
            if all(a @ b > 0 for a, b in itertools.combinations(steps, 2)):  # They share a face.
                sites.append(sum(steps))
    positions = 1.08 * np.array(sites) / np.hypot(1, golden)
    return _job(js.problems.lennard_jones().fun, random.normal(positions, 0.05))


JOBS = {
    "Hierarchical Poisson": poisson,
    "Gaussian process": gaussian_process,
    "Gaussian mixture": mixture,
    "Lotka-Volterra": lotka_volterra,
    "Binary regression": binary_regression,
    "Multinomial regression": multinomial_regression,
    "147 atoms": atoms,
}
