"""optax's conventions for ``value_fn``."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import optax

from jaxsaddle._function import Objective
from jaxsaddle._function._building import traced_function
from jaxsaddle._function._output import without_aux
from jaxsaddle._function._tracing._inputs import variables_of
from jaxsaddle._transforms._movable import merged
from jaxsaddle._transforms._replicas import averaged
from jaxsaddle.linalg._vectors import Vector


def require_loss(name: str, params: Any, extra_args: dict[str, Any]) -> None:
    if extra_args.get("value_fn") is None:
        raise ValueError(
            f"`{name}` needs `value_fn`, the loss as a function of the parameters: "
            "call `update(grads, state, params, value_fn=loss)`."
        )
    if params is None:
        raise ValueError(f"`{name}` needs `params`: call `update(grads, state, params, ...)`.")


def loss_of(params: Any, extra_args: dict[str, Any], part: Vector | None = None) -> Objective:
    """The loss in ``value_fn``, bound to those other extra arguments that it names.

    It is a function of ``part`` of the parameters, by default of all.
    """
    value_fn: Callable[..., Any] = extra_args["value_fn"]
    wanted = list(inspect.signature(value_fn).parameters)[1:]
    bound = {keyword: extra_args[keyword] for keyword in wanted if keyword in extra_args}

    def value(part: Vector) -> jax.Array:
        return without_aux(value_fn(merged(part, params), **bound))

    try:
        x = variables_of(params) if part is None else part
        return Objective(traced_function(averaged(value, params), x))
    except (TypeError, ValueError, AttributeError) as error:
        if any(map(is_masked, jax.tree.leaves(params, is_leaf=is_masked))):
            error.add_note(
                "Inside `optax.masked` or `optax.partition`, `value_fn` gets a `MaskedNode` for "
                "each leaf that is left out, and must fill those in itself."
            )
        raise


def is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)
