"""From bouts to `Tracks` with exact times, by the rules for gaps, overlaps and point events."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ..._data.labels import Timeline, change_times, flatten, merged, states_at
from ..._data.long_table import encode
from ..._data.recording import HOUR_IN, TIME_OF_DAY, UNKNOWN, Recording, hours_at, recode
from ..._data.tracks import Tracks
from ..._data.wording import from_to, total
from ..._errors import InputError, listing
from ..._notes import Note
from .. import limits
from ..options import Notes

# A single animal without a name must not pass for the tracked animal called "0".
UNNAMED = "subject"
_Spans = Sequence[tuple[float, float]]


@dataclasses.dataclass(frozen=True)
class Rules:
    """The arguments of `read_labels` that say what bouts mean."""

    unlabeled: str | None = "other"
    overlaps: str | Sequence[str] = "latest"
    ignore: Sequence[str] = ()
    start: float | None = None
    end: float | None = None
    inclusive_end: bool | None = None

    def __post_init__(self) -> None:
        named = self.overlaps in ("latest", "unknown", "combine")
        if not named and not isinstance(self.overlaps, list | tuple):
            raise InputError(
                "overlaps must be 'latest', 'unknown', 'combine' or a list of states in order of "
                f"priority, but it is {self.overlaps!r}."
            )
        for name, value in (("start", self.start), ("end", self.end)):
            if value is not None and not (
                isinstance(value, int | float | np.number) and np.isfinite(value)
            ):
                raise InputError(f"{name} must be a finite number, but it is {value!r}.")
        if self.start is not None and self.end is not None and self.start >= self.end:
            raise InputError(f"start={self.start} must come before end={self.end}.")

    @property
    def of_unlabeled(self) -> str:
        """What time without a label is, in words."""
        return "unknown" if self.unlabeled is None else f"the state {self.unlabeled!r}"

    def for_full_scoring(self) -> "Rules":
        """Where some state holds at every moment, time without a label was merely not scored."""
        return dataclasses.replace(self, unlabeled=None) if self.unlabeled == "other" else self


@dataclasses.dataclass(frozen=True)
class ScoredBouts:
    """Bouts as a file gives them.

    Attributes:
        table: The columns recording, animal, state, start and end. A row whose state is "" and
            whose times are NaN says only that this animal was watched. Dated bouts also have the
            time_of_day at which each starts.
        unit: "s" or "frames".
        from_zero: Whether watching began at time 0, rather than with the first bout.
        lengths: When watching ended in each recording, where the file says so.
        slack: A gap or an overlap up to this long is an artefact of the annotation tool.
        starts: When watching began in each recording, where the file says so.
        unknown: For a recording and an animal, the starts and ends of time that counts for nothing.
    """

    table: pd.DataFrame
    unit: str
    from_zero: bool
    lengths: Mapping[str, float] = dataclasses.field(default_factory=dict)
    slack: float = 0.0
    starts: Mapping[str, float] = dataclasses.field(default_factory=dict)
    unknown: Mapping[tuple[str, str], _Spans] = dataclasses.field(default_factory=dict)


def idle(recording: str) -> pd.DataFrame:
    """The table for one animal that was watched and did nothing."""
    row = {"recording": recording, "animal": UNNAMED, "state": "", "start": np.nan, "end": np.nan}
    return pd.DataFrame([row])


def spans_of(table: pd.DataFrame) -> dict[tuple[str, str], _Spans]:
    """The starts and ends of some bouts, for each recording and animal."""
    spans: dict = {}
    for recording, animal, start, end in table[["recording", "animal", "start", "end"]].to_numpy():
        spans.setdefault((recording, animal), []).append((start, end))
    return spans


class _StateRules:
    """The states by code, and the rules that give one to each moment of an animal."""

    def __init__(self, labeled: tuple[str, ...], rules: Rules) -> None:
        self.labeled = labeled
        self.codes = {name: code for code, name in enumerate(labeled)}
        self.unlabeled = UNKNOWN if rules.unlabeled is None else self._code(str(rules.unlabeled))
        priority = [] if isinstance(rules.overlaps, str) else [str(name) for name in rules.overlaps]
        self.rank = np.array(
            [priority.index(name) if name in priority else len(priority) for name in labeled]
        )
        # The state while several bouts overlap. Without one, the rank decides.
        mixtures = {"unknown": lambda _: UNKNOWN, "combine": self._combined}
        self.mixed = mixtures.get(rules.overlaps) if isinstance(rules.overlaps, str) else None

    def _code(self, name: str) -> int:
        return self.codes.setdefault(name, len(self.codes))

    def _combined(self, active: list[int]) -> int:
        return self._code("+".join(self.labeled[code] for code in sorted(active)))


@dataclasses.dataclass
class _Adjustments:
    """What the rules did, over all animals: two counts of bouts, and two lengths of time."""

    joined: int = 0
    cut: int = 0
    unlabeled: float = 0.0
    overlap: float = 0.0


def to_tracks(bouts: ScoredBouts, rules: Rules, notes: Notes) -> Tracks:
    is_bout = _is_bout(bouts.table, rules, notes)
    codes, labeled = encode(bouts.table["state"].where(is_bout), sort=True)
    states, adjustments, recordings = _StateRules(labeled, rules), _Adjustments(), []
    for name, group in bouts.table.assign(code=codes).groupby("recording", sort=False):
        if (span := _span(str(name), group, bouts, rules)) is None:
            text = (
                f"recording {name!r} has no bout and no stated length, so it was left out. If it "
                "was watched, that makes the rates too high: give start= and end=."
            )
            notes.warn(Note(text, recording=str(name)))
            continue
        animals, tables = _by_animal(group)
        timelines = []
        for animal, table in zip(animals, tables, strict=True):
            unknown = bouts.unknown.get((str(name), animal), ())
            timelines.append(_timeline(table, unknown, span, bouts.slack, states, adjustments))
        recordings.append(_with_hours(_recording(str(name), animals, timelines), group))
    if not recordings:
        return Tracks((), (), (), exact_times=True, time_unit=bouts.unit)
    _note_time_watched(recordings, bouts.unit, notes)
    _note_totals(adjustments, bouts, rules, notes)
    return _with_states_that_occur(recordings, tuple(states.codes), bouts.unit)


def _is_bout(table: pd.DataFrame, rules: Rules, notes: Notes) -> np.ndarray:
    """The rows that have a state and a duration, and are not to be ignored."""
    named = table["state"].to_numpy() != ""
    ignored = named & table["state"].isin([str(name) for name in rules.ignore]).to_numpy()
    points = named & ~ignored & (table["start"].to_numpy() == table["end"].to_numpy())
    if ignored.any():
        names = listing(sorted(set(table["state"][ignored])))
        notes.add(f"{ignored.sum():,} rows of {names} were ignored.")
    if points.any():
        names = listing(sorted(set(table["state"][points])))
        notes.warn(
            f"{points.sum():,} point events ({names}) have no duration, so they are not states and "
            "were dropped."
        )
    return named & ~ignored & ~points


def _by_animal(group: pd.DataFrame) -> tuple[tuple[str, ...], list[np.ndarray]]:
    """The animals of a recording, and the start, end and state's code of each one's bouts."""
    # A marker that names no animal, such as lights on, is no sign of one more.
    markers = group["animal"].to_numpy() == UNNAMED
    if 0 < markers.sum() < len(group) and (group["code"][markers] == UNKNOWN).all():
        group = group.loc[~markers]
    codes, animals = encode(group["animal"], sort=True)
    order = np.argsort(codes, kind="stable")
    bouts = np.column_stack([group[name].to_numpy(float) for name in ("start", "end", "code")])
    tables = np.split(bouts[order], np.flatnonzero(np.diff(codes[order])) + 1)
    return animals, [table[table[:, 2] != UNKNOWN] for table in tables]


def _timeline(
    bouts: np.ndarray,
    unknown: _Spans,
    span: tuple[float, float],
    slack: float,
    states: _StateRules,
    adjustments: _Adjustments,
) -> Timeline:
    """One animal's states over the time watched. What that took is added to `totals`."""
    starts, ends, codes = bouts.T
    ends, joined = _closed(starts, ends, slack)
    adjustments.joined += joined
    adjustments.cut += ((starts < span[0]) | (ends > span[1])).sum()
    starts, ends = np.clip(starts, *span), np.clip(ends, *span)
    within = ends > starts
    codes = codes[within].astype(int)
    line, overlap = flatten(
        starts[within], ends[within], codes, span, states.unlabeled, states.rank, states.mixed
    )
    if unknown:
        line = _with_unknown(line, np.clip(unknown, *span))
    adjustments.overlap += overlap
    adjustments.unlabeled += np.diff(line.edges)[line.states == states.unlabeled].sum()
    return line


