"""The parameters of the distributions in `on_entry`, as terms that stand beside the rates."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .bases import Tiles
from .covariate import Covariate, NamedVariable
from .distribution import Parameter, to_link
from .draws import Draws
from .model import Model, Shared, Transition, entry_of, is_tracked, terms_of, with_terms
from .term import Term, evolve

_NEVER = -50.0


class Channel(NamedTuple):
    """One parameter of one variable's distribution, on entry to one state."""

    state: str
    variable: str
    name: str
    link: str

    @property
    def owner(self) -> Transition:
        """Where it stands among the transitions."""
        return self.state, f"{self.variable}.{self.name}"


def draws_of(model: Model) -> dict[str, Draws]:
    """The draws of every state that has any, whether or not it shares them with another."""
    entries = ((state, entry_of(model, state)) for state in sorted(model.on_entry))
    return {state: entry for state, entry in entries if isinstance(entry, Draws)}


def sharing_states(model: Model, state: str) -> list[str]:
    """The states that draw from this one's distributions, itself first."""
    entries = sorted(model.on_entry.items())
    sharing = [s for s, entry in entries if isinstance(entry, Shared) and entry.transition == state]
    return [state, *sharing]


def entry_parameters(model: Model) -> dict[Channel, Parameter]:
    """A mass at zero that was left out is no parameter: there is none. Nor is a shared one."""
    return {
        Channel(state, variable, name, distribution._link(name)): value
        for state, draws in sorted(model.on_entry.items())
        if isinstance(draws, Draws)
        for variable, distribution in sorted(draws.distributions.items())
        for name, value in distribution._parameters().items()
        if not (name == "zero" and value is None)
    }


def channels_of(model: Model) -> dict[Channel, Channel]:
    """From each parameter of every state that draws to the one that holds its value."""
    return {
        holder._replace(state=state): holder
        for holder in entry_parameters(model)
        for state in sharing_states(model, holder.state)
    }


def level_of(channel: Channel, parameter: object) -> float:
    """The parameter's value, or its term's intercept, on the scale of the link."""
    if isinstance(parameter, Term):
        return float(parameter.parts[0].coef)
    return float(to_link(channel.link, np.asarray(parameter)))


def with_entry_parameters(model: Model, values: Mapping[Channel, Parameter]) -> Model:
    entries = dict(model.on_entry)
    for (state, variable, name, _), value in values.items():
        distributions = dict(entries[state].distributions)  # pyright: ignore
        distributions[variable] = distributions[variable]._with({name: value})
        entries[state] = evolve(entries[state], distributions=distributions)
    return evolve(model, on_entry=entries)


def as_rates(model: Model, terms: Mapping[Transition, Term | Shared]) -> Model:
    """A model of these terms alone, and of what shares them, for the engine to estimate."""
    rates = dict(terms) | {
        channel.owner: Shared(holder.owner, mirror=draws_of(model)[channel.state].mirror)
        for channel, holder in channels_of(model).items()
        if channel != holder and holder.owner in terms
    }
    bare = evolve(model, motion={}, on_entry={}, noise=None, link="exp", _named=())
    return evolve(bare, rates=rates, transitions=tuple(rates))


def entry_terms(model: Model) -> dict[Transition, Term]:
    parameters = entry_parameters(model).items()
    return {channel.owner: value for channel, value in parameters if isinstance(value, Term)}


def with_entry_terms(model: Model, terms: Mapping[Transition, Term]) -> Model:
    channels = (channel for channel in entry_parameters(model) if channel.owner in terms)
    return with_entry_parameters(model, {channel: terms[channel.owner] for channel in channels})


def with_all_terms(model: Model) -> Model:
    """The model with its entries' terms among its rates, for whatever looks at every term."""
    terms = entry_terms(model)
    if not terms:
        return model
    rates = model.rates if isinstance(model.rates, Mapping) else {("", ""): model.rates}
    transitions = (*(model.transitions or rates), *terms)
    return evolve(model, rates={**rates, **terms}, transitions=transitions, _named=model.states)


def from_all_terms(model: Model, flat: Model) -> Model:
    """The reverse of `with_all_terms`, for a model that has its transitions."""
    rates = {pair: flat.rates[pair] for pair in model.transitions}
    return with_entry_terms(evolve(model, rates=rates, time_unit=flat.time_unit), flat.rates)


def with_lasting_bouts(model: Model) -> Model:
    """Make a bout that begins with a draw last half a frame or more, as it did in the filter."""
    if not (is_tracked(model) and model._interval):
        return model
    dwell = Covariate("dwell in a new bout", NamedVariable("dwell"))
    dead = Tiles(dwell, [0, model._interval / 2, np.inf], coef=[_NEVER, 0])
    terms = terms_of(model).items()
    return with_terms(model, {p: term + dead for p, term in terms if p[0] in draws_of(model)})


def require_entry_values(model: Model) -> None:
    for channel in (channel for channel, value in entry_parameters(model).items() if value is None):
        raise InputError(
            f"on_entry for {channel.state!r} leaves out {channel.owner[1]}. Give it a value, or "
            "fit the model and take fit.model."
        )
