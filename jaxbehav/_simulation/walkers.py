"""Simulate hidden states from row to row, as they are fitted. Steps and turns make paths."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._data.angles import wrap_angle
from .._data.edits import STEPS_NOTE
from .._data.recording import DAY, TIME_OF_DAY, LazyRecordings, Recording
from .._data.tracks import Tracks
from .._errors import InputError, SimulationError, require_count
from .._inference.hmm.parameters import evaluated
from .._inference.hmm.row_probabilities import chances_in
from .._inference.hmm.series import FOLLOWS, Timing
from .._machine import require_memory
from .._model.animal import CHANCE, PREVIOUS
from .._model.categories import LABEL, level_as_float
from .._model.distribution import LABELS
from .._model.kernels import kernel
from .._model.model import Model
from .._model.scene import Scene, other_animals
from .._model.term import evolve
from .._processes import Processes
from ..distributions import Categorical
from . import walls
from .walker_start import Starts, require_walked, starts_of

Fields = dict[str, Float[Array, " animals"]]
# The rows of one call, after which Ctrl-C gets through.
_ROWS_AT_ONCE = 1024
# While it is simulated, the measurement of labels stands apart from the true state.
_SEEN = "seen state"


class Walk(NamedTuple):
    duration: float
    dt: float
    key: PRNGKeyArray
    processes: Processes


def _scene(starts: Starts, fields: Fields) -> Scene:
    """Here a neighbour's chance of each state is 0 or 1."""
    count, states = len(fields["state"]), starts.names.states
    fields = fields | {CHANCE + s: 1.0 * (fields["state"] == code) for code, s in enumerate(states)}
    index = other_animals(count)
    others = {key: values[index] for key, values in fields.items()}
    return Scene(fields, others, jnp.full(index.shape, count > 1), starts.names)


def _of_own_state(by_state: list[Array], fields: Fields) -> Array:
    return jnp.take_along_axis(jnp.stack(by_state), fields["state"].astype(int)[None], axis=0)[0]


def _measured(starts: Starts, fields: Fields, key: PRNGKeyArray) -> Fields:
    model, count = starts.model, len(fields["state"])
    for variable, own in zip(
        model._measured, jax.random.split(key, len(model._measured)), strict=True
    ):
        scene = _scene(starts, fields)
        laws = (evaluated(model.emissions[variable][state], scene) for state in model.states)
        drawn = _of_own_state([law.sample(own, count).astype(float) for law in laws], fields)
        fields = fields | {
            _SEEN if variable == LABELS else variable: _as_variable(starts, variable, drawn)
        }
    return fields


def _as_variable(starts: Starts, variable: str, drawn: Array) -> Array:
    """A level that is a number stands as that number, and any other as its code."""
    law = starts.model.emissions[variable][starts.model.states[0]]
    if (
        not isinstance(law, Categorical)
        or variable == LABELS
        or variable in dict(starts.names.levels)
    ):
        return drawn
    return jnp.array([level_as_float(level) for level in law.levels or ()])[drawn.astype(int)]


def _switched(starts: Starts, fields: Fields, dt: Array, key: PRNGKeyArray) -> Fields:
    model, scene, count = starts.model, _scene(starts, fields), len(fields["state"])
    # Two equal slots stand for dwell, so that the chances are those that a fit has for it.
    dwell = jnp.stack([fields["dwell"]] * 2) if starts.reads_dwell else None
    fate = jnp.full(count, FOLLOWS)
    timing = Timing(jnp.full(count, dt), fate, fate, None if dwell is None else dwell > 0)
    chances = chances_in(model, scene, dwell, timing)[:, 0]
    own = jnp.take_along_axis(chances, fields["state"].astype(int)[None, None], axis=0)[0]
    state = jax.random.categorical(key, jnp.log(own), axis=0).astype(float)
    state = jnp.where(jnp.isnan(own).any(axis=0), jnp.nan, state)
    dwell = jnp.where(state == fields["state"], fields["dwell"] + dt, 0.0)
    return {"state": state, "dwell": dwell}


def _moved(starts: Starts, fields: Fields, dt: Array) -> Fields:
    """`heading` and `speed` are those of the last step, as in `kinematics(causal=True)`."""
    heading, step = wrap_angle(fields["heading"] + fields["turn"]), fields["step"]
    x, y = fields["x"] + step * jnp.cos(heading), fields["y"] + step * jnp.sin(heading)
    moved = walls.bounce(starts.model.arena, {"x": x, "y": y, "heading": heading})
    return moved | {"speed": step / dt} if "speed" in fields else moved


def _next_row(
    starts: Starts, fields: Fields, dt: Array, key: PRNGKeyArray
) -> tuple[Fields, Fields]:
    """This row with its measurements, and the next without."""
    measuring, switching = jax.random.split(key)
    row = _measured(starts, fields, measuring)
    following = row | _switched(starts, row, dt, switching) | {"time": row["time"] + dt}
    following |= _moved(starts, row, dt) if starts.walks else {}
    if starts.names.hour:
        following[TIME_OF_DAY] = (row[TIME_OF_DAY] + dt / starts.names.hour) % DAY
    previous = (key for key in fields if key.startswith(PREVIOUS))
    following |= {key: row[key.removeprefix(PREVIOUS)] for key in previous}
    return row, {key: following[key] for key in fields}


