"""What the library reads from JAX's traced programs, which change between its versions."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.dtypes import canonicalize_dtype
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    Literal,
    Var,
    jaxprs_in_params,
    no_effects,
)

from jaxsaddle._engine._traces import with_constants_as_inputs

# The place of a literal: the indices of equations and of their bodies, and then of an operand.
Place: TypeAlias = tuple[int, ...]

# These hold their derivative rules as Python functions, which say nothing until they are traced.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")

# JAX differentiates these in either mode, to any order. Any other operation has to be tried.
_ELEMENTARY = frozenset(
    """
    abs add add_any and atan atan2 broadcast_in_dim concatenate convert_element_type copy cos cosh
    cumsum div dot_general dynamic_slice eq erf exp expm1 gather ge gt integer_pow iota jit le log
    log1p logistic lt max min mul ne neg not or pad pow reduce_max reduce_min reduce_sum reshape rev
    rsqrt scatter-add select_n sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh transpose unstack
    """.split()  # noqa: SIM905
)


def as_pytree(function: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """The function, with the arrays that it closes over as leaves, so that it can leave a jit."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    jaxpr, outputs = with_constants_as_inputs(traced), jax.tree.structure(shapes)

    def call(constants: list[Any], argument: Any) -> Any:
        inputs = *constants, *jax.tree.leaves(argument)
        return jax.tree.unflatten(outputs, jax.core.eval_jaxpr(jaxpr, [], *inputs))

    return jax.tree_util.Partial(call, list(traced.consts))


def alone(equation: Any, jaxpr: Any) -> Jaxpr:
    """A program of only this equation of the ``jaxpr``."""
    fresh = [Var(var.aval) for var in equation.invars]
    equations, debug_info = [equation.replace(invars=fresh)], jaxpr.debug_info.with_unknown_names()
    return Jaxpr([], fresh, equation.outvars, equations, no_effects, debug_info)


def types_of(jaxpr: Jaxpr) -> tuple[list[Any], list[Any]]:
    """Those of the inputs and of the outputs."""
    return [var.aval for var in jaxpr.invars], [var.aval for var in jaxpr.outvars]


def as_vector(aval: Any, size: int) -> Any:
    """The type of a vector that is like this unsharded array in all but its shape."""
    return aval.update(shape=(size,), sharding=aval.sharding.update(spec=jax.P()))


