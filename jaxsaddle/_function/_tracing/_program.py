"""A traced function whose arrays and numbers are inputs, so that new ones compile nothing."""

import collections
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsaddle._engine._traces import with_constants_as_inputs
from jaxsaddle._function._tracing import _jaxprs
from jaxsaddle._function._tracing._fingerprint import fingerprint
from jaxsaddle._function._tracing._jaxprs import Place
from jaxsaddle._function._tracing._numpy_constants import copied, with_copied_constants


class Program(NamedTuple):
    """Its data are the arrays that it closed over, and then a vector of numbers for each dtype.

    Attributes:
        key: Equal for programs that give equal outputs on equal data, custom rules aside.
        places: Where the entries of each vector of numbers belong.
    """

    jaxpr: Any
    outputs: Any
    key: Hashable
    places: list[list[Place]]

    def __call__(self, variables: Any, data: list[Any]) -> Any:
        count = len(data) - len(self.places)
        numbers = {
            place: jax.lax.index_in_dim(vector, index, keepdims=False)
            for vector, places in zip(data[count:], self.places, strict=True)
            for index, place in enumerate(places)
        }
        inputs = [*data[:count], *jax.tree.leaves(variables)]
        return self.outputs.unflatten(_jaxprs.evaluate(self.jaxpr, inputs, numbers))

    @property
    def output_types(self) -> Any:
        return self.outputs.unflatten(_jaxprs.types_of(self.jaxpr)[1])


def program_of(function: Callable[[Any], Any], variables: Any) -> tuple[Program, list[Any]]:
    """Also its data, which the program does not keep alive."""
    # A new lambda, since JAX would reuse its last trace of a function that it has seen.
    traced, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(variables)
    jaxpr = with_copied_constants(with_constants_as_inputs(traced))
    outputs = jax.tree.structure(shapes)
    numbers: dict[Place, np.ndarray] = {}
    key = fingerprint(jaxpr, numbers), outputs
    by_dtype = collections.defaultdict(list)
    for place, number in numbers.items():
        by_dtype[number.dtype].append(place)
    places = list(by_dtype.values())
    vectors = [np.array([numbers[place] for place in group]) for group in places]
    return Program(jaxpr, outputs, key, places), [*map(copied, traced.consts), *vectors]
