"""AC optimal power flow on the grids of PGLib-OPF, in polar form and per unit."""

import re

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.constrained.program import SOLVERS, Program, measure
from benchmarks.harness import duration, in_new_process
from benchmarks.report import table

# The baseline of PGLib-OPF, in $/h to five digits.
PUBLISHED = {
    "5_pjm": 1.7552e4,
    "14_ieee": 2.1781e3,
    "30_ieee": 8.2085e3,
    "57_ieee": 3.7589e4,
    "118_ieee": 9.7214e4,
    "300_ieee": 5.6522e5,
    "500_goc": 4.5495e5,
    "1354_pegase": 1.2588e6,
    "2000_goc": 9.7343e5,
}
BASE_POWER = 100  # MVA, in every one of these.
REFERENCE_BUS = 3


def read_case(path):
    """The matrices of a file in MATPOWER's format, by name."""
    text = re.sub(r"%[^\n]*", "", path.read_text("utf-8"))
    blocks = re.findall(r"mpc\.(\w+)\s*=\s*\[([^\]]*)\]", text)
    return {name: np.loadtxt(body.replace(";", "").splitlines(), ndmin=2) for name, body in blocks}


def power_flow(case):
    """The variables are each bus's voltage and angle, and each generator's two powers."""
    buses, is_running = case["bus"], case["gen"][:, 7] > 0
    generators, prices = case["gen"][is_running], case["gencost"][is_running, 4:7]
    branches, count = case["branch"][case["branch"][:, 10] > 0], len(buses)
    order = np.argsort(buses[:, 0])

    def index_of(labels):
        return order[np.searchsorted(buses[order, 0], labels)]

    # Each branch has two ends, and each end has its own admittance and one to the far bus.
    sites, ends = index_of(generators[:, 0]), index_of(branches[:, :2].T)
    near, far = ends.ravel(), ends[::-1].ravel()
    series = 1 / (branches[:, 2] + 1j * branches[:, 3])
    ratios = np.where(branches[:, 8], branches[:, 8], 1) * np.exp(1j * np.deg2rad(branches[:, 9]))
    own = np.outer([1, 1], series + 0.5j * branches[:, 4]) / [abs(ratios) ** 2, ratios**0]
    own, across = own.ravel(), (-series / [ratios.conj(), ratios]).ravel()
    demands, shunts = buses[:, 2:4].T / BASE_POWER, buses[:, 4:6].T * [[1], [-1]] / BASE_POWER
    parts = np.cumsum([count, count, len(generators)])

    def cost(x):
        megawatts = BASE_POWER * jnp.split(x, parts)[2]
        return jnp.sum((prices[:, 0] * megawatts + prices[:, 1]) * megawatts + prices[:, 2])

    def rows(x):
        voltages, angles, *powers = jnp.split(x, parts)
        phases, product = angles[near] - angles[far], voltages[near] * voltages[far]
        cosines, sines = product * jnp.cos(phases), product * jnp.sin(phases)
        flows = (
            own.real * voltages[near] ** 2 + across.real * cosines + across.imag * sines,
            across.real * sines - across.imag * cosines - own.imag * voltages[near] ** 2,
        )
        balances = [
            jax.ops.segment_sum(made, sites, count)
            - jax.ops.segment_sum(flow, near, count)
            - (demand + shunt * voltages**2)
            for made, flow, demand, shunt in zip(powers, flows, demands, shunts, strict=True)
        ]
        return jnp.concatenate([*balances, flows[0] ** 2 + flows[1] ** 2, phases[: len(branches)]])

    swings, zeros = np.where(buses[:, 1] == REFERENCE_BUS, 0, np.inf), np.zeros(2 * count)
    outputs = generators.T / BASE_POWER
    ratings = np.tile(branches[:, 5] / BASE_POWER, 2) ** 2
    return Program(
        cost,
        rows,
        start=np.concatenate([np.ones(count), np.zeros(count), outputs[1], outputs[2]]),
        bounds=(
            np.concatenate([buses[:, 12], -swings, outputs[9], outputs[4]]),
            np.concatenate([buses[:, 11], swings, outputs[8], outputs[3]]),
        ),
        limits=(
            np.concatenate([zeros, ratings - np.inf, np.deg2rad(branches[:, 11])]),
            np.concatenate([zeros, ratings, np.deg2rad(branches[:, 12])]),
        ),
    )


def grid(folder, name):
    return power_flow(read_case(folder / f"pglib_opf_case{name}.m"))


def run(options):
    def row(name):
        ours, peer = (in_new_process(measure, each, grid, options.pglib, name) for each in SOLVERS)
        is_right = abs(ours.value / PUBLISHED[name] - 1) < 5e-5 and ours.violation < 1e-8
        return [
            name,
            "yes" if ours.success and is_right else "NO",
            ours.steps,
            peer.steps,
            duration(ours.first),
            f"{ours.first / peer.first:.2f}",
            duration(ours.warm),
            f"{ours.warm / peer.warm:.2f}",
        ]

    header = "Grid, Success at the published optimum, Steps, POUNCE's, First answer, ÷ POUNCE, Warm"
    names = list(PUBLISHED)[: 5 if options.quick else None]
    table("PGLib's grids", [*header.split(", "), "÷ POUNCE"], map(row, names))
