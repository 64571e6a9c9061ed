"""The models. Each draws its data, and gives a start at which its parts are alike."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp


class Model(NamedTuple):
    """``fun(z, *data)`` of a flat vector, which returns residuals if there is a ``loss``.

    Attributes:
        scales: Roughly how far each variable may be from its best value.
    """

    fun: Callable
    data: tuple
    symmetric: np.ndarray
    scales: np.ndarray | float = 1.0
    loss: str | None = None
    is_convex: bool = False


def _offset(random):
    return random.choice([0, 0, 20, 300, 2000])


def _log_normal(points, means, log_deviations):
    return -(((points - means) * jnp.exp(-log_deviations)) ** 2) / 2 - log_deviations


def two_gaussians_misfit(z, points):
    log_shares = jax.nn.log_sigmoid(jnp.array([1, -1]) * z[0])
    return -jnp.sum(logsumexp(log_shares + _log_normal(points[:, None], z[1:3], z[3:]), axis=1))


def two_gaussians(random):
    is_second = random.random(300) < random.uniform(0.25, 0.75)
    points = random.normal(is_second * random.uniform(4, 7), 1)
    is_standardised = random.random() < 0.3
    points = (
        (points - points.mean()) / points.std() if is_standardised else points + _offset(random)
    )
    start = np.repeat([0, points.mean(), np.log(points.std())], [1, 2, 2])
    return Model(two_gaussians_misfit, (points,), start)


def three_gaussians(random):
    def fun(z, points):
        densities = _log_normal(points[:, None], z[3:9].reshape(3, 2), z[9:, None]).sum(axis=2)
        return -jnp.sum(logsumexp(jax.nn.log_softmax(z[:3]) + densities, axis=1))

    centres = np.array([[0, 0], [6, 0], [2, 6]]) + random.normal(0, 0.7, (3, 2))
    points = random.normal(centres[random.integers(3, size=200)], 1) + _offset(random)
    spread = np.log(np.sqrt(points.var(axis=0).mean()))
    return Model(fun, (points,), np.r_[0, 0, 0, np.tile(points.mean(axis=0), 3), [spread] * 3])


def poisson_mixture(random):
    def fun(z, counts):
        log_shares = jax.nn.log_sigmoid(jnp.array([1, -1]) * z[0])
        return -jnp.sum(logsumexp(log_shares + counts[:, None] * z[1:] - jnp.exp(z[1:]), axis=1))

    rates = random.uniform(1, 5) * np.array([1, random.uniform(3, 6)])
    counts = random.poisson(random.choice(rates, 200)).astype(float)
    return Model(fun, (counts,), np.r_[0, [np.log(counts.mean())] * 2], 0.5)


def hidden_markov(random):
    def fun(z, series):
        log_moves = jax.nn.log_sigmoid(z[:2, None] * jnp.array([[1, -1], [-1, 1]]))

        def forward(beliefs, evidence):
            beliefs = logsumexp(beliefs[:, None] + log_moves, axis=0) + evidence
            return beliefs - logsumexp(beliefs), logsumexp(beliefs)

        evidence = _log_normal(series[:, None], z[2:4], z[4])
        return -jnp.sum(jax.lax.scan(forward, jnp.full(2, -np.log(2), z.dtype), evidence)[1])

    states = np.cumsum(random.random(100) < 0.15) % 2
    series = random.normal(states * random.uniform(3, 6), 1) + _offset(random)
    return Model(fun, (series,), np.repeat([0, series.mean(), np.log(series.std())], [2, 2, 1]))


def factor_analysis(random):
    def fun(z, covariance):
        loadings = z[:16].reshape(8, 2)
        factor = jnp.linalg.cholesky(loadings @ loadings.T + jnp.diag(jnp.exp(z[16:])))
        whitened = jax.scipy.linalg.cho_solve((factor, True), covariance)
        return 500 * (jnp.log(factor.diagonal()).sum() + whitened.trace() / 2)

    points = random.normal(size=(500, 2)) @ random.normal(size=(2, 8)) + random.normal(
        size=(500, 8)
    )
    covariance = np.cov(points.T)
    return Model(fun, (covariance,), np.r_[np.zeros(16), np.log(covariance.diagonal())], 0.5)


def two_exponentials(random):
    def fun(z, times, counts):
        return jnp.exp(-times[:, None] * jnp.exp(z[2:])) @ z[:2] - counts

    times, rates = np.linspace(0, 6, 60), random.uniform(0.3, 0.6) * np.array([1, 8])
    counts = random.normal(np.exp(-times[:, None] * rates) @ random.uniform(1, 3, 2), 0.01)
    return Model(fun, (times, counts), np.array([2.0, 2, 0, 0]), 0.5, "linear")


def two_peaks(random):
    def fun(z, places, counts):
        return jnp.exp(-(((places[:, None] - z[2:4]) / z[4]) ** 2) / 2) @ z[:2] - counts

    offset = _offset(random)
    places, centres = offset + np.linspace(-6, 6, 80), offset + random.uniform(1, 2, 2) * [-1, 1]
    truth = np.exp(-((places[:, None] - centres) ** 2) / 2) @ random.uniform(1, 2, 2)
    start = np.array([0.7, 0.7, offset, offset, 2])
    return Model(fun, (places, random.normal(truth, 0.03)), start, 0.3, "linear")


def portfolio_cost(z, variances, returns, aversion):
    shares = jax.nn.softmax(z)
    return aversion * variances @ shares**2 - returns @ shares


def softmax_shares(random):
    data = random.uniform(0.01, 0.09, 8), random.uniform(0.01, 0.15, 8), random.uniform(0.5, 10)
    return Model(portfolio_cost, data, np.zeros(8))


def small_network(random):
    def fun(z, inputs, targets):
        outputs = jnp.tanh(inputs[:, None] * z[:2] + z[2:4]) @ z[4:6] + z[6]
        return jnp.sum((outputs - targets) ** 2) + z @ z / 100

    inputs = np.linspace(-3, 3, 50)
    steps = np.tanh(2 * (inputs[:, None] + random.uniform(0.7, 1.5, 2) * [-1, 1]))
    targets = random.normal(steps @ (random.uniform(0.5, 2, 2) * [1, -1]), 0.1)
    return Model(fun, (inputs, targets), np.zeros(7))


def robust_decay(random):
    def fun(z, times, counts):
        return (z[0] * jnp.exp(-z[1] * times) + z[2] - counts) / 0.05

    times = np.linspace(0, 5, 60)
    counts = random.normal(random.uniform(1, 4) * np.exp(-random.uniform(0.5, 2) * times), 0.05)
    counts[random.choice(60, 5)] += random.normal(0, 10, 5)
    offset = _offset(random) / 10
    return Model(fun, (times, counts + offset), np.array([0, 1, offset]), 0.3, "soft_l1")


def _design(random, rows, columns, condition):
    left, _, right = np.linalg.svd(random.normal(size=(rows, columns)), full_matrices=False)
    return left * np.geomspace(1, condition**-0.5, columns) @ right * rows**0.5


def ridge_regression(random):
    def fun(z, design, targets):
        return jnp.sum((design @ z - targets) ** 2) + z @ z / 10

    design = _design(random, 40, 8, 50)
    targets = random.normal(design @ random.normal(size=8), 10 ** random.uniform(-3, 0))
    return Model(fun, (design, targets), np.zeros(8), is_convex=True)


def logistic_regression(random):
    def fun(z, design, signs):
        return jnp.sum(jax.nn.softplus(-signs * (design @ z))) + z @ z / 2

    design = _design(random, 100, 6, 20)
    signs = np.sign(design @ random.normal(size=6) + random.logistic(size=100))
    return Model(fun, (design, signs), np.zeros(6), is_convex=True)


def matrix_completion(random):
    def fun(z, matrix, is_seen):
        product = z[:14].reshape(7, 2) @ z[14:].reshape(2, 6)
        return jnp.sum(is_seen * (product - matrix) ** 2) + z @ z / 10

    matrix = random.normal(random.normal(size=(7, 2)) @ random.normal(size=(2, 6)), 0.1)
    return Model(fun, (matrix, 1.0 * (random.random((7, 6)) < 0.9)), np.zeros(26))


def phase_retrieval(random):
    def fun(z, design, intensities):
        return (design @ z) ** 2 - intensities

    design = random.normal(size=(50, 5))
    return Model(fun, (design, (design @ random.normal(size=5)) ** 2), np.zeros(5), loss="linear")


MODELS = {
    each.__name__.replace("_", " "): each
    for each in (
        two_gaussians,
        three_gaussians,
        poisson_mixture,
        hidden_markov,
        factor_analysis,
        two_exponentials,
        two_peaks,
        softmax_shares,
        small_network,
        robust_decay,
        ridge_regression,
        logistic_regression,
        matrix_completion,
        phase_retrieval,
    )
}
