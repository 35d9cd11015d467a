"""Where to cut a long interval, so that a covariate of a clock is followed between its rows.

The covariate is probed along the clock, and more finely wherever it or its choices change.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
from jax.core import eval_context
from jaxtyping import Array

from .._data.hours import DAY, TIME_OF_DAY
from .._errors import InputError
from .._model.animal import CLOCKS, Animal, Names
from .._model.calls import basis_reads
from .._model.choices import digest, with_choices
from .._model.kernels import kernel_for
from .._model.scene import Scene
from .._model.term import Basis
from .._model.tracing import is_traced
from .chunks import mapped
from .intervals import Frames
from .plan import Plan

_PROBES, _AT_ONCE, _PARTS, _MOST_PROBES = 1 << 15, 4096, 8, 30_000_000
# A smooth covariate changes by this share of its range in a piece. It is no round share, so that
# the cuts fall elsewhere in each period.
_CHANGE = 0.064
# The pieces that any covariate gets: of a recording, and of a day.
_OF_RECORDING, _OF_DAY = 64, 96
# From times to a covariate's values, and to numbers that change wherever it may leap.
Probe = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _probed(basis: Basis, scene: Scene) -> tuple[Array, Array]:
    def of_animal(me: Animal) -> tuple[Array, Array]:
        value, choices = with_choices(lambda: basis.read(me).sum())
        _, in_basis = with_choices(lambda: basis.local(value)[1])
        return value, digest(choices + in_basis)

    return scene.map(of_animal)


def _cuts_along(probe: Probe, name: str, low: float, high: float, smooth: bool) -> np.ndarray:
    """At each leap, and if `smooth` also wherever the covariate has changed enough."""
    # Even probes could all meet a periodic covariate in the same phase.
    shares = (np.arange(_PROBES) + np.random.default_rng(0).random(_PROBES)) / _PROBES
    at = np.r_[low, low + (high - low) * shares, high]
    value, choice = probe(at)
    finite = value[np.isfinite(value)]
    enough = _CHANGE * np.ptp(finite) if smooth and len(finite) and np.ptp(finite) else np.inf
    finest = max(1e-12 * (high - low), 2 * _PARTS * np.spacing(max(abs(low), abs(high))))
    while True:
        with np.errstate(invalid="ignore"):
            change = np.fmin(np.nan_to_num(np.abs(np.diff(value)) / enough, posinf=1.0), 1)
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
    own = {key: np.full_like(at, value) for key, value in me.items()} | {clock: at}
    others = {key: np.full_like(at, value) for key, value in other.items()} | {clock: at}
    present = np.ones((1, len(at)), bool)
    scene = Scene(own, {key: values[None] for key, values in others.items()}, present, names)  # pyright: ignore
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
    clocks = reads.all & {*CLOCKS, *[TIME_OF_DAY] * bool(frames.hour)}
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
    """Of a covariate that reads nothing else."""
    return _probe(basis, names, "time", {}, {}, time)[0]


def cuts_in(frames: Frames, plan: Plan) -> dict[str, np.ndarray]:
    """By clock, the readings at which the intervals of a recording with exact times are cut."""
    cuts, time = dict(plan.breaks), frames.recording.time
    if len(time) < 2:
        return cuts
    found = [own for basis in plan.probed for own in _cuts_for(basis, frames, plan.names)]
    if "time" in plan.reads.all:
        found.append(("time", np.linspace(time[0], time[-1], _OF_RECORDING + 1)))
    if frames.hour:
        found.append((TIME_OF_DAY, np.arange(_OF_DAY) * DAY / _OF_DAY))
    for clock, own in found:
        cuts[clock] = np.union1d(cuts.get(clock, []), own)
    return cuts
