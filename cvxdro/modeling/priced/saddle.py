"""The worst-case distributions of a priced term.

At the best multipliers, many distributions are worst for the priced costs. Only those of the saddle
point also meet the facts, and fit together as marginals. They are the dual values of the program in
which the multipliers are chosen.
"""

from collections.abc import Callable, Sequence
from functools import partial

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.distribution import Distribution
from cvxdro.costs.lifting import Lifter
from cvxdro.costs.numeric import costs_at
from cvxdro.cvxpy_internals import restoring
from cvxdro.errors import ModelError
from cvxdro.modeling.parts.base import Epigraph, Part
from cvxdro.modeling.parts.on_points import PartOnPoints
from cvxdro.modeling.parts.without_points import ATTAINED, PartWithoutPoints
from cvxdro.modeling.terms import WorstCase
from cvxdro.numerics.solving import conic


def distributions(solved: WorstCase) -> list[Distribution]:
    """Return one for each part of a term that was minimised over its multipliers."""
    parts = solved.parts
    masses = [solved.solution_for(part).probabilities for part in parts]
    if all(
        isinstance(part, PartOnPoints) and isinstance(each, np.ndarray)
        for part, each in zip(parts, masses)
    ):
        found = [part.ambiguity.distribution(each) for part, each in zip(parts, masses)]  # type: ignore[attr-defined]
    else:
        found = _from_one_program(parts)
    for part, worst in zip(parts, found):
        _require_attained(solved, part, worst)
    return found


def _from_one_program(parts: Sequence[Part]) -> list[Distribution]:
    """Minimise the parts' exact duals together, and read each one's distribution."""
    variables = list(dict.fromkeys(variable for part in parts for variable in part.variables))
    values, rows = [], []
    readers: list[Callable[[], Distribution]] = []
    for part in parts:
        lifter = Lifter(part.points, variables)
        if isinstance(part, PartOnPoints):
            dual = epigraph = part.epigraph(lifter)
            readers.append(partial(_on_points, part, epigraph))
            rows += [row for each in part.constraints for row in lifter.constraint(each)]
        elif type(part) is PartWithoutPoints and not _is_smooth(part):
            pieces = part.structure().pieces(part.points, lifter.at_points)
            dual, read = part.ambiguity.at_present_values().pinned(pieces)
            readers.append(read)
        else:
            raise ModelError(
                f"Under {part.owner} with facts or any dependence, a worst-case distribution is "
                "worked out only for a piecewise affine cost, or for one bounded column."
            )
        values.append(dual.value)
        rows += [*dual.constraints, *lifter.recourse_bounds()]
    with restoring(variables):
        conic.optimum(cp.Problem(cp.Minimize(sum(values)), rows))
    return [read() for read in readers]


def _is_smooth(part: PartWithoutPoints) -> bool:
    return part.structure().smooth or part.structure().loss is not None


def _on_points(part: PartOnPoints, epigraph: Epigraph) -> Distribution:
    return part.ambiguity.distribution(np.asarray(epigraph.probabilities()))


def _require_attained(solved: WorstCase, part: Part, worst: Distribution) -> None:
    found = solved.solution_for(part)
    if isinstance(part, PartOnPoints):
        costs = part.costs(part.points, found)
    else:
        costs = costs_at(part.cost, worst.points)
    value = part.worst_value(found)
    size = sum(max(abs(each.value), each.spread) for each in (p.measure() for p in solved.parts))
    if value - worst.probabilities @ costs > ATTAINED * size + found.tolerance:
        raise ModelError(
            "No distribution attains this worst case: it is the limit of ever less mass sent ever "
            f"further. Under {part.owner} with a bounded support, one does."
        )
