"""Simulate a model with hidden states from row to row, as it is fitted.

Each row draws its measurements, and then the next state from the transition probabilities that a
fit would use. Displacements, or steps and turns, make the path if they are measured. A start needs
little, as whatever is left out is drawn or set to zero.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._data.angles import wrap_angle
from .._data.displacements import SAME_RATE
from .._data.recording import DAY, TIME_OF_DAY, UNKNOWN, LazyRecordings, Recording, recode
from .._data.tracks import Tracks
from .._errors import InputError, SimulationError, listing, require_count, warn
from .._inference.hmm.autoregressive import adapted, parts_moved, with_pasts
from .._inference.hmm.likelihood import HIDDEN
from .._inference.hmm.measurements import with_levels, without_zeros
from .._inference.hmm.parameters import (
    evaluated,
    flattened,
    initial_of,
    require_values,
    unflattened,
)
from .._inference.hmm.row_probabilities import transitions_in
from .._inference.hmm.series import FOLLOWS, Timing
from .._keys import as_generator
from .._machine import require_memory
from .._model.animal import PREVIOUS, PROBABILITY, Names, Reads, Scene, other_animals
from .._model.categories import LABEL, level_as_float
from .._model.distribution import LABELS
from .._model.kernels import kernel
from .._model.model import Model, check_time_unit
from .._model.term import evolve
from .._notes import Kind, Note
from .._processes import ALONE, Processes
from ..distributions import Categorical
from .displacements import cruising, displaced, fitted_gait, inner_variables, path_variables
from .motion import bounce
from .start import (
    RunStart,
    check_arena,
    completed,
    from_dict,
    require_followed,
    with_hour,
    with_identities,
)

Fields = dict[str, Float[Array, " animals"]]
_PATH = ("x", "y", "heading")
# The rows of one call, after which Ctrl-C gets through.
_ROWS_AT_ONCE = 1024
# While it is simulated, the measurement of labels stands apart from the true state.
_SEEN = "seen state"


class _HiddenSystem(eqx.Module):
    """A model with hidden states, bound to its variables, and the start of each run."""

    model: Model
    starts: tuple[RunStart, ...]
    names: Names = eqx.field(static=True)
    # Whether steps and turns move the animals.
    walks: bool = eqx.field(static=True)
    reads_dwell: bool = eqx.field(static=True)
    # The variables of a model of displacements that no tracks show.
    inner: tuple[str, ...] = eqx.field(static=True)

    @property
    def shown(self) -> tuple[str, ...]:
        return tuple(name for name in self.names.variables if name not in self.inner)


class HiddenJob(NamedTuple):
    duration: float
    dt: float
    key: PRNGKeyArray
    processes: Processes


def simulate_hidden(model: Model, start: Mapping | Tracks, runs: int, job: HiddenJob) -> Tracks:
    """Tracks from a model with no laws of motion. Each recording is simulated when asked for."""
    system = _hidden_system(model, start, runs, job.key)
    model, names, processes = system.model, system.names, job.processes
    _require_time_of_step(model, job.dt)
    _require_walked(system, start)
    require_count("runs", len(system.starts), processes.size)
    size = 16 * (len(names.variables) + 1) * sum(len(run.animals) for run in system.starts)
    require_memory(size * job.duration / job.dt, "Keeping these runs", "Simulate fewer at a time.")
    numbers = range(processes.rank, len(system.starts), processes.size)
    given = start if isinstance(start, Tracks) else Tracks((), (), ())
    recordings = {str(n): functools.partial(_recording, system, n, job) for n in numbers}
    empty = Tracks(
        recordings=LazyRecordings(recordings),
        states=(),
        variables=(),
        time_unit=given.time_unit or model.time_unit,
        length_unit=given.length_unit,
        y_up=given.y_up,
        notes=(Note("Steps: they are simulated.", Kind.STEPS),) if system.walks else (),
        same_animals=LABEL in dict(names.levels),
    )
    return _with_names(empty, system)


def _require_time_of_step(model: Model, dt: float) -> None:
    interval = model._interval if "step" in model._measured else None
    interval = fitted_gait(model).interval if parts_moved(model) else interval
    if interval and abs(math.log(dt / interval)) > SAME_RATE:
        raise InputError(
            f"The model's steps were fitted over {interval:.6g}, and a step over another "
            f"time follows another law. Give dt={interval:.6g}, not {dt:g}."
        )


def _require_walked(system: _HiddenSystem, start: Mapping | Tracks) -> None:
    """Without laws of motion, only the measurements and the path change."""
    read = {key.removeprefix(PREVIOUS) for key in _reads(system.model, system.names).all}
    changing = set(system.model._measured)
    if system.walks:
        changing |= {*_PATH, "speed"}
    if system.inner:
        changing |= {*path_variables(system.model, system.names.variables), *system.inner}
    require_followed(start, system.names, read - changing, len(system.starts))


def _with_names(tracks: Tracks, system: _HiddenSystem) -> Tracks:
    states, variables = system.model.states, system.shown
    levels = {name: labels for name, labels in system.names.levels if name in variables}
    if LABELS in system.model._measured:
        states, levels["true_state"] = system.model.emissions[LABELS][states[0]].levels, states
        variables += ("true_state",)
    variables = tuple(dict.fromkeys((*tracks.variables, *variables)))
    return tracks.replace(states=states, variables=variables, levels={**tracks.levels, **levels})


def _hidden_system(
    model: Model, start: Mapping | Tracks, runs: int, key: PRNGKeyArray
) -> _HiddenSystem:
    if not isinstance(start, Tracks | Mapping):
        raise InputError("start must be Tracks, or a dict of the variables.")
    if not model._named:
        raise InputError("This model has no states yet. Fit it, or give states=.")
    require_values(model := without_zeros(_with_default_levels(model)))
    if parts_moved(model):
        fitted_gait(model)
    names, starts = (_from_tracks if isinstance(start, Tracks) else _from_dict)(model, start, runs)  # pyright: ignore
    flat = flattened(model)
    names, starts = with_identities(flat, _names_with_measurements(model, names), starts)
    model = unflattened(
        completed(flat, names, starts, as_generator(key).standard_normal), model, numbers=False
    )
    reads, random = _reads(model, names), as_generator(key)
    names = with_hour(flat, names, start, reads.all, model._measured)
    keys = {*names.variables, "time", "dwell", *(k for k in reads.all if k.startswith(PREVIOUS))}
    starts = [_filled(model, first, keys, random) for first in starts]
    check_arena(model, names, starts)
    inner = inner_variables(model, names.variables) if parts_moved(model) else ()
    return _HiddenSystem(model, tuple(starts), names, _walks(model), "dwell" in reads.own, inner)


def _with_default_levels(model: Model) -> Model:
    """A list of probabilities is for the states if it is of labels, and else for 0, 1 and so on."""
    emissions = dict(model.emissions)
    for variable, by_state in model.emissions.items():
        distributions = list(by_state.values())
        if isinstance(distributions[0], Categorical):
            numbers = tuple(map(str, range(max(len(one.chances) for one in distributions))))
            seen = model.states if variable == LABELS else numbers
            emissions[variable] = with_levels(by_state, seen, variable)
    return evolve(model, emissions=emissions)


def _walks(model: Model) -> bool:
    return {"step", "turn"} <= set(model._measured)


def _as_numbers(distribution: Categorical) -> list[float]:
    """The levels as floats, with NaN for one that is no number."""
    return [level_as_float(level) for level in distribution.levels or ()]


def _names_with_measurements(model: Model, names: Names) -> Names:
    levels = dict(names.levels)
    for variable in model._measured:
        distribution = model.emissions[variable][model.states[0]]
        if isinstance(distribution, Categorical) and variable != LABELS:
            levels.pop(variable, None)
            if not np.isfinite(_as_numbers(distribution)).all():
                levels[variable] = distribution.levels or ()
    added = [variable for variable in model._measured if variable != LABELS]
    if _walks(model):
        added += _PATH
    if parts_moved(model):
        added += path_variables(model, names.variables) + inner_variables(model, names.variables)
    variables = tuple(dict.fromkeys((*names.variables, *added)))
    return Names(model.states, variables, tuple(sorted(levels.items())), hidden=True)


def _reads(model: Model, names: Names) -> Reads:
    HIDDEN.add_reads(model, names, reads := Reads())
    return reads


def _from_tracks(model: Model, tracks: Tracks, runs: int) -> tuple[Names, list[RunStart]]:
    check_time_unit(model, tracks.time_unit)
    tracks = with_pasts(adapted(model, tracks, ALONE), tracks)
    everything = Names(model.states, tracks.variables, tuple(tracks.levels.items()))
    reads = _reads(model, _names_with_measurements(model, everything))
    read = {key.removeprefix(PREVIOUS) for key in reads.all}
    if parts_moved(model):
        read |= {
            *path_variables(model, tracks.variables),
            *inner_variables(model, tracks.variables),
        }
    needed = [name for name in tracks.variables if name in {*read, "x", "y"} - set(model._measured)]
    firsts = [
        _first_values(r, model, tracks, needed) for r in itertools.islice(tracks.recordings, runs)
    ]
    levels = tuple((name, labels) for name, labels in tracks.levels.items() if name in needed)
    starts = [firsts[run % len(firsts)] for run in range(runs)]
    return Names(model.states, tuple(needed), levels), starts


def _first_values(
    recording: Recording, model: Model, tracks: Tracks, needed: list[str]
) -> RunStart:
    """Each animal's first complete row, which need not be that of the others."""
    complete = np.ones(recording.state.shape, bool)
    for name in needed:
        complete &= np.isfinite(recording.variables[name])
    seen = np.flatnonzero(complete.any(axis=0))
    if not len(seen):
        raise InputError(
            f"Recording {recording.name!r} has no row with a value of {listing(needed)}. Give the "
            "start as a dict."
        )
    if len(seen) < len(recording.animals):
        lost = listing(np.delete(recording.animals, seen).tolist())
        warn(f"Left out of the simulation of {recording.name!r}, for want of a start: {lost}.")
    rows = complete.argmax(axis=0)[seen]
    fields = {name: recording.variables[name][rows, seen] for name in needed}
    fields["state"] = recode(recording.state[rows, seen], tracks.states, model.states).astype(float)
    return RunStart(fields, tuple(recording.animals[animal] for animal in seen), recording.name)


