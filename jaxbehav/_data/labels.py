"""`attach_labels`: putting labels on tracks.

The states of one animal are held as segments of time. Bout times stay exact, so rows are added
where bouts start and end.
"""

import heapq
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import InputError, listing, unknown, warn
from .._notes import Note
from .edits import KINEMATIC
from .recording import (
    TIME_OF_DAY,
    UNKNOWN,
    Recording,
    filled,
    gap_limit,
    hour_in,
    hours_at,
    presence,
    usual_step,
)
from .tracks import Tracks, without_failed_fixes
from .velocities import FILLED


class Timeline(NamedTuple):
    """`states[i]` holds from `edges[i]` to `edges[i + 1]`. Neighbouring states differ."""

    edges: np.ndarray
    states: np.ndarray


def merged(edges: np.ndarray, states: np.ndarray) -> Timeline:
    first = np.r_[True, states[1:] != states[:-1]][: len(states)]
    return Timeline(np.r_[edges[:-1][first], edges[-1]], states[first])


def _lasting_until(timeline: Timeline, end: float) -> Timeline:
    """Add unknown time to a timeline that stops before `end`."""
    if timeline.edges[-1] >= end - _margin(np.float64(end)):
        return timeline
    return merged(np.r_[timeline.edges, end], np.r_[timeline.states, UNKNOWN])


def _margin(times: np.ndarray | np.floating) -> np.ndarray:
    return np.maximum(1e-9, 16 * np.spacing(np.abs(times)))


def change_times(timeline: Timeline) -> np.ndarray:
    """The times at which rows are needed.

    An interval with an unknown state at either end counts for nothing. So a bout that ends in
    unknown time gets one more row, a nanosecond before its end, which keeps its exposure.
    """
    edges, states = timeline
    fading = edges[1:-1][states[1:] == UNKNOWN]
    return np.r_[edges, fading - _margin(fading)]


def states_at(timeline: Timeline, time: np.ndarray) -> np.ndarray:
    """The state at each time. The last one still holds at the last edge, which is no switch."""
    edges, states = timeline
    index = np.searchsorted(edges, time, side="right") - 1
    index[time == edges[-1]] = len(states) - 1
    return np.r_[states, UNKNOWN][index]


def _timeline_of(recording: Recording, animal: int, exact: bool, shift: float) -> Timeline:
    """An animal's states in a recording. The label of a frame holds for half a step each way."""
    rows = slice(None) if recording.present is None else recording.present[:, animal]
    time, state = recording.time[rows], recording.state[rows, animal]
    if exact:
        # A switch in the very last row needs some time of its own.
        switched = len(state) == 1 or state[-1] != state[-2]
        end = time[-1] + switched * _margin(time[-1] + shift)
        timeline = merged(np.r_[time, end], state)
        return Timeline(timeline.edges + shift, timeline.states)
    half = np.nan_to_num(usual_step(recording)) / 2
    skipped = np.flatnonzero(np.diff(time) > 3 * half) + 1
    starts = np.r_[
        time[0] - half,
        np.where(np.diff(time) > 3 * half, time[1:] - half, (time[1:] + time[:-1]) / 2),
    ]
    edges = np.r_[np.insert(starts, skipped, time[skipped - 1] + half), time[-1] + half]
    return merged(edges + shift, np.insert(state, skipped, UNKNOWN))


def flatten(
    starts: np.ndarray,
    ends: np.ndarray,
    states: np.ndarray,
    span: tuple[float, float],
    unlabeled: int,
    rank: np.ndarray,
    mixed: Callable[[list[int]], int] | None,
) -> tuple[Timeline, float]:
    """One state at a time from bouts that may overlap, and the time for which they do.

    Where different states overlap, `mixed` names the result. Without it, the state of lowest
    `rank` wins, and among equals the bout that started last, then the one that ends first.
    """
    edges = np.unique(np.r_[span, starts, ends])
    opening, closing = np.argsort(starts, kind="stable"), np.argsort(ends, kind="stable")
    bouts = list(
        zip(rank[states].tolist(), (-starts).tolist(), ends.tolist(), states.tolist(), strict=True)
    )
    heap: list[tuple[int, float, float, int]] = []
    active: Counter[int] = Counter()
    result, overlap, opened, closed = [], 0.0, 0, 0
    for time, following in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        while opened < len(bouts) and -bouts[opening[opened]][1] <= time:
            heapq.heappush(heap, bouts[opening[opened]])
            active[bouts[opening[opened]][3]] += 1
            opened += 1
        while closed < len(bouts) and bouts[closing[closed]][2] <= time:
            state = bouts[closing[closed]][3]
            active[state] -= 1
            if not active[state]:
                del active[state]
            closed += 1
        while heap and heap[0][2] <= time:
            heapq.heappop(heap)
        overlap += (following - time) * (len(active) > 1)
        if mixed is not None and len(active) > 1:
            result.append(mixed(list(active)))
        else:
            result.append(heap[0][3] if heap else unlabeled)
    return merged(edges, np.array(result, dtype=np.int32)), overlap


