"""One set of fine points on which every decision of a problem is scored."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.errors import warn
from cvxdro.evaluation.decision import Choose, Decision
from cvxdro.experiments.comparing.scorer import Scorer
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.solvers import bundle, gate, storing
from cvxdro.solvers.result import Recorder, Result
from cvxdro.tolerances import PRECISION

DRAWS = 6  # of the fine points, where they are random


class Score(NamedTuple):
    """A loss on each draw of the fine points. Where they are fixed there is one draw."""

    losses: Array
    violation: float | None = None  # None if there is no decision

    @property
    def mean(self) -> float:
        return float(self.losses.mean())

    @property
    def counts(self) -> bool:
        """Whether it belongs to a decision that may be the best."""
        return self.violation == 0 and self.mean < np.inf

    @property
    def standard_error(self) -> float | None:
        if len(self.losses) == 1 or not np.isfinite(self.losses).all():
            return None
        return float(self.losses.std(ddof=1) / np.sqrt(len(self.losses)))

    def above(self, other: "Score") -> "Score":
        """Return the difference, draw by draw, in which most of the points' error cancels."""
        with np.errstate(invalid="ignore"):
            return Score(self.losses - other.losses)


class Curve(NamedTuple):
    """A run's decision at each row of its history."""

    losses: Array  # NaN until there is a decision
    feasible: Array

    def above(self, least: float) -> Array:
        """Return the excess at each row. A decision that is not feasible has none, so NaN."""
        return np.where(self.feasible, np.maximum(self.losses - least, 0.0), np.nan)


class ReferencePoints:
    """The points depend on the bands alone: not on a set's own points, nor on its seed."""

    def __init__(self, model: Model) -> None:
        self.model = model
        sets = dict.fromkeys(part.ambiguity for part in model.all_parts)
        draws = [
            {ambiguity: abilities.on_reference_points(ambiguity, k) for ambiguity in sets}
            for k in range(DRAWS)
        ]
        are_random = any(draws[0][ambiguity] is not draws[1][ambiguity] for ambiguity in sets)
        self.draws: list[Choose] = [each.__getitem__ for each in draws[: DRAWS**are_random]]
        self.are_finer = any(draws[0][ambiguity] is not ambiguity for ambiguity in sets)

    def score(self, decision: Decision) -> Score:
        """Return the decision's own score, less any violation within the points' error."""
        scores, limits = [decision.score(choose) for choose in self.draws], decision.outer.excesses
        broken = [violation for score in scores for violation in score.violations]
        excesses = [each.excess for each in broken if each.constraint not in limits]
        with decision.held():
            scorer = Scorer(decision, self.draws)
            for row in limits.keys() & {each.constraint for each in broken}:
                excesses.append(scorer.violation(limits[row], decision.x))
        return Score(np.array([score.loss for score in scores]), max(excesses, default=0.0))

    def curve(self, result: Result, final: Score) -> Curve:
        """Score each row of a run's history. The last stands for the decision that it returned."""
        decision, rows = result._frozen, []
        assert decision is not None
        known: dict[bytes, tuple[float, bool]] = {}  # a method may record one decision many times
        with decision.held():
            scorer = Scorer(decision, self.draws)
            for x in result._path[:-1]:
                if x is not None and x.tobytes() not in known:
                    loss = scorer.loss(x)
                    counts = final.counts and loss < np.inf and scorer.is_feasible(x)
                    known[x.tobytes()] = loss, counts
                rows.append((np.nan, False) if x is None else known[x.tobytes()])
        return Curve(*map(np.array, zip(*rows, (final.mean, final.counts))))

    def least_loss(self, near: Decision) -> float:
        """Return the score of the best decision on these points, which a solve on them finds.

        Where they are random it is the best on their first draw. It is infinite for a model that
        only "saa" takes, whose runs must then stand for the optimum.
        """
        model = near.model
        if not model.variables or model.obstacle_to_subgradients():
            return np.inf
        with storing.untouched(model), near.held():
            recorder = Recorder()
            recorder.points = self.draws[0]
            try:
                found = bundle.solve(
                    model, recorder, tol=PRECISION, warm_start=True, progress=False
                )
            except cp.SolverError as error:  # the runs did not fail, so they are kept
                warn(
                    f"The solve on the fine points failed, so the excess is above the best run. "
                    f"For a fair least value, add a setting with many points. {error}"
                )
                return np.inf
            best = gate.judge(model, found).frozen
        return score.mean if best is not None and (score := self.score(best)).counts else np.inf
