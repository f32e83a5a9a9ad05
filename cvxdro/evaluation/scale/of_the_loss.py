"""What a gap in the loss is measured against where the loss hardly varies with the outcome.

`Maximize(x)` under a limit on a CVaR has no spread of its own. But the outcome still sets a
*length* in x: the step that matters as much as the outcome does. The loss's change over that step
is the constraint's spread times its multiplier. All of this is measured at the decision, so neither
the units, nor a shift, nor the start of a search has any say.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdro.evaluation.feasibility.listing import Listing
from cvxdro.evaluation.layout import Layout
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.evaluation.scale.probes import Probe, finite_sizes, uneven
from cvxdro.expressions.leaves import FactMultiplier
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import FAINT
from cvxdro.tolerances import FLOAT_NOISE, LAST_BITS, NEAR_ZERO

FEW_ENTRIES, MOST_LINKS = 12, 4
SHORT = 1e-3  # of a step: one so short that even a steep loss looks quadratic over it
RISKLESS = 1e-3  # of the loss's size: a larger spread is scale enough
NEARBY = 0.1  # of a variable's largest entry
NEAR_ENOUGH = 100.0  # deviations from zero: with outcomes further off, x's size is a mere shift
UNRELATED = 0.01  # of the loss's own size: its scale if no outcome bears on it at all
PERFECT_FIT = 1e-5  # of how much a cost varies nearby, or of a step: the scale of a loss of zero
# A number that tends to zero shows no units. These two are shares of `Scale._units_at`.
AT_ZERO = 1e-12  # an entry of x has arrived
OFF_ZERO = 1e-9  # slopes are taken no nearer, since at zero one may be infinite
NOTHING = 1e-24  # absolute: the gap for a loss that is zero but for its rounding


class Scale:
    """It keeps its tapes, so a method can ask it at every step."""

    def __init__(self, model: Model, layout: Layout, loss: OuterFunction, listing: Listing) -> None:
        self._layout, self._loss, self._listing = layout, loss, listing
        self._probes = {part: Probe.of(part, layout) for part in model.all_parts}
        is_a_price = [isinstance(variable, FactMultiplier) for variable in layout.variables]
        self._prices = np.repeat(np.array(is_a_price, dtype=bool), layout.sizes)

    def at(self, x: Array, losses: Array, spread: float) -> tuple[float, float]:
        """Return the loss's scale apart from its own `spread`, and the error of rounding in it."""
        x = np.where(self._prices, 0.0, x)  # see `Part.measure_to_judge_by`
        value = self._loss(losses, x)
        if not np.isfinite(value):
            return 0.0, 0.0
        units = self._units_at(x, losses)
        nearest = OFF_ZERO * units
        off_zero = np.where(np.abs(x) < nearest, np.where(x < 0, -nearest, nearest), x)
        (slopes,), (weights,), (size,) = map(finite_sizes, self._loss.slopes(losses, off_zero))
        costs, entries = self._costs(weights), self._outside_the_terms
        entries = entries[slopes[entries] > 0] if slopes[entries].any() else entries
        here = _Neighbourhood(self._loss, x, losses, value, entries, costs)

        # A perfect fit costs nothing on the outcomes, and far more between them.
        between = sum(weight * probe.spread_between_outcomes(x) for weight, probe in costs)
        of_a_fit = _faint(value, between)
        if np.isfinite(self._lengths_at_zero).any():
            # Between the outcomes, columns that cancel each other no longer do, by any amount.
            step = PERFECT_FIT * finite_sizes(self._lengths_at_zero)
            nearby = sum(weight * probe.change(x, step) for weight, probe in costs)
            of_a_fit = min(of_a_fit, max(abs(value), nearby))
        scale = max(self._by_steps(here, spread), of_a_fit)

        # Rounding blurs each entry of x by a tiny step, and each sum by a share of its terms.
        # At a kink, such as a penalty's, x can stay on the gentle side.
        arrived = AT_ZERO * units
        blur = FLOAT_NOISE * np.abs(x) + np.where(np.abs(x) <= arrived, arrived, 0.0)
        ends = self._loss(losses, off_zero + np.outer([0, 1, -1], uneven(blur)))
        with np.errstate(invalid="ignore"):
            rounding = finite_sizes(ends[1:] - ends[0]).min() + FLOAT_NOISE * size
        rounding += sum(weight * probe.change(off_zero, blur, min) for weight, probe in costs)
        # A second stage that is not needed is still a solver's answer, and not exactly zero.
        for weight, term in zip(weights, self._loss.terms):
            staged = (self._probes[part] for part in term.parts if part.recourse)
            rounding += FLOAT_NOISE * weight * sum(probe.cost_of_a_recourse(x) for probe in staged)
        if value == rounding == 0:  # a flat loss is at its least, and only the bound has noise
            return scale, LAST_BITS
        return scale, float(rounding + NOTHING * (abs(value) <= rounding))

    def curved_size(self, x: Array, losses: Array) -> tuple[float, Array]:
        """Return the size of the costs' curved atoms, and a step that changes them by a little.

        Both are zero unless the outcome only multiplies the decision, as in log(1 + ξ x).
        """
        if np.isfinite(self._lengths_at_zero).any():
            return 0.0, np.zeros(len(x))
        costs = self._costs(finite_sizes(self._loss.slopes(losses, x)[1][0]))
        size = sum(weight * probe.size_of_curved_atoms(x) for weight, probe in costs)
        step = np.divide(SHORT, self._rates, out=np.zeros(len(x)), where=self._rates > 0)
        for _ in range(2):  # the first step may be too long to show the slope
            change = sum(weight * probe.change(x, SHORT * step) for weight, probe in costs) / SHORT
            step = step * (NEARBY * size / change if change else 0.0)
        return size, uneven(step)

    def _costs(self, weights: Array) -> list[tuple[float, Probe]]:
        """Return the loss's parts that have no recourse, each with its term's weight."""
        weighted = zip(weights, self._loss.terms)
        return [(w, self._probes[p]) for w, term in weighted for p in term.parts if not p.recourse]

    def lengths(self, x: Array, wanted: Array, *, nearby: bool = False) -> Array:
        """Return the step in each entry that matters as much as an outcome does, or infinity.

        If none of the `wanted` entries meets an outcome, constraints pass the lengths on to them.
        In ξ x the outcome has no say at x = 0, so they can also be read `nearby`.
        """
        step = NEARBY * self._sizes_of_neighbours(x) if nearby else 0.0
        step = np.maximum(step, self._layout.whole * (x == 0))
        lengths, there = np.full(len(x), np.inf), x + np.where(x < 0, -step, step)
        for probe in self._probes.values():
            lengths = np.minimum(lengths, probe.lengths(there))
        if wanted.size and not np.isfinite(lengths[wanted]).any():
            return self.through_constraints(x, lengths)
        return lengths

    @cached_property
    def _lengths_at_zero(self) -> Array:
        """Those that the outcome sets by itself, as the target of a regression does."""
        return self.lengths(np.zeros(self._layout.size), np.zeros(0, dtype=int))

    @cached_property
    def units(self) -> Array:
        """A unit for each entry: 1, or less if it meets a large column, or matters sooner."""
        return np.minimum(self._lengths_at_zero, 1 / np.maximum(self._rates, 1.0))

    def _units_at(self, x: Array, losses: Array) -> Array:
        """Return `units`, made smaller for an entry in which the model is steep at x."""
        if np.all(np.abs(x) > OFF_ZERO * self.units):
            return self.units
        slopes = [self._loss.slopes(losses, x).in_x[0]]
        slopes += [
            probe.typical_slopes(x) for probe in self._probes.values() if not probe.is_staged
        ]
        return np.minimum(self.units, 1 / np.maximum(finite_sizes(np.array(slopes)).max(axis=0), 1))

    @cached_property
    def _rates(self) -> Array:
        """The largest slope of each entry where it meets an outcome."""
        rates = np.zeros(self._layout.size)
        for slopes in self.meeting_slopes(np.zeros(self._layout.size)):
            rates = np.maximum(rates, finite_sizes(slopes).max(axis=0, initial=0.0))
        return rates

    def _sizes_of_neighbours(self, x: Array) -> Array:
        """Return the size at which each entry would matter as much as its variable's largest."""
        found, cuts = [np.zeros(0)], np.cumsum(self._layout.sizes)[:-1]
        for sizes, rates in zip(np.split(np.abs(x), cuts), np.split(self._rates, cuts)):
            rates = np.where(rates > 0, rates, rates.max(initial=0.0) or 1.0)
            effect = np.max(sizes * rates, initial=0.0)
            found.append(np.minimum(sizes.max(initial=0.0), effect / rates))
        return np.concatenate(found)

    @cached_property
    def remoteness(self) -> float:
        """How many deviations from zero the remotest outcome is, and at least 1."""
        return max([1.0, *(probe.remoteness for probe in self._probes.values())])

    def meeting_slopes(self, x: Array) -> Iterator[Array]:
        """Yield a table for each part. Together they would grow with the square of the items."""
        return (probe.meeting_slopes(x) for probe in self._probes.values())

    def _by_steps(self, here: "_Neighbourhood", spread: float) -> float:
        """Return the loss's size, kept near its change over a step of the outcome's making."""
        x, size = here.x, abs(here.value)
        # An entry that hardly touches a term has a length far beyond any that the model shows.
        largest = np.abs(x).max(initial=0.0)
        longest = max([largest, 1.0, *(probe.deviation for probe in self._probes.values())])

        def steps(lengths: Array) -> Array:
            # No step in an integer is shorter than 1.
            return np.where(
                np.isfinite(lengths), np.clip(lengths, self._layout.whole, longest), 0.0
            )

        if spread > RISKLESS * size:
            return 0.0
        lengths = self.lengths(x, here.entries)
        outside, inside = here.changes(steps(lengths))
        # The steep side of a penalty must not make a loss look like zero beside it.
        gentle = sum(here.changes(steps(lengths), min)) or inside
        of_the_terms = min(_faint(size, inside), max(size, PERFECT_FIT * gentle))
        scale = max(float(np.clip(size, NEAR_ZERO * outside, outside)), of_the_terms)
        if spread <= RISKLESS * sum(here.changes(np.abs(x))):
            # The decision takes next to no risk, which a neighbour of it would.
            nearby = here.changes(steps(self.lengths(x, here.entries, nearby=True)))
            scale = max(scale, FAINT * min(size, sum(nearby)))
        if scale or spread:
            return scale
        # Either no outcome bears on the loss, or the loss is flat here, and so at its least.
        unshifted = largest * min(1.0, NEAR_ENOUGH / self.remoteness)
        unrelated = here.changes(np.where(np.isfinite(lengths), 0.0, unshifted))
        return UNRELATED * min(size, sum(unrelated) or np.inf)

    @cached_property
    def _outside_the_terms(self) -> Array:
        """The entries of the variables that the loss has outside its terms."""
        used = [variable in self._loss.variables for variable in self._layout.variables]
        return np.flatnonzero(np.repeat(np.array(used, dtype=bool), self._layout.sizes))

    def through_constraints(self, x: Array, lengths: Array) -> Array:
        """Give each entry with no length the step that makes up for the others' in a constraint."""
        if not np.isfinite(lengths).any():
            return lengths
        found = [check.all_cuts(x) for check in self._listing.deterministic.plain]
        rows = sp.vstack(
            [sp.coo_array((0, len(x))), *(sp.coo_array(cuts.slopes) for cuts in found)], "coo"
        )
        sizes = finite_sizes(rows.data)
        for _ in range(MOST_LINKS):
            moves = sizes * finite_sizes(lengths)[rows.col]
            moved = np.bincount(rows.row, moves, rows.shape[0])[rows.row]
            linked, reached = (moved > 0) & (sizes > 0), np.full(len(x), np.inf)
            np.minimum.at(reached, rows.col[linked], moved[linked] / sizes[linked])
            lengths = np.where(np.isfinite(lengths), lengths, reached)
        return lengths


