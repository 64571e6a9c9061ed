"""Large sparse problems: the first answer beside the peers, its growth, and a few error bars."""

from benchmarks.sparse.race import dense_overhead, endings, errors, first_answers, growth

__all__ = ["dense_overhead", "endings", "errors", "first_answers", "growth"]
