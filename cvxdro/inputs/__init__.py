"""Turn what users pass into clean floats, or refuse it with a remedy."""

import math
import numbers
from collections.abc import Collection, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cvxdro.errors import DataError, shorten, warn
from cvxdro.inputs import columns, frames
from cvxdro.inputs.columns import Columns
from cvxdro.inputs.frames import MAX_SAMPLE_ENTRIES

Array = NDArray[Any]
Support = tuple[Any, Any]

MAX_POINT_ENTRIES = 50_000_000
LEAST_ALPHA = 1e-300  # below it, a share of alpha may round to 0, and N / alpha to infinity


def as_floats(values: Any, name: str, *, allow_infinite: bool = False) -> Array:
    """Return a private float copy of `values`, with every entry a real number."""
    if np.ma.is_masked(values):
        masked = np.ma.getmaskarray(values)
        raise _bad_entries(name, values, masked, "masked", "masked", "Drop or fill them.")
    values = frames.eager(values)
    try:
        raw = frames.entries(values) if frames.hides_dates(values) else np.asarray(values)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"{name} must be a table of numbers with rows of one length, got {shorten(values)}."
        ) from error
    if raw.dtype.kind not in "biuf":
        # A mixed list arrives as all text; go back to the entries to find the culprit.
        if raw.dtype.kind in "US":
            raw = np.array(values, dtype=object)
        bad = ~np.vectorize(_is_real, otypes=[bool])(raw) | (raw.dtype.kind in "mM")
        if bad.any():
            remedy = "Keep only numeric columns, convert text to numbers and drop missing rows."
            # One such entry makes pandas read a whole column of numbers as text.
            culprits = bad & ~np.vectorize(_spells_a_number, otypes=[bool])(raw)
            bad = culprits if culprits.any() else bad
            first = shorten(repr(raw[bad][0]), 60)
            raise _bad_entries(name, values, bad, "non-numeric or missing", first, remedy)
    array = np.array(raw, dtype=float, order="C")
    bad = np.isnan(array) if allow_infinite else ~np.isfinite(array)
    if bad.any():
        remedy = "Drop those rows, for example with .dropna()." if array.size > 2 else ""
        raise _bad_entries(name, values, bad, "NaN or infinite", str(array[bad][0]), remedy)
    return array


def _spells_a_number(value: Any) -> bool:
    try:
        return isinstance(value, str) and math.isfinite(float(value))
    except ValueError:
        return False


def _is_real(value: object) -> bool:
    return isinstance(value, numbers.Real | Decimal | np.bool_)


def _bad_entries(
    name: str, values: object, bad: Array, kind: str, first: str, remedy: str
) -> DataError:
    if bad.ndim == 0:
        return DataError(f"{name} must be numeric and finite, got {first}.")
    index = np.argwhere(bad)[0]
    place = f"row {index[0]}"
    if len(index) > 1:
        names = frames.column_labels(values) if frames.is_frame(values) else None
        place += f", column {index[1] if names is None else repr(names[index[1]])}"
    elif names := frames.column_labels(values):
        place += f", column {names[0]!r}"
    count = int(bad.sum())
    return DataError(
        f"{name} has {count} {kind} {'entry' if count == 1 else 'entries'}; "
        f"the first is {first} at {place}. {remedy}".strip()
    )


