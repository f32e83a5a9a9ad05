"""One score: a decision's objective and its violations, on any rows or points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxdro.evaluation.feasibility.listing import Violation
from cvxdro.inputs import Array
from cvxdro.inputs.table import row_weights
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
    return float(risk_under(level, losses, row_weights(groups, len(losses))))


def risk_under(level: float | Array, losses: Array, chances: Array) -> Array:
    """Return the same under these probabilities. If they are a table, each row gets a number.

    Each loss may have its own level. The CVaR is then the least mean, over β, of
    β + (loss − β)₊ / (1 − level).
    """
    if np.all(level == 1):
        return np.where(chances > 0, losses, -np.inf).max(axis=-1)
    if not (finite := np.isfinite(losses)).all():
        # An infinite loss settles the answer, unless it has no chance.
        infinite = np.where(chances[..., ~finite] > 0, losses[~finite], 0.0).sum(axis=-1)
        return infinite + risk_under(level, np.where(finite, losses, 0.0), chances)
    if not np.any(level):
        return chances @ losses
    if chances.ndim == 1:
        return tail_weights(losses, chances, level) @ losses
    order = np.argsort(-losses)
    filled = np.minimum(np.cumsum((chances / (1 - level))[:, order], axis=1), 1.0)
    return np.diff(filled, prepend=0.0) @ losses[order]
