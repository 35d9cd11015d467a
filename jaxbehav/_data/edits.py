"""The array work behind the methods of `Tracks`."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import InputError, listing, unknown
from .long_table import Label, as_name, as_variable, check_variable_name, encode, never_detected
from .recording import UNKNOWN, Recording, collect, loaders_of, presence, recode, usual_step

if TYPE_CHECKING:
    from .tracks import Tracks

STEPS_NOTE = "Steps: "
KINEMATIC = ("vx", "vy", "vz", "speed", "heading", "acceleration", "angular_velocity")


def stack_arrays(
    time: ArrayLike,
    state: ArrayLike | None,
    animals: Sequence[Label] | None,
    name: str,
    variables: Mapping[str, ArrayLike],
) -> dict[str, Any]:
    """The fields of `Tracks` for one recording given as arrays."""
    time = np.array(time, dtype=np.float64)
    if time.ndim != 1 or not time.size or not np.isfinite(time).all():
        raise InputError("time must be a one-dimensional array of finite numbers, one per row.")
    arrays = {key: np.asarray(values) for key, values in variables.items()}
    if state is not None:
        arrays["state"] = np.asarray(state, dtype=None if hasattr(state, "dtype") else object)
    arrays = {key: a[:, None] if a.ndim == 1 else a for key, a in arrays.items()}
    first = next(iter(arrays.values()), np.empty((1, 1)))
    shape = (len(time), len(animals) if animals is not None else (first.shape or (1,))[-1])
    for key, array in arrays.items():
        if array.shape != shape:
            raise InputError(f"{key} must be rows × animals, {shape}, but it is {array.shape}.")
    names = tuple(as_name(a) for a in (range(shape[1]) if animals is None else animals))
    if len(set(names)) < len(names):
        raise InputError(f"Each animal needs a name of its own, but they are {listing(names)}.")
    codes, states = np.full(shape, UNKNOWN, dtype=np.int32), ()
    if state is not None:
        codes, states = encode(arrays.pop("state").ravel(), sort=True)
    grids, levels = {}, {}
    for key, array in arrays.items():
        check_variable_name(key)
        values, found = as_variable(pd.Series(array.ravel(), copy=False))
        grids[key] = values.reshape(shape)
        if found is not None:
            levels[key] = found
    recording = Recording(name, time, names, codes.reshape(shape), grids)
    if (np.diff(time) <= 0).any():
        recording = recording.take(np.argsort(time, kind="stable"))
        twice = recording.time[1:][np.diff(recording.time) == 0]
        if twice.size:
            raise InputError(
                f"Recording {name!r} has duplicate rows: animal {names[0]!r} appears twice at "
                f"time {float(twice[0])!r}. Drop one of the rows."
            )
    notes = never_detected([recording], levels)
    return dict(
        recordings=(recording,), states=states, variables=tuple(grids), levels=levels, notes=notes
    )


def _agreed(parts: list["Tracks"], field: str, remedy: str) -> Any:
    values = list(dict.fromkeys(getattr(part, field) for part in parts))
    if len(values) > 1:
        raise InputError(f"These tracks mix values of {field}: {listing(values)}. {remedy}")
    return values[0]


def _union(groups: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for group in groups for name in group))


def join(parts: list["Tracks"]) -> dict[str, Any]:
    """The fields of `Tracks` for several joined. A repeated recording name gets a number."""
    if not parts:
        raise InputError("There are no tracks to join.")
    states = _union(part.states for part in parts)
    variables = _union(part.variables for part in parts)
    levels = {
        name: _union(part.levels.get(name, ()) for part in parts)
        for name in _union(part.levels for part in parts)
    }
    taken = {name for part in parts for name in loaders_of(part.recordings)}
    loaders = {}

    def converted(load: Callable[[], Recording], part: "Tracks", name: str) -> Recording:
        recording = load()
        missing = np.broadcast_to(np.nan, recording.state.shape)
        grids = {key: recording.variables.get(key, missing) for key in variables}
        for key, own in part.levels.items():
            grids[key] = recode(grids[key], own, levels[key])
        state = recode(recording.state, part.states, states)
        return recording.replace(name=name, state=state, variables=grids)

    for part in parts:
        for name in set(part.variables) & set(levels) - set(part.levels):
            raise InputError(f"{name!r} holds text in some tracks and numbers in others.")
        for name, load in loaders_of(part.recordings).items():
            if name in loaders:
                numbered = (f"{name} ({number})" for number in itertools.count(2))
                name = next(new for new in numbered if new not in taken)
                taken.add(name)
            loaders[name] = functools.partial(converted, load, part, name)
    said = {part.same_animals for part in parts}
    return dict(
        same_animals=said.pop() if len(said) == 1 else None,
        recordings=collect(loaders, *(part.recordings for part in parts)),
        states=states,
        variables=variables,
        levels=levels,
        keypoints=_union(part.keypoints for part in parts),
        exact_times=_agreed(parts, "exact_times", "Use thin() to turn exact times into frames."),
        time_unit=_agreed(parts, "time_unit", "Use one time unit: give every file its fps."),
        length_unit=_agreed(parts, "length_unit", "Calibrate all of them to one unit."),
        y_up=_agreed(parts, "y_up", "Calibrate all of them so that y points the same way."),
        from_frames=any(part.from_frames for part in parts),
        shows_every_switch=all(part.shows_every_switch for part in parts),
        origins=_union(part.origins for part in parts),
        notes=_union(part.notes for part in parts),
    )


def calibration(
    variables: tuple[str, ...],
    keypoints: tuple[str, ...],
    center: Sequence[float] | None,
    scale: float,
    flip_y: bool,
    has_steps: bool,
) -> Callable[[Recording], Recording]:
    axes = [name for name in ("x", "y", "z") if name in variables]
    origin = np.zeros(2) if center is None else np.asarray(center, dtype=np.float64)
    if origin.ndim != 1 or not 2 <= len(origin) <= len(axes) or not np.isfinite(origin).all():
        raise InputError(f"center must be a point such as (x, y), but it is {center!r}.")
    shift = dict(zip(axes, origin.tolist(), strict=False))
    factor = dict.fromkeys((*axes, *KINEMATIC), scale) | {"heading": 1.0, "angular_velocity": 1.0}
    if flip_y:
        factor |= {name: -factor[name] for name in ("y", "vy", "heading", "angular_velocity")}
    if has_steps:
        factor |= {"step": scale, "turn": -1.0 if flip_y else 1.0}
    for keypoint, name in itertools.product(keypoints, (*axes, "speed")):
        factor[f"{keypoint}_{name}"], shift[f"{keypoint}_{name}"] = (
            factor[name],
            shift.get(name, 0.0),
        )

    def change(recording: Recording) -> Recording:
        return recording.replace(
            variables={
                name: (values - shift.get(name, 0.0)) * factor[name] if name in factor else values
                for name, values in recording.variables.items()
            }
        )

    return change


def as_grids(recordings: Sequence[Recording], column: np.ndarray, fill: float) -> Iterator:
    """A column of the long table, as an array of rows × animals for each recording."""
    start = 0
    for recording in recordings:
        grid = np.full(recording.state.shape, fill, dtype=column.dtype)
        present = presence(recording)
        end = start + int(present.sum())
        grid[present], start = column[start:end], end
        yield grid


def animals_of(recordings: Sequence[Recording], animals: Any) -> tuple[Recording, ...]:
    """The recordings with only these animals, each a label or a (recording, label)."""
    wanted = {
        tuple(map(as_name, animal)) if isinstance(animal, tuple) else as_name(animal)
        for animal in ([animals] if np.isscalar(animals) else animals)
    }
    kept, known = [], {}
    for recording in recordings:
        keys = [(animal, (recording.name, animal)) for animal in recording.animals]
        known |= dict.fromkeys(itertools.chain(*keys))
        if not (columns := [i for i, own in enumerate(keys) if wanted.intersection(own)]):
            continue
        recording = recording.replace(
            animals=tuple(recording.animals[i] for i in columns),
            state=recording.state[:, columns],
            variables={name: values[:, columns] for name, values in recording.variables.items()},
            present=None if recording.present is None else recording.present[:, columns],
        )
        if recording.present is not None:
            recording = recording.take(recording.present.any(axis=1))
        kept.append(recording)
    for animal in wanted - known.keys():
        raise InputError(unknown("animal", animal, (key for key in known if isinstance(key, str))))
    return tuple(kept)


def thinned(recording: Recording, dt: float) -> Recording:
    time = recording.time - recording.time[0]
    if len(time) < 2:
        return recording
    wanted = np.arange(int(time[-1] / dt * (1 + 1e-12)) + 1) * dt
    after = np.clip(np.searchsorted(time, wanted), 1, len(time) - 1)
    rows = after - (wanted - time[after - 1] < time[after] - wanted)
    step = usual_step(recording)
    close = np.abs(time[rows] - wanted) <= 0.05 * min(step, dt)
    in_hole = time[after] - time[after - 1] > 10 * step
    if (~close & ~in_hole).mean() > 0.05:
        raise InputError(
            f"Recording {recording.name!r} has no rows at multiples of dt={dt}. "
            f"Choose a multiple of its frame spacing, which is about {step:.6g}."
        )
    return recording.take(rows[close])


def with_originals(tracks: "Tracks", replaced: Sequence[str]) -> "Tracks":
    """With a copy of each variable that is to be replaced."""
    renamed = {}
    for name in (name for name in replaced if name in tracks.variables):
        renamed[name] = f"original_{name}"
        while renamed[name] in tracks.variables:
            renamed[name] += "_"
    if not renamed:
        return tracks
    note = f"The tracks' own {listing(renamed)} were kept as {listing(renamed.values())}."
    return tracks._map(
        lambda r: r.replace(
            variables=dict(r.variables) | {new: r.variables[old] for old, new in renamed.items()}
        ),
        variables=(*tracks.variables, *renamed.values()),
        levels={renamed.get(name, name): levels for name, levels in tracks.levels.items()},
        notes=(*tracks.notes, note),
    )