def _from_dict(model: Model, start: Mapping, runs: int) -> tuple[Names, list[RunStart]]:
    names, starts = from_dict(model, {"state": model.states[0], **start}, runs)
    if "state" not in start:
        for first in starts:
            first.fields["state"] = np.full(len(first.animals), float(UNKNOWN))
    return names, starts


def _filled(model: Model, start: RunStart, keys: set[str], random: np.random.Generator) -> RunStart:
    """A state is drawn from `initial`, and a heading at random. All else is 0, or missing."""
    count, initial = len(start.animals), np.array([initial_of(model)[s] for s in model.states])
    drawn = random.choice(len(initial), count, p=initial / initial.sum())
    fields = {key: np.full(count, np.nan if key.startswith(PREVIOUS) else 0.0) for key in keys}
    if "heading" in keys:
        fields["heading"] = random.uniform(-np.pi, np.pi, count)
    given = {key: np.array(values, float) for key, values in start.fields.items()}
    if parts_moved(model):
        fields |= cruising(model, fields | given)
    fields |= given
    fields["state"] = np.where(fields["state"] == UNKNOWN, drawn, fields["state"])
    return start._replace(fields=fields)


def _recording(system: _HiddenSystem, number: int, job: HiddenJob) -> Recording:
    start, count = system.starts[number], math.floor(job.duration / job.dt + 1e-9) + 1
    key, fields, logs = jax.random.fold_in(job.key, number), start.fields, []
    with jax.enable_x64(True):
        for first in range(0, count, _ROWS_AT_ONCE):
            rows = np.array([first, min(first + _ROWS_AT_ONCE, count)])
            fields, log = _some_rows(evolve(system, starts=()), fields, np.array(job.dt), key, rows)
            logs.append(jax.device_get(log))
    log = {name: np.concatenate([part[name] for part in logs])[:count] for name in logs[0]}
    return _as_recording(str(number), np.arange(count) * job.dt, start.animals, log)


