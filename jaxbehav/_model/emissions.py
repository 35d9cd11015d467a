"""The arguments of `Model` that make its states hidden: `states`, `emissions` and `initial`."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._data.long_table import as_name
from .._errors import InputError, listing, require_count, unknown
from .distribution import MOST_STATES, Distribution, Emissions, Parameter
from .term import Floats, Term, as_floats, with_intercept


def state_names(states: int | Sequence[object]) -> tuple[str, ...]:
    if isinstance(states, str) or not isinstance(states, Sequence | np.ndarray):
        return tuple(str(n + 1) for n in range(require_count("states", states)))  # pyright: ignore
    names = tuple(map(as_name, states))
    if not names or len(set(names)) < len(names):
        raise InputError(f"states must be distinct, but they are {listing(names)}.")
    return names


def _as_parameter(name: str, value: Parameter) -> Parameter:
    if value is None:
        return None
    return with_intercept(value) if isinstance(value, Term) else as_floats(name, value)


def as_distribution(given: Distribution) -> Distribution:
    """The same distribution, with arrays for its numbers and an intercept in each of its terms."""
    return given._with({n: _as_parameter(n, value) for n, value in given._parameters().items()})


def _distribution(variable: str, given: object) -> Distribution:
    if not isinstance(given, Distribution):
        raise InputError(
            f"emissions[{variable!r}] must be a distribution, such as jb.distributions.Gamma(), or "
            f"a dict of one for each state, but it is {given!r}."
        )
    return as_distribution(given)


def as_emissions(emissions: object) -> Emissions:
    if not isinstance(emissions, Mapping) or not emissions:
        raise InputError(
            'emissions must be a dict by variable, such as {"step": jb.distributions.Gamma()}, '
            f"not {emissions!r}."
        )
    return {
        str(variable): {as_name(s): _distribution(variable, one) for s, one in given.items()}
        if isinstance(given, Mapping)
        else _distribution(variable, given)
        for variable, given in emissions.items()
    }


def states_named_in(emissions: Emissions) -> tuple[str, ...]:
    return next((tuple(given) for given in emissions.values() if isinstance(given, Mapping)), ())


def for_each_state(emissions: Emissions, states: Sequence[str]) -> Emissions:
    if len(states) > MOST_STATES:
        raise InputError(f"A model takes up to {MOST_STATES} hidden states, not {len(states)}.")
    for variable, given in emissions.items():
        if isinstance(given, Mapping) and set(given) != set(states):
            raise InputError(
                f"emissions[{variable!r}] has the states {listing(given)}, but the model has "
                f"{listing(states)}. Give a distribution for each."
            )
    return {
        variable: {state: given[state] if isinstance(given, Mapping) else given for state in states}
        for variable, given in emissions.items()
    }


def as_initial(initial: object, states: Sequence[str]) -> dict[str, Floats]:
    """The checked `initial`, with a probability for each of the states if those are known."""
    if not isinstance(initial, Mapping):
        raise InputError(f"initial must be a dict from states to chances, not {initial!r}.")
    probabilities = {as_name(state): as_floats("initial", p) for state, p in initial.items()}
    for state in set(probabilities) - set(states or probabilities):
        raise InputError(f"initial: {unknown('state', state, states)}")
    if all(isinstance(p, np.ndarray) for p in probabilities.values()):
        values = np.hstack([*probabilities.values(), []])
        if len(values) != len(probabilities) or (values < 0).any() or abs(values.sum() - 1) > 1e-6:
            raise InputError(f"initial must be chances that sum to 1, but it is {initial!r}.")
    return {state: probabilities.get(state, np.zeros(())) for state in states or probabilities}
