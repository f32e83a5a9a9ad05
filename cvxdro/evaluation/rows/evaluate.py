"""A cost or an objective at outcomes of the user's choosing."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro.ambiguity.on_points.empirical import EmpiricalAmbiguity
from cvxdro.costs import second_stage
from cvxdro.costs.numeric import costs_at
from cvxdro.errors import DataError, ModelError, shorten
from cvxdro.evaluation.decision import Decision, outcomes_of
from cvxdro.evaluation.layout import Layout
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.evaluation.rows.each_outcome import excesses_at
from cvxdro.expressions import labels, trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array, as_points, frames
from cvxdro.modeling import checks
from cvxdro.modeling.model import Model, is_ratio
from cvxdro.modeling.priced.joint import columns_in, with_joint_rows
from cvxdro.modeling.provenance import warn_if_a_column_has_two_meanings
from cvxdro.modeling.terms import WorstCase

Samples = ArrayLike | Mapping[RandomVariable, ArrayLike]
Tables = Mapping[RandomVariable, Array]


def evaluate(
    cost: Any, samples: Samples, *, subject_to: Iterable[cp.Constraint] | None = None
) -> Array:
    """Return the cost at each sample, at the variables' present values.

    Parameters
    ----------
    cost : scalar expression, or a problem
        A term stands for its own cost and `subject_to`, also in a sum with others. A problem, or
        anything that holds one such as a `Tuning`, stands for its objective. Each sample counts as
        the only outcome, so a CVaR gives its loss there.
    samples : array of shape (N,) or (N, m)
        For several random variables, a dict from each to its samples, or a frame that has all
        their columns.
    subject_to : constraints, optional
        The constraints on `Recourse` variables, for a cost or one term. By default they are those
        of the term that uses them. A second stage with no rule is solved at each sample, for that
        term's cost.

    Returns
    -------
    array of shape (N,)
        The cost at each sample. It is inf, or -inf for a profit, where no second stage is feasible,
        and where an affine rule breaks its constraints, its sign or its bounds.

    See Also
    --------
    certify : Bounds the true mean of these costs.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> demand = dro.RandomVariable(dro.EmpiricalAmbiguity([1, 2, 6]))
    >>> order = cp.Variable(value=3.0)
    >>> dro.evaluate(cp.abs(order - demand), [1, 7])
    array([2., 4.])
    """
    # A result has a decision of its own, whatever has been solved since.
    if (decision := getattr(cost, "_frozen", None)) is None and hasattr(cost, "_frozen"):
        raise ModelError(f"There is no decision to evaluate: the model is {cost.status}.")
    cost, samples = getattr(cost, "problem", cost), frames.eager(samples)
    constraints = None if subject_to is None else checks.as_constraints(subject_to)
    if decision is None and not isinstance(cost, cp.Problem):
        cost = checks.as_scalar_cost(cost, "evaluate")
        if isinstance(cost, WorstCase) or not trees.find(WorstCase, cost):
            samples = with_joint_rows(samples, trees.find(WorstCase, cost), "samples")
            return _of_a_cost(cost, samples, constraints)
    if constraints is not None:
        raise ModelError(
            "evaluate takes subject_to with a cost or one term. In a problem or a sum each term "
            "has its own, so leave it out."
        )
    if isinstance(cost, cp.Expression):
        return _of_a_sum(cost, samples)
    decision = decision or Decision.of(Model(cost, ratio=is_ratio(cost)))
    model = decision.model
    with decision.held():
        written = [row for term in model.all_terms for row in term.subject_to]
        rules = _constraints_on_rules([term.cost for term in model.all_terms], written)
        return model.sense * _losses(decision, decision.outer.loss, rules, samples)


def _of_a_sum(total: cp.Expression, samples: Samples) -> Array:
    terms = trees.find(WorstCase, total)
    costs, written = [t.cost for t in terms], [row for t in terms for row in t.subject_to]
    rules = _constraints_on_rules(costs, written + _declared(costs, written))
    _require_values(total, *rules)
    # The sum need not be convex, but this one is, and has the same terms.
    weights = OuterFunction(total, Layout(total.variables())).weights or [1.0] * len(terms)
    convex = sum(abs(weight) * term.sense * term for weight, term in zip(weights, terms))
    decision = Decision.of(Model(cp.Problem(cp.Minimize(convex))))
    sense = -1 if total.is_concave() and not total.is_convex() else 1
    loss = OuterFunction(sense * total, decision.evaluator.layout).at_decision(decision.x)
    return sense * _losses(decision, loss, rules, samples)


def _losses(
    decision: Decision, loss: OuterFunction, rules: list[cp.Constraint], samples: Samples
) -> Array:
    if loss.weights is None:
        raise ModelError(
            f"{shorten(loss.expression, 60)} does not add up its terms, so one row has no cost of "
            "its own. Evaluate each term, or score all the rows by compare_decisions."
        )
    used = [part.random for term in loss.terms for part in term.parts]
    randoms = [r for r in [*used, *trees.find(RandomVariable, *rules)] if not r.placeholder]
    # An objective may hold no outcome. The samples are then checked against the constraints'.
    samples = with_joint_rows(samples, loss.terms, "samples")
    tables, count = _tables([*dict.fromkeys(randoms)] or decision.model.random_variables, samples)
    costs = np.zeros((count, len(loss.terms)))
    for column, term in zip(costs.T, loss.terms):
        for part in term.row_parts:
            outcomes = np.zeros(count) if part.random.placeholder else outcomes_of(part, tables)
            column += decision.costs_or_ruin(part, outcomes)
    return np.where(_is_broken(rules, tables, count), np.inf, loss(costs))


def _of_a_cost(
    cost: cp.Expression, samples: Samples, constraints: Sequence[cp.Constraint] | None
) -> Array:
    sense, written, is_declared = 1, constraints, constraints is None
    if isinstance(cost, WorstCase):
        if constraints is None:
            held = (part.second_stage_constraints(cost.solution_for(part)) for part in cost.parts)
            constraints = [row for rows in held for row in rows]
            written = [*cost.subject_to, *_declared([cost.cost], cost.subject_to)]
        sense, cost = cost.sense, cost.cost
    elif constraints is None:
        written = _declared([cost], [])
        # It is a profit if only profits use its rules.
        sense = max((s.sense for rule in _ruled(cost) for s in rule.second_stages), default=1)
    if constraints is None and _free(cost):
        sense = second_stage.declared_sense(cost)
        constraints = second_stage.declared_constraints(cost)
    staged = [row for row in constraints or () if _free(row)]
    rules = _constraints_on_rules([cost], labels.aligned([cost, *(written or ())])[1:])
    chooser = second_stage.chosen_by(cost) if is_declared and _free(cost) else None
    roots = [cost, *staged, *([] if chooser is None else [chooser])]
    roots = [*map(_with_rules_applied, labels.aligned(roots))]
    _require_values(*roots, *rules)
    roots = _with_bounds_as_constraints(roots)

    randoms = trees.find(RandomVariable, *roots)
    tables, count = _tables(trees.find(RandomVariable, *roots, *rules), samples)
    points, (cost, *others) = _in_one_variable(roots, randoms, tables, count)
    if _free(cost, *others):
        staged = [each for each in others if isinstance(each, cp.Constraint)]
        objective = next((each for each in others if isinstance(each, cp.Expression)), None)
        costs = sense * second_stage.least_costs(sense * cost, staged, points, objective)
    else:
        costs = costs_at(cost, points)
    return np.where(_is_broken(rules, tables, count), sense * np.inf, costs)


def _with_bounds_as_constraints(roots: list[Any]) -> list[Any]:
    """Write out the bounds that hold an outcome, so that its rows are found and put in."""
    bounded = [
        each for each in _free(*roots) if trees.find(RandomVariable, *each.bound_constraints)
    ]
    swaps = {each: each.without_bounds() for each in bounded}
    bounds = [row for each in bounded for row in each.bound_constraints]
    return [trees.substitute(root, swaps) for root in [*roots, *bounds]] if swaps else roots


def _require_values(*roots: Any) -> None:
    leaves = [leaf for root in roots for leaf in root.variables() + root.parameters()]
    trees.require_values([leaf for leaf in leaves if not isinstance(leaf, Recourse)], "evaluate")


# Affine rules


def _ruled(*roots: Any) -> list[Recourse]:
    return [each for each in trees.find(Recourse, *roots) if each.rule == "affine"]


def _free(*roots: Any) -> list[Recourse]:
    """Return the recourse that is chosen afresh at each sample."""
    return [each for each in trees.find(Recourse, *roots) if each.rule != "affine"]


def _with_rules_applied(expression: Any) -> Any:
    ruled = _ruled(expression)
    for each in ruled:
        if each.policy is None or each.intercept is None:
            raise ModelError(f"The rule {each.name()} has no value yet. Solve the problem first.")
    return trees.substitute(expression, {r: r.policy.expression for r in ruled if r.policy})


def _declared(costs: Sequence[cp.Expression], written: Sequence[cp.Constraint]) -> list[Any]:
    """Return what other terms ask of the costs' rules, if the `written` constraints ask nothing."""
    covered = set(_ruled(*written))
    rules = [each for each in _ruled(*costs) if each not in covered and each.second_stages]
    return [row for rule in rules for row in second_stage.declared_constraints(rule)]


