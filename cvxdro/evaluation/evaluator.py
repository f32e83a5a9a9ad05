"""A model's tapes, which every decision under the same parameters shares."""

from collections.abc import Callable
from functools import cached_property

from cvxdro.evaluation.feasibility.listing import Listing, joined
from cvxdro.evaluation.feasibility.repair import Check, Checks
from cvxdro.evaluation.feasibility.residuals import residuals_of
from cvxdro.evaluation.feasibility.worst_cases import ChanceLimit, Terms, Ties, WorstCaseLimit
from cvxdro.evaluation.layout import Layout
from cvxdro.evaluation.outer import Outer, OuterFunction, excess_of
from cvxdro.evaluation.scale.of_the_loss import Scale
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import FEASIBLE


class Evaluator:
    """Each tape is built when it is first used, with the values that the parameters then have."""

    def __init__(self, model: Model) -> None:
        self.model, self.layout = model, Layout(model.variables)
        self.listing = Listing(model, self.layout)

    @cached_property
    def as_written(self) -> Outer:
        """g(x, t) with every term in t. Rows and certificates have a say in all of them."""
        return Outer.of(self.model, self.layout)

    @cached_property
    def as_solved(self) -> Outer:
        """g(x, t) as a method sees it, to which a term with no variable is a number."""
        excesses = {
            row: OuterFunction(excess_of(row), self.layout) for row in self.model.robust_constraints
        }
        return Outer(OuterFunction(self.model.loss, self.layout), excesses)

    @cached_property
    def scale(self) -> Scale:
        return Scale(self.model, self.layout, self.as_solved.loss, self.listing)

    def checks(
        self, terms_at: Callable[[Array], Terms], tol: float = FEASIBLE, exactly: bool = False
    ) -> Checks:
        """Return all that a solution must meet. `terms_at` gives the worst cases at any x.

        A constraint on them holds within `tol` of their spreads. `exactly` is for `ChanceLimit`.
        """
        model, limits = self.model, list[Check]()
        for written, row in model.constraints_in_use.items():
            if trees.find(WorstCase, row):
                limits.append(WorstCaseLimit(written, self.as_solved.excesses[row], terms_at, tol))
            elif trees.find(WorstCase, written):
                limits += residuals_of(row, self.layout, name=written)
        limits += [ChanceLimit(row, model, self.layout, terms_at, exactly) for row in model.chances]
        for row, term in model.chances.items() if exactly else ():
            samples = term.event.random.ambiguity.data.outcomes
            if term.sense < 0 and samples is not None:
                limits.append(Ties(row, term.event, samples, self.layout))
        return joined(
            [self.listing.deterministic, self.listing.on_the_sets, Checks([], [], limits)]
        )
