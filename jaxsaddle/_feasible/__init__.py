"""General constraints, as functions within a box, which is all that solvers and the verdict know.

A solver descends on a ``Penalty``. The verdict examines a ``Chart``, in whose coordinates the
constraints are bounds.
"""
