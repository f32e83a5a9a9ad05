"""One score: a decision's objective and its violations, on any rows or points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxdro.evaluation.feasibility.listing import Violation
from cvxdro.inputs import Array
from cvxdro.inputs.table import row_weights
from cvxdro.modeling.parts.base import Measure, spread_of
from cvxdro.numerics.filling import tail_weights


@dataclass(frozen=True)
class Score:
    """The violations are worked out when they are first read, since a term may be slow."""

    loss: float
    sense: int
    _find_violations: Callable[[], list[Violation]]

    @property
    def objective(self) -> float:
        return self.sense * self.loss

    @cached_property
    def violations(self) -> list[Violation]:
        return self._find_violations()

    @property
    def violation(self) -> float:
        """The largest excess of any constraint, in its own units, and 0 if they all hold."""
        return max((each.excess for each in self.violations), default=0.0)


def risk_at(level: float, losses: Array, groups: Array | None = None) -> float:
    """Return the CVaR of some losses. At level 0 that is their mean, and at 1 their maximum."""
    if level == 1:
        return float(losses.max())
    weights = row_weights(groups, len(losses))
    if level and np.isfinite(losses).all():
        weights = tail_weights(losses, weights, level)
    return float(weights @ losses)


def measure_on_rows(level: float, losses: Array, groups: Array | None) -> Measure:
    finite = np.isfinite(losses).all()
    spread = spread_of(losses, row_weights(groups, len(losses))) if finite else 0.0
    return Measure(risk_at(level, losses, groups), spread)
