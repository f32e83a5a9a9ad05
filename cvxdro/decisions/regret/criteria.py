"""The two public ways to a regret: find the least, or bound that of a given decision."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals, inputs
from cvxdro.certificates.between_points import UNSEEN
from cvxdro.decisions.regret.branching import MOST_ENTRIES
from cvxdro.decisions.regret.curves import curves
from cvxdro.decisions.regret.result import Regret
from cvxdro.decisions.regret.search import Search, Witness, run
from cvxdro.decisions.regret.separation import SeparationProblem
from cvxdro.errors import DependenceWarning, ModelError, warn
from cvxdro.evaluation import repairing
from cvxdro.evaluation.decision import Decision
from cvxdro.evaluation.outer import weights_in_the_loss
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.inputs.order import dependence_message
from cvxdro.modeling.guarantee import Guarantee, guarantee_of
from cvxdro.modeling.model import Model
from cvxdro.modeling.terms import WorstCase
from cvxdro.reformulation import blocks, finite_program
from cvxdro.reformulation.blocks import SeparableProblem
from cvxdro.solvers import gate, storing
from cvxdro.solvers.cuts.oracle import ExactOracle
from cvxdro.solvers.cuts.start import first_stage_constraints, first_trial
from cvxdro.solvers.result import Outcome, Recorder, Values


def minimize_regret(
    problem: cp.Problem,
    *,
    tol: float = 1e-3,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Regret:
    """Find the decision whose worst regret is least, and return a bound on that regret.

    The regret is what another decision would save if the distribution were known. The variables
    are left at the decision, and `problem.value` at its worst-case objective. At the time limit or
    after Ctrl-C you get the best decision so far, with a warning.

    Parameters
    ----------
    problem : cvxpy.Problem
        Its objective adds up deterministic costs and `max_expectation` terms on sets with points,
        or it is the mirror image for a profit. Terms on one random variable share its distribution.
    tol : float
        The gap between `value` and `lower`, as a share of the regret. It is reached for up to three
        coupled variables, and for any number of blocks that share no variable or constraint.
    time_limit : float, optional
        Seconds, after which you get the best result so far, with a warning. Its `value` is infinite
        unless every block has a bound by then. Setting up and one quick step are always done.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one in a terminal or a notebook.

    Returns
    -------
    Regret
        The bound on the regret, and the comparator that saves most.

    See Also
    --------
    max_regret : Bounds the regret of a decision that you have.

    References
    ----------
    G. Perakis and G. Roels, "Regret in the newsvendor model with partial information", 2008.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> demand = dro.RandomVariable(dro.DivergenceAmbiguity([0, 10], divergence="tv", radius=1))
    >>> order = cp.Variable()
    >>> problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(order - demand))))
    >>> round(dro.minimize_regret(problem).value, 1), round(float(order.value), 1)
    (5.0, 5.0)
    """
    return _regret(Model(problem), False, tol, time_limit, progress)


def max_regret(
    problem: cp.Problem,
    *,
    tol: float = 1e-3,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Regret:
    """Return a bound on the regret of the variables' present values, which stay as they are.

    The decision may come from anywhere, such as a smaller set on the same samples.

    Parameters
    ----------
    problem : cvxpy.Problem
        A problem with worst-case terms.
    tol : float, default 1e-3
        The gap to reach between `value` and `lower`, as a share of the regret.
    time_limit : float, optional
        Seconds, after which you get the best result so far, with a warning. Its `value` is infinite
        unless every block has a bound by then. Setting up and one quick step are always done.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one in a terminal or a notebook.

    Returns
    -------
    Regret
        The bound, and the comparator that saves most.

    See Also
    --------
    minimize_regret : Finds the decision too.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def median(rows):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable(name="x")
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> problem = median([1, 2, 6])
    >>> problem.var_dict["x"].value = 5.0
    >>> print(round(dro.max_regret(problem).value, 2))
    1.0
    """
    model = Model(problem)
    trees.require_values(model.variables, "max_regret")
    repairing.required(Decision.of(model))
    return _regret(model, True, tol, time_limit, progress)


def _regret(
    model: Model, fixed: bool, tol: float, time_limit: Any, progress: bool | None
) -> Regret:
    tol, recorder = inputs.as_positive(tol, "tol"), Recorder(time_limit)
    weights = _checked_weights(model)
    cvxpy_internals.forget_canonical_forms(model.variables)
    with storing.untouched(model):
        constraints = _constraints(model)
        x = trees.pack(model.variables) if fixed else _feasible_start(model, constraints)
        searches = _searches(_separable_problem(model, weights, constraints), x, tol, fixed)
        run(searches, recorder, progress)
        witnesses = [witness for search in searches for witness in search.witnesses()]
        separations = [separation for search in searches for separation in search.separations]
        decision = _by_variable(
            model, separations, [x for search in searches for x in search.decisions]
        )
    regret = _result(model, searches, witnesses)
    stopped, allowed = recorder.out_of_time, sum(each.allowed_gap for each in witnesses)
    frozen: Decision | None
    if fixed:
        frozen = Decision.of(model)
        frozen.audit()
        is_least = True
    else:
        settled = all(search.settled for search in searches)
        proposal = Outcome(
            cp.OPTIMAL if settled else cp.USER_LIMIT,
            regret.value,
            stats=cvxpy_internals.SolverStats("regret", recorder.seconds),
            decision=decision,
            lower=sum(search.lower for search in searches),
        )
        # One `tol` is for the bound on this decision's regret, and one for the least regret.
        verdict = gate.judge(model, proposal, criterion=lambda _: (regret.value, 2 * allowed))
        gate.announce(verdict._replace(warning="") if verdict.gap < np.inf else verdict)
        storing.store(model, verdict)
        frozen, is_least = verdict.frozen, verdict.status == cp.OPTIMAL
    if not (is_least and regret.value - regret.lower <= allowed):
        warn(_shortfall(regret, separations, stopped, is_least))
    return replace(regret, _frozen=frozen)


def _checked_weights(model: Model) -> Array:
    """Return each term's factor in the loss, or refuse a model that has no regret to work out."""
    instead = "Or use problem.solve(), which minimises the worst case."
    for term in trees.find(WorstCase, model.loss):
        if term.level or term.over_support or term.is_a_probability:
            raise ModelError(
                f"Regret compares means, and the objective has {term.function}. Use "
                f"max_expectation there; {term.function} may stand in a constraint. {instead}"
            )
        for part in (part for part in term.parts if not part.random.base_set.has_points):
            raise ModelError(
                f"Regret needs a set with points, and {part.owner} has none. Use "
                f"UnimodalAmbiguity, CDFBandAmbiguity or DivergenceAmbiguity. {instead}"
            )
    if any(term.multiplier_variables for term in model.terms):
        raise ModelError(
            'Regret cannot be worked out with dependence="any", or with facts from &. For facts '
            f"under a set a that has points, write a & DiscreteAmbiguity(a.points, ...). {instead}"
        )
    if not model.variables:
        raise ModelError("The problem has no variable, so there is no decision to regret.")
    if (
        model.has_integers
        or any(part.recourse for part in model.parts)
        or any(v.is_complex() for v in model.variables)
    ):
        raise ModelError(
            f"Regret cannot be worked out with {model.obstacle_to_subgradients()}. Use real "
            'variables, and rule="affine" for a Recourse. ' + instead
        )
    if (weights := weights_in_the_loss(model)) is None:
        raise ModelError(
            f"Regret needs an objective that only adds up its terms and sure costs. {instead}"
        )
    return weights


