"""Check a cost and its constraints when a term is made, so that errors point at that line."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.anywhere import AnyNearOutcome, AnyOutcome, AnyPoint
from cvxdro.ambiguity.base import Ambiguity
from cvxdro.ambiguity.on_points.empirical import EmpiricalAmbiguity
from cvxdro.costs.domains import with_known_signs, with_true_curvature
from cvxdro.costs.lifting import Lifter
from cvxdro.costs.pieces.affine_pieces import structure_of
from cvxdro.costs.pieces.maxima import NotPiecewise
from cvxdro.errors import ModelError, shorten, warn
from cvxdro.expressions import monotonicity, splitting, trees
from cvxdro.expressions.convexity import dcp_error
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.modeling import whole_support
from cvxdro.modeling.parts import gridded, lifted, quadratic
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.parts.on_points import PartOnAGrid, PartOnPoints
from cvxdro.modeling.parts.without_points import NotTaken, PartWithoutPoints
from cvxdro.numerics.constraints import without_open_ends
from cvxdro.numerics.regions import Box

NEVER_NEGATIVE = (
    "If the outcome that multiplies it is never negative, give the set a support that says so, "
    "such as support=(0, None). For ExpectationAmbiguity, declare its variable nonneg=True."
)


def as_scalar_cost(cost: Any, function: str) -> cp.Expression:
    if isinstance(cost, int | float):
        cost = cp.Constant(cost)
    if not isinstance(cost, cp.Expression):
        raise ModelError(f"{function} takes a CVXPY expression, got {shorten(repr(cost), 60)}.")
    if cost.size != 1:
        raise ModelError(
            f"{function} takes a scalar cost, but this one has shape {cost.shape}. Reduce it with "
            "cp.sum, and mind that shapes (n, 1) and (n,) broadcast to (n, n)."
        )
    return cost


def as_constraints(subject_to: Any) -> tuple[cp.Constraint, ...]:
    constraints = tuple(subject_to) if isinstance(subject_to, Iterable) else (subject_to,)
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(
                f"subject_to takes CVXPY constraints, got {shorten(repr(constraint))}."
            )
    return tuple(part for row in constraints for part in without_open_ends(row))


def check_leaves_and_shapes(expressions: Sequence[Any], function: str) -> None:
    for node in trees.walk(expressions):
        if isinstance(node, cp.Variable) and node.is_complex():
            raise ModelError(
                f"{function} cannot hold the complex variable {node.name()}. Use one real variable "
                "for its real part and one for its imaginary part."
            )
        if _crosses_a_column_with_a_vector(node):
            n = node.shape[0]
            warn(
                f"In {shorten(node, 80)}, shapes ({n}, 1) and ({n},) broadcast to ({n}, {n}). "
                f"Flatten the column; or, if every pair is meant, reshape the other to (1, {n})."
            )


def _crosses_a_column_with_a_vector(node: Any) -> bool:
    shape: Any = getattr(node, "shape", ())
    if len(shape) != 2 or not shape[0] == shape[1] > 1 or not isinstance(node, cp.Expression):
        return False
    shapes = set()
    for arg in node.args:
        while trees.kind(arg) in ("broadcast_to", "negexpression"):
            arg = arg.args[0]
        shapes.add(getattr(arg, "shape", None))
    return {(shape[0], 1), (shape[0],)} <= shapes and trees.kind(node) != "mulexpression"


class Share(NamedTuple):
    """What one random variable has of a term's loss and of its constraints."""

    random: RandomVariable
    cost: cp.Expression
    constraints: list[cp.Constraint]


def written_in(cost: cp.Expression, constraints: Sequence[cp.Constraint]) -> list[RandomVariable]:
    """Return the random variables in a cost, its constraints and the bounds of their recourse."""
    recourse = trees.find(Recourse, cost, *constraints)
    bounds = [row for variable in recourse for row in variable.bound_constraints]
    return trees.find(RandomVariable, cost, *constraints, *bounds)