def _with_unknown(line: Timeline, spans: np.ndarray) -> Timeline:
    edges = np.union1d(line.edges, spans)
    begun, ended = (np.searchsorted(np.sort(times), edges[:-1], "right") for times in spans.T)
    return merged(edges, np.where(begun > ended, UNKNOWN, states_at(line, edges[:-1])))


def _note_time_watched(recordings: list[Recording], unit: str, notes: Notes) -> None:
    watched = ", ".join(from_to(r.time[0], r.time[-1]) for r in recordings[:3])
    more = " and so on" if len(recordings) > 3 else ""
    notes.add(f"the time watched is {watched} {unit}{more}; start= and end= change that.")


def _note_totals(adjustments: _Adjustments, bouts: ScoredBouts, rules: Rules, notes: Notes) -> None:
    if adjustments.unlabeled:
        time = f"{total(adjustments.unlabeled)} {bouts.unit}"
        notes.add(f"{time} of the animals' time are {rules.of_unlabeled} (see unlabeled=).")
    if adjustments.joined:
        notes.add(
            f"{adjustments.joined:,} bouts end within {bouts.slack:g} s of the next and were "
            "joined to it."
        )
    if adjustments.cut:
        notes.warn(f"{adjustments.cut:,} bouts reach outside start= or end= and were cut.")
    if adjustments.overlap:
        notes.add(
            f"different behaviours of one animal overlap for {total(adjustments.overlap)} "
            f"{bouts.unit}, which was settled by overlaps={rules.overlaps!r}.",
            loud=rules.overlaps == "latest",
        )


