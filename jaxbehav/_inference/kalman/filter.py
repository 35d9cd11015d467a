"""The model's terms within a step: the chance of each branch, and the moments of each draw.

One step of the switching filter, for many stretches of track side by side, one in each lane.

There is a Gaussian for each state. Each follows its law to the middle of the step, and branches
there into every state. The branches follow their new laws, are weighed by their chances and by
the measurement, and those that end in one state are merged.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..._markov.arrays import short_sum
from ..._markov.matrix_exponential import expm
from ..._model import design
from ..._model.animal import Animal, parse_memory
from ..._model.entry_terms import Channel, channels_of, draws_of
from ..._model.memory import faded
from ..._model.model import Model, owner_of
from ..._model.scene import Scene
from . import gaussian, plane
from .gaussian import (
    Gaussian,
    Vector,
    computed_once,
    diagonal,
    linearized,
    outer,
    with_row,
    wrapped,
)
from .series import Series
from .state_space import TIMED, Drawn, Dynamics, Fields, Space, Values, scene_with

Branches = Float[Array, "source target lanes"]


class Belief(NamedTuple):
    """Given the frames so far. The variables and the clocks are also given the state."""

    log_chance: Float[Array, "states lanes"]
    variables: Gaussian
    clocks: dict[str, Float[Array, "states lanes"]]


class Switching(NamedTuple):
    """All that the terms of a model add to a step. `draws` is by target state and variable."""

    log_chance: Branches
    draws: dict[tuple[int, int], Drawn]


class Outcome(NamedTuple):
    belief: Belief
    # Of the measurement, given the earlier ones.
    log_density: Float[Array, " lanes"]
    # The chance of each source, given the target and the frames so far.
    weights: Branches
    wild: Float[Array, " lanes"]


def least_log() -> float:
    """It stands for the logarithm of zero, whose gradient would be NaN."""
    return 0.8 * float(np.log(jnp.finfo(jnp.result_type(float)).tiny))


def angle_in(space: Space) -> int | None:
    return space.index("heading") if "heading" in space.variables else None


def first_belief(space: Space, values: Values, shares: Array, frame: Series) -> Belief:
    """At the start of a track, whose first measurement is taken as given."""
    log_chance = jnp.log(shares)[:, None] + jnp.where(frame.allowed, 0, least_log())
    doubt = frame.doubt + jnp.concatenate([values.tracking, 0 * frame.doubt[space.measured :]])
    mean, doubt = (jnp.repeat(a[:, None], len(shares), axis=1) for a in (frame.guess, doubt))
    clocks = dict.fromkeys(space.clocks, jnp.zeros_like(log_chance))
    return Belief(jax.nn.log_softmax(log_chance, axis=0), Gaussian(mean, diagonal(doubt)), clocks)


def _like(value: Array, other: Array) -> Array:
    """A value for each lane, with the axes of `other`."""
    return value.reshape(*[1] * (other.ndim - 1), -1)


def _aged(dynamics: Dynamics, clocks: Fields, step: Array) -> Fields:
    clocks, step = dict(clocks), _like(step, clocks["dwell"])
    for key, value in clocks.items():
        if key in ("dwell", "time"):
            clocks[key] = value + step
        elif memory := parse_memory(key):
            goal = (np.array(dynamics.names.states) == memory[0])[:, None]
            goal = jnp.broadcast_to(goal, value.shape)
            clocks[key] = faded(key, value, goal, step, dynamics.timescales)
    return clocks


def _lean(
    dynamics: Dynamics, values: Values, start: Gaussian, frame: Series, stride: Vector, doubt: Array
) -> Array:
    """Where to linearise a heading, so that one which is in doubt can still be found."""
    space, (x, y) = dynamics.space, (dynamics.space.index(axis) for axis in "xy")
    seen = plane.in_plane(space, frame.seen)[:, None] - plane.in_plane(space, start.mean)
    variance = (start.covariance[x, x] + start.covariance[y, y]) / 2 + values.tracking[x][None]
    variance += values.lengthwise[None] / 2
    if stride.ndim > seen.ndim:
        seen, variance = seen[:, :, None], variance[:, None]
    return plane.likeliest_turn(plane.in_plane(space, stride), seen, variance, doubt)


def halfway(dynamics: Dynamics, values: Values, belief: Belief, frame: Series) -> Belief:
    """At the moment of a switch, if there is one."""
    start, clocks, lean = belief.variables, belief.clocks, None
    if "time" in frame.scene.me:
        clocks = clocks | {"time": jnp.broadcast_to(frame.scene.me["time"], clocks["dwell"].shape)}
    if dynamics.space.steers:
        angle, step = dynamics.space.index("heading"), frame.exposure[None]
        velocity = dynamics.velocity(values, frame.scene, start.mean, clocks)
        stride = plane.turned(dynamics.space, velocity * step[None], velocity[angle] * step / 2)
        lean = _lean(dynamics, values, start, frame, stride, start.covariance[angle, angle])
    step = frame.moment * frame.exposure
    moved = dynamics.flow(values, frame.scene, start, clocks, step[None], lean)
    return Belief(belief.log_chance, moved, _aged(dynamics, clocks, step))


def branched_clocks(clocks: Fields, dwell: Array | float = 0.0) -> Fields:
    """By source and target. A bout that is new has this `dwell`."""
    count, lanes = clocks["dwell"].shape
    stays = np.eye(count, dtype=bool)[:, :, None]
    clocks = {key: jnp.broadcast_to(v[:, None], (count, count, lanes)) for key, v in clocks.items()}
    return clocks | {
        "dwell": jnp.where(stays, clocks["dwell"], dwell),
        TIMED: jnp.where(stays, clocks[TIMED], 1.0),
    }


class _Switch(NamedTuple):
    """By source and target, just after a switch at the usual moment."""

    variables: Gaussian
    # The variables' velocities under the old law and the new.
    before: Vector
    after: Vector
    # The variables' first two derivatives by a delay of the switch.
    delay: Vector
    bend: Vector
    # The covariance that the draws add to the velocities.
    spread: Array


def _switched(
    dynamics: Dynamics, values: Values, middle: Belief, clocks: Fields, scene: Scene, draws: dict
) -> _Switch:
    old_law = functools.partial(dynamics.velocity, values, scene, clocks=middle.clocks)
    before, linear = linearized(old_law, middle.variables.mean)
    arriving, before, bend = jax.tree.map(
        lambda a: jnp.repeat(a[..., None, :], len(dynamics.laws), axis=-2),
        (middle.variables, before, linear(before)),
    )
    entered, (carried, bend), drawn = dynamics.enter(
        values, scene, arriving, clocks, draws, (before, bend)
    )
    new_law = functools.partial(dynamics.velocity, values, scene, clocks=clocks)
    after, linear = linearized(new_law, entered.mean)
    spread = sum(
        variance[None, None] * outer(linear(with_row(0 * after, row, 1 + 0 * after[0])))
        for row, variance in drawn.items()
    )
    bend += linear(after - 2 * carried)
    return _Switch(entered, before, after, carried - after, bend, jnp.asarray(spread))


def _at_any_moment(switch: _Switch, frame: Series) -> Gaussian:
    """A switch comes anywhere in the step, and what was drawn acts for a time that is unknown."""
    timing = jnp.where(frame.moment < 1, frame.exposure**2 / 12, 0)[None, None, None]
    (mean, covariance), blur = switch.variables, outer(switch.delay) + switch.spread
    return Gaussian(mean + timing * switch.bend / 2, covariance + timing[None] * blur)


def _branches(
    dynamics: Dynamics, values: Values, start: Belief, middle: Belief, frame: Series, draws: dict
) -> tuple[Gaussian, Fields]:
    """By source and target, at the end of the step."""
    space, clocks, lean = dynamics.space, branched_clocks(middle.clocks), None
    switch = _switched(dynamics, values, middle, clocks, frame.scene, draws)
    if space.steers:
        stride = (switch.before + switch.after) * frame.exposure[None, None, None] / 2
        doubt = switch.variables.covariance[space.index("heading"), space.index("heading")]
        lean = _lean(dynamics, values, start.variables, frame, stride, doubt)
        switch = switch._replace(delay=plane.turned(space, switch.delay, lean))
    rest, entered = (1 - frame.moment) * frame.exposure, _at_any_moment(switch, frame)
    ended = dynamics.flow(values, frame.scene, entered, clocks, rest[None, None], lean)
    return ended, _aged(dynamics, clocks, rest)


def _measured(
    space: Space, values: Values, prior: Gaussian, seen: Vector, frame: Series
) -> tuple[Gaussian, Array, Array]:
    """The branches given the measurement, its log density, and the chance that it is wild."""
    surprise = seen - prior.mean[: space.measured]
    if (angle := angle_in(space)) is not None and angle < space.measured:
        surprise = with_row(surprise, angle, wrapped(surprise[angle]))
    errors: tuple = (values.tracking[:, None, None],)
    if space.steers:
        errors = plane.in_body_axes(space, prior, errors[0], values.lengthwise[None, None, None])
    tame, log_tame = gaussian.conditioned(prior, surprise, *errors)
    doubt = jnp.concatenate([frame.reach**2, frame.doubt[space.measured :]])[:, None, None]
    wild, log_wild = gaussian.after_wild_point(prior, surprise, frame.reach[:, None, None], doubt)
    share = jnp.where(jnp.isnan(seen).all(axis=0), 0, values.wild[None, None])
    log_wild += jnp.where(share > 0, jnp.log(jnp.where(share > 0, share, 1)), -1e30)
    log_density = jnp.logaddexp(log_tame + jnp.log1p(-share), log_wild)
    is_wild = jnp.exp(log_wild - log_density)
    return gaussian.blend(tame, wild, is_wild), log_density, is_wild


def _turn(space: Space, start: Belief, end: Gaussian) -> Array:
    if (angle := angle_in(space)) is None:
        return jnp.zeros_like(end.mean[0])
    return wrapped(end.mean[angle] - start.variables.mean[angle][:, None])


def finished(
    dynamics: Dynamics,
    values: Values,
    start: Belief,
    middle: Belief,
    frame: Series,
    switching: Switching,
) -> Outcome:
    space, arena, seen = dynamics.space, dynamics.arena, frame.seen[:, None, None]
    prior, clocks = _branches(dynamics, values, start, middle, frame, switching.draws)
    bounced = None
    if arena is not None and plane.bounces(space):
        seen, bounced = plane.seen_through_wall(arena, space, prior.mean, seen)
    elif arena is not None:
        prior = plane.slid(arena, space, prior)
    posterior, log_fit, is_wild = _measured(space, values, prior, seen, frame)
    log_joint = start.log_chance[:, None] + switching.log_chance + log_fit
    log_target = jax.nn.logsumexp(log_joint, axis=0)
    weights = jnp.exp(log_joint - log_target[None])
    log_target = jnp.where(frame.allowed, log_target, -1e30)
    log_density = jax.nn.logsumexp(log_target, axis=0)
    log_chance = jnp.maximum(log_target - log_density[None], least_log())

    def mean(by_branch: Array) -> Array:
        return short_sum(weights * by_branch, axis=0)

    variables = gaussian.merged(posterior, weights, angle_in(space))
    if arena is not None and bounced is not None:
        turn = mean(_turn(space, start, prior))
        variables = plane.reflected(arena, space, variables, mean(bounced) > 0.5, turn)
    variables = plane.in_bounds(space, variables) if space.steers else variables
    belief = Belief(log_chance, variables, {key: mean(clocks[key]) for key in space.clocks})
    return Outcome(belief, log_density, weights, (jnp.exp(log_chance) * mean(is_wild)).sum(axis=0))


def or_restarted(outcome: Outcome, start: Belief, fresh: Belief, first: Array) -> Outcome:
    """Where a track begins, the step led nowhere, and the state before it is left as it was."""
    weights = jnp.broadcast_to(jnp.exp(start.log_chance)[:, None], outcome.weights.shape)
    nothing = jnp.zeros_like(outcome.wild)
    return jax.tree.map(
        lambda new, old: jnp.where(_like(first, old), new, old),
        Outcome(fresh, nothing, weights, nothing),
        outcome,
    )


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
    chances = expm(generator.reshape(count, count, -1)).reshape(generator.shape)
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