def _constraints(model: Model) -> list[cp.Constraint]:
    """Return the constraints on a decision or a comparator, the worst-case ones in dual form."""
    rows = [row for group in first_stage_constraints(model) for row in group]
    if model.robust_constraints:
        alone = Model(cp.Problem(cp.Minimize(0), model.robust_constraints))
        rows += finite_program.apply(alone)[0].constraints
    return rows


def _feasible_start(model: Model, constraints: list[cp.Constraint]) -> Array:
    in_the_loss = Model(
        cp.Problem(cp.Minimize(model.loss + 0 * sum(cp.sum(v) for v in model.variables)))
    )
    trial = first_trial(ExactOracle(in_the_loss), constraints, warm=False)
    if trial is None:
        raise ModelError(
            "The problem is infeasible, so there is no decision to regret. After problem.solve(), "
            "explain(problem) names the constraints that conflict."
        )
    trees.unpack(in_the_loss.variables, trial.x)
    return trees.pack(model.variables)


def _separable_problem(
    model: Model, weights: Array, constraints: list[cp.Constraint]
) -> SeparableProblem:
    """Return the model's blocks. A few that share rows stay one, which branching bounds exactly."""
    found = blocks.split(model, weights)
    few = sum(variable.size for variable in model.variables) <= MOST_ENTRIES
    if found is None or (few and found.shared_rows.size):
        found = blocks.as_one_block(model, weights, constraints)
        found.blocks[0].parts = [(weight, part) for weight, part in found.blocks[0].parts if weight]
    return found


