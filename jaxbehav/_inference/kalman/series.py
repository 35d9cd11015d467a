"""The rows of the switching Kalman filter: every animal's frames end to end, in time order."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float

from ..._data.jitter import jitter
from ..._data.recording import UNKNOWN, Recording, gap_limit, recode, usual_step
from ..._errors import InputError, listing
from ..._keys import evenly_spread
from ..._machine import require_memory
from ..._model.animal import PREVIOUS, PROBABILITY, Scene
from ..._model.term import evolve
from ..._rows.chunks import joined, taken
from ..._rows.in_time_order import TimeOrder, in_time_order
from ..._rows.intervals import frames_of
from ..._rows.neighbors import room_for
from ..._rows.plan import Plan
from ..._rows.rows import AbstractRows, Cutting
from ..._rows.totals import IN_HOLES, Sums
from .state_space import Space

# A hidden variable starts out known to within this many times the animals' usual speed.
_VAGUE = 3.0
# The variance of an angle that could be any.
ANY_ANGLE = np.pi**2 / 3
_FRAMES_AHEAD, _FRAMES_A_STRETCH = 3, 256


class FrameSeries(AbstractRows):
    """A row is the step that ends at a frame. `scene` has what the tracks gave as it began."""

    scene: Scene
    exposure: Float[Array, " n"]
    # The share of the step that has passed when a switch within it is taken to happen.
    moment: Float[Array, " n"]
    # Where a track begins, nothing is known but the initial mean and variance.
    first: Bool[Array, " n"]
    initial_mean: Float[Array, "variables n"]
    initial_variance: Float[Array, "variables n"]
    observed: Float[Array, "measured n"]
    # How far off an outlier typically is.
    outlier_scale: Float[Array, "measured n"]
    allowed: Bool[Array, "states n"]
    space: Space = eqx.field(static=True)
    # How many values of an uncertain heading each rate is averaged over.
    headings: int = eqx.field(static=True, default=1)
    tag: None = None  # pyright: ignore


class FramePlaces(NamedTuple):
    """Where each row lies in the tracks. A frame that was put into a long step has the cell -1."""

    recording: np.ndarray
    cell: np.ndarray
    # The last real cell before the step, and the time at its end.
    origin: np.ndarray
    time: np.ndarray


class _FrameRows(NamedTuple):
    places: FramePlaces
    step: np.ndarray
    first: np.ndarray
    observed: np.ndarray
    label: np.ndarray
    given: dict[str, np.ndarray]


class Scales(NamedTuple):
    """The usual step. By measured variable: a large change in one step, and the jitter."""

    step: float
    change: np.ndarray
    jitter: np.ndarray

    @property
    def speed(self) -> float:
        return float(self.change.max() / self.step)

    @property
    def outlier_scale(self) -> np.ndarray:
        """How far off an outlier typically is. Most are small slips, and a few are anywhere."""
        return np.clip(6 * self.jitter, 0.15 * self.change, self.change)


@dataclasses.dataclass(frozen=True)
class FrameLayout:
    """All the rows, on the host. The neighbours' values are left to `sweeps`."""

    series: FrameSeries
    places: FramePlaces
    scales: Scales
    # The row of each neighbour in the same step, or -1.
    neighbors: np.ndarray
    # What the neighbours read that the filter does not follow.
    given: dict[str, np.ndarray]
    # By variable of the tracks that is read, the rows that lacked it. They hold its last value.
    lacking: dict[str, np.ndarray]
    dropped: Sums[str]

    def __len__(self) -> int:
        return len(self.places.cell)


def given_keys(plan: Plan, space: Space) -> set[str]:
    followed = {*space.variables, *space.clocks, "state"}
    return {key for key in plan.reads.all - followed if not key.startswith(PROBABILITY)}


def _tracked(recording: Recording, observed: np.ndarray, longest: float) -> TimeOrder:
    """Keep the cells that lie between two whole measurements with no hole between them."""
    stamps = np.where(np.isfinite(observed).all(axis=0).T, recording.time[None], np.nan)
    before = np.fmax.accumulate(stamps, axis=1)
    after = np.fmin.accumulate(stamps[:, ::-1], axis=1)[:, ::-1]
    return in_time_order(recording, (after - before <= longest).T)


