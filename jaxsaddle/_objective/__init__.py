"""A user's function and inputs as value, gradient and Hessian."""

from jaxsaddle._objective._objective import Objective, Point

__all__ = ["Objective", "Point"]
