"""Where released pickles look for classes that have since moved."""

import importlib
import sys

_MODULES = {
    "_diagnosis": "_results._diagnosis",
    "_driver._monitor": "_solve._monitor",
    "_kick": "_transforms._kick",
    "_monitor": "_solve._monitor",
    "_moves._kick": "_transforms._kick",
    "_objective": "_function",
    "_objective._objective": "_function._objective",
    "_solution": "_results._solution",
}
# The old module's name now belongs to another.
_CLASSES = {("_uncertainty", "Uncertainty"): "_results._uncertainty"}


def register_old_paths() -> None:
    for old, new in _MODULES.items():
        sys.modules[f"jaxsaddle.{old}"] = importlib.import_module(f"jaxsaddle.{new}")
    for (old, name), new in _CLASSES.items():
        moved = getattr(importlib.import_module(f"jaxsaddle.{new}"), name)
        setattr(importlib.import_module(f"jaxsaddle.{old}"), name, moved)
