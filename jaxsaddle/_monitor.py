"""Where pickles of format version 1 look for ``StepInfo``."""

from jaxsaddle._driver._monitor import StepInfo

__all__ = ["StepInfo"]
