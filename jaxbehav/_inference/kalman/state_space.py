"""The state-space model that the filter follows.

`Space` has its variables, and which of them the tracks measure. `Dynamics` has a model's laws and
`on_entry` functions, acting on Gaussians: the prediction of an extended Kalman filter.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from ..._data.arenas import Arena
from ..._data.edits import KINEMATIC
from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..._model.animal import Animal, Names, Probe, Reads, Scene, parse_memory, trace
from ..._model.calls import changes, defaults_of, entries_of, velocity_by
from ..._model.draws import Draws
from ..._model.interpreters import guarded
from ..._model.memory import timescales_in
from ..._model.model import Entry, Law, Model, entry_of, noisy_variables
from ..._model.trainable import flat_names, parameters_of, with_flat_parameters, with_parameters
from ..ode_solvers import RungeKutta
from .gaussian import Gaussian, Vector, computed_once, diagonal, linearized, propagated, with_row

MOTION = 'likelihood="motion"'
POSITIONS = ("x", "y", "z")
# The probability that the start of the present bout was seen, so that its dwell is known.
TIMED = "timed|"
_MOST_VARIABLES, _MOST_STATES = 12, 8
Fields = dict[str, Array]
_KEYS, _KEYS_TRIED = 32, 4096


@dataclasses.dataclass(frozen=True)
class Space:
    """The measured variables come first. `clocks` follow from the path of the states alone."""

    variables: tuple[str, ...]
    measured: int
    clocks: tuple[str, ...] = ("dwell", TIMED)

    @property
    def hidden(self) -> tuple[str, ...]:
        return self.variables[self.measured :]

    @property
    def steers(self) -> bool:
        """Whether the animals move in a plane, along a heading that is not measured."""
        return {"x", "y"} <= set(self.variables[: self.measured]) and "heading" in self.hidden

    def index(self, variable: str) -> int:
        return self.variables.index(variable)

    def with_memories(self, reads: Reads) -> "Space":
        memories = sorted(key for key in reads.all if parse_memory(key))
        return dataclasses.replace(self, clocks=("dwell", TIMED, *memories))


class _Anything(tuple):
    """Variables that include any name, so that a law can be asked which ones it uses."""

    def __contains__(self, name: object) -> bool:
        return True


def _used_by(function: Any, what: str, names: Names, reads: Reads) -> list[str]:
    """List the variables that a law or an entry gives. What it reads is added to `reads`."""

    def given(me: Animal) -> dict:
        result = function(me)
        return dict.fromkeys(result, 0.0) if isinstance(result, Mapping) else {}

    return list(trace(given, what, names, reads))


def _changed(model: Model, tracks: Tracks, reads: Reads) -> list[str]:
    axes = tuple(axis for axis in POSITIONS if axis in tracks.variables)
    names = _OpenNames(model.states, _Anything(), tuple(tracks.levels.items()), known_axes=axes)
    changed = list(noisy_variables(model.noise))
    for state, law in model.motion.items():
        changed += _used_by(law, f"The law of motion for {state!r}", names, reads)
    for state, entries in entries_of(model).items():
        for entry in entries:
            call = lambda me, entry=entry: entry(me, jax.random.key(0))  # noqa: E731
            is_drawn, what = isinstance(entry, Draws), f"on_entry for {state!r}"
            changed += entry.distributions if is_drawn else _used_by(call, what, names, reads)  # pyright: ignore
    return changed


@dataclasses.dataclass(frozen=True)
class _OpenNames(Names):
    known_axes: tuple[str, ...] = ()

    @property
    def axes(self) -> tuple[str, ...]:
        return self.known_axes


def space_of(model: Model, tracks: Tracks) -> Space:
    """What the laws change is measured if the tracks have it, unless it is made from positions."""
    reads, defaults = Reads(), defaults_of(*model.motion.values())
    changed = set(_changed(model, tracks, reads))
    has_positions = bool(changed & set(POSITIONS) & set(tracks.variables))
    derived = set(KINEMATIC) if has_positions else set()
    changed |= reads.own & derived | set(defaults) - set(tracks.variables)
    measured = sorted(changed & set(tracks.variables) - derived - set(defaults))
    if not measured:
        raise InputError(
            f"{MOTION} needs laws that move a variable of the tracks. These tracks have "
            f"{listing(tracks.variables)}, and the model moves {listing(sorted(changed)) or 'none'}"
            ". Give the model motion=, such as jb.laws.burst_and_coast()."
        )
    for name in set(measured) & set(tracks.levels):
        raise InputError(f"A law moves {name!r}, but in these tracks it holds text, not numbers.")
    if len(changed) > _MOST_VARIABLES or len(model.states) > _MOST_STATES:
        raise InputError(
            f"{MOTION} follows up to {_MOST_VARIABLES} variables in {_MOST_STATES} states. This "
            f"model has {len(changed)} in {len(model.states)}."
        )
    return Space((*measured, *sorted(changed - set(measured))), len(measured))


def is_random(entry: Entry, names: Names) -> bool:
    """Whether an `on_entry` function uses its key."""

    def call(value: Any, present: Any) -> Any:
        return entry(Animal(Probe(value), names, Probe(value), present), jax.random.key(0))

    return "random_bits" in str(jax.make_jaxpr(call)(np.zeros(()), np.ones(1, bool)))


class Params(NamedTuple):
    """All that the filter is differentiated by. With several lanes, each has a copy of its own."""

    # Each state's law in turn.
    laws: Float[Array, "parameters *lanes"]
    # The noise is given by its variances.
    tracking: Float[Array, "measured *lanes"]
    motion: Float[Array, "variables states *lanes"]
    # The probability that a measurement is an outlier.
    outliers: Float[Array, " *lanes"]
    # The tracker's further variance along the body.
    lengthwise: Float[Array, " *lanes"]


class AffineDraw(NamedTuple):
    """A variable after a draw: `offset`, plus `slope` times its old value, plus noise."""

    offset: Float[Array, "source lanes"]
    slope: Float[Array, "source lanes"]
    variance: Float[Array, "source lanes"]


def values_of(model: Model, space: Space, xp: Any = np) -> Params:
    measured, noise = space.variables[: space.measured], model.noise
    if noise is None or set(measured) - set(noise.tracking):
        raise InputError(
            f"{MOTION} needs the tracker's noise in {listing(measured)}. Fit the model with "
            f"{MOTION}, or give it noise=jb.Noise(tracking=...)."
        )
    laws = (model.motion.get(state) for state in model.states)
    numbers = [xp.ravel(value) for law in laws if law for value in parameters_of(law).values()]
    motion = [[noise.motion.get(s, {}).get(v, 0.0) for s in model.states] for v in space.variables]
    return Params(
        xp.concatenate([xp.zeros(0), *numbers]),
        xp.asarray([noise.tracking[name] for name in measured]) ** 2,
        xp.asarray(motion) ** 2,
        xp.asarray(noise.wild),
        xp.asarray(noise.lengthwise) ** 2,
    )


@functools.cache
def _even_seeds() -> np.ndarray:
    """Find seeds whose first draws are spread evenly, so a few give the moments of many."""
    with jax.ensure_compile_time_eval():
        draws = jax.vmap(lambda seed: jax.random.uniform(jax.random.key(seed)))(
            np.arange(_KEYS_TRIED)
        )
    return np.argsort(np.asarray(draws))[_KEYS_TRIED // _KEYS // 2 :: _KEYS_TRIED // _KEYS]


def scene_with(scene: Scene, fields: Fields) -> Scene:
    """Repeat each lane's scene for several versions of its animal, all along one axis."""
    shape = jnp.broadcast_shapes(*(value.shape for value in fields.values()))

    def of_others(value: Array) -> Array:
        value = value.reshape(len(value), *[1] * (len(shape) - 1), -1)
        return jnp.broadcast_to(value, (len(value), *shape)).reshape(len(value), -1)

    me = {key: jnp.broadcast_to(value, shape).ravel() for key, value in (scene.me | fields).items()}
    others, present = jax.tree.map(of_others, (scene.others, scene.present))
    return Scene(me, others, present, scene.names)


