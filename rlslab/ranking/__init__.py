"""Which run won, and how surely."""

from rlslab.ranking.ranking import rank

__all__ = ["rank"]
