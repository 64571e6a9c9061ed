"""All of a call's constraints, as one vector of rows between limits."""

import dataclasses

import jax

from jaxsaddle._function._box import Box
from jaxsaddle._function._function import Function
from jaxsaddle._function._tracing._layout import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """The rows are the ``function``'s residuals. ``layout`` splits them as the user wrote them."""

    function: Function
    limits: Box
    layout: Layout = dataclasses.field(metadata={"static": True})
