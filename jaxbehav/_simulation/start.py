"""Where each run starts, from a dict or from tracks, and the model made ready to run from there.

A model that would run, but probably not as its author meant, gets its warnings here.
"""

import dataclasses
import itertools
from collections.abc import Callable, Container, Iterable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.core import eval_context
from jaxtyping import Array, PRNGKeyArray

from .._data.arenas import wall_depth
from .._data.edits import KINEMATIC
from .._data.facts import ranges_of
from .._data.long_table import as_name, as_variable, check_variable_name, encode
from .._data.recording import HOUR_IN, TIME_OF_DAY, UNKNOWN, Recording, hour_in, recode
from .._data.tracks import Tracks
from .._errors import InputError, did_you_mean, listing, unknown, warn
from .._keys import as_generator
from .._model.animal import CLOCKS, PREVIOUS, Names, Reads, parse_memory
from .._model.calls import defaults_of, motion_reads
from .._model.categories import IDENTITIES, CategoricalBasis, Factor, Random, identities
from .._model.entry_terms import from_all_terms, require_entry_values, with_all_terms
from .._model.kernels import BY_EXPECTATION, is_traced, refusal
from .._model.memory import numbered
from .._model.model import Model, Transition, bases_of, check_time_unit, terms_of, with_terms
from .._model.term import Basis, Floats, Part, Sum, evolve
from .system import System


class RunStart(NamedTuple):
    """One run's first values, each with an entry per animal, and whose identity it borrows."""

    fields: dict[str, np.ndarray]
    animals: tuple[str, ...]
    recording: str


def _require_shape(key: str, array: np.ndarray, runs: int, count: int) -> None:
    fits_runs = array.ndim == 1 or (array.ndim == 2 and len(array) in (1, runs))
    if not fits_runs or array.shape[-1] not in (1, count):
        raise InputError(
            f"start[{key!r}] has the shape {array.shape}. It must be a scalar, a value for "
            f"each of the {count} animals, or runs × animals, ({runs}, {count})."
        )


def _state_codes(model: Model, states: np.ndarray) -> np.ndarray:
    codes, given = encode(states, sort=False)
    for state in {as_name(state) for state in states} - set(model.states):
        raise InputError("start: " + unknown("state", state, model.states))
    return recode(codes, given, model.states).astype(float)


def from_dict(model: Model, start: Mapping[str, object], runs: int) -> tuple[Names, list[RunStart]]:
    if "state" not in start:
        raise InputError(f'start needs a "state", one of {listing(model.states)}.')
    arrays = {
        key: np.atleast_1d(np.asarray(v))
        for key, v in (defaults_of(*model.motion.values()) | dict(start)).items()
    }
    count = max(array.shape[-1] for array in arrays.values())
    fields, levels = {}, {}
    for key, array in arrays.items():
        _require_shape(key, array, runs, count)
        if key == "state":
            values = _state_codes(model, array.ravel())
        else:
            if key != "dwell":
                check_variable_name(key)
            values, labels = as_variable(pd.Series(array.ravel()))
            if labels is not None:
                levels[key] = labels
        if np.isnan(values).any():
            raise InputError(f"start[{key!r}] must be finite.")
        fields[key] = np.broadcast_to(values.reshape(array.shape), (runs, count))
    variables = tuple(key for key in fields if key not in ("state", "dwell"))
    return Names(model.states, variables, tuple(levels.items())), _by_run(fields)


def _by_run(fields: dict[str, np.ndarray]) -> list[RunStart]:
    runs, count = fields["state"].shape
    animals = tuple(map(str, range(count)))
    return [
        RunStart({k: v[run] for k, v in fields.items()}, animals, str(run)) for run in range(runs)
    ]