def random_variables_of(
    cost: cp.Expression, constraints: Sequence[cp.Constraint], function: str
) -> list[RandomVariable]:
    """Return a term's random variables. Its recourse may have got one from another term."""
    recourse, randoms = trees.find(Recourse, cost, *constraints), written_in(cost, constraints)
    if recourse and not randoms:
        elsewhere = [
            [s.cost, *s.constraints] for variable in recourse for s in variable.second_stages
        ]
        bounds = [row for r in trees.find(Recourse, *elsewhere) for row in r.bound_constraints]
        randoms = trees.find(RandomVariable, *elsewhere, *bounds)
        if len(randoms) != 1:
            raise ModelError(
                f"{function} has a Recourse variable but no one random variable for it to react "
                "to. Pass the constraints that link them as subject_to=[...]."
            )
    if not randoms:
        randoms = [RandomVariable(EmpiricalAmbiguity([0.0]))]
        randoms[0].placeholder = True
    return randoms


def shares_of(
    loss: cp.Expression,
    constraints: Sequence[cp.Constraint],
    randoms: Sequence[RandomVariable],
    level: float | None,
) -> list[Share]:
    """Split a term by random variable, and write its decision rules out."""
    if level is not None and len(randoms) > 1:
        raise splitting.coupling_error(f"max_cvar({loss}, ...)", randoms)
    shares = splitting.by_random_variable(loss, constraints, randoms)
    return [Share(random, *_with_rules(random, cost, held)) for random, cost, held in shares]


def couples(loss: cp.Expression, randoms: Sequence[RandomVariable], level: float | None) -> bool:
    """Return whether the worst case depends on how the random variables move together."""
    if len(randoms) < 2 or level is not None:
        return len(randoms) > 1
    try:
        splitting.by_owner(loss)
    except splitting.Inseparable:
        return True
    return False


def parts_of(
    shares: Sequence[Share],
    cost: cp.Expression,
    sense: int,
    level: float | None,
    function: str,
    over_support: bool = False,
) -> list[Part]:
    """Return a checked part for each share. The messages show `cost`, which the user wrote."""
    parts: list[Part] = []
    for random, share, held in shares:
        if not (share.is_convex() and all(row.is_dcp() for row in held)):
            share, *held = (_convex_by_its_signs(each, random) for each in [share, *held])
        check_no_stand_ins(
            [random], [v for expression in [share, *held] for v in expression.variables()]
        )
        ambiguity = _whole_support(random, share) if over_support else None
        kind = _kind_of_part(random, ambiguity or random.base_set, share, held)
        part = kind(random, share, held, level, ambiguity)
        if not (over_support or part.ambiguity.has_points):
            part = _in_a_form_that_it_takes(part)
        if not share.is_convex() and not _convex_at_points(part):
            if cost.is_convex() if sense > 0 else cost.is_concave():
                raise splitting.coupling_error(cost, [each.random for each in shares])
            error = dcp_error(cost, sense > 0, f"The argument of {function}")
            positive = Box(np.zeros(random.size), np.full(random.size, np.inf))
            can_say_so = not random.base_set.only_at_points
            if can_say_so and with_known_signs(share, positive).is_convex():
                raise cp.DCPError(f"{error} {NEVER_NEGATIVE}")
            raise error
        if all(parameter.value is not None for parameter in part.parameters):
            part.check()
        parts.append(part)
    for constraint in (row for part in parts for row in part.constraints):
        if not constraint.is_dcp():
            raise cp.DCPError(
                f"{shorten(constraint, 160)} in subject_to is not a convex constraint."
            )
    return parts


def _convex_by_its_signs(root: Any, random: RandomVariable) -> Any:
    """Return a cost or a constraint with the signs on the support, if that shows it is convex."""

    def is_convex(node: Any) -> bool:
        return node.is_dcp() if isinstance(node, cp.Constraint) else node.is_convex()

    if is_convex(root) or (box := whole_support.box_around(random.base_set)) is None:
        return root
    return signed if is_convex(signed := with_known_signs(root, box)) else root


