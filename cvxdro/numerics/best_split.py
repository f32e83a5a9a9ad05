"""The place of the mode that allows the highest expected cost."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from cvxdro.inputs import Array
from cvxdro.numerics.steps import Multipliers, StepProgram

TIED = 1e-11  # of the costs' range


class Hint(NamedTuple):
    """What settled the last search. Costs change little between calls, so it is tried first."""

    split: int = -1
    multipliers: tuple[Multipliers, ...] = ()


class BestSplit(NamedTuple):
    split: int
    masses: Array
    above: Array  # the splits whose optimum may lie above the level
    hint: Hint


def best_split(
    program: StepProgram, splits: Array, hint: Hint, level: float = -np.inf
) -> BestSplit | None:
    """Return the best split, or None if none fits. Only a few splits are solved.

    Their multipliers bound the optima of the other splits, which rules most of those out. If no
    split's optimum lies above `level`, the one returned need not be the best.
    """
    open_, above = np.ones(len(splits), bool), np.ones(len(splits), bool)
    most, best, earlier = -np.inf, None, list(hint.multipliers)
    found: list[Multipliers] = []

    def rule_out(multipliers: list[Multipliers]) -> list[bool]:
        """Close the splits that cannot win, and return which of the multipliers closed any."""
        if not multipliers or not open_.any():
            return [False] * len(multipliers)
        useful = []
        for beaten in program.at_most(max(most + TIED, level), multipliers, splits):
            useful.append(bool(np.any(open_ & beaten)))
            open_[beaten] = False
        return useful

    every = np.arange(len(splits))
    first = every[splits == hint.split]
    for turn in (first, every[::64], every[::16][::-1], every[::4], every[::-1]):
        before = most
        for index in (index for index in turn if open_[index]):
            open_[index] = above[index] = False
            if program.solve(splits[index]):
                if program.value > most:
                    most, best = program.value, (int(splits[index]), program.masses())
                above[index] = program.value > level
                found.append(program.multipliers())
                rule_out(found[-1:])
        if most > before:
            useful = rule_out(earlier + found)
            found += compress(earlier, useful)
            earlier = [each for each, used in zip(earlier, useful) if not used]
    if best is None:
        return None
    if most <= level:
        above[:] = False
    elif level > -np.inf:
        above &= ~program.at_most(level, found, splits).any(axis=0)
    return BestSplit(*best, splits[above], Hint(best[0], tuple(found)))