def _first_complete_row(recording: Recording, state: np.ndarray, variables: list[str]) -> RunStart:
    complete = state != UNKNOWN
    for name in variables:
        complete &= np.isfinite(recording.variables[name])
    seen = complete.any(axis=0)
    rows = np.flatnonzero(complete[:, seen].all(axis=1))
    if not seen.any() or not rows.size:
        raise InputError(
            f"Recording {recording.name!r} has no row in which all its animals have one of the "
            f"model's states and a value of {listing(variables)}. Give the start as a dict."
        )
    if not seen.all():
        lost = listing(np.array(recording.animals)[~seen].tolist())
        warn(f"Left out of the simulation of {recording.name!r}, for want of a start: {lost}.")
    fields = {name: recording.variables[name][rows[0], seen] for name in variables}
    animals = tuple(a for a, keep in zip(recording.animals, seen, strict=True) if keep)
    return RunStart(fields | {"state": state[rows[0], seen].astype(float)}, animals, recording.name)


def _needed_variables(
    model: Model, tracks: Tracks, hidden: Iterable[str], watcher: Callable | None
) -> list[str]:
    """The variables of the tracks that the model reads or changes."""
    names = Names(model.states, (*tracks.variables, *hidden), tuple(tracks.levels.items()))
    system = System(*numbered((model, names, watcher)))
    needed = {*system.read, *system.moved, *system.entered, *system.names.axes}
    return [name for name in tracks.variables if name in needed]


def _from_tracks(
    model: Model, tracks: Tracks, runs: int, defaults: dict, watcher: Callable | None
) -> tuple[Names, list[RunStart]]:
    check_time_unit(model, tracks.time_unit)
    defaults = {name: value for name, value in defaults.items() if name not in tracks.variables}
    variables = _needed_variables(model, tracks, defaults, watcher)
    firsts = []
    for recording in itertools.islice(tracks.recordings, runs):
        state = recode(recording.state, tracks.states, model.states)
        firsts.append(_first_complete_row(recording, state, variables))
        firsts[-1].fields.update(
            {k: np.full(len(firsts[-1].animals), float(v)) for k, v in defaults.items()}
        )
    levels = tuple((name, labels) for name, labels in tracks.levels.items() if name in variables)
    names = Names(model.states, (*variables, *defaults), levels)
    return names, [firsts[run % len(firsts)] for run in range(runs)]


def check_arena(model: Model, names: Names, starts: list[RunStart]) -> None:
    if model.arena is None:
        return
    if not {"x", "y"} <= set(names.variables):
        raise InputError("An arena needs the variables x and y in the start.")
    x, y = (np.concatenate([start.fields[axis] for start in starts]) for axis in "xy")
    depth = wall_depth(model.arena, x, y)
    if depth.min() < -0.05 * model.arena.size:
        worst = depth.argmin()
        raise InputError(
            f"An animal starts at ({x[worst]:g}, {y[worst]:g}), outside the arena "
            f"{model.arena!r}. Give the arena in the same units as x and y."
        )


def with_identities(
    model: Model, names: Names, starts: list[RunStart]
) -> tuple[Names, list[RunStart]]:
    """Add the codes of the identities that the model's factors read."""
    levels = dict(names.levels)
    read = {b.field for b in bases_of(with_all_terms(model)) if isinstance(b, CategoricalBasis)}
    for field in read & set(IDENTITIES):
        labels = [identities(start.recording, start.animals)[field] for start in starts]
        codes, levels[field] = encode([label for group in labels for label in group], sort=False)
        groups = np.split(codes.astype(float), np.cumsum([len(group) for group in labels])[:-1])
        starts = [
            s._replace(fields=s.fields | {field: g}) for s, g in zip(starts, groups, strict=True)
        ]
    return dataclasses.replace(names, levels=tuple(sorted(levels.items()))), starts


