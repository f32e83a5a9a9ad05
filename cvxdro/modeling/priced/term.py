"""A term whose worst case is the least, over some multipliers, of ordinary worst-case means."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import Ambiguity, Step
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.ambiguity.typical import typical_outcomes
from cvxdro.costs.numeric import costs_at
from cvxdro.cvxpy_internals import assign, restoring
from cvxdro.errors import EmptyAmbiguityError, ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.modeling import checks
from cvxdro.modeling.checks import Share
from cvxdro.modeling.parts.base import UNSOLVED, Part
from cvxdro.modeling.parts.on_points import PartOnPoints
from cvxdro.modeling.parts.without_points import NotTaken
from cvxdro.modeling.priced import dependence, facts, joint, saddle
from cvxdro.modeling.terms import WorstCase

FACTS = Step(
    "Price the facts E h(ξ) ≤ 0 at θ, which is chosen with the decision. It is free for an "
    "equation. Moments are in standard units. Below, f stands for this priced cost",
    "min over θ ≥ 0 of  sup E [ f − θᵀh(ξ) ]",
    r"\min_{\theta \ge 0}\ \sup \mathrm{E}\,[\,f - \theta^\top h(\xi)\,]",
)
ANY_DEPENDENCE = Step(
    "The cost is max_k (c_k + Σ_j g_kj(ξ_j)). Multipliers d, which are chosen with the decision, "
    "share it out among the random variables. Below, f stands for this one's share",
    "min over d of  max_k (c_k − Σ_j d_kj) + Σ_j sup E max_k (g_kj(ξ_j) + d_kj)",
    r"\min_d\ \max_k \Big( c_k - \sum_j d_{kj} \Big) + \sum_j \sup \mathrm{E}\,\max_k"
    r" \big( g_{kj}(\xi_j) + d_{kj} \big)",
)
ADDED = (
    "The facts from & count as part of the cost. A mean alone adds only an affine term: state it "
    "as ExpectationAmbiguity(z, means=[z == ...])."
)


class _Settled(NamedTuple):
    """An ordinary term in copies of the multipliers, which hold their best values."""

    term: WorstCase
    loss: float
    copies: dict[Any, Any]  # of the multipliers and the random variables


class PricedTerm(WorstCase):
    """Its `parts` have the priced costs, and its `row_parts` the cost that the user wrote.

    At any multipliers the parts add up to a true bound on the worst case. Its `value` is the least.
    """

    def __init__(self, *args: Any, coupled: bool, **options: Any) -> None:
        self._coupled = coupled
        super().__init__(*args, **options)

    def with_constraints(self, subject_to: Any) -> WorstCase:
        kind: Any = {"sense": self.sense, "level": self.level}
        return PricedTerm(self.function, self.cost, subject_to, coupled=self._coupled, **kind)

    @property
    def row_parts(self) -> list[Part]:
        return self.parts and self._row_parts

    @property
    def multiplier_variables(self) -> list[cp.Variable]:
        return self.parts and [each for group in self._named.values() for each in group]

    def _checked_parts(self) -> list[Part]:
        loss = self.cost if self.sense > 0 else -self.cost
        randoms = checks.random_variables_of(self.cost, self.subject_to, self.function)
        self._require_supported(randoms)
        self._named: dict[str, list[cp.Variable]] = {"beta": [], "d": [], "facts": []}
        if self._coupled:
            shares = self._shares_of_any_dependence(loss, randoms)
        else:
            written = checks.shares_of(loss, self.subject_to, randoms, self.level)
            self._row_parts = self._parts_of(written, self.level)
            shares = [each._replace(cost=self._as_a_mean(each.cost)) for each in written]
        self._shares = [self._with_its_facts(share) for share in shares]
        for variable in (each for group in self._named.values() for each in group):
            assign(variable, np.zeros(variable.shape))  # any value gives a bound
        try:
            parts = self._parts_of(self._shares, None)
        except NotTaken as error:
            raise NotTaken(f"{error} {ADDED}" if self._named["facts"] else str(error)) from None
        self._require_members_of(randoms)
        return parts

    def _parts_of(self, shares: Sequence[Share], level: float | None) -> list[Part]:
        return checks.parts_of(shares, self.cost, self.sense, level, self.function)

    def _require_supported(self, randoms: Sequence[RandomVariable]) -> None:
        free = [each for each in self._recourse if each.rule != "affine"]
        for random in (each for each in randoms if each.ambiguity.facts):
            if self.subject_to or self._recourse:
                facts.require_its_whole_support(random, "subject_to or a Recourse")
            for each in free:
                each.react_to(random)
                if each.tree:
                    raise ModelError(
                        f"{each.name()} has depends_on and no rule, which facts from & cannot "
                        f"take. {facts.ON_POINTS}"
                    )
        if self.level and any(getattr(r.base_set, "price", None) is not None for r in randoms):
            raise ModelError("A price on transport takes a mean, not max_cvar. Pass radius=.")

    def _as_a_mean(self, loss: cp.Expression) -> cp.Expression:
        """Return β + (loss − β)₊ / (1 − level) for a CVaR. The other multipliers price that."""
        if not self.level:
            return loss
        beta = cp.Variable(name="β")
        self._named["beta"].append(beta)
        return beta + cp.pos(loss - beta) / (1 - self.level)

    def _shares_of_any_dependence(
        self, loss: cp.Expression, randoms: Sequence[RandomVariable]
    ) -> list[Share]:
        if self._recourse:
            raise ModelError(
                f'With dependence="any", a cost that couples random variables cannot have the '
                f"Recourse {self._recourse[0].name()}. Write its least cost with sums and maxima."
            )
        outcome, on_rows = joint.in_one_outcome(loss, randoms)
        self._row_parts = [PartOnPoints(outcome, on_rows, [], self.level)]
        costs, self._named["d"] = dependence.separated(self._as_a_mean(loss))
        total = reduce(add, costs.values())
        return checks.shares_of(total, self.subject_to, randoms, None)

    def _with_its_facts(self, share: Share) -> Share:
        cost = share.cost
        for fact in facts.facts_about(share.random):
            price, theta = fact.priced_with_room(typical_outcomes(share.random.base_set))
            cost = cost + price
            self._named["facts"].append(theta)
        return share._replace(cost=cost)

    def require_members(self) -> None:
        self._require_members_of([part.random for part in self.parts])

    def _require_members_of(self, randoms: Sequence[RandomVariable]) -> None:
        for random in (each for each in randoms if each.ambiguity.facts):
            if all(parameter.value is not None for parameter in random.ambiguity.parameters):
                facts.require_a_member(random)

    def steps_before(self, part: Part) -> list[Step]:
        return [ANY_DEPENDENCE] * bool(self._named["d"]) + [FACTS] * bool(
            part.random.ambiguity.facts
        )

    # At the present decision

    def best_multipliers(
        self, choose: Callable[[Ambiguity], Ambiguity]
    ) -> dict[cp.Variable, Array]:
        settled = self._settled(choose)
        if settled is None or not np.isfinite(settled.loss):
            return {}
        found = {each: settled.copies[each].value for each in self.multiplier_variables}
        return {each: value for each, value in found.items() if value is not None}

    def _settled(self, choose: Callable[[Ambiguity], Ambiguity] = lambda same: same) -> Any:
        """Minimise over the multipliers, as a problem of its own that passes the same gate.

        It returns None if a cost is not finite. `choose` swaps a set for the same on other points.
        """
        self.require_members()
        for part in self.parts:
            if isinstance(part, PartOnPoints) and not np.all(part.costs(part.points) < np.inf):
                return None
        copies: dict[Any, Any] = {each: _like(each) for each in self.multiplier_variables}
        for part in self.parts:
            copies[part.random] = RandomVariable(choose(part.random.base_set), part.random.name())
            copies |= {each: each.without_bounds() for each in part.recourse}
            copies |= {v: cp.Constant(v.value) for v in part.variables if v not in copies}
        rows = [row for share in self._shares for row in share.constraints]
        rows += [
            row for part in self.parts for each in part.recourse for row in each.bound_constraints
        ]
        rows = [trees.substitute(row, copies) for row in rows if trees.find(Recourse, row)]
        cost = trees.substitute(reduce(add, [share.cost for share in self._shares]), copies)
        term = WorstCase(self.function, cost, rows)
        problem = cp.Problem(cp.Minimize(term))
        loss = problem.solve(method="saa", progress=False)
        if loss == -np.inf and not self._recourse:
            raise EmptyAmbiguityError(
                f"The facts in {shorten(self)} leave no distribution, or only just. Loosen them."
            )
        return _Settled(term, loss, copies)

    def numeric(self, values: Sequence[Any]) -> float | None:
        with restoring(self.args):
            self._assign(values)
            if any(leaf.value is None for leaf in self._decided):
                return None
            settled = self._settled()
        return np.float64(self.sense * (np.inf if settled is None else settled.loss))

    @property
    def _decided(self) -> list[cp.Expression]:
        multipliers = set(self.multiplier_variables)
        return [leaf for leaf in self.leaves if leaf not in multipliers]

    def gradients(self, values: Sequence[Any]) -> list[Any]:
        return [None] * len(self.args)

    def _finite(self, purpose: str) -> _Settled:
        trees.require_values(self._decided, purpose)
        settled = self._settled()
        if settled is None or not np.isfinite(settled.loss):
            raise ModelError(
                f"{purpose} cannot be worked out, since {shorten(self)} is not finite at the "
                "variables' present values. Solve the problem first."
            )
        return settled

    def multipliers_by_random(self) -> dict[RandomVariable, dict[str, Any]]:
        term, _, copies = self._finite("A term's multipliers")
        of_sets = term.multipliers_by_random()
        found = {}
        for part in self.parts:
            own, used = dict(of_sets.get(copies[part.random], {})), set(part.variables)
            for name, group in self._named.items():
                group = [each for each in group if name != "facts" or each in used]
                if values := [np.squeeze(copies[each].value)[()] for each in group]:
                    own[name] = values[0] if name == "beta" else values
            found[part.random] = own
        return found

    def _distribution(self, part: Part) -> Distribution:
        term, _, copies = self._finite("The worst-case distribution")
        by_random = dict(zip((each.random for each in term.parts), saddle.distributions(term)))
        worst = replace(by_random[copies[part.random]], _multiplier=None, _costs=None)
        for written in (each for each in self.row_parts if each.random is part.random):
            worst = replace(worst, _costs=_costs_of(written, worst.points))
        return worst

    def name(self) -> str:
        return super().name()[:-1] + ', dependence="any"' * self._coupled + ")"


def _like(multiplier: cp.Variable) -> cp.Variable:
    attributes = {key: True for key in ("nonneg", "PSD") if multiplier.attributes[key]}
    return type(multiplier)(multiplier.shape, name=multiplier.name(), **attributes)


def _costs_of(part: Part, points: Array) -> Array | None:
    """Return the cost as it was written. A row of weight 0 may have none."""
    with suppress(ModelError):
        if isinstance(part, PartOnPoints):
            return part.costs(points, UNSOLVED)
        return costs_at(part.cost, points)
    return None
