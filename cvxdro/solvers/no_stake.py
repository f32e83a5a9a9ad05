"""The gap that is allowed to a decision that stakes nothing.

With no edge, the best bet under log(1 + ξ x) is x = 0. Its loss has no spread, and the solver's
bound is only as exact as the 1 in the logarithm. So the gap is measured against the spread of a
feasible decision that does stake something.
"""

from cvxdro.evaluation import repairing
from cvxdro.evaluation.decision import Choose, Decision
from cvxdro.tolerances import SOLVER_NOISE

OF_A_STAKE = 1e-6  # of that other decision's spread


def allowed_gap(decision: Decision, choose: Choose, gap: float) -> float:
    """Return what is allowed, or zero at once if the gap is more than a solver's noise."""
    with decision.held():
        losses = decision.measures(decision.evaluator.as_solved.loss.terms, choose)[0]
        size, step = decision.evaluator.scale.curved_size(decision.x, losses)
    if not gap <= SOLVER_NOISE * size:
        return 0.0
    spreads = [0.0]
    for way in (1, -1):
        other, broken = repairing.solution(decision.moved_to(decision.x + way * step), choose)
        spreads += [] if broken else [other.spread(choose)]
    return min(SOLVER_NOISE * size, OF_A_STAKE * max(spreads))
