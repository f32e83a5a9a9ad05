"""One decision on the rows: its score, and what the rows say about the error of that."""

import numpy as np

from cvxdro.certificates.held_out import guards
from cvxdro.evaluation.decision import Decision, Rows
from cvxdro.evaluation.rows.pool import score_of
from cvxdro.evaluation.rows.tallies import Tallies
from cvxdro.experiments.paired import means
from cvxdro.experiments.paired.interval import mean_interval, standard_error
from cvxdro.experiments.paired.means import NoInterval, TermValues, Units
from cvxdro.inputs import Array
from cvxdro.inputs.order import serial_correlation
from cvxdro.tolerances import FLOAT_NOISE, SOLVER_NOISE


class FlawedRows(NoInterval):
    """The rows are not new, or not independent. The user must hear of that."""


class Entry:
    """A decision's `score`. It has a `standard_error`, or else an `obstacle` that says why not."""

    def __init__(self, decision: Decision, rows: Rows, units: Units) -> None:
        tallies, self._units = Tallies(decision, rows, len(units.chances)), units.name
        self.score = score_of(tallies, units.chances)
        self._decision, self._is_exact = decision, not means.uncertain_terms(decision)
        self.standard_error: float | None = None
        self.obstacle: NoInterval | None = None
        try:
            _require_new(decision, rows, units.groups)
            if not np.isfinite(self.score.loss):
                raise NoInterval(
                    "the objective is infinite, as when a row has no feasible recourse"
                )
            self._terms = TermValues.of(tallies, units)
            values = self._terms.values
            self._require_independent(values, _noise_in(values))
            self.standard_error = 0.0 if self._is_exact else standard_error(values)
        except NoInterval as reason:
            self.obstacle = reason

    def repeats(self, other: "Entry") -> bool:
        """Return whether both are one decision of one problem, and so cost the same on any row."""
        mine, theirs = ({**e._decision.values, **e._decision.parameters} for e in (self, other))
        return (
            self._decision.model.problem is other._decision.model.problem
            and all(np.array_equal(value, theirs[leaf]) for leaf, value in mine.items())
            and self.score.loss == other.score.loss
        )

    def saving_interval(self, base: "Entry", alpha: float) -> tuple[float, float]:
        """Return the interval for what it saves against `base`. Neither may have an `obstacle`."""
        if (self._is_exact and base._is_exact) or self.repeats(base):
            return (base.score.loss - self.score.loss,) * 2
        before, after = base._terms, self._terms
        noise, savings = _noise_in(before.values, after.values), before.values - after.values
        if np.ptp(savings) <= noise:
            raise NoInterval(
                f"it is the same on all {len(savings):,} {self._units}, so they do not show how it "
                "varies. If the decisions differ, it takes more rows"
            )
        self._require_independent(savings, noise)
        ends = [mean_interval(savings, alpha)]
        for shift in means.plausible_shifts([before, after]):
            first, second = np.split(shift, [before.table.shape[1]])
            ends.append(mean_interval(before.tangent(first) - after.tangent(second), alpha))
        return float(np.min(ends)), float(np.max(ends))

    def _require_independent(self, values: Array, noise: float) -> None:
        # The test goes by ranks, so values that differ only by noise must tie.
        if noise and (found := serial_correlation(np.round((values - np.median(values)) / noise))):
            raise FlawedRows(
                f"the {self._units} show {found}. Pass groups=, with runs of rows several times as "
                "long as the dependence lasts, or use backtest, which needs no independence"
            )


def _noise_in(*columns: Array) -> float:
    """Return the largest difference that a solver or rounding may leave between equal values."""
    return max(SOLVER_NOISE * np.ptp(each) + FLOAT_NOISE * np.abs(each).max() for each in columns)


def _require_new(decision: Decision, rows: Rows, groups: Array | None) -> None:
    for random, outcomes in rows.items():
        copies = guards.copies_in(outcomes, decision.fitted_rows(random), groups)
        if copies.reused:
            raise FlawedRows(
                f"about {copies.reused:,} of the rows are rows that the model was fitted on, and a "
                "decision looks too good on those. Leave them out"
            )
        if copies.doubts:
            raise FlawedRows(f"{copies.doubts[0]}. Drop the copies, or pass groups=")
