"""A bound on a decision's true objective, and what it rests on."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import PointAmbiguity
from cvxdro.display import drawing
from cvxdro.display.tables import Table
from cvxdro.display.text import as_html
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import NUDGE

LAST_DIGIT_NOISE = 0.01  # of the last digit shown: a solver's noise does not raise it
LONGEST_WHOLE = 1e15  # a larger number is shown with an exponent
CONFIDENCE = {
    "finite-sample": "With {}% confidence",
    "asymptotic": "With a confidence that tends to {}% as the samples grow",
    "approximate": "With approximately {}% confidence",
}


@dataclass(frozen=True, repr=False, eq=False)
class Certificate:
    """The outcome of `certify` and `fit_and_certify`. It prints as a few plain sentences.

    Attributes
    ----------
    value : float
        With probability 1 - alpha, the decision's true objective is no worse than this, and the
        bounds in `constraints` hold too.
    estimate : float
        The objective on the held-out rows, or else its worst case on the problem's own points.
    alpha : float
        The chance that the certificate is false.
    guarantee : {"finite-sample", "asymptotic", "approximate"}
        Whether that chance holds at any sample size, in the limit, or roughly.
    assumptions : str
        What the guarantee rests on, in words.
    problem : cvxpy.Problem
        Its variables hold the decision.
    constraints : Table
        For each worst-case constraint: the `constraint`, the `bound` on its side that has the
        terms, and whether that shows that it `holds`. One that is met on a set's grid may be missed
        by that grid's error, up to 1% of its cost's spread, and the printed sentence then says so.

    See Also
    --------
    certify : Certifies a decision that you have.
    fit_and_certify : Finds a decision and certifies it.

    Examples
    --------
    >>> import cvxpy as cp, numpy as np, cvxdro as dro
    >>> def median(rows):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable(name="x")
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> rows = np.random.default_rng(0).uniform(0, 1, 500)
    >>> certificate = dro.fit_and_certify(median, rows, support=(0, 1))
    >>> print(certificate.estimate < certificate.value < 0.3)
    True
    """

    value: float
    estimate: float
    alpha: float
    guarantee: str
    assumptions: str
    problem: cp.Problem
    constraints: Table
    _n_rows: int = 0
    _row_values: Array | None = None  # the objective at each held-out row, if it is one mean
    _on_samples: float | None = None  # the objective on the samples that the sets were built from
    _events: Sequence[tuple[str, int, float]] = ()  # each one, its sense, and its probability
    _missed_by: float = 0.0  # the most by which a bound exceeds a limit that is said to hold
    _solved_as: str = field(init=False, default="")

    def __post_init__(self) -> None:
        # The problem's sets may get other points later.
        object.__setattr__(self, "_solved_as", _as_solved(self.problem))

    def plot(self, ax: Any = None) -> Any:
        """Draw on `ax` the bound beside what it is a bound on, and return the axes."""
        label = f"bound at {self._percent}% confidence"
        if self._row_values is None:
            plain = {} if self._on_samples is None else {"on the samples": self._on_samples}
            solved = "on the held-out rows" if self._n_rows else "worst case, as solved"
            return drawing.figures(ax, plain | {solved: self.estimate, label: self.value})
        return drawing.certificate(ax, self._row_values, self.estimate, self.value, label)

    @property
    def _percent(self) -> str:
        return f"{100 * (1 - self.alpha):.12g}"

    def __repr__(self) -> str:
        cost = isinstance(self.problem.objective, cp.Minimize)
        with np.errstate(all="ignore"):  # enough digits to tell the two figures apart
            ratio = np.nan_to_num(
                np.abs(np.divide(self.value, self.value - self.estimate)), posinf=0
            )
        digits = int(np.clip(np.log10(ratio + 1) + 2, 4, 12))
        safe = _rounded_outwards(self.value, digits, 1 if cost else -1)
        bound, estimate = _shown(safe, digits), _shown(self.estimate, digits)
        claim = (
            "cost of this decision is at most" if cost else "profit of this decision is at least"
        )
        confidence, objective = (
            CONFIDENCE[self.guarantee].format(self._percent),
            self.problem.objective.expr,
        )
        first = f"{confidence}, the true {claim} {bound}"
        if getattr(objective, "is_a_probability", False):
            first = f"{confidence}, {how_often(objective.event.text, objective.sense, self.value)}"
        if self.constraints:
            count, held = len(self.constraints), sum(self.constraints["holds"])
            first += f", and {held} of its {count} worst-case constraint(s) can be shown to hold"
            first += f", to within the points' error of {self._missed_by:.2g}" * (
                self._missed_by > 0
            )
        first += "".join(f". {confidence}, {how_often(*event)}" for event in self._events)
        source = (
            f"On {self._n_rows:,} held-out rows {'the objective' if self._events else 'it'}"
            if self._n_rows
            else self._solved_as
        )
        return f"{first}. {source} is {estimate}. This assumes that {self.assumptions}."

    def _repr_html_(self) -> str:
        table = self.constraints._repr_html_() if self.constraints else ""
        return f"<p>{as_html(repr(self))}</p>{table}"


def _as_solved(problem: cp.Problem) -> str:
    """Return the name of the solved value. It has the error of any points that stand for more."""
    sets = {
        part.ambiguity for term in trees.find(WorstCase, problem.objective) for part in term.parts
    }
    counts = [
        len(each.points)
        for each in sets
        if isinstance(each, PointAmbiguity) and not each.only_at_points
    ]
    if not counts:
        return "The solved value"
    return f"On the problem's own {sum(counts):,} points, its worst case"


def how_often(event: str, sense: int, probability: float) -> str:
    """Return a bound on a probability in words, rounded to the safe side."""
    percent = sense * np.ceil(sense * 1000 * probability - NUDGE) / 10 + 0.0
    return f"{event} holds on {'at most' if sense > 0 else 'at least'} {percent:.1f}% of days"


def _rounded_outwards(bound: float, digits: int, sense: int) -> float:
    """Return a bound that is still one when it is shown with so many digits."""
    if not bound or not np.isfinite(bound):
        return bound
    last = 10.0 ** (np.floor(np.log10(abs(bound))) + 1 - digits)
    last = min(last, 1.0) if abs(bound) < LONGEST_WHOLE else last
    return float(sense * np.ceil(sense * bound / last - LAST_DIGIT_NOISE) * last)


def _shown(number: float, digits: int) -> str:
    return (
        f"{number:,.0f}" if 10**digits <= abs(number) < LONGEST_WHOLE else f"{number:,.{digits}g}"
    )