def _rows_in(
    cutting: Cutting, space: Space, number: int, recording: Recording, parts: int
) -> _FrameRows:
    """A long step is cut into several, each about 1 / `parts` of the usual one."""
    tracks, plan = cutting.tracks, cutting.plan
    observed = np.stack([recording.variables[name] for name in space.variables[: space.measured]])
    observed = np.where(np.isfinite(observed), observed, np.nan)
    longest = np.nan_to_num(gap_limit(recording, False, plan.max_gap))
    cell, time, is_new_animal, elapsed = _tracked(recording, observed, longest)
    follows_hole = elapsed > longest
    cutting.totals.dropped[IN_HOLES] += float(elapsed[follows_hole].sum())
    first = is_new_animal | follows_hole
    step = np.where(first, 0.0, elapsed)
    usual = np.nan_to_num(usual_step(recording), nan=1.0)
    pieces = np.where(first, 1, parts * np.maximum(np.round(step / usual), 1)).astype(int)
    owner = np.repeat(np.arange(len(cell)), pieces)
    to_come = np.cumsum(pieces)[owner] - 1 - np.arange(len(owner))
    step, is_real = (step / pieces)[owner], to_come == 0
    origin = np.where(first, cell, np.roll(cell, 1))[owner]
    places = FramePlaces(
        np.full(len(owner), number),
        np.where(is_real, cell[owner], -1),
        origin,
        time[owner] - to_come * step,
    )
    labels = recode(recording.state.ravel(), tracks.states, plan.names.states)
    reads = dataclasses.replace(plan.reads, own=given_keys(plan, space), other=set())
    fields = frames_of(recording, dataclasses.replace(plan, reads=reads), False).fields
    given = {key: values[origin].astype(float) for key, values in fields.items()}
    between = labels[origin] if tracks.exact_times else UNKNOWN
    return _FrameRows(
        places,
        step,
        first[owner],
        np.where(is_real[None], observed.reshape(len(observed), -1)[:, cell[owner]], np.nan),
        np.where(is_real, labels[cell[owner]], between),
        given | ({"time": places.time - step} if "time" in given else {}),
    )


def _scales(rows: _FrameRows, space: Space) -> Scales:
    real = np.flatnonzero(rows.places.cell >= 0)
    observed = np.where(rows.first[None, real], np.nan, rows.observed[:, real])
    changes = np.abs(np.diff(observed, axis=1))
    if not np.isfinite(changes).any(axis=1).all():
        raise InputError(
            f"The laws move {listing(space.variables[: space.measured])}, and no animal has "
            "these in three rows running. Check the file's columns, or raise max_gap."
        )
    change = np.nanquantile(changes, 0.9, axis=1)
    change = np.where(change > 0, change, np.nanmax(changes, axis=1))
    change = np.where(change > 0, change, change.max() or 1.0)
    noise = np.array([jitter(positions) for positions in observed])
    noise = change if np.isnan(noise).any() else noise
    if space.steers:
        planar = [space.index("x"), space.index("y")]
        change[planar], noise[planar] = change[planar].mean(), noise[planar].mean()
    steps = np.diff(rows.places.time[real])[~rows.first[real][1:]]
    return Scales(float(np.median(steps)), change, np.maximum(noise, 0.01 * change))


def _initial_moments(
    rows: _FrameRows, space: Space, scales: Scales, defaults: Mapping
) -> tuple[np.ndarray, ...]:
    """Return the mean and the variance of each variable, were a track to begin at the row."""
    observed = pd.DataFrame(rows.observed.T).ffill().to_numpy().T
    mean = np.zeros((len(space.variables), len(rows.step)))
    variance = np.full_like(mean, (_VAGUE * scales.speed) ** 2)
    mean[: space.measured], variance[: space.measured] = observed, 0.0
    if "speed" in space.hidden:
        mean[space.index("speed")], variance[space.index("speed")] = (
            scales.speed / 2,
            scales.speed**2,
        )
    if "heading" in space.hidden:
        variance[space.index("heading")] = ANY_ANGLE
    if space.steers:
        ahead = np.roll(observed, -_FRAMES_AHEAD, axis=1) - observed
        mean[space.index("heading")] = np.arctan2(*(ahead[space.index(axis)] for axis in "yx"))
    for name in set(defaults) & set(space.hidden):
        mean[space.index(name)], variance[space.index(name)] = defaults[name], 0.0
    return mean, variance


