"""Make a model and some tracks agree on the states, the levels and the measurements."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from ..._data.long_table import as_name
from ..._data.recording import UNKNOWN, Recording, recode
from ..._data.tracks import Tracks
from ..._errors import InputError, listing, unknown
from ..._model.categories import level_as_float
from ..._model.distribution import LABELS
from ..._model.emissions import as_initial, for_each_state, state_names
from ..._model.model import Model, Shared
from ..._model.term import evolve
from ..._processes import Processes
from ...distributions import Categorical, VonMises, _Positive
from .autoregressive import adapted, parts_moved, with_pasts
from .parameters import distributions_of

# With this prefix, a variable holds its values as the distributions take them.
MEASURED = "measured|"
_MOST_LEVELS = 100
_BY_STATE = ("initial", "_shares", "motion", "on_entry")


def renamed(model: Model, names: Mapping[str, str]) -> Model:
    """If the new names are the old ones in another order, the states keep their places."""
    states = tuple(names[state] for state in model.states)
    pairs = {pair: (names[pair[0]], names[pair[1]]) for pair in model.transitions}
    rates = {
        pairs[pair]: Shared(pairs[rate.transition], mirror=rate.mirror)
        if isinstance(rate, Shared)
        else rate
        for pair, rate in model.rates.items()
    }

    def by_state(values: Mapping | None) -> dict | None:
        return None if values is None else {names[state]: value for state, value in values.items()}

    return evolve(
        model,
        rates=rates,
        transitions=model.transitions if set(rates) == set(pairs) else tuple(pairs.values()),
        emissions={variable: by_state(each) for variable, each in model.emissions.items()},
        _named=model.states if set(states) == set(model.states) else states,
        **{field: by_state(getattr(model, field)) for field in _BY_STATE},
    )


def _treats_states_alike(model: Model) -> bool:
    """Only then does it not matter which state gets which label's name."""
    count, kinds = len(model.states), (model.rates, *model.emissions.values())
    is_complete = len(model.transitions) == count * (count - 1) and model.initial is None
    return is_complete and all(eqx.tree_equal(*kind.values()) for kind in kinds if len(kind) > 1)


def _with_states_of_labels(model: Model, labels: tuple[str, ...]) -> Model:
    if not model._named:
        if not labels:
            raise InputError("The tracks have no labels, so say how many states, as in states=2.")
        pairs = tuple((a, b) for a in labels for b in labels if a != b)
        initial = None if model.initial is None else as_initial(model.initial, labels)
        emissions = for_each_state(model.emissions, labels)
        changes = {"transitions": pairs, "emissions": emissions, "initial": initial}
        return evolve(model, rates=dict.fromkeys(pairs, model.rates), _named=labels, **changes)
    numbers = state_names(len(model.states))
    if set(labels) <= set(model.states) or model.states != numbers or len(labels) > len(numbers):
        return model
    if not _treats_states_alike(model) or (
        LABELS in model._measured and len(labels) < len(numbers)
    ):
        return model
    new = (label for label in labels if label not in numbers)
    return renamed(model, {n: n if n in labels else next(new, n) for n in numbers})


def _levels_in(tracks: Tracks, variable: str, processes: Processes) -> tuple[str, ...]:
    if variable == LABELS or variable in tracks.levels:
        return tracks.states if variable == LABELS else tracks.levels[variable]
    values = np.concatenate([np.unique(r.variables[variable]) for r in tracks.recordings])
    values = np.unique(processes.joined(values[~np.isnan(values)]))
    if len(values) > _MOST_LEVELS:
        raise InputError(
            f"{variable!r} has {len(values):,} values, and Categorical takes up to {_MOST_LEVELS}. "
            "Give it another distribution."
        )
    return tuple(map(as_name, values))


def with_levels(
    by_state: Mapping[str, Categorical], seen: tuple[str, ...], variable: str
) -> dict[str, Categorical]:
    """Give all the same levels. One that a state was not given has probability 0 in it."""
    named = (level for emission in by_state.values() for level in emission.levels or seen)
    levels, result = tuple(dict.fromkeys(named)), {}
    for state, emission in by_state.items():
        if emission.chances and len(emission.chances) != len(emission.levels or seen):
            raise InputError(
                f"Categorical has {len(emission.chances)} chances, but {variable!r} has the "
                f"levels {listing(seen)}. Give them as a dict by level."
            )
        given = dict(
            zip(emission.levels or seen, emission.chances or [None] * len(seen), strict=True)
        )
        probabilities = tuple(given.get(level, np.zeros(())) for level in levels)
        result[state] = evolve(emission, levels=levels, chances=probabilities)
    return result


