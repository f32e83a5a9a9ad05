"""What a solve returns."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, cast

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.display.tables import Table
from cvxdro.errors import DataError, ModelError, shorten
from cvxdro.evaluation.decision import Choose, Decision, own_points
from cvxdro.evaluation.layout import Layout
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Recourse
from cvxdro.inputs import Array, as_count, as_positive, as_seed, is_unlimited
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import Part, PartSolution
from cvxdro.tolerances import OPTIMAL


class Outcome(NamedTuple):
    """What a method proposes for the model's loss. With no `loss` there is no decision.

    `status` says why the method stopped: "optimal" if it converged, and "user_limit" at a limit.
    The gate makes the problem's status. That is "optimal" only if the decision is feasible and its
    exact loss is within `tol` of a lower bound, which is `lower` or else `loss` less `gap`.

    A claim of "unbounded" may come with a feasible `decision`, which the gate then checks.
    """

    status: str
    loss: float | None = None
    gap: float | None = None
    stats: Any = None
    decision: Mapping[cp.Variable, Array] = {}
    findings: Mapping[Part, PartSolution] = {}
    duals: Sequence[tuple[cp.Constraint, Sequence[Any]]] = ()
    recourse: Mapping[Recourse, Array | None] = {}  # each one's choice at each point
    lower: float | None = None
    tol: float = OPTIMAL  # of the loss's scale
    noise: float = 0.0  # not read: only the decision sets the tolerance
    error: float = 0.0  # how far off the solver's own value may be, which `compare` shows
    points: Choose = own_points  # the points on which `lower` is a bound
    remedy: str = ""  # what to tell the user if it is not optimal
    judged: Decision | None = None  # not read: every proposal is judged
    accepted_gap: float = 0.0  # a further gap that the user's options, such as mip_rel_gap, accept
    # Given the gap that would pass, a more careful proposal. It is asked for if this one fails.
    closer: Callable[[float], "Outcome | None"] | None = None
    bound_near: Array | None = None  # the flat x at which the bound was found, if not `decision`
    reason: str = ""  # why it stopped, in a few words, for when that is not "optimal"
    constants: Mapping[str, Any] = {}  # the values of options that it chose for itself
    checked: bool = True  # False if `lower` is only the word of a solver that the user named

    @property
    def bound(self) -> float:
        """The lower bound on the least loss that it claims to have proved, or minus infinity."""
        lower = self.lower
        if lower is None and self.loss is not None and self.gap is not None:
            lower = self.loss - self.gap
        return -np.inf if lower is None or not lower < np.inf else lower


class Values(dict[cp.Variable, Array]):
    """Each variable's value. A variable's name finds it too, if no other has that name."""

    def _named(self, key: Any) -> list[cp.Variable]:
        return [each for each in self if each.name() == key] if isinstance(key, str) else []

    def __missing__(self, key: Any) -> Array:
        named = self._named(key)
        if len(named) > 1:
            raise _SharedName(
                f"{len(named)} variables are named {key!r}. Ask by the variable itself, or give "
                "each a name of its own."
            )
        if named:
            return self[named[0]]
        if not isinstance(key, str):
            raise KeyError(key)
        names = shorten([variable.name() for variable in self])
        found = f"the names are {names}" if self else "the solve gave no decision"
        raise KeyError(f"No variable is named {key!r}: {found}.")

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(key) or bool(self._named(key))

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


class _SharedName(ModelError, KeyError):
    """It is also the error that a key which finds nothing gives in any other dict."""


class Iterate(NamedTuple):
    """What a `callback` sees after one step of "sgd" or "bundle".

    Attributes
    ----------
    iteration : int
        The number k of the step, from 1.
    step : float, array or None
        The step size. The adaptive rule has one for each entry, and "bundle" has none.
    decision : dict
        Each variable's value after the step.
    average : dict
        Each variable's weighted average so far. For "bundle" it is the best decision so far.
    multipliers : list
        Each term's lambda after the step: None if its set has no single one, and a tuple if the
        term has several random variables.
    """

    iteration: int
    step: Any
    decision: dict[cp.Variable, Array]
    average: dict[cp.Variable, Array]
    multipliers: list[Any]

    @classmethod
    def of(
        cls, model: Model, iteration: int, step: Any, x: Array, average: Array, by_part: list[Any]
    ) -> "Iterate":
        """Return the iterate for flat decisions, and a lambda for each part."""
        values = iter(by_part)
        groups = [tuple(next(values) for _ in term.parts) for term in model.terms]
        both = (Values(trees.by_variable(model.variables, each.copy())) for each in (x, average))
        multipliers = [group[0] if len(group) == 1 else group for group in groups]
        return cls(iteration, step, next(both), next(both), multipliers)


def require_a_function(callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise DataError(f"callback must be a function of the iterate, got {shorten(callback, 60)}.")


class Recorder:
    """Keeps a run's clock and deadline, its history, and its best decision and bound so far."""

    def __init__(self, time_limit: float | None = None, verbose: bool = False) -> None:
        self.history, self.sense, self._start = Table(), 1, time.perf_counter()
        self.deadline, self.verbose = np.inf, verbose
        self.solver_seconds, self.iterations = 0.0, 0  # apart from building and checking
        self.path: list[Array | None] = []  # the decision at each row of the history
        self.upper, self.lower, self.best = np.inf, -np.inf, cast(Array | None, None)
        self.points: Choose = own_points  # those on which the losses and the bound are
        self.halted = False  # by a callback, or by Ctrl-C
        self.interrupted = False  # by a Ctrl-C that is raised once the answer is stored
        if not is_unlimited(time_limit):
            self.deadline = self._start + as_positive(time_limit, "time_limit", allow_zero=True)

    @property
    def out_of_time(self) -> bool:
        return self.halted or time.perf_counter() >= self.deadline

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @contextmanager
    def off_the_clock(self) -> Iterator[None]:
        """Count none of the time inside, neither in `seconds` nor against the deadline."""
        start = time.perf_counter()
        yield
        paused = time.perf_counter() - start
        self._start, self.deadline = self._start + paused, self.deadline + paused

    def call_back(self, callback: Callable[[Iterate], Any], iterate: Callable[[], Iterate]) -> None:
        with self.off_the_clock():
            self.halted |= bool(callback(iterate()))

    def interrupt(self) -> None:
        self.halted = self.interrupted = True

    def limit_reached(self, max_iters: int | None) -> str:
        """Return, in a few words, what ended a run that did not converge."""
        if self.halted:
            return "Ctrl-C" if self.interrupted else "the callback"
        return f"{max_iters:,} steps" if self.iterations == max_iters else "time limit"

    def say(self, message: str) -> None:
        if self.verbose:
            print(f"cvxdro: {message}")

    def offer(self, x: Array | None, loss: float, lower: float = -np.inf) -> None:
        """Keep a feasible decision if it is the best so far, and a bound if it is the highest."""
        self.lower = max(self.lower, lower)
        if x is not None and loss < self.upper:
            self.upper, self.best = loss, x

    def record(
        self, iteration: int, loss: float, lower: float = -np.inf, x: Array | None = None
    ) -> None:
        """Add a row to the history, in the objective's own sign. `x` is the decision, flat."""
        self.offer(x, loss, lower)
        row = {"value": float(self.sense * loss), "bound": float(self.sense * lower)}
        if self.history:  # an iterative method has built all it needs by its first record
            self.solver_seconds = self.seconds - self.history[0]["seconds"]
        self.iterations = iteration
        self.history.append({"iteration": iteration, "seconds": self.seconds, **row})
        self.path.append(x)
        if self.verbose:
            print("  ".join(f"{key} {value:<12.7g}" for key, value in self.history[-1].items()))

    def forget_bounds(self) -> None:
        """Take the bounds out of the history. One was false, and nothing says which are true."""
        self.lower = -np.inf
        for row in self.history:
            row["bound"] = self.sense * self.lower

    def revise_bound(self, lower: float) -> None:
        """Forget the bounds if the method has since fallen back to a lower one."""
        if lower < self.lower:
            self.forget_bounds()

    def proposal(self, model: Model, status: str, **details: Any) -> Outcome:
        """Return the best decision so far, with the highest bound."""
        if self.best is None:
            return Outcome(cp.USER_LIMIT, remedy=details.get("remedy", ""))
        decision, gap = Layout(model.variables).values(self.best), self.upper - self.lower
        found = Outcome(status, self.upper, gap, None, decision, lower=self.lower)
        return found._replace(points=self.points, **details)


