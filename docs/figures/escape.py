"""Draw the picture in the README."""

from pathlib import Path

import optax
from matplotlib import pyplot

import jaxsaddle as js


def well(x):
    return (x[0] ** 2 - 1) ** 2 + x[1] ** 2


solves = {
    "minimize (the star is its escape)": js.minimize(well, [0, 1], history="iterates"),
    "L-BFGS": js.minimize(well, [0, 1], solver=optax.lbfgs(), escape=False, history="iterates"),
}
figure, ax = pyplot.subplots(figsize=(6, 2.8), layout="constrained")
js.plot.paths(well, solves, bounds=((-1.6, 1.6), (-0.6, 1.15)), ax=ax)
ax.legend(loc="upper left", fontsize="small")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
