"""Is one decision better than another on these rows?"""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import inputs
from cvxdro.certificates.held_out import guards
from cvxdro.costs.pieces.slopes import SlopeReader
from cvxdro.display.tables import Table
from cvxdro.errors import warn
from cvxdro.evaluation.decision import Decision, Rows, outcomes_of
from cvxdro.experiments.paired.arguments import decisions_in, rows_in
from cvxdro.experiments.paired.entry import Entry, FlawedRows
from cvxdro.experiments.paired.means import NoInterval
from cvxdro.experiments.yardsticks import Yardstick, first_difference, levels_of_limits
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Recourse
from cvxdro.inputs import frames
from cvxdro.modeling.plug_ins import PLUG_IN, shows_samples
from cvxdro.modeling.terms import WorstCase


def compare_decisions(
    problems: Mapping[Any, Any],
    rows: Any,
    *,
    alpha: float = 0.1,
    groups: Any = None,
    weights: Any = None,
) -> Table:
    """Score some decisions on the same new rows, and say what each saves against the first.

    Each is scored by its own objective, with every worst case replaced by the rows' mean, CVaR or
    maximum. The interval of a saving is paired, and approximate: it rests on the central limit
    theorem, corrected for skew. Where the rows give none, its ends are None and a note says why.

    Parameters
    ----------
    problems : dict
        From a label to a solved problem, a `Result`, a `Tuning` or a `Regret`. The first is the
        baseline. A problem is scored at the values that its variables hold now, so you may set a
        plan of your own. A `Result` or a `Regret` keeps the decision that it was made with.
    rows : array or data frame
        Independent rows that no decision has seen. Columns that no set has are ignored. For several
        random variables, a frame with their columns' names, or a dict from each to its rows.
    alpha : float, default 0.1
        The chance that one interval misses its true saving.
    groups : a column's name, or a label for each row, optional
        Rows of one group, such as a customer or a week, may depend on each other. Each group
        counts alike, however many rows it has.
    weights : a column's name, or a positive number for each row, optional
        How much each row counts, as for a survey's or a stratified sample's rows. The `weights` of
        a set are those of its own samples, and do not carry over.

    Returns
    -------
    Table
        A row for each decision. It has the `label`, the `objective` with its `standard_error`, and
        the `saving`, which is positive if it beats the baseline, for a profit too. `saving_low` and
        `saving_high` are its interval. `violation` is the largest excess of any constraint on the
        rows, and `feasible` says that this is 0.

    See Also
    --------
    certify : A bound on one decision's cost, which holds at any sample size.
    backtest : For rows in time order, and decisions that are refitted.

    Examples
    --------
    >>> import cvxpy as cp, numpy as np, cvxdro as dro
    >>> def median(rows):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable(name="x")
    ...     return dro.solve(cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss)))))
    >>> new = np.random.default_rng(0).normal(5, 1, 200)
    >>> table = dro.compare_decisions({"old": median([1, 2, 6]), "new": median([4, 5, 7])}, new)
    >>> table[1]["saving_low"] > 0
    True
    """
    alpha, decisions = inputs.as_alpha(alpha), decisions_in(problems)
    outcomes, units = rows_in(rows, decisions, groups, weights)
    randoms = [random for tables in outcomes.values() for random in tables]
    guards.warn_if_censored(randoms)
    for decision in decisions.values():
        with decision.held():
            if shows_samples(decision.model.problem, randoms):
                warn(PLUG_IN)
                break
    entries = {label: Entry(each, outcomes[label], units) for label, each in decisions.items()}
    (base_label, base), *others = entries.items()
    table, withheld = Table([_row(base_label, base, 0.0, (0.0, 0.0))]), {}
    for label, entry in others:
        ends: tuple[Any, Any] = (None, None)
        if base.obstacle is None and entry.obstacle is None:
            try:
                ends = entry.saving_interval(base, alpha)
            except NoInterval as reason:
                withheld[label] = reason
        table.append(_row(label, entry, base.score.loss - entry.score.loss, ends))

    obstacles = {label: entry.obstacle for label, entry in entries.items() if entry.obstacle}
    table.notes = [
        *_meaning(table, alpha),
        *_repeats(entries),
        *_other_levels(decisions),
        *_by_position(decisions, rows),
        *_other_objectives(decisions, outcomes),
        *(_unweighted(decisions) if weights is None else ()),
        *_explained("There is no standard error or interval for", obstacles),
        *_explained("There is no interval for the saving of", withheld),
    ]
    return table


def _row(label: Any, entry: Entry, saving: float, ends: tuple[Any, Any]) -> dict[str, Any]:
    return {
        "label": label,
        "objective": float(entry.score.objective),
        "standard_error": entry.standard_error,
        "saving": saving,
        "saving_low": ends[0],
        "saving_high": ends[1],
        "violation": float(entry.score.violation),
        "feasible": not entry.score.violation,
    }


def _meaning(table: Table, alpha: float) -> list[str]:
    """Return the sentences that say how to read the table."""
    found = [f"A saving is against {table[0]['label']!r}."]
    if any(row["saving_low"] != row["saving_high"] for row in table):
        found[0] += f" Each interval holds with approximately {100 * (1 - alpha):.12g}% confidence."
    if broken := [repr(row["label"]) for row in table if not row["feasible"]]:
        found.append(
            f"A constraint fails on these rows for {', '.join(broken)}. The objective does not "
            "count that, so a saving may come from it."
        )
    return found


