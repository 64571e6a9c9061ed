"""Users checkpoint these states. A change to a layout needs a migration, and a test of it."""

import pickle
import shutil
from pathlib import Path

import chex
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from stored import write
from support import assert_close, assert_same_bits, well

import jaxsaddle as js

COMMON = """x value grad grad_norm steps evaluations hessian_products done non_finite lowest_value
lowest_grad_norm idle_steps"""
PGD = """memory/kicks/key memory/kicks/total memory/kicks/age memory/remembered/x
memory/remembered/value memory/remembered/grad memory/remembered/grad_norm memory/returned"""
QUASI = "memory/radius memory/hessian memory/weights memory/steps_left memory/was_blind"
ESCAPE = """key age probes escapes min_eigenvalue escaped max_eigenvalue jump_length review/jump
review/batches_left review/evidence review/setbacks"""
KRYLOV = "memory/radius memory/forcing memory/weights memory/reweightings memory/key"


def layout(init):
    leaves = jax.tree.leaves_with_path(jax.eval_shape(init, jnp.zeros(2)))
    return [jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in leaves]


@pytest.mark.parametrize(
    ("solver", "memory"),
    [
        (js.NCN(), "memory"),
        (js.NCN.published(1), "memory/key memory/draws memory/steps_owed"),
        (js.QuasiNCN(), QUASI),
        (js.KrylovNCN(), KRYLOV),
        (js.PGD(1), PGD),
        (js.PGD.published(1, 1, 1, 1, 0.1, 1), PGD),
    ],
)
def test_solver_states(solver, memory):
    assert layout(lambda x: solver.init(well, x)) == f"{COMMON} {memory}".split()


@pytest.mark.parametrize(
    ("optimizer", "fields"),
    [
        (js.pgd(1, 0), "kicks/key kicks/total kicks/age"),
        (js.escape_saddles(optax.sgd(1), 0), ESCAPE),
        (js.mlsgd(1), "0/count"),
        (js.scale_by_pt_inverse(), ""),
    ],
)
def test_transformation_states(optimizer, fields):
    assert layout(optimizer.init) == fields.split()


@pytest.fixture(
    params=sorted(Path(write.__file__).parent.glob("*.zip")), ids=lambda path: path.stem
)
def folder(request, tmp_path, float32):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def unpickled(folder):
    return pickle.loads((folder / "all.pickle").read_bytes())


def fresh_states():
    start = write.start()
    states = {name: solver.init(write.well, start) for name, solver in write.SOLVERS.items()}
    return states | {name: (start, each.init(start)) for name, each in write.OPTIMIZERS.items()}


MIGRATED = {"escape_saddles", "injected"}  # Their state has grown since version 2.


@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_stored_states_open_whole_in_every_format(folder):
    fresh, stored = fresh_states(), unpickled(folder)
    pickled = {name: stored[name] for name in fresh}
    by_flax = flax.serialization.msgpack_restore((folder / "states.msgpack").read_bytes())
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        bare = checkpointer.restore(folder / "states")
        unchanged = {name: fresh[name] for name in fresh.keys() - MIGRATED}
        by_orbax = checkpointer.restore(folder / "states", bare | unchanged)
    for name, target in unchanged.items():
        assert jax.tree.structure(pickled[name]) == jax.tree.structure(target)
        assert_same_bits(flax.serialization.from_state_dict(target, by_flax[name]), pickled[name])
        assert_same_bits(by_orbax[name], pickled[name])

    for source in (pickled, by_flax, bare):
        migrated = js.migrate(source, fresh)
        chex.assert_trees_all_equal_shapes_and_dtypes(migrated, fresh)
        leaves = dict(jax.tree.leaves_with_path(migrated))
        for path, leaf in jax.tree.leaves_with_path(pickled):
            assert_same_bits(np.asarray(leaves[path]), leaf)
        assert_same_bits(js.migrate(source, jax.eval_shape(fresh_states)), migrated)
    for name in MIGRATED:
        x, _ = write.train(write.OPTIMIZERS[name], *migrated[name], 3)
        assert write.well(x) < write.well(stored[name][0])


def test_a_migration_names_what_is_missing_or_of_another_shape():
    fresh = js.escape_saddles(optax.adam(1), 0).init(jnp.zeros(2))
    stored = flax.serialization.to_state_dict(fresh)
    with pytest.raises(ValueError, match=r"lacks `stored\.probes`"):
        js.migrate({name: part for name, part in stored.items() if name != "probes"}, fresh)
    with pytest.raises(ValueError, match=r"mu` has shape \(2,\)"):
        js.migrate(stored, js.escape_saddles(optax.adam(1), 0).init(jnp.zeros(3)))


def layered(count, width=2, inner=optax.adam):
    params = [{"w": jnp.full((width, 2), float(layer))} for layer in range(count)]
    state = js.escape_saddles(inner(1), 0).init(params)
    return {"params": params, "state": state, "key": jax.random.key_data(jax.random.key(count))}


@pytest.mark.parametrize(
    "restore",
    [
        lambda tree: pickle.loads(pickle.dumps(tree)),
        lambda tree: flax.serialization.msgpack_restore(flax.serialization.to_bytes(tree)),
    ],
    ids=["pickle", "flax"],
)
@pytest.mark.parametrize("build", [lambda make: make(), jax.eval_shape], ids=["arrays", "shapes"])
def test_a_migration_drops_nothing(restore, build):
    stored = restore(layered(3))
    assert_same_bits(js.migrate(stored, build(lambda: layered(3))), layered(3))
    for make, words in [
        (lambda: layered(2), r"no place for `stored\['params'\]\['2'\]"),
        (lambda: layered(4), "lacks"),
        (lambda: layered(3, width=5), r"has shape \(2, 2\)"),
        (lambda: layered(3, inner=optax.sgd), "no place for .*inner_state"),
        (lambda: {"params": layered(3)["params"]}, "no place for"),
    ]:
        with pytest.raises(ValueError, match=words):
            js.migrate(stored, build(make))


