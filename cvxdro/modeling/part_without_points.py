"""A part whose set is a Wasserstein ball, which needs the cost's affine pieces."""

from collections.abc import Collection
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import Distribution
from cvxdro.ambiguity.wasserstein import WassersteinAmbiguity
from cvxdro.costs.affine_pieces import affine_pieces, linear_part, refusal
from cvxdro.costs.lifting import Lifter
from cvxdro.costs.tape import Tape
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.part import NOTHING, Epigraph, Finding, Part


class PartWithoutPoints(Part):
    ambiguity: WassersteinAmbiguity
    _found: tuple[Array, list[cp.Expression], list[cp.Expression]] | None = None

    @property
    def points(self) -> Array:
        return self.ambiguity.samples

    def check(self) -> None:
        if self.recourse or self.constraints:
            raise ModelError(
                "WassersteinAmbiguity has no fixed points at which to choose a Recourse or enforce "
                "subject_to. Use ConfidenceBandAmbiguity, or write it with cp.maximum."
            )
        self.pieces()

    def pieces(self) -> tuple[list[cp.Expression], list[cp.Expression]]:
        """The pieces and their linear parts. Which pieces there are depends on the parameters."""
        at = trees.pack(self.parameters)
        if self._found is None or not np.array_equal(self._found[0], at):
            pieces = affine_pieces(self.cost)
            self._found = at, pieces, [linear_part(piece) for piece in pieces]
        return self._found[1:]

    @property
    def _unit_outcomes(self) -> Array:
        return np.eye(self.random.size).reshape(-1, *self.random.shape)

    def _numbers(self) -> tuple[Array, Array]:
        """The pieces' slopes (K, m) and their values at the samples (K, N)."""
        pieces, linear = self.pieces()
        tables = []
        for roots, points in ((linear, self._unit_outcomes), (pieces, self.ambiguity.samples)):
            tape = Tape(roots, self.variables)
            with np.errstate(all="ignore"):
                values = tape.forward(tape.bind(points), trees.pack(self.variables))
            tables.append(
                np.array([np.broadcast_to(values[k][:, 0], len(points)) for k in tape.roots])
            )
        return tables[0], tables[1]

    def worst_value(self, found: Finding = NOTHING, ambiguity: Any = None) -> float:
        slopes, values = self._numbers()
        if not np.isfinite(values).all():
            return np.inf
        return self.ambiguity.worst_value(slopes, values, self.level)

    def distribution(self, found: Finding) -> Distribution:
        return self.ambiguity.worst_distribution(*self._numbers(), self.level)

    def epigraph(self, lifter: Lifter, cases: Collection[int]) -> Epigraph:
        pieces, linear = self.pieces()
        slopes = Lifter(self._unit_outcomes, self.variables).expressions(linear)
        for piece, slope in zip(pieces, slopes):
            if not slope.is_affine():
                raise refusal(f"the slope of {shorten(piece)} is not affine in the variables")
        dual, gains = self.ambiguity.majorant(slopes)
        return self._epigraph(dual, lifter.expressions(pieces), gains)
