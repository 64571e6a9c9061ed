"""Transition states of clusters and of a gold atom on a surface, beside Sella."""

import itertools
import time

import jax
import numpy as np

import jaxsaddle as js
from benchmarks.dear.atoms import structures
from benchmarks.harness import duration
from benchmarks.landscape import surfaces
from benchmarks.landscape.surfaces import cluster_index, energy_and_gradient, lennard_jones
from benchmarks.report import table

FORCE, SELLA_STEPS = 1e-3, 500
_value_and_grad = jax.jit(jax.value_and_grad(lennard_jones))


def sella(energy, atoms):
    """Its end, whether it reports success, and its calls of ``energy(positions)``."""
    from ase.calculators.calculator import Calculator
    from sella import Sella

    class Counted(Calculator):
        implemented_properties, calls = ("energy", "forces"), 0

        def calculate(self, atoms, *_):
            super().calculate(atoms)
            value, grad = energy(atoms.positions)
            self.results = {"energy": float(value), "forces": -np.array(grad)}
            self.calls += 1

    atoms = atoms.copy()
    atoms.calc = Counted()
    try:
        has_converged = Sella(atoms, order=1, logfile=None).run(FORCE, SELLA_STEPS)
    except (RuntimeError, ValueError, np.linalg.LinAlgError):
        has_converged = False
    return atoms.positions, bool(has_converged), atoms.calc.calls


def ours_on_cluster(start):
    found = js.find_saddle(lennard_jones, start, symmetries=js.rigid_motions)
    return np.asarray(found.x), bool(found.success)


def sella_on_cluster(start):
    from ase import Atoms

    return sella(_value_and_grad, Atoms(f"Ar{len(start)}", start))[:2]


def judged(search, starts):
    """The ends at index 1, the number of successes at any other, and the time for all."""
    started = time.perf_counter()
    ends = list(map(search, starts))
    seconds = time.perf_counter() - started
    indices = [cluster_index(x, FORCE * len(x) ** 0.5) for x, _ in ends]
    right = [x for (x, _), index in zip(ends, indices, strict=True) if index == 1]
    wrong = sum(success and index != 1 for (_, success), index in zip(ends, indices, strict=True))
    return right, wrong, seconds


def clusters(options):
    count, random = 10 if options.quick else 100, np.random.default_rng(1)

    def rows():
        for atoms in (13, 38):
            centres = [surfaces.cluster_minimum(atoms)]
            for name, noise in (("a minimum", 0.05), ("a saddle", 0.02)):
                picked = np.array(list(itertools.islice(itertools.cycle(centres), count)))
                starts = random.normal(picked, noise)
                centres, wrong, seconds = judged(ours_on_cluster, starts)
                row = [
                    f"{atoms} atoms, near {name}",
                    len(centres),
                    wrong,
                    duration(seconds / count),
                ]
                if options.alone:
                    yield *row, "", "", ""
                    continue
                right, wrong, theirs = judged(sella_on_cluster, starts)
                yield *row, len(right), wrong, f"{seconds / theirs:.2f}"

    header = [
        "Start",
        "Index 1",
        "False",
        "Mean time",
        "Sella: index 1",
        "Sella: false",
        "Time ÷ Sella",
    ]
    table(f"Lennard-Jones clusters, {count} searches each", header, rows())


def with_emt(options):
    from ase.calculators.emt import EMT
    from ase.constraints import FixAtoms

    count, random = 3 if options.quick else 10, np.random.default_rng(1)
    cluster = next(structures([0]))[1]
    cluster.calc = EMT()

    def rows():
        for name, atoms, is_fixed in (
            ("Au on Al(100)", *surfaces.gold_on_aluminium()),
            ("Cu13", cluster, np.zeros(13, bool)),
        ):
            peer = atoms.copy()
            peer.set_constraint(FixAtoms(is_fixed) if is_fixed.any() else None)
            given = {"args": (atoms,), "jac": True, "fixed": is_fixed[:, None], "gtol": FORCE}
            centre = js.minimize(energy_and_gradient, atoms.positions.copy(), **given).x
            given["symmetries"] = None if is_fixed.any() else js.rigid_motions
            for place, noise in (("a minimum", 0.1), ("a saddle", 0.04)):
                ours, theirs = [], []
                for _ in range(count):
                    peer.positions = random.normal(centre, noise * ~is_fixed[:, None])
                    ours.append(js.find_saddle(energy_and_gradient, peer.positions, **given))
                    theirs.append(sella(lambda x, own=atoms: energy_and_gradient(x, own), peer))
                found = [each for each in ours if each.success]
                centre, calls = found[0].x, np.median([each.evaluations for each in ours])
                _, converged, their_calls = zip(*theirs, strict=True)
                counts = len(found), f"{calls:.0f}", sum(converged), f"{np.median(their_calls):.0f}"
                yield f"{name}, near {place}", *counts

    header = ["Start", "Certified", "Median calls", "Sella: converged", "Sella: median calls"]
    table(f"EMT with `jac`, {count} searches each", header, rows())
