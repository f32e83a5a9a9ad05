"""Whether an expression rises or falls with the outcome, by the rules that DCP uses."""

import cvxpy as cp

from cvxdro.cvxpy_internals import Atom
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable


def directions(node: cp.Expression, score: cp.Expression) -> set[int]:
    """Return 1 if some entry may rise with the score, and -1 if some entry may fall with it.

    The score is a part of the expression. Any other use of the outcome may do both.
    """
    if trees.alike(node, score):
        return {1}
    if not trees.find(RandomVariable, node):
        return set()
    if not isinstance(node, Atom) or trees.find(RandomVariable, *trees.hidden(node)):
        return {1, -1}
    found: set[int] = set()
    for index, arg in enumerate(node.args):
        below = directions(arg, score)
        if node.is_incr(index):
            found |= below
        elif node.is_decr(index):
            found |= {-each for each in below}
        elif below:
            return {1, -1}
    return found


def scores_in(node: cp.Expression) -> list[cp.Expression]:
    """Return the largest parts of an expression that hold the outcome and nothing else to set."""
    if not trees.find(RandomVariable, node):
        return []
    if not trees.find((cp.Variable, cp.Parameter), node):
        return [node]
    return [score for arg in node.args for score in scores_in(arg)]