def as_samples(
    samples: ArrayLike, *, at_least: int = 2, must_vary: bool = True, name: str = "samples"
) -> Array:
    """Return read-only samples of shape (N,), or (N, m) with m > 1. Further axes are flattened."""
    shape = getattr(samples, "shape", None) or (len(samples) if isinstance(samples, range) else 0,)
    if math.prod(shape) > MAX_SAMPLE_ENTRIES:
        raise DataError(
            f"{name} has {math.prod(shape):,} entries and the limit is {MAX_SAMPLE_ENTRIES:,}. "
            "Pass a random subset."
        )
    array = as_floats(samples, name)
    if array.ndim > 2 and array.size:
        array = array.reshape(len(array), -1)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim not in (1, 2) or 0 in array.shape[1:]:
        raise DataError(
            f"{name} must have shape (N,) or (N, ...), one row an observation; got {array.shape}."
        )
    if len(array) < at_least:
        raise DataError(
            f"{name} has {len(array)} row(s) and needs at least {at_least}. "
            "Pass one row for each observation."
        )
    if must_vary and not np.ptp(array, axis=0).any():
        value = shorten(array[0].tolist()).removesuffix(".0")
        raise DataError(
            f"All {len(array)} samples equal {value}, so they have no density. Use that value as "
            "a constant in the cost, or use CDFBandAmbiguity."
        )
    array.flags.writeable = False
    return array


def in_order(samples: Array) -> Array:
    ordered = np.sort(samples)
    ordered.flags.writeable = False
    return ordered


def as_points(points: Any, shape: tuple[int, ...], name: str, names: Columns = None) -> Array:
    """Return outcomes of a variable of this shape and these column names, one to a flat row."""
    points = columns.in_one_order(frames.eager(points), names, name)
    if not shape and not frames.is_frame(points) and frames.library_of(points):
        _warn_of_another_name(frames.column_labels(points), names, name)
    else:
        points = columns.selected(points, names, name)
    array = as_floats(points, name)
    if len(shape) > 1:
        if array.shape[-len(shape) :] != shape and array.shape[1:] != (math.prod(shape),):
            wanted = ", ".join(map(str, shape))
            raise DataError(f"{name} must have shape (N, {wanted}); got {array.shape}.")
        flat = array.reshape(-1, math.prod(shape))
        return flat if flat.shape[1] > 1 else flat[:, 0]
    if array.shape == shape:
        return array[None]
    if shape == () and array.shape[1:] == (1,):
        return array[:, 0]
    if array.shape[1:] != shape or array.ndim == 0:
        wanted = f"(N, {shape[0]})" if shape else "(N,)"
        raise DataError(f"{name} must have shape {wanted}, one row an outcome; got {array.shape}.")
    return array


def _warn_of_another_name(given: Columns, wanted: Columns, name: str) -> None:
    if given and wanted and given != wanted and not columns.only_numbered(given, wanted):
        warn(
            f"{name} is the series {given[0]!r}, but the set was built from {wanted[0]!r}. If they "
            f"are the same outcome, pass {name}.to_numpy()."
        )


def as_support(
    support: Any,
    samples: Array | None = None,
    names: Columns = None,
    *,
    allow_infinite: bool = False,
    width: int | None = None,
    matrix: tuple[int, ...] | None = None,
) -> Support:
    """Return (low, high) as floats, or as one entry for each column. It must hold the samples.

    `support` may also map each column's name to its pair. `matrix` is the shape of an outcome
    that is one, to which the ends are broadcast.
    """
    try:
        low, high = _ends_by_name(support) if isinstance(support, Mapping) else support
    except (TypeError, ValueError):
        raise DataError(f"support must be a pair (low, high), got {shorten(support)}.") from None
    low, high = (columns.selected(end, names, "support") for end in (low, high))
    low, high = _as_end(low, -np.inf), _as_end(high, np.inf)
    if matrix:
        low, high = (_flat_end(end, matrix) for end in (low, high))
    if not allow_infinite and (np.isinf(low).any() or np.isinf(high).any()):
        raise DataError(
            f"support={shorten(support)} has an open end, and here both must be finite. Give the "
            'end, or use CDFBandAmbiguity or ShapeRestrictedBand with tails="light".'
        )
    width = width or (max(low.size, high.size) if samples is None else samples[0].size)
    if any(end.ndim > 1 or end.size not in (1, width) for end in (low, high)):
        raise DataError(
            f"Each end of support must be a number or {width} number(s), one for each column; "
            f"got shapes {low.shape} and {high.shape}."
        )
    low, high = (np.broadcast_to(end, (width,)) for end in (low, high))
    # One column among several may be a constant.
    if np.any(low > high) or np.all(low == high):
        raise DataError(f"support must have low < high, got {shorten(support)}.")
    if samples is not None:
        outside = np.flatnonzero(~within(samples, (low, high)))
        if outside.size:
            raise DataError(
                f"{outside.size} of the samples lie outside support={shorten(support)}; the first "
                f"is {shorten(samples[outside[0]])}. Widen support to hold every possible outcome."
            )
    return (float(low[0]), float(high[0])) if width == 1 else (low, high)


