"""Clusters and slabs with ASE's EMT potential, by the calls that a certified relaxation takes."""

import itertools

import numpy as np
import scipy.optimize

import jaxsaddle as js
from benchmarks.report import table

GTOLS = 1e-2, 1e-3  # In eV/Å, on the norm of all forces.


def structures(seeds):
    """Each with its mask of fixed atoms. All atoms that are free have been shaken."""
    from ase.build import add_adsorbate, fcc100, fcc111
    from ase.cluster import Decahedron, Icosahedron, Octahedron

    def slab(build, metal, size, adsorbate=None, site=None):
        atoms = build(metal, size, vacuum=8.0)
        if adsorbate:
            add_adsorbate(atoms, adsorbate, 2.0, site)
        return atoms

    builders = {
        "Cu13": lambda: Icosahedron("Cu", 2),
        "Ag19": lambda: Octahedron("Ag", 3),
        "Pt23": lambda: Decahedron("Pt", 3, 1, 0),
        "Au38": lambda: Octahedron("Au", 4, 1),
        "Cu55": lambda: Icosahedron("Cu", 3),
        "Au on Al(100), 13": lambda: slab(fcc100, "Al", (2, 2, 3), "Au", "hollow"),
        "Cu(111), 27": lambda: slab(fcc111, "Cu", (3, 3, 3)),
        "Ag on Pt(111), 49": lambda: slab(fcc111, "Pt", (4, 4, 3), "Ag", "fcc"),
    }
    for (name, build), seed in itertools.product(builders.items(), seeds):
        atoms = build()
        is_fixed = (atoms.get_tags() == 3) & atoms.pbc.any()
        shake = np.random.default_rng(seed).normal(0, 0.05 * (1 + seed % 2), (len(atoms), 3))
        atoms.positions += shake * ~is_fixed[:, None]
        yield name, atoms, is_fixed


def potential(atoms, is_fixed, dtype):
    """The energy and its gradient in the free coordinates, their start, and a list of calls."""
    from ase.calculators.emt import EMT

    atoms, calls = atoms.copy(), []
    atoms.calc = EMT()

    def fun(x):
        calls.append(None)
        atoms.positions[~is_fixed] = x.astype(dtype).reshape(-1, 3)
        return dtype(atoms.get_potential_energy()), -atoms.get_forces()[~is_fixed].ravel().astype(
            dtype
        )

    return fun, atoms.positions[~is_fixed].ravel(), calls


def lbfgsb_calls(fun, x0, calls, gtol):
    """Until the norm is within ``gtol``, or it gives up."""

    arrivals = []

    def watched(x):
        value, grad = fun(x)
        if np.linalg.norm(grad) <= gtol:
            arrivals.append(len(calls))
        return value, grad * (not arrivals)

    calls.clear()
    scipy.optimize.minimize(watched, x0, jac=True, method="L-BFGS-B", tol=0)
    return min(arrivals, default=len(calls))


def relax(atoms, is_fixed, dtype, gtol):
    """Our calls, those of L-BFGS-B plus n, and our solution."""
    fun, x0, calls = potential(atoms, is_fixed, dtype)
    solution = js.minimize(fun, x0, jac=True, gtol=gtol)
    return len(calls), lbfgsb_calls(fun, x0, calls, gtol or GTOLS[-1]) + len(x0), solution


def run(options):
    cases = list(structures(range(1 if options.quick else 2)))

    def row(dtype, gtol):
        ours, budgets, solutions = zip(
            *(relax(*case[1:], dtype, gtol) for case in cases), strict=True
        )
        ours, budgets = np.array(ours), np.array(budgets)
        return (
            np.dtype(dtype).name,
            gtol or "Default",
            f"{sum(bool(solution.success) for solution in solutions)} of {len(cases)}",
            f"{np.median(ours):.0f}",
            f"{np.exp(np.mean(np.log(ours / budgets))):.2f}",
            f"{np.max(ours / (2 * budgets + 30)):.2f}",
        )

    header = ["Forces", "`gtol`", "Certified", "Median calls", "÷ sum", "Worst ÷ (2 sum + 30)"]
    settings = itertools.product((np.float64, np.float32), (*GTOLS, None))
    table("EMT. The sum is L-BFGS-B's calls plus n", header, itertools.starmap(row, settings))
