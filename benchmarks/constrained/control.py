"""Optimal control by trapezoidal collocation, from a straight line."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.constrained.program import SOLVERS, Program, measure
from benchmarks.harness import duration, in_new_process
from benchmarks.report import table

FREE = np.nan  # An entry of the last state that is not held.
KNOTS = 25, 100, 300, 1000


def collocation(knots, rates, cost, first, last, controls, horizon, states=None, clearance=None):
    """The variables are each knot's state and controls, and then the horizon, which may be fixed.

    ``rates(state, control)`` is the dynamics, and ``cost(states, controls, step)`` the objective.
    ``controls``, ``states`` and ``horizon`` are the lower limits, the start and the upper limits,
    with no start for the states. ``clearance(state)`` must stay at least zero.
    """
    first, last, size = np.array(first, float), np.array(last, float), len(first)
    states = states or (np.full(size, -np.inf), np.full(size, np.inf))
    line = np.linspace(first, np.where(np.isnan(last), first, last), knots)
    start = np.hstack([line, np.tile(controls[1], (knots, 1))])
    sides = [
        np.tile(np.append(*each), (knots, 1)) for each in zip(states, controls[::2], strict=True)
    ]
    for side in sides:
        side[0, :size], side[-1, :size] = first, np.where(np.isnan(last), side[-1, :size], last)

    def parts(x):
        path = x[:-1].reshape(knots, -1)
        seconds = x[-1] if horizon[0] < horizon[2] else horizon[1]
        return path[:, :size], path[:, size:], seconds / (knots - 1)

    def rows(x):
        path, inputs, step = parts(x)
        slopes = jax.vmap(lambda *point: jnp.stack(rates(*point)))(path, inputs)
        defects = (jnp.diff(path, axis=0) - step * (slopes[1:] + slopes[:-1]) / 2).ravel()
        return jnp.append(defects, jax.vmap(clearance)(path)) if clearance else defects

    start = np.append(start, horizon[1])
    is_defect = np.arange(jax.eval_shape(rows, start).size) < size * (knots - 1)
    bounds = np.append(sides[0], horizon[0]), np.append(sides[1], horizon[2])
    limits = np.zeros(len(is_defect)), np.where(is_defect, 0, np.inf)
    return Program(lambda x: cost(*parts(x)), rows, start, bounds, limits)


def integral(values, step):
    return step * (jnp.sum(values) - (jnp.sum(values[0]) + jnp.sum(values[-1])) / 2)


def effort(states, controls, step):
    return integral(controls**2, step)


def cart_pole_rates(state, control, cart=1.0, pole=0.3, length=0.5, gravity=9.81):
    """The angle is zero where the pole hangs."""
    sine, cosine, (force,) = jnp.sin(state[1]), jnp.cos(state[1]), control
    inertia, swing = cart + pole * sine**2, pole * length * sine * state[3] ** 2
    push = (force + swing + pole * gravity * sine * cosine) / inertia
    return state[2], state[3], push, -(push * cosine + gravity * sine) / length


def cart_pole(knots, target=1.0, force=12.0, seconds=2.0):
    reach = np.array([2, np.inf, np.inf, np.inf])
    ends, forces = ([0, 0, 0, 0], [target, np.pi, 0, 0]), ([-force], [0], [force])
    return collocation(
        knots, cart_pole_rates, effort, *ends, forces, [seconds] * 3, (-reach, reach)
    )


def pendulum(knots, torque=3.0, seconds=6.0):
    """The torque is too weak to lift it in one swing."""

    def rates(state, control):
        return state[1], control[0] - 9.81 * jnp.sin(state[0]) - 0.1 * state[1]

    torques = [-torque], [0], [torque]
    return collocation(knots, rates, effort, [0, 0], [np.pi, 0], torques, [seconds] * 3)


def rocket(knots, height=1000.0, speed=-60.0):
    """A soft landing on the Moon with the least fuel, in metres, seconds and kilograms."""

    def rates(state, control):
        return state[1], control[0] / state[2] - 1.62, -control[0] / 3000

    def fuel(states, controls, step):
        return states[0, 2] - states[-1, 2]

    ends, thrusts = ([height, speed, 1e4], [0, 0, FREE]), ([0], [2e4], [4.5e4])
    states = [0, -np.inf, 5e3], [np.inf] * 3
    return collocation(knots, rates, fuel, *ends, thrusts, (5, 40, 200), states)


def van_der_pol(knots, first=(0, 1), seconds=10.0):
    def rates(state, control):
        return (1 - state[1] ** 2) * state[0] - state[1] + control[0], state[0]

    def cost(states, controls, step):
        return integral(states**2, step) + integral(controls**2, step)

    states, controls = ([-0.25, -np.inf], [np.inf] * 2), ([-1], [0], [1])
    return collocation(knots, rates, cost, first, [FREE] * 2, controls, [seconds] * 3, states)


def least_time(knots, distance=100.0, drag=0.01):
    """A car with drag goes from rest to rest, and the final time is free."""

    def rates(state, control):
        return state[1], control[0] - drag * state[1] ** 2

    def cost(states, controls, step):
        return step * (knots - 1)

    return collocation(
        knots, rates, cost, [0, 0], [distance, 0], ([-1], [0], [1]), (0.1, 1, np.inf)
    )


def obstacles(knots, centres=((3, 2.6), (5.5, 6.2), (8, 7.5))):
    """A unicycle crosses a yard, and its straight line runs through three discs."""

    def rates(state, control):
        return control[0] * jnp.cos(state[2]), control[0] * jnp.sin(state[2]), control[1]

    def clearance(state):
        return jnp.sum((state[:2] - np.array(centres)) ** 2, axis=1) - 1

    ends, controls = ([0, 0, 0], [10, 10, FREE]), ([0, -1], [1, 0], [3, 1])
    return collocation(knots, rates, effort, *ends, controls, [10] * 3, clearance=clearance)


FAMILY = cart_pole, pendulum, rocket, van_der_pol, least_time, obstacles


def run(options):
    def row(build, knots):
        ours, peer = (in_new_process(measure, each, build, knots) for each in SOLVERS)

        def value(run):
            return f"{run.value:.6g}" if run.success and run.violation < 1e-6 else "failed"

        times = (
            duration(ours.first),
            f"{ours.first / peer.first:.2f}",
            f"{ours.warm / peer.warm:.2f}",
        )
        return [build.__name__, knots, value(ours), value(peer), ours.steps, peer.steps, *times]

    header = (
        "Problem, Knots, Value, POUNCE's, Steps, POUNCE's, First answer, ÷ POUNCE, Warm ÷ POUNCE"
    )
    sizes = KNOTS[: 2 if options.quick else None]
    table("Optimal control", header.split(", "), (row(*case) for case in product(FAMILY, sizes)))
