"""List all that a decision must meet: constraints, attributes, `subject_to` and atoms' domains."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.costs.domains import atom_domains
from cvxdro.costs.lifting import RELATIONS, Lifter
from cvxdro.costs.numeric import NO_OUTCOME
from cvxdro.errors import ModelError, shorten
from cvxdro.evaluation.feasibility.repair import Check, Checks
from cvxdro.evaluation.feasibility.residuals import Residuals, excesses_in, residuals_of
from cvxdro.evaluation.feasibility.worst_cases import ChanceLimit
from cvxdro.evaluation.layout import Layout
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.modeling import whole_support
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.terms import WorstCase
from cvxdro.numerics.regions import Box
from cvxdro.tolerances import FLOAT_NOISE

OF_AN_ATOM = ", the domain of an atom,"


class Violation(NamedTuple):
    constraint: Any  # a constraint, or in words what the decision must be
    excess: float  # in the constraint's own units
    outcome: int | None = None  # the number of the first at which it fails

    def error(self, where: Callable[[int], str] | None = None) -> ModelError:
        """`where` puts the number of an outcome into words."""
        place = "" if where is None or self.outcome is None else f" at {where(self.outcome)}"
        return ModelError(
            f"The decision breaks its own constraint {shorten(self.constraint)} by "
            f"{self.excess:.3g}{place}. Solve the problem again, or set values that meet it."
        )


class Listing:
    """A model's constraints that have no term. Parameters enter with their present values."""

    def __init__(self, model: Model, layout: Layout) -> None:
        self._model, self._layout = model, layout

    @cached_property
    def deterministic(self) -> Checks:
        """Those in which no outcome appears."""
        model, problem = self._model, self._model.problem
        rows = [row for row in problem.constraints if not trees.find(WorstCase, row)]
        rows += [row for part in model.all_parts for row in part.constraints]
        rows += [v >> 0 for v in model.variables if v.attributes["PSD"]]
        rows += [v << 0 for v in model.variables if v.attributes["NSD"]]
        costs = [part.cost for part in model.all_parts]
        domains = _domains([problem.objective.expr, *problem.constraints, *costs], rows)
        return self._checks(domains, rows, random=False)

    def at_outcomes(self, part: Part, points: Array) -> Checks:
        """Return a part's `subject_to` and the domain of its cost, at each of these outcomes."""
        rows = part.constraints
        return self._checks(_domains([part.cost], rows), rows, random=True, points=points)

    @cached_property
    def on_the_sets(self) -> Checks:
        """`at_outcomes` for every part, at the outcomes where a solve must make it hold."""
        at_points = (self.at_outcomes(part, part.points) for part in self._model.parts)
        return joined([*at_points, self.beyond_the_points])

    @cached_property
    def beyond_the_points(self) -> Checks:
        """The same at the supports' corners. With too many of those, a domain has a closed form."""
        found = []
        for part in filter(reaches_its_corners, self._model.parts):
            region = part.random.base_set.region
            # Apart, since together they may use more columns than corners can be listed for.
            for domains, rows in ((part.domains, []), ([], part.constraints)):
                if not (domains or rows):
                    continue
                corners = whole_support.corners_for(region, part.random, domains + rows)
                if corners is not None:
                    found.append(self._checks(domains, rows, random=True, points=corners))
                elif isinstance(region, Box) and region.bounded:
                    found.append(Checks(self._in_closed_form(domains, region), [], []))
        return joined(found)

    def _in_closed_form(self, domains: Sequence[cp.Constraint], box: Box) -> list[Residuals]:
        found, lifter = [], Lifter(NO_OUTCOME, self._model.variables)
        for domain in (row for row in domains if not trees.find(Recourse, row)):
            for row in whole_support.by_pieces(box, domain, lifter) or ():
                if set(row.variables()) <= set(self._model.variables):
                    found += residuals_of(row, self._layout, name=Named(domain, OF_AN_ATOM))
        return found

    def _checks(
        self,
        domains: Sequence[cp.Constraint],
        rows: Sequence[cp.Constraint],
        random: bool,
        points: Array = NO_OUTCOME,
    ) -> Checks:
        def listed(group: Sequence[cp.Constraint], remark: str) -> list[Residuals]:
            found = []
            for row in dict.fromkeys(group):
                # A second stage meets its own constraints, or else its cost is infinite.
                leaves = trees.find((RandomVariable, Recourse, WorstCase), row)
                if bool(leaves) == random and all(isinstance(k, RandomVariable) for k in leaves):
                    found += residuals_of(row, self._layout, points, Named(row, remark))
            return found

        return Checks(listed(domains, OF_AN_ATOM), listed(rows, ""), [])


class Named(NamedTuple):
    """A constraint with a remark. It is put into words only if it is broken, which is slow."""

    row: cp.Constraint
    remark: str

    def __str__(self) -> str:
        return f"{self.row}{self.remark}"


def reaches_its_corners(part: Part) -> bool:
    ambiguity = part.random.base_set
    return not (ambiguity.only_at_points or ambiguity.stays_near_its_samples)


def joined(groups: Sequence[Checks]) -> Checks:
    return Checks(
        [check for group in groups for check in group.domains],
        [check for group in groups for check in group.plain],
        [check for group in groups for check in group.worst_case],
    )


def _domains(roots: Sequence[Any], rows: Sequence[cp.Constraint]) -> list[cp.Constraint]:
    """Return the domains of the atoms in these, and of those by which the cones are written."""
    cones = [excess for row in rows if type(row) not in RELATIONS for excess in excesses_in(row)]
    return [row for row in atom_domains([*roots, *rows, *cones]) if row.is_dcp()]


def violations_at(x: Array, checks: Checks, layout: Layout) -> list[Violation]:
    """Return every constraint that x breaks, as it stands, with the attributes first."""
    off = np.abs(layout.projected(x) - x)
    entries = np.flatnonzero(~(off <= FLOAT_NOISE * np.abs(x)))
    entries = entries[np.argsort(-off[entries], kind="stable")]
    found = [_broken_attribute(layout, x, entry) for entry in entries[:1]]
    return found + [each for group in checks for each in violations_of(group, x)]


def violations_of(checks: Sequence[Check], x: Array) -> list[Violation]:
    found = []
    for check in checks:
        if (cuts := check.cuts(x)) and cuts.broken.any():
            excesses = np.nan_to_num(cuts.residuals[cuts.broken], nan=np.inf, posinf=np.inf)
            excess = check.excess(x) if isinstance(check, ChanceLimit) else float(excesses.max())
            row = None if cuts.points is None else int(cuts.points[cuts.broken].min())
            found.append(Violation(cuts.constraint, excess, row))
    return found


def _broken_attribute(layout: Layout, x: Array, entry: int) -> Violation:
    """Return, in words, the attribute that keeps an entry of x from the value that it has."""
    name, (low, high) = layout.owner_of(entry).name(), layout.bounds[:, entry]
    if not low <= x[entry] <= high:
        what = f"that each entry of {name} is within its bounds, here {low:g} to {high:g},"
    elif layout.whole[entry] and x[entry] != np.round(x[entry]):
        what = f"that {name} is whole"
    else:
        what = f"that {name} is symmetric"
    return Violation(what, float(abs(layout.projected(x)[entry] - x[entry])))
