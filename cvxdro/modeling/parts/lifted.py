"""Parts whose cost is piecewise affine only in a longer outcome."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp

from cvxdro.ambiguity.anywhere import AnyOutcome
from cvxdro.ambiguity.base import Ambiguity, Majorant, Step
from cvxdro.ambiguity.by_pieces.expectation import ExpectationAmbiguity, on_features
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.costs.lifting import RELATIONS, Lifter
from cvxdro.cvxpy_internals import atom_domain
from cvxdro.errors import ModelError
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.modeling import whole_support
from cvxdro.modeling.parts.base import UNSOLVED, Epigraph, Measure, Part, PartSolution
from cvxdro.modeling.parts.without_points import NotTaken, PartWithoutPoints
from cvxdro.modeling.whole_support import sign_of
from cvxdro.numerics.constraints import without_open_ends
from cvxdro.numerics.regions import Box
from cvxdro.tolerances import SOLVER_NOISE

FEATURES = Step(
    "The cost falls in some convex functions g of the outcome, so bounds on them join the outcome",
    "ξ becomes (ξ, v),  with  g(ξ) ≤ v  in the support",
    r"\xi \to (\xi, v), \quad g(\xi) \le v",
)


class LiftedPart(Part):
    """It hands its work to `inner`, whose outcome starts with the entries of its own."""

    ambiguity: Any
    inner: PartWithoutPoints

    @property
    def points(self) -> Array:
        return self.ambiguity.anchors

    def check(self) -> None:
        self.ambiguity.check()
        self.inner.check()

    def measure(self, found: PartSolution = UNSOLVED, ambiguity: Any = None) -> Measure:
        return self.inner.measure()

    def distribution(self, found: PartSolution) -> Distribution:
        worst = self.inner.distribution(found)
        points = worst.points[:, : self.random.size].reshape(-1, *self.ambiguity.shape)
        return replace(worst, points=points)

    def derivation(self) -> list[Step]:
        return self.inner.derivation()

    def epigraph(self, lifter: Lifter, majorant: Majorant | None = None) -> Epigraph:
        return self.inner.epigraph(lifter)

    def _original_entries(self, longer: RandomVariable) -> cp.Expression:
        return cp.reshape(longer[: self.random.size], self.random.shape, order="C")


class ConcavePart(LiftedPart):
    """A cost that falls in convex functions of the outcome. The worst case keeps them tight."""

    def check(self) -> None:
        super().check()
        # A bound on a function holds the outcome inside that function's domain, which must not
        # cut the support. CVXPY's domain for an odd power is narrower than its true one.
        anywhere = AnyOutcome(self.random.base_set)
        for node in trees.walk(list(concave_features(self.cost, self.random))):
            for row in atom_domain(node) if trees.find(RandomVariable, node) else []:
                if type(row) in RELATIONS and not row.expr.is_nonpos():
                    outside = PartWithoutPoints(self.random, cp.max(row.expr), [], None, anywhere)
                    value, spread = outside.measure()
                    if value > SOLVER_NOISE * spread:
                        raise NotTaken(
                            f"{trees.as_written(node, 80)} is not concave, or not defined, on "
                            "the whole support. Narrow the support, or use a set that has points."
                        )

    @cached_property
    def inner(self) -> PartWithoutPoints:  # type: ignore[override]
        features = concave_features(self.cost, self.random)

        def of(z: cp.Expression) -> list[cp.Expression]:
            outcome = cp.reshape(trees.signed_like(self.random, z), self.random.shape, order="C")
            return [s * trees.substitute(g, {self.random: outcome}) for g, s in features.items()]

        longer = RandomVariable(self._longer_set(of), self.random.name())
        swaps = {self.random: trees.signed_like(self.random, self._original_entries(longer))}
        start = self.random.size
        for node, sign in features.items():
            bound = cp.reshape(longer[start : start + node.size], node.shape, order="C")
            swaps[node], start = sign * bound, start + node.size
        return PartWithoutPoints(longer, trees.substitute(self.cost, swaps), [], self.level)

    def _longer_set(self, features: Any) -> ExpectationAmbiguity:
        if isinstance(self.ambiguity, ExpectationAmbiguity):
            return self.ambiguity.with_features(features)
        region = self.ambiguity.region
        if not isinstance(region, Box):
            return on_features(region.variables[0], region.constraints, [], features)
        z = cp.Variable(len(region.low))
        walls = [*without_open_ends(z >= region.low), *without_open_ends(z <= region.high)]
        return on_features(z, walls, [], features)

    def derivation(self) -> list[Step]:
        return [FEATURES, *self.inner.derivation()]


class PerSamplePart(LiftedPart):
    """A recourse with a rule for each sample. Its value bounds that of a free recourse."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        longer = self.random.with_its_move
        ruled = {each: each.policy.expression for each in self.recourse if each.policy}
        swaps = ruled | {self.random: self._original_entries(longer)}
        rows = [row for row in self.constraints if trees.find(Recourse, row)]
        rows += [row for each in ruled for row in each.domain]
        self._rows = {row: trees.substitute(row, swaps) for row in rows}
        cost = trees.substitute(self.cost, swaps)
        self.inner = PartWithoutPoints(longer, cost, [*self._rows.values()], self.level)
        self.variables = list(dict.fromkeys([*self.variables, *self.inner.variables]))

    @property
    def staged_constraints(self) -> list[cp.Constraint]:
        return [row for row in self.constraints if row not in self._rows]

    def epigraph(self, lifter: Lifter, majorant: Majorant | None = None) -> Epigraph:
        found = self.inner.epigraph(lifter)
        for written, row in self._rows.items():
            rows = whole_support.near_the_samples(self.inner.ambiguity, row, lifter)
            if rows is None:
                raise ModelError(
                    f'Under rule="per-sample", {trees.as_written(written, 80)} must be written '
                    "with affine terms, maximum and abs, and no outcome may multiply the recourse."
                )
            found.constraints.extend(rows)
        return found


def takes_features(ambiguity: Ambiguity) -> bool:
    return isinstance(ambiguity, ExpectationAmbiguity | AnyOutcome)


def concave_features(cost: cp.Expression, random: RandomVariable) -> dict[Any, int]:
    """Return the curved functions of the outcome alone that enter the cost concavely.

    Each comes with 1 if it is convex and the cost falls in it, and -1 for the mirror image.
    """
    found: dict[Any, int] = {}
    leaves = [*cost.variables(), random]
    held = {leaf: cp.Parameter(leaf.shape, **sign_of(leaf)) for leaf in leaves}

    def visit(node: Any) -> None:
        turned = whole_support.in_the_outcome(node, random)
        if turned.is_affine():
            return
        if not node.variables() and (turned.is_convex() or turned.is_concave()):
            # The cost falls in an argument if it is convex when that argument is concave.
            sign, probe = 1 if turned.is_convex() else -1, cp.Variable(node.shape, **sign_of(node))
            bent = (cp.minimum if sign > 0 else cp.maximum)(probe, 2 * probe)
            if trees.substitute(cost, held | {node: bent}).is_convex():
                found[node] = sign
                return
        for child in node.args:
            visit(child)

    visit(cost)
    return found
