"""Where released pickles look for classes that have since moved."""

import importlib
import sys

_MODULES = {
    "_diagnosis": "_results._diagnosis",
    "_kick": "_moves._kick",
    "_monitor": "_driver._monitor",
    "_solution": "_results._solution",
    "_uncertainty": "_results._uncertainty",
}


def register_old_paths() -> None:
    for old, new in _MODULES.items():
        sys.modules[f"jaxsaddle.{old}"] = importlib.import_module(f"jaxsaddle.{new}")
