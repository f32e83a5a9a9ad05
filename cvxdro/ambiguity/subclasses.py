"""Check what a user's own subclass declares and returns. Nothing else would catch a slip in it."""

import functools
import inspect
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.errors import DataError, ModelError, shorten, warn
from cvxdro.inputs import Array, frames
from cvxdro.inputs.order import warn_if_dependent
from cvxdro.numerics.solving import conic

KINDS = ("none", "finite-sample", "asymptotic")
MOST_POINTS = 2000  # on which a dual is solved just to check it
SLACK = 1e-4  # of a probability: what a user's own solver may be off by


def is_a_users(thing: Any) -> bool:
    """Return whether a class or a function was written outside this package."""
    return not str(getattr(thing, "__module__", "")).startswith("cvxdro.")


def guard_worst_cases(cls: type) -> None:
    """Let each of a class's own methods that give probabilities check them."""
    for name, check in CHECKS.items():
        method = getattr(cls, name, None)
        if inspect.isfunction(method) and is_a_users(method) and not hasattr(method, "is_guarded"):
            setattr(cls, name, _guarded(method, check))


def _guarded(method: Callable[..., Any], check: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def guarded(self: Any, *args: Any, **options: Any) -> Any:
        return check(self, method(self, *args, **options))

    guarded.is_guarded = True  # type: ignore[attr-defined]
    return guarded


def _masses(ambiguity: Any, given: Any, count: int | None = None) -> Array:
    masses, count = np.asarray(given, dtype=float), count or len(ambiguity.points)
    if masses.shape != (count,):
        fault = f"have the shape {masses.shape}, and there are {count:,} points"
    elif not abs(masses.sum() - 1) <= SLACK:
        fault = f"sum to {masses.sum():.6g}"
    elif masses.min() < -SLACK:
        fault = f"go down to {masses.min():.3g}"
    else:
        return masses / masses.sum()
    raise ModelError(
        f"The worst-case probabilities of {type(ambiguity).__name__} {fault}. It must return one "
        "for each point, with none negative and a sum of 1."
    )


def _distribution(ambiguity: Any, given: Any) -> Any:
    _masses(ambiguity, given.probabilities, len(given.points))
    return given


CHECKS: dict[str, Callable[[Any, Any], Any]] = {
    "worst_case": _masses,
    "worst_tail": lambda ambiguity, pair: tuple(_masses(ambiguity, each) for each in pair),
    "worst_distribution": _distribution,
}


def labelled_tables(arguments: Iterable[Any]) -> list[tuple[Any, Array]]:
    """Return the column names and a copy of the entries of each frame among some arguments."""
    tables = (frames.eager(each) for each in arguments if frames.library_of(each))
    return [
        (frames.column_labels(each), np.array(each)) for each in tables if frames.is_frame(each)
    ]


def require_a_level(ambiguity: Any) -> None:
    kind, alpha = ambiguity.coverage[:2]
    owner = type(ambiguity.coverage.source or ambiguity).__name__
    if kind not in KINDS:
        raise DataError(f"The guarantee of {owner} must be one of {KINDS}, got {shorten(kind)}.")
    if kind != "none" and not (isinstance(alpha, Real) and 0 <= float(alpha) < 1):
        raise DataError(
            f"{owner} declares guarantee={kind!r}, but its alpha is {shorten(alpha, 40)}. Set "
            'alpha to the chance that it misses the true distribution, or declare guarantee="none".'
        )


def complete(ambiguity: Any, tables: list[tuple[Any, Array]]) -> None:
    """Work out what our own sets note of their rows: the columns' names, and any correlation."""
    data = ambiguity.data
    if data.samples is None and vars(ambiguity).get("samples") is not None:
        data = data.but(
            samples=np.asarray(ambiguity.samples, dtype=float)
        )  # set after our own init
    if not data.columns and ambiguity.shape:
        held: list[Any] = [
            data.samples,
            *(getattr(ambiguity, k, None) for k in ("points", "anchors")),
        ]
        # A frame's names hold only if the set has kept its columns as they came.
        kept = {names for names, rows in tables if any(np.array_equal(rows, k) for k in held)}
        data = data.but(columns=kept.pop() if len(kept) == 1 else None)
        ambiguity.has_lost_its_labels = not data.columns and (bool(tables) or _is_new(ambiguity))
    if ambiguity.coverage.kind != "none" and data.samples is not None and not data.dependence:
        data = data.but(dependence=warn_if_dependent(np.asarray(data.samples, dtype=float)))
    ambiguity.data = data


def warn_if_its_dual_disagrees(ambiguity: Any) -> None:
    """Hold a set's `majorant` against its `worst_case`, on some arbitrary costs."""
    is_its_own = ambiguity.has_points and any(
        is_a_users(getattr(type(ambiguity), name)) for name in ("worst_case", "majorant")
    )
    if not is_its_own or ambiguity.parameters or len(ambiguity.points) > MOST_POINTS:
        return
    costs = np.random.default_rng(0).random(len(ambiguity.points))
    try:
        dual = ambiguity.majorant(abilities.all_cases(ambiguity))
        least = conic.least(dual.value, [*dual.constraints, dual.ceiling >= costs])
        most = ambiguity.worst_case(costs) @ costs
    except Exception:  # a method that needs the broken one will say so
        return
    if not abs(least - most) <= 10 * SLACK:
        warn(
            f"The worst_case and the majorant of {type(ambiguity).__name__} disagree: on some "
            f"costs between 0 and 1 they give {most:.4g} and {least:.4g}. One of them is wrong, "
            "and so may any answer be."
        )


def _is_new(ambiguity: Any) -> bool:
    """Return whether it extends none of our finished sets, which note their labels themselves."""
    ours = (each for each in type(ambiguity).__mro__ if not is_a_users(each))
    return not any(hasattr(each, "derivation") and not inspect.isabstract(each) for each in ours)