def _unweighted(decisions: Mapping[Any, Decision]) -> list[str]:
    """Return a sentence if a set weighs its samples, since the new rows may need that too."""
    for label, decision in decisions.items():
        weights = (random.ambiguity.data.weights for random in decision.model.random_variables)
        if any(each is not None and np.ptp(each) for each in weights):
            return [
                f"A set of {label!r} weighs its samples, but these rows all count alike. If they "
                "have weights too, pass weights=."
            ]
    return []


def _by_position(decisions: Mapping[Any, Decision], rows: Any) -> list[str]:
    """Return a sentence if the rows have names that some set cannot use."""
    for label, decision in decisions.items() if frames.is_frame(rows) else ():
        randoms = decision.model.random_variables
        if any(random.size > 1 and not random.ambiguity.data.columns for random in randoms):
            return [f"The set of {label!r} has no column names, so it takes these by position."]
    return []


def _other_levels(decisions: Mapping[Any, Decision]) -> list[str]:
    if len(set(filter(None, map(levels_of_limits, decisions.values())))) < 2:
        return []
    return ["Their constraints have different levels, and `feasible` holds each only to its own."]


def _repeats(entries: Mapping[Any, Entry]) -> list[str]:
    """Return a sentence if one problem was passed twice, perhaps after two different solves."""
    for (first, one), (second, other) in itertools.combinations(entries.items(), 2):
        if one.repeats(other):
            return [
                f"{first!r} and {second!r} are the same decision of one problem. A problem holds "
                "only its last solve. To keep an earlier one, pass what cvxdro.solve returned."
            ]
    return []


def _other_objectives(decisions: Mapping[Any, Decision], outcomes: Mapping[Any, Rows]) -> list[str]:
    """Return a sentence, and warn, if the decisions are not all scored by one objective."""
    yardsticks = {label: Yardstick.of(decision) for label, decision in decisions.items()}
    text = _other_price(decisions) or first_difference(yardsticks)
    if not (text := text or _other_columns(decisions, outcomes)):
        return []
    text += (
        " So the saving is not that of the decision alone. Build a problem with the same "
        "objective for each, and set its variables to that decision."
    )
    warn(text)
    return [text]


def _other_price(decisions: Mapping[Any, Decision]) -> str:
    """Return a sentence if a parameter of two objectives has two values."""
    first: dict[cp.Parameter, tuple[Any, Any]] = {}
    for label, decision in decisions.items():
        for parameter in _parameters_of_the_cost(decision):
            other, value = first.setdefault(parameter, (label, decision.parameters[parameter]))
            if not np.array_equal(value, decision.parameters[parameter]):
                return (
                    f"{other!r} and {label!r} are each scored at their own value of the parameter "
                    f"{parameter.name()}."
                )
    return ""


def _other_columns(decisions: Mapping[Any, Decision], outcomes: Mapping[Any, Rows]) -> str:
    """Return a sentence if two objectives in like variables read different columns of the rows.

    One may have an estimate where the other has the column. Variables of other shapes are not
    compared, since a fit to more features rightly reads more columns.
    """
    first: dict[tuple[Any, ...], tuple[Any, set[bytes]]] = {}
    for label, decision in decisions.items():
        terms, read = decision.model.objective_terms, set()
        if trees.find(Recourse, *(term.cost for term in terms)):
            continue  # it reads columns through its constraints or its rule
        for part in (part for term in terms for part in term.row_parts):
            if not part.random.placeholder:
                table = outcomes_of(part, outcomes[label])
                columns = table.reshape(len(table), -1).T
                reader = SlopeReader(np.ones(len(columns), dtype=bool))
                read |= {columns[k].tobytes() for k in reader.columns_in(part.cost)}
        shapes = tuple(sorted(each.shape for each in decision.model.problem.variables()))
        other, its_columns = first.setdefault(shapes, (label, read))
        if read < its_columns or its_columns < read:
            fewer, more = (label, other) if read < its_columns else (other, label)
            return (
                f"{other!r} and {label!r} are scored by different objectives: {more!r} reads a "
                f"column of the rows that {fewer!r} does not."
            )
    return ""


def _parameters_of_the_cost(decision: Decision) -> list[cp.Parameter]:
    """Return the objective's parameters, but for its sets', which no score on rows reads."""
    objective = decision.model.problem.objective.expr
    terms = trees.find(WorstCase, objective)
    outside = trees.substitute(objective, {term: cp.Variable() for term in terms})
    return trees.find(cp.Parameter, outside, *(term.cost for term in terms))


def _explained(opening: str, reasons: Mapping[Any, NoInterval]) -> list[str]:
    """Return a sentence for each distinct reason. Warn of those that are a flaw of the rows."""
    labels, found = defaultdict(list), []
    for label, reason in reasons.items():
        labels[str(reason), isinstance(reason, FlawedRows)].append(repr(label))
    for (text, is_a_flaw), listed in labels.items():
        found.append(f"{opening} {', '.join(listed)}: {text}.")
        if is_a_flaw:
            warn(found[-1])
    return found
