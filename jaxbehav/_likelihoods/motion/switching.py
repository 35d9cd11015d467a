"""The model's terms within a step: the chance of each branch, and the moments of each draw."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..._model import design
from ..._model.animal import Animal
from ..._model.design import short_sum
from ..._model.entry_terms import Channel, channels_of, draws_of
from ..._model.model import Model, owner_of
from ..hidden.transition import reversible_exponential
from .dynamics import Drawn, Fields, scene_with
from .filter import Belief, Branches, Switching, branched_clocks, least_log
from .gaussian import computed_once, with_row
from .series import Series
from .space import Space

# Far more switches than this in one step leave the same chances.
_MOST_EXPECTED = 1e4
# The transitions' linear predictors, in the animal as each source state has it.
Predictors = Float[Array, "transitions headings source n"]


class Middle(NamedTuple):
    """What the covariates read in each step, given the source state and the frames before."""

    mean: Float[Array, "variables source n"]
    clocks: dict[str, Float[Array, "source n"]]
    heading_sd: Float[Array, "source n"]


def middle_of(space: Space, belief: Belief) -> Middle:
    mean, covariance = belief.variables
    if "heading" not in space.variables:
        return Middle(mean, belief.clocks, jnp.zeros_like(mean[0]))
    variance = covariance[space.index("heading"), space.index("heading")]
    return Middle(mean, belief.clocks, jnp.sqrt(jnp.maximum(variance, 1e-12)))


def even_quantiles(count: int) -> np.ndarray:
    """Equally likely values of a standard normal variable, with its variance."""
    values = scipy.special.ndtri((np.arange(count) + 0.5) / count)
    return values / (values.std() or 1.0)


def fields_in(space: Space, middle: Middle, step: Array, state: int, headings: int) -> Fields:
    """Of an animal in `state`, as headings × source × n. From another source it has just come."""
    fields = dict(zip(space.variables, middle.mean, strict=True)) | middle.clocks
    is_source = (np.arange(len(middle.heading_sd)) == state)[:, None]
    fields["dwell"] = is_source * fields["dwell"] + ~is_source * step[None] / 4
    fields["state"] = 0 * fields["dwell"] + state
    offsets = even_quantiles(headings)[:, None, None]
    fields = {key: value[None] + 0 * offsets for key, value in fields.items()}
    if "heading" in fields:
        fields["heading"] = fields["heading"] + offsets * middle.heading_sd[None]
    return fields


def predictors(model: Model, middle: Middle, series: Series) -> Predictors:
    """A covariate that is missing adds nothing here. Such rows are left out of the rates' fit."""
    found, space, headings = [], series.space, series.headings
    for pair in model.transitions:
        fields = fields_in(space, middle, series.exposure, model.states.index(pair[0]), headings)
        scene, (owner, mirror) = scene_with(series.scene, fields), owner_of(model, pair)
        values = computed_once(design.values_of(model.rates[owner], scene, mirror))
        eta = design.predictor(model.rates[owner], values, scene.present.shape[1])
        found.append(
            computed_once(eta.reshape(fields["state"].shape).astype(series.exposure.dtype))
        )
    return jnp.stack(found) if found else jnp.zeros((0, headings, *middle.heading_sd.shape))


class Pairs(NamedTuple):
    """The transitions, by number, and the states in which a new bout lasts to the next frame."""

    each: tuple[tuple[int, int], ...]
    lasting: tuple[int, ...]

    def can_end(self, count: int) -> np.ndarray:
        """As state × source, whether a bout can end within the step."""
        return np.eye(count, dtype=bool) | ~np.isin(np.arange(count), self.lasting)[:, None]


def pairs_of(model: Model) -> Pairs:
    """A bout within one step moves nothing here, so one that begins with a draw cannot be such."""
    number = model.states.index
    each = tuple((number(a), number(b)) for a, b in model.transitions)
    return Pairs(each, tuple(number(state) for state in draws_of(model)))


