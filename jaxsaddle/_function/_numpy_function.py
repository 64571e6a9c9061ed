"""A function that JAX cannot trace, with the user's own derivative. It runs on NumPy in float64."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsaddle._engine import Array, xp
from jaxsaddle._function._function import Mode, Traits
from jaxsaddle._function._misfit import Residuals
from jaxsaddle._function._output import AS_VALUE, Reading
from jaxsaddle._function._tracing._inputs import PyTree, as_arrays, variables_of, with_variables
from jaxsaddle._function._tracing._layout import Layout
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Scalar

_FLOAT = np.dtype(np.float64)
_DEAR = 2**30  # In the units of `Traits.intermediates`: any call outweighs a step's own work.


class Derivatives(NamedTuple):
    """As SciPy's ``minimize`` takes them, with the relative ``error`` of ``jac``."""

    jac: Callable[..., Any] | bool
    hess: Callable[..., Any] | None = None
    hessp: Callable[..., Any] | None = None
    error: float = float(np.finfo(_FLOAT).eps)


def derivatives_of(jac: Callable[..., Any] | bool | None) -> Derivatives | None:
    return None if jac is None or jac is False else Derivatives(jac)


@dataclasses.dataclass
class _Evaluation:
    """All that is known at one point, so that no call is made twice."""

    x: np.ndarray
    output: tuple | None = None
    derivative: Any = None