def attach_labels(
    tracks: Tracks,
    labels: Tracks,
    *,
    offset: float | None = None,
    animals: Mapping[Any, Any] | None = None,
    recordings: Mapping[Any, Any] | None = None,
) -> Tracks:
    """Give `tracks` the states of `labels`, which come from `read_labels`.

    Bouts keep their exact times: a row is added wherever one starts or ends between two frames,
    and the result has `exact_times`. Call `kinematics` first: what it adds is held from the frame
    before, and other numbers are interpolated. As in camera frames, a rate reads the last row.
    The state is unknown for the animals and times that the labels do not cover.

    Args:
        tracks: The positions. Any states that they have are replaced.
        labels: The states.
        offset: What to add to the times of the labels to get those of the tracks.
        animals: The name in the tracks of each labelled animal, if it differs. None leaves it out.
        recordings: The same for recordings.

    Examples:
        >>> import pandas as pd
        >>> tracks = jb.Tracks.from_arrays([0, 1, 2], x=[0, 2, 4], time_unit="s")
        >>> bouts = pd.DataFrame({"behavior": ["groom"], "start": [0.5], "end": [1.0]})
        >>> labelled = jb.attach_labels(tracks, jb.read_labels(bouts, end=2))
        >>> labelled.to_dataframe()[["time", "state", "x"]]
           time  state    x
        0   0.0  other  0.0
        1   0.5  groom  1.0
        2   1.0  other  2.0
        3   2.0  other  4.0
    """
    for name, value in (("tracks", tracks), ("labels", labels)):
        if not isinstance(value, Tracks):
            raise InputError(
                f"{name} must be Tracks, as from read_{name}, but it is a {type(value).__name__}."
            )
    if not labels.states:
        raise InputError("The labels have no states. The order is attach_labels(tracks, labels).")
    if tracks.time_unit and labels.time_unit and tracks.time_unit != labels.time_unit:
        raise InputError(
            f"The tracks are in {tracks.time_unit} and the labels in {labels.time_unit}. "
            "Give fps= when reading the one that is in frames."
        )
    shift = _offset(tracks, labels) if offset is None else float(offset)
    if not np.isfinite(shift):
        raise InputError(f"offset must be a finite number, but it is {offset!r}.")
    notes: list[str] = []
    names = [recording.name for recording in tracks.recordings]
    chosen = _match("recording", [r.name for r in labels.recordings], names, recordings, notes)
    exact = labels.exact_times
    if exact:
        tracks = without_failed_fixes(tracks)
    result = []
    for index, recording in enumerate(tracks.recordings):
        timelines: dict[int, Timeline] = {}
        if index in chosen:
            its_labels = labels.recordings[chosen[index]]
            columns = _match("animal", its_labels.animals, recording.animals, animals, notes)
            its_labels = filled(its_labels, labels.levels) if exact else its_labels
            timelines = {a: _timeline_of(its_labels, b, exact, shift) for a, b in columns.items()}
        if exact:
            labelled = _with_bouts(recording, timelines, tracks)
        else:
            labelled = recording.replace(state=_states(recording, recording.time, timelines))
        notes += _coverage(labelled, timelines, tracks.time_unit or "time units", exact)
        result.append(labelled)
    if all((recording.state == UNKNOWN).all() for recording in result):
        raise InputError(
            f"The labels ({_span(labels, shift)}) and the tracks ({_span(tracks, 0)}) share no "
            "time. Check fps=, or shift the labels with offset=."
        )
    if notes:
        warn(" ".join(notes[:5]))
    return tracks.replace(
        recordings=tuple(result),
        states=labels.states,
        exact_times=exact,
        shows_every_switch=exact and labels.shows_every_switch,
        from_frames=tracks.from_frames or (exact and not tracks.exact_times),
        notes=tuple(dict.fromkeys((*tracks.notes, *labels.notes, *notes))),
    )


