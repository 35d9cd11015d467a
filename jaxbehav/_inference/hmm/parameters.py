"""The parameters of a hidden Markov model, as terms.

In a flat model every parameter is a term that stands among the transitions, so that the regression
treats all alike. A distribution's parameter is owned by (state, "variable.name"), and an initial
probability by (state, "initial").
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._errors import InputError
from ..._model import design
from ..._model.animal import Names, Reads, Scene
from ..._model.calls import basis_reads
from ..._model.distribution import Distribution, Parameter, from_link, to_link
from ..._model.model import Model, Transition, owner_of, terms_of
from ..._model.term import Intercept, Part, Sum, Term, evolve

INITIAL = "initial"
# A value for each slot of dwell and each row. Either axis may have length one.
BySlot = Float[Array, "#slots #n"]


class Place(NamedTuple):
    """Where a parameter that is not a rate belongs. An initial probability has no variable."""

    variable: str | None
    state: str
    name: str
    link: str

    @property
    def owner(self) -> Transition:
        return self.state, INITIAL if self.variable is None else f"{self.variable}.{self.name}"


def distributions_of(model: Model) -> Iterator[tuple[str, str, Distribution]]:
    for variable in model._measured:
        yield from ((variable, s, model.emissions[variable][s]) for s in model.states)


def initial_of(model: Model) -> dict[str, Parameter]:
    return model.initial or dict.fromkeys(model.states, np.array(1 / len(model.states)))


def parameters_of(model: Model) -> dict[Place, Parameter]:
    emissions = {
        Place(variable, state, name, distribution._link(name)): value
        for variable, state, distribution in distributions_of(model)
        for name, value in distribution._parameters().items()
    }
    return emissions | {Place(None, s, INITIAL, "odds"): initial_of(model)[s] for s in model.states}


def with_parameters(model: Model, values: Mapping[Place, Parameter]) -> Model:
    emissions, initial = (
        {v: dict(by_state) for v, by_state in model.emissions.items()},
        model.initial,
    )
    for (variable, state, name, _), value in values.items():
        if variable is None:
            initial = {**(initial or initial_of(model)), state: value}
        else:
            emissions[variable][state] = emissions[variable][state]._with({name: value})
    return evolve(model, emissions=emissions, initial=initial)


def _as_term(place: Place, value: Parameter) -> Term:
    if isinstance(value, Term):
        return value
    known = isinstance(value, np.ndarray)
    return Sum((Intercept(to_link(place.link, value) if known else 0.0),))


def flattened(model: Model) -> Model:
    terms = {place.owner: _as_term(place, value) for place, value in parameters_of(model).items()}
    rates = {**model.rates, **terms}
    return evolve(
        model, rates=rates, transitions=tuple(dict.fromkeys((*model.transitions, *terms)))
    )


def unflattened(flat: Model, like: Model, numbers: bool = True) -> Model:
    """Give `like` the flat model's terms. Without `numbers`, its numbers stay as they are."""
    values = {}
    for place, given in parameters_of(like).items():
        term = flat.rates[place.owner]
        if isinstance(given, Term):
            values[place] = term
        elif numbers:
            values[place] = np.asarray(from_link(place.link, term.parts[0].coef))
    rates = {pair: flat.rates[pair] for pair in like.transitions}
    return with_parameters(evolve(like, rates=rates, time_unit=flat.time_unit), values)


def require_values(model: Model) -> None:
    for place, value in parameters_of(model).items():
        if value is None:
            raise InputError(
                f"{place.owner[1]} has no value in state {place.state!r}. Fit the model and use "
                "fit.model, or give each parameter a number."
            )


def reads_of(term: Term, names: Names) -> Reads:
    reads = Reads()
    for basis in term.bases:
        basis_reads(basis, names, reads)
    return reads


def scene_for(part: Part, scene: Scene, dwell: Float[Array, "slots n"] | None) -> Scene:
    """For a part that reads dwell, repeat the scene for each slot, end to end."""
    if dwell is None or "dwell" not in reads_of(part, scene.names).own:
        return scene

    def repeated(array: Array) -> Array:
        return jnp.concatenate([array] * len(dwell), axis=-1)

    me = {key: repeated(values) for key, values in scene.me.items()} | {"dwell": dwell.ravel()}
    others = {key: repeated(values) for key, values in scene.others.items()}
    return Scene(me, others, repeated(scene.present), scene.names)


def predictor_of(
    term: Term, scene: Scene, dwell: Array | None = None, mirror: tuple[str, ...] = ()
) -> BySlot:
    count, total = scene.present.shape[1], jnp.zeros((1, 1))
    for part in (part for part in term.parts if part.coef is not None):
        rows = scene_for(part, scene, dwell)
        length = rows.present.shape[1] if part.factors else 1
        eta = design.predictor(part, design.values_of(part, rows, mirror), length)
        total = total + eta.reshape(-1, min(count, length))
    return total


def _predictors_of_alike(
    terms: Sequence[Term], scene: Scene, dwell: Array | None, mirror: tuple[str, ...]
) -> list[BySlot]:
    if len(terms) == 1 or not terms[0].bases:
        return [predictor_of(term, scene, dwell, mirror) for term in terms]
    arrays = [eqx.filter(term, eqx.is_array) for term in terms]

    def predictor(arrays: Term) -> BySlot:
        return predictor_of(eqx.combine(arrays, terms[0]), scene, dwell, mirror)

    return list(jax.vmap(predictor)(jax.tree.map(lambda *each: jnp.stack(each), *arrays)))


def predictors_of(
    terms: Sequence[tuple[Term, tuple[str, ...]]], scene: Scene, dwell: Array | None = None
) -> list[BySlot]:
    """Each term comes with its mirror. Those that differ only in their numbers are traced once."""
    outlines = [(design.outline_of(term), mirror) for term, mirror in terms]
    firsts, etas = list(map(outlines.index, outlines)), {}
    for first in dict.fromkeys(firsts):
        alike = [number for number, other in enumerate(firsts) if other == first]
        each = _predictors_of_alike([terms[n][0] for n in alike], scene, dwell, terms[first][1])
        etas.update(zip(alike, each, strict=True))
    return [etas[number] for number in range(len(terms))]


def rate_predictors(model: Model, scene: Scene, dwell: Array | None) -> list[BySlot]:
    """The predictors are in the order of the transitions."""
    owners = (owner_of(model, pair) for pair in model.transitions)
    terms = [(terms_of(model)[owner], mirror) for owner, mirror in owners]
    return predictors_of(terms, scene, dwell)


def evaluated(distributions: Sequence[Distribution], scene: Scene) -> list[Distribution]:
    """Put an array for each parameter."""
    values = (value for each in distributions for value in each._parameters().values())
    etas = iter(predictors_of([(value, ()) for value in values if isinstance(value, Term)], scene))

    def at_rows(link: str, value: Parameter) -> Array:
        if isinstance(value, Term):
            return from_link(link, next(etas)[0])
        return jnp.atleast_1d(jnp.asarray(value, float))

    return [
        each._with({name: at_rows(each._link(name), v) for name, v in each._parameters().items()})
        for each in distributions
    ]


def lacks_covariate(model: Model, variable: str, scene: Scene) -> Array:
    """Mark the rows at which some state's distribution of this variable is not known."""
    values = (value for place, value in parameters_of(model).items() if place.variable == variable)
    return design.lacks_values([value for value in values if isinstance(value, Term)], scene)