@kernel
def _some_rows(
    starts: Starts, fields: Fields, dt: Array, key: PRNGKeyArray, rows: Int[Array, "2"]
) -> tuple[Fields, Fields]:
    """From the first of `rows` up to the second. Each row's draws depend on its number alone."""

    def one_more(so_far: tuple) -> tuple:
        number, fields, log = so_far
        row, fields = _next_row(starts, fields, dt, jax.random.fold_in(key, number))
        log = {name: own.at[number - rows[0]].set(row[name]) for name, own in log.items()}
        return number + 1, fields, log

    names = "state", *starts.names.variables, *[_SEEN] * (LABELS in starts.model._measured)
    log = {name: jnp.zeros((_ROWS_AT_ONCE, len(fields["state"]))) for name in names}
    return jax.lax.while_loop(lambda so_far: so_far[0] < rows[1], one_more, (rows[0], fields, log))[
        1:
    ]


def _require_sound(
    log: Mapping[str, np.ndarray], time: np.ndarray, animals: tuple[str, ...]
) -> None:
    is_lost = np.array([~np.isfinite(values) for values in log.values()])
    if is_lost.any():
        row, which, animal = np.argwhere(is_lost.swapaxes(0, 1))[0]
        raise SimulationError(
            f"At time {time[row]:.6g}, {list(log)[which]!r} of animal {animals[animal]!r} is not "
            "finite. A rate or a parameter has grown without bound, as it can by autoregression."
        )


def _recording(starts: Starts, number: int, walk: Walk) -> Recording:
    start, count = starts.runs[number], math.floor(walk.duration / walk.dt + 1e-9) + 1
    key, fields, logs = jax.random.fold_in(walk.key, number), start.fields, []
    with jax.enable_x64(True):
        for first in range(0, count, _ROWS_AT_ONCE):
            rows = np.array([first, min(first + _ROWS_AT_ONCE, count)])
            fields, log = _some_rows(evolve(starts, runs=()), fields, np.array(walk.dt), key, rows)
            logs.append(jax.device_get(log))
    log, time = (
        {n: np.concatenate([own[n] for own in logs])[:count] for n in logs[0]},
        np.arange(count) * walk.dt,
    )
    return _as_recording(str(number), time, start.animals, log)


def _as_recording(name: str, time: np.ndarray, animals: tuple[str, ...], log: dict) -> Recording:
    _require_sound(log, time, animals)
    state = log.pop("state")
    if _SEEN in log:
        state, log["true_state"] = log.pop(_SEEN), state
    return Recording(name, time, animals, state.astype(np.int32), log)


def _require_time_of_step(model: Model, dt: float) -> None:
    if "step" in model._measured and model._interval and abs(math.log(dt / model._interval)) > 0.1:
        raise InputError(
            f"The model's steps were fitted over {model._interval:.6g}, and a step over another "
            f"time follows another law. Give dt={model._interval:.6g}, not {dt:g}."
        )


def walked(starts: Starts, start: Mapping | Tracks, walk: Walk) -> Tracks:
    """Each recording is simulated when it is asked for."""
    model, names, processes = starts.model, starts.names, walk.processes
    _require_time_of_step(model, walk.dt)
    require_walked(starts, start)
    require_count("runs", len(starts.runs), processes.size)
    size = 16 * (len(names.variables) + 1) * sum(len(run.animals) for run in starts.runs)
    require_memory(
        size * walk.duration / walk.dt, "Keeping these runs", "Simulate fewer at a time."
    )
    numbers = range(processes.rank, len(starts.runs), processes.size)
    given = start if isinstance(start, Tracks) else Tracks((), (), ())
    empty = Tracks(
        LazyRecordings({str(n): functools.partial(_recording, starts, n, walk) for n in numbers}),
        (),
        (),
        time_unit=given.time_unit or model.time_unit,
        length_unit=given.length_unit,
        y_up=given.y_up,
        notes=(f"{STEPS_NOTE}they are simulated.",) * starts.walks,
        same_animals=LABEL in dict(names.levels),
    )
    return _with_names(empty, starts)


def _with_names(tracks: Tracks, starts: Starts) -> Tracks:
    states, variables = starts.model.states, starts.names.variables
    levels = {name: own for name, own in starts.names.levels if name in variables}
    if LABELS in starts.model._measured:
        states, levels["true_state"] = starts.model.emissions[LABELS][states[0]].levels, states
        variables += ("true_state",)
    variables = tuple(dict.fromkeys((*tracks.variables, *variables)))
    return tracks.replace(states=states, variables=variables, levels={**tracks.levels, **levels})


@kernel
def _measured_in_rows(starts: Starts, fields: Fields, key: PRNGKeyArray) -> Fields:
    keys = jax.random.split(key, len(fields["state"]))
    return jax.vmap(functools.partial(_measured, starts))(fields, keys)


def with_measurements(model: Model, tracks: Tracks, key: PRNGKeyArray) -> Tracks:
    """For tracks that the laws of motion have made."""
    starts, recordings = starts_of(model, tracks, len(tracks.recordings), key), []
    if starts.walks or any(name.startswith(PREVIOUS) for name in starts.runs[0].fields):
        raise InputError(
            "A model with laws of motion cannot also move by steps and turns, or read the row "
            "before. Leave out motion= and on_entry=."
        )
    for start, own in zip(starts.runs, tracks.recordings, strict=True):
        fields = (
            start.fields | dict(own.variables) | {"state": own.state, "time": own.time[:, None]}
        )
        fields = {name: 1.0 * np.broadcast_to(v, own.state.shape) for name, v in fields.items()}
        drawn = _measured_in_rows(
            evolve(starts, runs=()), fields, jax.random.fold_in(key, int(own.name))
        )
        names = "state", *own.variables, *(_SEEN if v == LABELS else v for v in model._measured)
        log = {name: np.asarray(drawn[name]) for name in names}
        recordings.append(_as_recording(own.name, own.time, own.animals, log))
    return _with_names(tracks.replace(recordings=tuple(recordings)), starts)
