"""Validation of the numbers that users pass in."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any


def number(name: str, value: Any) -> float:
    """Return ``value`` as a float."""
    try:
        if not isinstance(value, str | bool):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be a number, not {value!r}.")


def finite(name: str, value: object) -> float:
    """Return ``value`` as a float, if it is finite."""
    result = number(name, value)
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, but it is {result}.")
    return result


def positive(name: str, value: object, *, allow_infinite: bool = False) -> float:
    """Return ``value`` as a float, if it is above zero."""
    result = number(name, value) if allow_infinite else finite(name, value)
    if not result > 0:
        raise ValueError(f"{name} must be positive, but it is {result}.")
    return result


def non_negative(name: str, value: object) -> float:
    """Return ``value`` as a float, if it is finite and not below zero."""
    result = finite(name, value)
    if result < 0:
        raise ValueError(f"{name} must be zero or positive, but it is {result}.")
    return result


def fraction(name: str, value: object) -> float:
    """Return ``value`` as a float, if it lies in [0, 1]."""
    result = number(name, value)
    if not 0 <= result <= 1:
        raise ValueError(f"{name} must lie in [0, 1], but it is {result}.")
    return result


def times(name: str, values: object) -> list[float]:
    """Return the distinct times of an iterable, in order."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list of times, not {values!r}. For even ones use numpy.linspace.")
    return sorted({finite(name, value) for value in values})
