"""The three exact forms of the constraint  inf P(g(x, ξ) ≤ 0) ≥ level."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.ambiguity.base import Step
from cvxdro.costs.lifting import Lifter
from cvxdro.costs.pieces.slopes import is_number
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import monotonicity, trees
from cvxdro.inputs import Array
from cvxdro.modeling import whole_support
from cvxdro.modeling.chance import big_m, quantiles
from cvxdro.modeling.chance.scores import in_one_score
from cvxdro.modeling.parts.probability import ProbabilityPart
from cvxdro.numerics.pieces import picking
from cvxdro.tolerances import ROUNDING

EXACT_FORMS = (
    "There is one for an event that is monotone in one column, or (but for a band) in one fixed "
    "sum of columns; for one affine inequality under moments with no support; and for a set whose "
    "outcomes are its rows. To show that an event is monotone, write the outcome in it once, and "
    "give any variable that multiplies it a sign, such as nonneg=True."
)
REMEDY = "max_cvar(excess, level) <= 0 is a safe substitute for excess <= 0, under every set."


class Form(NamedTuple):
    """Ordinary constraints that say the same as a chance constraint."""

    rows: list[cp.Constraint]
    step: Step
    excess: cp.Expression | None = None  # g, which a solver leaves a rounding error above zero
    points: Array = np.zeros(1)  # the outcomes at which it does
    has_booleans: bool = False


def exact_form(
    part: ProbabilityPart, level: float, others: Sequence[cp.Constraint], symbolic: bool
) -> Form:
    """Return the form for the least probability `level`, or for at most 1 - `level` of an event.

    `others` are the problem's plain constraints, which may bound the variables.
    """
    event, strict = part.event, part.sense > 0
    if strict and event.excess.size > 1:
        raise ModelError(
            f"A limit on the probability that {shorten(event.text, 80)} all hold has no exact "
            f"form. Use min_probability for what must hold. {REMEDY}"
        )
    if symbolic and part.ambiguity.parameters:
        raise ModelError("reformulate cannot keep a chance constraint right as its set changes.")
    g = -event.excess if strict else event.excess
    makers: list[Callable[[], Form | None]] = [
        lambda: _as_a_cone(part, g, level),
        lambda: _at_a_quantile(part, g, level, symbolic),
        lambda: _with_booleans(part, g, level, others, symbolic),
    ]
    form = next(filter(None, (make() for make in makers)), None)
    if form is None or not all(row.is_dcp() for row in form.rows):
        raise ModelError(
            f"The probability of {shorten(event.text, 80)} under {part.owner} has no exact convex "
            f"form that the DCP rules show. {EXACT_FORMS} {REMEDY}"
        )
    return form


def _no_least_decision(part: ProbabilityPart) -> ModelError:
    return ModelError(
        f"The ends of {shorten(part.event.text, 60)} count, and under {part.owner} an outcome can "
        "lie exactly on one. A decision would have to be just beyond it, so none is the best. Say "
        "what must hold instead, as in min_probability(demand <= stock) >= 0.95."
    )


def _at_a_quantile(
    part: ProbabilityPart, g: cp.Expression, level: float, symbolic: bool
) -> Form | None:
    """Return g(x, q) ≤ 0, if g is monotone in one number whose worst-case quantile is q."""
    ambiguity = part.ambiguity
    for true, score in in_one_score(g, part.random, symbolic):
        if len(ways := monotonicity.directions(true, score)) != 1:
            continue
        way = ways.pop()
        quantile, is_an_atom = quantiles.worst_quantile(part, score, way, level)
        if part.sense > 0 and is_an_atom:
            raise _no_least_decision(part)
        if not np.isfinite(quantile):
            raise ModelError(
                f"No finite value has the probability {level:g} under every distribution of "
                f"{ambiguity!r}. Give the set a support, or lower the level."
            )
        fixed = cp.Constant(np.full(score.shape, quantile))
        there = trees.substitute(
            true, {k: fixed for k in trees.walk([true]) if trees.alike(k, score)}
        )
        _require_finite(there, part, quantile)
        step = Step(
            f"The event is monotone in {trees.as_written(score, 40)}, so it is enough, and needed, "
            f"that it holds at the worst-case quantile q = {quantile:.6g}",
            "g(x, q) ≤ 0",
            r"g(x, q) \le 0",
        )
        return Form([there <= 0], step, there)
    return None


def _require_finite(there: cp.Expression, part: ProbabilityPart, quantile: float) -> None:
    """Refuse an event that has an infinite number or a divisor of zero at its quantile."""
    nodes = list(trees.walk([there]))
    divisors = [node.args[1] for node in nodes if trees.kind(node) == "divexpression"]
    with np.errstate(all="ignore"):
        values = [trees.dense(node.value) for node in nodes if node.args and is_number(node)]
        values += [1 / trees.dense(each.value) for each in divisors if is_number(each)]
    if not all(np.isfinite(each).all() for each in values):
        raise ModelError(
            f"{shorten(part.event.text, 80)} must hold at the worst-case quantile {quantile:g}, "
            "where it is not finite. Lower the level, or move that end of the support."
        )


def _as_a_cone(part: ProbabilityPart, g: cp.Expression, level: float) -> Form | None:
    """Return the form of Calafiore and El Ghaoui (2006), for one affine inequality."""
    ambiguity: Any = part.ambiguity
    if (
        g.size > 1
        or not hasattr(ambiguity, "quantile_spread")
        or np.isfinite(ambiguity.support).any()
    ):
        return None
    structure = whole_support.pieces_on(ambiguity.region, g)
    if structure is None or len(structure.block) > 1 or structure.smooth:
        return None
    lifter = Lifter(ambiguity.anchors, part.variables, symbolic=True)
    pieces, spread = (
        structure.pieces(ambiguity.anchors, lifter.at_points),
        ambiguity.quantile_spread(level),
    )
    if part.sense > 0 and not spread.size:
        raise _no_least_decision(part)
    slopes = pieces.table(ambiguity.anchors[0].size)[:, 0]
    margin = cp.norm(spread.T @ slopes) if spread.size else cp.Constant(0.0)
    step = Step(
        "The event is aᵀξ + b ≤ 0, so by Cantelli's inequality it is a second-order cone. With an "
        "exact mean μ and a covariance Σ, κ is the square root of level / (1 − level)",
        "b + μᵀa + κ ‖Σ^½ a‖ ≤ 0",
        r"b + \mu^\top a + \kappa\,\|\Sigma^{1/2} a\| \le 0",
    )
    return Form([pieces.values + margin <= 0], step, pieces.values + margin)


def _with_booleans(
    part: ProbabilityPart,
    g: cp.Expression,
    level: float,
    others: Sequence[cp.Constraint],
    symbolic: bool,
) -> Form | None:
    """Return g(x, ξ_s) ≤ M_s z_s, with a boolean z_s for each outcome that may fail."""
    ambiguity: Any = part.ambiguity.at_present_values()
    if not ambiguity.only_at_points or not g.is_convex():
        return None
    if part.sense > 0:
        raise _no_least_decision(part)
    if symbolic and trees.find(cp.Parameter, g, *others):
        raise ModelError("reformulate cannot keep a bound M right as the parameters change.")
    points, row_of = np.unique(ambiguity.points, axis=0, return_inverse=True)
    z, row_of = cp.Variable(len(points), boolean=True, name="z"), row_of.ravel()
    most = big_m.highest_at_each_outcome(g, part.random, points, others)
    lifted = Lifter(points, part.variables).expressions([g])[0]
    switches = picking(np.tile(np.arange(len(points)), g.size), len(points))
    switches.data *= np.maximum(most, 0.0).T.ravel()
    rows = [lifted <= switches @ z]
    if hasattr(ambiguity, "nominal_risk"):
        weights, risk = np.bincount(row_of, ambiguity.weights), ambiguity.nominal_risk(1 - level)
        # In units of the lightest row, equal weights are whole numbers, which suits HiGHS.
        unit = weights[weights > 0].min()
        counts, room = weights / unit, risk / unit * (1 + ROUNDING)
        whole = np.abs(counts - counts.round()).max() < ROUNDING * counts.max()
        limit = counts.round() @ z <= np.floor(room) if whole else counts @ z <= room
        rows.append(limit if risk >= 0 else z == 0)
    else:
        dual = ambiguity.majorant(abilities.all_cases(ambiguity))
        rows += [*dual.constraints, z[row_of] <= dual.ceiling, dual.value <= 1 - level]
    step = Step(
        f"Each of the {len(points):,} outcomes has a boolean z_s that lets it fail. M_s is the "
        "most that g can be there",
        "g(x, ξ_s) ≤ M_s z_s,   sup E z ≤ 1 − level",
        r"g(x, \xi_s) \le M_s z_s, \quad \sup \mathrm{E}\,z \le 1 - \text{level}",
    )
    return Form(rows, step, g, points, has_booleans=True)
