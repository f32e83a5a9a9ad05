"""The regret and the worst case of one variable, for a picture."""

import numpy as np

from cvxdro.cvxpy_internals import restoring
from cvxdro.decisions.regret.comparators import Comparators
from cvxdro.decisions.regret.result import Curves
from cvxdro.decisions.regret.separation import SeparationProblem
from cvxdro.evaluation.decision import Decision
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.reformulation.blocks import Block

POINTS, STEPS = 41, 3


def curves(model: Model, block: Block, decision: Array) -> Curves:
    """Return both criteria around a decision.

    The regret is that of a local search on the points.
    """
    separation = SeparationProblem(block)
    comparators = Comparators(separation)

    def worst_case(entry: float) -> float:
        values = trees.by_variable(model.variables, np.array([entry]))
        return Decision.of(model, values).score().objective

    with restoring(model.variables):
        for _ in range(STEPS):
            comparators.improve(decision)
        # Each optimum is the best response to some distribution, so it lies among the comparators.
        low, high = np.clip(
            decision + comparators.reach(decision) * [-0.5, 0.5], *separation.bounds
        )
        entries = np.union1d(np.linspace(low, high, POINTS), decision)
        for entry in entries.repeat(STEPS):
            comparators.improve(np.array([entry]))
        regrets = [separation.regret(comparators.strongest(x), x) for x in entries[:, None]]
        worst_cases = [worst_case(entry) for entry in entries]
    return Curves(
        model.variables[0].name(),
        entries,
        np.array(regrets),
        np.array(worst_cases),
        model.sense < 0,
    )
