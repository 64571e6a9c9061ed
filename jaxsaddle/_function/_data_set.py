"""The mean loss over batches that the host reads in turn. Only one batch's work is compiled."""

import collections
import dataclasses
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine._settings import exact_products
from jaxsaddle._function._building import traced_function
from jaxsaddle._function._function import Function
from jaxsaddle._function._objective import Objective
from jaxsaddle._function._output import without_aux
from jaxsaddle._function._tracing._cache import compilation_of
from jaxsaddle._function._tracing._inputs import Packed, PyTree, as_arrays, pack, variables_of
from jaxsaddle._function._tracing._layout import Layout
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


class Means(NamedTuple):
    """Over the data set: the loss, its gradient, and one Hessian product."""

    value: jax.Array
    grad: Vector
    product: Vector


class DataSet:
    """``fun(x, batch, *args)`` is the mean over one batch, which counts by its size."""

    def __init__(
        self, fun: Callable[..., Any], x: PyTree, batches: Iterable[Any], args: tuple
    ) -> None:
        if isinstance(batches, Iterator) or not _can_iterate(batches):
            raise TypeError(
                "`batches` is read once for each Hessian product, so it must be a list, a data "
                f"loader or another iterable that can be read again, got {type(batches).__name__}."
            )
        self._fun, self._x, self._batches, self._args = fun, x, batches, args
        self._functions: dict[Hashable, Callable[[list[Any]], Function]] = {}
        self._examples: int | None = None
        self.layout = Layout.of(variables_of(x), may_join=True)
        self.point = self.layout.join(variables_of(x))
        self._on_device = jax.tree.map(jnp.asarray, self.point)

    @property
    def is_fixed(self) -> bool:
        """A loader may give other examples in each reading."""
        return type(self._batches) in (list, tuple)

    def means(self, vector: Vector) -> Means:
        means, examples = None, 0
        for batch in map(pack, map(as_arrays, self._batches)):
            if size := _size_of(batch):
                examples += size
                part = self._of_batch(batch, vector)
                # Waiting for the last batch keeps a fast loader from filling the device.
                means = part if means is None else _blend(means, part, size / examples)
                jax.block_until_ready(means.value)
        if means is None or examples != (self._examples or examples):
            raise ValueError(
                f"`batches` gave {examples} examples"
                + (f", and {self._examples} before" if self._examples else "")
                + ". It must give the same ones each time that it is read."
            )
        self._examples = examples
        return means

    @exact_products()
    def _of_batch(self, batch: Packed, vector: Vector) -> Means:
        kind = batch.structure, batch.others, tuple((a.shape, a.dtype) for a in batch.arrays)
        if kind not in self._functions:
            self._functions[kind] = self._traced(batch)
        function = self._functions[kind](batch.arrays)
        arguments = Objective(function), self._on_device, vector
        compilation, arrays = compilation_of(function.evaluate, _batch_product, (), arguments)
        return compilation(arrays, are_constants=True)

    def _traced(self, batch: Packed) -> Callable[[list[Any]], Function]:
        """The function for any arrays like the batch's, which are among its data."""
        found: list[Any] = []

        def trace(arrays: list[Any]) -> None:
            given = dataclasses.replace(batch, arrays=arrays).unpack()

            def loss(x: PyTree, *args: Any) -> jax.Array:
                return without_aux(self._fun(x, given, *args))

            function = traced_function(loss, self._x, self._args, may_join=True)
            places = {id(array): index for index, array in enumerate(arrays)}
            sources = [places.get(id(array)) for array in function.data]
            data = [a if i is None else None for a, i in zip(function.data, sources, strict=True)]
            found.extend([dataclasses.replace(function, data=data), sources])

        jax.eval_shape(trace, batch.arrays)
        function, sources = jax.device_put(found[0]), found[1]

        def given(arrays: list[Any]) -> Function:
            pairs = zip(function.data, sources, strict=True)
            return dataclasses.replace(
                function, data=[a if i is None else arrays[i] for a, i in pairs]
            )

        return given


def _can_iterate(batches: Any) -> bool:
    return isinstance(batches, Iterable) or hasattr(batches, "__getitem__")


def _size_of(batch: Packed) -> int:
    """The first axis that most of its arrays share. A key or a scalar does not count."""
    lengths = collections.Counter(a.shape[0] for a in batch.arrays if a.ndim and not _is_key(a))
    return lengths.most_common(1)[0][0] if lengths else 1


def _is_key(array: Any) -> bool:
    return array.shape == (2,) and array.dtype == np.uint32


def _batch_product(objective: Objective, x: Vector, vector: Vector) -> Means:
    value, grad = objective.value_and_grad(x)
    return Means(value, grad, objective.hessian_operator(x, grad)(vector))


@jax.jit
def _blend(means: Means, part: Means, share: float) -> Means:
    return vectors.add_scaled(means, share, vectors.difference(part, means))
