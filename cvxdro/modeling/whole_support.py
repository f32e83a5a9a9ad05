"""Make constraints and the atoms' domains hold at every outcome, not only at a set's points."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, NonNeg, Zero

from cvxdro.costs.domains import with_true_curvature
from cvxdro.costs.lifting import RELATIONS, Lifter
from cvxdro.costs.pieces.affine_pieces import Structure, structure_of
from cvxdro.costs.pieces.maxima import NotPiecewise
from cvxdro.costs.pieces.slopes import SlopeReader
from cvxdro.costs.ranges import Ranges
from cvxdro.errors import ModelError, shorten, warn
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse, has_integers
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import picking
from cvxdro.numerics.regions import Box, Region
from cvxdro.tolerances import FEASIBLE

MAX_CORNER_COLUMNS = 12


class BeyondPoints(NamedTuple):
    """What must hold beyond a set's own points."""

    of_constraints: list[cp.Constraint]  # for `subject_to`, and for all that has a recourse
    of_domains: list[cp.Constraint]  # for the domains that the decision alone must meet

    @property
    def rows(self) -> list[cp.Constraint]:
        return self.of_constraints + self.of_domains


def everywhere(
    random: RandomVariable,
    constraints: Sequence[cp.Constraint],
    domains: Sequence[cp.Constraint],
    lifter: Lifter,
) -> BeyondPoints:
    """Return what `subject_to` and the atoms' domains ask beyond the set's own points.

    `lifter` is any for the model.
    """
    found = BeyondPoints([], [])
    if random.base_set.only_at_points:
        return found
    # One choice of the recourse must meet all of its constraints and domains together.
    staged = [row for row in [*constraints, *domains] if trees.find(Recourse, row)]
    if staged:
        found.of_constraints.extend(_at_corners(random, staged, lifter, domains))
    for rows, group in zip(found, (constraints, domains)):
        for row in group:
            if trees.find(RandomVariable, row) and not trees.find(Recourse, row):
                exact = _in_closed_form(random.base_set, row, lifter)
                rows += _at_corners(random, [row], lifter, domains) if exact is None else exact
    return found


def _in_closed_form(
    ambiguity: Any, row: cp.Constraint, lifter: Lifter
) -> list[cp.Constraint] | None:
    """Return a constraint with no recourse at every outcome, or None unless it has pieces."""
    if ambiguity.stays_near_its_samples:
        if (exact := near_the_samples(ambiguity, row, lifter)) is not None:
            return exact
        warn_of_the_whole_box(row)
    return by_pieces(ambiguity.region, row, lifter)


def near_the_samples(
    ambiguity: Any, row: cp.Constraint, lifter: Lifter
) -> list[cp.Constraint] | None:
    """Return a constraint at all that each sample can reach, or None unless it has pieces."""
    if type(row) not in RELATIONS:
        return None
    rows = []
    for side in _sides(row):
        try:
            structure = structure_of(side, ambiguity.moving, separable=ambiguity.separable)
        except NotPiecewise:
            return None
        if structure.nonlinear_factor is not None:
            return None
        lifter.require_lasting(structure.by_present_signs, row)
        pieces = structure.pieces(ambiguity.anchors, lifter.at_points)
        heights, limits = ambiguity.everywhere(pieces)
        zeros = cp.Constant(np.zeros(side.size * len(ambiguity.anchors)))
        rows += limits + pieces.under(heights, zeros)
    return rows


def warn_of_the_whole_box(node: object) -> None:
    warn(
        f"{shorten(node, 80)} is taken on the whole support, which is more than the ball reaches. "
        "For just that, write it with affine terms, maximum and abs."
    )


def _sides(row: cp.Constraint) -> list[cp.Expression]:
    """Return the expressions that a constraint keeps at or below zero."""
    if isinstance(row, Equality | Zero):
        return [row.expr, -row.expr]
    return [-row.expr if type(row) is NonNeg else row.expr]


def pieces_on(region: Region, expression: cp.Expression) -> Structure | None:
    """Return an expression's pieces, or None unless it is a maximum of bi-affine functions."""
    with suppress(NotPiecewise):
        moving = np.ones(region.anchor.size, dtype=bool)
        structure = structure_of(expression, moving, separable=region.separable)
        return structure if structure.nonlinear_factor is None else None
    return None


def by_pieces(region: Region, row: cp.Constraint, lifter: Lifter) -> list[cp.Constraint] | None:
    if type(row) not in RELATIONS:
        return None
    equality, rows = isinstance(row, Equality | Zero), []
    for side in _sides(row):
        if (structure := pieces_on(region, side)) is None:
            return None
        lifter.require_lasting(structure.by_present_signs, row)
        pieces = structure.pieces(region.anchor[None], lifter.at_points)
        if equality and isinstance(region, Box) and pieces.count == side.size:
            free = np.flatnonzero((region.low < region.high)[pieces.column])
            flat = cp.Constant(picking(free, len(pieces.column))) if free.size else None
            level = cp.Constant(0.0) + pieces.values == 0
            return [level] if flat is None else [level, flat @ pieces.slopes == 0]
        gains, limits = region.gains(pieces)
        rows += limits + pieces.under(pieces.values + gains, cp.Constant(np.zeros(side.size)))
    return rows


def in_the_outcome(expression: Any, random: RandomVariable) -> Any:
    """Return the expression with the outcome as its variable, and the decision as parameters."""
    leaves = [leaf for leaf in expression.variables() if not isinstance(leaf, Recourse)]
    swaps = {leaf: cp.Parameter(leaf.shape, **sign_of(leaf)) for leaf in leaves}
    return trees.substitute(
        expression, swaps | {random: cp.Variable(random.shape, **sign_of(random))}
    )


