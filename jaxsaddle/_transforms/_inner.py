"""The inner optimiser: how it is called, and those that a wrapper must refuse.

optax's pieces are known by the names of their states, wherever these lie in a nest of others.
"""

import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import jax
import optax

Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps


def as_inner(inner: Optimizer) -> optax.GradientTransformationExtraArgs:
    if isinstance(inner, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(inner.init, inner.update)
    if not isinstance(inner, optax.GradientTransformation):
        raise TypeError(f"`inner` must be an optax optimiser like `optax.adam(1e-3)`: {inner!r}.")
    return optax.with_extra_args_support(inner)


def as_wrapped(inner: Optimizer) -> optax.GradientTransformationExtraArgs:
    """For a wrapper that moves the parameters itself."""
    general = as_inner(inner)
    if _calls(general.update, "keep_params_nonnegative"):
        raise ValueError(
            "`inner` holds `keep_params_nonnegative`, which would not see the wrapper's moves. Put "
            "a projection after the wrapper: `optax.chain(wrapper, keep_params_nonnegative())`."
        )

    def init(params: optax.Params) -> optax.OptState:
        state = general.init(params)
        if holds(state, {"DifferentiallyPrivateAggregateState"}):
            raise ValueError(
                "`inner` holds `dpsgd` or `differentially_private_aggregate`, whose noise a "
                "wrapper would bypass. Chain `differentially_private_aggregate` before `perturbed`."
            )
        return _with_own_buffers(state, params)

    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> Any:
        if holds(state, {"SAMState"}):  # It rejects all other arguments.
            extra_args = {name: each for name, each in extra_args.items() if name == "grad_fn"}
        return general.update(updates, state, params, **extra_args)

    return optax.GradientTransformationExtraArgs(init, update)


def map_states(
    function: Callable[..., Any], names: Collection[str], state: Any, *others: Any
) -> Any:
    """``function`` of each part with one of these names, innermost first, and of its like."""

    def is_named(node: Any) -> bool:
        return type(node).__name__ in names

    def visit(node: Any, *like: Any) -> Any:
        if not is_named(node):
            return node
        fields = (map_states(function, names, *each) for each in zip(node, *like, strict=True))
        return function(type(node)(*fields), *like)

    return jax.tree.map(visit, state, *others, is_leaf=is_named)


def holds(state: optax.OptState, names: Collection[str]) -> bool:
    found: list[Any] = []
    map_states(found.append, names, state)
    return bool(found)


def _calls(update: Callable[..., Any], factory: str) -> bool:
    """Whether it closes over what ``factory`` made. A piece without a state shows nowhere else."""
    waiting: list[Any] = [update]
    seen = set()
    while waiting:
        if id(each := waiting.pop()) in seen:
            continue
        seen.add(id(each))
        if isinstance(each, tuple | list | dict):
            waiting += each.values() if isinstance(each, dict) else each
        elif inspect.ismethod(each) and isinstance(each.__self__, optax.MultiSteps):
            waiting += vars(each.__self__).values()
        elif inspect.isfunction(each) and str(each.__module__).startswith("optax."):
            if each.__qualname__.startswith(factory):
                return True
            waiting += inspect.getclosurevars(each).nonlocals.values()
    return False


def _with_own_buffers(state: optax.OptState, params: Any) -> optax.OptState:
    """Fit to be donated: some optimisers keep the parameters' own buffers."""
    seen = set(map(id, jax.tree.leaves(params)))

    def owned(leaf: Any) -> Any:
        is_shared = isinstance(leaf, jax.Array) and id(leaf) in seen
        seen.add(id(leaf))
        return leaf.copy() if is_shared else leaf

    return jax.tree.map(owned, state)


def like_updates(grads: optax.Updates, params: Any) -> optax.Updates:
    """``optax.lookahead`` has updates for two sets of parameters, and gradients for one."""
    is_double = isinstance(params, optax.LookaheadParams)
    return optax.LookaheadParams(grads, grads) if is_double else grads
