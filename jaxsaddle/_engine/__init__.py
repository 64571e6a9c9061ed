"""Arrays, loops and branches, on JAX or on NumPy.

Code that is written against ``xp``, ``loop`` and ``when`` traces to one XLA program on JAX, and
runs at once on NumPy. It must suit both:

- Keep dtypes explicit where an integer array meets a float, which NumPy promotes to float64.
- Negate and combine ``xp.bool_``, not Python's ``bool``, since ``~True`` is −2.
- Do not use ``+=`` or ``|=`` on a vector, nor an array again after ``xp.with_row``.
"""

from jaxsaddle._engine._current import (
    Array,
    compiled,
    either,
    in_turn,
    is_on_numpy,
    loop,
    on_jax,
    on_numpy,
    once,
    repeat,
    select,
    when,
    when_needed,
    when_usual,
    xp,
)
from jaxsaddle._engine._trees import tree_leaves, tree_map

__all__ = [
    "Array",
    "compiled",
    "either",
    "in_turn",
    "is_on_numpy",
    "loop",
    "on_jax",
    "on_numpy",
    "once",
    "repeat",
    "select",
    "tree_leaves",
    "tree_map",
    "when",
    "when_needed",
    "when_usual",
    "xp",
]