def generator_of(
    pairs: Pairs, link: str, etas: Predictors, step: Array
) -> Float[Array, "states states headings source n"]:
    """The rates times the step."""
    count, rates = (
        etas.shape[2],
        design.rate(link, jnp.minimum(etas, 80) if link == "exp" else etas),
    )
    expected = jnp.minimum(rates * step[None, None, None], _MOST_EXPECTED)
    expected *= pairs.can_end(count)[[a for a, _ in pairs.each]][:, None, :, None]
    by_pair, zero = (
        dict(zip(pairs.each, expected, strict=True)),
        jnp.zeros(etas.shape[1:], etas.dtype),
    )
    for state in range(count):
        by_pair[state, state] = -sum((v for (a, _), v in by_pair.items() if a == state), zero)
    return jnp.stack(
        [jnp.stack([by_pair.get((a, b), zero) for b in range(count)]) for a in range(count)]
    )


def log_chances_of(generator: Float[Array, "states states headings source n"]) -> Branches:
    """By the matrix exponential, which allows for bouts that begin and end within the step."""
    count = len(generator)
    chances = reversible_exponential(generator.reshape(count, count, -1)).reshape(generator.shape)
    own = jnp.stack([chances[state, :, :, state] for state in range(count)])
    return jnp.log(short_sum(own, axis=2) / own.shape[2] + np.exp(least_log()))


def arriving_in(space: Space, middle: Middle, state: int) -> Fields:
    """What a draw's covariates read, by source."""
    clocks = {key: value[:, state] for key, value in branched_clocks(middle.clocks).items()}
    fields = dict(zip(space.variables, middle.mean, strict=True)) | clocks
    return fields | {"state": jnp.full_like(middle.heading_sd, state)}


class Moments(NamedTuple):
    """A draw's mean and variance, or their slopes."""

    mean: Float[Array, "source n"]
    variance: Float[Array, "source n"]


def _moments(
    model: Model, channel: Channel, middle: Middle, series: Series, nudge: Array
) -> Moments:
    """With `nudge` added to the channel's parameter, on the scale of its link."""

    def of_animal(me: Animal) -> tuple[Array, Array]:
        draws = draws_of(model)[channel.state]
        law = draws.law_of(channel.variable, me, {channel.name: nudge})
        mean, variance = law._mean_and_variance()  # pyright: ignore
        return draws.sign_of(channel.variable) * mean, variance

    fields = arriving_in(series.space, middle, model.states.index(channel.state))
    found, like = scene_with(series.scene, fields).map(of_animal), middle.heading_sd
    return Moments(*(moment.reshape(like.shape).astype(like.dtype) for moment in found))


def _drawn(model: Model, channel: Channel, middle: Middle, series: Series) -> Drawn:
    row = series.space.index(channel.variable)

    def given(old: Array) -> Moments:
        own = middle._replace(mean=with_row(middle.mean, row, old))
        return _moments(model, channel, own, series, jnp.zeros(()))

    old = middle.mean[row]
    (mean, variance), (slope, _) = jax.jvp(given, (old,), (jnp.ones_like(old),))
    return Drawn(mean - slope * old, slope, variance)


def place_of(model: Model, space: Space, channel: Channel) -> tuple[int, int]:
    """Its key in `Switching.draws`."""
    return model.states.index(channel.state), space.index(channel.variable)


def switching_of(model: Model, middle: Middle, frame: Series, etas: Predictors) -> Switching:
    channels = {place_of(model, frame.space, c): c for c in channels_of(model)}
    draws = {place: _drawn(model, channel, middle, frame) for place, channel in channels.items()}
    generator = generator_of(pairs_of(model), model.link, etas, frame.exposure)
    return Switching(log_chances_of(generator), computed_once(draws))


def slopes_of_moments(model: Model, middle: Middle, series: Series) -> list[Moments]:
    """By each parameter of the draws, on the scale of its link."""
    each = (functools.partial(_moments, model, c, middle, series) for c in channels_of(model))
    return [jax.jvp(moments, (jnp.zeros(()),), (jnp.ones(()),))[1] for moments in each]
