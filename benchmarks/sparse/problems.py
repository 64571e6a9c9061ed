"""Large problems with a sparse Hessian, on seeded random data. Each takes about its ``size``."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.signal

import jaxsaddle as js


class Case(NamedTuple):
    """``fun(x, *data)`` of a flat ``x``. A fit has a ``loss``."""

    fun: Callable
    start: np.ndarray
    data: tuple = ()
    loss: str | None = None
    lower: np.ndarray | None = None

    def solve(self, **settings):
        settings |= {} if self.lower is None else {"bounds": js.Bounds(self.lower)}
        if self.loss is None:
            return js.minimize(self.fun, self.start, args=self.data, **settings)
        return js.least_squares(self.fun, self.start, args=self.data, loss=self.loss, **settings)

    def shuffled(self, random):
        order = random.permutation(len(self.start))
        return self._replace(
            fun=lambda x, places, *data: self.fun(x[places], *data),
            start=self.start[order],
            data=(np.argsort(order), *self.data),
            lower=None if self.lower is None else self.lower[order],
        )


def _square(x):
    return x.reshape(math.isqrt(len(x)), -1)


def _stretching(u):
    return sum(jnp.sum(jnp.diff(jnp.pad(u, 1), axis=axis) ** 2) for axis in range(u.ndim)) / 2


def allen_cahn(random, size):
    """A phase field on the unit square, from the saddle at zero."""
    side = math.isqrt(size)

    def energy(u, depth):
        return _stretching(_square(u)) + depth * jnp.sum((u**2 - 1) ** 2) / 4

    return Case(energy, np.zeros(side**2), (random.uniform(200, 600) / side**2,))


def minimal_surface(random, size):
    side = math.isqrt(size)
    across, along = np.meshgrid(*[np.linspace(0, 1, side + 2)] * 2)
    frame = np.sin(2 * np.pi * across + random.uniform(0, 6)) * np.cos(3 * along) / 2

    def area(inner, frame):
        u = jnp.asarray(frame).at[1:-1, 1:-1].set(_square(inner)) * (side + 1)
        first, second = jnp.diff(u, axis=0), jnp.diff(u, axis=1)
        lower, upper = first[:, :-1] ** 2 + second[:-1] ** 2, first[:, 1:] ** 2 + second[1:] ** 2
        return jnp.mean(jnp.sqrt(1 + lower) + jnp.sqrt(1 + upper)) / 2

    return Case(area, np.zeros(side**2), (frame,))


def rod(random, size):
    """Straight, past its buckling load. Its condition number grows as the size to the fourth."""

    def energy(w, load):
        slopes = jnp.diff(jnp.pad(w, 1)) * (len(w) + 1)
        bending = jnp.sum((jnp.diff(slopes) * (len(w) + 1)) ** 2) / 2
        return (bending + jnp.sum(2.5 * slopes**4 - load / 2 * slopes**2)) / (len(w) + 1)

    return Case(energy, np.zeros(size // 10), (random.uniform(1.2, 2) * np.pi**2,))


def obstacle(random, size):
    """A loaded membrane that rests on a dome."""
    side = math.isqrt(size)
    places = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1)
    dome = 0.1 - np.sum((places - random.uniform(0.4, 0.6, 2)) ** 2, axis=-1).ravel()

    def energy(u):
        return _stretching(_square(u)) + jnp.mean(jnp.exp(u))

    return Case(energy, np.zeros(side**2), lower=dome)


def mixed_model(random, size):
    """Poisson counts with an effect for each group. Five shared slopes give dense rows."""
    groups = random.integers(size - 5, size=5 * size)
    features = random.normal(size=(len(groups), 5)) * [1, 0.1, 10, 1, 100]
    slopes, effects = random.normal(size=5) / 4 / features.std(0), random.normal(0, 0.7, size - 5)
    counts = random.poisson(np.exp(features @ slopes + effects[groups] + 1)).astype(float)

    def misfit(x, groups, features, counts):
        logs = features @ x[:5] + x[5:][groups] + 1
        return jnp.sum(jnp.exp(logs) - counts * logs) + jnp.sum(x[5:] ** 2)

    return Case(misfit, np.zeros(size), (groups, features, counts))


def smoother(random, size):
    """A level that wanders about its mean, seen through heavy tails. It is not convex."""
    level = 20 + scipy.signal.lfilter([1], [1, -0.999], random.normal(0, 0.05, size))
    readings = level + 0.5 * random.standard_t(3, size)

    def misfit(level, readings):
        seen = 2 * jnp.log1p(((readings - level) / 0.5) ** 2 / 3)
        return jnp.sum(seen) + jnp.sum((jnp.diff(level) / 0.05) ** 2) / 2

    return Case(misfit, np.full(size, 20.0), (readings,))


def hanging_net(random, size):
    """A square net of springs in three dimensions, held at its edge."""
    side = math.isqrt(size // 3)
    flat = np.stack(
        [*np.meshgrid(*[np.linspace(0, 1, side + 2)] * 2), np.zeros((side + 2,) * 2)], -1
    )

    def energy(inner, flat, weight):
        knots = jnp.asarray(flat).at[1:-1, 1:-1].set(inner.reshape(side, side, 3))
        lengths = [jnp.linalg.norm(jnp.diff(knots, axis=axis), axis=-1) for axis in (0, 1)]
        springs = sum(jnp.sum((each - 0.98 / (side + 1)) ** 2) for each in lengths)
        return springs + weight * jnp.mean(knots[..., 2])

    return Case(energy, flat[1:-1, 1:-1].ravel(), (flat, random.uniform(0.5, 2)))


def _relative(first, second, xp):
    """The second pose as seen from the first."""
    (east, north, turn), heading = (second - first).T, first[:, 2]
    cosine, sine = xp.cos(heading), xp.sin(heading)
    return xp.stack([cosine * east + sine * north, cosine * north - sine * east, turn], axis=1)


def pose_graph(random, size, wrong_share=0.0, is_anchored=True):
    """A robot sweeps a field in lanes, and recognises places in the last lane."""
    count, noise = size // 3, np.array([0.02, 0.02, 0.002])
    lane, along = np.divmod(np.arange(count), width := math.isqrt(count))
    truth = np.c_[np.where(lane % 2, width - 1 - along, along), lane, np.pi * (lane % 2)]
    later = np.flatnonzero((lane > 0) & (along > 0) & (random.random(count) < 0.3))
    firsts = np.r_[np.arange(count - 1), later - 2 * along[later] - 1]
    seconds = np.r_[np.arange(1, count), later]
    seen = random.normal(_relative(truth[firsts], truth[seconds], np), noise)
    is_wrong = (random.random(len(seen)) < wrong_share) & (np.arange(len(seen)) >= count)
    seen[is_wrong, :2] += random.normal(0, 3, (is_wrong.sum(), 2))

    headings = np.cumsum(np.r_[0, seen[: count - 1, 2]])
    moves = np.cumsum(np.r_[0, (seen[: count - 1, :2] @ [1, 1j]) * np.exp(1j * headings[:-1])])

    def residuals(x, firsts, seconds, seen):
        poses = x.reshape(-1, 3)
        gaps = (_relative(poses[firsts], poses[seconds], jnp) - seen) / noise
        return jnp.vstack([gaps, poses[:1] / noise]).ravel() if is_anchored else gaps.ravel()

    start = np.c_[moves.real, moves.imag, headings].ravel()
    return Case(residuals, start, (firsts, seconds, seen), "soft_l1" if wrong_share else "linear")


def robust_pose_graph(random, size):
    return pose_graph(random, size, wrong_share=0.05)


def pendulum(random, size):
    """Its angle and speed at each time and its two constants, from noisy angles."""
    count, interval = size // 2 - 1, 0.02
    states, (gravity, drag) = [np.array([2.0, 0])], random.uniform([5, 0.01], [12, 0.05])
    for push in random.normal(0, 0.03, count - 1):
        angle, speed = states[-1]
        speed += push - interval * (gravity * np.sin(angle) + drag * speed)
        states.append(np.array([angle + interval * speed, speed]))
    seen = random.normal(np.array(states)[:, 0], 0.05)

    def residuals(x, seen):
        (gravity, drag), (angle, speed) = x[:2], x[2:].reshape(2, -1)
        pushes = jnp.diff(speed) + interval * (gravity * jnp.sin(angle) + drag * speed)[:-1]
        slips = jnp.diff(angle) - interval * speed[1:]
        return jnp.concatenate([(angle - seen) / 0.05, pushes / 0.03, slips / 1e-3])

    return Case(residuals, np.r_[1, 0, seen, np.zeros(count)], (seen,), "linear")


CASES = {
    each.__name__.replace("_", " "): each
    for each in (
        allen_cahn,
        minimal_surface,
        rod,
        obstacle,
        mixed_model,
        smoother,
        hanging_net,
        pose_graph,
        robust_pose_graph,
        pendulum,
    )
}


def build(name, size, seed=0, is_shuffled=False):
    random = np.random.default_rng([seed, *name.encode()])
    case = CASES[name](random, size)
    return case.shuffled(random) if is_shuffled else case