@kernel
def _some_rows(
    system: _HiddenSystem, fields: Fields, dt: Array, key: PRNGKeyArray, rows: Int[Array, "2"]
) -> tuple[Fields, Fields]:
    """Simulate from the first of `rows` up to the second. A row's number alone sets its key."""

    def one_more(so_far: tuple) -> tuple:
        number, fields, log = so_far
        row, fields = _next_row(system, fields, dt, jax.random.fold_in(key, number))
        log = {name: column.at[number - rows[0]].set(row[name]) for name, column in log.items()}
        return number + 1, fields, log

    names = ["state", *system.shown]
    if LABELS in system.model._measured:
        names.append(_SEEN)
    log = {name: jnp.zeros((_ROWS_AT_ONCE, len(fields["state"]))) for name in names}
    first = rows[0], fields, log
    _, fields, log = jax.lax.while_loop(lambda so_far: so_far[0] < rows[1], one_more, first)
    return fields, log


def _next_row(
    system: _HiddenSystem, fields: Fields, dt: Array, key: PRNGKeyArray
) -> tuple[Fields, Fields]:
    """This row with its measurements, and the next without."""
    measuring, switching = jax.random.split(key)
    row = _measured(system, fields, measuring)
    following = row | _switched(system, row, dt, switching) | {"time": row["time"] + dt}
    if system.walks:
        following |= _moved(system, row, dt)
    if system.inner:
        made, changed = displaced(system.model, row)
        row, following = row | made, following | made | changed
    if system.names.hour:
        following[TIME_OF_DAY] = (row[TIME_OF_DAY] + dt / system.names.hour) % DAY
    previous = (key for key in fields if key.startswith(PREVIOUS))
    following |= {key: row[key.removeprefix(PREVIOUS)] for key in previous}
    return row, {key: following[key] for key in fields}


