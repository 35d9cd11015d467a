"""Quadrature: the points within intervals at which rates are evaluated. Each becomes a row.

Camera frames have one point for each interval, at its start. Exact times have the trapezoid rule,
and each switch sits at the end of its interval.

With exact times an interval can be a whole bout. If a rate reads a clock, the interval is cut into
pieces, each with the two-point Gauss–Legendre rule. The pieces grow with the dwell, and the one at
zero dwell gets a rule for singular rates. Pieces also end at the edges of tiles, and wherever else
a covariate of a clock leaps or has changed enough. `cuts_in` finds those places by probing the
covariate along its clock.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jax.core import eval_context
from jaxtyping import Array

from .._data.recording import DAY, TIME_OF_DAY, UNKNOWN
from .._errors import InputError
from .._model.animal import CLOCKS, Animal, Names, Scene, parse_memory
from .._model.calls import basis_reads
from .._model.interpreters import digest, with_choices
from .._model.kernels import is_traced, kernel_for
from .._model.memory import SINCE
from .._model.term import Basis
from .chunks import mapped
from .intervals import Frames, Intervals
from .plan import Plan

# Pieces grow with the dwell by this ratio. The first is that share of its interval.
_RATIO, _FIRST_PIECE = 2 ** (1 / 3), 1 / 64
_MOST_PIECES = 120
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
# Gauss's rule after t = u⁸, which smooths away a singularity as strong as t^-0.7.
_U, _DU = np.polynomial.legendre.leggauss(12)
_SINGULAR_AT, _SINGULAR_WEIGHT = ((_U + 1) / 2) ** 8, 4 * _DU * ((_U + 1) / 2) ** 7

# No animal moves in this share of the mean step between rows, or in that share of a recording.
_INSTANT, _JUMP = 1e-4, 2e-11

# A clock gets `_PROBES` at first, and each rough stretch between two is then cut into `_PARTS`.
_PROBES, _AT_ONCE, _PARTS, _MOST_PROBES = 1 << 15, 4096, 8, 30_000_000
# A smooth covariate changes by this share of its range in a piece. It is no round share, so that
# the cuts fall elsewhere in each period.
_CHANGE = 0.064
# A recording, and a day, are cut into at least this many pieces.
_OF_RECORDING, _OF_DAY = 64, 96

# It maps times to a covariate's values, and to numbers that change wherever it may leap.
_Prober = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Points(NamedTuple):
    """The first and last cell of each point's interval, and what the point stands for."""

    start: np.ndarray
    end: np.ndarray
    # The cell whose variables are used, and the time since the start of the interval.
    cell: np.ndarray
    elapsed: np.ndarray | None
    exposure: np.ndarray
    target: np.ndarray


class _Nodes(NamedTuple):
    """For each node of a quadrature: its interval, the time since that began, and its weight."""

    interval: np.ndarray
    elapsed: np.ndarray
    weight: np.ndarray


