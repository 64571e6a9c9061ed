"""What all solvers share: the state, the public loop, and the watch for a stall."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxsaddle._engine import Array, select, xp
from jaxsaddle._engine._sharding import varying, varying_axes
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._call import Call
from jaxsaddle._function._tracing._inputs import PyTree, as_point, is_variable
from jaxsaddle._function._tracing._layout import Layout
from jaxsaddle._model._tolerances import Tolerances, requested
from jaxsaddle.linalg._keys import Key, key_data
from jaxsaddle.linalg._vectors import Scalar, Vector

_GRADIENT_RECORD = 0.99  # Steps that lower the gradient by less, and not the value, only creep.


class State(NamedTuple):
    """A solver between two steps. It holds only arrays, so any checkpoint format can store it.

    Attributes:
        x: The current point, which is always the last finite one.
        value: The function's value there.
        grad: The gradient there, in float32 or better.
        grad_norm: Its Euclidean norm.
        steps: The steps taken.
        evaluations: The evaluations of the function so far.
        hessian_products: The Hessian-vector products so far.
        done: The solver can go no further: its stopping rule fired, or nothing improves.
        non_finite: It is done because it met NaN or inf.
        lowest_value: The record for the value.
        lowest_grad_norm: The record for the gradient norm, to within 1%.
        idle_steps: The steps since either record was broken.
        memory: What the method itself carries from step to step.
    """

    x: Vector
    value: Array
    grad: Vector
    grad_norm: Array
    steps: Array
    evaluations: Array
    hessian_products: Array
    done: Array
    non_finite: Array
    lowest_value: Array
    lowest_grad_norm: Array
    idle_steps: Array
    memory: Any


def point_of(state: State) -> Point:
    return Point(state.x, state.value, state.grad, state.grad_norm)


class Move(NamedTuple):
    """A method's next point, and what it cost."""

    point: Point
    memory: Any
    done: Array | bool = False
    kicked: Array | bool = False  # Noise moved the point, so earlier records do not count.
    evaluations: ArrayLike = np.int32(1)
    hessian_products: ArrayLike = np.int32(0)


class Solver(abc.ABC):
    """A method for :func:`minimize`, or for a loop of your own over :meth:`init` and :meth:`step`.

    Example:
        >>> def well(x):
        ...     return (x[0] ** 2 - 1) ** 2 + x[1] ** 2
        >>> solver = js.NCN()
        >>> state = solver.init(well, jnp.array([2.0, 1.0]))
        >>> step = jax.jit(lambda state: solver.step(well, state))
        >>> while state.grad_norm > 1e-5 and not state.done:
        ...     state = step(state)
        >>> round(float(state.x[0]), 4)
        1.0
    """

    _default_max_steps: ClassVar[int] = 2000
    _patience: ClassVar[int] = 20  # Steps without a record before it counts as stalled.
    _takes_bounds: ClassVar[bool] = True
    _takes_newton_steps: ClassVar[bool] = False  # Constraints and narrow valleys need them.

    def init(
        self, fun: Callable[..., Any], x0: PyTree, *, args: Any = (), key: Key | None = None
    ) -> State:
        """The state at ``x0``. Close over any leaves that are not numbers to optimise."""
        x0 = as_point(x0, "x0")
        if not all(map(is_variable, jax.tree.leaves(x0))):
            raise TypeError(
                "`x0` has leaves that are not numbers, which a state cannot hold. "
                "Close over them in `fun`, or use `minimize`."
            )
        settings = self, key_data(key)
        call = Call.of(fun, x0, args, settings=settings, may_join=False)
        return call.run(_init, (), *settings, jit=True)

    def step(
        self,
        fun: Callable[..., Any],
        state: State,
        *,
        args: Any = (),
        gtol: Scalar | None = None,
        ctol: Scalar | None = None,
    ) -> State:
        """The state one step on. It neither certifies nor takes the driver's escapes.

        ``fun`` and ``args`` must be those of :meth:`init`, since the state holds their gradient.
        """
        call = Call.of(fun, state.x, args, may_join=False)
        return call.run(_step, (), self, state, requested(gtol, ctol), jit=True)

    @abc.abstractmethod
    def _first_memory(self, point: Point, key: Array) -> Any: ...

    @abc.abstractmethod
    def _move(
        self, objective: Objective, point: Point, memory: Any, tolerances: Tolerances
    ) -> Move:
        """One step of the method."""

    def _for_layout(self, layout: Layout) -> "Solver":
        """The solver for variables that were joined from this layout."""
        return self

    def _tolerances(self, requested: Tolerances) -> Tolerances:
        """The tolerances, with any defaults of the method's own."""
        return requested

    def _leaves_saddles(self, memory: Any) -> bool:
        """Whether more steps from an exact saddle can help."""
        return False

    def _is_busy(self, memory: Any) -> Array | bool:
        """Whether the method wants to go on, however small the gradient."""
        return False

    def _start(self, point: Point, key: Array) -> State:
        zero = xp.int32(0)
        return State(
            *point,
            steps=zero,
            evaluations=zero + 1,
            hessian_products=zero,
            done=~point.is_finite,
            non_finite=~point.is_finite,
            lowest_value=point.value,
            lowest_grad_norm=point.grad_norm,
            idle_steps=zero,
            memory=self._first_memory(point, key),
        )

    def _advance(self, objective: Objective, state: State, tolerances: Tolerances) -> State:
        move = self._move(objective, point_of(state), state.memory, tolerances)
        point = select(move.point.is_finite, move.point, point_of(state))
        lowest_value = xp.where(move.kicked, math.inf, state.lowest_value)
        lowest_grad_norm = xp.where(move.kicked, math.inf, state.lowest_grad_norm)
        is_flatter = point.grad_norm < _GRADIENT_RECORD * lowest_grad_norm
        record = (point.value < lowest_value) | is_flatter
        idle_steps = xp.where(
            record | self._is_busy(move.memory), xp.int32(0), state.idle_steps + 1
        )
        return State(
            *point,
            steps=state.steps + 1,
            evaluations=state.evaluations + move.evaluations,
            hessian_products=state.hessian_products + move.hessian_products,
            done=move.done | ~move.point.is_finite | (idle_steps >= self._patience),
            non_finite=~move.point.is_finite,
            lowest_value=xp.minimum(lowest_value, point.value),
            lowest_grad_norm=xp.where(is_flatter, point.grad_norm, lowest_grad_norm),
            idle_steps=idle_steps,
            memory=move.memory,
        )


def _init(objective: Objective, x: Vector, solver: Solver, key: Array) -> State:
    return varying(solver._start(objective.at(x), key), varying_axes(x))


def _step(
    objective: Objective, x: Vector, solver: Solver, state: State, tolerances: Tolerances
) -> State:
    return solver._advance(objective, state, solver._tolerances(tolerances))
