"""Where each run of a model with hidden states starts. Little has to be given."""

import itertools
from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from .._data.recording import UNKNOWN, Recording, recode
from .._data.tracks import Tracks
from .._errors import InputError, listing, warn
from .._inference.hmm.likelihood import HIDDEN
from .._inference.hmm.parameters import (
    flattened,
    initial_of,
    require_values,
    unflattened,
    with_levels,
    without_zeros,
)
from .._keys import as_generator
from .._model.animal import PREVIOUS, Names, Reads
from .._model.categories import level_as_float
from .._model.distribution import LABELS
from .._model.model import Model, check_time_unit
from .._model.term import evolve
from ..distributions import Categorical
from .start import (
    Start,
    check_arena,
    completed,
    from_dict,
    require_followed,
    with_hour,
    with_identities,
)

_PATH = ("x", "y", "heading")


class Starts(eqx.Module):
    model: Model
    runs: tuple[Start, ...]
    names: Names = eqx.field(static=True)
    # Whether steps and turns move the animals.
    walks: bool = eqx.field(static=True)
    reads_dwell: bool = eqx.field(static=True)


def _with_measurements(model: Model, names: Names) -> Names:
    levels, walks = dict(names.levels), {"step", "turn"} <= set(model._measured)
    for variable in model._measured:
        law = model.emissions[variable][model.states[0]]
        if isinstance(law, Categorical) and variable != LABELS:
            levels.pop(variable, None)
            are_numbers = np.isfinite([level_as_float(level) for level in law.levels or ()]).all()
            levels |= {} if are_numbers else {variable: law.levels or ()}
    added = (*(v for v in model._measured if v != LABELS), *_PATH * walks)
    variables = tuple(dict.fromkeys((*names.variables, *added)))
    return Names(model.states, variables, tuple(sorted(levels.items())), hidden=True)


def _reads(model: Model, names: Names) -> Reads:
    HIDDEN.add_reads(model, names, reads := Reads())
    return reads


def _first_values(recording: Recording, model: Model, tracks: Tracks, needed: list[str]) -> Start:
    """Each animal's first complete row, which need not be that of the others."""
    complete = np.all(
        [np.isfinite(recording.variables[n]) for n in needed] or [recording.state > -2], axis=0
    )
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
    return Start(fields, tuple(recording.animals[animal] for animal in seen), recording.name)


def _from_tracks(model: Model, tracks: Tracks, runs: int) -> tuple[Names, list[Start]]:
    check_time_unit(model, tracks.time_unit)
    everything = Names(model.states, tracks.variables, tuple(tracks.levels.items()))
    read = {
        key.removeprefix(PREVIOUS)
        for key in _reads(model, _with_measurements(model, everything)).all
    }
    needed = [name for name in tracks.variables if name in {*read, "x", "y"} - set(model._measured)]
    firsts = [
        _first_values(r, model, tracks, needed) for r in itertools.islice(tracks.recordings, runs)
    ]
    levels = tuple((name, own) for name, own in tracks.levels.items() if name in needed)
    return Names(model.states, tuple(needed), levels), [
        firsts[n % len(firsts)] for n in range(runs)
    ]


def _from_dict(model: Model, start: Mapping, runs: int) -> tuple[Names, list[Start]]:
    names, starts = from_dict(model, {"state": model.states[0], **start}, runs)
    for own in starts if "state" not in start else ():
        own.fields["state"] = np.full(len(own.animals), float(UNKNOWN))
    return names, starts


def _filled(model: Model, start: Start, keys: set[str], random: np.random.Generator) -> Start:
    """A state is drawn from `initial`, and a heading at random. All else is 0, or missing."""
    count, chances = len(start.animals), np.array([initial_of(model)[s] for s in model.states])
    drawn = random.choice(len(chances), count, p=chances / chances.sum())
    fields = {key: np.full(count, np.nan if key.startswith(PREVIOUS) else 0.0) for key in keys}
    fields |= {"heading": random.uniform(-np.pi, np.pi, count)} if "heading" in keys else {}
    fields |= {key: np.array(values, float) for key, values in start.fields.items()}
    fields["state"] = np.where(fields["state"] == UNKNOWN, drawn, fields["state"])
    return start._replace(fields=fields)


def _with_own_levels(model: Model) -> Model:
    """A list of chances is for the states if it is of labels, and else for 0, 1 and so on."""
    emissions = dict(model.emissions)
    for variable, by_state in model.emissions.items():
        laws = list(by_state.values())
        if isinstance(laws[0], Categorical):
            numbers = tuple(map(str, range(max(len(law.chances) for law in laws))))
            seen = model.states if variable == LABELS else numbers
            emissions[variable] = with_levels(by_state, seen, variable)
    return evolve(model, emissions=emissions)


def require_walked(starts: Starts, start: Mapping | Tracks) -> None:
    """Without laws of motion, only the measurements and the path change."""
    read = {key.removeprefix(PREVIOUS) for key in _reads(starts.model, starts.names).all}
    changing = {*starts.model._measured, *(*_PATH, "speed") * starts.walks}
    require_followed(start, starts.names, read - changing, len(starts.runs))


def starts_of(model: Model, start: Mapping | Tracks, runs: int, key: PRNGKeyArray) -> Starts:
    if not isinstance(start, Tracks | Mapping):
        raise InputError("start must be Tracks, or a dict of the variables.")
    if not model._named:
        raise InputError("This model has no states yet. Fit it, or give states=.")
    require_values(model := without_zeros(_with_own_levels(model)))
    names, starts = (_from_tracks if isinstance(start, Tracks) else _from_dict)(model, start, runs)  # pyright: ignore
    flat = flattened(model)
    names, starts = with_identities(flat, _with_measurements(model, names), starts)
    model = unflattened(
        completed(flat, names, starts, as_generator(key).standard_normal), model, numbers=False
    )
    reads, random = _reads(model, names), as_generator(key)
    names = with_hour(flat, names, start, reads.all, model._measured)
    keys = {*names.variables, "time", "dwell", *(k for k in reads.all if k.startswith(PREVIOUS))}
    starts = [_filled(model, own, keys, random) for own in starts]
    check_arena(model, names, starts)
    return Starts(
        model, tuple(starts), names, {"step", "turn"} <= set(model._measured), "dwell" in reads.own
    )