def with_hour(
    model: Model, names: Names, start: object, read: Container[str], set_by_model: Container[str]
) -> Names:
    """`time_of_day` runs, unless the model has a law for it."""
    if TIME_OF_DAY not in set(names.variables) - set(dict(names.levels)):
        return names
    if TIME_OF_DAY in set_by_model:
        return names
    if any(isinstance(b, CategoricalBasis) and b.field == TIME_OF_DAY for b in bases_of(model)):
        raise InputError(
            "In a simulation time_of_day runs, so it has no levels. Use "
            'jb.Tiles("time_of_day", 24, range=(0, 24)) in place of the Factor.'
        )
    hour = HOUR_IN.get(model.time_unit or "")
    if hour is None and isinstance(start, Tracks):
        hours = (hour_in(recording, None) for recording in start.recordings)
        hour = HOUR_IN.get(start.time_unit or "") or next(filter(None, hours), None)
    if hour is None and TIME_OF_DAY in read:
        raise InputError(
            "time_of_day runs in a simulation, but the length of an hour is not known. Start from "
            'tracks with a unit of time, such as jb.Tracks.from_arrays([0], ["rest"], '
            f'time_of_day=[6], time_unit="s"). The units are {listing(HOUR_IN)}.'
        )
    return dataclasses.replace(names, hour=hour)


def require_followed(start: object, names: Names, standing: Iterable[str], runs: int) -> None:
    """A variable that changes in the tracks must not stand still in silence in their simulation."""
    if not isinstance(start, Tracks):
        return
    standing = set(standing) & set(start.variables) - ({TIME_OF_DAY} if names.hour else set())
    if not standing:
        return
    for recording in itertools.islice(start.recordings, runs):
        for name in sorted(standing):
            if np.less(*ranges_of(recording, name)).any():
                raise InputError(
                    f"The model reads {name!r}, which changes in recording {recording.name!r}, but "
                    "nothing moves it in a simulation. Give it a law of motion, or write it as a "
                    "jb.Covariate of me.time. To hold it at one value, give the start as a dict."
                )


def _levels_at_start(
    basis: CategoricalBasis, names: Names, starts: list[RunStart]
) -> tuple[str, ...]:
    known = dict(names.levels).get(basis.field)
    if known is not None or basis.field not in names.variables:
        return known or ()
    return tuple(map(as_name, np.unique(np.concatenate([s.fields[basis.field] for s in starts]))))


def completed(
    model: Model, names: Names, starts: list[RunStart], normal: Callable[[tuple[int, ...]], Floats]
) -> Model:
    """The model with its factors' levels filled in, and its random effects drawn by `normal`."""

    def with_levels(basis: Basis) -> Basis:
        if not isinstance(basis, CategoricalBasis):
            return basis
        levels = _levels_at_start(basis, names, starts)
        if isinstance(basis, Factor) and basis.levels is not None:
            for level in set(levels) - set(basis.levels):
                raise InputError(f"{basis!r}: " + unknown("level", level, basis.levels))
        return basis if basis.is_placed or not levels else evolve(basis, levels=levels)

    def complete(pair: Transition, part: Part) -> Part:
        part = part.with_factors(tuple(with_levels(basis) for basis in part.factors))
        sds = [
            basis.sd for basis in part.factors if isinstance(basis, Random) and basis.sd is not None
        ]
        if part.coef is None and sds:
            part = part.with_coef(sds[0] * normal(part.shape))
        if part.coef is None or not all(basis.is_placed for basis in part.factors):
            raise InputError(
                f"{part!r} in {pair[0]} → {pair[1]} cannot be simulated yet. Fit the model and "
                "simulate fit.model, or give the term its coef= and its edges, range= or levels=."
            )
        return part if np.shape(part.coef) == part.shape else part.with_coef(part.coef)

    flat = with_all_terms(model)
    terms = {
        p: Sum(tuple(complete(p, part) for part in t.parts)) for p, t in terms_of(flat).items()
    }
    return from_all_terms(model, with_terms(flat, terms))


def _as_simulated(model: Model, start: object) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"simulate takes a Model, such as fit.model, not a {type(model).__name__}."
        )
    if not model.transitions and len(model.states) == 1 and model.noise:
        model = evolve(model, rates={}, _named=model.states)
    if not isinstance(model.rates, Mapping):
        raise InputError("This model has no transitions yet. Fit it, or give transitions=.")
    if not isinstance(start, Tracks | Mapping):
        raise InputError('start must be Tracks, or a dict of "state" and the variables.')
    require_entry_values(model)
    return model


