"""The derivatives of ``share · f − yᵀc``, each as one program for XLA to compile."""

import dataclasses

import jax

from jaxsaddle._engine import Array, xp
from jaxsaddle._function import Objective
from jaxsaddle._function._box import Box
from jaxsaddle._function._function import Function, Mode
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Operator, Vector


def has_joint_derivative(own: Function, rows: Function) -> bool:
    """Whether autodiff can linearise the gradient and the rows in one pass."""
    modes = Mode.FORWARD_OVER_REVERSE, Mode.REVERSE_ONLY
    return own.traits.mode in modes and rows.traits.mode in modes


def values(own: Function, rows: Function, x: Vector, multipliers: Array, share: Array) -> tuple:
    """f, its gradient, the rows, and the Lagrangian's gradient."""
    value, grad = own.value_and_grad(x)
    grad, pull = (vectors.flatten(each)[0] for each in (grad, rows.combined(multipliers).grad(x)))
    return value, grad, rows.residuals(x).entries.astype(grad.dtype), share * grad - pull


def _linearized(
    own: Function, rows: Function, x: Vector, multipliers: Array, share: Array
) -> tuple[Array, Operator]:
    """The gradient of f, and the Lagrangian's Hessian in the variables and the multipliers."""
    flat, unflatten = vectors.flatten(x)

    def slopes(point: tuple[Array, Array]) -> tuple[Array, Array]:
        at = vectors.cast_like(unflatten(point[0]), x)
        entries, pullback = jax.vjp(lambda x: rows.residuals(x).entries.astype(flat.dtype), at)
        pull = jax.tree.map(xp.conj, *pullback(point[1]))
        grad, pull = (vectors.flatten(each)[0] for each in (own.grad(at), pull))
        return xp.concatenate([share * grad - pull, -entries]), grad

    coarser = rows if rows.traits.mode is Mode.REVERSE_ONLY else own
    _, change, grad = coarser.linearized(slopes, (flat, multipliers))
    return grad, change


def products(
    own: Function, rows: Function, x: Array, multipliers: Array, share: Array, tangents: Array
) -> tuple[Array, Array]:
    """The gradient of f, and that Hessian's products with the columns of ``tangents``."""
    grad, change = _linearized(own, rows, x, multipliers, share)
    parts = tuple(xp.split(tangents, [len(x)]))
    return grad, jax.vmap(change, in_axes=1, out_axes=1)(parts)


def matrices(
    own: Function,
    rows: Function,
    box: Box | None,
    x: Vector,
    multipliers: Array,
    share: Array,
    scale: Array,
) -> tuple[Array, Array, Array]:
    """The gradient of f, the Jacobian, and the Hessian with rows and columns times ``scale``."""
    if has_joint_derivative(own, rows):
        grad, change = _linearized(
            own,
            rows,
            x,
            multipliers,
            share,
        )
        work = own.traits.intermediates + rows.traits.intermediates
        both = dataclasses.replace(own, traits=own.traits._replace(intermediates=work))
        columns = both.columns(lambda axis: change((scale * axis, 0 * multipliers)), grad)
        hessian, jacobian = xp.split(columns, [len(grad)], axis=1)
        return grad, -jacobian.T / scale, hessian * scale
    return matrices_apart(Objective(own, box), rows, x, multipliers, share, scale)


def matrices_apart(
    own: Objective, rows: Function, x: Vector, multipliers: Array, share: Array, scale: Array
) -> tuple[Array, Array, Array]:
    """The same, where f and the rows each have their own way to a Hessian."""
    grad, jacobian = vectors.flatten(own.function.grad(x))[0], rows.jacobian(x, 1.0)[0]
    of_rows = Objective(rows.combined(-multipliers), own.box).hessian(x, None, scale)
    return grad, jacobian, share * own.hessian(x, None, scale) + of_rows
