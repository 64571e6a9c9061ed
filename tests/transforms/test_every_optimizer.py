"""Both wrappers around all that ``optax`` and ``optax.contrib`` export, found by listing them."""

import functools
import inspect
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsaddle as js
from jaxsaddle._transforms._inner import as_wrapped

RATE = 1e-3
SGD = optax.sgd(RATE)
REQUIRED = {
    "learning_rate": RATE,
    "step_size": RATE,
    "step_size_fn": lambda _: RATE,
    "decay": 0.5,
    "inner": SGD,
    "tx": SGD,
    "opt": SGD,
    "optimizer": SGD,
    "fast_optimizer": SGD,
    "base_optimizer": SGD,
    "adv_optimizer": optax.sgd(RATE),
    "sync_period": 3,
    "slow_step_size": 0.5,
    "every_k_schedule": 2,
    "max_consecutive_errors": 3,
    "max_linesearch_steps": 8,
    "max_backtracking_steps": 8,
    "should_transform_fn": lambda step, **_: step >= 0,
    "transforms": {"all": SGD},
    "param_labels": "all",
    "measure": lambda updates: updates,
    "measure_name": "norm",
    **dict.fromkeys(["clipping", "max_delta", "max_norm", "threshold", "l2_norm_clip"], 1.0),
    **dict.fromkeys(["eta", "gamma", "noise_multiplier"], 1e-3),
    **{name: {"w": False, "b": True} for name in ("mask", "freeze_mask")},
}
MATRIX = optax.contrib.MuonDimensionNumbers()
BY_HAND = {
    "chain": lambda: optax.chain(optax.clip(1), SGD),
    "named_chain": lambda: optax.named_chain(("sgd", SGD)),
    "masked": lambda: optax.masked(optax.rprop(RATE), {"w": True, "b": False}),
    "inject_hyperparams": lambda: optax.inject_hyperparams(optax.rprop)(RATE),
    "inject_stateful_hyperparams": lambda: optax.inject_hyperparams(optax.sgd)(RATE),
    "stateless": lambda: optax.stateless(lambda updates, _: updates),
    "stateless_with_tree_map": lambda: optax.stateless_with_tree_map(lambda update, _: update),
    "scale_by_muon": lambda: optax.contrib.scale_by_muon(
        weight_dimension_numbers=lambda params: dict.fromkeys(params, MATRIX)
    ),
    "accumulated rprop": lambda: optax.MultiSteps(optax.rprop(RATE), 2),
    "chained sam": lambda: optax.chain(optax.clip(1), optax.contrib.sam(SGD, SGD)),
    "normalised sam": lambda: optax.contrib.sam(SGD, optax.chain(optax.contrib.normalize(), SGD)),
    "opaque sam": lambda: optax.contrib.sam(SGD, SGD, opaque_mode=True),
}
WRAPPERS = {
    "escape_saddles": lambda inner: js.escape_saddles(inner, 0),
    "perturbed": lambda inner: js.perturbed(inner, 0, radius=0.5),
}
REFUSED = "dpsgd", "differentially_private_aggregate", "keep_params_nonnegative"


def built(factory):
    """``None`` for what is no transformation. One that says it is must not go untested."""
    signature = inspect.signature(factory)
    needed = [name for name, each in signature.parameters.items() if each.default is each.empty]
    if not REQUIRED.keys() >= set(needed):
        assert "GradientTransformation" not in str(signature.return_annotation), factory
        return None
    given = {"key": 0} if "key" in signature.parameters else {}
    if getattr(signature.parameters.get("learning_rate"), "default", 0) is None:
        needed.append("learning_rate")
    with warnings.catch_warnings(action="ignore"):
        made = factory(**given, **{name: REQUIRED[name] for name in needed})
    return made if isinstance(made, optax.GradientTransformation | optax.MultiSteps) else None


def listed():
    found = {name: build() for name, build in BY_HAND.items()}
    for module in (optax, optax.contrib):
        for name, each in vars(module).items():
            if (inspect.isfunction(each) or each is optax.MultiSteps) and name[0] != "_":
                found[name] = found.get(name) or built(each)
    return {name: each for name, each in found.items() if each is not None}


