"""Numbers and units, as they read in a sentence or a label."""

import numpy as np


def rounded(value: float, digits: int = 3) -> str:
    """Round to so many significant digits, but keep every whole digit and use no exponent."""
    if abs(value) >= 10**digits:
        return f"{value:.0f}"
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def from_to(low: float, high: float) -> str:
    return f"{rounded(low, 6)} to {rounded(high, 6)}"


def total(value: float, digits: int = 6) -> str:
    """Round, and put commas between the thousands."""
    return f"{float(rounded(value, digits)):,.15g}"


def time_step(unit: str | None) -> str:
    """One unit of time, as it reads after "per"."""
    if unit in ("frames", "seconds", "minutes", "hours", "days", "years"):
        return unit[:-1]
    return unit or "unit time"


def speed_unit(length: str | None, time: str | None) -> str:
    return f"{length or 'length units'}/{time_step(time)}"
