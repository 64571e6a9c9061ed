"""From a user's function to a ``Function``.

Equal programs give equal functions, so they share their compilations whatever Python gave them.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsaddle._engine._settings import lenient
from jaxsaddle._function._function import Function, Mode, Traits
from jaxsaddle._function._modes import in_workable_mode, rules_in_data
from jaxsaddle._function._output import AS_VALUE, Reading
from jaxsaddle._function._tracing import _jaxprs
from jaxsaddle._function._tracing._arguments import trace
from jaxsaddle._function._tracing._cache import KEPT_PROGRAMS, Cache
from jaxsaddle._function._tracing._fingerprint import Identity, fingerprint
from jaxsaddle._function._tracing._inputs import PyTree, variables_of
from jaxsaddle._function._tracing._layout import Layout
from jaxsaddle._function._tracing._program import Program
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector

# Each value also holds an object whose identity stands for its key, which is slow to compare.
_TRAITS: Cache[tuple[Traits, object]] = Cache(2 * KEPT_PROGRAMS)


@dataclasses.dataclass(frozen=True)
class _Evaluate:
    """Whatever is compiled next comes from this call's trace, never from an older one."""

    identity: Hashable
    program: Program = dataclasses.field(compare=False)
    layout: Layout = dataclasses.field(compare=False)

    def __call__(self, x: Vector, data: list[Any]) -> tuple:
        return self.program(self.layout.split(x), data)


def traced_function(
    fun: Callable[..., Any],
    x: PyTree,
    args: tuple = (),
    reading: Reading = AS_VALUE,
    may_join: bool = False,
) -> Function:
    """``fun(x, *args)`` as a function of ``variables_of(x)``, joined where that is allowed."""
    program, data = trace(fun, x, args, reading)
    variables = variables_of(x)
    layout = Layout.of(variables, may_join)

    def by_derivatives() -> tuple[Traits, object]:
        traits, rules = _analysed(program, layout, data, variables)
        return _TRAITS.get((program.key, layout, traits.mode, rules), lambda: (traits, object()))

    # JAX traces the rules inside a jit only once, so there its program stands for them.
    if (holders := _jaxprs.holders_of_rules(program.jaxpr)) is None:
        traits, identity = by_derivatives()
    else:
        traced = tuple(isinstance(array, jax.core.Tracer) for array in data) if holders else ()
        key = program.key, layout, tuple(map(Identity, holders)), traced
        traits, identity = _TRAITS.get(key, by_derivatives)
    return Function(data, _Evaluate(identity, program, layout), traits)


@lenient()
def _analysed(
    program: Program, layout: Layout, data: list[Any], variables: Vector
) -> tuple[Traits, Hashable]:
    """Also a key for any custom rules, which are known only by the derivatives that they give."""
    x = jax.tree.map(jax.typeof, variables)
    if layout.is_joined:
        x = _jaxprs.as_vector(jax.tree.leaves(x)[0], vectors.dimension(x))
    value, _, residuals = program.output_types
    traits = Traits(
        Mode.FORWARD_OVER_REVERSE,
        layout,
        residuals and Layout.of(residuals.entries, may_join=False),
        vectors.dimension(residuals.entries) if residuals else 0,
        jnp.promote_types(value.dtype, vectors.scalar_dtype(x)),
        max(vectors.epsilon(x), vectors.epsilon(value)),
        _jaxprs.count_equations(program.jaxpr),
        _jaxprs.count_intermediates(program.jaxpr),
        may_have_kinks=_jaxprs.may_have_kinks(program.jaxpr),
        has_open_loop=_jaxprs.has_open_loop(program.jaxpr),
        is_coarse=_jaxprs.coarsest_rounding(program.jaxpr) > vectors.epsilon(x),
        is_uniform=all(
            leaf.dtype == vectors.wide_dtype(value.dtype) == value.dtype
            for leaf in jax.tree.leaves(x)
        ),
    )
    if _jaxprs.is_elementary(program.jaxpr):
        return traits, ()
    types = list(map(jax.typeof, data))
    function = Function(types, _Evaluate(object(), program, layout), traits)
    function, derivatives = in_workable_mode(function, x)
    traits = function.traits._replace(may_refuse_nan=_jaxprs.may_refuse_nan(derivatives.jaxpr))
    traced = [index for index, array in enumerate(data) if isinstance(array, jax.core.Tracer)]
    if not _jaxprs.functions_with_rules(program.jaxpr):
        return traits, ()
    return traits, (fingerprint(derivatives), rules_in_data(function, x, traced))