class NumPyFunction:
    """It has the methods of ``Function`` that a solve uses, over one flat vector."""

    data_size = 0

    def __init__(
        self,
        fun: Callable[..., Any],
        derivatives: Derivatives,
        x: PyTree,
        args: tuple,
        reading: Reading,
    ) -> None:
        if not (derivatives.jac is True or callable(derivatives.jac)):
            raise TypeError(
                f"`jac` must be True or a function, got {derivatives.jac!r}. Leave it out for JAX "
                "to differentiate `fun`."
            )
        leaves, structure = jax.tree.flatten(variables_of(x))
        if any(map(np.iscomplexobj, leaves)):
            raise TypeError("With `jac`, `x` must be real. Pass real and imaginary parts apart.")
        self._fun, self._derivatives, self._x, self._args = fun, derivatives, x, args
        self._reading, self._last = reading, _Evaluation(np.zeros(0))
        layout = Layout(structure, tuple(leaf.shape for leaf in leaves), is_joined=True)
        has_hessian = derivatives.hess or derivatives.hessp
        self.traits = Traits(
            Mode.GIVEN if has_hessian else Mode.DIFFERENCES,
            layout,
            residuals=None,
            residual_count=0,
            value_dtype=_FLOAT,
            epsilon=derivatives.error,
            intermediates=_DEAR,
            has_open_loop=True,  # For all that we know.
        )

    @property
    def evaluate(self) -> None:
        """There is no program to compile."""

    @property
    def is_fit(self) -> bool:
        return self._reading.loss is not None

    def count_residuals(self, x: np.ndarray) -> None:
        """Only a call shows their shapes."""
        entries = self.residuals(x).entries
        layout, count = Layout.of(entries, may_join=False), vectors.dimension(entries)
        self.traits = self.traits._replace(residuals=layout, residual_count=count)

    def _call(self, function: Callable[..., Any], x: np.ndarray, *more: np.ndarray) -> Any:
        """On copies, which the user's code is free to change."""
        point, *others = (self.traits.layout.split(vector.copy()) for vector in (x, *more))
        return xp.ask_host(function, with_variables(self._x, point), *others, *self._args)

    def _at(self, x: np.ndarray) -> _Evaluation:
        if not np.array_equal(x, self._last.x):
            self._last = _Evaluation(x)
        return self._last

    def _output(self, x: np.ndarray) -> tuple:
        known = self._at(x)
        if known.output is None:
            output = self._call(self._fun, x)
            if self._derivatives.jac is True:
                if not (isinstance(output, tuple | list) and len(output) == 2):
                    raise TypeError("With `jac=True`, `fun` must return `(value, derivative)`.")
                output, known.derivative = output[0], self._checked(output[1])
            value, aux = self._reading.split(output)
            value = _in_float64(value)
            known.output = self._reading((value, aux) if self._reading.has_aux else value)
        return known.output

    def _derivative(self, x: np.ndarray) -> Any:
        known = self._at(x)
        if self._derivatives.jac is True:
            self._output(x)
        elif known.derivative is None:
            known.derivative = self._checked(self._call(self._derivatives.jac, x))  # type: ignore[arg-type]
        return known.derivative

    def _checked(self, derivative: Any) -> Any:
        """A gradient as a flat vector, or a Jacobian as anything that has ``@`` and ``.T``."""
        if not self.is_fit:
            return self._flat(derivative, "`jac`")
        is_operator = hasattr(derivative, "toarray") or hasattr(derivative, "matvec")
        return derivative if is_operator else np.array(derivative, _FLOAT)

    def _flat(self, tree: Any, name: str) -> np.ndarray:
        layout = self.traits.layout
        is_one_array = layout.structure.num_nodes == 1
        parts = [np.ravel(part) for part in ([tree] if is_one_array else jax.tree.leaves(tree))]
        sizes, wanted = [part.size for part in parts], list(map(math.prod, layout.shapes))
        if sizes not in (wanted, [sum(wanted)]):
            raise ValueError(
                f"{name} must be shaped like `x`: its sizes are {sizes}, not {wanted}."
            )
        return np.concatenate(parts, dtype=_FLOAT)

    def value(self, x: np.ndarray) -> Any:
        return self._output(x)[0] if np.isfinite(x).all() else _FLOAT.type(math.nan)

    def grad(self, x: np.ndarray) -> np.ndarray:
        if not np.isfinite(x).all():
            return np.full_like(x, math.nan)
        if not self.is_fit:
            return self._derivative(x)
        residuals = self.residuals(x)
        return self._jacobian(x).T @ residuals.flat(residuals.weighted(residuals.entries))

    def value_and_grad(self, x: np.ndarray) -> tuple[Array, np.ndarray]:
        """Outside its domain, a function is not asked for a gradient."""
        value = self.value(x)
        return value, self.grad(x) if np.isfinite(value) else np.full_like(x, math.nan)

    def aux(self, x: np.ndarray) -> Any:
        return self._output(x)[1]

    def residuals(self, x: np.ndarray) -> Residuals:
        return self._output(x)[2]

    def _jacobian(self, x: np.ndarray) -> Any:
        matrix, shape = self._derivative(x), (self.traits.residual_count, len(x))
        if isinstance(matrix, np.ndarray) and 1 in shape and matrix.size == math.prod(shape):
            return matrix.reshape(shape)
        if matrix.shape != shape:
            raise ValueError(f"`jac` must give a matrix of shape {shape}, got {matrix.shape}.")
        return matrix

    def jacobian(self, x: np.ndarray, scale: Scalar) -> tuple[Array, Residuals]:
        matrix = self._jacobian(x)
        dense = matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix @ np.eye(len(x)))
        return self.residuals(x).flat_weights()[:, None] * dense * scale, self.residuals(x)

    def gauss_newton_operator(self, x: np.ndarray) -> Operator:
        matrix, weights = self._jacobian(x), self.residuals(x).flat_weights()
        return lambda vector: matrix.T @ (weights**2 * (matrix @ vector))

    def residual_change(self, x: np.ndarray) -> Operator:
        matrix = self._jacobian(x)
        return lambda vector: matrix @ vector

    def combined(self, factors: np.ndarray) -> "NumPyFunction":
        """The sum of these multiples of the residuals."""
        derivatives = Derivatives(lambda x: factors @ self._derivatives.jac(x))  # type: ignore[operator]
        derivatives = derivatives._replace(error=self._derivatives.error)
        return NumPyFunction(lambda x: factors @ self._fun(x), derivatives, self._x, (), AS_VALUE)

    def hessian_operator(self, x: np.ndarray) -> Operator:
        hess, hessp = self._derivatives.hess, self._derivatives.hessp
        if hess is None:
            assert hessp is not None
            return lambda vector: self._flat(self._call(hessp, x, vector), "`hessp`")
        matrix = self._call(hess, x)
        matrix = matrix if getattr(matrix, "ndim", 0) == 2 else np.atleast_2d(matrix)
        return lambda vector: self._flat(matrix @ vector, "A product with `hess`")


def _in_float64(output: Any) -> Any:
    """Copies, since the user's code may fill the same array again."""

    def converted(leaf: Any) -> Any:
        return np.array(leaf, _FLOAT)[()] if np.asarray(leaf).dtype.kind in "fiu" else leaf

    return jax.tree.map(converted, as_arrays(output))
