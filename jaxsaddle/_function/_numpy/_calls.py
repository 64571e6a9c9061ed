"""The calls of a function in NumPy: checked, counted, and never made twice at one point."""

import collections
import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsaddle._engine import tree_leaves, tree_map, xp
from jaxsaddle._function._output import Reading
from jaxsaddle._function._tracing._inputs import PyTree, as_arrays, variables_of, with_variables
from jaxsaddle._function._tracing._layout import Layout
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator

Jac: TypeAlias = Callable[..., Any] | bool | Literal["2-point", "3-point"] | None

FLOAT64_EPSILON = float(np.finfo(np.float64).eps)
_KEPT_BYTES = 2**28
_BYTES_PER_POINT = 1000  # Of Python's own objects.
_WITNESSES = 3  # Different numbers that show a float32 behind a float64.


class Derivatives(NamedTuple):
    """As SciPy's ``minimize`` takes them."""

    jac: Any
    hess: Callable[..., Any] | None = None
    hessp: Callable[..., Any] | None = None


def derivatives_of(jac: Jac) -> Derivatives | None:
    if jac is None or jac is False:
        return None
    if not (
        jac is True or callable(jac) or (isinstance(jac, str) and jac in ("2-point", "3-point"))
    ):
        raise TypeError(
            f'`jac` must be a function, True, "2-point" or "3-point", got {jac!r}. Leave it out '
            "for JAX to differentiate `fun`."
        )
    return Derivatives(jac)


class _Rounding:
    """The rounding unit of some outputs. ``float(value)`` hides a float32, but not its bits."""

    def __init__(self) -> None:
        self._of_types, self.is_wide = FLOAT64_EPSILON, False
        self._witnesses: set[float] = set()

    def see(self, output: Any) -> None:
        for leaf in map(np.asarray, jax.tree.leaves(output)):
            if not jax.dtypes.issubdtype(leaf.dtype, np.inexact):
                continue
            self._of_types = max(self._of_types, float(jax.dtypes.finfo(leaf.dtype).eps))
            if not self.is_wide:
                numbers = leaf.real[np.isfinite(leaf)].astype(float)
                self.is_wide = bool(np.any(numbers != numbers.astype(np.float32)))
                is_long = np.frexp(numbers)[0] * 2**16 % 1 != 0
                if len(self._witnesses) < _WITNESSES:
                    self._witnesses.update(numbers[is_long][:1].tolist())

    @property
    def epsilon(self) -> float:
        is_narrow = len(self._witnesses) >= _WITNESSES and not self.is_wide
        return max(self._of_types, 2.0**-23 * is_narrow)


@dataclasses.dataclass
class _Known:
    output: tuple
    derivative: Any = None
    bytes: int = 0


