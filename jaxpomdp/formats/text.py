"""Numbers as they are written in sentences."""

import numpy as np

_MAX_YEARS_LISTED = 5


def amount(value: float, digits: int = 3) -> str:
    """A number to a few significant digits, written out in full unless it is tiny or huge."""
    if value == 0 or not 1e-6 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    decimals = digits - 1 - int(np.floor(np.log10(abs(value))))
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"


def exact(value: float, digits: int = 4) -> str:
    """A quota, or a term of one: no whole unit is rounded away, and no zero is added after the point."""
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else amount(value, digits)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def list_years(years: np.ndarray) -> str:
    """A few years in full, or many by their count and range."""
    if years.size <= _MAX_YEARS_LISTED:
        return ", ".join(map(str, years))
    return f"{years.size} years from {years[0]} to {years[-1]}"


def percent(share: float) -> str:
    """A limit as its user gave it."""
    return f"{100 * share:.3g}%"
