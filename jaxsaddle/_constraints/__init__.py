"""General constraints. Start at ``_loop``.

The steps are those of ``_interior_method``, or of ``_penalty_method`` without matrices. A point
passes by ``_proof``, or by the verdict on a ``Chart``, in whose coordinates the constraints are
bounds.
"""
