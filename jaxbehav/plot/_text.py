"""Users' names as labels that fit, and the units that go with them."""

import re
from collections.abc import Sequence

from .. import covariates
from .._data.wording import speed_unit, time_step
from .._model.covariate import AnyCovariate

# The characters that fit along the side of a panel.
UPRIGHT = 24
_BUILT_IN: dict[type, str] = {
    covariates._WallDistance: "wall_distance",
    covariates._NeighborDistance: "neighbor_distance",
    covariates._NeighborSpeed: "speed",
    covariates._NeighborVelocity: "speed",
    covariates._NeighborOffset: "x",
    covariates._WallBearing: "bearing",
    covariates._Bearing: "bearing",
    covariates._RelativeHeading: "relative_heading",
}


def _wrapped(text: str, width: int, most: int) -> list[str]:
    lines = [""]
    for word in re.findall(rf"[^\s_]{{1,{width}}}_?\s*|_\s*", text):
        if lines[-1] and len((lines[-1] + word).rstrip()) > width:
            lines.append("")
        lines[-1] += word
    if len(lines) > most:
        # The end of a name holds its number or its unit.
        rest, half = "".join(lines[most - 1 :]), width // 2
        lines[most - 1 :] = [f"{rest[: width - half - 1]}…{rest[-half:]}"]
    return [line.rstrip() for line in lines]


def plain(text: object, width: int = 34, lines: int = 4) -> str:
    """Text that matplotlib shows as it is. Each of its lines is wrapped into at most `lines`."""
    import matplotlib

    wrapped = "\n".join(s for line in str(text).split("\n") for s in _wrapped(line, width, lines))
    return wrapped.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else wrapped


def linked(names: Sequence[str], sign: str = "→", width: int = 34) -> str:
    """Names with a sign between them, on a line each if they do not fit on one."""
    line = f" {sign} ".join(names)
    return line if len(line) <= width else f"\n{sign} ".join(names)


def unit_of(covariate: str | AnyCovariate, time: str | None, length: str | None) -> str | None:
    """The unit of a variable or of a built-in covariate, if it is known."""
    if not isinstance(covariate, str):
        if isinstance(covariate.fn, covariates._Nearest):
            return unit_of(covariate.fn.covariate, time, length)
        covariate = _BUILT_IN.get(type(covariate.fn), covariate.name)
    if covariate in ("time", "dwell"):
        return time
    if covariate in ("heading", "bearing", "relative_heading"):
        return "rad"
    if covariate == "angular_velocity":
        return f"rad/{time_step(time)}"
    if covariate in ("x", "y", "z", "wall_distance", "neighbor_distance"):
        return length
    if covariate in ("speed", "vx", "vy", "vz", "acceleration") and time and length:
        return speed_unit(length, time) + ("²" if covariate == "acceleration" else "")
    return None


def with_unit(name: str, unit: str | None, width: int = 34) -> str:
    """The label of an axis."""
    return plain(f"{name} ({unit})" if unit else name, width)


def density_label(unit: str | None) -> str:
    return with_unit("density", unit and f"per {time_step(unit)}", UPRIGHT)