def convex_second_stage(
    cost: cp.Expression, constraints: Sequence[cp.Constraint], random: RandomVariable
) -> bool:
    """Return whether the least cost over any recourse is convex in the outcome."""
    if has_integers(trees.find(Recourse, cost, *constraints)):
        return False
    rows = (in_the_outcome(row, random) for row in constraints)
    return in_the_outcome(cost, random).is_convex() and all(row.is_dcp() for row in rows)


def sign_of(leaf: cp.Expression) -> dict[str, bool]:
    return {"nonneg": leaf.is_nonneg(), "nonpos": leaf.is_nonpos() and not leaf.is_nonneg()}


def box_around(ambiguity: Any) -> Box | None:
    """Return the smallest box around a set's outcomes, unless parameters may move its ends."""
    region = ambiguity.region
    if isinstance(region, Box):
        return region
    if not hasattr(ambiguity, "rounded_support") or trees.find(cp.Parameter, *region.constraints):
        return None
    return Box(*ambiguity.rounded_support)


def as_a_box(random: RandomVariable) -> Region:
    """Return the region of the outcomes, as a box if its constraints only state one."""
    region: Any = random.base_set.region
    if isinstance(region, Box) or (box := box_around(random.base_set)) is None:
        return region
    (z,), rows = region.variables, region.constraints
    is_plain = not any(value for key, value in z.attributes.items() if key not in sign_of(z))
    if not is_plain or any(type(row) not in RELATIONS for row in rows):
        return region
    sides = [trees.substitute(side, {z: random}) for row in rows for side in _sides(row)]
    if any(side.variables() for side in sides):
        return region
    # A solver found the ends, so the box is drawn in by its error.
    width = np.where(np.isfinite(box.high - box.low), box.high - box.low, 0.0)
    ranges = Ranges((box.low + FEASIBLE * width)[None], (box.high - FEASIBLE * width)[None])
    return box if all(ranges(side)[1].max() <= 0 for side in sides) else region


def corners_for(region: Region, random: RandomVariable, expressions: Sequence[Any]) -> Array | None:
    """Return the corners that these can tell apart, if the region is a box with few enough."""
    used = SlopeReader(np.ones(random.size, dtype=bool)).columns_in(*expressions)
    if not isinstance(region, Box) or len(used) > MAX_CORNER_COLUMNS:
        return None
    corners = region.corners(used)
    return corners if np.isfinite(corners).all() else None


def _at_corners(
    random: RandomVariable,
    constraints: list[cp.Constraint],
    lifter: Lifter,
    domains: Sequence[cp.Constraint],
) -> list[cp.Constraint]:
    """Return the constraints at the corners of the support.

    Where they are convex in the outcome and any recourse, the corners stand for the whole box.
    `domains` tells a message which of them the user did not write.
    """
    ambiguity, recourse = random.base_set, trees.find(Recourse, *constraints)
    everything = constraints + [row for each in recourse for row in each.domain]
    if not trees.find(RandomVariable, *everything):
        return []
    region = as_a_box(random)
    turned = [in_the_outcome(with_true_curvature(row, region), random) for row in everything]
    exact = all(row.is_dcp() or (not recourse and row.is_dqcp()) for row in turned)
    exact &= not has_integers(recourse)
    corners, rows = corners_for(region, random, everything), []
    if corners is None and ambiguity.data.cutoffs:
        corners = np.array(ambiguity.support)
        exact &= all(type(row) in RELATIONS and row.expr.is_affine() for row in turned)
        rows = _along_open_ends(random, everything, lifter) if exact else []
    if corners is None or not exact:
        _report(random, constraints, domains, exact)
    if corners is None:
        return []
    lifted = lifter.moved_to(corners)
    return (
        rows
        + [new for row in constraints for new in lifted.constraint(row)]
        + lifted.recourse_bounds()
    )


def _along_open_ends(
    random: RandomVariable, constraints: list[cp.Constraint], lifter: Lifter
) -> list[cp.Constraint]:
    """Return constraints that keep these true along each open end.

    An affine constraint holds along a ray if one step along it uses up none of its slack.
    """
    rows, ambiguity = [], random.base_set
    for cutoff in ambiguity.data.cutoffs:
        on_ray = lifter.moved_to(np.array([np.mean(ambiguity.support), cutoff.outcome]))
        for row, both in zip(constraints, on_ray.expressions([row.expr for row in constraints])):
            rows.append(RELATIONS[type(row)](both[1::2] - both[::2]))
    return rows


def _report(
    random: RandomVariable,
    rows: list[cp.Constraint],
    domains: Sequence[cp.Constraint],
    convex: bool,
) -> None:
    reason = (
        f"the support is not a bounded box of at most {MAX_CORNER_COLUMNS} columns"
        if convex
        else "it is not convex in the outcome, together with any recourse"
    )
    written, ambiguity = [row for row in rows if row not in set(domains)], random.base_set
    text = shorten(", ".join(map(str, written or rows)), 100)
    # A cost that has a domain is evaluated on points under any set, and its cones hold it there.
    if written and not ambiguity.has_points:
        raise ModelError(
            f"{type(ambiguity).__name__} cannot make {text} hold for every outcome: {reason}. "
            "Write it with affine terms, maximum and abs, or use a set that has points."
        )
    subject = f"{text} in subject_to" if written else f"An atom's domain, {text},"
    remedy = (
        "Raise n_points, or leave a margin."
        if written
        else "Constrain the decision to leave a margin."
    )
    warn(
        f"{subject} is enforced at the set's points and may fail between or beyond them: "
        f"{reason}. {remedy}"
    )
