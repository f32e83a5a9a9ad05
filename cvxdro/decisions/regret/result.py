"""A bound on how far a decision can be from the best one."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.certificates.certificate import CONFIDENCE
from cvxdro.display import drawing
from cvxdro.display.text import as_html
from cvxdro.errors import ModelError
from cvxdro.evaluation.decision import Decision
from cvxdro.inputs import Array


class Curves(NamedTuple):
    """Both criteria against the one variable."""

    name: str
    decisions: Array
    regrets: Array
    worst_cases: Array  # of the objective
    maximised: bool


@dataclass(frozen=True, repr=False, eq=False)
class Regret:
    """The outcome of `minimize_regret` and `max_regret`. It prints as a few plain sentences.

    Attributes
    ----------
    value : float
        No distribution of the set lets any feasible decision beat this one by more. It is always
        a true upper bound, and may be infinite.
    lower : float
        What `rival` saves under `distribution`. It is within `tol` of `value`, or there was a
        warning.
    rival : dict
        Each variable's value in the decision that saves most, by variable or by name.
    distribution : Distribution, or a dict of them by random variable if there are several
        On a grid, each cell's probability sits where in that cell the comparator saves most.
    problem : cvxpy.Problem
        Its variables hold the decision.
    guarantee : {"finite-sample", "asymptotic", "none"}
        In what sense the true regret is at most `value` with probability 1 - `alpha`.
    alpha : float or None
        The chance that the bound is false for the true distribution.
    assumptions : str
        What the guarantee rests on, in words.

    See Also
    --------
    minimize_regret : Finds the decision of least regret.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def median(rows):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable(name="x")
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> print(round(dro.minimize_regret(median([1, 2, 6])).value, 2))
    0.0
    """

    value: float
    lower: float
    rival: dict[cp.Variable, Array]
    distribution: Any
    problem: cp.Problem
    alpha: float | None
    guarantee: str
    assumptions: str
    _reason: str = ""  # why there is no guarantee
    _curves: Callable[[], Curves] | None = None
    _frozen: Decision | None = None  # the decision, whatever the variables hold later

    def plot(self, ax: Any = None) -> Any:
        """Draw the regret and the worst case against the one variable, with both optima."""
        if self._curves is None:
            raise ModelError("Regret.plot draws against one variable, and this problem has more.")
        with self._frozen.held() if self._frozen else nullcontext():
            return drawing.two_criteria(ax, *self._curves())

    def __repr__(self) -> str:
        gain = "save" if isinstance(self.problem.objective, cp.Minimize) else "gain"
        found = f"The strongest rival that was found would {gain} {self.lower:.4g}."
        if self.value == np.inf:
            return f"No bound on this decision's regret could be shown. {found}"
        if self.alpha is None:
            return (
                f"Under any distribution of the set, another decision would {gain} at most "
                f"{self.value:.4g}. {found} That is no guarantee for the true one: {self._reason}"
            )
        confidence = CONFIDENCE[self.guarantee].format(f"{100 * (1 - self.alpha):.12g}")
        return (
            f"{confidence}, knowing the true distribution would {gain} at most {self.value:.4g} on "
            f"this decision. {found} This assumes that {self.assumptions}."
        )

    def _repr_html_(self) -> str:
        return f"<p>{as_html(repr(self))}</p>"