def _ranks(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For groups of these sizes laid end to end, return each item's group and its rank in it."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)


def _ladder(age: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cuts at which the age has grown by equal ratios."""
    low = np.where(age > 0, age, length * _FIRST_PIECE)
    growth = np.log((age + length) / low)
    counts = np.clip(np.ceil(growth / np.log(_RATIO) - 1e-6), 1, _MOST_PIECES).astype(int)
    owner, rank = _ranks(counts)
    return owner, low[owner] * np.exp(growth[owner] * rank / counts[owner]) - age[owner]


def _crossings(start: np.ndarray, length: np.ndarray, edges: np.ndarray) -> tuple:
    first = np.searchsorted(edges, start, side="right")
    owner, rank = _ranks(np.maximum(np.searchsorted(edges, start + length) - first, 0))
    return owner, edges[first[owner] + rank] - start[owner]


def _nodes(
    length: np.ndarray,
    dwell: np.ndarray | None,
    timescale: float | None,
    breaks: list[tuple[np.ndarray, np.ndarray]],
) -> _Nodes:
    """Place the nodes in each interval. `breaks` pairs a clock's start values with its cuts."""
    each = np.arange(len(length))
    # Variables are known at the rows alone, so each half takes those of its own end.
    cuts = [(each, 0 * length), (each, length / 2), (each, length)]
    cuts += [_crossings(start, length, edges) for start, edges in breaks]
    if dwell is not None:
        cuts.append(_ladder(dwell, length))
    if timescale is not None:
        # For a timescale that is not known, the pieces start short, as they do at zero dwell.
        cuts.append(_ladder(np.full_like(length, timescale if timescale < np.inf else 0), length))
    owner, at = (np.concatenate(column) for column in zip(*cuts, strict=True))
    order = np.lexsort((at, owner))
    owner, at = owner[order], at[order]
    width = np.diff(at)
    keep = (owner[1:] == owner[:-1]) & (width > 1e-12 * length[owner[1:]])
    owner, at, width = owner[:-1][keep], at[:-1][keep], width[keep]
    singular = np.zeros(len(at), bool) if dwell is None else dwell[owner] + at == 0

    def with_rule(mask: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> _Nodes:
        elapsed = at[mask, None] + width[mask, None] * shares
        weight = width[mask, None] * weights
        return _Nodes(np.repeat(owner[mask], len(shares)), elapsed.ravel(), weight.ravel())

    parts = (
        with_rule(~singular, _GAUSS, np.full(2, 0.5)),
        with_rule(singular, _SINGULAR_AT, _SINGULAR_WEIGHT),
    )
    return _Nodes(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _left_limits(frames: Frames, plan: Plan, intervals: Intervals) -> np.ndarray:
    """The cell that has the values just before the end of each interval.

    Two rows an instant apart mark a jump, as from `on_entry`, and the second is already past it.
    Nor does a row serve in which a neighbour has been lost.
    """
    time = frames.recording.time
    instant = max(_INSTANT * (time[-1] - time[0]) / len(time), _JUMP * (time[-1] - time[0]))
    is_past = plan.reads_row_before | (intervals.length < instant)
    for weights in frames.weights.values():
        is_past |= np.isnan(weights[intervals.end])
    return np.where(is_past, intervals.start, intervals.end)


def _trapezoid(frames: Frames, plan: Plan, intervals: Intervals) -> Points:
    _, start, end, length, target = intervals
    following = np.minimum(np.searchsorted(start, end), len(start) - 1)
    # The end of one interval and the start of the next are one row if no state changes there.
    shared = start[following] == end
    if "state" in plan.reads.other:
        state, count = frames.recording.state, len(frames.recording.animals)
        shared &= (state[start // count] == state[end // count]).all(axis=1)
    for key in plan.reads.own & set(plan.names.variables):
        shared &= ~np.isnan(frames.fields[key][end])
    weight, apart = length / 2, ~shared
    weight[following[shared]] += length[shared] / 2
    return Points(
        np.concatenate([start, start[apart]]),
        np.concatenate([end, end[apart]]),
        np.concatenate([start, _left_limits(frames, plan, intervals)[apart]]),
        None,
        np.concatenate([weight, length[apart] / 2]),
        np.concatenate([np.full_like(target, UNKNOWN), target[apart]]),
    )


def _breaks(frames: Frames, plan: Plan, intervals: Intervals) -> Iterator[tuple]:
    """Yield each clock's readings at the starts and its cuts, both in the tracks' unit of time."""
    start, count = intervals.start, len(frames.recording.animals)
    for clock, cuts in plan.breaks.items():
        readings = frames.fields[clock]
        if clock == TIME_OF_DAY and frames.hour:
            days = DAY * np.arange(intervals.length.max() / (DAY * frames.hour) + 2)
            yield readings[start] * frames.hour, (days[:, None] + cuts).ravel() * frames.hour
        elif clock == "dwell" and clock in plan.reads.other:
            yield from ((readings[start - start % count + animal], cuts) for animal in range(count))
        else:
            yield readings[start], cuts


def _with_clocks(frames: Frames, plan: Plan, intervals: Intervals) -> Points:
    _, start, end, length, target = intervals
    index, elapsed, weight = _nodes(
        length,
        frames.fields["dwell"][start] if "dwell" in plan.reads.own else None,
        plan.timescale,
        list(_breaks(frames, plan, intervals)),
    )
    switched = np.flatnonzero(target != UNKNOWN)
    targets = np.concatenate([np.full(len(index), UNKNOWN, target.dtype), target[switched]])
    # A switch sees the left limit: one at the very edge of a tile ends the tile before.
    hair = 1e-13 * length[switched]
    if "time" in plan.breaks:
        hair += 2 * np.spacing(np.abs(frames.fields["time"][end[switched]]))
    elapsed = np.concatenate([elapsed, np.maximum(length[switched] - hair, length[switched] / 2)])
    index, weight = np.concatenate([index, switched]), np.r_[weight, np.zeros(len(switched))]
    last = _left_limits(frames, plan, intervals)
    cell = np.where(elapsed < length[index] / 2, start[index], last[index])
    return Points(start[index], end[index], cell, elapsed, weight, targets)


def is_clock(key: str) -> bool:
    return key in (*CLOCKS, SINCE) or parse_memory(key) is not None


def gather(
    frames: Frames, names: Names, key: str, points: Points, shift: np.ndarray | int = 0
) -> np.ndarray:
    """Read a field at the points, for the animal that is `shift` places from the focal one."""

    def moved(cell: np.ndarray) -> np.ndarray:
        return cell + shift if np.ndim(shift) else cell

    values = frames.fields[key]
    if key == TIME_OF_DAY and frames.hour and points.elapsed is not None:
        return (values[moved(points.start)] + points.elapsed / frames.hour) % DAY
    if key in names.variables and key not in dict(names.levels):
        return values[moved(points.cell)]
    start = moved(points.start)
    if points.elapsed is None or not is_clock(key):
        return values[start]
    if memory := parse_memory(key):
        target = frames.state[start] == names.states.index(memory[0])
        return target + (values[start] - target) * np.exp(-points.elapsed / memory[1])
    return values[start] + points.elapsed


def with_stand_ins(values: np.ndarray, field: np.ndarray, points: Points, count: int) -> np.ndarray:
    """A missing value is taken from the other end of its interval, or else from the row before."""
    for cells in (points.start, points.end, np.maximum(points.start - count, 0)):
        if (missing := np.isnan(values)).any():
            values = np.where(missing, field[cells], values)
    return values


def runs_clocks(frames: Frames, plan: Plan) -> bool:
    return frames.exact_times and (bool(frames.hour) or any(map(is_clock, plan.reads.all)))


def points_of(frames: Frames, plan: Plan, intervals: Intervals) -> Points:
    if runs_clocks(frames, plan):
        return _with_clocks(frames, plan, intervals)
    if frames.exact_times and not plan.from_frames:
        return _trapezoid(frames, plan, intervals)
    _, start, end, length, target = intervals
    return Points(start, end, start, None, length, target)


def _probed(basis: Basis, scene: Scene) -> tuple[Array, Array]:
    def of_animal(me: Animal) -> tuple[Array, Array]:
        value, choices = with_choices(lambda: basis.read(me).sum())
        _, in_basis = with_choices(lambda: basis.local(value)[1])
        return value, digest(choices + in_basis)

    return scene.map(of_animal)


def _cuts_along(probe: _Prober, name: str, low: float, high: float, smooth: bool) -> np.ndarray:
    """Cut at each leap, and if `smooth` also wherever the covariate has changed enough."""
    # Even probes could all meet a periodic covariate in the same phase.
    shares = (np.arange(_PROBES) + np.random.default_rng(0).random(_PROBES)) / _PROBES
    at = np.r_[low, low + (high - low) * shares, high]
    value, choice = probe(at)
    finite = value[np.isfinite(value)]
    resolution = _CHANGE * np.ptp(finite) if smooth and len(finite) and np.ptp(finite) else np.inf
    finest = max(1e-12 * (high - low), 2 * _PARTS * np.spacing(max(abs(low), abs(high))))
    while True:
        with np.errstate(invalid="ignore"):
            change = np.fmin(np.nan_to_num(np.abs(np.diff(value)) / resolution, posinf=1.0), 1)
        change[choice[1:] != choice[:-1]] = 1
        rough = np.flatnonzero((change == 1) & (np.diff(at) > finest))
        if not len(rough):
            return at[1:][np.diff(np.floor(np.r_[0.5, change].cumsum())) > 0]
        if len(at) + _PARTS * len(rough) > _MOST_PROBES:
            raise InputError(
                f"The covariate {name!r} changes too often for its course to be followed between "
                "the rows. Check its unit of time, or cut the tracks into shorter recordings."
            )
        inner = at[rough, None] + np.diff(at)[rough, None] * np.arange(1, _PARTS) / _PARTS
        places, new = np.repeat(rough + 1, _PARTS - 1), (inner.ravel(), *probe(inner.ravel()))
        at, value, choice = map(np.insert, (at, value, choice), [places] * 3, new)


def _probe(basis: Basis, names: Names, clock: str, me: dict, other: dict, at: np.ndarray) -> tuple:
    focal = {key: np.full_like(at, value) for key, value in me.items()} | {clock: at}
    others = {key: np.full_like(at, value) for key, value in other.items()} | {clock: at}
    present = np.ones((1, len(at)), bool)
    scene = Scene(focal, {key: values[None] for key, values in others.items()}, present, names)  # pyright: ignore
    with eval_context():
        return mapped(kernel_for(_probed, basis), scene, _AT_ONCE)


def _settings(frames: Frames, own: list[str], other: list[str]) -> Iterator[tuple[dict, dict]]:
    """What else a covariate reads is held at each animal's greatest value, such as its onset."""
    shape = frames.recording.state.shape

    def greatest(key: str) -> np.ndarray:
        values = frames.fields[key].reshape(shape) if key in frames.fields else np.ones(shape)
        return np.nan_to_num(np.fmax.reduce(values), nan=1.0)

    columns = [*map(greatest, own), *(np.roll(greatest(key), 1) for key in other)]
    for values in np.unique(np.column_stack([*columns, np.zeros(shape[1])]), axis=0):
        yield (
            dict(zip(own, values, strict=False)),
            dict(zip(other, values[len(own) :], strict=False)),
        )


def _cuts_for(basis: Basis, frames: Frames, names: Names) -> Iterator[tuple[str, np.ndarray]]:
    reads, time = basis_reads(basis, names), frames.recording.time
    clocks = reads.all & ({*CLOCKS, TIME_OF_DAY} if frames.hour else {*CLOCKS})
    if reads.closes_over_tracer or is_traced(basis):
        if clocks - {"dwell"}:
            raise InputError(
                f"With exact times, the course of {basis!r} decides how the tracks are cut, and "
                "under jit or grad it is not known. Call jb.prepare(model, tracks) first."
            )
        return
    # A cut right at zero dwell would spoil the rule for a rate that is singular there.
    dwells = (time[-1] - time[0]) * np.array([1e-9, 1])
    spans = {"time": (time[0], time[-1]), "dwell": dwells, TIME_OF_DAY: (0, DAY)}
    for clock in clocks:
        own, other = (sorted(keys - {clock}) for keys in (reads.own, reads.other))
        for me, neighbor in _settings(frames, own, other):
            probe = functools.partial(_probe, basis, names, clock, me, neighbor)
            # In dwell, the pieces already grow from very short ones.
            yield clock, _cuts_along(probe, basis.name, *spans[clock], smooth=clock != "dwell")


def values_in_time(basis: Basis, names: Names, time: np.ndarray) -> np.ndarray:
    """Evaluate a covariate that reads nothing but the time."""
    return _probe(basis, names, "time", {}, {}, time)[0]


def cuts_in(frames: Frames, plan: Plan) -> dict[str, np.ndarray]:
    """Return by clock the readings at which to cut a recording that has exact times."""
    cuts, time = dict(plan.breaks), frames.recording.time
    if len(time) < 2:
        return cuts
    more = [readings for basis in plan.probed for readings in _cuts_for(basis, frames, plan.names)]
    if "time" in plan.reads.all:
        more.append(("time", np.linspace(time[0], time[-1], _OF_RECORDING + 1)))
    if frames.hour:
        more.append((TIME_OF_DAY, np.arange(_OF_DAY) * DAY / _OF_DAY))
    for clock, readings in more:
        cuts[clock] = np.union1d(cuts.get(clock, []), readings)
    return cuts
