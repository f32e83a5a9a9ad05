"""The radius of a ball: a number, or a CVXPY parameter that is read at each solve."""

from typing import Any

import cvxpy as cp

from cvxdro.errors import DataError, shorten
from cvxdro.inputs import as_positive


def as_radius(radius: Any) -> Any:
    if not isinstance(radius, cp.Expression):
        return as_positive(radius, "radius", allow_zero=True)
    if radius.variables() or radius.shape:
        raise DataError(f"radius must be a number or a scalar parameter, got {shorten(radius)}.")
    return radius if radius.parameters() else present(radius)


def as_price(price: Any) -> cp.Expression:
    """Return a price on transport, which may also be a variable."""
    if not isinstance(price, cp.Expression):
        return cp.Constant(as_positive(price, "price", allow_zero=True))
    if price.shape or not price.is_affine():
        raise DataError(f"price must be a number or a scalar affine expression: {shorten(price)}.")
    return price


def parameters_of(radius: Any) -> list[cp.Parameter]:
    return radius.parameters() if isinstance(radius, cp.Expression) else []


def present(radius: Any, name: str = "radius") -> float:
    if not isinstance(radius, cp.Expression):
        return radius
    if radius.value is None:
        raise cp.error.ParameterError(f"The {name} {radius.name()} has no value.")
    return as_positive(float(radius.value), name, allow_zero=True)