def _equations(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    """Every equation at any depth, with the number of times that scans repeat it."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        length = equation.params["length"] if equation.primitive.name == "scan" else 1
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner, repeats * length)


def _operations(jaxpr: Any) -> list[str]:
    """The primitives' names. The modulus of a complex number counts as "complex abs"."""

    def name(equation: Any) -> str:
        is_modulus = equation.primitive.name == "abs" and equation.invars[0].aval.dtype.kind == "c"
        return "complex abs" if is_modulus else equation.primitive.name

    return [name(equation) for equation, _ in _equations(jaxpr)]


def count_equations(jaxpr: Any) -> int:
    return len(_operations(jaxpr))


def is_elementary(jaxpr: Any) -> bool:
    return _ELEMENTARY.issuperset(_operations(jaxpr))


def may_have_kinks(jaxpr: Any) -> bool:
    """At zero, ``abs(z) ** 2`` and ``x ** 1.5`` have a gradient, but no finite Hessian."""
    return not {"pow", "complex abs"}.isdisjoint(_operations(jaxpr))


def may_refuse_nan(jaxpr: Any) -> bool:
    """Python code may raise on a NaN, as Lineax's does. Its batched solve is a ``vprim``."""
    return not {"pure_callback", "io_callback", "linear_solve", "vprim"}.isdisjoint(
        _operations(jaxpr)
    )


def has_open_loop(jaxpr: Any) -> bool:
    return "while" in _operations(jaxpr)


def coarsest_rounding(jaxpr: Any) -> float:
    """The largest rounding unit that a cast or a product asks for, as it is on an accelerator."""

    def rounding(equation: Any) -> float:
        name, params = equation.primitive.name, equation.params
        if name == "reduce_precision":
            return 2.0 ** -params["mantissa_bits"]
        if not equation.invars or isinstance(equation.invars[0], Literal) or not equation.outvars:
            return 0
        before, after = (
            getattr(v[0].aval, "dtype", np.dtype(bool)) for v in (equation.invars, equation.outvars)
        )
        if not all(jax.dtypes.issubdtype(dtype, np.floating) for dtype in (before, after)):
            return 0
        if name == "convert_element_type" and after.itemsize < before.itemsize:
            return float(jax.dtypes.finfo(after).eps) * (not equation.invars[0].aval.weak_type)
        is_lowered = params.get("precision") not in (None, (jax.lax.Precision.HIGHEST,) * 2)
        return 2.0**-10 * (is_lowered and after == np.float32 and jax.default_backend() != "cpu")

    return max((rounding(equation) for equation, _ in _equations(jaxpr)), default=0)


def can_run(traced: Any) -> bool:
    """The forward mode of a ``custom_vjp`` traces to a placeholder, and fails only when run."""
    return "custom_lin" not in _operations(traced.jaxpr)


def count_intermediates(jaxpr: Any) -> int:
    return sum(
        repeats * getattr(output.aval, "size", 0)
        for equation, repeats in _equations(jaxpr)
        for output in equation.outvars
    )


def functions_with_rules(jaxpr: Any) -> list[Any]:
    """The programs of the functions inside that have a custom derivative."""
    equations = (equation for equation, _ in _equations(jaxpr))
    return [each.params["call_jaxpr"] for each in equations if each.primitive.name in _WITH_RULES]


def holders_of_rules(jaxpr: Any) -> list[Any] | None:
    """The programs of the inner jits with custom rules, or ``None`` if a rule is in no jit."""
    holders = []
    for equation in jaxpr.eqns:
        if equation.primitive.name in _WITH_RULES:
            return None
        for inner in filter(functions_with_rules, jaxprs_in_params(equation.params)):
            is_jit = equation.primitive.name == "jit"
            if (found := [equation.params["jaxpr"]] if is_jit else holders_of_rules(inner)) is None:
                return None
            holders += found
    return holders


def is_program(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def outline(
    program: Any,
    describe: Callable[[Any], Hashable],
    numbers: dict[Place, np.ndarray] | None = None,
    place: Place = (),
) -> Hashable:
    """The program without its custom rules, where ``describe`` has had each constant and setting.

    Given ``numbers``, the literals that :func:`evaluate` can replace go there instead.
    """
    jaxpr = getattr(program, "jaxpr", program)
    names: dict[Any, Any] = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    parts: list[Hashable] = [tuple(_strong(var.aval) for var in names)]

    def atom(var: Any, at: Place, may_lift: bool = True) -> Hashable:
        if not isinstance(var, Literal):
            return names[var]
        value = np.array(var.val, var.aval.dtype)  # type: ignore[attr-defined]
        # As an input, a number from an inner `enable_x64` would be rounded.
        may_lift &= value.dtype.kind in "fciu" and value.dtype == canonicalize_dtype(value.dtype)
        if numbers is None or not may_lift or value.ndim:
            return _strong(var.aval), describe(value)
        numbers[at] = value
        return _strong(var.aval)

    for index, equation in enumerate(jaxpr.eqns):
        here, name, params = (*place, index), equation.primitive.name, equation.params
        operands = tuple(
            atom(var, (*here, position), not _is_special_exponent(name, position, var))
            for position, var in enumerate(equation.invars)
        )
        bodies = _bodies(equation)
        inner = tuple(outline(body, describe, numbers, (*here, i)) for i, body in enumerate(bodies))
        if bodies:
            params = {key: value for key, value in params.items() if key not in _BODIES[name]}
        settings = describe(params["call_jaxpr"] if name in _WITH_RULES else params)
        parts.append((equation.primitive, equation.ctx, operands, settings, inner))
        names.update({var: (index, position) for position, var in enumerate(equation.outvars)})
    outputs = tuple(atom(var, (*place, -1, i)) for i, var in enumerate(jaxpr.outvars))
    return tuple(parts), outputs, tuple(map(describe, getattr(program, "consts", ())))


def _strong(aval: Any) -> Any:
    """Once a program is traced, weak types have no more say in what it computes."""
    return aval.update(weak_type=False) if getattr(aval, "weak_type", False) else aval


def _is_special_exponent(name: str, position: int, var: Any) -> bool:
    """XLA turns a few constant powers into products and roots."""
    is_exponent = name == "pow" and position == 1 and isinstance(var, Literal)
    return is_exponent and not np.ndim(var.val) and var.val in (-1, -0.5, 0.5, 1, 2, 3)


_BODIES = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr"), "cond": ("branches",)}


def _bodies(equation: Any) -> list[Any]:
    """Those of a loop or a branch, which may close over the user's numbers."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":  # With other settings, it is a choice by platform.
        return list(params["branches"]) if len(params) == 1 else []
    return [params[key] for key in _BODIES.get(name, ())]


def evaluate(
    program: Any, inputs: list[Any], numbers: Mapping[Place, Any], place: Place = ()
) -> list[Any]:
    """The program's outputs, with these ``numbers`` in the places of its literals."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(variables: list[Any], at: Place) -> list[Any]:
        return [
            numbers.get((*at, position), var.val) if isinstance(var, Literal) else values[var]
            for position, var in enumerate(variables)
        ]

    for index, equation in enumerate(jaxpr.eqns):
        here = (*place, index)
        operands = read(equation.invars, here)
        if bodies := _bodies(equation):
            functions = [
                lambda *inputs, body=body, at=(*here, i): evaluate(body, list(inputs), numbers, at)
                for i, body in enumerate(bodies)
            ]
            outputs = _CONTROL_FLOW[equation.primitive.name](equation, functions, operands)
        else:
            outputs = jax.core.eval_jaxpr(alone(equation, jaxpr), [], *operands)
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars, (*place, -1))


def _scan(equation: Any, functions: list[Any], operands: list[Any]) -> list[Any]:
    """What is scanned over, or stacked, has one more axis outside the body than inside."""
    (step,), body = functions, equation.params["jaxpr"]

    def count_whole(outside: list[Any], inside: list[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outside, inside, strict=True))

    whole = count_whole(equation.invars, body.in_avals)
    carried = count_whole(equation.outvars, body.out_avals)

    def advance(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = step(*operands[: whole - carried], *carry, *rows)
        return outputs[:carried], outputs[carried:]

    settings = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    first = operands[whole - carried : whole]
    last, stacked = jax.lax.scan(advance, first, operands[whole:], **settings)
    return [*last, *stacked]


def _while(equation: Any, functions: list[Any], operands: list[Any]) -> list[Any]:
    proceed, advance = functions
    middle = equation.params["cond_nconsts"]
    end = middle + equation.params["body_nconsts"]
    return jax.lax.while_loop(
        lambda carry: proceed(*operands[:middle], *carry)[0],
        lambda carry: advance(*operands[middle:end], *carry),
        operands[end:],
    )


def _cond(equation: Any, functions: list[Any], operands: list[Any]) -> list[Any]:
    return jax.lax.switch(operands[0], functions, *operands[1:])


_CONTROL_FLOW = {"scan": _scan, "while": _while, "cond": _cond}
