"""NIST's 27 reference problems for nonlinear regression: their models, and their files."""

import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


def _rational(b, x):
    top = (len(b) + 1) // 2
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


def _saturation(b, x):
    return b[0] * (1 - jnp.exp(-b[1] * x))


def _damped(b, x):
    return jnp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _two_peaks(b, x):
    peaks = (b[i] * jnp.exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * jnp.exp(-b[1] * x) + sum(peaks)


def _three_decays(b, x):
    return sum(b[i] * jnp.exp(-b[i + 1] * x) for i in (0, 2, 4))


def _cycles(b, x):
    def cycle(period, cosine, sine):
        return cosine * jnp.cos(2 * np.pi * x / period) + sine * jnp.sin(2 * np.pi * x / period)

    return b[0] + cycle(12, b[1], b[2]) + cycle(*b[3:6]) + cycle(*b[6:9])


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _damped,
    "Chwirut2": _damped,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _two_peaks,
    "Gauss2": _two_peaks,
    "Gauss3": _two_peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _three_decays,
    "Lanczos2": _three_decays,
    "Lanczos3": _three_decays,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * jnp.exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational,
}


class Fit(NamedTuple):
    """``columns`` holds the response, then the predictors. The last three fields are certified."""

    name: str
    columns: np.ndarray
    starts: np.ndarray
    parameters: np.ndarray
    deviations: np.ndarray
    sum_of_squares: float

    def residuals(self, parameters, columns):
        return MODELS[self.name](parameters, *columns[1:]) - columns[0]


def load(folder, name):
    text = (folder / f"{name}.dat").read_text()
    rows = np.array([row.split() for row in re.findall(r"^\s*b\d+ =(.*)", text, re.M)], float).T
    columns = np.loadtxt(text.splitlines()[60:], unpack=True)
    if name == "Nelson":
        columns[0] = np.log(columns[0])
    total = float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1])
    return Fit(name, columns, rows[:2], rows[2], rows[3], total)