def _with_states_that_occur(
    recordings: list[Recording], names: tuple[str, ...], unit: str
) -> Tracks:
    seen = set().union(*(np.unique(recording.state).tolist() for recording in recordings))
    states = tuple(name for code, name in enumerate(names) if code in seen)
    recoded = tuple(r.replace(state=recode(r.state, names, states)) for r in recordings)
    return Tracks(recoded, states, tuple(recordings[0].variables), exact_times=True, time_unit=unit)


def _span(
    name: str, group: pd.DataFrame, bouts: ScoredBouts, rules: Rules
) -> tuple[float, float] | None:
    """The time watched. None if the recording has no bout, and nothing says how long it was."""
    first, last = group["start"].min(), group["end"].max()
    start = np.fmin(first, bouts.starts.get(name, 0.0 if bouts.from_zero else np.nan))
    end = np.fmax(last, bouts.lengths.get(name, np.nan))
    start = start if rules.start is None else rules.start
    end = end if rules.end is None else rules.end
    if not start < end:
        if (group["code"] == UNKNOWN).all():
            return None
        raise InputError(
            f"Recording {name!r} would run from {from_to(start, end)}. Its bouts run from "
            f"{from_to(first, last)} {bouts.unit}; give start= and end= in that unit."
        )
    return float(start), float(end)


def _closed(starts: np.ndarray, ends: np.ndarray, slack: float) -> tuple[np.ndarray, int]:
    """Move each end onto a start that it misses by the slack, or by the rounding of a sum."""
    if not len(starts):
        return ends, 0
    rounding = 8 * np.spacing(np.abs(ends))
    reach = 1.001 * slack + rounding
    ordered = np.sort(starts)
    nearest = ordered[np.minimum(np.searchsorted(ordered, ends - rounding), len(starts) - 1)]
    move = (np.abs(nearest - ends) <= reach) & (nearest > starts)
    return np.where(move, nearest, ends), int((move & (np.abs(nearest - ends) > rounding)).sum())


def _recording(name: str, animals: tuple[str, ...], timelines: list[Timeline]) -> Recording:
    time = np.unique(np.concatenate([change_times(line) for line in timelines]))
    if 4 * len(time) * len(animals) > limits.MAX_BYTES / 4:
        raise InputError(
            f"Recording {name!r} has {len(animals):,} animals and {len(time):,} distinct times, "
            "which is over the limit of 250 million cells. Animals that were not watched together "
            "belong in recordings of their own: name that column with columns={'recording': ...}."
        )
    state = np.stack([states_at(line, time) for line in timelines], axis=1).astype(np.int32)
    return Recording(name, time, animals, state, {})


def _with_hours(recording: Recording, bouts: pd.DataFrame) -> Recording:
    """The clock runs on from the last start, so it follows a change to summer time."""
    if TIME_OF_DAY not in bouts:
        return recording
    starts = bouts.groupby("start")[TIME_OF_DAY].first()
    readings = {TIME_OF_DAY: starts.to_numpy()[:, None]}
    clock = Recording("", starts.index.to_numpy(), ("",), np.zeros((len(starts), 1)), readings)
    hours = hours_at(clock, HOUR_IN["s"], recording.time)
    return recording.replace(variables={TIME_OF_DAY: hours.repeat(len(recording.animals), axis=1)})