def _searches(separable: SeparableProblem, x: Array, tol: float, fixed: bool) -> list[Search]:
    """Return one search for each separate block, and one for all that share rows."""
    shared, separations = separable.shared, [SeparationProblem(block) for block in separable.blocks]
    tied = [separation for separation in separations if separation.block.shared.any()]
    searches = (
        [Search(tied, shared, [x[c.block.entries] for c in tied], tol, fixed)] if tied else []
    )
    no_rows = shared.some(np.zeros(0, dtype=int))
    for separation in (each for each in separations if not each.block.shared.any()):
        separation.block.shared = separation.block.shared[:0]
        searches.append(Search([separation], no_rows, [x[separation.block.entries]], tol, fixed))
    return searches


def _by_variable(
    model: Model, separations: Sequence[SeparationProblem], vectors: Sequence[Array]
) -> dict[cp.Variable, Array]:
    x = np.zeros(sum(variable.size for variable in model.variables))
    for separation, vector in zip(separations, vectors):
        x[separation.block.entries] = vector
    return trees.by_variable(model.variables, x)


def _result(model: Model, searches: list[Search], witnesses: list[Witness]) -> Regret:
    separations = [separation for search in searches for separation in search.separations]
    promise = _guarantee(model)
    notes = list(promise.assumptions)
    notes += [] if all(each.proved for c in separations for each in c.outcomes) else [UNSEEN]
    notes += (
        ["the best decision meets the same constraints"]
        if model.robust_constraints or model.chances
        else []
    )
    distributions = {r: law for each in witnesses for r, law in each.distributions.items()}
    lower = sum(each.regret for each in witnesses)
    upper = sum(search.upper for search in searches)
    if lower - upper > sum(each.allowed_gap for each in witnesses):
        warn("A rival saves more than the bound on the regret allows, so that bound is void.")
        upper = np.inf
    one_variable = len(separations) == 1 and separations[0].size == 1
    return Regret(
        value=max(upper, lower, 0.0),
        lower=lower,
        rival=Values(_by_variable(model, separations, [each.comparator for each in witnesses])),
        distribution=next(iter(distributions.values()))
        if len(distributions) == 1
        else distributions,
        problem=model.problem,
        alpha=None if promise.kind == "none" else promise.alpha,
        guarantee=promise.kind,
        assumptions="; ".join(notes),
        _reason=promise.reason,
        _curves=partial(curves, model, separations[0].block, searches[0].decisions[0])
        if one_variable
        else None,
    )


def _guarantee(model: Model) -> Guarantee:
    """Return the sets' guarantee, if it is one of holding the whole true distribution."""
    if any(part.ambiguity.coverage.per_term for part in model.parts):
        return Guarantee(
            "none", "the default radius of a divergence ball covers one mean, not all at once."
        )
    promise = guarantee_of(model)
    if promise.kind != "none":
        for found in {part.ambiguity.data.dependence for part in model.parts} - {""}:
            warn(dependence_message(found), DependenceWarning)
    return promise


def _shortfall(
    regret: Regret, separations: list[SeparationProblem], stopped: bool, is_least: bool
) -> str:
    coupled = max(
        sum(c.size for c in separations if c.block.shared.any()), *(c.size for c in separations)
    )
    if stopped:
        reason = "The search was stopped early"
    elif coupled > MOST_ENTRIES:
        reason = f"{coupled} variables are coupled, and the gap closes for up to {MOST_ENTRIES}"
    else:
        reason = "The search did not reach tol"
    better = "" if is_least else " A better decision may exist."
    return f"{reason}. The regret lies between {regret.lower:.4g} and {regret.value:.4g}.{better}"
