"""Faults of labels that would pass for effects: a rule that made them, flicker, and lag.

An observer keys a switch after it shows. The speed at such a label already belongs to the next
state, and would pass for its cause.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from .._data.recording import UNKNOWN, Recording, usual_step
from .._data.tracks import Tracks
from .._inference.fit_notes import flicker
from .._model.model import Model
from .._model.term import Intercept
from .._rows.dataset import dataset_of

# The share of the errors in guessing the state that one variable must remove to count as its cause.
_DECISIVE = 0.8
_MOST_ROWS = 200_000
_BINS, _LEADS = 10, 100
_LEAST_BOUTS = 4
_LEVEL_OF_LAG = 0.01
# Shares of the change in movement between two states that may precede a late label. A cause of
# switching makes a smaller share if the states move differently, and a larger one if they do not.
_LEAST_SHARE, _MOST_SHARE = 0.25, 2.0


def flickers(tracks: Tracks) -> bool:
    if tracks.exact_times:
        return False
    data = dataset_of(Model(Intercept()), tracks, None)
    return bool(flicker(data.totals, data.names))


def _decides(values: np.ndarray, state: np.ndarray, switches: int) -> bool:
    known = np.flatnonzero(np.isfinite(values) & (state != UNKNOWN))
    known = known[:: 1 + len(known) // _MOST_ROWS]
    # With more bins than bouts, any variable that changes slowly would seem to tell the state.
    bins = min(len(known) // 40, switches // 8, 256)
    if bins < 2:
        return False
    edges = np.unique(np.quantile(values[known], np.linspace(0, 1, bins + 1)))
    counts = np.zeros((len(edges) + 1, state.max() + 1))
    np.add.at(counts, (np.searchsorted(edges, values[known]), state[known]), 1)
    blind, informed = (len(known) - c.max(axis=-1).sum() for c in (counts.sum(axis=0), counts))
    return bool(informed < (1 - _DECISIVE) * blind)


def _step_lengths(tracks: Tracks, **side: float) -> np.ndarray:
    steps = (
        np.hypot(*(np.diff(r.variables[axis], axis=0, **side) for axis in "xy"))  # pyright: ignore
        for r in tracks.recordings
    )
    return np.concatenate([step.ravel() for step in steps])


def label_sources(tracks: Tracks, names: Iterable[str]) -> tuple[str, ...]:
    """Those of these variables that tell the state as surely as if a rule had made it from them."""
    state = np.concatenate([r.state.ravel() for r in tracks.recordings])
    switches, sources = len(tracks.events()), []
    for name in names:
        versions = [np.concatenate([r.variables[name].ravel() for r in tracks.recordings])]
        if name == "speed" and {"x", "y"} <= set(tracks.variables):
            versions += [_step_lengths(tracks, **{end: np.nan}) for end in ("prepend", "append")]
        if any(_decides(values, state, switches) for values in versions):
            sources.append(name)
    return tuple(sources)


class Lag(NamedTuple):
    """How long before its label the movement changes: usually, and at the very most."""

    usual: float
    longest: float


class Approach(NamedTuple):
    """The mean course of one variable before one kind of switch.

    Attributes:
        leads: Times before the label, from the least.
        share: At each, how far the variable has gone from its old state's values to the next's.
        is_clear: Whether it moves that way by more than chance.
    """

    variable: str
    leads: np.ndarray
    share: np.ndarray
    is_clear: bool

    @property
    def lag(self) -> Lag | None:
        """The share falls as the survival function of the lags, whose tail is extrapolated."""
        if not (self.is_clear and _LEAST_SHARE < self.share[0] < _MOST_SHARE):
            return None
        median, late = (self.leads[np.argmax(self.share < s * self.share[0])] for s in (0.5, 0.1))
        return Lag(median, late + 2 * (late - median) + self.leads[1] - self.leads[0])


def _values_before(recording: Recording, animal: int, name: str, times: np.ndarray) -> np.ndarray:
    """A variable at the animal's last row before each time. NaN if that row is stale."""
    rows = slice(None) if recording.present is None else recording.present[:, animal]
    time = np.r_[-np.inf, recording.time[rows]]
    values = np.r_[np.nan, recording.variables[name][rows, animal]]
    last = np.searchsorted(time, times) - 1
    return np.where(times - time[last] < 2 * usual_step(recording), values[last], np.nan)