def _require_measurable(model: Model, tracks: Tracks, variable: str) -> None:
    if variable == LABELS and not tracks.states:
        raise InputError('emissions names "state", but these tracks have no labels.')
    if variable != LABELS and variable not in tracks.variables:
        hint = " jb.steps(tracks) adds it." if variable in ("step", "turn") else ""
        raise InputError(f"emissions: {unknown('variable', variable, tracks.variables)}{hint}")
    are_levels = {isinstance(d, Categorical) for d in model.emissions[variable].values()}
    if False in are_levels and variable in tracks.levels:
        words = sorted(tracks.levels[variable], key=lambda text: np.isfinite(level_as_float(text)))
        raise InputError(
            f"{variable!r} holds text, such as {words[0]!r}. Make it numbers, with blanks for "
            "missing values, or give it Categorical in every state."
        )
    if False in are_levels and (variable == LABELS or True in are_levels):
        raise InputError(f"{variable!r} holds levels, so it needs Categorical in every state.")


def resolved(model: Model, tracks: Tracks, processes: Processes) -> Model:
    """Fill in the states, and the levels of each `Categorical`."""
    model = _with_states_of_labels(model, tracks.states)
    for label in () if LABELS in model._measured else tracks.states:
        if label not in model.states:
            raise InputError(
                f"The tracks have a label that the model lacks. "
                f"{unknown('state', label, model.states)} Labels are taken as known states. To "
                "ignore them, use tracks.label(lambda rows: [None] * len(rows))."
            )
    model = adapted(model, tracks, processes)
    emissions = dict(model.emissions)
    for variable, by_state in model.emissions.items():
        if variable not in parts_moved(model):
            _require_measurable(model, tracks, variable)
        if isinstance(by_state[model.states[0]], Categorical):
            seen = _levels_in(tracks, variable, processes)
            emissions[variable] = with_levels(by_state, seen, variable)
    return evolve(model, emissions=emissions)


def with_levels_of(model: Model, other: Model) -> Model:
    """Give each `Categorical` the levels of the other model's, in their order."""
    emissions = dict(model.emissions)
    for variable, state, known in distributions_of(other):
        if isinstance(known, Categorical):
            both = {"known": known, "given": model.emissions[variable][state]}
            matched = with_levels(both, known.levels or (), variable)["given"]
            emissions[variable] = {**emissions[variable], state: matched}
    return evolve(model, emissions=emissions)


def without_zeros(model: Model) -> Model:
    """A mass at zero that was left out is none."""
    emissions = {variable: dict(by_state) for variable, by_state in model.emissions.items()}
    for variable, state, distribution in distributions_of(model):
        if isinstance(distribution, _Positive) and distribution.zero is None:
            emissions[variable][state] = distribution._with({"zero": np.zeros(())})
    return evolve(model, emissions=emissions)


def _refuse(recording: Recording, is_bad: np.ndarray, variable: str, problem: str) -> None:
    row, animal = np.argwhere(is_bad)[0]
    raise InputError(
        f"{variable!r} has {is_bad.sum():,} value(s) {problem}. The first is of animal "
        f"{recording.animals[animal]!r} in recording {recording.name!r}, at time "
        f"{recording.time[row]:.12g}. Make them missing, convert them, or change the distribution."
    )


def _measured(model: Model, tracks: Tracks, recording: Recording, variable: str) -> np.ndarray:
    distributions = list(model.emissions[variable].values())
    is_labels = variable == LABELS
    raw = recording.variables[variable] if not is_labels else recording.state
    raw = np.where(raw == UNKNOWN, np.nan, raw) if is_labels else raw
    if not isinstance(distributions[0], Categorical):
        is_bad = np.all([distribution._impossible(raw) for distribution in distributions], axis=0)
        if is_bad.any():
            problem = (
                f"that {type(distributions[0]).__name__} does not allow, such as {raw[is_bad][0]:g}"
            )
            if isinstance(distributions[0], VonMises):
                problem += ", as it takes radians"
            _refuse(recording, is_bad, variable, problem)
        return raw
    codes, names = raw, tracks.states if is_labels else tracks.levels.get(variable)
    if names is None:
        distinct = np.unique(raw[~np.isnan(raw)])
        codes = np.where(np.isnan(raw), np.nan, np.searchsorted(distinct, raw))
        names = tuple(map(as_name, distinct))
    values = recode(codes, names, distributions[0].levels or ())
    if (is_bad := np.isnan(values) & ~np.isnan(raw)).any():
        _refuse(recording, is_bad, variable, f"other than {listing(distributions[0].levels or ())}")
    return values


def as_measured(model: Model, tracks: Tracks) -> Tracks:
    """Give the tracks the model's states, set the known ones, and check the measurements."""
    tracks = with_pasts(model, tracks)

    def changed(recording: Recording) -> Recording:
        added = {MEASURED + v: _measured(model, tracks, recording, v) for v in model._measured}
        state = recording.state
        if LABELS in model._measured:
            state = np.full_like(state, UNKNOWN)
        elif tracks.states and tracks.states != model.states:
            state = recode(state, tracks.states, model.states)
        return recording.replace(state=state, variables={**recording.variables, **added})

    return tracks._map_lazily(changed, states=model.states, exact_times=False)
