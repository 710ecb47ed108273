"""The small language of terms, derived quantities and constraints."""

from rlslab.expressions.parsing import parse
from rlslab.expressions.tree import (
    OPERATIONS,
    OVER_ROWS,
    Call,
    Constraint,
    Expression,
    Fault,
    Name,
    Node,
    Number,
    walk,
)

__all__ = [
    "OPERATIONS",
    "OVER_ROWS",
    "Call",
    "Constraint",
    "Expression",
    "Fault",
    "Name",
    "Node",
    "Number",
    "parse",
    "walk",
]
