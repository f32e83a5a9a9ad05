"""Worst-case terms: CVXPY expressions that stand for a supremum over distributions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.ambiguity.base import Step
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.ambiguity.updating import Latest, start_an_edition
from cvxdro.cvxpy_internals import KeepsIds, OpaqueAtom, assign, restoring
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import labels, trees
from cvxdro.expressions.leaves import RandomVariable, Recourse, SecondStage, refresh_signs
from cvxdro.inputs import Array, frames
from cvxdro.modeling import checks
from cvxdro.modeling.parts.base import UNSOLVED, Part, PartSolution


class WorstCase(KeepsIds, OpaqueAtom):
    """The worst mean or CVaR of a cost. Its arguments are the cost's variables and parameters.

    Attributes
    ----------
    value : float or None
        The worst case at the variables' present values.
    distribution : Distribution
        The distribution that attains it. After a solve it is the saddle-point one: the decision
        is also the best response to it.
    multipliers : dict
        The variables of the set's dual at the present decision, under the names that `explain`
        uses, with Greek letters spelled out. With several random variables, a dict for each.
    """

    is_a_probability = False
    _parts: list[Part] | None = None
    _unset: Sequence[cp.Parameter] = ()  # those that had no value when the parts were made
    _made_for: Mapping[RandomVariable, list[object]] = {}  # the editions of its sets
    _up_to_date_at: object = None
    _found: tuple[list[cp.Expression], Array, dict[Part, PartSolution]] | None = None

    @property
    def tail_level(self) -> float:
        """The level of the CVaR that it takes: 0 for a mean, and 1 for the worst outcome."""
        return 1.0 if self.over_support else self.level or 0.0

    def __init__(
        self,
        function: str,
        cost: Any,
        subject_to: Any,
        *,
        sense: int = 1,
        level: float | None = None,
        over_support: bool = False,
    ) -> None:
        self.function, self.sense, self.level = function, sense, level
        self.over_support = over_support
        frames.require_a_recent_pandas()  # it may have been imported after the random variable
        written = checks.as_constraints(subject_to)
        self.cost, *rows = labels.aligned([checks.as_scalar_cost(cost, function), *written])
        self.subject_to = tuple(rows)
        if trees.find(WorstCase, self.cost, *self.subject_to):
            raise ModelError(
                f"{function} cannot hold another worst-case term. Add or compare the terms outside."
            )
        expressions = [self.cost, *self.subject_to]
        self._recourse = trees.find(Recourse, *expressions)
        expressions += [
            bound for recourse in self._recourse for bound in recourse.bound_constraints
        ]
        checks.check_leaves_and_shapes(expressions, function)
        variables = [
            v
            for expression in expressions
            for v in expression.variables()
            if not isinstance(v, Recourse)
        ]
        of_sets = [
            p
            for r in trees.find(RandomVariable, *expressions)
            for p in [*r.ambiguity.parameters, *r.ambiguity.inputs]
        ]
        variables += [
            v
            for r in trees.find(RandomVariable, *expressions)
            for v in r.base_set.variables
            if not over_support
        ]
        leaves = dict.fromkeys([*variables, *trees.find(cp.Parameter, *expressions, *of_sets)])
        super().__init__(*(leaves or [cp.Constant(0.0)]))
        # A recourse may get its random variable from a term that is not written yet.
        if not self._recourse or trees.find(RandomVariable, *expressions):
            _ = self.parts
        for recourse in self._recourse:
            recourse.second_stages.append(SecondStage(self.cost, self.subject_to, sense))

    @property
    def parts(self) -> list[Part]:
        """One for each random variable.

        They are made again once all parameters have values, and whenever a set has new rows.
        """
        is_settling = self._unset and all(p.value is not None for p in self._unset)
        if self._parts is None or is_settling or not self._is_up_to_date():
            if self._parts is not None:
                start_an_edition(self)
                self._found = None
            randoms = checks.random_variables_of(self.cost, self.subject_to, self.function)
            editions = {random: random.ambiguity.edition() for random in randoms}
            refresh_signs(randoms, self, self.cost, *self.subject_to)
            self._parts, self._made_for = self._checked_parts(), editions
            self._unset = [p for part in self._parts for p in part.parameters if p.value is None]
        return self._parts

    def _is_up_to_date(self) -> bool:
        if self._up_to_date_at is Latest.change:
            return True
        if any(random.ambiguity.edition() != made for random, made in self._made_for.items()):
            return False
        if not any(random.ambiguity.inputs for random in self._made_for):
            self._up_to_date_at = Latest.change
        return True

    def _checked_parts(self) -> list[Part]:
        randoms = checks.random_variables_of(self.cost, self.subject_to, self.function)
        if not self.over_support and any(random.ambiguity.facts for random in randoms):
            raise shared_under_facts(self._recourse[0])  # only that can bring them here
        loss = self.cost if self.sense > 0 else -self.cost
        shares = checks.shares_of(loss, self.subject_to, randoms, self.level)
        return checks.parts_of(
            shares, self.cost, self.sense, self.level, self.function, self.over_support
        )

    def with_constraints(self, subject_to: Any) -> "WorstCase":
        """Return the same term with another `subject_to`."""
        kind: Any = {"sense": self.sense, "level": self.level, "over_support": self.over_support}
        return WorstCase(self.function, self.cost, subject_to, **kind)

    @property
    def row_parts(self) -> list[Part]:
        """The parts whose costs add up to its loss on a row. See `priced.term` for why."""
        return self.parts

    @property
    def multiplier_variables(self) -> list[cp.Variable]:
        """The variables that its parts add to the decision, and that no user has written."""
        return []

    def best_multipliers(self, choose: Callable[[Any], Any]) -> dict[cp.Variable, Array]:
        """Return their best values at the present decision, with each set on the chosen points."""
        return {}

    def require_members(self) -> None:
        """Refuse facts that leave one of its sets empty, at the parameters' present values."""

    def steps_before(self, part: Part) -> list[Step]:
        """Return how a part's cost comes from the term's, for `explain`."""
        return []

    @property
    def leaves(self) -> list[cp.Expression]:
        """Its arguments, and what its rules and a set that was found late add to them."""
        found = [leaf for part in self.parts for leaf in [*part.variables, *part.parameters]]
        return list(dict.fromkeys([*self.args, *found]))

    def remember(self, solutions: Mapping[Part, PartSolution]) -> None:
        """Keep what a solve learned, for as long as the leaves keep their present values."""
        of_parts = {part: solutions[part] for part in self.parts if part in solutions}
        shared = [row for found in of_parts.values() for row in found.shared_constraints]
        leaves = [*self.leaves, *trees.find((cp.Variable, cp.Parameter), *shared)]
        leaves = [leaf for leaf in leaves if not isinstance(leaf, Recourse)]
        self._found = (leaves, trees.pack(leaves), of_parts) if of_parts else None

    def solution_for(self, part: Part) -> PartSolution:
        if self._found is None:
            return UNSOLVED
        leaves, values, solutions = self._found
        if all(leaf.value is not None for leaf in leaves):  # noqa: SIM102
            if np.array_equal(values, trees.pack(leaves)):
                return solutions[part]
        return PartSolution(shared_constraints=solutions[part].shared_constraints)

    @property
    def distribution(self) -> Distribution:
        if len(self.parts) > 1:
            raise ModelError(
                "This term has several random variables, each with its own worst case. "
                "Use term.distribution_of(variable)."
            )
        return self.distribution_of(self.parts[0].random)

    @property
    def multipliers(self) -> dict[Any, Any]:
        found = self.multipliers_by_random()
        return found if len(found) > 1 else found[self.parts[0].random]

    def multipliers_by_random(self) -> dict[RandomVariable, dict[str, Any]]:
        trees.require_values(self.leaves, "A term's multipliers")
        return {p.random: p.dual_variables_at_best(self.solution_for(p)) for p in self.parts}

    def distribution_of(self, random: RandomVariable) -> Distribution:
        """Return the worst case of one of several random variables."""
        for part in self.parts:
            if part.random is random:
                found = self._distribution(part)
                found = found.labelled(random.ambiguity.data, random.shape, random.given_name)
                return replace(found, _sense=self.sense)
        raise ModelError(f"{shorten(random)} is not a random variable of {shorten(self)}.")

    def _distribution(self, part: Part) -> Distribution:
        trees.require_values(self.leaves, "The worst-case distribution")
        return part.distribution(self.solution_for(part))

    def _assign(self, values: Sequence[Any]) -> None:
        for leaf, value in zip(self.args, values):
            assign(leaf, value)

    def numeric(self, values: Sequence[Any]) -> float | None:
        with restoring(self.args):
            self._assign(values)
            if any(leaf.value is None for leaf in self.leaves):
                return None
            for part in self.parts:
                part.audit(self.solution_for(part))
            losses = (part.worst_value(self.solution_for(part)) for part in self.parts)
            return np.float64(self.sense * sum(losses))

    def gradients(self, values: Sequence[Any]) -> list[Any]:
        totals = {leaf: np.zeros(leaf.shape) for leaf in self.leaves}
        with restoring(self.args):
            self._assign(values)
            for part in self.parts:
                gradient = part.gradient()
                if gradient is None:
                    return [None] * len(self.args)
                ends = np.cumsum([variable.size for variable in part.variables])
                for variable, entries in zip(part.variables, np.split(gradient, ends)):
                    totals[variable] += self.sense * entries.reshape(variable.shape)
        return [sp.csc_array(totals[leaf].reshape(-1, 1, order="F")) for leaf in self.args]

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.cost.is_nonneg(), self.cost.is_nonpos()

    def is_constant(self) -> bool:
        return super().is_constant() and not self._recourse

    def is_atom_convex(self) -> bool:
        return self.sense > 0

    def is_atom_concave(self) -> bool:
        return self.sense < 0

    def copy(self, args: Any = None, id_objects: Any = None) -> "WorstCase":
        if args is not None and any(new is not old for new, old in zip(args, self.args)):
            self.graph_implementation()
        return self

    def get_data(self) -> list[Any]:
        return [self.id]

    def graph_implementation(self, *args: Any) -> NoReturn:
        raise ModelError(
            f"CVXPY's reductions cannot rewrite {shorten(self)}. Use it directly in the objective "
            "or the constraints, and call problem.solve()."
        )

    def name(self) -> str:
        fields = [self.cost.name()]
        if self.level is not None:
            fields.append(f"level={self.level:g}")
        if self.subject_to:
            fields.append(f"subject_to=[{', '.join(map(str, self.subject_to))}]")
        return f"{self.function}({', '.join(fields)})"

    def __repr__(self) -> str:
        return shorten(self.name(), 160)


def shared_under_facts(recourse: Recourse) -> ModelError:
    return ModelError(
        f"Under a set with facts from &, the Recourse {recourse.name()} must stand in one term, "
        'with its constraints. Give each term its own, or pass rule="affine" and give both terms '
        "the constraints. Under a set a that has points, a & DiscreteAmbiguity(a.points, ...) has "
        "no such limit."
    )
