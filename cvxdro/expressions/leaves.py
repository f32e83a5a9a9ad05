"""The two leaves that cvxdro adds to CVXPY's expressions."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro.ambiguity.base import Ambiguity
from cvxdro.bands.base import Band
from cvxdro.cvxpy_internals import KeepsIds, Leaf, OpaqueAtom
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions.policies import AffineRule, check_rule
from cvxdro.inputs import Array, as_floats, columns

RECOURSE_ATTRIBUTES = ("nonneg", "nonpos", "integer", "boolean", "bounds")


class RandomVariable(KeepsIds, Leaf):
    """An uncertain outcome whose distribution lies in an ambiguity set.

    Write it wherever a constant could stand, inside `max_expectation`, `min_expectation` or
    `max_cvar`. Its shape, () or (m,), and its sign come from the set's support.

    Examples
    --------
    >>> from cvxdro import EmpiricalAmbiguity
    >>> RandomVariable(EmpiricalAmbiguity([1, 2, 6]), name="demand")
    RandomVariable('demand', EmpiricalAmbiguity(3 samples))
    """

    placeholder = False  # whether it stands in a term that has no random variable
    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves operators to us

    def __init__(self, ambiguity: Ambiguity, name: str | None = None) -> None:
        if not isinstance(ambiguity, Ambiguity):
            wrapper = "ConfidenceBand" if isinstance(ambiguity, Band) else "Empirical"
            raise ModelError(
                f"RandomVariable takes an ambiguity set, got {shorten(repr(ambiguity), 60)}. "
                f"Wrap it, as in RandomVariable({wrapper}Ambiguity(...))."
            )
        self.ambiguity = ambiguity
        self.id = cp.Variable().id
        self._name = f"xi{self.id}" if name is None else str(name)
        nonneg, nonpos = ambiguity.signs
        super().__init__(ambiguity.shape, nonneg=nonneg, nonpos=nonpos and not nonneg)

    def apply(self, function: Callable[[Array], ArrayLike]) -> cp.Expression:
        """Any NumPy function of the outcome, as a scalar expression.

        `function` maps outcomes of shape (S,) or (S, m) to S numbers.
        """
        if not callable(function):
            raise ModelError(f"apply takes a function of the outcomes, got {shorten(function)}.")
        return Applied(self, function)

    def __getitem__(self, key: Any) -> cp.Expression:
        """Column names may stand for positions."""
        keys = list(key) if isinstance(key, list) or columns.library_of(key) else [key]
        if not any(isinstance(each, str) for each in keys):
            return super().__getitem__(key)
        names, owner = self.ambiguity.columns, f"The random variable {self._name}"
        places = [columns.position_of(k, names, owner) if isinstance(k, str) else k for k in keys]
        entries = self if self.shape else cp.reshape(self, (1,), order="C")
        return cp.Expression.__getitem__(entries, places[0] if isinstance(key, str) else places)

    def aligned(self, other: Any) -> Any:
        """A pandas operand as an array, its labels in the order of this variable's columns."""
        if not columns.library_of(other):
            return other
        names = self.ambiguity.columns if self.shape else None
        return as_floats(columns.selected(other, names, "The other operand"), "The other operand")

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        """`series @ variable` never asks us: pandas takes our entries and multiplies them itself.

        Only its caller's frame shows the series' labels, and so the order of the entries.
        """
        caller = sys._getframe(1)
        entries: Array = np.empty((), dtype=object)
        left: Any = caller.f_locals.get("self") if caller.f_code.co_name == "dot" else None
        if columns.library_of(left) != "pandas" or not self.shape:
            entries[()] = self
            return entries
        if columns.is_frame(left):
            raise ModelError(
                "frame @ variable fails inside pandas. Write variable @ frame.T, which matches "
                "the columns by name."
            )
        labels, entries = tuple(left.index), np.empty(self.size, dtype=object)
        order = columns.positions_in(labels, self.ambiguity.columns, "The series")
        if len(labels) != self.size:
            raise ModelError(f"The series has {len(labels)} entries, and {self._name} {self.size}.")
        for column, place in enumerate(order or range(self.size)):
            entries[place] = self[column]
        return entries

    def name(self) -> str:
        return self._name

    def is_constant(self) -> bool:
        return True

    @property
    def grad(self) -> dict[Any, Any]:
        return {}

    @property
    def value(self) -> NoReturn:
        raise ModelError(
            f"The random variable {self._name} has no single value. Use max_expectation(cost) for "
            "the worst case, or evaluate(cost, samples) for the cost at given outcomes."
        )

    def canonicalize(self) -> NoReturn:
        raise outside_expectation(self)

    def __repr__(self) -> str:
        return f"RandomVariable({self._name!r}, {self.ambiguity!r})"


