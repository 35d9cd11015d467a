"""How drawn displacements move simulated animals, and what those animals start with."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data.displacements import (
    LAGS,
    Gait,
    facing,
    no_longer_than,
    pace_of,
    recalled,
    remembered,
    turned,
)
from .._data.recording import axes_in
from .._errors import InputError
from .._inference.hmm.autoregressive import gait_in, parts_moved
from .._model.model import Model
from .motion import put_inside

Fields = dict[str, Array]


def fitted_gait(model: Model) -> Gait:
    if (gait := gait_in(model)) is None:
        raise InputError(
            "A model of displacements takes its scales from tracks. Fit it, and use fit.model."
        )
    return gait


def path_variables(model: Model, given: tuple[str, ...]) -> tuple[str, ...]:
    """Those that the animals have and the tracks show. A line may run along any axis."""
    count, axes = len(parts_moved(model)), axes_in(given)
    if len(axes) > count:
        raise InputError(f"The model moves in {count} dimension(s), but the start has {len(axes)}.")
    return *(axes if len(axes) == count else "xyz"[:count]), "speed", "heading"


def inner_variables(model: Model, given: tuple[str, ...]) -> tuple[str, ...]:
    """Those that only the model reads."""
    shown = path_variables(model, given)
    homes = (f"home_{axis}" for axis in axes_in(shown)[:2])
    return *(n for n in recalled(len(parts_moved(model))) if n not in shown), *homes, "stride"


def cruising(model: Model, fields: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """What a start may leave out. Each animal is at home, and has kept its speed and heading."""
    axes, gait, heading = axes_in(fields), fitted_gait(model), fields["heading"]
    heading = np.pi * (np.cos(heading) < 0) if len(axes) == 1 else heading
    length = np.minimum(fields["speed"] * gait.interval, gait.longest)
    pace = pace_of(jnp.asarray(length), gait.stride)
    known = {name: pace for name in recalled(len(axes)) if "pace" in name}
    known |= facing(jnp.asarray(heading)) | {"heading": heading, "stride": gait.stride}
    known |= {f"forward_{lag}": length for lag in LAGS}
    known |= {f"home_{axis}": fields[axis] for axis in axes[:2]}
    return {name: np.broadcast_to(value, len(heading)) for name, value in known.items()}


def displaced(model: Model, row: Fields) -> tuple[Fields, Fields]:
    """Give the displacement that is made, and what it changes in the next row.

    Student's t has no end, so none is made longer than the gait allows. One that would cross a wall
    ends at it.
    """
    parts, axes, gait = parts_moved(model), axes_in(row), fitted_gait(model)
    move = turned(row["heading"], no_longer_than(gait.longest, [row[part] for part in parts]))
    ends = {axis: row[axis] + along for axis, along in zip(axes, move, strict=True)}
    if model.arena is not None:
        ends["x"], ends["y"] = put_inside(model.arena, ends["x"], ends["y"])
    made = turned(-row["heading"], [jnp.asarray(ends[axis] - row[axis]) for axis in axes])
    return dict(zip(parts, made, strict=True)), ends | remembered(row, made, gait)
