"""The checks that a user's numbers and arrays pass at the public edge of the package.

Each ``as_...`` function takes a `value` as the user gave it, and returns it in the one form that
the rest of the package expects and trusts. If it cannot, it raises a `ModelError` that says what
is wrong. `name` is the name of the user's argument, for that message.

These checks go by position. Arguments that may carry labels go through `alignment` first.
"""

import contextlib
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from reachsec.base import sizes
from reachsec.base.types import EPS, Array
from reachsec.errors import ModelError

# Products of a few numbers this large still fit in double precision.
LARGEST = 1e100


def as_array(value: Any, name: str) -> Array:
    """Return a new float64 array of finite real numbers, in the shape that the value has.

    The value may be a number, nested lists, an array, a sparse matrix or a pandas object.
    """
    if scipy.sparse.issparse(value):
        entry_count = math.prod(value.shape)
        sizes.within(entry_count, sizes.STATES**2, f"entries of {name}", "reduce the model first")
        value = value.toarray()
    if isinstance(value, list | tuple) and value and is_pandas(value[0]):
        raise ModelError(f"{name} is a list of pandas objects; join them into one DataFrame")
    if np.ma.is_masked(value):
        raise ModelError(f"{name} has masked entries; fill them first")

    try:
        raw = np.asarray(value)
        # NumPy would turn None, text, bytes, dates and durations into floats without complaint.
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
        raise ModelError(f"{name} must be finite, but has {_first_non_finite_entry(array)}")
    if array.size and max(array.max(), -array.min()) > LARGEST:
        raise ModelError(f"{name} has a number above {LARGEST:g}; rescale it")
    return array


def is_pandas(value: Any) -> bool:
    """Return whether a value is a Series or a DataFrame. pandas is optional, so is not imported."""
    return hasattr(value, "iloc")


def _first_non_finite_entry(array: Array) -> str:
    """Return words such as "NaN at (0, 2)". A scalar has no position."""
    position = tuple(np.argwhere(~np.isfinite(array))[0].tolist())
    kind = "NaN" if np.isnan(array[position]) else "inf"
    return f"{kind} at {position}" if position else kind


def square_size(value: Any, name: str) -> int:
    """Return the number of rows of a matrix that is meant to be square. A scalar has one.

    Too many rows are refused here, before an array or a sparse matrix is copied.
    """
    shape = getattr(value, "shape", None)
    if not shape:
        shape = as_array(value, name).shape
    row_count = shape[0] if shape else 1
    sizes.check_states(row_count)
    return row_count


def as_matrix(value: Any, name: str, rows: int | str, columns: int | str) -> Array:
    """Return a matrix of the shape (rows, columns).

    A word in place of a size allows any size, and stands for it in the message. A scalar or a
    flat array is taken as a column if that fits, and otherwise as a row.
    """
    array = as_array(value, name)

    def fits(shape: tuple[int, ...]) -> bool:
        if len(shape) != 2:
            return False
        rows_fit = isinstance(rows, str) or rows == shape[0]
        columns_fit = isinstance(columns, str) or columns == shape[1]
        return rows_fit and columns_fit

    possible_shapes = [array.shape] if array.ndim >= 2 else [(array.size, 1), (1, array.size)]
    for shape in possible_shapes:
        if fits(shape):
            return array.reshape(shape)
    hint = "; transpose it" if fits(array.shape[::-1]) else ""
    raise ModelError(f"{name} must have shape ({rows}, {columns}), got {array.shape}{hint}")


def as_vector(value: Any, name: str, size: int) -> Array:
    """Return a vector of the shape (size,), from a row, a column or a flat array."""
    array = as_array(value, name)
    if array.size != size or array.squeeze().ndim > 1:
        raise ModelError(f"{name} must have shape ({size},), got {array.shape}")
    return array.ravel()


# A covariance that came out of a matrix equation is symmetric to about this share.
ASYMMETRY = 1e-9

# A singular covariance has eigenvalues this far below zero, relative to its largest.
INDEFINITENESS = 1e-12

# A covariance that was stored in single precision carries this much rounding, in both respects.
SINGLE_PRECISION = 1e-6


def as_covariance(value: Any, name: str, size: int) -> Array:
    """Return a symmetric positive semidefinite matrix of the shape (size, size).

    A scalar stands for that multiple of the identity, and a vector for a diagonal matrix. A matrix
    need be symmetric and semidefinite only up to rounding.
    """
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

    given_dtype = value.dtype if scipy.sparse.issparse(value) else np.asarray(value).dtype
    storage_rounding = SINGLE_PRECISION if given_dtype == np.float32 else 0.0
    _check_symmetric(array, name, max(ASYMMETRY, storage_rounding))
    array = (array + array.T) / 2

    eigenvalues = np.linalg.eigvalsh(array)
    if eigenvalues[0] < -max(INDEFINITENESS, storage_rounding) * eigenvalues[-1]:
        raise ModelError(
            f"{name} must be positive semidefinite, but has the eigenvalue {eigenvalues[0]:.6g}"
        )
    np.fill_diagonal(array, np.maximum(np.diag(array), 0))
    return array


