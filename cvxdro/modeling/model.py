"""A user's problem, checked and taken apart for the methods."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NoReturn, cast

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.ambiguity.updating import Editions
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import labels, trees
from cvxdro.expressions.convexity import dcp_error
from cvxdro.expressions.leaves import (
    RandomVariable,
    Recourse,
    has_integers,
    outside_expectation,
    refresh_signs,
)
from cvxdro.inputs import Array
from cvxdro.modeling.chance.forms import Form, exact_form
from cvxdro.modeling.chance.terms import Probability, level_in, not_a_chance_constraint
from cvxdro.modeling.checks import check_no_stand_ins
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.parts.on_points import PartOnPoints
from cvxdro.modeling.terms import WorstCase, shared_under_facts


def involves_cvxdro(problem: cp.Problem) -> bool:
    return bool(trees.find((WorstCase, RandomVariable, Recourse), problem))


def is_as_solved(problem: cp.Problem) -> bool:
    """Return whether a solver left these values, and no variable, parameter or set has changed."""
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        return False
    if (editions := _solved_on(problem)) is not None and not editions.are_current:
        return False
    known = problem.solution.primal_vars | problem.solution.attr.get("parameters", {})
    leaves = [*problem.variables(), *problem.parameters()]
    return all(np.array_equal(known.get(leaf.id), leaf.value) for leaf in leaves)


def _solved_on(problem: cp.Problem) -> Editions | None:
    return None if problem.solution is None else problem.solution.attr.get("editions")


def is_ratio(problem: cp.Problem) -> bool:
    """Return whether the objective divides by something that depends on the decision."""
    objective: Any = getattr(getattr(problem, "objective", None), "expr", None)
    return trees.kind(objective) == "divexpression" and not objective.args[1].is_constant()


class Model:
    """The problem as a minimisation of `loss`, which is `sense` times its objective.

    A `symbolic` one stays right when the parameters change, and needs no values for them. One
    with a `ratio` as its objective can be evaluated and judged, but no method takes it whole.
    """

    def __init__(self, problem: cp.Problem, *, symbolic: bool = False, ratio: bool = False) -> None:
        if not isinstance(problem, cp.Problem):
            raise ModelError(f"Expected a cvxpy.Problem, got {shorten(repr(problem), 60)}.")
        for leaf in [*trees.find(RandomVariable, problem), *trees.find(Recourse, problem)]:
            raise outside_expectation(leaf)
        _require_distinct_ids(problem)
        for parameter in problem.parameters():
            if parameter.value is None and not symbolic:
                raise cp.error.ParameterError(f"The parameter {parameter.name()} has no value.")
        self.problem, self.variables = problem, problem.variables()
        self.sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
        self.all_terms = trees.find(WorstCase, problem)
        self.all_parts = every_part = [part for term in self.all_terms for part in term.parts]
        refresh_signs([part.random for part in every_part], problem)
        _require_dcp(
            cp.Problem(cp.Minimize(0), problem.constraints) if ratio else problem, self.sense
        )
        _require_one_order_of_labels(problem, self.all_terms)
        self.sets = [*dict.fromkeys(k for p in every_part for k in p.random.ambiguity.members)]
        recourse = (each for part in every_part for each in part.recourse)
        self.editions = Editions([*self.sets, *self.all_terms, *recourse])
        self.solved_on = _solved_on(problem)  # those of the decision that the variables hold
        of_rules = (variable for part in every_part for variable in part.variables)
        # A term without variables is a number, wherever it stands.
        open_terms = [term for term in self.all_terms if not term.is_constant()]
        self.multipliers = {each for t in self.all_terms for each in t.multiplier_variables}
        self.variables = [
            *dict.fromkeys(v for v in [*self.variables, *of_rules] if v not in self.multipliers),
            *(each for term in open_terms for each in term.multiplier_variables),
        ]
        _require_no_shared_recourse(every_part)
        check_no_stand_ins([part.random for part in every_part], self.variables)
        for part in (part for part in every_part if part.parameters):
            if all(parameter.value is not None for parameter in part.parameters):
                part.check()
        for term in open_terms:
            term.require_members()
        self.terms = [term for term in open_terms if not term.is_a_probability]
        numbers = {t: _number(t, symbolic) for t in self.all_terms if t.is_constant()}
        self.parts = [part for term in self.terms for part in term.parts]
        objective = trees.substitute(problem.objective.expr, numbers)
        self.loss = objective if self.sense > 0 else -objective
        self._rows = {row: trees.substitute(row, numbers) for row in problem.constraints}
        self._symbolic, self.chances = symbolic, _chances_in(self._rows)
        others = [used for row, used in self._rows.items() if row not in self.chances]
        self.robust_constraints = [row for row in others if trees.find(WorstCase, row)]
        self._written_plain = [row for row in others if not trees.find(WorstCase, row)]
        held = (constraint for part in self.parts for constraint in part.constraints)
        self.every_constraint = [*problem.constraints, *held]

    @cached_property
    def chance_forms(self) -> dict[cp.Constraint, Form]:
        """The exact form of each chance constraint. Only a solve needs them, and may be refused."""
        for term in trees.find(Probability, self.loss):
            raise not_a_chance_constraint(term)
        found = {}
        for row, term in self.chances.items():
            if self._symbolic and set(row.parameters()) - set(term.parameters()):
                raise ModelError(
                    "reformulate cannot keep a chance constraint right as its level changes."
                )
            part, level = cast(Any, term.parts[0]), level_in(self._rows[row], term)
            found[row] = exact_form(part, level, self._written_plain, self._symbolic)
        return found

    @cached_property
    def plain_constraints(self) -> list[cp.Constraint]:
        """The constraints with no term in them, and the exact forms of the chance constraints."""
        return self._written_plain + [r for form in self.chance_forms.values() for r in form.rows]

    @property
    def constraints(self) -> list[cp.Constraint]:
        return self.plain_constraints + self.robust_constraints

    @property
    def constraints_in_use(self) -> dict[cp.Constraint, cp.Constraint]:
        """What stands for each of the user's constraints, if that has a dual value to give it."""
        return {row: used for row, used in self._rows.items() if row not in self.chances}

    def with_terms(self, node: Any, stand_ins: Sequence[cp.Expression]) -> Any:
        """Return `node` with each term replaced by its stand-in, which for a profit is minus it."""
        pairs = zip(self.terms, stand_ins)
        return trees.substitute(node, {t: new if t.sense > 0 else -new for t, new in pairs})

    @property
    def least_loss(self) -> float:
        """A lower bound on the loss that its sign alone proves."""
        return 0.0 if self.loss.is_dcp() and self.loss.is_nonneg() else -np.inf

    @cached_property
    def objective_terms(self) -> list[WorstCase]:
        return trees.find(WorstCase, self.problem.objective)

    def parts_by_random(self) -> dict[RandomVariable, list[Part]]:
        """Return the parts that are in each random variable."""
        found: dict[RandomVariable, list[Part]] = {}
        for part in self.parts:
            found.setdefault(part.random, []).append(part)
        return found

    def parts_on_points(self) -> list[tuple[int, PartOnPoints]]:
        """Return the parts whose sets have points, each with the index of its term."""
        pairs = ((index, part) for index, term in enumerate(self.terms) for part in term.parts)
        return [(k, cast(PartOnPoints, part)) for k, part in pairs if part.ambiguity.has_points]

    @property
    def random_variables(self) -> list[RandomVariable]:
        found = dict.fromkeys(part.random for part in self.all_parts)
        return [random for random in found if not random.placeholder]

    @property
    def has_integers(self) -> bool:
        return self.problem.is_mixed_integer() or bool(
            trees.find(cp.FiniteSet, *self.every_constraint)
            or any(has_integers(part.recourse) for part in self.parts)
            or any(form.has_booleans for form in self.chance_forms.values())
        )

    def obstacle_to_subgradients(self) -> str:
        """Return the feature that keeps "sgd" and "bundle" from the model, or "" if none does."""
        if self.has_integers:
            return "integer variables"
        if any(variable.is_complex() for variable in self.variables):
            return "complex variables"
        for part in self.parts:
            if part.recourse:
                return "Recourse variables"
            if not part.ambiguity.has_points or cast(Any, part.ambiguity).needs_a_solver:
                return part.owner
        return ""

    def require_subgradients(self, method: str) -> None:
        """Refuse what neither "sgd" nor "bundle" can take."""
        if obstacle := self.obstacle_to_subgradients():
            refuse(method, obstacle, '"saa"')

    def without_multipliers(self, values: Mapping[cp.Variable, Array]) -> dict[cp.Variable, Array]:
        """Return a copy of the values that a user has a use for."""
        return {each: np.array(v) for each, v in values.items() if each not in self.multipliers}

    def decision(self) -> dict[cp.Variable, Array]:
        return {variable: trees.dense(variable.value).copy() for variable in self.variables}