class Beginning(NamedTuple):
    """A checked model and its starts. Those hold zeros in place of the values that are `traced`."""

    model: Model
    names: Names
    starts: list[RunStart]
    traced: dict[str, Array]


def beginning_of(
    model: Model, start: Mapping[str, object] | Tracks, runs: int, watcher: Callable | None = None
) -> Beginning:
    model = _as_simulated(model, start)
    given = defaults_of(*model.motion.values()) | ({} if isinstance(start, Tracks) else dict(start))
    traced = {name: jnp.asarray(value) for name, value in given.items() if is_traced(value)}
    given |= {name: np.zeros(value.shape) for name, value in traced.items()}
    if isinstance(start, Tracks):
        names, starts = _from_tracks(model, start, runs, given, watcher)
        traced = {name: value for name, value in traced.items() if name not in start.variables}
    else:
        names, starts = from_dict(model, given, runs)
    if not traced.keys() & {"x", "y"}:
        with eval_context():
            check_arena(model, names, starts)
    if TIME_OF_DAY in names.variables:
        system = System(*numbered((model, names, watcher)))
        names = with_hour(model, names, start, system.read, system.written)
    return Beginning(model, *with_identities(model, names, starts), traced)


def clocks_among(keys: Iterable[str]) -> list[str]:
    """The clocks and the memories, which start at zero."""
    return [key for key in keys if key in CLOCKS or parse_memory(key)]


def system_and_starts(
    model: Model, start: Mapping[str, object] | Tracks, runs: int, key: PRNGKeyArray
) -> tuple[System, list[RunStart]]:
    """The model bound to its variables, and the start of each run."""
    model, names, starts, _ = beginning_of(model, start, runs)
    system = System(completed(model, names, starts, as_generator(key).standard_normal), names)
    if system.closes_over_tracer:
        raise refusal("simulate", BY_EXPECTATION)
    if any(key.startswith(PREVIOUS) for key in system.read):
        raise InputError(
            "A covariate that reads the row before can be simulated only with emissions."
        )
    require_followed(start, names, set(system.read) - set(system.written), runs)
    for first, clock in itertools.product(starts, clocks_among(system.read)):
        first.fields.setdefault(clock, np.zeros(len(first.animals)))
    return system, starts


def warn_of_mistakes(system: System, starts: list[RunStart]) -> list[str]:
    """Give each caution as a warning, and return them as notes."""
    notes = _unreachable_states(system, starts) + _frozen_kinematics(system)
    for note in notes:
        warn(note)
    return notes


def _unreachable_states(system: System, starts: list[RunStart]) -> list[str]:
    """A misspelt source is a state that nothing enters, beside one that nothing leaves."""
    states, pairs = system.names.states, system.model.transitions
    idle = [state for state in states if all(state != target for _, target in pairs)]
    if not idle:
        return []
    begun = {states[int(code)] for start in starts for code in set(start.fields["state"])}
    notes = []
    for state in (state for state in idle if state not in begun):
        guess = did_you_mean(state, (other for other in states if other != state))
        notes.append(f"No animal starts in {state!r}, and no transition leads to it.{guess}")
    return notes


def _frozen_kinematics(system: System) -> list[str]:
    """Notes on a speed or a heading that neither drives the motion nor follows it."""
    frozen = set(system.read) & set(KINEMATIC) - {*system.moved, *system.entered}
    if not frozen or not set(system.names.axes) & set(system.moved):
        return []
    motion_reads(system.model, system.names, driving := Reads())
    return [
        f"{name!r} keeps its starting value while the animals move, because no law names it. Give "
        "it a law, or use a jb.Covariate that works it out from the variables that do move."
        for name in sorted(frozen - driving.all)
    ]