def _check_symmetric(covariance: Array, name: str, tolerance: float) -> None:
    """Refuse a covariance whose correlations (i, j) and (j, i) differ by more than a tolerance."""
    deviations = np.sqrt(abs(np.diag(covariance)))
    rounding = len(covariance) * EPS * abs(covariance).max()
    allowed = tolerance * np.outer(deviations, deviations) + rounding
    is_asymmetric = abs(covariance - covariance.T) > allowed
    if is_asymmetric.any():
        i, j = np.argwhere(is_asymmetric)[0]
        raise ModelError(
            f"{name} must be symmetric, but entry ({i}, {j}) is {covariance[i, j]:.10g} "
            f"and entry ({j}, {i}) is {covariance[j, i]:.10g}"
        )


def as_number(value: Any, name: str) -> float:
    """Return one finite real number. True and False are refused."""
    array = as_array(value, name)
    if array.size != 1 or isinstance(value, bool):
        raise ModelError(f"{name} must be one number, got {value!r:.60}")
    return float(array.item())


def as_positive(value: Any, name: str) -> float:
    """Return one finite number above zero."""
    number = as_number(value, name)
    if number <= 0:
        raise ModelError(f"{name} must be positive, got {number:g}")
    return number


def as_share(value: Any, name: str, *, at_one: str = "") -> float:
    """Return a probability that is strictly between 0 and 1.

    `at_one` is added to the message if the value is exactly 1, to say why that will not do.
    """
    number = as_number(value, name)
    if 0 < number < 1:
        return number
    hint = ""
    if 1 < number < 100:
        hint = f"; for {number:g}%, pass {number / 100:g}"
    elif number == 1 and at_one:
        hint = f"; {at_one}"
    raise ModelError(f"{name} must be a share between 0 and 1, got {number:g}{hint}")


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Return a whole number that is at least `least`. A whole float, such as 1e6, will do."""
    number = as_number(value, name)
    if number != int(number) or number < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, got {number:g}")
    return int(number)


def as_numbers(values: Any, name: str, check: Callable[[Any, str], float]) -> list[float]:
    """Return a list of one number or more, each of which passed a check such as `as_positive`."""
    array = as_array(values, name)
    if not array.size or array.squeeze().ndim > 1:
        raise ModelError(f"{name} must be a list of numbers, got the shape {array.shape}")
    return [check(value, name) for value in array.ravel()]


def as_interval(pair: Any, name: str) -> tuple[float, float]:
    """Return the ends (low, high) of an interval. An end that is given as None becomes infinite."""
    # A mapping or a set may have two members, but they are in no order.
    ends = () if isinstance(pair, Mapping | set) else as_items(pair)
    if len(ends) != 2:
        raise ModelError(f"{name} must be a pair (low, high), got {pair!r:.60}")
    low = _as_interval_end(ends[0], name, -np.inf)
    high = _as_interval_end(ends[1], name, np.inf)
    if low > high:
        raise ModelError(f"{name} must have low <= high, got ({low:g}, {high:g})")
    return low, high


def _as_interval_end(end: Any, name: str, infinity: float) -> float:
    """Return a finite end, or else the one infinity that makes sense on its side."""
    if end is None or (np.isscalar(end) and end == infinity):
        return infinity
    return as_number(end, name)


def open_ended(low: float, high: float) -> tuple[float | None, float | None]:
    """Return an interval with None for an infinite end, as a user writes it for `as_interval`."""
    written_low = None if low == -np.inf else float(low)
    written_high = None if high == np.inf else float(high)
    return written_low, written_high


def as_flag(value: Any, name: str) -> bool:
    """Return True or False. The integers 1 and 0 will do, but no other truthy or falsy value."""
    if not isinstance(value, int | np.bool_) or value not in (0, 1):
        raise ModelError(f"{name} must be True or False, got {value!r:.60}")
    return bool(value)


def as_items(value: Any) -> tuple[Any, ...]:
    """Return the members of a collection or an iterator. Anything else, text too, is one member."""
    if isinstance(value, Collection | Iterator) and not isinstance(value, str | bytes):
        # An array without axes counts as a collection, but cannot be iterated.
        with contextlib.suppress(TypeError):
            return tuple(value)
    return (value,)


def as_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    """Return a word that is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ModelError(f"{name} must be one of {listed}, got {value!r:.60}")
    return value


def as_signal(of: Any) -> str:
    """Return the signal that an `of` argument names, which is "error" or "state"."""
    return as_choice(of, "of", ("error", "state"))


Instance = TypeVar("Instance")


def as_instance(value: Any, name: str, kind: type[Instance]) -> Instance:
    """Return an object that is an instance of the class `kind`."""
    if not isinstance(value, kind):
        given = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise ModelError(f"{name} must be an instance of {kind.__name__}, got {given}")
    return value
