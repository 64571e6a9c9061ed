"""Loops that XLA compiles quickly, and branches that stay cheap under ``vmap``."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine._bundle import bundler
from jaxsaddle._engine._sharding import is_manual, varying, varying_axes
from jaxsaddle._engine._traces import with_constants_as_inputs

__all__ = [
    "ask_host",
    "barrier",
    "either",
    "in_turn",
    "loop",
    "map",
    "once",
    "repeat",
    "select_tree",
    "stop_gradient",
    "switch",
    "tell_host",
    "when",
    "with_fallback",
]

T = TypeVar("T")

_CHUNKS = 32

barrier = jax.lax.optimization_barrier
map = jax.lax.map
stop_gradient = jax.lax.stop_gradient
switch = jax.lax.switch
tell_host = jax.debug.callback


def select_tree(condition: jax.Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def either(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    return select_tree(condition, compute(), otherwise)


@jax.custom_batching.custom_vmap
def _anywhere_in_batch(flag: jax.Array) -> jax.Array:
    return flag


@_anywhere_in_batch.def_vmap
def _reduce_batch(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return _anywhere_in_batch(jnp.any(flag)), False


def when(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    axes = _axes((condition, otherwise), compute)
    bundle, unbundle = bundler(otherwise)
    bundled = bundle(varying(otherwise, axes))
    return unbundle(
        jax.lax.cond(
            _anywhere_in_batch(condition),
            lambda: select_tree(condition, bundle(compute()), bundled),
            lambda: bundled,
        )
    )


def when_else(condition: jax.Array, compute: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """``when``, for an alternative that should take no memory while ``compute`` runs."""
    axes = _axes((condition, otherwise()), compute)

    def alternative() -> T:
        return varying(otherwise(), axes)

    return jax.lax.cond(
        _anywhere_in_batch(condition),
        lambda: select_tree(condition, compute(), alternative()),
        alternative,
    )


def with_fallback(
    attempt: Callable[..., tuple], fallback: Callable[..., jax.Array], *arrays: jax.Array
) -> jax.Array:
    """The first output of ``attempt(*arrays)`` if its second is true, and else ``fallback``'s.

    In a batch, only the members that need the fallback run it, a chunk at a time.
    """

    @jax.custom_batching.custom_vmap
    def run(*arrays: jax.Array) -> jax.Array:
        result, has_worked = attempt(*arrays)
        return jax.lax.cond(has_worked, lambda: result, lambda: fallback(*arrays))

    @run.def_vmap
    def run_batch(size: int, batched: Any, *arrays: jax.Array) -> tuple[jax.Array, bool]:
        stacks = [
            array if is_batched else jax.lax.broadcast(array, (size,))
            for array, is_batched in zip(arrays, batched, strict=True)
        ]
        results, has_worked = jax.vmap(attempt)(*stacks)
        chunk = max(math.ceil(size / _CHUNKS), 1)
        (queue,) = jnp.nonzero(~has_worked, size=chunk * _CHUNKS, fill_value=size)

        def redo_chunk(index: jax.Array, results: jax.Array) -> jax.Array:
            members = jax.lax.dynamic_slice_in_dim(queue, index * chunk, chunk)
            redone = jax.vmap(fallback)(*(stack[members] for stack in stacks))
            return results.at[members].set(redone, mode="drop")

        chunks = (jnp.sum(~has_worked) + chunk - 1) // chunk
        return jax.lax.fori_loop(0, chunks, redo_chunk, results), True

    return run(*arrays)


def in_turn(compute: Callable[[], T]) -> T:
    """On a CPU, the members of a batch take turns."""
    traced, shapes = jax.make_jaxpr(compute, return_shape=True)()
    jaxpr = with_constants_as_inputs(traced)  # The rule must not hold this trace's tracers.

    def evaluate(inputs: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, [], *inputs)

    run = jax.custom_batching.custom_vmap(evaluate)

    @run.def_vmap
    def run_batch(size: int, batched: Any, inputs: list[Any]) -> tuple[list[Any], list[bool]]:
        def member(index: jax.Array) -> list[Any]:
            return run([a[index] if flag else a for a, flag in zip(inputs, *batched, strict=True)])

        axes = [0 if flag else None for flag in batched[0]]
        outputs = jax.lax.platform_dependent(
            cpu=lambda: jax.lax.map(member, jnp.arange(size)),
            default=lambda: jax.vmap(evaluate, (axes,))(inputs),
        )
        return outputs, [True] * len(outputs)

    return jax.tree.unflatten(jax.tree.structure(shapes), run(list(traced.consts)))


def loop(proceed: Callable[[T], jax.Array], advance: Callable[[T], T], first: T) -> T:
    """The scalars of the state are bundled."""
    axes = _axes(first, lambda: (proceed(first), advance(first)))
    bundle, unbundle = bundler(first)
    last = jax.lax.while_loop(
        lambda state: proceed(unbundle(state)),
        lambda state: bundle(varying(advance(unbundle(state)), axes)),
        bundle(varying(first, axes)),
    )
    return unbundle(last)


def repeat(start: Any, stop: Any, advance: Callable[[jax.Array, T], T], first: T) -> T:
    axes = _axes((stop, first), lambda: advance(jnp.int32(0), first))
    return jax.lax.fori_loop(start, stop, advance, varying(first, axes))


def _axes(known: Any, compute: Callable[[], Any]) -> frozenset[str]:
    """A loop or a branch must give the types that it takes, so all its state varies alike."""
    if not is_manual():
        return frozenset()
    return varying_axes(known) or varying_axes(jax.make_jaxpr(compute)().out_avals)


def once(tree: T) -> T:
    bundle, unbundle = bundler(tree)
    return unbundle(barrier(bundle(tree)))


def ask_host(function: Callable[..., Any], *arguments: Any) -> jax.Array:
    """A Python function's yes or no. Unlike a callback with effects, it works in a batched loop."""
    answer = jax.ShapeDtypeStruct((), np.bool_)
    return jax.pure_callback(function, answer, *arguments, vmap_method="sequential")
