"""From bouts to `Tracks` with exact times, by the rules for gaps, overlaps and point events."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from ..._data.long_table import encode
from ..._data.recording import UNKNOWN, Recording, recode
from ..._data.segments import Segments, change_times, flatten, states_at
from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from .. import limits
from ..options import Notes

# A single animal without a name must not pass for the tracked animal called "0".
UNNAMED = "subject"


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


@dataclasses.dataclass(frozen=True)
class Bouts:
    """Bouts as a file gives them.

    Attributes:
        table: The columns recording, animal, state, start and end. A row whose state is "" and
            whose times are NaN says only that this animal was watched.
        unit: "s" or "frames".
        from_zero: Whether watching began at time 0, rather than with the first bout.
        lengths: When watching ended in each recording, where the file says so.
        slack: A gap or an overlap up to this long is an artefact of the annotation tool.
        starts: When watching began in each recording, where the file says so.
    """

    table: pd.DataFrame
    unit: str
    from_zero: bool
    lengths: Mapping[str, float] = dataclasses.field(default_factory=dict)
    slack: float = 0.0
    starts: Mapping[str, float] = dataclasses.field(default_factory=dict)


def _counted(states: Iterable[str]) -> str:
    return listing(sorted(set(states)))


def to_tracks(bouts: Bouts, rules: Rules, notes: Notes) -> Tracks:
    table = bouts.table
    named = table["state"] != ""
    ignored = named & table["state"].isin([str(name) for name in rules.ignore])
    points = named & ~ignored & (table["start"] == table["end"])
    if ignored.any():
        notes.add(f"{ignored.sum():,} rows of {_counted(table['state'][ignored])} were ignored.")
    if points.any():
        notes.add(
            f"{points.sum():,} point events ({_counted(table['state'][points])}) have no duration, "
            "so they are not states and were dropped.",
            loud=True,
        )
    keep = named & ~ignored & ~points
    codes, found = encode(table["state"].where(keep), sort=True)
    table = table.assign(code=codes)
    names = {name: code for code, name in enumerate(found)}
    idle = (
        UNKNOWN if rules.unlabeled is None else names.setdefault(str(rules.unlabeled), len(names))
    )
    priority = [] if isinstance(rules.overlaps, str) else [str(name) for name in rules.overlaps]
    rank = np.array([priority.index(n) if n in priority else len(priority) for n in found])

    def combined(active: list[int]) -> int:
        return names.setdefault("+".join(found[code] for code in sorted(active)), len(names))

    mixed = (
        None
        if priority
        else {"unknown": lambda _: UNKNOWN, "combine": combined}.get(str(rules.overlaps))
    )
    recordings, overlap, spare, cut, closed = [], 0.0, 0.0, 0, 0
    for label, group in table.groupby("recording", sort=False):
        name = str(label)
        if (span := _span(name, group, bouts, rules)) is None:
            notes.add(
                f"recording {name!r} has no bout and no stated length, so it was left out. If it "
                "was watched, that makes the rates too high: give start= and end=.",
                loud=True,
            )
            continue
        animal_codes, animals = encode(group["animal"], sort=True)
        timelines = []
        for _, own in group.groupby(animal_codes):
            own = own[own["code"] != UNKNOWN]
            starts, ends = own["start"].to_numpy(float), own["end"].to_numpy(float)
            ends, moved = _closed(starts, ends, bouts.slack)
            closed += moved
            cut += ((starts < span[0]) | (ends > span[1])).sum()
            starts, ends = np.clip(starts, *span), np.clip(ends, *span)
            within = ends > starts
            states = own["code"].to_numpy()[within]
            line, shared = flatten(starts[within], ends[within], states, span, idle, rank, mixed)
            overlap = overlap + shared
            spare = spare + np.diff(line.edges)[line.states == idle].sum()
            timelines.append(line)
        recordings.append(_recording(name, animals, timelines))
    if not recordings:
        return Tracks((), (), (), exact_times=True, time_unit=bouts.unit)
    watched = ", ".join(f"{r.time[0]:g} to {r.time[-1]:g}" for r in recordings[:3])
    watched += f" {bouts.unit}" + " and so on" * (len(recordings) > 3)
    notes.add(f"the time watched is {watched}; start= and end= change that.")
    if spare:
        state = "unknown" if rules.unlabeled is None else f"the state {rules.unlabeled!r}"
        notes.add(f"{spare:,.6g} {bouts.unit} of the animals' time are {state} (see unlabeled=).")
    if closed:
        notes.add(
            f"{closed:,} bouts end within {bouts.slack:g} s of the next and were joined to it."
        )
    if cut:
        notes.add(f"{cut:,} bouts reach outside start= or end= and were cut.", loud=True)
    if overlap:
        rule = f"overlaps={rules.overlaps!r}"
        notes.add(
            f"different behaviours of one animal overlap for {overlap:,.6g} {bouts.unit}, which "
            f"was settled by {rule}.",
            loud=rules.overlaps == "latest",
        )
    seen = set().union(*(np.unique(recording.state).tolist() for recording in recordings))
    states = tuple(name for name, code in names.items() if code in seen)
    recordings = [r.replace(state=recode(r.state, tuple(names), states)) for r in recordings]
    return Tracks(tuple(recordings), states, (), exact_times=True, time_unit=bouts.unit)


def _span(name: str, group: pd.DataFrame, bouts: Bouts, rules: Rules) -> tuple[float, float] | None:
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
            f"Recording {name!r} would run from {start:g} to {end:g}. Its bouts run from {first:g} "
            f"to {last:g} {bouts.unit}; give start= and end= in that unit."
        )
    return float(start), float(end)


def _closed(starts: np.ndarray, ends: np.ndarray, slack: float) -> tuple[np.ndarray, int]:
    """Ends moved onto a start that they miss by the slack, or by the rounding of a sum."""
    if not len(starts):
        return ends, 0
    rounding = 8 * np.spacing(np.abs(ends))
    reach = 1.001 * slack + rounding
    ordered = np.sort(starts)
    nearest = ordered[np.minimum(np.searchsorted(ordered, ends - rounding), len(starts) - 1)]
    move = (np.abs(nearest - ends) <= reach) & (nearest > starts)
    return np.where(move, nearest, ends), int((move & (np.abs(nearest - ends) > rounding)).sum())


def _recording(name: str, animals: tuple[str, ...], timelines: list[Segments]) -> Recording:
    time = np.unique(np.concatenate([change_times(line) for line in timelines]))
    if 4 * len(time) * len(animals) > limits.MAX_BYTES / 4:
        raise InputError(
            f"Recording {name!r} has {len(animals):,} animals and {len(time):,} distinct times, "
            "which is over the limit of 250 million cells. Animals that were not watched together "
            "belong in recordings of their own: name that column with columns={'recording': ...}."
        )
    state = np.stack([states_at(line, time) for line in timelines], axis=1).astype(np.int32)
    return Recording(name, time, animals, state, {})