def _span(tracks: Tracks, shift: float) -> str:
    first = min(recording.time[0] for recording in tracks.recordings) + shift
    return f"{first:g} to {max(recording.time[-1] for recording in tracks.recordings) + shift:g}"


def _offset(tracks: Tracks, labels: Tracks) -> float:
    ours, theirs = (sorted(map(pd.Timestamp, set(each.origins))) for each in (tracks, labels))
    if not theirs:
        return 0.0
    pairs = list(zip(ours, theirs, strict=True)) if len(ours) == len(theirs) else []
    offsets = {(label - track).total_seconds() for track, label in pairs}
    # A day whose order of day and month is open has two dates, which give one offset.
    if len(offsets) == 1 and (len(pairs) == 1 or all(a.date() == b.date() for a, b in pairs)):
        return offsets.pop()
    raise InputError(
        f"The labels count from {listing(sorted(set(labels.origins)))}, and it is not known when "
        "that is in the tracks. Give that time as offset=, for one recording at a time. If the "
        "order of day and month is open, read both with time_format=."
    )


def _match(
    what: str,
    labelled: Sequence[str],
    tracked: Sequence[str],
    given: Mapping[Any, Any] | None,
    notes: list[str],
) -> dict[int, int]:
    """For each tracked animal or recording that has labels, the index of those."""
    renamed = {str(old): new for old, new in (given or {}).items()}
    exact = {name: index for index, name in enumerate(tracked)}
    pairs: dict[int, int] = {}
    left = []
    for index, name in enumerate(labelled):
        if name in renamed:
            if renamed[name] is None:
                continue
            if str(renamed[name]) not in exact:
                raise InputError(unknown(f"tracked {what}", str(renamed[name]), tracked))
            matches = [exact[str(renamed[name])]]
        elif name in exact or len(labelled) == len(tracked) == 1:
            matches = [exact.get(name, 0)]
        else:
            matches = [i for i, other in enumerate(tracked) if _same(what, name, other)]
        if len(matches) == 1 and matches[0] in pairs:
            raise InputError(
                f"The labels of both {labelled[pairs[matches[0]]]!r} and {name!r} belong to the "
                f"{what} {tracked[matches[0]]!r}. Leave one out with {what}s={{{name!r}: None}}."
            )
        if len(matches) == 1:
            pairs[matches[0]] = index
        else:
            left.append(name)
    if left and (what == "animal" or not pairs):
        raise InputError(
            f"The labels name the {what}(s) {listing(left)}, but the tracks have "
            f"{listing(tracked)}. Pair them with {what}s={{{left[0]!r}: {tracked[0]!r}}}, or "
            "give None to leave one out."
        )
    if left:
        notes.append(f"The labels of {listing(left)} match no tracked recording and were left out.")
    return pairs


def _same(what: str, labelled: str, tracked: str) -> bool:
    labelled, tracked = labelled.casefold(), tracked.casefold()
    if what == "animal":
        return labelled == tracked
    # Trackers add their own ending to the name of the video.
    video = labelled.removesuffix("_labels").removesuffix(".mp4").removesuffix(".avi")
    rest = tracked.removeprefix(video)
    return (
        tracked.startswith(video) and rest.startswith(("dlc", "deepcut", "_track", ".")) or not rest
    )


def _states(recording: Recording, time: np.ndarray, timelines: dict[int, Timeline]) -> np.ndarray:
    state = np.full((len(time), len(recording.animals)), UNKNOWN, dtype=np.int32)
    for animal, timeline in timelines.items():
        state[:, animal] = states_at(timeline, time)
    if time is recording.time and recording.present is not None:
        state[~recording.present] = UNKNOWN
    return state


