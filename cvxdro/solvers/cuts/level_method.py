"""The level method of Lemaréchal, Nemirovskii and Nesterov, on the cuts of an oracle.

Each term lies above its cuts, so the least loss under them is a lower bound. The next point is the
one nearest the best so far at which the cuts promise a set part of the gap. Everything that is not
a worst case stays in the master problems exactly as the user wrote it.
"""

from contextlib import suppress
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.costs.lifting import Lifter
from cvxdro.cvxpy_internals import restoring
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.numerics.solving import conic
from cvxdro.solvers.cuts.feasible_set import Answer, FeasibleSet
from cvxdro.solvers.cuts.oracle import ExactOracle, Trial
from cvxdro.solvers.result import Outcome
from cvxdro.tolerances import FLOAT_NOISE, LAST_BITS, PRECISION

UNFELT = 1e-6  # of the latest slope, or of a felt entry's weight: an entry with no effect
CLOSEST_ZOOM = 1e-5  # of the loss's spread: a master problem is scaled no finer
VERY_NEAR = 1e-3  # of the loss's spread: a zoom at which a curved loss looks flat
OVERSHOOT = (
    1e-6  # of a master's height: how far above the best value a lower bound is still believed
)
WILD_RISE = 1e6  # of a term's spread: a trial that rises more is pulled back
DEPTH = 0.5
NOW_AND_THEN = 11  # questions
# A descent this many times the starting loss, with no bound in sight, counts as unbounded.
ENDLESS = 1e13
MASTER_ERROR = 1e-7  # of the height on which a master problem is scaled
DISPROVED = 1e-5  # of that height: a bound that is undercut by more was false
IN_SIGHT = 1e6  # such heights
FURTHEST = 1e3  # times the best loss, or its spread: the most that one step may hope to gain
NEARBY = 10.0  # spreads: a trial that is much worse than this says nothing of the slopes here


class WholeMaster(NamedTuple):
    status: str | None
    value: float = np.nan
    error: float = np.nan
    x: Array | None = None