def _chances_in(rows: dict[cp.Constraint, cp.Constraint]) -> dict[cp.Constraint, Probability]:
    """Return the constraints that have a probability which depends on the decision, with it."""
    found = {row: trees.find(Probability, used) for row, used in rows.items()}
    return {row: terms[0] for row, terms in found.items() if terms}


def _number(term: WorstCase, symbolic: bool) -> cp.Expression:
    if not (symbolic and term.parameters()):
        return cp.Constant(term.value)
    sign = {"nonneg": term.is_nonneg(), "nonpos": term.is_nonpos() and not term.is_nonneg()}
    return cp.CallbackParam(partial(getattr, term, "value"), (), **sign)


def refuse(method: str, feature: str, others: str) -> NoReturn:
    raise ModelError(f'method="{method}" cannot solve a model with {feature}. Use method={others}.')


def _require_one_order_of_labels(problem: cp.Problem, terms: list[WorstCase]) -> None:
    """Refuse labels outside a term that are in another order than the columns they meet."""
    if any(part.random.ambiguity.data.columns for term in terms for part in term.parts):
        labels.require_aligned(all_written(problem, terms))


def all_written(problem: cp.Problem, terms: list[WorstCase]) -> list[Any]:
    """Return a problem's expressions and constraints, with those inside its terms."""
    inside = [expression for term in terms for expression in (term.cost, *term.subject_to)]
    return [*inside, problem.objective.expr, *problem.constraints]


