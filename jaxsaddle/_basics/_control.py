"""Loops that compile quickly, and branches that stay cheap under ``vmap``."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxsaddle._basics._bundle import bundler
from jaxsaddle._basics._jaxprs import with_constants_as_inputs
from jaxsaddle._basics._varying import is_manual, varying, varying_axes

T = TypeVar("T")


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """``jnp.where`` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def _anywhere_in_batch(flag: jax.Array) -> jax.Array:
    return flag


@_anywhere_in_batch.def_vmap
def _reduce_batch(size: int, batched: Any, flag: jax.Array) -> tuple[jax.Array, bool]:
    return _anywhere_in_batch(jnp.any(flag)), False


def when(condition: jax.Array, compute: Callable[[], T], otherwise: T) -> T:
    """``compute() if condition else otherwise``; a batch computes only if a member needs it."""
    axes = _axes((condition, otherwise), compute)
    bundle, unbundle = bundler(otherwise)
    bundled = bundle(varying(otherwise, axes))
    return unbundle(
        jax.lax.cond(
            _anywhere_in_batch(condition),
            lambda: select(condition, bundle(compute()), bundled),
            lambda: bundled,
        )
    )


def in_turn(compute: Callable[[], T]) -> T:
    """``compute()``. On a CPU, the members of a batch take turns.

    This is for loops that carry large arrays, which a batch would copy at every step.
    """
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
    """``lax.while_loop``, with the scalars of its state bundled."""
    axes = _axes(first, lambda: (proceed(first), advance(first)))
    bundle, unbundle = bundler(first)
    last = jax.lax.while_loop(
        lambda state: proceed(unbundle(state)),
        lambda state: bundle(varying(advance(unbundle(state)), axes)),
        bundle(varying(first, axes)),
    )
    return unbundle(last)


def repeat(start: Any, stop: Any, advance: Callable[[jax.Array, T], T], first: T) -> T:
    """``lax.fori_loop``, also inside ``shard_map``."""
    axes = _axes((stop, first), lambda: advance(jnp.int32(0), first))
    return jax.lax.fori_loop(start, stop, advance, varying(first, axes))


def _axes(known: Any, compute: Callable[[], Any]) -> frozenset[str]:
    """A loop or a branch must give the types that it takes, so all its state varies alike."""
    if not is_manual():
        return frozenset()
    return varying_axes(known) or varying_axes(jax.make_jaxpr(compute)().out_avals)


def once(tree: T) -> T:
    """``tree``, computed once. XLA would repeat cheap arithmetic in each kernel that uses it."""
    bundle, unbundle = bundler(tree)
    return unbundle(jax.lax.optimization_barrier(bundle(tree)))
