"""Rounding a bound for print. To the nearest digit, it could cross the value that it bounds."""

import decimal


def _rounded(value: float, digits: int, direction: str) -> float:
    # A float's shortest decimal reads back as the same float. From its exact expansion, 0.1 would round up to 0.11.
    return float(decimal.Context(prec=digits, rounding=direction).create_decimal(repr(float(value))))


def round_down(value: float, digits: int) -> float:
    """The greatest number with so many significant digits that is at most `value`."""
    return _rounded(value, digits, decimal.ROUND_FLOOR)


def round_up(value: float, digits: int) -> float:
    """The least number with so many significant digits that is at least `value`."""
    return _rounded(value, digits, decimal.ROUND_CEILING)


def format_bounds(lower: float, upper: float, digits: int) -> tuple[str, str]:
    """Two bounds as text, rounded away from each other."""
    return f"{round_down(lower, digits):.{digits}g}", f"{round_up(upper, digits):.{digits}g}"