def _require_no_shared_recourse(parts: list[Part]) -> None:
    """Refuse one under facts: each term finds its own best multipliers, and would choose it too."""
    uses = Counter(each for part in parts if part.random.ambiguity.facts for each in part.recourse)
    for recourse in (each for each, count in uses.items() if count > 1):
        raise shared_under_facts(recourse)


def _require_distinct_ids(problem: cp.Problem) -> None:
    """Refuse two leaves with one id, as when one was loaded from another process."""
    inside = [
        expression for t in trees.find(WorstCase, problem) for expression in (t.cost, *t.subject_to)
    ]
    owners: dict[int, cp.Expression] = {}
    for leaf in trees.find((cp.Variable, cp.Parameter), problem, *inside):
        if owners.setdefault(leaf.id, leaf) is not leaf:
            raise ModelError(
                f"CVXPY takes {owners[leaf.id].name()} and {leaf.name()} for one object, since "
                "they were made in different processes. Load pickles before you make variables."
            )
    cvxpy_internals.reserve_ids(max(owners, default=0) + 1)


def _require_dcp(problem: cp.Problem, sense: int) -> None:
    if is_ratio(problem):
        raise cp.DCPError(
            "The objective is a ratio. Solve it with problem.solve(qcp=True). To explain or "
            "certify the decision, use a problem that has one side as its objective and the other "
            "in a constraint."
        )
    if not problem.objective.is_dcp():
        for term in trees.find(Probability, problem.objective):
            raise not_a_chance_constraint(term)
        error = dcp_error(problem.objective.expr, sense > 0, "The objective")
        raise cp.DCPError(f"{error} Minimise max_expectation, and maximise min_expectation.")
    for constraint in problem.constraints:
        if not constraint.is_dcp():
            if trees.find(Probability, constraint):
                raise not_a_chance_constraint(constraint)
            raise cp.DCPError(
                f"{shorten(constraint, 200)} is not a convex constraint under the DCP rules. Bound "
                "max_expectation and max_cvar from above, and min_expectation from below."
            )
