"""`Tracks`: an immutable set of recordings."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import InputError, listing, require_positive, unknown
from . import edits, long_table
from .edits import Renaming, Rule, column_from, least_durations, states_from, without_short_bouts
from .long_table import Label, bout_columns, event_columns, row_columns, stacked
from .recording import FAILED_FIX, Recording, collect, loaders_of, recode, skipping_failed
from .velocities import Smoothing, without_lag
from .wording import total


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tracks:
    """An immutable set of recordings. Build one with `from_dataframe` or `read_tracks`.

    Attributes:
        recordings: The recordings. The animals of one share a clock and are neighbours.
        states: The names of the behavioural states.
        variables: The names of the variables. Missing values are NaN.
        levels: The categories of each variable that holds text.
        exact_times: Whether a switch happened at the row that first shows it, or before it.
        time_unit: Such as "s" or "frames". None if it was never stated.
        length_unit: Such as "px" or "cm". None if it was never stated.
        y_up: Whether y points up. None if it was never stated.
        notes: What was dropped, filled or assumed on the way here.
        keypoints: Further body parts, whose positions are the variables NAME_x and NAME_y.
        same_animals: Whether one label in several recordings is one animal, for `Random`,
            `cluster=` and `compare`. None if it was never stated: they then count as different
            animals, with a warning. Set it with `replace`.
        origins: The date of time zero, in ISO form, for dated files. Each file may have its own.
        from_frames: With exact times, whether the variables were measured in camera frames, as
            after `attach_labels`. A rate then reads each at the last row, and never at the next.
        shows_every_switch: Whether it is certain that no bout fell between two rows, as in a
            simulation with exact times or a row for each step. Such tracks never count as scans.

    Examples:
        >>> states = ["rest", "rest", "walk", "walk", "rest"]
        >>> tracks = jb.Tracks.from_arrays(range(5), states, x=[0, 0, 1, 3, 3], y=[2] * 5)
        >>> tracks
        Tracks: 1 recording(s) of 1 animal(s), 5 rows, 4 time units, camera frames
          states: 'rest', 'walk'
          variables: 'x', 'y'
    """

    recordings: Sequence[Recording]
    states: tuple[str, ...]
    variables: tuple[str, ...]
    levels: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    exact_times: bool = False
    time_unit: str | None = None
    length_unit: str | None = None
    y_up: bool | None = None
    notes: tuple[str, ...] = ()
    keypoints: tuple[str, ...] = ()
    same_animals: bool | None = None
    origins: tuple[str, ...] = ()
    from_frames: bool = False
    shows_every_switch: bool = False

    def __post_init__(self) -> None:
        if not (self.same_animals is None or isinstance(self.same_animals, bool)):
            raise InputError(f"same_animals must be True or False, not {self.same_animals!r}.")

    @classmethod
    def from_dataframe(
        cls,
        df: pd.DataFrame,
        time: str = "time",
        animal: str | None = "animal",
        state: str | None = "state",
        recording: str | None = "recording",
        exact_times: bool = False,
        *,
        time_unit: str | None = None,
        length_unit: str | None = None,
        y_up: bool | None = None,
    ) -> "Tracks":
        """Tracks from a long table, with a row for each animal at each time, in any order.

        The animal, state and recording columns are optional. Every other column is a variable.
        With `exact_times`, a switch happened at the time of the row that first shows it.

        Examples:
            >>> import pandas as pd
            >>> table = pd.DataFrame({"t": [0, 1], "state": ["rest", "walk"], "light": [0.2, 0.9]})
            >>> jb.Tracks.from_dataframe(table, time="t").variables
            ('light',)
        """
        fields = long_table.split_table(df, time, animal, state, recording)
        fields["time_unit"] = fields["time_unit"] or time_unit
        return cls(**fields, exact_times=bool(exact_times), length_unit=length_unit, y_up=y_up)

    @classmethod
    def from_arrays(
        cls,
        time: ArrayLike,
        state: ArrayLike | None = None,
        *,
        animals: Sequence[Label] | None = None,
        recording: str = "0",
        exact_times: bool = False,
        time_unit: str | None = None,
        length_unit: str | None = None,
        y_up: bool | None = None,
        **variables: ArrayLike,
    ) -> "Tracks":
        """One recording from arrays of rows × animals, or of rows alone for one animal.

        Examples:
            >>> pair = jb.Tracks.from_arrays([0.0, 0.5], x=[[0, 5], [1, 6]], animals=["a", "b"])
        """
        fields = long_table.stack_arrays(time, state, animals, str(recording), variables)
        return cls(
            **fields,
            exact_times=exact_times,
            time_unit=time_unit,
            length_unit=length_unit,
            y_up=y_up,
        )

    @classmethod
    def concat(cls, parts: Iterable["Tracks"]) -> "Tracks":
        """Several sets of recordings as one. States are matched by name; units must agree.

        Examples:
            >>> other = jb.Tracks.from_arrays(range(2), x=[0, 1], y=[0, 0], recording="b")
            >>> len(jb.Tracks.concat([tracks, other]).recordings)
            2
        """
        return _joined(list(parts))

    def to_dataframe(self) -> pd.DataFrame:
        """The long table: recording, time, animal, state and the variables.

        Examples:
            >>> tracks.to_dataframe().head(2)
              recording  time animal state    x    y
            0         0   0.0      0  rest  0.0  2.0
            1         0   1.0      0  rest  0.0  2.0
        """
        return stacked(
            row_columns(recording, self.states, self.levels) for recording in self.recordings
        )

    def events(self, *, max_gap: float | None = None) -> pd.DataFrame:
        """The switches: recording, time, animal, source, target. None spans a hole.

        Examples:
            >>> tracks.events()[["time", "source", "target"]]
               time source target
            0   2.0   rest   walk
            1   4.0   walk   rest
        """
        return stacked(
            event_columns(recording, self.states, self.exact_times, max_gap)
            for recording in self.recordings
        )

    def bouts(self, *, max_gap: float | None = None) -> pd.DataFrame:
        """The stays in one state: recording, animal, state, start, end, duration, complete.

        A bout is complete if both the switch into it and the switch out of it were seen.

        Examples:
            >>> tracks.bouts()[["state", "start", "duration", "complete"]]
              state  start  duration  complete
            0  rest    0.0       2.0     False
            1  walk    2.0       2.0      True
            2  rest    4.0       0.0     False
        """
        return stacked(
            bout_columns(recording, self.states, self.exact_times, max_gap)
            for recording in self.recordings
        )

    def calibrate(
        self,
        *,
        center: Sequence[float] | None = None,
        scale: float = 1.0,
        flip_y: bool = False,
        length_unit: str | None = None,
    ) -> "Tracks":
        """Subtract `center` from the positions, multiply by `scale`, and flip y if asked.

        `flip_y=True` turns image coordinates into ones where y points up, which left, right and
        all signed covariates assume. `length_unit` names the new unit. Keypoints and what
        `kinematics`, `steps` and `displacements` added are converted too, but variables of your
        own are not.

        Examples:
            >>> in_cm = tracks.calibrate(center=(1, 1), scale=0.5, flip_y=True, length_unit="cm")
            >>> in_cm.to_dataframe()[["x", "y"]].head(1)
                 x    y
            0 -0.5 -0.5
        """
        scale = require_positive("scale", scale)
        self._require("x", "y", purpose="calibrate")
        change = edits.calibration(
            self.variables,
            self.keypoints,
            center,
            scale,
            flip_y,
            edits.has_steps(self.recordings, self.variables),
            edits.has_displacements(self.recordings, self.variables),
        )
        return self._map_lazily(
            change,
            length_unit=length_unit or (self.length_unit if scale == 1 else None),
            y_up=(not self.y_up) if flip_y else self.y_up,
        )

    def assign(self, **variables: Rule) -> "Tracks":
        """Add or replace variables. Each is a function of `to_dataframe()`, or a column for it.

        Examples:
            >>> tracks.assign(radius=lambda rows: (rows.x**2 + rows.y**2) ** 0.5).variables
            ('x', 'y', 'radius')
        """
        table = self.to_dataframe()
        tracks = self
        for name, rule in variables.items():
            long_table.check_variable_name(name)
            table[name] = column_from(rule, table, name)
            values, its_levels = long_table.as_variable(table[name])
            levels = {key: value for key, value in tracks.levels.items() if key != name}
            grids = edits.as_grids(tracks.recordings, values, np.nan)
            tracks = tracks._map(
                lambda r, name=name, grids=grids: r.replace(
                    variables={**r.variables, name: next(grids)}
                ),
                variables=tuple(dict.fromkeys((*tracks.variables, name))),
                levels=levels if its_levels is None else levels | {name: its_levels},
            )
        return tracks

    def label(
        self, rule: Rule | Renaming, *, min_duration: float | Mapping[str, float] = 0.0
    ) -> "Tracks":
        """Set the states by a rule of one's own.

        Args:
            rule: A function from `to_dataframe()` to a state for each row (None for unknown), or
                such a column itself, or a dict that renames and merges the present states. The
                state is unknown in a row where a variable that the function read is missing.
                A function gets what `kinematics` added without its lag, as labels may look ahead.
            min_duration: For all states, or a dict by state. A shorter bout takes the state of
                the bout before it, and is unknown if lost tracking or an end cuts it short.

        Examples:
            >>> tracks.label(lambda rows: rows.x.gt(2).map({True: "far", False: "near"})).states
            ('far', 'near')
        """
        table = (centered(self) if callable(rule) else self).to_dataframe()
        states, codes, notes = states_from(rule, table, self.states, self.variables)
        least, grids = (
            least_durations(min_duration, states),
            edits.as_grids(self.recordings, codes, -1),
        )
        raw = [recording.replace(state=next(grids)) for recording in self.recordings]
        recordings = tuple(without_short_bouts(r, least, self.exact_times) for r in raw)
        if least.any():
            changed = sum((a.state != b.state).sum() for a, b in zip(raw, recordings, strict=True))
            notes.append(
                f"min_duration changed the state in {changed:,} of {len(table):,} rows. No bout "
                "can end sooner, so a rate that rises early in `dwell` is no finding."
            )
        return self.replace(recordings=recordings, states=states, notes=(*self.notes, *notes))

    def select(
        self,
        recordings: Iterable[Label] | None = None,
        *,
        animals: Label | Iterable[Label] | None = None,
        start: float = -np.inf,
        end: float = np.inf,
    ) -> "Tracks":
        """The named recordings and animals, at the times from `start` to `end`.

        An animal is a label, or a (recording, label). Those left out are no longer neighbours.

        Examples:
            >>> tracks.select(start=3).to_dataframe().time.tolist()
            [3.0, 4.0]
        """
        loaders = loaders_of(self.recordings)
        if isinstance(recordings, str):
            recordings = [recordings]
        names = list(loaders) if recordings is None else [str(name) for name in recordings]
        for name in names:
            if name not in loaders:
                raise InputError(unknown("recording", name, loaders))
        chosen = collect({name: loaders[name] for name in names}, self.recordings)
        if animals is not None:
            chosen = edits.animals_of(chosen, animals)
        if (start, end) != (-np.inf, np.inf):
            cut = (r.take((r.time >= start) & (r.time <= end)) for r in chosen)
            chosen = tuple(recording for recording in cut if len(recording.time))
        if not chosen:
            raise InputError(
                f"None of these recordings and animals has a row from {start=} to {end=}."
            )
        return self.replace(recordings=chosen)

    def thin(self, dt: float) -> "Tracks":
        """What a slower camera would have seen: the rows at multiples of `dt`, as frames.

        Examples:
            >>> tracks.thin(2).to_dataframe().time.tolist()
            [0.0, 2.0, 4.0]
        """
        dt = require_positive("dt", dt)
        frames = self._map_lazily(lambda r: edits.thinned(r, dt), exact_times=False)
        return frames.replace(shows_every_switch=False)

    def replace(self, **changes: Any) -> "Tracks":
        """A copy with other attributes, such as `time_unit="s"`. No value is converted.

        Examples:
            >>> tracks.replace(time_unit="s").time_unit
            's'
        """
        return dataclasses.replace(self, **changes)

    def _map(self, change: Callable[[Recording], Recording], **changes: Any) -> "Tracks":
        """A copy with `change` applied to each recording, and with other attributes."""
        return self.replace(recordings=tuple(change(r) for r in self.recordings), **changes)

    def _map_lazily(self, change: Callable[[Recording], Recording], **changes: Any) -> "Tracks":
        loaders = loaders_of(self.recordings).items()
        changed = {name: (lambda load=load: change(load())) for name, load in loaders}
        return self.replace(recordings=collect(changed, self.recordings), **changes)

    def _require(self, *variables: str, purpose: str) -> None:
        """Raise an `InputError` unless these variables exist."""
        for name in variables:
            if name not in self.variables:
                hint = " jb.kinematics(tracks) adds it." if name in edits.KINEMATIC else ""
                problem = unknown("variable", name, self.variables)
                raise InputError(f"{purpose} needs {name!r}. {problem}{hint}")

    def __repr__(self) -> str:
        sizes = [(len(r.time), len(r.animals), r.time[-1] - r.time[0]) for r in self.recordings]
        rows, animals, durations = np.array(sizes).T
        group = "–".join(f"{n:.0f}" for n in sorted({animals.min(), animals.max()}))
        lines = [
            f"Tracks: {len(sizes)} recording(s) of {group} animal(s), {rows.sum():,.0f} rows, "
            f"{total(durations.sum())} {self.time_unit or 'time units'}, "
            + ("exact times" if self.exact_times else "camera frames"),
            f"  states: {listing(self.states)}",
            f"  variables: {listing(self.variables)}",
        ]
        return "\n".join(lines + [f"  note: {note}" for note in self.notes])


def _joined(parts: list[Tracks]) -> Tracks:
    """Join several sets of recordings. A repeated name of a recording gets a number."""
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

    def converted(load: Callable[[], Recording], part: Tracks, name: str) -> Recording:
        recording = load()
        missing = np.broadcast_to(np.nan, recording.state.shape)
        grids = {key: recording.variables.get(key, missing) for key in variables}
        for key, its_levels in part.levels.items():
            grids[key] = recode(grids[key], its_levels, levels[key])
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
    same_animals = {part.same_animals for part in parts}
    return Tracks(
        same_animals=same_animals.pop() if len(same_animals) == 1 else None,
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


def _agreed(parts: list[Tracks], field: str, remedy: str) -> Any:
    values = list(dict.fromkeys(getattr(part, field) for part in parts))
    if len(values) > 1:
        raise InputError(f"These tracks mix values of {field}: {listing(values)}. {remedy}")
    return values[0]


def _union(groups: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for group in groups for name in group))


def with_originals(tracks: Tracks, replaced: Sequence[str]) -> Tracks:
    """Keep a copy of each variable that is to be replaced."""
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


def centered(tracks: Tracks, max_gap: float | None = None) -> Tracks:
    """Centre each window of `kinematics` on its row. What was made otherwise stays as it is."""
    if not {"x", "y", "speed"} <= set(tracks.variables) - set(tracks.levels):
        return tracks
    smoothing = Smoothing(tracks.keypoints, tracks.exact_times, max_gap)
    return tracks._map(lambda recording: without_lag(recording, smoothing))


def _without_failed(recording: Recording) -> Recording:
    present = skipping_failed(recording).present
    if present is None:
        return recording
    variables = {name: np.where(present, v, np.nan) for name, v in recording.variables.items()}
    rows = np.flatnonzero(present.any(axis=1))
    recording = recording.replace(variables=variables).take(rows)
    return recording.replace(present=None if present[rows].all() else present[rows])


def without_failed_fixes(tracks: Tracks) -> Tracks:
    """Drop the rows of the failed fixes that have no state, as if the file never had them."""
    return tracks._map_lazily(_without_failed) if FAILED_FIX in tracks.variables else tracks
