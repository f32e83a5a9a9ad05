"""The regret and the worst case of one variable, for a picture."""

import numpy as np

from cvxdro.cvxpy_internals import restoring
from cvxdro.decisions.regret.contest import Contest
from cvxdro.decisions.regret.result import Curves
from cvxdro.decisions.regret.rivals import Rivals
from cvxdro.evaluation.decision import Decision
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.reformulation.items import Item

POINTS, STEPS = 41, 3


def curves(model: Model, item: Item, decision: Array) -> Curves:
    """Return both criteria around a decision.

    The regret is that of a local search on the points.
    """
    contest = Contest(item)
    rivals = Rivals(contest)

    def worst_case(entry: float) -> float:
        return Decision.of(model, trees.by_variable(model.variables, np.array([entry]))).objective()

    with restoring(model.variables):
        for _ in range(STEPS):
            rivals.improve(decision)
        # Each optimum is the best reply to some distribution, so it lies among the rivals.
        low, high = np.clip(decision + rivals.reach(decision) * [-0.5, 0.5], *contest.bounds)
        entries = np.union1d(np.linspace(low, high, POINTS), decision)
        for entry in entries.repeat(STEPS):
            rivals.improve(np.array([entry]))
        regrets = [contest.regret(rivals.strongest(x), x) for x in entries[:, None]]
        worst_cases = [worst_case(entry) for entry in entries]
    return Curves(
        model.variables[0].name(),
        entries,
        np.array(regrets),
        np.array(worst_cases),
        model.sense < 0,
    )