def _scene(system: _HiddenSystem, fields: Fields) -> Scene:
    """Here a neighbour's probability of each state is 0 or 1."""
    count, states = len(fields["state"]), system.names.states
    fields = fields | {
        PROBABILITY + s: 1.0 * (fields["state"] == code) for code, s in enumerate(states)
    }
    index = other_animals(count)
    others = {key: values[index] for key, values in fields.items()}
    return Scene(fields, others, jnp.full(index.shape, count > 1), system.names)


def _measured(system: _HiddenSystem, fields: Fields, key: PRNGKeyArray) -> Fields:
    model, count = system.model, len(fields["state"])
    keys = jax.random.split(key, len(model._measured))
    for variable, subkey in zip(model._measured, keys, strict=True):
        scene, by_state = _scene(system, fields), model.emissions[variable]
        each = evaluated([by_state[state] for state in model.states], scene)
        draws = [distribution.sample(subkey, count) for distribution in each]
        drawn = _in_present_state([draw.astype(float) for draw in draws], fields)
        fields = fields | {_field_of(variable): _as_variable(system, variable, drawn)}
    return fields


def _field_of(variable: str) -> str:
    return _SEEN if variable == LABELS else variable


def _in_present_state(by_state: list[Array], fields: Fields) -> Array:
    return jnp.take_along_axis(jnp.stack(by_state), fields["state"].astype(int)[None], axis=0)[0]


def _as_variable(system: _HiddenSystem, variable: str, drawn: Array) -> Array:
    """A level that is a number stands as that number, and any other as its code."""
    distribution = system.model.emissions[variable][system.model.states[0]]
    is_coded = variable == LABELS or variable in dict(system.names.levels)
    if is_coded or not isinstance(distribution, Categorical):
        return drawn
    return jnp.array(_as_numbers(distribution))[drawn.astype(int)]


