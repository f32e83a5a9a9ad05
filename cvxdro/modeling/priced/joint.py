"""One outcome that stands for several random variables, so that a row can have one cost."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.on_points.empirical import EmpiricalAmbiguity
from cvxdro.ambiguity.typical import typical_outcomes
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import frames
from cvxdro.inputs.columns import in_row_order

MOST_ROWS = 10_000


class _SomeRows(EmpiricalAmbiguity):
    """Rows that are typical of each column. They say nothing of any other outcome's sign."""

    @property
    def signs(self) -> tuple[bool, bool]:
        return False, False


def in_one_outcome(
    cost: cp.Expression, randoms: Sequence[RandomVariable]
) -> tuple[RandomVariable, cp.Expression]:
    """Return a variable with the columns of all these, which are its `sources`, and the cost."""
    tables = [typical_outcomes(random.base_set).reshape(-1, random.size) for random in randoms]
    count = min(max(map(len, tables)), MOST_ROWS)
    rows = np.hstack([table[np.arange(count) * len(table) // count] for table in tables])
    joint = RandomVariable(_SomeRows(rows), ", ".join(random.name() for random in randoms))
    joint.sources = tuple(randoms)
    return joint, trees.substitute(cost, columns_in(joint, randoms))


def with_joint_rows(tables: Any, terms: Iterable[Any], argument: str) -> Any:
    """Return each random variable's rows. Those that a cost couples are matched by their index."""
    if not isinstance(tables, Mapping):
        return tables
    tables = dict(tables)
    for part in (part for term in terms for part in term.row_parts):
        indexed = [r for r in part.random.sources if frames.row_index(tables.get(r)) is not None]
        for random in indexed[1:]:
            if len(tables[random]) == len(tables[indexed[0]]):
                tables[random] = in_row_order(tables[random], tables[indexed[0]], argument)
    return tables


def columns_in(
    joint: RandomVariable, randoms: Sequence[RandomVariable]
) -> dict[RandomVariable, cp.Expression]:
    """Return each random variable as its own columns of a joint one, in their order."""
    ends = np.cumsum([random.size for random in randoms])
    return {
        random: trees.signed_like(
            random, cp.reshape(joint[end - random.size : end], random.shape, order="C")
        )
        for random, end in zip(randoms, ends)
    }
