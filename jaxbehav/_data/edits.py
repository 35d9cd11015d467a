"""The array work behind the methods of `Tracks`: calibrating, selecting, thinning and labelling."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import InputError, listing, require_positive, unknown, warn
from .long_table import Label, as_name, encode
from .recording import UNKNOWN, Recording, axes_in, presence, skipping_failed, usual_step
from .stretches import AnimalPath, paths_of, stretches

KINEMATIC = ("vx", "vy", "vz", "speed", "heading", "acceleration", "angular_velocity")
# The parts of a displacement in an animal's own frame, for one to three dimensions.
DISPLACEMENTS = ("forward", "sideways", "upward")

# Steps are spaced if they span more than this many times the usual time between positions.
SPACED_STEP = 1.5

# A column for the long table, or a function that makes one from it.
Rule = ArrayLike | Callable[[pd.DataFrame], ArrayLike]
# From old states to new ones. A mapping's key type is invariant, so it is left open.
Renaming = Mapping[Any, Label]


# The variables of ours that change sign with y, besides `turn` and each keypoint's own y.
SIGNED_BY_Y = ("y", "vy", "heading", "angular_velocity")


def calibration(
    variables: tuple[str, ...],
    keypoints: tuple[str, ...],
    center: Sequence[float] | None,
    scale: float,
    flip_y: bool,
    with_steps: bool,
    with_displacements: bool,
) -> Callable[[Recording], Recording]:
    axes = axes_in(variables)
    origin = np.zeros(2) if center is None else np.asarray(center, dtype=np.float64)
    if origin.ndim != 1 or not 2 <= len(origin) <= len(axes) or not np.isfinite(origin).all():
        raise InputError(f"center must be a point such as (x, y), but it is {center!r}.")
    shift = dict(zip(axes, origin.tolist(), strict=False))
    factor = dict.fromkeys((*axes, *KINEMATIC), scale) | {"heading": 1.0, "angular_velocity": 1.0}
    if flip_y:
        factor |= {name: -factor[name] for name in SIGNED_BY_Y}
    if with_steps:
        factor |= {"step": scale, "turn": -1.0 if flip_y else 1.0}
    if with_displacements:
        factor |= dict.fromkeys(DISPLACEMENTS, scale) | {"sideways": -scale if flip_y else scale}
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


def has_steps(recordings: Sequence[Recording], variables: Sequence[str]) -> bool:
    """Whether `step` and `turn` are those of the path, and no namesakes that a file had."""
    if not {"x", "y", "step", "turn"} <= set(variables):
        return False
    return any(_are_its_steps(r, path) for r in recordings for path in paths_of(r))


def _are_its_steps(recording: Recording, path: AnimalPath) -> bool:
    """Most steps reach to where the next begins. Those before a hole, or off a wall, do not."""
    step = recording.variables["step"][path.rows, path.animal]
    starts = np.flatnonzero(np.isfinite(step))
    if not len(starts):
        return False
    ends = np.r_[starts[1:], len(step) - 1]
    lags = path.time[ends] - path.time[starts]
    telling = (step[starts] > 0) & (lags <= SPACED_STEP * np.quantile(lags, 0.1))
    length = np.linalg.norm(path.position[:, ends] - path.position[:, starts], axis=0)
    agree = np.isclose(step[starts], length, rtol=0.05, atol=0)
    return bool(2 * agree[telling].sum() > telling.sum())


def has_displacements(recordings: Sequence[Recording], variables: Sequence[str]) -> bool:
    """Whether `forward` and its kin are those of the path, and no namesakes that a file had."""
    parts = DISPLACEMENTS[: len(axes_in(variables))]
    if not parts or not set(parts) <= set(variables):
        return False

    def fit_the_path(recording: Recording, path: AnimalPath) -> bool:
        given = [recording.variables[part][path.rows[:-1], path.animal] for part in parts]
        length, true = np.linalg.norm(given, axis=0), np.linalg.norm(np.diff(path.position), axis=0)
        agree = np.isclose(length, true, rtol=0.05, atol=0)[length > 0]
        return bool(2 * agree.sum() > len(agree))

    return any(fit_the_path(r, path) for r in recordings for path in paths_of(r))


def as_grids(recordings: Sequence[Recording], column: np.ndarray, fill: float) -> Iterator:
    """Turn a column of the long table into an array of rows × animals for each recording."""
    start = 0
    for recording in recordings:
        grid = np.full(recording.state.shape, fill, dtype=column.dtype)
        present = presence(recording)
        end = start + int(present.sum())
        grid[present], start = column[start:end], end
        yield grid


def animals_of(recordings: Sequence[Recording], animals: Any) -> tuple[Recording, ...]:
    """Keep only these animals, each of which is a label or a (recording, label)."""
    wanted = {
        tuple(map(as_name, animal)) if isinstance(animal, tuple) else as_name(animal)
        for animal in ([animals] if np.isscalar(animals) else animals)
    }
    kept, known = [], {}
    for recording in recordings:
        keys = [(animal, (recording.name, animal)) for animal in recording.animals]
        known |= dict.fromkeys(itertools.chain(*keys))
        if not (columns := [i for i, its_keys in enumerate(keys) if wanted.intersection(its_keys)]):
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


def column_from(rule: Rule, table: pd.DataFrame, name: str) -> pd.Series:
    try:
        values = cast(Any, rule(table) if callable(rule) else rule)
    except (KeyError, AttributeError) as error:
        raise InputError(
            f"The rule for {name!r} failed: {error}. The columns are {listing(table.columns)}."
        ) from error
    if np.ndim(values) == 0:
        values = [values] * len(table)
    if np.shape(values) != (len(table),):
        raise InputError(
            f"{name!r} needs one value for each of the {len(table)} rows of to_dataframe(), "
            f"but it has the shape {np.shape(values)}."
        )
    if isinstance(values, pd.Series) and values.index.sort_values().equals(table.index):
        return values.sort_index()
    return pd.Series(values).reset_index(drop=True)


def _watched(table: pd.DataFrame, read: set[str]) -> pd.DataFrame:
    """Wrap the table so that each column taken from it, or from a copy, is added to `read`."""

    class DataFrame(pd.DataFrame):
        @property
        def _constructor(self) -> type[pd.DataFrame]:
            return DataFrame

        def __getitem__(self, key: Any) -> Any:
            keys = key if isinstance(key, list) else [key]
            read.update(name for name in keys if isinstance(name, str))
            return super().__getitem__(key)

    return DataFrame(table)


def states_from(
    rule: Rule | Renaming, table: pd.DataFrame, present: tuple[str, ...], variables: tuple[str, ...]
) -> tuple[tuple[str, ...], np.ndarray, list[str]]:
    """Apply a rule, and return the names of the states, their code in each row, and notes."""
    if isinstance(rule, Mapping):
        renamed: Any = {as_name(old): new for old, new in rule.items()}
        for old in renamed.keys() - set(present):
            raise InputError(unknown("state", old, present))
        codes, states = encode(table["state"].map(lambda s: renamed.get(s, s)), sort=True)
        return states, codes, []
    if isinstance(rule, str):
        raise InputError(
            f"label takes a function of the table, not the text {rule!r}. For example: "
            'lambda d: np.where(d.speed < 2, "still", "moving").'
        )
    read: set[str] = set()
    codes, states = encode(column_from(rule, _watched(table, read), "state"), sort=True)
    # A comparison with NaN is False, which would label a lost animal as if it had been seen.
    missing = table[list(variables)].isna()
    if seen := read & set(variables):
        codes[missing[list(seen)].to_numpy().any(axis=1)] = UNKNOWN
    elif "state" not in read and (incomplete := missing.loc[codes != UNKNOWN]).any(axis=None):
        note = (
            f"{incomplete.any(axis=1).sum():,} rows got a state though they lack one of "
            f"{listing(incomplete.columns[incomplete.any()], 5)}. If the rule needs those, give "
            "None there: a comparison with NaN is False, not unknown."
        )
        warn(note)
        return states, codes, [note]
    return states, codes, []


def least_durations(
    min_duration: float | Mapping[str, float], states: tuple[str, ...]
) -> np.ndarray:
    """Give the least duration of each state, which is zero if it is not named."""
    if not isinstance(min_duration, Mapping):
        min_duration = dict.fromkeys(states, min_duration)
    least = {as_name(s): d and require_positive("min_duration", d) for s, d in min_duration.items()}
    for state in sorted(least.keys() - set(states)):
        warn(
            "min_duration names a state that the rule never gave. "
            + unknown("state", state, states)
        )
    return np.array([least.get(state, 0.0) for state in states], dtype=float)


def without_short_bouts(recording: Recording, least: np.ndarray, exact_times: bool) -> Recording:
    """A short bout takes the state before it. One that is cut short cannot be judged."""
    fixes = skipping_failed(recording)
    line = stretches(fixes, recording.state != UNKNOWN, exact_times, None)
    if not least.any() or not len(line.time):
        return recording
    state = line.take(recording.state)
    first = np.flatnonzero(np.r_[True, ~line.joined | (np.diff(state) != 0)])
    last = np.r_[first[1:], len(state)] - 1
    ended = np.r_[line.joined, False][last]
    frame = 0.0 if exact_times else np.nan_to_num(usual_step(fixes))
    duration = line.time[last + ended] - line.time[first] + frame * ~ended
    slack = 4 * np.spacing(np.abs(line.time).max())
    long = np.repeat(duration + slack >= least[state[first]] * (1 - 1e-9), last - first + 1)
    held = np.nan_to_num(line.held(state, long), nan=UNKNOWN).astype(state.dtype)
    held[np.repeat(~ended, last - first + 1) & (held != state)] = UNKNOWN
    return recording.replace(state=line.spread(held, UNKNOWN))