class Dynamics(eqx.Module):
    """Its methods take arrays whose last axis is the lanes, and the one before it the states."""

    laws: tuple[Law | None, ...]
    entries: tuple[Entry | None, ...]
    arena: Arena | None
    timescales: dict[str, Any]
    space: Space = eqx.field(static=True)
    names: Names = eqx.field(static=True)

    def __init__(self, model: Model, space: Space, names: Names) -> None:
        laws = (model.motion.get(state) for state in model.states)
        # Their values come from `Params`, and as floats they would compile anew each time.
        self.laws = tuple(
            law
            and with_parameters(law, (np.zeros(np.shape(v)) for v in parameters_of(law).values()))
            for law in laws
        )
        entries = (entry_of(model, state) for state in model.states)
        self.entries = tuple(None if isinstance(entry, Draws) else entry for entry in entries)
        self.arena = model.arena if {"x", "y"} <= set(space.variables[: space.measured]) else None
        self.timescales, self.space, self.names = timescales_in(model), space, names

    def _law(self, state: int, numbers: Array) -> Law | None:
        law, start = self.laws[state], sum(len(flat_names(law)) for law in self.laws[:state] if law)
        return law and with_flat_parameters(law, numbers[start:])

    def fields(self, mean: Vector, clocks: Fields) -> Fields:
        """Return the fields of animals that are in each state in turn."""
        state = np.arange(len(self.laws), dtype=mean.dtype)[:, None]
        state = jnp.broadcast_to(state, mean.shape[1:])
        return dict(zip(self.space.variables, mean, strict=True)) | clocks | {"state": state}

    def _each(self, fn: Callable, values: Params, scene: Scene, fields: Fields) -> Any:
        """Call `fn(me, the laws' numbers)` for each animal."""
        shape = fields["state"].shape
        numbers = jnp.broadcast_to(values.laws.T, (*shape, len(values.laws)))
        results = scene_with(scene, fields).map(fn, numbers.reshape(int(np.prod(shape)), -1))
        return jax.tree.map(lambda value: value.reshape(shape), results)

    def velocity(self, values: Params, scene: Scene, mean: Vector, clocks: Fields) -> Vector:
        def of_animal(me: Animal, numbers: Array) -> Fields:
            velocity = dict.fromkeys(self.space.variables, jnp.zeros((), mean.dtype))
            for number, state in enumerate(self.names.states):
                if law := self._law(number, numbers):
                    by_law = velocity_by(law, me).items()
                    velocity |= {
                        name: jnp.where(me.is_in(state), v, velocity[name]) for name, v in by_law
                    }
            return velocity

        velocities = self._each(of_animal, values, scene, self.fields(mean, clocks))
        return jnp.stack([velocities[name] for name in self.space.variables])

    def flow(
        self,
        values: Params,
        scene: Scene,
        start: Gaussian,
        clocks: Fields,
        step: Array,
        offset: Array | None,
    ) -> Gaussian:
        """Integrate dm/dt = f(m) and dP/dt = J P + P Jᵀ + Q over a `step`.

        J is the Jacobian of the law f, taken at a heading that is `offset` from the mean.
        """
        shape, count = start.mean.shape, len(start.mean)
        Q = values.motion.reshape(count, *[1] * (len(shape) - 3), *shape[-2:])
        off = jnp.zeros(shape, start.mean.dtype)
        off = off if offset is None else with_row(off, self.space.index("heading"), offset)

        def field(share: Any, now: Gaussian, _: None) -> Gaussian:
            later = clocks | {
                key: clocks[key] + share * step for key in {"time", "dwell"} & {*clocks}
            }
            velocity, linear = linearized(
                lambda mean: self.velocity(values, scene, mean, later), now.mean + off
            )
            JP = jax.vmap(linear, in_axes=1, out_axes=1)(now.covariance)
            dP = JP + JP.swapaxes(0, 1) + diagonal(Q)
            velocity -= 0 if offset is None else linear(off)
            return Gaussian(velocity * step[None], dP * step[None, None])

        zero, one = jnp.zeros((), off.dtype), jnp.ones((), off.dtype)
        return RungeKutta().step(diffrax.ODETerm(field), zero, one, start, None, None, False)[0]

    def _entries(self, state: int, numbers: Array) -> list[Entry]:
        entries = getattr(self._law(state, numbers), "on_entry", None), self.entries[state]
        return [entry for entry in entries if entry is not None]

    def _has_random_entry(self, values: Params) -> bool:
        blank = np.zeros(len(values.laws))
        entries = (entry for n in range(len(self.laws)) for entry in self._entries(n, blank))  # pyright: ignore
        return any(is_random(entry, self.names) for entry in entries)

    def _moments(self, turn: int, me: Animal, numbers: Array) -> tuple[Fields, Fields]:
        """Return each variable's moments after the `turn`th `on_entry` function of the state."""
        means, variances = {name: me[name] for name in self.space.variables}, {}
        for number, state in enumerate(self.names.states):
            for entry in self._entries(number, numbers)[turn : turn + 1]:
                blank = self._entries(number, jnp.zeros(numbers.shape))[turn]
                seeds = _even_seeds() if is_random(blank, self.names) else np.zeros(1, int)

                def draw(key: Key[Array, ""], entry: Entry = entry) -> Fields:
                    return changes(guarded(entry, me, key), self.names)

                for name, drawn in jax.vmap(draw)(jax.vmap(jax.random.key)(seeds)).items():
                    means[name] = jnp.where(me.is_in(state), drawn.mean(), means[name])
                    variances[name] = jnp.where(
                        me.is_in(state), drawn.var(), variances.get(name, 0)
                    )
        return means, variances

    def _entered(
        self, turn: int, values: Params, scene: Scene, clocks: Fields, mean: Vector
    ) -> tuple[Vector, Vector]:
        moments = functools.partial(self._moments, turn)
        means, variances = self._each(moments, values, scene, self.fields(mean, clocks))
        variances = dict.fromkeys(means, jnp.zeros_like(mean[0])) | variances
        stacked = (
            jnp.stack([moment[n] for n in self.space.variables]) for moment in (means, variances)
        )
        return next(stacked), next(stacked)

    def _drawn(
        self, draws: dict[tuple[int, int], AffineDraw], mean: Vector
    ) -> tuple[Vector, Vector]:
        """Make all draws at once, as XLA would repeat a chain for every entry of a covariance."""
        table = [jnp.full(mean.shape, unchanged, mean.dtype) for unchanged in (0, 1, 0)]
        for (state, row), drawn in draws.items():
            here = np.zeros((len(mean), 1, len(self.laws), 1), bool)
            here[row, :, state] = True
            table = [
                jnp.where(here, new[None, :, None], old)
                for new, old in zip(drawn, table, strict=True)
            ]
        offset, slope, variances = computed_once(table)
        return offset + slope * mean, variances

    def enter(
        self,
        values: Params,
        scene: Scene,
        arriving: Gaussian,
        clocks: Fields,
        draws: dict[tuple[int, int], AffineDraw],
        tangents: tuple[Vector, ...],
    ) -> tuple[Gaussian, tuple[Vector, ...], dict[int, Array]]:
        """Leave each source state for each target. The `tangents` are carried through.

        It also gives, by variable, the variance that the draws have added.
        """
        turns = max(len(self._entries(s, values.laws[:, 0])) for s in range(len(self.laws)))
        jumps = [functools.partial(self._entered, n, values, scene, clocks) for n in range(turns)]
        if draws:
            jumps.append(functools.partial(self._drawn, draws))
        stays = np.eye(len(self.laws), dtype=bool)[None, :, :, None]

        def of_switches(jump: Callable, mean: Vector) -> tuple[Vector, Vector]:
            new, variances = jump(mean)
            return jnp.where(stays, mean, new), jnp.where(stays, 0, variances)

        added = jnp.zeros_like(arriving.mean)
        for jump in jumps:
            mean, linear, variances = jax.linearize(
                functools.partial(of_switches, jump), arriving.mean, has_aux=True
            )
            arriving = Gaussian(mean, propagated(linear, arriving.covariance) + diagonal(variances))
            tangents, added = tuple(map(linear, tangents)), added + variances
        rows = range(len(added)) if self._has_random_entry(values) else {row for _, row in draws}
        return arriving, *computed_once((tangents, {row: added[row] for row in sorted(rows)}))
