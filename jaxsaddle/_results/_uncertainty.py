"""Error bars, what follows from them, and the table that shows them."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsaddle._engine._settings import lenient
from jaxsaddle._function._tracing._inputs import PyTree, as_arrays
from jaxsaddle._results._table import names_of, rounded, table, values_of, wanted_of
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._covariance import Spread

_STRONG = 0.7
_MOST_CORRELATIONS = 8


class Formula(enum.IntEnum):
    """Results store these numbers, so they never change."""

    ESTIMATED_NOISE = 0
    KNOWN_NOISE = 1
    ROBUST = 2
    SANDWICH = 3
    LIKELIHOOD = 4
    LIKELIHOOD_SANDWICH = 5


class Doubt(enum.IntEnum):
    """Why errors cannot be trusted. Results store these numbers too."""

    NONE = 0
    TOO_FEW = 1
    SLOPES = 2
    CURVES_DOWN = 3
    NOT_FINITE = 4


_FORMULAS = {
    Formula.ESTIMATED_NOISE: "s² (JᵀJ)⁻¹, for residuals whose noise is estimated",
    Formula.KNOWN_NOISE: "(JᵀJ)⁻¹, for residuals that are divided by their known noise",
    Formula.ROBUST: "Huber's, for residuals under a robust loss, whose noise is estimated",
    Formula.SANDWICH: "the sandwich, for residuals whose noise varies",
    Formula.LIKELIHOOD: "H⁻¹, for a negative log-likelihood",
    Formula.LIKELIHOOD_SANDWICH: "the sandwich, for the terms of a negative log-likelihood",
}
_DOUBTS = {
    Doubt.NONE: "",
    Doubt.TOO_FEW: (
        "The data are too few to estimate their noise. With a robust loss, raise `f_scale`; "
        "otherwise divide by the known noise, and pass `absolute_sigma=True`."
    ),
    Doubt.SLOPES: "This point is no minimum of {function}, which still slopes. {advice}",
    Doubt.CURVES_DOWN: "This point is no minimum of {function}, which curves down. {advice}",
    Doubt.NOT_FINITE: "Here {function} or a derivative is not finite, or x is out of bounds.",
}
_OF_RESIDUALS = {
    "function": "the residuals' loss",
    "advice": "Pass the fit's `Solution`. If `fun` gives the terms of a likelihood, sum them.",
}
_OF_LIKELIHOOD = {
    "function": "`fun`",
    "advice": "Pass the fit's `Solution`, and check that `fun` is minus the log-likelihood.",
}


def doubt_in_words(doubt: Any, formula: Any) -> str:
    subject = _OF_LIKELIHOOD if int(formula) >= Formula.LIKELIHOOD else _OF_RESIDUALS
    return _DOUBTS[Doubt(int(doubt))].format(**subject)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Uncertainty:
    """The result of :func:`uncertainty`. Leaves that are not optimised are ``None``.

    Attributes:
        x: The parameters.
        standard_errors: Shaped like ``x``. A complex one holds those of the two parts.
        covariance: One matrix, with rows in the order of :attr:`names`. With ``only``, it has
            just those rows.
        correlation: The same for the correlations. They are NaN where an error is not finite and
            positive.
        degrees_of_freedom: The data less the parameters that they determine.
        sum_of_squares: That of the residuals. Both are ``None`` for a likelihood.
        is_minimum: ``x`` is within a tenth of an error of a minimum. If not, see :attr:`message`.
        details: What :attr:`formula` and :meth:`propagate` are made from. Its layout is private.
    """

    x: PyTree
    standard_errors: PyTree
    covariance: jax.Array
    # Format version 2 lacks these, so its pickles fall back on the defaults.
    correlation: jax.Array = None  # type: ignore[assignment]
    degrees_of_freedom: jax.Array | None = None
    sum_of_squares: jax.Array | None = None
    is_minimum: jax.Array = None  # type: ignore[assignment]
    details: dict[str, Any] | None = None

    @property
    def names(self) -> list[str]:
        """Those of the matrices' rows, such as ``x['rate']``, in the order of :func:`hessian`."""
        return wanted_of(names_of(self.x, batch_axes=np.ndim(self.covariance) - 2), self.details)

    @property
    def formula(self) -> str:
        """The formula that gave the covariance, in words."""
        return _FORMULAS[Formula(int(np.ravel(self._details["formula"])[0]))]

    @property
    def message(self) -> str:
        """Why these errors cannot be trusted, or else an empty string."""
        return doubt_in_words(self._details["doubt"], self._details["formula"])

    @property
    def _details(self) -> dict[str, Any]:
        if self.details is None:
            raise ValueError("An older release stored these errors. Call `uncertainty` again.")
        return self.details

    def propagate(self, g: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """The value of ``g(x)``, and its standard error to first order.

        ``g`` returns any pytree, such as a ratio or a predicted curve. An error is infinite only if
        its output depends on a direction that the data leave open. A parameter on a bound is held.
        It is NaN if the output depends on a parameter that ``only`` left out.

        Example:
            >>> times, heights = jnp.arange(4.0), jnp.array([0.0, 1.1, 1.9, 3.0])
            >>> line = js.uncertainty(lambda x: x[0] + x[1] * times - heights, [0.03, 0.98])
            >>> print(*(f"{each:.2f}" for each in line.propagate(lambda x: x[0] + 10 * x[1])))
            9.83 0.36
        """
        if np.ndim(self.covariance) != 2:
            raise ValueError("For a batch, use `jax.vmap(lambda each: each.propagate(g))(errors)`.")
        x, spread = jax.tree.map(jnp.asarray, self.x), Spread(**self._details["spread"])
        point, unflatten = vectors.flatten(x)

        def outputs(point: jax.Array) -> tuple[jax.Array, PyTree]:
            value = jax.tree.map(jnp.asarray, as_arrays(g(vectors.cast_like(unflatten(point), x))))
            return vectors.flatten(value)[0], value

        wanted = self._details.get("wanted")
        if wanted is None:
            slopes, value = _jacobian(outputs, point)
        else:
            # The last column moves all other parameters at once, each by its own share.
            shares = (2 + draws.uneven_like(point).astype(point.dtype)).at[wanted].set(0)
            slopes, value = _jacobian(
                lambda moves: outputs((point + moves[-1] * shares).at[wanted].add(moves[:-1])),
                jnp.zeros(len(wanted) + 1, point.dtype),
            )
            slopes = jnp.where(slopes[:, -1:] == 0, slopes[:, :-1], jnp.nan)
        with lenient():
            return value, _propagated(spread, slopes, value)

    def __repr__(self) -> str:
        if isinstance(self.covariance, jax.core.Tracer) or np.ndim(self.covariance) != 2:
            return f"Uncertainty(x={self.x!r}, standard_errors={self.standard_errors!r})"
        columns = (
            wanted_of(values_of(tree), self.details) for tree in (self.x, self.standard_errors)
        )
        pairs = zip(self.names, *columns, strict=True)
        rows = [(name, *rounded(value, error)) for name, value, error in pairs]
        lines = table(("parameter", "value", "error"), rows)
        if self.details is not None:
            lines += [f"Covariance: {self.formula}.", *self._fit_quality(), *self._correlations()]
            lines += [self.message] * bool(self.message)
        return "\n".join(lines)

    def _fit_quality(self) -> list[str]:
        if self.degrees_of_freedom is None:
            return []
        freedom = int(self.degrees_of_freedom)
        words = f"{freedom} degree{'s' * (freedom != 1)} of freedom"
        return [f"Sum of squares: {self.sum_of_squares:.6g}, with {words}."]

    def _correlations(self) -> list[str]:
        above, names = np.nan_to_num(np.triu(self.correlation, 1)), self.names
        strong = sorted(np.argwhere(abs(above) >= _STRONG), key=lambda at: -abs(above[*at]))
        lines = [
            f"Correlation of {names[i]} and {names[j]}: {above[i, j]:+.3f}"
            for i, j in strong[:_MOST_CORRELATIONS]
        ]
        hidden = len(strong) - _MOST_CORRELATIONS
        return lines + [f"and {hidden} more above {_STRONG}"] * (hidden > 0)


def _jacobian(outputs: Callable[[jax.Array], tuple], point: jax.Array) -> tuple[jax.Array, PyTree]:
    try:
        return jax.jacfwd(outputs, has_aux=True)(point)
    except TypeError:  # A `custom_vjp` has no forward mode.
        return jax.jacrev(outputs, has_aux=True)(point)


@jax.jit
def _propagated(spread: Spread, slopes: jax.Array, value: PyTree) -> PyTree:
    errors, _ = spread.errors_of(slopes.astype(spread.factor.dtype))
    return vectors.flatten(value)[1](errors)
