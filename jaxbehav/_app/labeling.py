"""Where the states came from: whether bursts suit the animals, and whether a rule made labels."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy

from .._data.recording import UNKNOWN
from .._data.tracks import Tracks
from .._inference.fit_notes import flicker
from .._model.model import Model
from .._model.term import Intercept
from .._rows.dataset import dataset_of

# Public recordings of fish have 0.6 to 1.8. Those of mice, insects and bacteria have under 0.15.
_LEAST_SKEW = 0.35
# The share of the errors in guessing the state that one variable must remove to count as its cause.
_DECISIVE = 0.8
_MOST_ROWS = 200_000


def bursts_and_coasts(tracks: Tracks) -> bool:
    """Whether the speed rises more steeply than it falls, as kicks and glides make it."""
    changes = [np.diff(r.variables["speed"], axis=0).ravel() for r in tracks.recordings]
    change = np.concatenate(changes)
    change = change[np.isfinite(change)]
    limit = np.quantile(np.abs(change), 0.99) if change.size else 0.0
    return bool(limit > 0 and scipy.stats.skew(change.clip(-limit, limit)) > _LEAST_SKEW)


def flickers(tracks: Tracks) -> bool:
    if tracks.exact_times:
        return False
    data = dataset_of(Model(Intercept()), tracks, None)
    return bool(flicker(data.totals, data.names))


def with_variables_of(donor: Tracks, tracks: Tracks, names: Sequence[str]) -> Tracks:
    """The tracks with these variables from a `donor` that has the same rows."""
    recordings = (
        own.replace(variables={**own.variables, **{name: other.variables[name] for name in names}})
        for own, other in zip(tracks.recordings, donor.recordings, strict=True)
    )
    return tracks.replace(recordings=tuple(recordings))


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
    switches, found = len(tracks.events()), []
    for name in names:
        versions = [np.concatenate([r.variables[name].ravel() for r in tracks.recordings])]
        if name == "speed" and {"x", "y"} <= set(tracks.variables):
            versions += [_step_lengths(tracks, **{end: np.nan}) for end in ("prepend", "append")]
        found += [name] * any(_decides(values, state, switches) for values in versions)
    return tuple(found)