def _in_bouts(tracks: Tracks, name: str, bouts: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """`times` has an entry or a row for each bout."""
    recordings, values = {r.name: r for r in tracks.recordings}, np.empty(times.shape)
    owners: Any = bouts.groupby(["recording", "animal"], observed=True).indices
    for (recording_name, animal), rows in owners.items():
        recording = recordings[recording_name]
        values[rows] = _values_before(recording, recording.animals.index(animal), name, times[rows])
    return values


def _likeness(values: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """The probability that each value is from the sample `new` and not from `old`."""
    edges = np.quantile(np.r_[old, new], np.linspace(0, 1, _BINS + 1)[1:-1])
    old_density, new_density = (
        (np.bincount(np.searchsorted(edges, sample), minlength=_BINS) + 0.5) / len(sample)
        for sample in (old, new)
    )
    return (new_density / (old_density + new_density))[np.searchsorted(edges, values)]


def _approach(tracks: Tracks, name: str, ending: Any, following: Any) -> Approach | None:
    """Long bouts show each state away from its switches, and the same ones serve at every lead."""
    leads = np.linspace(0, ending["duration"].min(), _LEADS)
    course = _in_bouts(tracks, name, ending, ending["end"].to_numpy()[:, None] - leads[None])
    course = pd.DataFrame(course).bfill(axis=1).ffill(axis=1).dropna().to_numpy()
    middles = following["end"] - following["duration"] / 2
    new = _in_bouts(tracks, name, following, middles.to_numpy())
    new = new[np.isfinite(new)]
    if min(len(course), len(new)) < _LEAST_BOUTS:
        return None
    early = slice(3 * _LEADS // 4, None)
    old = course[:, early].ravel()
    likeness = _likeness(course, old[:: _LEADS // 4], new)
    before = likeness[:, early].mean(axis=1, keepdims=True)
    change = _likeness(new, old[:: _LEADS // 4], new).mean() - before.mean()
    if not change > 0:
        return None
    rise = likeness - before
    margin = scipy.stats.t.isf(_LEVEL_OF_LAG, len(rise) - 1) * scipy.stats.sem(rise[:, 0])
    return Approach(name, leads, rise.mean(axis=0) / change, bool(rise[:, 0].mean() > margin))


def approaches(tracks: Tracks, names: Sequence[str]) -> Iterator[Approach]:
    """For each of these variables of the animal's own movement, and each kind of switch."""
    bouts: Any = tracks.bouts()
    bouts["next"] = bouts.groupby(["recording", "animal"], observed=True)["state"].shift(-1)
    bouts = bouts.query("complete")
    medians = bouts.groupby("state", observed=True)["duration"].transform("median")
    long = bouts[bouts["duration"] >= medians]
    for (_, target), ending in long.groupby(["state", "next"], observed=True):
        following = long[long["state"] == target]
        yield from filter(None, (_approach(tracks, name, ending, following) for name in names))


def lag_of(courses: Sequence[Approach]) -> Lag | None:
    lags = list(filter(None, (approach.lag for approach in courses)))
    return max(lags, key=lambda lag: lag.longest, default=None)


def delayed(tracks: Tracks, names: Sequence[str], delay: float) -> Tracks:
    """With these variables as they were a while before each row."""

    def earlier(recording: Recording, name: str) -> np.ndarray:
        times, animals = recording.time - delay, range(len(recording.animals))
        values = np.column_stack([_values_before(recording, a, name, times) for a in animals])
        return values if recording.present is None else np.where(recording.present, values, np.nan)

    return tracks._map(
        lambda r: r.replace(variables={**r.variables, **{name: earlier(r, name) for name in names}})
    )
