"""Checks of numbers and arrays at the public edge. The inside trusts what they return."""

import contextlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from reachsec.base import sizes
from reachsec.base.types import EPS, Array
from reachsec.errors import ModelError

T = TypeVar("T")

# Products of a few numbers this large still fit in double precision.
LARGEST = 1e100
# A covariance that came out of a matrix equation is symmetric to about this.
ASYMMETRY = 1e-9
# A singular covariance has eigenvalues this far below zero, relative to its largest.
INDEFINITENESS = 1e-12
# Covariances that were stored in single precision carry its rounding.
SINGLE_PRECISION = 1e-6


def as_array(value: Any, name: str) -> Array:
    """A new float64 array of finite real numbers."""
    if scipy.sparse.issparse(value):
        entries = math.prod(value.shape)
        sizes.within(entries, sizes.STATES**2, f"entries of {name}", "reduce the model first")
        value = value.toarray()
    if isinstance(value, list | tuple) and any(hasattr(item, "iloc") for item in value[:1]):
        raise ModelError(f"{name} is a list of pandas objects; join them into one DataFrame")
    if np.ma.is_masked(value):
        raise ModelError(f"{name} has masked entries; fill them first")
    try:
        raw = np.asarray(value)
        if value is None or raw.dtype.kind in "USMm":
            raise TypeError
        array = np.array(raw.real, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(
            f"{name} must be real numbers in a rectangular array, got {value!r:.60}"
        ) from None
    if raw.dtype.kind == "c" and raw.imag.any():
        raise ModelError(f"{name} has complex entries; it must be real")
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        found = "NaN" if np.isnan(array[where]) else "inf"
        raise ModelError(f"{name} must be finite, but has {found}" + f" at {where}" * bool(where))
    if array.size and max(array.max(), -array.min()) > LARGEST:
        raise ModelError(f"{name} has a number above {LARGEST:g}; rescale it")
    return array


def square_size(value: Any, name: str) -> int:
    """The rows of a matrix that is to be square, refused before any copy if they are too many."""
    shape = getattr(value, "shape", None) or as_array(value, name).shape or (1,)
    sizes.check_states(shape[0])
    return shape[0]


def as_matrix(value: Any, name: str, rows: int | str, columns: int | str) -> Array:
    """A matrix of a given shape. A word stands for any size, and names it in the message."""
    array = as_array(value, name)

    def fits(shape: tuple[int, ...]) -> bool:
        return len(shape) == 2 and all(
            isinstance(want, str) or want == got
            for want, got in zip((rows, columns), shape, strict=True)
        )

    shapes = [array.shape] if array.ndim >= 2 else [(array.size, 1), (1, array.size)]
    for shape in filter(fits, shapes):
        return array.reshape(shape)
    hint = "; transpose it" if fits(array.shape[::-1]) else ""
    raise ModelError(f"{name} must have shape ({rows}, {columns}), got {array.shape}{hint}")


def as_vector(value: Any, name: str, size: int) -> Array:
    """A vector of a given length, from a row, a column or a flat array."""
    array = as_array(value, name)
    if array.size != size or array.squeeze().ndim > 1:
        raise ModelError(f"{name} must have shape ({size},), got {array.shape}")
    return array.ravel()


def as_covariance(value: Any, name: str, size: int) -> Array:
    """A positive semidefinite matrix. A scalar is a multiple of I, and a vector a diagonal."""
    sizes.within(size, sizes.STATES, f"rows of {name}", "reduce the model first")
    array = as_array(value, name)
    if array.size == 1:
        array = array.item() * np.eye(size)
    elif array.size == size and array.squeeze().ndim == 1:
        array = np.diag(array.ravel())
    if array.shape != (size, size):
        raise ModelError(
            f"{name} must be a scalar, {size} variances or have shape ({size}, {size}), "
            f"got {array.shape}"
        )
    dtype = value.dtype if scipy.sparse.issparse(value) else np.asarray(value).dtype
    coarse = SINGLE_PRECISION if dtype == np.float32 else 0.0
    spread = np.sqrt(abs(np.diag(array)))
    allowed = max(ASYMMETRY, coarse) * np.outer(spread, spread) + size * EPS * abs(array).max()
    for i, j in np.argwhere(abs(array - array.T) > allowed)[:1]:
        raise ModelError(
            f"{name} must be symmetric, but entry ({i}, {j}) is {array[i, j]:.10g} "
            f"and entry ({j}, {i}) is {array[j, i]:.10g}"
        )
    array = (array + array.T) / 2
    eigenvalues = np.linalg.eigvalsh(array)
    if eigenvalues[0] < -max(INDEFINITENESS, coarse) * eigenvalues[-1]:
        raise ModelError(
            f"{name} must be positive semidefinite, but has the eigenvalue {eigenvalues[0]:.6g}"
        )
    np.fill_diagonal(array, np.maximum(np.diag(array), 0))
    return array


def as_number(value: Any, name: str) -> float:
    """One finite real number."""
    array = as_array(value, name)
    if array.size != 1 or isinstance(value, bool):
        raise ModelError(f"{name} must be one number, got {value!r:.60}")
    return float(array.item())


def as_positive(value: Any, name: str) -> float:
    """One number above zero."""
    number = as_number(value, name)
    if number <= 0:
        raise ModelError(f"{name} must be positive, got {number:g}")
    return number


def as_share(value: Any, name: str, *, at_one: str = "") -> float:
    """A probability strictly between 0 and 1. `at_one` says why 1 will not do."""
    number = as_number(value, name)
    if not 0 < number < 1:
        hint = f"; for {number:g}%, pass {number / 100:g}" if 1 < number < 100 else ""
        if number == 1 and at_one:
            hint = f"; {at_one}"
        raise ModelError(f"{name} must be a share between 0 and 1, got {number:g}{hint}")
    return number


def as_count(value: Any, name: str, least: int = 1) -> int:
    """A whole number of at least `least`."""
    number = as_number(value, name)
    if number != int(number) or number < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, got {number:g}")
    return int(number)


def as_flag(value: Any, name: str) -> bool:
    """True or False."""
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise ModelError(f"{name} must be True or False, got {value!r:.60}")
    return bool(value)


def as_items(value: Any) -> tuple[Any, ...]:
    """The members of a collection, or anything else as the only member."""
    if isinstance(value, Collection | Iterator) and not isinstance(value, str | bytes):
        with contextlib.suppress(TypeError):  # an array without axes
            return tuple(value)
    return (value,)


def as_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ModelError(f"{name} must be one of {listed}, got {value!r:.60}")
    return value


def as_signal(of: Any) -> str:
    """The signal that an `of` argument names."""
    return as_choice(of, "of", ("error", "state"))


def as_instance(value: Any, name: str, kind: type[T]) -> T:
    """An object of a given class."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise ModelError(f"{name} must be an instance of {kind.__name__}, got {got}")
    return value


def as_numbers(values: Any, name: str, check: Callable[[Any, str], float]) -> list[float]:
    """One number or more, each of which passes a check."""
    array = as_array(values, name)
    if not array.size or array.squeeze().ndim > 1:
        raise ModelError(f"{name} must be a list of numbers, got the shape {array.shape}")
    return [check(value, name) for value in array.ravel()]


def as_interval(pair: Any, name: str) -> tuple[float, float]:
    """(low, high), with an infinite end for None."""
    if isinstance(pair, Mapping | set) or len(ends := as_items(pair)) != 2:
        raise ModelError(f"{name} must be a pair (low, high), got {pair!r:.60}")
    low, high = (
        free if end is None or (np.isscalar(end) and end == free) else as_number(end, name)
        for end, free in zip(ends, (-np.inf, np.inf), strict=True)
    )
    if low > high:
        raise ModelError(f"{name} must have low <= high, got ({low:g}, {high:g})")
    return low, high


def open_ended(low: float, high: float) -> tuple[float | None, float | None]:
    """An interval as a user writes it, with None for an infinite end."""
    return None if low == -np.inf else float(low), None if high == np.inf else float(high)
