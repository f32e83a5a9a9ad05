"""What a gap in the loss is measured against where the loss hardly varies with the outcome.

`Maximize(x)` under a limit on a CVaR has no spread of its own. But the outcome still sets a
*length* in x: the step that matters as much as the outcome does. The loss's change over that step
is the constraint's spread times its multiplier. All of this is measured at the decision, so neither
the units, nor a shift, nor the start of a search has any say.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxdro.evaluation.feasibility.listing import Listing
from cvxdro.evaluation.layout import Layout
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.evaluation.scale.probes import Probe, finite_sizes, uneven
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import FAINT
from cvxdro.tolerances import FLOAT_NOISE, NEAR_ZERO

FEW_ENTRIES, MOST_LINKS = 12, 4
SHORT = 1e-3  # of a step: one so short that even a steep loss looks quadratic over it
UNRELATED = 0.01  # of the loss's own size: its scale if no outcome bears on it at all
PERFECT_FIT = 1e-5  # of how much a cost varies nearby: the scale of a loss of zero
# A number that tends to zero shows no units, so these three are absolute.
AT_ZERO = 1e-15  # an entry of x has arrived
OFF_ZERO = 1e-9  # slopes are taken no nearer, since at zero one may be infinite
NOTHING = 1e-24  # a loss has arrived


class Scale:
    """It keeps its tapes, so a method can ask it at every step."""

    def __init__(self, model: Model, layout: Layout, loss: OuterFunction, listing: Listing) -> None:
        self._layout, self._loss, self._listing = layout, loss, listing
        self._probes = {
            term: [Probe(part, layout) for part in term.parts if not part.recourse]
            for term in [*model.terms, *model.chances.values()]
        }

    def at(self, x: Array, losses: Array, spread: float) -> tuple[float, float]:
        """Return the loss's scale apart from its own `spread`, and the error of rounding in it."""
        value = self._loss(losses, x)
        if not np.isfinite(value):
            return 0.0, 0.0
        off_zero = np.where(np.abs(x) < OFF_ZERO, np.where(x < 0, -OFF_ZERO, OFF_ZERO), x)
        (slopes,), (weights,), (size,) = map(finite_sizes, self._loss.slopes(losses, off_zero))
        probes = [(w, p) for term, w in zip(self._loss.terms, weights) for p in self._probes[term]]
        scale = self._by_steps(x, losses, value, slopes > 0, probes, unrelated=not spread)
        between = sum(weight * probe.spread_between_outcomes(x) for weight, probe in probes)
        scale = max(scale, _faint(value, between))
        # Rounding blurs each entry of x by a tiny step, and each sum by a share of its terms.
        blur = FLOAT_NOISE * np.abs(x) + AT_ZERO
        ends = self._loss(losses, off_zero + np.outer([0, 1, -1], uneven(blur)))
        with np.errstate(invalid="ignore"):
            rounding = finite_sizes(ends - ends[0]).max() + FLOAT_NOISE * size + NOTHING
        rounding += sum(weight * probe.change(off_zero, blur) for weight, probe in probes)
        return scale, float(rounding)

    def lengths(self, x: Array) -> Array:
        """Return the step in each entry that matters as much as an outcome does, or infinity."""
        lengths = np.full(len(x), np.inf)
        for probe in self._every_probe():
            lengths = np.minimum(lengths, probe.lengths(x))
        return lengths

    def _every_probe(self) -> Iterator[Probe]:
        return (probe for probes in self._probes.values() for probe in probes)

    def _by_steps(
        self,
        x: Array,
        losses: Array,
        value: float,
        felt: Array,
        probes: list[tuple[float, Probe]],
        unrelated: bool,
    ) -> float:
        """Return the loss's size, kept near its change over a step of the outcome's making."""
        entries, lengths = self._outside_the_terms, self.lengths(x)
        entries = entries[felt[entries]] if felt[entries].any() else entries
        if entries.size and not np.isfinite(lengths[entries]).any():
            lengths = self._through_constraints(x, lengths)

        def changes(steps: Array) -> tuple[float, float]:
            """Return the loss's change outside its terms, and inside them."""
            inside = sum(weight * probe.change(x, SHORT * steps) for weight, probe in probes)
            return self._change(
                x, losses, value, steps, entries[steps[entries] > 0]
            ), inside / SHORT

        # An entry that hardly touches a term has a length far beyond any that the model shows.
        largest = np.abs(x).max(initial=0.0)
        longest = max([largest, 1.0, *(probe.deviation for probe in self._every_probe())])
        outside, inside = changes(np.where(np.isfinite(lengths), np.minimum(lengths, longest), 0.0))
        if outside or inside or not unrelated:
            kept_near = float(np.clip(abs(value), NEAR_ZERO * outside, outside))
            return max(kept_near, _faint(value, inside))
        # Either no outcome bears on the loss, or the loss is flat here, and so at its least.
        steps = np.where(np.isfinite(lengths), 0.0, largest)
        return UNRELATED * min(abs(value), sum(changes(steps)) or np.inf)

    @cached_property
    def _outside_the_terms(self) -> Array:
        """The entries of the variables that the loss has outside its terms."""
        used = [variable in self._loss.variables for variable in self._layout.variables]
        return np.flatnonzero(np.repeat(np.array(used, dtype=bool), self._layout.sizes))

    def _change(self, x: Array, losses: Array, value: float, steps: Array, entries: Array) -> float:
        """Return the median change of the loss as one entry takes its step. The terms stay."""
        if not (entries := entries[:: 1 + len(entries) // FEW_ENTRIES]).size:
            return 0.0
        moves = (entries[:, None] == np.arange(len(x))) * steps
        tried = np.concatenate([x + share * moves for share in (1, -1, SHORT, -SHORT)])
        changes = finite_sizes(self._loss(losses, tried) - value).reshape(2, 2, -1).max(axis=1)
        changes = np.minimum(changes[0], changes[1] / SHORT**2)
        changes = np.sort(changes[changes > 0])
        return float(changes[(len(changes) - 1) // 2]) if changes.size else 0.0

    def _through_constraints(self, x: Array, lengths: Array) -> Array:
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


def _faint(value: float, variation: float) -> float:
    """Return the scale of a loss that does not vary at the decision, but by this much nearby."""
    return float(np.clip(abs(value), PERFECT_FIT * variation, FAINT * variation))
