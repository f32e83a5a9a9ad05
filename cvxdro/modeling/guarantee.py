"""What a model's own sets promise together."""

from typing import NamedTuple

import cvxpy as cp

from cvxdro.expressions import trees
from cvxdro.modeling.model import Model
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import ROUNDING


class Guarantee(NamedTuple):
    kind: str
    reason: str = ""  # why there is none
    alpha: float = 1.0
    assumptions: tuple[str, ...] = ()


def void_guarantees(problem: cp.Problem, reason: str) -> None:
    """Take the guarantee from each set of a problem."""
    for term in trees.find(WorstCase, problem):
        for part in term.parts:
            part.random.ambiguity.void_guarantee(reason)


def guarantee_of(model: Model) -> Guarantee:
    parts = [part for term in model.all_terms for part in term.parts if not part.random.placeholder]
    if not parts:
        return Guarantee("none", "the model has no worst-case term.")
    for reason in {part.random.ambiguity.coverage.void for part in parts} - {""}:
        return Guarantee("none", reason)
    coverages = [part.whole_set.coverage for part in parts]
    assumed = [text for each in coverages for text in each.assumptions.split("; ") if text]
    for part, coverage in zip(parts, coverages):
        if coverage.kind == "none":
            reason = f"{part.whole_set!r} has no stated chance of holding the true distribution."
            return Guarantee("none", reason, assumptions=tuple(dict.fromkeys(assumed)))
    risks = {
        part if coverage.per_term else coverage.source or part.ambiguity: coverage.alpha or 0.0
        for part, coverage in zip(parts, coverages)
    }
    alpha = sum(risks.values())
    if alpha >= 1 - ROUNDING:
        return Guarantee("none", f"the sets' chances of missing add up to {alpha:.3g}.")
    general = ["the samples are independent"] if alpha > 0 else []
    if not all(each.per_term for each in coverages):
        general.append("the support holds every outcome")
    exact = all(each.kind == "finite-sample" for each in coverages)
    kind = "finite-sample" if exact else "asymptotic"
    return Guarantee(kind, "", alpha, tuple(dict.fromkeys([*general, *assumed])))