def _switched(system: _HiddenSystem, fields: Fields, dt: Array, key: PRNGKeyArray) -> Fields:
    model, scene, count = system.model, _scene(system, fields), len(fields["state"])
    # Two equal slots stand for dwell, so that the probabilities are those of a fit.
    dwell = jnp.stack([fields["dwell"]] * 2) if system.reads_dwell else None
    fate = jnp.full(count, FOLLOWS)
    timing = Timing(jnp.full(count, dt), fate, fate, None if dwell is None else dwell > 0)
    probabilities = transitions_in(model, scene, dwell, timing)[:, 0]
    leaving = jnp.take_along_axis(probabilities, fields["state"].astype(int)[None, None], axis=0)[0]
    state = jax.random.categorical(key, jnp.log(leaving), axis=0).astype(float)
    state = jnp.where(jnp.isnan(leaving).any(axis=0), jnp.nan, state)
    dwell = jnp.where(state == fields["state"], fields["dwell"] + dt, 0.0)
    return {"state": state, "dwell": dwell}


def _moved(system: _HiddenSystem, fields: Fields, dt: Array) -> Fields:
    """`heading` and `speed` are those of the last step, as in `kinematics(causal=True)`."""
    heading, step = wrap_angle(fields["heading"] + fields["turn"]), fields["step"]
    x, y = fields["x"] + step * jnp.cos(heading), fields["y"] + step * jnp.sin(heading)
    moved = bounce(system.model.arena, {"x": x, "y": y, "heading": heading})
    return moved | {"speed": step / dt} if "speed" in fields else moved


def _as_recording(name: str, time: np.ndarray, animals: tuple[str, ...], log: dict) -> Recording:
    _require_finite(log, time, animals)
    state = log.pop("state")
    if _SEEN in log:
        state, log["true_state"] = log.pop(_SEEN), state
    return Recording(name, time, animals, state.astype(np.int32), log)


def _require_finite(
    log: Mapping[str, np.ndarray], time: np.ndarray, animals: tuple[str, ...]
) -> None:
    is_lost = np.array([~np.isfinite(values) for values in log.values()])
    if is_lost.any():
        row, which, animal = np.argwhere(is_lost.swapaxes(0, 1))[0]
        raise SimulationError(
            f"At time {time[row]:.6g}, {list(log)[which]!r} of animal {animals[animal]!r} is not "
            "finite. A rate or a parameter has grown without bound, as it can by autoregression."
        )


def with_measurements(model: Model, tracks: Tracks, key: PRNGKeyArray) -> Tracks:
    """Add measurements to tracks that the laws of motion have made."""
    system, recordings = _hidden_system(model, tracks, len(tracks.recordings), key), []
    reads_previous = any(name.startswith(PREVIOUS) for name in system.starts[0].fields)
    if system.walks or system.inner or reads_previous:
        raise InputError(
            "A model with laws of motion cannot also move by steps or displacements, or read the "
            "row before. Leave out motion= and on_entry=."
        )
    for start, recording in zip(system.starts, tracks.recordings, strict=True):
        given = {"state": recording.state, "time": recording.time[:, None]}
        given = start.fields | dict(recording.variables) | given
        fields = {k: 1.0 * np.broadcast_to(v, recording.state.shape) for k, v in given.items()}
        run_key = jax.random.fold_in(key, int(recording.name))
        drawn = _measured_in_rows(evolve(system, starts=()), fields, run_key)
        names = "state", *recording.variables, *map(_field_of, model._measured)
        log = {name: np.asarray(drawn[name]) for name in names}
        recordings.append(_as_recording(recording.name, recording.time, recording.animals, log))
    return _with_names(tracks.replace(recordings=tuple(recordings)), system)


@kernel
def _measured_in_rows(system: _HiddenSystem, fields: Fields, key: PRNGKeyArray) -> Fields:
    keys = jax.random.split(key, len(fields["state"]))
    return jax.vmap(functools.partial(_measured, system))(fields, keys)