def test_shapes_alone_serve_for_a_typed_key_and_for_newer_fields():
    fresh = layered(1) | {"key": jax.random.key(1)}
    stored = layered(1)
    stored["state"] = stored["state"]._replace(review=None, jump_length=None)
    chex.assert_trees_all_equal(js.migrate(stored, jax.eval_shape(lambda: fresh)), fresh)


@pytest.mark.parametrize("like", [[0, 0], jnp.zeros(2), {"a": jnp.zeros(2)}])
@pytest.mark.parametrize("raw", [b"ab", bytearray(2), "ab", Path("ab")])
def test_a_migration_refuses_what_is_not_yet_restored(raw, like):
    with pytest.raises(TypeError, match="msgpack_restore"):
        js.migrate(raw, like)


def test_stored_states_carry_on(folder):
    stored = unpickled(folder)
    for name, solver in stored["solvers"].items():
        state = jax.jit(lambda state, solver=solver: solver.step(write.well, state))(stored[name])
        assert state.steps == 2 and state.value < stored[name].value
    for name, optimizer in write.OPTIMIZERS.items():
        x, _ = write.train(optimizer, *stored[name], 3)
        assert write.well(x) < write.well(stored[name][0])


@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_stored_solutions_open_whole(folder):
    stored = unpickled(folder)
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        by_orbax = js.Solution.from_dict(checkpointer.restore(folder / "solution"))
    assert_same_bits(by_orbax, stored["solution"])
    for solution in (stored["solution"], by_orbax):
        assert solution.success and solution.message in repr(solution)
        assert solution.history.x["b"].shape == (21, 2)
        np.testing.assert_allclose(solution.x["a"], 1, atol=1e-5)
    assert [info.step for info in stored["steps"]] == list(range(1, by_orbax.steps + 1))
    assert stored["status"] is js.Status.SADDLE
    assert stored["problem"].fun(jnp.ones(2)) == 0
    assert stored["thresholds"] == js.theory.pgd_thresholds(2, 2, 2, 0.05, 1, 0.05, 1)


@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_what_version_2_added_opens_whole(tmp_path, float32):
    shutil.unpack_archive(Path(write.__file__).parent / "2.zip", tmp_path)
    stored, (solver, bounds) = pickle.loads((tmp_path / "newer.pickle").read_bytes())
    fresh = write.since_version_2()
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        bare = checkpointer.restore(tmp_path / "newer")
        target = bare | {"QuasiNCN": fresh["QuasiNCN"]}
        state = checkpointer.restore(tmp_path / "newer", target)["QuasiNCN"]
    by_flax = flax.serialization.from_bytes(state, (tmp_path / "newer.msgpack").read_bytes())
    assert_same_bits(state, stored["QuasiNCN"])
    assert_same_bits(by_flax, jax.device_get(state))
    assert solver.step(write.well, state).value < state.value
    assert bounds == js.Bounds(**write.BOUNDS)

    for name in ("bounded", "fit"):
        for solution in (stored[name], js.Solution.from_dict(bare[name])):
            assert solution.success and solution.message in repr(solution)
            assert_close(solution.x, fresh[name].x, atol=1e-5)
    assert stored["bounded"].certificate.active["a"] == -1
    assert not stored["certificate"].is_stationary and "is_saddle" in repr(stored["certificate"])
    errors = stored["uncertainty"].standard_errors
    assert_close(errors, fresh["uncertainty"].standard_errors, rtol=1e-4)
    assert "x['b'][1]" in repr(stored["uncertainty"])
    assert stored["uncertainty"].names == ["x['a']", "x['b'][0]", "x['b'][1]"]
    assert np.isnan(js.uncertainty(write.well, stored["bounded"]).standard_errors["a"])


@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_what_version_3_added_opens_whole(tmp_path, float32):
    shutil.unpack_archive(Path(write.__file__).parent / "3.zip", tmp_path)
    stored, (constraint, kind) = pickle.loads((tmp_path / "newest.pickle").read_bytes())
    fresh = write.since_version_3()
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        bare = checkpointer.restore(tmp_path / "newest")
        targeted = checkpointer.restore(tmp_path / "newest", {name: fresh[name] for name in bare})
    assert (constraint.lower, constraint.upper, kind) == (4, 4, js.Kind.PLATEAU)
    for name in bare:
        for solution in (stored[name], js.Solution.from_dict(bare[name]), targeted[name]):
            assert solution.success and solution.message in repr(solution)
            assert_close(solution.value, fresh[name].value, rtol=1e-5)
            assert_same_bits(jax.tree.leaves(solution), jax.tree.leaves(stored[name]))
    assert_close(stored["constrained"].multipliers, fresh["constrained"].multipliers, rtol=1e-4)
    for name in ("uncertainty", "intervals", "curvature"):
        assert type(stored[name]).__name__ in repr(stored[name]) or "x['a']" in repr(stored[name])
        assert_close(stored[name], fresh[name], rtol=1e-3, atol=1e-4)
