"""The user's function: tracing, the cache, and its derivatives in each form."""

from jaxsaddle._function._objective import Objective, Point

__all__ = ["Objective", "Point"]