class Calls:
    """Over one flat vector. Beyond the ``limit`` it calls nothing, and gives NaN.

    Attributes:
        count: The calls of ``fun`` so far. ``jac`` is called only where ``fun`` has been.
        is_exhausted: It has refused a call.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        derivatives: Derivatives,
        x: PyTree,
        args: tuple,
        reading: Reading,
        name: str = "fun",
    ) -> None:
        leaves, structure = jax.tree.flatten(variables_of(x))
        if any(map(np.iscomplexobj, leaves)):
            raise TypeError("With `jac`, `x` must be real. Pass real and imaginary parts apart.")
        self.derivatives, self.reading = derivatives, reading
        self.layout = Layout(structure, tuple(leaf.shape for leaf in leaves), is_joined=True)
        self.count, self.limit, self.is_exhausted = 0, math.inf, False
        self._fun, self._x, self._args, self._name = fun, x, args, name
        self._jac_name = "`jac`" if name == "fun" else f"The `jac` of `{name}`"
        self._known: collections.OrderedDict[bytes, _Known] = collections.OrderedDict()
        self._bytes, self._roundings = 0, (_Rounding(), _Rounding())
        self._blank: tuple | None = None
        self._is_plain = False  # It returns one number, which then needs no reading.

    @property
    def epsilon(self) -> float:
        """The rounding unit of what comes back."""
        return max(self._roundings[0].epsilon, self._roundings[1].epsilon)

    def output(self, x: np.ndarray) -> tuple:
        """The value, the aux and any residuals."""
        return self._at(x).output

    def derivative(self, x: np.ndarray) -> Any:
        """A flat gradient, or a Jacobian as anything that has ``@`` and ``.T``.

        Outside its domain, a function is not asked for one.
        """
        known = self._at(x)
        value, _, residuals = known.output
        if not np.isfinite(value):
            rows = () if residuals is None else (vectors.dimension(residuals.entries),)
            return np.broadcast_to(math.nan, (*rows, len(x)))
        if known.derivative is None:
            self._keep(known, self._call(self.derivatives.jac, x), len(x))
        return known.derivative

    def hessian_operator(self, x: np.ndarray) -> Operator:
        _, hess, hessp = self.derivatives
        if hess is None:
            assert hessp is not None
            return lambda vector: self._flat(self._call(hessp, x, vector), "`hessp`")
        matrix = _as_matrix(self._call(hess, x), (len(x), len(x)), "`hess`")
        return lambda vector: np.ravel(matrix @ vector).astype(float)

    def _call(self, function: Callable[..., Any], x: np.ndarray, *more: np.ndarray) -> Any:
        """On copies, which the user's code is free to change."""
        point, *others = (self.layout.split(vector.copy()) for vector in (x, *more))

        def call() -> Any:  # The solve chose this point, and expects that it may be too far.
            with np.errstate(over=np.geterr()["over"].replace("warn", "ignore")):  # type: ignore[arg-type]
                return function(with_variables(self._x, point), *others, *self._args)

        return xp.ask_host(call)

    def _at(self, x: np.ndarray) -> _Known:
        key = (x + 0.0).tobytes()
        if key in self._known:
            self._known.move_to_end(key)
            return self._known[key]
        if self._blank is not None and not (np.isfinite(x).all() and self.count < self.limit):
            self.is_exhausted |= bool(np.isfinite(x).all())
            return _Known(self._blank)
        self.count += 1
        try:
            output, derivative = self._call(self._fun, x), None
        except OverflowError:  # Where NumPy gives infinity, `math` raises.
            if self._blank is None:
                raise
            return self._known.setdefault(key, _Known(self._blank))
        if self.derivatives.jac is True:
            if not (isinstance(output, tuple | list) and len(output) == 2):
                raise TypeError("With `jac=True`, `fun` must return `(value, derivative)`.")
            output, derivative = output
        known = self._known[key] = _Known(self._read(output))
        self._charge(known, _BYTES_PER_POINT + x.nbytes + _bytes_of(known.output))
        if self.derivatives.jac is True and np.isfinite(known.output[0]):
            self._keep(known, derivative, len(x))
        return known

    def _read(self, output: Any) -> tuple:
        if isinstance(output, float) and self._is_plain and self._roundings[0].is_wide:
            return np.float64(output), self._blank[1], None  # type: ignore[index]
        numbers, aux = self.reading.split(output)
        numbers = as_arrays(numbers)
        self._roundings[0].see(numbers)
        numbers = jax.tree.map(_in_float64, numbers)
        value, aux, residuals = self.reading((numbers, aux) if self.reading.has_aux else numbers)
        if self._blank is None:
            self._blank = value * math.nan, aux, tree_map(lambda leaf: leaf * math.nan, residuals)
        self._is_plain = residuals is None and not self.reading.has_aux
        now, before = (list(map(np.shape, tree_leaves(r))) for r in (residuals, self._blank[2]))
        if now != before:
            raise ValueError(
                f"`{self._name}` must always return the same shapes, but gave {before} and {now}."
            )
        return value, aux, residuals

    def _keep(self, known: _Known, derivative: Any, size: int) -> None:
        if derivative is None:
            raise TypeError(f"{self._jac_name} returned None instead of the derivative.")
        self._roundings[1].see(
            getattr(derivative, "data", 0) if _is_operator(derivative) else derivative
        )
        if (residuals := known.output[2]) is None:
            known.derivative = self._flat(derivative, self._jac_name)
        else:
            shape = vectors.dimension(residuals.entries), size
            known.derivative = _as_matrix(derivative, shape, self._jac_name)
        self._charge(known, _bytes_of(known.derivative))

    def _charge(self, known: _Known, more: int) -> None:
        known.bytes, self._bytes = known.bytes + more, self._bytes + more
        while self._bytes > _KEPT_BYTES and len(self._known) > 2:
            self._bytes -= self._known.popitem(last=False)[1].bytes

    def _flat(self, tree: Any, name: str) -> np.ndarray:
        is_one_array = self.layout.structure.num_nodes == 1 and tree is not None
        parts = [np.ravel(part) for part in ([tree] if is_one_array else jax.tree.leaves(tree))]
        sizes, wanted = [part.size for part in parts], list(map(math.prod, self.layout.shapes))
        if sizes not in (wanted, [sum(wanted)]):
            raise ValueError(
                f"{name} must be shaped like `x`: its sizes are {sizes}, not {wanted}."
            )
        return np.concatenate([part.astype(float, casting="same_kind") for part in parts])


def _is_operator(matrix: Any) -> bool:
    return hasattr(matrix, "toarray") or hasattr(matrix, "matvec")


def _as_matrix(matrix: Any, shape: tuple[int, int], name: str) -> Any:
    """A copy, since the user's code may fill the same array again."""
    if hasattr(matrix, "toarray"):
        matrix = matrix.tocsr().astype(float)
    elif not _is_operator(matrix):
        matrix = np.array(matrix, float)
        has_rows = 1 in shape or matrix.shape[:1] == shape[:1] or matrix.shape[-1:] == shape[1:]
        matrix = matrix.reshape(shape) if has_rows and matrix.size == math.prod(shape) else matrix
    if matrix.shape != shape:
        raise ValueError(f"{name} must give a matrix of shape {shape}, got {matrix.shape}.")
    return matrix


def _bytes_of(tree: Any) -> int:
    """An operator is charged as a large array would be."""
    if hasattr(tree, "nnz") or hasattr(tree, "matvec"):
        return 16 * getattr(tree, "nnz", _KEPT_BYTES // 256)
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree))


def _in_float64(leaf: Any) -> Any:
    dtype = np.asarray(leaf).dtype
    if dtype.kind in "iu" or jax.dtypes.issubdtype(dtype, np.floating):
        return np.array(leaf, float)[()]
    return np.array(leaf, complex)[()] if dtype.kind == "c" else leaf