OPTIMIZERS = listed()


def loss(params):
    """At zero, every direction of ``w`` leads down and away."""
    return (jnp.sum(params["w"] ** 2) - 1) ** 2 + jnp.sum(params["b"] ** 2)


VALUE_AND_GRAD = jax.jit(jax.value_and_grad(loss))


def moved(params):
    return params.fast if isinstance(params, optax.LookaheadParams) else params


def value_fn(params):
    return loss(moved(params))


def start(name, value=0.0):
    params = {"w": jnp.zeros((2, 2)) + jnp.array(value), "b": jnp.zeros((2, 2))}
    return optax.LookaheadParams.init_synced(params) if name == "lookahead" else params


def step(name, optimizer, params, state):
    value, grad = VALUE_AND_GRAD(moved(params))
    extra = {"value": value, "grad": grad, "value_fn": value_fn}
    if "sophia" in name or "hutchinson" in name:
        extra["obj_fn"] = loss
    if "sam" in name:
        extra["grad_fn"] = lambda params, _: VALUE_AND_GRAD(params)[1]
    updates, state = optimizer.update(grad, state, params, **extra)
    return optax.apply_updates(params, updates), state


def completed(name):
    """A piece that keeps the gradient's sign needs a learning rate after it."""
    inner = OPTIMIZERS[name]
    if name == "lookahead" or "sam" in name:
        return inner
    chained, params = optax.chain(inner), start(name, [[0.1, 0.2], [0.4, 0.1]])
    advance, state, rise = stepper(name, chained, chained, params), chained.init(params), 0
    for _ in range(2):
        after, state = advance(params, state)
        rise += np.vdot(after["w"] - params["w"], VALUE_AND_GRAD(params)[1]["w"])
    return optax.chain(inner, SGD) if rise > 0 else inner


def stepper(name, optimizer, inner, params):
    """Outside ``jit``, all share their compilations, unless they hold loops or branches."""
    advance = functools.partial(step, name, optimizer)
    jax.eval_shape(advance, params, optimizer.init(params))
    inner = as_wrapped(inner)
    program = str(jax.make_jaxpr(functools.partial(step, name, inner))(params, inner.init(params)))
    return jax.jit(advance) if re.search(r"(while|cond|scan)\[", program) else advance


def test_the_listing_finds_them():
    assert {"adam", "rprop", "sam", "dog", "lbfgs", "MultiSteps", "muon"} <= OPTIMIZERS.keys()
    assert len(OPTIMIZERS) > 100


@pytest.mark.parametrize("name", [name for name in OPTIMIZERS if name not in REFUSED])
def test_it_leaves_an_exact_saddle_and_keeps_the_move(name, float32):
    inner = completed(name)
    for wrap in WRAPPERS.values():
        optimizer, params = wrap(inner), start(name)
        state, distances = optimizer.init(params), []
        advance = stepper(name, optimizer, inner, params)
        for _ in range(7):
            params, state = advance(params, state)
            distances.append(np.linalg.norm(moved(params)["w"]))
        first = next((each for each in distances if each > 0.05), np.inf)
        # Lookahead keeps half of every update.
        assert (0.4 if name == "lookahead" else 0.8) * first < distances[-1] < 2, distances


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
@pytest.mark.parametrize("name", REFUSED)
def test_or_it_is_refused_by_name(name, wrap):
    alone = OPTIMIZERS[name]
    nested = optax.MultiSteps(optax.partition({0: optax.chain(SGD, alone)}, 0), 2)
    for inner in (alone, nested):
        with pytest.raises(ValueError, match=name):
            wrap(inner).init(start(name))


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_projection_after_the_wrapper_holds(wrap, float32):
    free, held = (
        step("", each, start(""), each.init(start("")))[0]["w"]
        for each in (wrap(SGD), optax.chain(wrap(SGD), optax.keep_params_nonnegative()))
    )
    assert free.min() < 0
    np.testing.assert_array_equal(held, np.maximum(free, 0))
