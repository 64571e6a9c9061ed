"""optax's conventions for inner optimisers and for ``value_fn``."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import optax

from jaxsaddle._objective import Objective
from jaxsaddle._objective._building import traced_function
from jaxsaddle._transforms._replicas import averaged

Optimizer: TypeAlias = optax.GradientTransformation | optax.MultiSteps


def as_inner(inner: Optimizer) -> optax.GradientTransformationExtraArgs:
    if isinstance(inner, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(inner.init, inner.update)
    if not isinstance(inner, optax.GradientTransformation):
        raise TypeError(f"`inner` must be an optax optimiser like `optax.adam(1e-3)`: {inner!r}.")
    return optax.with_extra_args_support(inner)


def loss_of(name: str, params: Any, extra_args: dict[str, Any]) -> Objective | None:
    """The loss in ``value_fn``, bound to those other extra arguments that it names.

    ``None`` if there are no parameters.
    """
    value_fn: Callable[..., Any] | None = extra_args.get("value_fn")
    if value_fn is None:
        raise ValueError(
            f"`{name}` needs `value_fn`, the loss as a function of the parameters: "
            "call `update(grads, state, params, value_fn=loss)`."
        )
    if params is None:
        raise ValueError(f"`{name}` needs `params`: call `update(grads, state, params, ...)`.")
    if not jax.tree.leaves(params):  # A group of optax.partition can be empty.
        return None
    wanted = list(inspect.signature(value_fn).parameters)[1:]
    bound = {keyword: extra_args[keyword] for keyword in wanted if keyword in extra_args}
    try:
        mean = averaged(functools.partial(value_fn, **bound), params)
        return Objective(traced_function(mean, params))
    except (TypeError, ValueError, AttributeError) as error:
        if any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked))):
            error.add_note(
                "Inside `optax.masked` or `optax.partition`, `value_fn` gets a `MaskedNode` for "
                "each leaf that is left out, and must fill those in itself."
            )
        raise


def is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)
