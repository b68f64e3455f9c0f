"""The algorithms of *Adaptively Robust Resettable Streaming* (arXiv 2601.21989).

They take one update at a time and are written to be read and compared with, not to be fast. Every
sketch has `add`, `reset`, `reset_where` and `estimate`. See docs/paper.md.
"""

from resettable_sql.reference._bernstein import DistinctReduction, RobustBernstein
from resettable_sql.reference._count import BernoulliCount, RobustCount
from resettable_sql.reference._max_distinct import MaxDistinctReduction
from resettable_sql.reference._parameters import Parameters, paper_parameters
from resettable_sql.reference._sum import PrefixMaxSum, RobustSum, SampleAndHoldSum
from resettable_sql.reference._tree import TreeCounter

__all__ = [
    "BernoulliCount",
    "DistinctReduction",
    "MaxDistinctReduction",
    "Parameters",
    "PrefixMaxSum",
    "RobustBernstein",
    "RobustCount",
    "RobustSum",
    "SampleAndHoldSum",
    "TreeCounter",
    "paper_parameters",
]