def _with_bouts(recording: Recording, timelines: dict[int, Timeline], tracks: Tracks) -> Recording:
    end = recording.time[-1]
    timelines = {animal: _lasting_until(line, end) for animal, line in timelines.items()}
    limit = gap_limit(recording, tracks.exact_times, None)
    time, old_times = _times_with_bouts(recording, timelines, limit)
    state = _states(recording, time, timelines)
    variables = {name: np.full(state.shape, np.nan) for name in recording.variables}
    present, inside = presence(recording), np.zeros(state.shape, bool)
    # The speed of the next frame already shows the switch.
    speeds = (f"{keypoint}_speed" for keypoint in tracks.keypoints)
    stepwise = {*tracks.levels, "jump", FILLED, *KINEMATIC, *speeds}
    for animal, old in enumerate(old_times):
        if not old.size:
            continue
        inside[:, animal] = (time >= old[0]) & (time <= old[-1])
        between = _Between.of(old, time)
        seen = inside[:, animal] & (between.on_row | (between.step <= limit))
        state[~seen, animal] = UNKNOWN
        for name, grid in recording.variables.items():
            values = between.values(grid[present[:, animal], animal], name in stepwise)
            variables[name][seen, animal] = values[seen]
    if TIME_OF_DAY not in tracks.levels and (hour := hour_in(recording, tracks.time_unit)):
        variables[TIME_OF_DAY] = np.where(inside, hours_at(recording, hour, time), np.nan)
    return recording.replace(
        time=time, state=state, variables=variables, present=None if inside.all() else inside
    )


def _times_with_bouts(
    recording: Recording, timelines: dict[int, Timeline], limit: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The times of all the new rows, and for each animal those of its old rows."""
    old = recording.time.copy()
    added = np.concatenate([np.empty(0), *map(change_times, timelines.values())])
    added = added[(added >= old[0]) & (added <= old[-1])]
    # A frame that differs from a bout's time by rounding alone takes the bout's time.
    close = np.clip(np.searchsorted(old, added - 4 * np.spacing(np.abs(added))), 0, len(old) - 1)
    same = np.abs(old[close] - added) <= 4 * np.spacing(np.abs(added))
    old[close[same]] = added[same]
    # Exact times know no holes, so a row of nothing has to mark each one.
    old_times = [old[column] for column in presence(recording).T]
    holes = [(times[1:] + times[:-1])[np.diff(times) > limit] / 2 for times in old_times]
    return np.unique(np.concatenate([old, added, *holes])), old_times


class _Between(NamedTuple):
    """Where each new time lies between two of an animal's old rows."""

    before: np.ndarray
    after: np.ndarray
    step: np.ndarray
    share: np.ndarray
    on_row: np.ndarray

    @classmethod
    def of(cls, old: np.ndarray, new: np.ndarray) -> "_Between":
        before = np.clip(np.searchsorted(old, new, side="right") - 1, 0, None)
        after = np.minimum(before + 1, len(old) - 1)
        step = old[after] - old[before]
        share = (new - old[before]) / np.where(step > 0, step, 1.0)
        return cls(before, after, step, share, old[before] == new)

    def values(self, old: np.ndarray, held: bool) -> np.ndarray:
        """A variable at the new times: held since the row before, or on a line to the next."""
        on_line = old[self.before] + self.share * (old[self.after] - old[self.before])
        return np.where(self.on_row | held, old[self.before], on_line)


def _coverage(
    recording: Recording, timelines: dict[int, Timeline], unit: str, exact: bool
) -> list[str]:
    """Notes on the tracks that have no labels, and on the labels that have no tracks."""
    where, notes = f"In recording {recording.name!r},", []
    if bare := [name for i, name in enumerate(recording.animals) if i not in timelines]:
        notes.append(f"{where} {listing(bare)} got no labels, so their state is unknown.")
    if timelines:
        first = min(timeline.edges[0] for timeline in timelines.values())
        last = max(timeline.edges[-1] for timeline in timelines.values())
        start, end = recording.time[0], recording.time[-1]
        slack = 2 * np.nan_to_num(usual_step(recording))
        spans = f"the labels run from {first:g} to {last:g} {unit}"
        spans += f" and the tracks from {start:g} to {end:g}."
        if first < start - slack or last > end + slack:
            notes.append(f"{where} {spans} Labels beyond the tracks were dropped.")
        elif first > start + slack or last < end - slack:
            notes.append(f"{where} {spans} The state is unknown in the rest.")
            if exact:
                notes[-1] += " If all of it was watched, read the labels with start= and end=."
    return [Note(note, recording=recording.name) for note in notes]
