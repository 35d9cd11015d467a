"""Units, as they read in a label or a note."""


def time_step(unit: str | None) -> str:
    """One unit of time, as it reads after "per"."""
    if unit in ("frames", "seconds", "minutes", "hours", "days", "years"):
        return unit[:-1]
    return unit or "unit time"


def speed_unit(length: str | None, time: str | None) -> str:
    return f"{length or 'length units'}/{time_step(time)}"
