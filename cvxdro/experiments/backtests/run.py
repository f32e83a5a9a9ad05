"""The public way to a backtest."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cvxdro import inputs
from cvxdro.decisions.policies.policy import Policy
from cvxdro.errors import CvxdroWarning, DataError, ModelError, warn
from cvxdro.evaluation.upper_bounds import every_column
from cvxdro.experiments.backtests.periods import Entries, Simulation, States
from cvxdro.experiments.backtests.result import Backtest, summarised
from cvxdro.experiments.backtests.scoring import Entry, Scorer, compare_with_first
from cvxdro.experiments.parallel import run_jobs, workers_for
from cvxdro.inputs import times
from cvxdro.inputs.timeline import Timeline
from cvxdro.modeling.plug_ins import PLUG_IN, Numbers, follow_the_rows

MOST_WARNINGS = 5


def backtest(
    policies: Any,
    outcomes: Any,
    *,
    features: Any = None,
    start: Any,
    time: Any = None,
    by: Any = None,
    gap: int = 0,
    state: Any = None,
    transition: Callable[..., Any] | None = None,
    refit: int = 1,
    support: Any = None,
    alpha: float = 0.1,
    max_cost: float | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Backtest:
    """Decide each period from the periods before it, and bound the costs and the savings.

    The bounds hold under any dependence, season or drift. They are about the periods that were
    tested, and say nothing about a future that differs. A saving was not luck if its
    `least_saving` is positive, and is a fair gain only if the policy was `feasible`.

    Parameters
    ----------
    policies : dict from labels to a `Policy` or a ``model(rows)``, or just one of those
        Savings are against the first. They are copied, and stay as they are.
    outcomes : array or frame
        One row for each observation.
    features : array or frame, optional
        For each row, what was known before its outcome.
    start : int or time
        The first period to decide. A whole number counts the periods before it.
    time : column or index level, optional
        Rows with one time are one period, and the rows may come in any order. An index with no
        name is "index". Without `time`, each row is a period, and the oldest comes first.
    by : column or index level, optional
        The name of each row's series. A forecaster is fitted on all series together. Without a
        forecaster, each series is decided from its own past.
    gap : int, default 0
        How many periods late an outcome becomes known.
    state : object, optional
        The first state, such as the stock. Each policy and each series has its own copy.
    transition : callable, optional
        ``transition(state, decision, outcome)`` returns the next state, from the variables'
        values by name and the period's row.
    refit : int, default 1
        The periods from one fit to the next.
    support : (low, high) or dict of such pairs by column, optional
        What the outcomes can be, from what you know. A bound on a cost needs this or `max_cost`.
    alpha : float, default 0.1
        The chance that any of the bounds is false.
    max_cost : float, optional
        The most that one row can cost. For a profit it is minus the least profit.
    n_jobs : int, default 1
        Workers, through joblib. The numbers do not depend on it.
    progress : bool, optional
        Whether to show a progress bar. By default a long run shows one in a terminal.

    Returns
    -------
    Backtest
        The costs, decisions and states of every row, and a summary with bounds.

    See Also
    --------
    Policy : A model, with a forecaster or a rule of thumb.
    certify : Bound the cost of one decision from independent rows.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def median(rows):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable()
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> result = dro.backtest({"last": dro.Policy(median, window=1)}, [1, 3, 2], start=1)
    >>> result.costs["last"].round(4)
    array([2., 1.])
    """
    timeline = Timeline.of(features, outcomes, time, by)
    by_label, gap = _labelled(policies, timeline), inputs.as_count(gap, "gap", 0)
    first, last = timeline.first_period(start, gap), len(timeline.times.labels)
    refit, alpha = inputs.as_count(refit, "refit"), inputs.as_alpha(alpha)
    _check_state(state, transition, by_label, timeline)
    top = None if inputs.is_unlimited(max_cost) else inputs.as_floats(max_cost, "max_cost")
    if top is not None and top.ndim:
        raise DataError("max_cost must be one number: the most that a whole row can cost.")
    outcome = every_column(int(np.prod(timeline.outcomes.shape[1:])))
    scorer = Scorer(support, None if top is None else float(top), outcome)
    simulation = Simulation([*by_label.values()], timeline, gap, scorer, States(state, transition))

    spans = [range(k, min(k + refit, last)) for k in range(first, last, refit)]
    jobs = _jobs(simulation, spans, workers_for(n_jobs))
    results = run_jobs(simulation.run, jobs, n_jobs=n_jobs, description="fits", progress=progress)
    done: Entries = {}
    for (*_, so_far), result in zip(jobs, results):
        done |= result or so_far
    if not done:
        raise KeyboardInterrupt
    wanted = timeline.rows_in(first, last)
    rows = wanted[timeline.period[wanted] <= timeline.period[max(row for _, row in done)]]
    table = [[done.get((k, row)) for k in range(len(by_label))] for row in rows]
    compare_with_first(table, outcome)
    found = summarised(dict(zip(by_label, zip(*table))), timeline, rows, alpha, scorer.max_cost)
    _note_plug_ins(done)
    _report(found, list(done.values()))
    if (finished := sum(map(all, table))) < len(wanted):
        warn(f"The backtest was stopped after {finished:,} of {len(wanted):,} rows.")
    return found


def _jobs(simulation: Simulation, spans: list[range], workers: int) -> list[tuple[Any, ...]]:
    """Split the work by time, or by series and policy where a state ties the periods together."""
    policies, series = range(len(simulation.policies)), np.arange(len(simulation.timeline.names))
    if workers == 1 or simulation.states.transition is None:
        return [([span], policies, series, {}) for span in spans]
    if len(series) >= workers:
        return [(spans, policies, group, {}) for group in np.array_split(series, workers)]
    return [(spans, [policy], group, {}) for policy in policies for group in series[:, None]]


def _labelled(policies: Any, timeline: Timeline) -> dict[Any, Policy]:
    if not isinstance(policies, Mapping):
        name = getattr(getattr(policies, "model", policies), "__name__", "policy")
        policies = {name: policies}
    if not policies:
        raise DataError("policies is empty. Pass a Policy, a model, or a dict of them.")
    found = {k: each if isinstance(each, Policy) else Policy(each) for k, each in policies.items()}
    for label, policy in found.items():
        policy._checked_window()
        if policy.forecaster is not None and timeline.features is None:
            raise DataError(f"The policy {label!r} has a forecaster. Pass features= for it.")
    return found


def _check_state(
    state: Any, transition: Any, policies: dict[Any, Policy], timeline: Timeline
) -> None:
    if state is None and transition is None:
        return
    if state is None or not callable(transition):
        raise DataError(
            "Pass both state=, the first state, and transition=, a function "
            "transition(state, decision, outcome) that returns the next."
        )
    if not any(policy._asks_for("state") for policy in policies.values()):
        raise ModelError("A state was given, but no model or rule has a parameter named `state`.")
    twice = (np.diff(timeline.period) == 0) & (np.diff(timeline.series) == 0)
    if twice.any():
        raise DataError(
            f"A series has several rows in period {timeline.when(timeline.period[twice.argmax()])}"
            ", and a state moves once in a period. Pass by= to tell them apart, or add them up."
        )


def _note_plug_ins(done: Entries) -> None:
    """Add a warning if a policy's numbers changed from one fit to the next."""
    fits: dict[int, list[Numbers]] = {}
    for (policy, _), entry in done.items():
        if entry.numbers:
            fits.setdefault(policy, []).append(entry.numbers)
    if any(map(follow_the_rows, fits.values())):
        next(iter(done.values())).warnings += ((CvxdroWarning, PLUG_IN),)


def _report(found: Backtest, entries: list[Entry]) -> None:
    """Give the first few distinct warnings of the periods, and tell of any failures."""
    expected = {entry.failure for entry in entries if entry.too_early}
    faults = [row for row in found.failures if row["reason"] not in expected]
    first = (faults or found.failures or [{}])[0]
    when = times.in_words(first.get("period"))
    where = f"of {first.get('policy')!r} in period {when}: {first.get('reason')}"
    if all(entry.failure for entry in entries):
        raise ModelError(f"Every period failed. The first, {where}")
    distinct = list(dict.fromkeys(each for entry in entries for each in entry.warnings))
    for category, message in distinct[:MOST_WARNINGS]:
        warn(message, category)
    if faults:
        warn(
            f"{len(faults):,} period(s) failed, and one with no decision has NaN for a cost; see "
            f"`failures`. The first, {where}"
        )
