"""Fresh points for each step of a stochastic method, with the least and the most mass on each."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.costs.tape import Tape, Values
from cvxdro.inputs import Array
from cvxdro.solvers.cuts.oracle import ExactOracle
from cvxdro.tolerances import TINY

POINTS_PER_DRAW = 8192


class Batch(NamedTuple):
    """One part's cost on B points. For uniform points in a box I, `lower` is |I| l(ξ) / B."""

    tape: Tape
    bound: Values  # the tape's values that no variable changes
    lower: Array
    upper: Array


class Minibatches:
    """A batch for each part of a model.

    A set with bounds on its masses draws its own points. For any other they are drawn from its
    worst case at x, which serves for `lag` steps.

    A call to NumPy costs more than its arithmetic, so ever more batches are drawn at once. They are
    used only while nobody else touches the generator.
    """

    def __init__(self, exact: ExactOracle, start: Array, stratify: bool, lag: int) -> None:
        self._exact, self._stratify, self._lag = exact, stratify, lag
        self._parts = [part for _, part in exact.model.parts_on_points()]
        self._tapes = [Tape([part.cost], exact.model.variables) for part in self._parts]
        self._draws: list[Any] = [
            abilities.minibatches(part.ambiguity, published=not stratify) for part in self._parts
        ]
        self._by_worst_case = [k for k, draw in enumerate(self._draws) if draw is None]
        self._waiting: Iterator[tuple[Batch, ...]] = iter(())
        self._count, self._size, self._state = 0, 0, {"": 0}
        self._follow(start)

    def __call__(self, x: Array, rng: np.random.Generator, size: int) -> tuple[Batch, ...]:
        if size != self._size or not _is_in_state(rng, self._state):
            self._count = 0
        elif (batches := next(self._waiting, None)) is not None:
            return batches
        self._follow(x)
        most = self._lag if self._by_worst_case else max(1, POINTS_PER_DRAW // size)
        self._count, self._size = min(2 * self._count or 1, most), size
        drawn = [self._drawn(tape, draw, rng) for tape, draw in zip(self._tapes, self._draws)]
        self._waiting, self._state = zip(*drawn), dict(rng.bit_generator.state)
        return next(self._waiting, ())

    def forget_worst_cases(self) -> None:
        """Draw the next batches afresh, if the waiting ones belong to another x."""
        if self._by_worst_case:
            self._waiting = iter(())

    def _follow(self, x: Array) -> None:
        """Work out the worst cases at x. Outside the cost's domain the last ones stay."""
        for k in self._by_worst_case:
            if (found := self._exact.worst(self._parts[k], x)) is not None:
                self._draws[k] = _draws_from(self._exact.sets[self._parts[k]].points, *found[:2])

    def _drawn(self, tape: Tape, draw: abilities.Minibatches, rng: Any) -> Iterator[Batch]:
        points, lower, upper = draw(rng, self._count, self._size, self._stratify)
        bound, size = tape.bind(points), len(points) // self._count
        each = (slice(start, start + size) for start in range(0, len(points), size))
        return (Batch(tape, tape.rows(bound, rows), lower[rows], upper[rows]) for rows in each)


def _is_in_state(rng: np.random.Generator, state: dict[str, Any]) -> bool:
    try:
        return rng.bit_generator.state == state
    except ValueError:  # the state of some generators holds arrays, which do not compare
        return False


def _draws_from(points: Array, costs: Array, probabilities: Array) -> abilities.Minibatches:
    """Return minibatches from one distribution. Strata run from the lowest cost to the highest."""
    order = np.argsort(costs)

    def draw(
        rng: np.random.Generator, count: int, size: int, stratify: bool
    ) -> tuple[Array, Array, Array]:
        rows = order[abilities.drawn_rows(probabilities[order] + TINY, rng, count, size, stratify)]
        masses = np.full(len(rows), 1 / size)
        return points[rows], masses, masses

    return draw
