"""Energy surfaces, and NumPy's verdict on a point of one."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxsaddle as js

lennard_jones = js.problems.lennard_jones(2).fun  # For any number of atoms.
_hessian, _gradient = jax.jit(jax.hessian(lennard_jones)), jax.jit(jax.grad(lennard_jones))


def cluster_index(positions, gtol=1e-3):
    """The negative curvatures across the rigid motions, or −1 at a slope or a flat direction."""
    with jax.enable_x64(True):
        positions = np.asarray(positions, float)
        hessian = np.array(_hessian(positions)).reshape(positions.size, -1)
        if not np.linalg.norm(_gradient(positions)) <= gtol:
            return -1
    arms = positions - positions.mean(axis=0)
    motions = [
        np.ravel(move) for axis in np.eye(3) for move in (0 * arms + axis, np.cross(axis, arms))
    ]
    basis = scipy.linalg.null_space(motions, rcond=1e-6)
    values = np.linalg.eigvalsh(basis.T @ hessian @ basis)
    return int(np.sum(values < 0)) if np.abs(values).min() > 1e-3 else -1


@functools.cache
def cluster_minimum(atoms):
    """The icosahedron of 13 atoms, or the truncated octahedron of 38."""
    from ase.cluster import Icosahedron, Octahedron

    shape = Icosahedron("Ar", 2, 1.55) if atoms == 13 else Octahedron("Ar", 4, 1, 1.55)
    with jax.enable_x64(True):
        return np.asarray(js.minimize(lennard_jones, shape.positions).x)


def mueller_brown(x):
    """Müller and Brown (1979). It has three minima, and two saddles between them."""
    dx, dy = x[0] - jnp.array([1, 0, -0.5, -1]), x[1] - jnp.array([0, 0.5, 1.5, 1])
    exponents = (
        jnp.array([-1, -1, -6.5, 0.7]) * dx**2
        + jnp.array([0, 0, 11, 0.6]) * dx * dy
        + jnp.array([-10, -10, -6.5, 0.7]) * dy**2
    )
    return jnp.sum(jnp.array([-200, -100, -170, 15]) * jnp.exp(exponents))


def allen_cahn(field, width):
    """On the unit square or interval, with zero on its edge."""
    spacing, padded = 1 / (len(field) + 1), jnp.pad(field, 1)
    stretch = sum(jnp.sum(jnp.diff(padded, axis=axis) ** 2) for axis in range(field.ndim))
    density = (width / spacing) ** 2 * stretch / 2 + jnp.sum((field**2 - 1) ** 2) / 4
    return spacing**field.ndim * density


def gold_on_aluminium():
    """The slab of ASE's tutorial on surface diffusion, and which of its atoms are fixed."""
    from ase.build import add_adsorbate, fcc100
    from ase.calculators.emt import EMT

    slab = fcc100("Al", size=(2, 2, 3))
    add_adsorbate(slab, "Au", 1.7, "hollow")
    slab.center(axis=2, vacuum=4.0)
    slab.calc = EMT()
    return slab, slab.get_tags() > 1


def energy_and_gradient(positions, atoms):
    atoms.positions = positions
    return atoms.get_potential_energy(), -atoms.get_forces()


def mixture(x, samples):
    """The negative log-likelihood of normal components. The last logit may be left at zero."""
    logits = jnp.pad(x["logits"], (0, len(x["means"]) - len(x["logits"])))
    scores = (samples[:, None] - x["means"]) * jnp.exp(-x["log_widths"])
    densities = jax.nn.log_softmax(logits) - x["log_widths"] - scores**2 / 2
    return -jnp.sum(jax.nn.logsumexp(densities, axis=1))


def mixture_problem(random, starts, logits=3):
    """500 samples of three components, and starts."""
    samples = random.normal(*np.repeat([[-3, 0, 4], [0.7, 0.5, 1]], [150, 200, 150], axis=1))
    return samples, {
        "means": random.uniform(-5, 5, (starts, 3)),
        "log_widths": random.normal(0, 0.3, (starts, 3)),
        "logits": random.normal(0, 0.3, (starts, logits)),
    }
