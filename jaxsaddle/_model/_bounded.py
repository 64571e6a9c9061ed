"""The model inside bounds: Newton's step on a face, and the lowest curvature in a cone.

A variable in doubt may only move inward. The lowest curvature in that cone is the lowest eigenvalue
of one of its faces, so the search goes through faces: first all such variables free, which bounds
the cone from below, then none, then the faces between.
"""

import math
from typing import NamedTuple

from jaxsaddle._engine import Array, loop, select, tree_map, when, xp
from jaxsaddle._function import Objective, Point
from jaxsaddle._model._choice import UnboundedModel
from jaxsaddle._model._dense import DenseModel
from jaxsaddle._model._face import Face, face_of
from jaxsaddle._model._model import NewtonStep, Spectrum, unknown_spectrum
from jaxsaddle._model._tolerances import Tolerance
from jaxsaddle.linalg import _draws as draws
from jaxsaddle.linalg import _vectors as vectors
from jaxsaddle.linalg._vectors import Vector


class _Search(NamedTuple):
    faces: Array
    released: Vector  # Those in doubt that are free on the next face, if it is not enumerated.
    widest: Spectrum
    best: Spectrum
    products: Array


class BoundedModel:
    def __init__(
        self,
        objective: Objective,
        point: Point,
        model: UnboundedModel,
        gtol: Tolerance,
        seed: Array,
    ) -> None:
        self.face: Face = face_of(objective, point, model.scales.weights, gtol)
        self._x, self._seed = point.x, seed
        self._unpinned = model.rebalanced_without(self.face.is_pinned)
        self._free = self._unpinned.holding(self.face.is_held)
        self.scales = self._unpinned.scales
        self._weights_with_pinned = model.scales.weights
        self.has_matrix = model.has_matrix
        # For a search through every face.
        self._most_in_doubt = 8 if isinstance(model, DenseModel) else 4

    def newton_step(self, is_thorough: Array) -> NewtonStep:
        newton = self._free.newton_step(is_thorough)
        return newton._replace(
            step=vectors.add_scaled(newton.step, 1, self.face.to_bound),
            is_definite=newton.is_definite & ~vectors.anywhere(self.face.in_doubt),
        )

    def times(self, direction: Vector) -> Vector:
        return self._unpinned.times(direction)

    def inverse_times(self, gradient: Vector, bend: Array) -> Vector:
        """Along a flat direction a multiplier can change its sign, which frees its variable."""
        weights = self._weights_with_pinned
        held = vectors.multiply(weights, vectors.masked(self.face.is_held, gradient))
        free = self._free.inverse_times(gradient, bend)
        return vectors.add_scaled(free, 1, vectors.multiply(weights, held))

    def moving(self, vector: Vector) -> Vector:
        return self._free.moving(vector)

    def sample(self, draw: Vector) -> Vector:
        return self._free.sample(draw)

    def spectrum(self) -> Spectrum:
        in_doubt = self.face.in_doubt
        count = vectors.count(in_doubt)
        is_exhaustive = count <= self._most_in_doubt
        most_faces = 2 ** xp.minimum(count, self._most_in_doubt)

        def proceed(search: _Search) -> Array:
            is_open = search.widest.is_known & ~search.widest.is_definite & ~search.best.is_negative
            wanted = is_open & (search.widest.is_negative | is_exhaustive)
            return (search.faces == 0) | (wanted & (search.faces < most_faces))

        def examine_face(search: _Search) -> _Search:
            faces, released, widest, best, products = search
            is_enumerated = is_exhaustive | (faces <= 1)
            released = select(is_enumerated, self._enumerated(faces), released)
            spectrum = self._spectrum_of_face(released)
            feasible = self._in_cone(spectrum)
            return _Search(
                faces + 1,
                select(faces == 1, search.released, self._next(released, feasible, faces)),
                select(faces == 0, spectrum, widest),
                select((faces == 0) | (feasible.lowest < best.lowest), feasible, best),
                products + feasible.in_user_units.products,
            )

        unknown = unknown_spectrum(self._x)
        first = _Search(xp.int32(0), in_doubt, unknown, unknown, xp.int32(0))
        _, _, widest, best, products = loop(proceed, examine_face, first)
        is_exact = is_exhaustive & self.has_matrix
        return best._replace(
            in_user_units=best.in_user_units._replace(
                lower_bound=xp.minimum(
                    widest.in_user_units.lower_bound, best.in_user_units.eigenvalue
                ),
                products=products,
            ),
            is_definite=widest.is_definite | (is_exact & (best.lowest > best.zero_threshold)),
            has_flat_space=widest.has_flat_space | (count > 0),
            is_cone_open=widest.is_negative & ~is_exact,
        )

    def _enumerated(self, number: Array) -> Vector:
        """All in doubt for 0, and otherwise those that the bits of ``number − 1`` name."""
        left, released = self.face.in_doubt, vectors.full_mask(self._x, False)

        def take_next(carry: tuple) -> tuple:
            bits, left, released = carry
            first = vectors.first_true(left)
            taken = tree_map(lambda old, new: old | (new & (bits % 2 == 1)), released, first)
            return bits // 2, tree_map(xp.logical_xor, left, first), taken

        chosen = loop(lambda carry: carry[0] > 0, take_next, (number - 1, left, released))[2]
        return select(number == 0, left, chosen)

    def _next(self, released: Vector, feasible: Spectrum, faces: Array) -> Vector:
        """Those that moved inward. If all did, that face is settled, and a random one follows."""
        moved = tree_map(lambda free, way: free & (way != 0), released, feasible.direction)
        draw = draws.scattered_like(self._seed + faces.astype(xp.uint32), self._x)
        drawn = tree_map(lambda doubt, draw: doubt & (draw.real > 0), self.face.in_doubt, draw)
        has_shrunk = vectors.anywhere(tree_map(xp.not_equal, moved, released))
        return select(has_shrunk & vectors.anywhere(moved), moved, drawn)

    def _spectrum_of_face(self, released: Vector) -> Spectrum:
        """With nothing free, no curvature is too low."""
        is_held = tree_map(
            lambda pinned, doubt, free: pinned | (doubt & ~free),
            self.face.is_pinned,
            self.face.in_doubt,
            released,
        )
        empty = unknown_spectrum(self._x)
        empty = empty._replace(
            in_user_units=empty.in_user_units._replace(lower_bound=empty.in_user_units.eigenvalue),
            lowest=xp.full_like(empty.lowest, 2),
            is_definite=xp.bool_(True),
        )
        is_any_free = vectors.anywhere(tree_map(xp.logical_not, is_held))
        return when(is_any_free, lambda: self._unpinned.holding(is_held).spectrum(), empty)

    def _in_cone(self, spectrum: Spectrum) -> Spectrum:
        """The lower curvature of the direction's two senses, each without its outward entries."""

        def clipped(sense: Array) -> Spectrum:
            direction = vectors.scale(sense, spectrum.direction)
            is_out = tree_map(lambda a, b: a * b.real < 0, self.face.inward, direction)
            direction = vectors.without(is_out, direction)
            balanced_length = vectors.norm(vectors.divide(direction, self.scales.weights))
            direction = vectors.scale(vectors.reciprocal(balanced_length), direction)
            curvature, length = (
                vectors.dot(direction, self.times(direction)),
                vectors.norm(direction),
            )
            curvature = xp.where(length > 0, curvature, math.inf)
            pair = spectrum.in_user_units._replace(
                eigenvalue=curvature / length / length,
                direction=vectors.normalize(direction),
                products=spectrum.in_user_units.products + 2,
            )
            return spectrum._replace(in_user_units=pair, direction=direction, lowest=curvature)

        def lower_sense() -> Spectrum:
            both = xp.map(clipped, xp.array([1, -1], spectrum.lowest.dtype))
            return tree_map(lambda leaf: leaf[xp.argmin(both.lowest)], both)

        meets_bounds = vectors.anywhere(vectors.masked(self.face.in_doubt, spectrum.direction))
        return when(meets_bounds & spectrum.is_known, lower_sense, spectrum)
