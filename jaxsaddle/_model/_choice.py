"""The model that suits a function: dense if it is small, else sparse, else matrix-free."""

from typing import TypeAlias

from jaxsaddle._engine import Array
from jaxsaddle._function import Objective, Point
from jaxsaddle._function._sparse_objective import SparseObjective
from jaxsaddle._model._dense import DenseModel
from jaxsaddle._model._krylov import KrylovModel
from jaxsaddle._model._scales import KnownHessian, balanced_hessian
from jaxsaddle._model._sparse import SparseModel, scales_from
from jaxsaddle._model._tolerances import LanczosSettings, Tolerance

UnboundedModel: TypeAlias = DenseModel | SparseModel | KrylovModel


def model_at(
    objective: Objective,
    point: Point,
    ctol: Tolerance,
    lanczos: LanczosSettings,
    key: Array,
    reports_saddles: bool,
    known: KnownHessian | None = None,
) -> UnboundedModel:
    if lanczos.is_dense(point.x):
        return DenseModel(objective, point, *balanced_hessian(objective, point, known))
    may_factor = lanczos.budget is None
    if (
        isinstance(objective, SparseObjective)
        and may_factor
        and (hessian := objective.sparse_hessian(point))
    ):
        scales, refine = scales_from(objective, point, hessian), reports_saddles or ctol.is_given
        return SparseModel(objective, point, hessian, scales, bool(refine))
    return KrylovModel(objective, point, ctol, lanczos, key, reports_saddles)