class Estimate(NamedTuple):
    value: float
    standard_error: float


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `solve`.

    Attributes
    ----------
    method, status : str
        The status is CVXPY's. "user_limit" is a run that stopped before it converged.
    value : float
        The objective at the decision, with each worst case evaluated afresh.
    gap : float or None
        For "bundle": how far `value` can be from the optimum on the sets' own points. For "sgd":
        how far `fine_value` can be from the optimum on the fine points. It is inf with no bound.
    fine_value : float or None
        "sgd" solves a band's integral, so it is judged on fine points, whatever points you chose.
        This is the objective there. It is None if a run was judged on the sets' own points.
    stopped : str
        Why the run ended, such as "optimal", "5,000 steps" or "time limit".
    constants : dict
        The λ₀, D and M that Algorithm 3 used, as its options `multiplier`, `distance` and
        `gradient_bound`. Passing them repeats the run.
    seconds, solve_seconds : float
        The whole time, and the part of it in the solver or the iterations. The rest is building.
    iterations : int
        The method's steps, or the solver's.
    history : Table
        Rows of iteration, seconds, value, and the best bound on the optimum so far. They are on
        the same points as `gap`.
    decision : dict
        Each variable's value, under the variable or under its name. It is empty if the model is
        infeasible or unbounded.

    See Also
    --------
    solve : Makes it.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> def median(rows):
    ...     miss = dro.RandomVariable(dro.EmpiricalAmbiguity(rows)) - cp.Variable(name="x")
    ...     return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(miss))))
    >>> result = dro.solve(median([1, 2, 6]), "bundle")
    >>> print(result.status, round(result.value, 3))
    optimal 1.667
    >>> print(result.decision["x"].round(2))
    2.0
    """

    method: str
    status: str
    value: float
    gap: float | None
    seconds: float
    history: Table
    decision: dict[cp.Variable, Array]
    _frozen: Decision | None = field(compare=False)
    _path: Sequence[Array | None] = field(compare=False)
    solve_seconds: float = 0.0
    iterations: int = 0
    _error: float = 0.0  # how far the solver's own value may be from `value`
    fine_value: float | None = None
    stopped: str = ""
    constants: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "decision", Values(self.decision))

    def on_fresh_points(self, *, repeats: int = 8, seed: int = 0) -> Estimate:
        """Return the decision's worst case on new points.

        The mean of `repeats` draws, and its error.

        Its distance from `value` is the error of the set's own points. Only
        `ConfidenceBandAmbiguity` draws points; any other set keeps its own.
        """
        repeats, first = as_count(repeats, "repeats", 2), as_seed(seed) * repeats + 2
        if self._frozen is None:
            raise ModelError(f"There is no decision to score: the model is {self.status}.")
        values = [
            self._frozen.score(partial(abilities.on_as_many_points, draw=k)).objective
            for k in range(first, first + repeats)
        ]
        with np.errstate(invalid="ignore"):
            return Estimate(
                float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(repeats))
            )

    def __repr__(self) -> str:
        gap = "" if self.gap is None else f", gap={self.gap:.2g}"
        if self.fine_value is not None:
            gap = f", fine_value={self.fine_value:.6g}{gap}{gap and ' on the fine points'}"
        return (
            f"Result(method={self.method!r}, status={self.status!r}, value={self.value:.6g}{gap}, "
            f"seconds={self.seconds:.3g})"
        )