def _constraints_on_rules(
    costs: Sequence[cp.Expression], written: Sequence[cp.Constraint]
) -> list[cp.Constraint]:
    """Return the constraints that the rules must meet by themselves, with the rules written out."""
    rows = [row for row in written if _ruled(row) and not _free(row)]
    rows += [row for rule in _ruled(*costs, *written) for row in rule.domain]
    return [*map(_with_rules_applied, dict.fromkeys(rows))]


def _is_broken(rules: Sequence[cp.Constraint], tables: Tables, count: int) -> Array:
    alike: dict[tuple[RandomVariable, ...], list[cp.Constraint]] = {}
    for row in rules:
        alike.setdefault(tuple(trees.find(RandomVariable, row)), []).append(row)
    broken = np.zeros(count, dtype=bool)
    for randoms, rows in alike.items():
        points, rows = _in_one_variable(rows, randoms, tables, count)
        broken |= np.any(excesses_at(rows, points), axis=0)
    return broken


# Samples


def _tables(randoms: Sequence[RandomVariable], samples: Samples) -> tuple[Tables, int]:
    """Return each random variable's outcomes, and how many there are."""
    if not isinstance(samples, Mapping):
        named = frames.is_frame(samples) and all(r.ambiguity.data.columns for r in randoms)
        if len(randoms) > 1 and not named:
            raise ModelError(
                "This cost has several random variables. Pass a dict from each to its samples, or "
                "build their sets from named columns and pass a frame."
            )
        warn_if_a_column_has_two_meanings(randoms)
        first, samples = samples, dict.fromkeys(randoms, samples)
    else:
        first = next(iter(samples.values()), [])
    tables = {}
    for random in randoms:
        if random not in samples:
            raise DataError(f"samples has no entry for the random variable {shorten(random)}.")
        names = random.ambiguity.data.columns
        tables[random] = as_points(samples[random], random.shape, "samples", names)
    counts = [*map(len, tables.values())] or [len(first) if isinstance(first, Sized) else 1]
    if len(set(counts)) > 1:
        raise DataError(f"samples must have one length for all variables, got {counts}.")
    if not counts[0]:
        raise DataError("samples is empty. Pass at least one outcome.")
    return tables, counts[0]


def _in_one_variable(
    roots: Sequence[Any], randoms: Sequence[RandomVariable], tables: Tables, count: int
) -> tuple[Array, list[Any]]:
    """Return the points of one variable that stands for several, and the roots written in it."""
    if len(randoms) < 2:
        return tables[randoms[0]] if randoms else np.zeros(count), list(roots)
    points = np.column_stack([tables[random] for random in randoms])
    joint = RandomVariable(EmpiricalAmbiguity(points))
    swaps = columns_in(joint, randoms)
    return points, [trees.substitute(root, swaps) for root in roots]