def _by_name(operator: str) -> Callable[[RandomVariable, Any], Any]:
    def apply(self: RandomVariable, other: Any) -> Any:
        if operator == "__matmul__" and columns.is_frame(other):
            by_row = columns.library_of(other) == "pandas"
            other = self.aligned(other.T).T if by_row else other.to_numpy()
        return getattr(Leaf, operator)(self, self.aligned(other))

    return apply


for _operator in "add radd sub rsub mul rmul truediv rtruediv matmul le ge eq".split():  # noqa: SIM905
    setattr(RandomVariable, f"__{_operator}__", _by_name(f"__{_operator}__"))


class Applied(OpaqueAtom):
    """A user's NumPy function of one random variable."""

    def __init__(self, outcome: cp.Expression, function: Callable[[Array], ArrayLike]) -> None:
        self.function = function
        super().__init__(outcome)

    def at(self, outcomes: Array) -> Array:
        result = np.asarray(self.function(outcomes.copy()), dtype=float)
        if result.shape not in ((len(outcomes),), (len(outcomes), 1)):
            raise ModelError(
                f"The function in {self.name()} must return one number for each of the "
                f"{len(outcomes)} outcomes, but returned shape {result.shape}."
            )
        return result.reshape(-1, 1)

    def numeric(self, values: Sequence[Array]) -> float:
        return self.at(np.asarray(values[0])[None]).item()

    def get_data(self) -> list[Any]:
        return [self.function]

    def name(self) -> str:
        return f"{getattr(self.function, '__name__', 'function')}({self.args[0].name()})"

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False


class SecondStage(NamedTuple):
    cost: cp.Expression
    constraints: tuple[cp.Constraint, ...]
    sense: int


class Recourse(KeepsIds, cp.Variable):
    """A variable chosen after the outcome is known: one value for each of the set's points.

    Terms of one problem that use the same `Recourse` share those values. The attributes are
    `cp.Variable`'s `name`, `nonneg`, `nonpos`, `integer`, `boolean` and `bounds`.

    Parameters
    ----------
    rule : "affine", optional
        The choice is intercept + slopes @ outcome. That restricts it, but works under every set.
    depends_on : column positions or names, optional
        The columns that are known when a rule is applied; () for none. Booleans shaped like the
        slopes say it entry by entry.

    Attributes
    ----------
    values : array of shape (S, *shape), or None
        After a solve with no rule, the choice at each point.
    intercept, slopes : arrays of shapes `shape` and (*shape, m), or None
        After a solve, the rule.
    """

    def __init__(
        self,
        shape: int | tuple[int, ...] = (),
        *,
        rule: str | None = None,
        depends_on: Any = None,
        **attributes: Any,
    ) -> None:
        check_rule(rule, depends_on, attributes)
        for key, value in attributes.items():
            partial = key in ("integer", "boolean") and not isinstance(value, bool)
            if key not in (*RECOURSE_ATTRIBUTES, "name") or partial:
                raise ModelError(
                    f"Recourse does not take {key}={shorten(value, 40)}. It takes "
                    f"{', '.join(RECOURSE_ATTRIBUTES)}; put anything else in subject_to."
                )
        super().__init__(shape, **attributes)
        self.rule, self._depends_on = rule, depends_on
        self.policy: AffineRule | None = None
        self.values: Array | None = None
        # The terms that it has appeared in, for `evaluate` on a bare cost.
        self.second_stages: list[SecondStage] = []

    def policy_for(self, random: RandomVariable) -> AffineRule:
        if self.policy is None:
            self.policy = AffineRule(self.name(), self.shape, self._depends_on, random)
        if self.policy.random is not random:
            raise ModelError(
                f"The rule {self.name()} reacts to two random variables. Give each its own "
                "Recourse, or join them in one vector variable."
            )
        return self.policy

    @property
    def intercept(self) -> Array | None:
        return None if self.policy is None else self.policy.intercept

    @property
    def slopes(self) -> Array | None:
        return None if self.policy is None else self.policy.slopes

    @property
    def bound_constraints(self) -> list[cp.Constraint]:
        """Its `bounds`, which may hold parameters and the outcome."""
        return [] if self.attributes["bounds"] is None else self.domain

    def __repr__(self) -> str:
        return f"Recourse({self.shape}, {self.name()})"


def has_integers(variables: Sequence[cp.Variable]) -> bool:
    return any(each.attributes[key] for each in variables for key in ("integer", "boolean"))


def outside_expectation(leaf: cp.Expression) -> ModelError:
    kind = "recourse" if isinstance(leaf, Recourse) else "random"
    return ModelError(
        f"The {kind} variable {leaf.name()} stands outside any expectation. Wrap the cost in "
        "max_expectation(cost), and pass constraints on each outcome as its subject_to=[...]. "
        "For a chance constraint write max_cvar(excess, level) <= 0."
    )
