"""`displacements`: each animal's next move in its own frame, and what it recalls of its last ones.

The frame is that of a trailer. With a drawbar of one stride L, a displacement d turns the heading h
to the direction of L h + d. So the heading reads only the past, follows a moving animal within a
row or two, and holds while a resting one jitters. One function, `remembered`, moves this on by a
row, for real animals and for simulated ones alike.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Float

from .._errors import InputError, warn
from .._notes import Kind, Note, without_kind
from .._processes import ALONE, Processes
from .angles import wrap_angle
from .edits import DISPLACEMENTS, has_displacements
from .jitter import jitter
from .recording import Recording, axes_in
from .steps import TOLERANCE, usual_lag
from .stretches import paths_of
from .tracks import Tracks, with_originals
from .wording import rounded

Fields = dict[str, Array]
LAGS = (1, 2, 3)
# The fading means of the pace, by the number of rows over which they fade.
_FADING = {"pace_10": 10, "pace_100": 100}
# What neighbours see. It is never missing, so that a newcomer or a still animal costs them no row.
_AS_SEEN = ("last_pace", "heading_x", "heading_y")
# Frame rates that differ by more than this, in their logarithm, follow different laws.
SAME_RATE = 0.1
_ROWS_AT_ONCE, _LEAST_ROWS = 4096, 10


class Gait(NamedTuple):
    """The scales of some animals' movement.

    Attributes:
        stride: A usual displacement, or four times the tracker's jitter if that is more.
        longest: A longer displacement is remembered as this long, since it may be a tracking jump.
        interval: The time that a displacement spans.
    """

    stride: float
    longest: float
    interval: float


def position_axes(tracks: Tracks) -> list[str]:
    if not (axes := axes_in(tracks.variables)):
        tracks._require("x", purpose="displacements")
    for name in set(axes) & set(tracks.levels):
        raise InputError(f"displacements needs numbers in {name!r}, but it holds text.")
    for name in axes:
        if not any(np.isfinite(r.variables[name]).any() for r in tracks.recordings):
            raise InputError(f"{name!r} is missing in every row. Drop that column.")
    return axes


def other_rate(tracks: Tracks, interval: float) -> tuple[str, float] | None:
    """A recording whose positions are usually another time apart, and that time."""
    for recording in tracks.recordings:
        lags = np.concatenate([np.diff(path.time) for path in paths_of(recording)])
        if len(lags) >= _LEAST_ROWS:
            lag = float(np.quantile(lags, 0.5, method="lower"))
            if abs(np.log(lag / interval)) > SAME_RATE:
                return recording.name, lag
    return None


def _moves(time: np.ndarray, position: np.ndarray, interval: float) -> Float[np.ndarray, "axes n"]:
    """From each position to the next. It is missing if that does not come one interval later."""
    is_on_time = np.abs(np.diff(time, append=np.inf) - interval) <= TOLERANCE * interval * 1.001
    return np.where(is_on_time, np.diff(position, append=np.nan), np.nan)


def gait_of(tracks: Tracks, processes: Processes = ALONE) -> Gait:
    interval = float(np.median(processes.joined(np.array([usual_lag(tracks)]))))
    if other := other_rate(tracks, interval):
        raise InputError(
            f"Most positions are {rounded(interval, 4)} apart, but those of recording {other[0]!r} "
            f"are {rounded(other[1], 4)} apart, and their displacements follow another law. Use "
            "tracks.thin for a common rate, or tracks.select for each rate by itself."
        )
    paths = [path for recording in tracks.recordings for path in paths_of(recording)]
    moves = np.concatenate([_moves(path.time, path.position, interval) for path in paths], axis=1)
    lengths = processes.joined(np.linalg.norm(moves, axis=0))
    if not (lengths > 0).any():
        raise InputError("No animal ever moves from one row to the next, so there is no movement.")
    top = np.quantile(lengths[lengths > 0], 0.99)
    usual = np.sqrt(np.nanmean(np.minimum(lengths, top) ** 2))
    noise = jitter(np.concatenate([path.position for path in paths], axis=1))
    noise = np.median(processes.joined(np.array([noise])))
    return Gait(float(np.fmax(usual, 4 * noise)), float(1.5 * top), interval)


def recalled(dimensions: int) -> tuple[str, ...]:
    """The variables that `remembered` keeps."""
    lags = (f"{part}_{lag}" for part in DISPLACEMENTS[:dimensions] for lag in LAGS)
    return "heading", "speed", "pace", *_FADING, *_AS_SEEN, *lags


def turned(angle: Array, move: Sequence[Array]) -> list[Array]:
    """Rotate a displacement anticlockwise. On a line the angle is 0 or π, and z stays as it is."""
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    if len(move) == 1:
        return [cos * move[0]]
    return [cos * move[0] - sin * move[1], sin * move[0] + cos * move[1], *move[2:]]


def length_of(move: Sequence[Array]) -> Array:
    return jnp.sqrt(jnp.asarray(sum(part**2 for part in move)))


def no_longer_than(longest: float, move: Sequence[Array]) -> list[Array]:
    return [part * longest / jnp.maximum(length_of(move), longest) for part in move]


def pace_of(length: Array, stride: Array | float) -> Array:
    """A length on a scale that is linear within the jitter, and logarithmic beyond a stride."""
    return jnp.arcsinh(2 * length / stride)


def facing(heading: Array) -> Fields:
    along = {"heading_x": jnp.cos(heading), "heading_y": jnp.sin(heading)}
    return {name: jnp.nan_to_num(part) for name, part in along.items()}


def remembered(past: Mapping[str, Array], move: Sequence[Array], gait: Gait) -> Fields:
    """Take in one more displacement, which is in the frame of the past heading and may be missing.

    Until an animal has moved it has no heading, and its frame is that of the axes.
    """
    parts, speed = DISPLACEMENTS[: len(move)], length_of(move) / gait.interval
    move = no_longer_than(gait.longest, move)
    has_moved, has_heading = length_of(move[:2]) > 0, ~jnp.isnan(past["heading"])
    # On a line no turn is gradual, so there the heading is that of the last displacement.
    drawbar = jnp.where(has_heading, gait.stride, 0.0) * (len(move) > 1)
    turn = jnp.arctan2(move[1] if len(move) > 1 else 0.0, drawbar + move[0])
    turn = jnp.where(has_moved, turn, 0.0)
    heading = wrap_angle(jnp.nan_to_num(past["heading"]) + turn)
    pace = pace_of(length_of(move), gait.stride)
    fields = {"heading": jnp.where(has_moved | has_heading, heading, jnp.nan)}
    fields |= {"speed": speed, "pace": pace}
    fields |= facing(fields["heading"])
    fields["last_pace"] = jnp.where(jnp.isnan(pace), past["last_pace"], pace)
    for name, rows in _FADING.items():
        fields[name] = past[name] + jnp.nan_to_num(pace - past[name]) / rows
    for lag in LAGS:
        earlier = move if lag == 1 else [past[f"{part}_{lag - 1}"] for part in parts]
        fields |= zip((f"{part}_{lag}" for part in parts), turned(-turn, earlier), strict=True)
    return fields


def without_a_past(dimensions: int) -> dict[str, np.ndarray]:
    """Nothing is known, and the paces that must have a value start from that of half a stride."""
    known = dict.fromkeys(_AS_SEEN, np.zeros(()))
    known |= dict.fromkeys((*_FADING, "last_pace"), np.arcsinh(np.ones(())))
    return dict.fromkeys(recalled(dimensions), np.array(np.nan)) | known


@jax.jit
def _along(
    past: Fields, gait: Gait, moves: Float[Array, "n axes"], is_first: Array
) -> tuple[Fields, Fields]:
    """For each row of some animals end to end, give its past and its displacement in that frame."""
    blank = without_a_past(moves.shape[1])

    def step(past: Fields, row: tuple[Array, Array]) -> tuple[Fields, Fields]:
        past = {name: jnp.where(row[1], blank[name], value) for name, value in past.items()}
        move = turned(-jnp.nan_to_num(past["heading"]), list(row[0]))
        seen = (jnp.where(jnp.isnan(past["heading"]), jnp.nan, part) for part in move)
        return remembered(past, move, gait), past | dict(zip(DISPLACEMENTS, seen, strict=False))

    return jax.lax.scan(step, past, (moves, is_first))


def own_frames(recording: Recording, gait: Gait) -> dict[str, np.ndarray]:
    """The displacements and all that is `recalled`, as rows × animals."""
    paths = paths_of(recording)
    moves = np.concatenate([_moves(path.time, path.position, gait.interval).T for path in paths])
    cells = np.concatenate([path.rows * len(paths) + path.animal for path in paths])
    is_first = np.diff(cells % len(paths), prepend=-1) > 0
    past, names = without_a_past(moves.shape[1]), DISPLACEMENTS[: moves.shape[1]]
    grids = {name: np.full(recording.state.shape, np.nan) for name in (*names, *past)}
    with jax.enable_x64(True), eval_context():
        for first in range(0, len(cells), _ROWS_AT_ONCE):
            # The last row stands in as padding, so that one length is compiled.
            rows = np.minimum(first + np.arange(_ROWS_AT_ONCE), len(cells) - 1)
            past, values = _along(past, gait, moves[rows], is_first[rows])
            some = cells[first : first + _ROWS_AT_ONCE]
            for name, grid in grids.items():
                grid.flat[some] = np.asarray(values[name])[: len(some)]
    return grids


def _notes(tracks: Tracks, interval: float) -> list[Note]:
    lags = np.concatenate([np.diff(p.time) for r in tracks.recordings for p in paths_of(r)])
    is_lost = np.abs(lags - interval) > TOLERANCE * interval * 1.001
    span = f"{rounded(interval, 4)} {tracks.time_unit or 'time units'}"
    notes = [Note(f"Displacements: each spans {span}.", Kind.DISPLACEMENTS)]
    if is_lost.any():
        text = (
            f"Displacements: {rounded(100 * lags[is_lost].sum() / lags.sum(), 2)}% of the time has "
            f"none, as it lacks two positions that are {span} apart, give or take "
            f"{TOLERANCE:.0%}. Nothing is interpolated."
        )
        notes.append(Note(text, Kind.DISPLACEMENTS))
        warn(text)
    return notes


def displacements(tracks: Tracks) -> Tracks:
    """Add `forward` and `sideways`, the move to the next row, and `speed` and `heading` up to it.

    The heading is that of a trailer behind the animal, so it reads only the past, and holds at
    rest. `sideways` is positive to the left if y points up. Tracks on a line get `forward` alone,
    and those in space `upward` too. Nothing is interpolated: where no position comes within 20% of
    the usual time after a row, it has no displacement. Nor has it before the animal's first move.

    Examples:
        >>> tracks = jb.Tracks.from_arrays(range(4), x=[0, 2, 4, 5], y=[0, 0, 0, 1])
        >>> jb.displacements(tracks).to_dataframe()[["forward", "sideways", "speed"]].round(2)
           forward  sideways  speed
        0      NaN       NaN    NaN
        1      2.0       0.0   2.00
        2      1.0       1.0   2.00
        3      NaN       NaN   1.41
    """
    if not isinstance(tracks, Tracks):
        raise InputError(f"displacements takes Tracks, not a {type(tracks).__name__}.")
    names = (*DISPLACEMENTS[: len(position_axes(tracks))], "speed", "heading")
    if not has_displacements(tracks.recordings, tracks.variables):
        tracks = with_originals(tracks, names)
    gait = gait_of(tracks)

    def with_displacements(recording: Recording) -> Recording:
        grids = own_frames(recording, gait)
        return recording.replace(variables={**recording.variables, **{n: grids[n] for n in names}})

    return tracks._map(
        with_displacements,
        variables=tuple(dict.fromkeys((*tracks.variables, *names))),
        notes=(*without_kind(tracks.notes, Kind.DISPLACEMENTS), *_notes(tracks, gait.interval)),
    )
