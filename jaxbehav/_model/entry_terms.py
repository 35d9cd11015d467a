"""The parameters of the distributions in `on_entry`, as terms that stand beside the rates."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .bases import Tiles
from .covariate import Covariate, Variable
from .distribution import Parameter, to_link
from .draws import Draws
from .model import Model, Transition, is_tracked, terms_of, with_terms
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
    return {s: entry for s, entry in sorted(model.on_entry.items()) if isinstance(entry, Draws)}


def entry_parameters(model: Model) -> dict[Channel, Parameter]:
    """A mass at zero that was left out is no parameter: there is none."""
    return {
        Channel(state, variable, name, law._link(name)): value
        for state, draws in draws_of(model).items()
        for variable, law in sorted(draws.distributions.items())
        for name, value in law._parameters().items()
        if not (name == "zero" and value is None)
    }


def level_of(channel: Channel, parameter: object) -> float:
    """On the scale of the link."""
    if isinstance(parameter, Term):
        return float(parameter.parts[0].coef)
    return float(to_link(channel.link, np.asarray(parameter)))


def with_entry_parameters(model: Model, values: Mapping[Channel, Parameter]) -> Model:
    entries = dict(model.on_entry)
    for (state, variable, name, _), value in values.items():
        laws = dict(entries[state].distributions)  # pyright: ignore
        laws[variable] = laws[variable]._with({name: value})
        entries[state] = evolve(entries[state], distributions=laws)
    return evolve(model, on_entry=entries)


def as_rates(model: Model, terms: Mapping[Transition, Term]) -> Model:
    """A model of these terms alone, for the engine to bind and to estimate."""
    bare = evolve(model, motion={}, on_entry={}, noise=None, link="exp", _named=())
    return evolve(bare, rates=dict(terms), transitions=tuple(terms))


def entry_terms(model: Model) -> dict[Transition, Term]:
    found = entry_parameters(model).items()
    return {channel.owner: value for channel, value in found if isinstance(value, Term)}


def with_entry_terms(model: Model, terms: Mapping[Transition, Term]) -> Model:
    channels = (channel for channel in entry_parameters(model) if channel.owner in terms)
    return with_entry_parameters(model, {channel: terms[channel.owner] for channel in channels})


def with_all_terms(model: Model) -> Model:
    """With the entries' terms among its rates, for whatever looks at every term."""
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
    """As the filter that fitted it had them: a bout that begins with a draw lasts half a frame."""
    if not (is_tracked(model) and model._interval):
        return model
    dwell = Covariate("dwell in a new bout", Variable("dwell"))
    dead = Tiles(dwell, [0, model._interval / 2, np.inf], coef=[_NEVER, 0])
    terms = terms_of(model).items()
    return with_terms(model, {p: term + dead for p, term in terms if p[0] in draws_of(model)})


def require_entry_values(model: Model) -> None:
    for channel in (channel for channel, value in entry_parameters(model).items() if value is None):
        raise InputError(
            f"on_entry for {channel.state!r} leaves out {channel.owner[1]}. Give it a value, or "
            "fit the model and take fit.model."
        )