class _Neighbourhood(NamedTuple):
    """The loss around x. `entries` enter it outside its terms, and `costs` have their weights."""

    loss: OuterFunction
    x: Array
    losses: Array
    value: float
    entries: Array
    costs: list[tuple[float, Probe]]

    def changes(self, steps: Array, pick: Any = max) -> tuple[float, float]:
        """Return the loss's change over these steps, outside its terms and inside them."""
        inside = sum(
            weight * probe.change(self.x, SHORT * steps, pick) for weight, probe in self.costs
        )
        return self._outside(steps), inside / SHORT

    def _outside(self, steps: Array) -> float:
        """Return the median change as one entry takes its step."""
        entries = self.entries[steps[self.entries] > 0]
        if not (entries := entries[:: 1 + len(entries) // FEW_ENTRIES]).size:
            return 0.0
        moves = (entries[:, None] == np.arange(len(steps))) * steps
        tried = np.concatenate([self.x + share * moves for share in (1, -1, SHORT, -SHORT)])
        changes = finite_sizes(self.loss(self.losses, tried) - self.value)
        long, short = changes.reshape(2, 2, -1).max(axis=1)
        changes = np.minimum(long, short / SHORT**2)
        changes = np.sort(changes[changes > 0])
        return float(changes[(len(changes) - 1) // 2]) if changes.size else 0.0


def _faint(value: float, variation: float) -> float:
    """Return the scale of a loss that does not vary at the decision, but by this much nearby."""
    return float(np.clip(abs(value), PERFECT_FIT * variation, FAINT * variation))
