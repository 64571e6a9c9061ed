"""Linear fits whose designs are ill-conditioned, against NumPy's SVD in float64."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxsaddle as js
from benchmarks.report import table

ROWS, COLUMNS = 24, 5
DECADES = {"float32": 9, "float64": 14}  # Beyond 1e14, the reference itself would be in doubt.


def design(number, dtype):
    """Each kind in turn, in random units."""
    random = np.random.default_rng(number)
    matrix, weakest = random.normal(size=(ROWS, COLUMNS)), 10 ** -random.uniform(0, DECADES[dtype])
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    match number % 5:
        case 0:  # A graded spectrum.
            matrix = left * np.geomspace(1, weakest, COLUMNS) @ right
        case 1:  # One weak direction.
            matrix = left * np.append(np.ones(COLUMNS - 1), weakest) @ right
        case 2:  # A polynomial far from its origin.
            matrix = np.vander(
                weakest ** (-1 / (COLUMNS - 1)) / 4 + np.linspace(-1, 1, ROWS), COLUMNS
            )
        case 3:  # Two columns that nearly agree.
            matrix[:, 1] = matrix[:, 0] + weakest * matrix[:, 1]
        case 4:  # Decays of similar rates.
            rates = 1 + 3 * weakest ** (1 / (COLUMNS - 1)) * np.arange(COLUMNS)
            matrix = np.exp(-np.linspace(0, 3, ROWS)[:, None] * rates)
    return (matrix * 10 ** random.uniform(-3, 3, COLUMNS)).astype(dtype)


def _residuals(x, matrix):
    return matrix @ x


FUNCTIONS = {
    "residuals": _residuals,
    "likelihood": lambda *both: jnp.sum(_residuals(*both) ** 2) / 2,
}


def ratios(number, dtype, kind):
    """Our errors over NumPy's."""
    matrix = design(number, dtype)
    lengths = np.linalg.norm(np.asarray(matrix, float), axis=0)
    _, values, right = np.linalg.svd(matrix / lengths, full_matrices=False)
    with jax.enable_x64(dtype == "float64"), warnings.catch_warnings(action="ignore"):
        found = js.uncertainty(FUNCTIONS[kind], np.zeros(COLUMNS), args=matrix, absolute_sigma=True)
    return (
        np.asarray(found.standard_errors, float)
        * lengths
        / np.linalg.norm(right.T / values, axis=1)
    )


def run(options):
    def row(dtype, kind):
        found = np.array([ratios(n, dtype, kind) for n in range(200 if options.quick else 1000)])
        finite = found[np.isfinite(found)]
        return dtype, kind, len(found), finite.size, f"{finite.min():.2f}", f"{finite.max():.2f}"

    header = ["Precision", "Function", "Designs", "Finite errors", "Least ÷ NumPy's", "Greatest"]
    table("Ill-conditioned designs", header, (row(d, kind) for d in DECADES for kind in FUNCTIONS))