def _kind_of_part(
    random: RandomVariable, ambiguity: Ambiguity, cost: cp.Expression, rows: list[cp.Constraint]
) -> Callable[..., Part]:
    if ambiguity.has_points:
        return PartOnPoints
    if any(each.rule for each in trees.find(Recourse, cost, *rows)):
        if ambiguity is not random.base_set:
            raise ModelError('max_over_support takes rule="affine", but not rule="per-sample".')
        return lifted.PerSamplePart
    if lifted.takes_features(ambiguity) and lifted.concave_features(cost, random):
        return lifted.ConcavePart
    return PartWithoutPoints


def _in_a_form_that_it_takes(part: Part) -> Part:
    """Return a part on a set with no points: by affine pieces, by quadratic ones, or on a grid."""
    if part.recourse or any(parameter.value is None for parameter in part.parameters):
        return part
    with suppress(NotTaken):
        part.check()
        return part
    same = part.random, part.cost, part.constraints, part.level
    if quadratic.pieces_under(part.ambiguity, part.cost, part.random):
        return quadratic.QuadraticPart(*same)
    grid = gridded.grid_for(part.ambiguity, part.cost)
    return part if grid is None else PartOnAGrid(*same, grid)


def check_no_stand_ins(randoms: Iterable[RandomVariable], variables: Sequence[cp.Variable]) -> None:
    stand_ins = {each: random.base_set for random in randoms for each in random.ambiguity.stand_ins}
    for variable in variables:
        if variable in stand_ins:
            raise ModelError(
                f"{variable.name()} describes the set {stand_ins[variable]!r}, and here it would "
                "become a decision. Write the model in RandomVariable(that set) instead. A set "
                "cannot depend on the decision."
            )


def _with_rules(
    random: RandomVariable, cost: cp.Expression, constraints: list[cp.Constraint]
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Return the cost and the constraints with each decision rule written out.

    A rule is an expression in ordinary variables, and its sign and bounds are constraints.
    """
    for each in (every := trees.find(Recourse, cost, *constraints)):
        each.react_to(random)
    ruled = [each for each in every if each.rule == "affine"]
    if not ruled:
        return cost, constraints
    swaps = {each: each.policy.expression for each in ruled if each.policy}
    rows = constraints + [row for each in ruled for row in each.domain]
    return trees.substitute(cost, swaps), [trees.substitute(row, swaps) for row in rows]


def _whole_support(random: RandomVariable, cost: cp.Expression) -> Ambiguity:
    """Return the set of all distributions on the random variable's support, in a form for this
    cost.
    """
    ambiguity: Any = random.base_set
    if ambiguity.only_at_points:
        return AnyPoint(ambiguity, ambiguity.points)
    if ambiguity.stays_near_its_samples:
        with suppress(NotPiecewise):
            structure_of(
                cost, ambiguity.moving, separable=ambiguity.separable, smooth=ambiguity.smooth
            )
            return AnyNearOutcome(ambiguity)
        whole_support.warn_of_the_whole_box(cost)
    has_a_box = isinstance(ambiguity.region, Box) or not ambiguity.parameters
    if has_a_box and not trees.find(Recourse, cost):
        region, valued = ambiguity.region, all(p.value is not None for p in cost.parameters())
        has_pieces = cache(lambda: valued and whole_support.pieces_on(region, cost) is not None)
        box = region if isinstance(region, Box) or has_pieces() else whole_support.as_a_box(random)
        corners = whole_support.corners_for(box, random, [cost])
        if corners is not None and (len(corners) <= 4 or not has_pieces()):
            true = with_true_curvature(cost, box)
            monotone = not random.shape and len(monotonicity.directions(true, random)) < 2
            if monotone or whole_support.in_the_outcome(true, random).is_quasiconvex():
                return AnyPoint(ambiguity, corners)
    return AnyOutcome(ambiguity)


def _convex_at_points(part: Part) -> bool:
    """Return whether the cost is convex in the decision at each of the set's points.

    DCP cannot tell the sign of a factor such as 250 - xi, but its values at the points can.
    """
    if not part.ambiguity.has_points or part.parameters:
        return False
    try:
        return Lifter(part.points, part.variables).expressions([part.cost])[0].is_convex()
    except cp.DCPError:
        return False
