"""Write what a user can store. Run on a release: ``python tests/stored/write.py 1.zip``.

``test_stored_states.py`` opens each archive in this folder with the current code. Commit 326bd42
wrote ``1.zip``, 735fdfb wrote ``2.zip``, and 4c03836 wrote ``3.zip``.
"""

import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint

import jaxsaddle as js

SOLVERS = {
    "NCN": js.NCN(),
    "NCN.published": js.NCN.published(1e-3),
    "KrylovNCN": js.KrylovNCN(),
    "PGD": js.PGD(0.05),
    "PGD.published": js.PGD.published(20, 2, 0.05, 1, 0.05, 1, 20),
}
OPTIMIZERS = {
    "pgd": js.pgd(0.05, 0),
    "perturbed": js.perturbed(optax.adam(0.05), 0),
    "escape_saddles": js.escape_saddles(optax.adam(0.05), 0),
    "mlsgd": js.mlsgd(0.05),
    # Its state holds every numeric default of the factory.
    "injected": optax.inject_hyperparams(js.escape_saddles)(optax.adam(0.05), 0),
}
BOUNDS = {"lower": {"a": 1.25}}


def well(x):
    return (x["a"] ** 2 - 1) ** 2 + jnp.sum(x["b"] ** 2)


def residuals(x):
    return x["a"] * jnp.arange(4) + jnp.array([0, 1, 0, 1]) * x["b"].sum() - 1, x["b"] - 2


def start():
    return {"a": jnp.float32(1.5), "b": jnp.array([1, -0.5], jnp.float32)}


def train(optimizer, x, state, steps):
    @jax.jit
    def step(x, state):
        update = optax.with_extra_args_support(optimizer).update
        updates, state = update(jax.grad(well)(x), state, x, value_fn=well)
        return optax.apply_updates(x, updates), state

    for _ in range(steps):
        x, state = step(x, state)
    return x, state


def since_version_2():
    """The default solver's state, and the results that version 1 lacks."""
    solver, bounds = js.QuasiNCN(), js.Bounds(**BOUNDS)
    fit = js.least_squares(residuals, start())
    return {
        "QuasiNCN": solver.step(well, solver.init(well, start())),
        "bounded": js.minimize(well, start(), bounds=bounds),
        "fit": fit,
        "uncertainty": js.uncertainty(residuals, fit.x),
        "certificate": js.certify(well, start()),
    }


def radius(x):
    return x["a"] ** 2 + jnp.sum(x["b"] ** 2)


def since_version_3():
    """The results that version 2 lacks."""
    robust = js.least_squares(residuals, start(), loss="soft_l1", bounds=js.Bounds(**BOUNDS))
    fit = js.least_squares(residuals, start())
    return {
        "constrained": js.minimize(well, start(), constraints=js.Constraint(radius, 4, 4)),
        "robust": robust,
        "uncertainty": js.uncertainty(residuals, fit),
        "intervals": js.intervals(residuals, fit),
        "curvature": js.curvature(well, start()),
    }


def write(folder):
    states = {
        name: solver.step(well, solver.init(well, start())) for name, solver in SOLVERS.items()
    }
    for name, optimizer in OPTIMIZERS.items():
        states[name] = train(optimizer, start(), optimizer.init(start()), 3)
    steps = []
    solution = js.minimize(well, start(), history="iterates", max_steps=20, callback=steps.append)
    jax.effects_barrier()
    others = {
        "solution": solution,
        "steps": steps,
        "solvers": SOLVERS,
        "status": js.Status.SADDLE,
        "problem": js.problems.rosenbrock(2),
        "thresholds": js.theory.pgd_thresholds(2, 2, 2, 0.05, 1, 0.05, 1),
    }
    (folder / "all.pickle").write_bytes(pickle.dumps(jax.device_get(states) | others))
    (folder / "states.msgpack").write_bytes(flax.serialization.to_bytes(states))
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "states", states)
        checkpointer.save(folder / "solution", solution)
        if hasattr(js, "QuasiNCN"):
            newer = since_version_2()
            settings = js.QuasiNCN(), js.Bounds(**BOUNDS)
            (folder / "newer.pickle").write_bytes(pickle.dumps((newer, settings)))
            (folder / "newer.msgpack").write_bytes(flax.serialization.to_bytes(newer["QuasiNCN"]))
            checkpointer.save(folder / "newer", newer)
        if hasattr(js, "Constraint"):
            newest, settings = since_version_3(), (js.Constraint(np.sum, 4, 4), js.Kind.PLATEAU)
            (folder / "newest.pickle").write_bytes(pickle.dumps((newest, settings)))
            checkpointer.save(folder / "newest", {n: newest[n] for n in ("constrained", "robust")})
    for marker in folder.glob("*/commit_success.txt"):  # Each holds a local path.
        marker.write_text("")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        write(Path(temporary))
        shutil.make_archive(str(Path(__file__).parent / Path(sys.argv[1]).stem), "zip", temporary)
