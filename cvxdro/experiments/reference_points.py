"""One set of fine points on which every decision of a problem is scored."""

from typing import NamedTuple

import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.evaluation.decision import Choose, Decision
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.solvers import bundle, gate, storing
from cvxdro.solvers.result import Recorder, Result
from cvxdro.tolerances import PRECISION

DRAWS = 6  # of the fine points, where they are random


class Score(NamedTuple):
    """A loss on each draw of the fine points. Where they are fixed there is one draw."""

    losses: Array

    @property
    def mean(self) -> float:
        return float(self.losses.mean())

    @property
    def standard_error(self) -> float | None:
        if len(self.losses) == 1 or not np.isfinite(self.losses).all():
            return None
        return float(self.losses.std(ddof=1) / np.sqrt(len(self.losses)))

    def above(self, other: "Score") -> "Score":
        """Return the difference, draw by draw, in which most of the points' error cancels."""
        with np.errstate(invalid="ignore"):
            return Score(self.losses - other.losses)


class ReferencePoints:
    """The points depend on the bands alone: not on a set's own points, nor on its seed."""

    def __init__(self, model: Model) -> None:
        sets = dict.fromkeys(part.ambiguity for part in model.all_parts)
        draws = [
            {ambiguity: abilities.on_reference_points(ambiguity, k) for ambiguity in sets}
            for k in range(DRAWS)
        ]
        are_random = any(draws[0][ambiguity] is not draws[1][ambiguity] for ambiguity in sets)
        self.draws: list[Choose] = [each.__getitem__ for each in draws[: DRAWS**are_random]]

    def score(self, decision: Decision) -> Score:
        return Score(np.array([decision.score(choose).loss for choose in self.draws]))

    def curve(self, result: Result) -> Array:
        """Return the loss at each row of a run's history. It is NaN until there is a decision."""
        decision, losses = result._frozen, np.full(len(result.history), np.nan)
        if decision is None:
            return losses
        scores = {decision.x.tobytes(): self.score(decision).mean}
        for row, (x, value) in enumerate(zip(result._path, result.history["value"])):
            if x is not None and np.isfinite(value):
                if x.tobytes() not in scores:
                    scores[x.tobytes()] = self.score(decision.moved_to(x)).mean
                losses[row] = scores[x.tobytes()]
        return losses

    def least_loss(self, near: Decision) -> float:
        """Return the score of the best decision on these points, which a solve on them finds.

        Where they are random it is the best on their first draw. It is infinite for a model that
        only "saa" takes, whose runs must then stand for the optimum.
        """
        model = near.model
        if model.obstacle_to_subgradients():
            return np.inf
        with storing.untouched(model), near.held():
            recorder = Recorder()
            recorder.points = self.draws[0]
            found = bundle.solve(model, recorder, tol=PRECISION, warm_start=True, progress=False)
            best = gate.judge(model, found).frozen
        return np.inf if best is None else self.score(best).mean
