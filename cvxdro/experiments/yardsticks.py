"""Tell when decisions are scored by different objectives, so that their scores do not compare."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.cvxpy_internals import Atom
from cvxdro.evaluation.decision import Decision
from cvxdro.experiments.matching import Signature, signature_of_objective
from cvxdro.experiments.paired.means import uncertain_terms
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.modeling.chance.terms import level_in
from cvxdro.modeling.terms import WorstCase


class Yardstick(NamedTuple):
    """What an objective measures on new rows. Its sets have no part in that."""

    levels: frozenset[float]  # of its terms: 0 for a mean, and 1 for a maximum
    atoms: frozenset[str]  # those of the decision that are not affine
    signature: Signature | None  # None if it has no variable, since its numbers are then the plan

    @classmethod
    def of(cls, decision: Decision) -> "Yardstick":
        with decision.held():
            levels = frozenset(term.tail_level for term in uncertain_terms(decision))
            objective = decision.model.problem.objective.expr
            signature = signature_of_objective(decision) if objective.variables() else None
            return cls(levels, frozenset(_curved_atoms(objective)), signature)

    def difference_from(self, other: "Yardstick") -> str:
        """Return how the two differ, if they do. Other affine parts may be just other features."""
        if self.levels != other.levels:
            return f"one has {_in_words(self.levels)} and the other {_in_words(other.levels)}"
        mine, theirs = self.signature, other.signature
        if mine and theirs and self.atoms != other.atoms:
            return f"only one has {min(self.atoms ^ other.atoms)}"
        if mine and theirs and mine.form == theirs.form and mine.numbers != theirs.numbers:
            return "a number in them, such as a price or a penalty's weight, is not the same"
        return ""


def first_difference(yardsticks: Mapping[Any, Yardstick | None]) -> str:
    """Return a sentence on the first two labels whose objectives differ, or else no text."""
    distinct: dict[Yardstick, Any] = {}
    for label, yardstick in yardsticks.items():
        if yardstick is None or yardstick in distinct:
            continue
        for earlier, its_label in distinct.items():
            if how := earlier.difference_from(yardstick):
                return f"{its_label!r} and {label!r} are scored by different objectives: {how}."
        distinct[yardstick] = label
    return ""


def levels_of_limits(decision: Decision) -> frozenset[float]:
    """Return the levels of its constraints' CVaRs and probabilities."""
    model = decision.model
    with decision.held():
        levels = [level_in(row, term) for row, term in model.chances.items()]
        terms = trees.find(WorstCase, *model.problem.constraints)
        return frozenset([*levels, *(term.tail_level for term in terms if term.level)])


def _curved_atoms(node: Any) -> set[str]:
    """Return their names, with the numbers that they keep apart from their arguments."""
    if isinstance(node, WorstCase):
        return _curved_atoms(node.cost)
    if not node.args or not node.variables():
        return set()
    found = set().union(*map(_curved_atoms, node.args))
    if not isinstance(node, Atom) or node.is_atom_affine():
        return found
    own = (getattr(node, name, None) for name in ("M", "p", "k"))  # as in huber, power, sum_largest
    values = (each.value if isinstance(each, cp.Expression) else each for each in own)
    numbers = [f"{float(v):g}" for v in values if v is not None and np.ndim(v) == 0]
    name = " with ".join([trees.kind(node), *numbers])
    is_uncertain = trees.find((RandomVariable, Recourse, WorstCase), node)
    return found | {name if is_uncertain else f"{name} of the decision alone"}


def _in_words(levels: frozenset[float]) -> str:
    names = {0.0: "a mean", 1.0: "a maximum"}
    return " with ".join(names.get(k, f"a CVaR at {k:g}") for k in sorted(levels)) or "no term"