class LevelMethod:
    """The master's variables are x, the terms, the loss, and a margin for each constraint."""

    def __init__(self, oracle: ExactOracle, constraints: list[cp.Constraint], start: Trial) -> None:
        self.oracle, self.best = oracle, start
        self._checked = -np.inf  # the highest bound that a solve of the whole master has confirmed
        self._allowed, self._asked = 0.0, 0  # the tolerance when it was last measured
        self.trials: list[Trial] = []
        self.lower, self.cut_multipliers = -np.inf, np.zeros(0)
        self.verdict: str | None = None
        self._constraints, self._n = constraints, len(start.x)
        self._height = self._n + len(start.terms)
        width = self._height + 1 + len(start.excess)
        self._unit_rows = np.eye(1 + len(start.excess), width, self._height)
        self._rows, self._limits = np.zeros((0, width)), np.zeros(0)
        self._reach, self._deepest, self._start = start.unit, start, start
        self._least_loss = oracle.model.least_loss
        self._add(start)
        self._sensitivities = self._sensitivity()
        self._compile()

    def _reference(self) -> Array:
        """Return a point of the size that the search is at: the best x, plus a natural step."""
        felt = self._sensitivities
        step = np.divide(1, felt, out=np.zeros(self._n), where=felt > 0)
        return np.concatenate([self.best.x + step, self.best.terms])

    def _compile(self) -> None:
        """Compile the master problem.

        If the loss has squares, they are scaled for a reference of the size `_compiled_at`.
        """
        oracle = self.oracle
        inputs = [*oracle.model.variables, *oracle.stand_ins]
        self._compiled_at: float | None = None

        def reference() -> Array:
            point = self._reference()
            self._compiled_at = float(np.linalg.norm(point))
            return point

        lifter = Lifter(np.zeros(1), inputs, reference)
        loss, *excesses = lifter.expressions([oracle.loss, *oracle.excesses])
        height, margins = cp.Variable(), [cp.Variable() for _ in excesses]
        bounded = [excess + margin <= 0 for excess, margin in zip(excesses, margins)]
        rows = [*self._constraints, loss <= height, *bounded]
        self._feasible = FeasibleSet([*inputs, height, *margins], rows)

    @property
    def upper(self) -> float:
        return self.best.loss if self.best.violation <= PRECISION else np.inf

    @property
    def bound(self) -> float:
        """The best lower bound: that of the cuts, or of the loss's sign."""
        return max(self.lower, self._least_loss)

    def claim(self) -> Outcome:
        """Return the verdict as a proposal. If it is "unbounded", the best point is feasible."""
        assert self.verdict is not None
        decision = trees.by_variable(self.oracle.model.variables, self.best.x)
        return Outcome(self.verdict, decision=decision, points=self.oracle.choose)

    @property
    def gap(self) -> float:
        return max(self.upper - self.bound, 0.0)

    def accepts(self, tol: float, trial: Trial | None = None, *, last: bool = False) -> bool:
        """Return whether the bound shows a trial, by default the best one, to be within `tol`.

        The full tolerance is slow to measure. So that is done where it may well be met, now and
        then besides, and if this is the `last` chance.
        """
        if last or self._is_within(tol, trial, last):
            self._check_the_bound()
            return self._is_within(tol, trial, True)
        return False

    def _is_within(self, tol: float, trial: Trial | None, last: bool) -> bool:
        gap = self.gap if trial is None else trial.loss - self.bound
        trial, self._asked = trial or self.best, self._asked + 1
        # Far from the optimum, a trial's own spread may be any size.
        if gap <= min(trial.tolerance(tol), 2 * self.best.tolerance(tol)):
            return True
        is_likely = gap <= max(self._allowed, tol * self.best.unit * (not self.best.spread))
        if gap < np.inf and (is_likely or last or self._asked % NOW_AND_THEN == 0):
            self._allowed = self.oracle.tolerance(tol, self.best)
            if trial is not self.best and gap <= 2 * self._allowed:
                return gap <= self.oracle.tolerance(tol, trial)
            return gap <= self._allowed
        return False

    def _add(self, trial: Trial) -> None:
        count = len(trial.terms)
        rows = np.hstack([trial.slopes, -np.eye(count, self._rows.shape[1] - self._n)])
        self._rows = np.vstack([self._rows, rows])
        # A cut from far away is the difference of huge numbers, and rounding must not lift it.
        rounding = LAST_BITS * np.abs(trial.slopes) @ np.abs(trial.x)
        self._limits = np.r_[self._limits, trial.slopes @ trial.x - trial.terms + rounding]
        self.trials.append(trial)
        self._deepest = min(self._deepest, trial, key=lambda t: t.violation)
        self.best = min(self.best, trial, key=lambda t: (max(t.violation, PRECISION), t.loss))

    def _sensitivity(self) -> Array:
        """Return, for each entry of x, how much a step of 1 changes a term, in the term's unit."""
        best, recent = self.best, self.trials[-2 * self._n - 5 :]
        # Slopes from where the search began would hide those that decide the bound here.
        recent = [t for t in recent if np.all(t.terms - best.terms <= NEARBY * best.term_units)]
        recent = [t for t in recent if t.loss - best.loss <= NEARBY * best.unit] or [best]
        slopes = np.array([trial.slopes for trial in recent]) / self.best.term_units[:, None]
        direct = np.array([trial.loss_slope for trial in recent]) / self.best.unit
        # A median, because one far trial may have slopes that dwarf the rest.
        sizes = np.maximum(np.abs(slopes).max(axis=1, initial=0.0), np.abs(direct))
        typical = np.median(sizes, axis=0)
        felt = np.where(typical > UNFELT * sizes[-1], typical, sizes.max(axis=0))
        # Slopes that cancel at the recent trials leave only noise. Earlier ones show the real size.
        if (is_faint := (felt > 0) & (felt < UNFELT * felt.max(initial=0.0))).any():
            earlier = np.abs([trial.slopes for trial in self.trials]) / best.term_units[:, None]
            earlier = earlier.max(axis=1, initial=0.0)
            real = np.where(earlier > PRECISION * earlier.max(axis=0), earlier, np.inf).min(axis=0)
            felt = np.where(is_faint & (real < np.inf), np.maximum(felt, real), felt)
        # A slope of mere rounding, as cash has, would give a step that dwarfs a shared budget.
        if (is_faint := (felt > 0) & (felt < UNFELT * felt.max(initial=0.0))).any():
            steps = np.divide(1, felt, out=np.full(self._n, np.inf), where=(felt > 0) & ~is_faint)
            linked = self.oracle.evaluator.scale.through_constraints(best.x, steps)
            felt = np.where(is_faint, np.maximum(felt, 1 / linked), felt)
        return self._with_curvature(felt)

    def _steps(self, change: float, sensitivity: Array) -> Array:
        """Return the step in each entry that makes this change.

        Its own size for one that is not felt.
        """
        unfelt = np.maximum(np.abs(self.best.x), 1.0)
        return np.divide(change, sensitivity, out=unfelt, where=sensitivity > 0)

    def _with_curvature(self, sensitivity: Array) -> Array:
        """Return the sensitivities, raised where the loss curves.

        At the bottom of a smooth part of the loss the slope is nil, yet a long step is felt.
        """
        best, steps = self.best, self._steps(1, sensitivity)
        for _ in range(30):
            with np.errstate(all="ignore"):
                slope = self.oracle.outer(best.x + steps, best.terms)[1]
                bend = np.nan_to_num(np.abs(slope - best.loss_slope) * steps / best.unit)
            # One long step steepens the entries coupled to it, so the worst are shortened first.
            steep = bend > max(10, bend.max() / 10)
            if not steep.any():
                break
            steps[steep] /= np.minimum(np.sqrt(bend[steep]), 100)
            sensitivity = np.where(steep, 1 / steps, sensitivity)
        return sensitivity

    def _zoom(self, depth: float) -> float:
        # A bound is off by a share of the height, which must leave room for the tolerance.
        finest = self._allowed / MASTER_ERROR / 100 or np.inf
        return max(depth, min(CLOSEST_ZOOM * self.best.unit, finest)) / self.best.unit

    def _master(self, depth: float, margin: float, level: float | None, *, nearest: bool) -> Answer:
        best, sensitivity = self.best, self._sensitivities
        zoom = self._zoom(depth)
        steps = self._steps(zoom, sensitivity)
        scale = np.concatenate([steps, zoom * np.r_[best.term_units, best.unit, best.excess_units]])
        centre = np.concatenate([best.x, best.terms, [best.loss], np.zeros(len(best.excess))])
        rows, limits = (
            [self._rows, -self._unit_rows[1:]],
            [self._limits, -margin * best.excess_units],
        )
        if level is not None:
            rows.append(self._unit_rows[:1])
            limits.append(np.array([level]))
        cuts = {"rows": np.vstack(rows), "limits": np.concatenate(limits)}
        if not nearest:
            return self._feasible.minimise(centre, scale, linear=self._unit_rows[0], **cuts)
        squares = np.zeros(len(centre))
        squares[: self._n] = np.where(sensitivity > 0, 1.0, UNFELT)
        return self._feasible.minimise(centre, scale, squares=squares, **cuts)

    def raise_lower_bound(self) -> None:
        best, self._sensitivities = self.best, self._sensitivity()
        self._reach = min(self._reach, FURTHEST * max(best.unit, abs(best.loss)))
        if self._compiled_at is not None:
            scale = np.linalg.norm(self._reference())
            if not scale / 3 <= self._compiled_at <= 3 * scale:
                self._compile()
        gap = max(self.upper - self.lower, 0.0)
        depth = min(self._reach, gap) if self.upper < np.inf else self._infeasibility()
        answer = self._master(depth, 0.0, None, nearest=False)
        if answer.status not in ("Solved", "DualInfeasible") and self._zoom(depth) < VERY_NEAR:
            # Seen from very near, a curved loss is too flat a cone for Clarabel.
            depth = 300 * self._zoom(depth) * self.best.unit
            answer = self._master(depth, 0.0, None, nearest=False)
        self._lowest = answer
        bound, height = answer.point[self._height], self._zoom(depth) * self.best.unit
        # Clarabel's tolerances grow with its answer, so far along a ray any point is "Solved".
        solved = answer.proved and self.best.loss - bound <= IN_SIGHT * height
        # Cuts only add up. So a lower value now is one that the solver missed before.
        reached = min(bound if solved else np.inf, self.upper)
        if reached < self.lower - self._undercut(height):
            self.lower, self.cut_multipliers = -np.inf, np.zeros(0)
        # A bound found on a coarse scale must not pass for an exact one later.
        bound -= MASTER_ERROR * max(height, self.best.loss - bound)
        if answer.status == "PrimalInfeasible" and self.upper == np.inf:
            self._confirm(cp.INFEASIBLE)
        elif solved and self.lower < bound <= self.upper + OVERSHOOT * height:
            self.lower, self.cut_multipliers = bound, answer.multipliers[: len(self._limits)]
        elif self.lower == -np.inf:
            size = max(abs(self._start.loss), self._start.unit)
            if self._start.loss - self.upper > ENDLESS * size:
                self._confirm(cp.UNBOUNDED)

    def _whole_master(self, nearest: bool = False) -> WholeMaster:
        """Solve the master problem as "saa" would: with scales of its own, and a check.

        The usual master is scaled for nearby points, and may not see a bound or a point far off.
        If `nearest`, it seeks the point nearest the best one that the cuts allow.
        """
        oracle = self.oracle
        inputs = [*oracle.model.variables, *oracle.stand_ins]
        entries = cp.hstack([trees.flat(variable) for variable in inputs])
        rows = [*self._constraints, *(excess <= 0 for excess in oracle.excesses)]
        if self._limits.size:
            rows.append(self._rows[:, : self._height] @ entries <= self._limits)
        aim = cp.norm1(entries[: self._n] - self.best.x) if nearest else oracle.loss
        problem = cp.Problem(cp.Minimize(aim + 0 * cp.sum(entries)), rows)
        with suppress(cp.SolverError), restoring(inputs):
            error = conic.solve(problem, ignore_dpp=True).error
            if problem.status in conic.OPTIMAL:
                value, x = cvxpy_internals.solver_objective(problem), trees.pack(inputs)[: self._n]
                return WholeMaster(problem.status, value, error, x)
        return WholeMaster(problem.status)

    def _confirm(self, claim: str) -> None:
        """Set the verdict if the whole master problem agrees with the claim.

        If that finds a point instead, the usual one could not see so far, so the point is tried.
        """
        if (found := self._whole_master()).status == claim:
            self.verdict = claim
        elif found.x is not None and self.upper == np.inf:
            self._try(found.x)

    def _check_the_bound(self) -> None:
        """Lower a bound that a curved loss has made false, and try the point that shows it."""
        if self.oracle.loss.is_pwl() or self.lower <= max(self._checked, self._least_loss):
            return
        found = self._whole_master()
        if found.x is not None and found.value + found.error < self.lower - self._undercut(0.0):
            self.lower, self.cut_multipliers = found.value - found.error, np.zeros(0)
            self._try(found.x)
        self._checked = self.lower

    def _undercut(self, height: float) -> float:
        """Return by how much a bound must be undercut to be false."""
        best = self.best
        return DISPROVED * max(height or best.unit, abs(best.loss - self.lower))

    def _infeasibility(self) -> float:
        return self.best.violation * self.best.unit

    def step(self) -> bool:
        """Try one more point. False if the masters can offer none."""
        before = self.best
        if self.upper == np.inf and not self.oracle.loss.is_pwl():
            # A curved loss may be flat or steep at the start, and says nothing of the way in.
            nearest = self._whole_master(nearest=True).x
            if nearest is not None and (trial := self.oracle(nearest)) is not None:
                self._add(trial)
                if self.best.violation < before.violation / 2 or self.upper < np.inf:
                    self._reach = self.best.unit
                    return True
        depth = min(self._reach, DEPTH * max(self.upper - self.lower, 0.0))
        attempts: list[tuple[float, float, float | None]]
        if self.upper < np.inf:
            attempts = [(depth, 0.0, self.upper - depth)]
        else:
            # Aim inside the constraints: cuts alone would only ever close in from outside.
            attempts = [
                (self._infeasibility(), share * before.violation, None)
                for share in (0.3, 0.01, 0.0)
            ]
        answers = (self._master(*attempt, nearest=True) for attempt in attempts)
        answer = next((a for a in answers if a.status in ("Solved", "AlmostSolved")), self._lowest)
        if answer.status not in ("Solved", "AlmostSolved"):
            self._reach /= 10
            return self._reach > FLOAT_NOISE * before.unit
        trial = self._try(answer.point[: self._n])
        if trial is None:
            return False
        if trial.violation > PRECISION and self._deepest.violation < 0:
            self._pull_inside(trial, depth)
        if before.loss - self.upper >= 0.3 * depth:
            self._reach = max(self._reach, 4 * depth)
        return True

    def _try(self, x: Array) -> Trial | None:
        """Back off towards the best point until the model is finite and of a sane size."""
        for _ in range(60):
            trial = self.oracle(x)
            rise = (
                None
                if trial is None
                else np.max((trial.terms - self.best.terms) / self.best.term_units, initial=0)
            )
            if (
                trial is not None
                and rise is not None
                and rise < WILD_RISE * max(1, self._reach / self.best.unit)
            ):
                self._add(trial)
                return trial
            x = (x + self.best.x) / 2
        return None

    def _pull_inside(self, trial: Trial, depth: float) -> None:
        """Try a feasible point between an infeasible trial and the best ones.

        By convexity, some blend with a strictly feasible point is feasible.
        """
        options = []
        for inside in (self._deepest, self.best):
            over = trial.excess > 0
            if np.all(inside.excess[over] < 0):
                share = np.max(trial.excess[over] / (trial.excess - inside.excess)[over])
                blend = trial.x + share * (inside.x - trial.x)
                options.append((trial.loss + share * (inside.loss - trial.loss), blend))
        if options:
            promised, blend = min(options, key=lambda option: option[0])
            if promised < self.upper - 0.1 * depth:
                self._try(blend)
