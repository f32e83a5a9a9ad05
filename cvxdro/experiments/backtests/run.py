"""The public way to a backtest."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxdro import inputs
from cvxdro.decisions.policies.policy import Policy
from cvxdro.errors import DataError, ModelError, warn
from cvxdro.experiments.backtests.periods import History, Period, run_periods
from cvxdro.experiments.backtests.result import Backtest, summarised
from cvxdro.experiments.parallel import run_jobs
from cvxdro.inputs.features import dates_of, paired, require_time_order
from cvxdro.inputs.table import GivenRows

MOST_WARNINGS = 5


def backtest(
    policies: Any,
    outcomes: Any,
    *,
    features: Any = None,
    start: int,
    refit: int = 1,
    support: Any = None,
    alpha: float = 0.1,
    max_cost: float | None = None,
    n_jobs: int = 1,
    progress: bool | None = None,
) -> Backtest:
    """Decide each row from the rows before it, and bound the mean cost and the savings.

    The bounds hold under any dependence, season or drift. They are about the periods that were
    tested: they say that the result was not luck, and nothing about a future that differs.

    Parameters
    ----------
    policies : a dict from labels to a `Policy` or a `model(rows)`, or just one of those
        Savings are against the first. They are copied, and stay as they are.
    outcomes, features : arrays or frames, with the oldest row first
        A row's features must have been known before its outcome.
    start : int
        The position of the first row to decide.
    refit : int
        The rows between two fits.
    support : (low, high), optional
        What the outcomes can be, from what you know. A bound needs this or `max_cost`.
    alpha : float
        The chance that any bound of the summary is false.
    max_cost : float, optional
        The most that one period can cost. For a profit it is minus the least profit.
    n_jobs : int
        Workers for the refits, through joblib. The numbers do not depend on it.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from cvxdro import EmpiricalAmbiguity, RandomVariable, max_expectation
    >>> def median(rows):
    ...     miss = RandomVariable(EmpiricalAmbiguity(rows)) - cp.Variable()
    ...     return cp.Problem(cp.Minimize(max_expectation(cp.abs(miss))))
    >>> backtest({"last": Policy(median, window=1)}, [1, 3, 2], start=1).costs["last"].round(4)
    array([2., 1.])
    """
    by_label, table = _labelled(policies), GivenRows(outcomes, "outcomes")
    features = paired(features, table.original)
    require_time_order(table.original, "outcomes")
    require_time_order(features, "features")
    start = inputs.as_count(start, "start", 1, len(table) - 1)
    refit, alpha = inputs.as_count(refit, "refit"), inputs.as_alpha(alpha)
    for label, policy in by_label.items():
        if policy.forecaster is not None and features is None:
            raise DataError(f"The policy {label!r} has a forecaster. Pass features= for it.")
    top = None if inputs.is_unlimited(max_cost) else inputs.as_floats(max_cost, "max_cost")
    if top is not None and top.ndim:
        raise DataError("max_cost must be one number: the most that a whole period can cost.")
    history = History(table, features, support, None if top is None else float(top))

    spans = [range(k, min(k + refit, len(table))) for k in range(start, len(table), refit)]
    jobs: list[tuple[Any, ...]] = [(list(by_label.values()), history, rows, []) for rows in spans]
    results = run_jobs(run_periods, jobs, n_jobs=n_jobs, description="refits", progress=progress)
    finished: dict[int, list[Period]] = {}
    for (_, _, rows, so_far), result in zip(jobs, results):
        finished |= dict(zip(rows, result or so_far))
    if not finished:
        raise KeyboardInterrupt
    rows = range(start, max(finished) + 1)
    periods = {
        label: [finished[row][k] if row in finished else None for row in rows]
        for k, label in enumerate(by_label)
    }
    dates = dates_of(table.original)
    dates = dates_of(features) if dates is None else dates
    when = np.array(rows) if dates is None else dates[np.array(rows)]
    found = summarised(periods, when, alpha, history.max_cost)
    _report(found, [period for own in finished.values() for period in own])
    if len(finished) < len(table) - start:
        warn(f"The backtest was stopped after {len(finished):,} of {len(table) - start:,} periods.")
    return found


def _labelled(policies: Any) -> dict[Any, Policy]:
    if not isinstance(policies, Mapping):
        name = getattr(getattr(policies, "model", policies), "__name__", "policy")
        policies = {name: policies}
    if not policies:
        raise DataError("policies is empty. Pass a Policy, a model, or a dict of them.")
    return {k: each if isinstance(each, Policy) else Policy(each) for k, each in policies.items()}


def _report(found: Backtest, periods: list[Period]) -> None:
    """Give the first few distinct warnings of the periods, and tell of any failures."""
    if len(found.failures) == len(periods):
        raise ModelError(f"Every period failed. The first: {found.failures[0]['reason']}")
    distinct = list(dict.fromkeys(each for period in periods for each in period.warnings))
    for category, message in distinct[:MOST_WARNINGS]:
        warn(message, category)
    if found.failures:
        first = found.failures[0]
        warn(
            f"{len(found.failures):,} period(s) failed, and have NaN for a cost; see `failures`. "
            f"The first, of {first['policy']!r}: {first['reason']}"
        )