def _ends_by_name(pairs: Mapping[Any, Any]) -> tuple[dict[Any, Any], dict[Any, Any]]:
    lows, highs = zip(*pairs.values())
    return dict(zip(pairs, lows)), dict(zip(pairs, highs))


def _flat_end(end: Array, matrix: tuple[int, ...]) -> Array:
    with suppress(ValueError):
        return np.broadcast_to(end, matrix).ravel()
    return end


def _as_end(end: Any, unknown: float) -> Array:
    """Return one end of a support as floats. None is an open end, for all columns or for one."""
    if frames.is_frame(end) and len(end) == 1:
        end = list(np.asarray(end)[0])
    if isinstance(end, list | tuple):
        end = [unknown if entry is None else entry for entry in end]
    return as_floats(unknown if end is None else end, "support", allow_infinite=True)


def within(points: Array, support: Support) -> Array:
    """Return which rows lie in the box."""
    inside = (points >= support[0]) & (points <= support[1])
    return inside if inside.ndim == 1 else inside.all(axis=1)


def as_weights(weights: Any, n: int) -> Array:
    """Return probabilities for n samples. None gives equal ones."""
    if weights is None:
        return np.full(n, 1 / n)
    array = as_floats(weights, "weights")
    if array.shape not in ((n,), (n, 1)):
        raise DataError(f"weights must be {n} numbers, one for each sample; got {array.shape}.")
    if array.min() < 0 or not array.any():
        raise DataError(
            f"weights must not be negative or all zero, and the least is {array.min():g}. They "
            "are scaled to sum to 1."
        )
    array = array.ravel() / array.max()
    return array / array.sum()


def is_unlimited(limit: Any) -> bool:
    """Return whether a limit is None or infinity, which both mean that there is none."""
    return limit is None or (_is_real(limit) and limit == math.inf)


def as_positive(value: Any, name: str, *, allow_zero: bool = False) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    valid = _is_real(value) and not isinstance(value, bool) and math.isfinite(value)
    if not valid or value < 0 or (value == 0 and not allow_zero):
        wanted = "zero or a positive" if allow_zero else "a positive"
        raise DataError(f"{name} must be {wanted} finite number, got {shorten(repr(value))}.")
    return float(value)


def as_fraction(value: Any, name: str, example: str, *, allow_zero: bool = False) -> float:
    if not _is_real(value) or not (0 < value < 1 or (allow_zero and value == 0)):
        raise DataError(f"{name} must lie between 0 and 1, got {value!r}. {example}")
    return float(value)


def as_alpha(alpha: Any) -> float:
    alpha = as_fraction(alpha, "alpha", "For 95% confidence write alpha=0.05.")
    if alpha < LEAST_ALPHA:
        raise DataError(f"alpha={alpha:g} is too small to work with. Use alpha >= {LEAST_ALPHA:g}.")
    return alpha


def as_count(value: Any, name: str, low: int = 1, high: float = math.inf) -> int:
    whole = _is_real(value) and not isinstance(value, bool) and float(value).is_integer()
    if not whole or not low <= value <= high:
        wanted = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise DataError(f"{name} must be a whole number {wanted}, got {shorten(repr(value))}.")
    return int(value)


def as_seed(seed: Any) -> int:
    return as_count(seed, "seed", 0)


def as_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise DataError(f"{name} must be one of {listed}; got {shorten(repr(value))}.")
    return value