def _neighbors(rows: _FrameRows, step: float) -> np.ndarray:
    """List the other rows of the same recording and moment."""
    live = np.flatnonzero(~rows.first)
    moment = np.round((rows.places.time[live] - rows.places.time.min()) / step * 4096)
    order = np.lexsort((moment, rows.places.recording[live]))
    live, moment = live[order], moment[order]
    begins = (np.diff(moment, prepend=-1) != 0) | (
        np.diff(rows.places.recording[live], prepend=-1) != 0
    )
    group = np.cumsum(begins) - 1
    start, size = np.flatnonzero(begins)[group], np.bincount(group)[group]
    room = room_for(int(size.max()) - 1)
    require_memory(8.0 * room * len(rows.step), "Listing the neighbours", "Take fewer frames.")
    table = np.full((room, len(rows.step)), -1, np.int32)
    for place in range(room):
        other = start + (np.arange(len(live)) - start + place + 1) % size
        table[place, live] = np.where(place + 1 < size, live[other], -1)
    return table


def _all_rows(cutting: Cutting, space: Space, parts: int) -> Iterator[_FrameRows]:
    size = 0
    for number, recording in enumerate(cutting.tracks.recordings):
        size += (
            recording.state.size * parts if recording.present is None else recording.present.sum()
        )
        remedy = "Fit a part of the tracks, and then decode the recordings one by one."
        require_memory(2e3 * size, "Following these tracks through the laws", remedy)
        yield _rows_in(cutting, space, number, recording, parts)


def layout_of(cutting: Cutting, space: Space, defaults: Mapping, parts: int = 1) -> FrameLayout:
    """`defaults` are the laws' own values for their hidden variables."""
    plan, cutting = cutting.plan, cutting.again()
    for key in plan.reads.all & {PREVIOUS + name for name in space.hidden}:
        raise InputError(f"{key.removeprefix(PREVIOUS)!r} is hidden, and has no previous value.")
    rows = joined(list(_all_rows(cutting, space, parts)))
    scales, count = _scales(rows, space), len(rows.step)
    of_focal = {key: rows.given[key] for key in plan.reads.own & set(rows.given)}
    lacking = {key: np.isnan(values) for key, values in of_focal.items() if np.isnan(values).any()}
    of_focal |= {
        key: pd.Series(of_focal[key]).ffill().bfill().fillna(0.0).to_numpy() for key in lacking
    }
    near = _neighbors(rows, scales.step) if plan.reads.reach else np.full((1, count), -1)
    states = np.arange(len(plan.names.states))[:, None]
    initial_mean, initial_variance = _initial_moments(rows, space, scales, defaults)
    arrays = {
        "scene": Scene(of_focal, {}, near >= 0, plan.names),  # pyright: ignore
        "exposure": rows.step,
        "moment": np.where(cutting.tracks.exact_times & (rows.label != UNKNOWN), 1.0, 0.5),
        "first": rows.first,
        "initial_mean": initial_mean,
        "initial_variance": initial_variance,
        "observed": rows.observed,
        "outlier_scale": np.broadcast_to(scales.outlier_scale[:, None], rows.observed.shape),
        "allowed": (rows.label[None] == UNKNOWN) | (rows.label[None] == states),
    }
    given = {key: rows.given[key] for key in plan.reads.other & set(rows.given)}
    return FrameLayout(
        FrameSeries(**arrays, space=space),
        rows.places,
        scales,
        near,
        given,
        lacking,
        cutting.totals.dropped,
    )


def excerpt_of(layout: FrameLayout, most: int) -> FrameLayout:
    """Keep about this many rows, in stretches of time that are spread evenly."""
    if len(layout) <= most:
        return layout
    places = layout.places
    stretch = (places.time - places.time.min()) // (_FRAMES_A_STRETCH * layout.scales.step)
    _, stretch, sizes = np.unique(
        stretch + (stretch.max() + 1) * places.recording, return_inverse=True, return_counts=True
    )
    order = np.argsort(evenly_spread(np.arange(len(sizes))))
    rows = np.flatnonzero(np.isin(stretch, order[: max(1, (sizes[order].cumsum() <= most).sum())]))
    series, given, lacking = taken((layout.series, layout.given, layout.lacking), rows)
    first = series.first | (np.diff(rows, prepend=-2) > 1)
    # The last place is for the missing neighbour, -1.
    renumbered = np.full(len(layout) + 1, -1)
    renumbered[rows] = np.arange(len(rows))
    neighbors = renumbered[layout.neighbors[:, rows]]
    scene = evolve(series.scene, present=neighbors >= 0)
    series = evolve(series, scene=scene, first=first, exposure=series.exposure * ~first)
    return FrameLayout(
        series, taken(places, rows), layout.scales, neighbors, given, lacking, Sums()
    )
