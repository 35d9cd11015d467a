"""One step of a switching extended Kalman filter, for many stretches of track side by side.

The filter is the generalised pseudo-Bayesian one of order two, GPB2 (Bar-Shalom, Li and Kirubarajan
2001), which is also known as Kim's filter (Kim 1994). It keeps a Gaussian for each state.

1. Predict. Each Gaussian follows its state's law to the middle of the step.
2. Branch. Each switches into every state, and follows the new law to the end of the step.
3. Update. Each branch is conditioned on the measurement, and weighed by Bayes' rule.
4. Collapse. The branches that end in one state become one Gaussian, by matching moments.

The second half of the file has what the model's terms add to a step: the probability of each
branch, and the moments of what is drawn on entering a state.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..._markov.arrays import short_sum
from ..._markov.matrix_exponential import expm
from ..._model import design
from ..._model.animal import Animal, Scene, parse_memory
from ..._model.entry_terms import Channel, channels_of, draws_of
from ..._model.memory import faded
from ..._model.model import Model, owner_of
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
from .series import FrameSeries
from .state_space import TIMED, AffineDraw, Dynamics, Fields, Params, Space, scene_with

Branches = Float[Array, "source target lanes"]
# Far more switches than this in one step leave the same probabilities.
_MOST_EXPECTED = 1e4
# The transitions' linear predictors, in the animal as each source state has it.
Predictors = Float[Array, "transitions headings source n"]


class Belief(NamedTuple):
    """What the frames so far tell. The variables and the clocks are also given the state."""

    log_probability: Float[Array, "states lanes"]
    variables: Gaussian
    clocks: dict[str, Float[Array, "states lanes"]]


class StepTerms(NamedTuple):
    """All that the terms of a model add to a step. `draws` is by target state and variable."""

    log_probability: Branches
    draws: dict[tuple[int, int], AffineDraw]


class Outcome(NamedTuple):
    belief: Belief
    # This is the measurement's, given the earlier ones.
    log_density: Float[Array, " lanes"]
    # The backward kernel: the probability of each source, given the target and the frames so far.
    weights: Branches


def least_log() -> float:
    """Stand in for the logarithm of zero, whose gradient would be NaN."""
    return 0.8 * float(np.log(jnp.finfo(jnp.result_type(float)).tiny))


def angle_in(space: Space) -> int | None:
    return space.index("heading") if "heading" in space.variables else None


def first_belief(space: Space, values: Params, shares: Array, frame: FrameSeries) -> Belief:
    """Start a track, whose first measurement is taken as given."""
    logs = jnp.log(shares)[:, None] + jnp.where(frame.allowed, 0, least_log())
    variance = frame.initial_variance
    variance = variance + jnp.concatenate([values.tracking, 0 * variance[space.measured :]])
    mean, variance = (
        jnp.repeat(a[:, None], len(shares), axis=1) for a in (frame.initial_mean, variance)
    )
    clocks = dict.fromkeys(space.clocks, jnp.zeros_like(logs))
    return Belief(jax.nn.log_softmax(logs, axis=0), Gaussian(mean, diagonal(variance)), clocks)


def _by_lane(value: Array, other: Array) -> Array:
    """Give a value for each lane the axes of `other`."""
    return value.reshape(*[1] * (other.ndim - 1), -1)


def _aged(dynamics: Dynamics, clocks: Fields, step: Array) -> Fields:
    clocks, step = dict(clocks), _by_lane(step, clocks["dwell"])
    for key, value in clocks.items():
        if key in ("dwell", "time"):
            clocks[key] = value + step
        elif memory := parse_memory(key):
            goal = (np.array(dynamics.names.states) == memory[0])[:, None]
            goal = jnp.broadcast_to(goal, value.shape)
            clocks[key] = faded(key, value, goal, step, dynamics.timescales)
    return clocks


def _heading_offset(
    dynamics: Dynamics,
    values: Params,
    start: Gaussian,
    frame: FrameSeries,
    stride: Vector,
    heading_variance: Array,
) -> Array:
    """Choose where to linearise a heading, so that an uncertain one can still be found."""
    space, (x, y) = dynamics.space, (dynamics.space.index(axis) for axis in "xy")
    observed = plane.in_plane(space, frame.observed)[:, None] - plane.in_plane(space, start.mean)
    variance = (start.covariance[x, x] + start.covariance[y, y]) / 2 + values.tracking[x][None]
    variance += values.lengthwise[None] / 2
    if stride.ndim > observed.ndim:
        observed, variance = observed[:, :, None], variance[:, None]
    return plane.likeliest_turn(plane.in_plane(space, stride), observed, variance, heading_variance)


def predict_to_middle(
    dynamics: Dynamics, values: Params, belief: Belief, frame: FrameSeries
) -> Belief:
    """Predict to the moment of a switch, if there is one."""
    start, clocks, offset = belief.variables, belief.clocks, None
    if "time" in frame.scene.me:
        clocks = clocks | {"time": jnp.broadcast_to(frame.scene.me["time"], clocks["dwell"].shape)}
    if dynamics.space.steers:
        angle, step = dynamics.space.index("heading"), frame.exposure[None]
        velocity = dynamics.velocity(values, frame.scene, start.mean, clocks)
        stride = plane.turned(dynamics.space, velocity * step[None], velocity[angle] * step / 2)
        offset = _heading_offset(
            dynamics, values, start, frame, stride, start.covariance[angle, angle]
        )
    step = frame.moment * frame.exposure
    moved = dynamics.flow(values, frame.scene, start, clocks, step[None], offset)
    return Belief(belief.log_probability, moved, _aged(dynamics, clocks, step))


def branched_clocks(clocks: Fields, dwell: Array | float = 0.0) -> Fields:
    """Return the clocks by source and target. A bout that is new has this `dwell`."""
    count, lanes = clocks["dwell"].shape
    stays = np.eye(count, dtype=bool)[:, :, None]
    clocks = {key: jnp.broadcast_to(v[:, None], (count, count, lanes)) for key, v in clocks.items()}
    return clocks | {
        "dwell": jnp.where(stays, clocks["dwell"], dwell),
        TIMED: jnp.where(stays, clocks[TIMED], 1.0),
    }


class _AfterSwitch(NamedTuple):
    """Each branch just after a switch at the usual moment, by source and target."""

    variables: Gaussian
    # The variables' velocities under the old law and the new.
    before: Vector
    after: Vector
    # The variables' first and second derivatives by a delay of the switch.
    first_order: Vector
    second_order: Vector
    # The covariance that the draws add to the velocities.
    of_draws: Array


def _switched(
    dynamics: Dynamics, values: Params, middle: Belief, clocks: Fields, scene: Scene, draws: dict
) -> _AfterSwitch:
    old_law = functools.partial(dynamics.velocity, values, scene, clocks=middle.clocks)
    before, linear = linearized(old_law, middle.variables.mean)
    arriving, before, second = jax.tree.map(
        lambda a: jnp.repeat(a[..., None, :], len(dynamics.laws), axis=-2),
        (middle.variables, before, linear(before)),
    )
    entered, (carried, second), drawn = dynamics.enter(
        values, scene, arriving, clocks, draws, (before, second)
    )
    new_law = functools.partial(dynamics.velocity, values, scene, clocks=clocks)
    after, linear = linearized(new_law, entered.mean)
    of_draws = sum(
        variance[None, None] * outer(linear(with_row(0 * after, row, 1 + 0 * after[0])))
        for row, variance in drawn.items()
    )
    second += linear(after - 2 * carried)
    return _AfterSwitch(entered, before, after, carried - after, second, jnp.asarray(of_draws))


def _at_any_moment(switch: _AfterSwitch, frame: FrameSeries) -> Gaussian:
    """A switch comes anywhere in the step, and what was drawn acts for a time that is unknown."""
    timing = jnp.where(frame.moment < 1, frame.exposure**2 / 12, 0)[None, None, None]
    (mean, covariance), blur = switch.variables, outer(switch.first_order) + switch.of_draws
    return Gaussian(mean + timing * switch.second_order / 2, covariance + timing[None] * blur)


def _predict_branches(
    dynamics: Dynamics,
    values: Params,
    start: Belief,
    middle: Belief,
    frame: FrameSeries,
    draws: dict,
) -> tuple[Gaussian, Fields]:
    """Predict from the middle of the step to its end, by source and target."""
    space, clocks, offset = dynamics.space, branched_clocks(middle.clocks), None
    switch = _switched(dynamics, values, middle, clocks, frame.scene, draws)
    if space.steers:
        stride = (switch.before + switch.after) * frame.exposure[None, None, None] / 2
        angle = space.index("heading")
        heading_variance = switch.variables.covariance[angle, angle]
        offset = _heading_offset(dynamics, values, start.variables, frame, stride, heading_variance)
        switch = switch._replace(first_order=plane.turned(space, switch.first_order, offset))
    rest, entered = (1 - frame.moment) * frame.exposure, _at_any_moment(switch, frame)
    ended = dynamics.flow(values, frame.scene, entered, clocks, rest[None, None], offset)
    return ended, _aged(dynamics, clocks, rest)


def _update(
    space: Space, values: Params, prior: Gaussian, observed: Vector, frame: FrameSeries
) -> tuple[Gaussian, Array]:
    """Condition each branch on a measurement that may be an outlier, and give its log density."""
    innovation = observed - prior.mean[: space.measured]
    if (angle := angle_in(space)) is not None and angle < space.measured:
        innovation = with_row(innovation, angle, wrapped(innovation[angle]))
    R, H = values.tracking[:, None, None], operator.getitem
    if space.steers:
        R, H = plane.in_body_axes(space, prior, R, values.lengthwise[None, None, None])
    inlier, log_inlier = gaussian.kalman_update(prior, innovation, R, H)

    scale, hidden = frame.outlier_scale, frame.initial_variance[space.measured :]
    most_variance = jnp.concatenate([scale**2, hidden])[:, None, None]
    outlier, log_outlier = gaussian.outlier_update(
        prior, innovation, scale[:, None, None], most_variance
    )

    share = jnp.where(jnp.isnan(observed).all(axis=0), 0, values.outliers[None, None])
    log_outlier += jnp.where(share > 0, jnp.log(jnp.where(share > 0, share, 1)), -1e30)
    log_density = jnp.logaddexp(log_inlier + jnp.log1p(-share), log_outlier)
    return gaussian.collapse_two(inlier, outlier, jnp.exp(log_outlier - log_density)), log_density


def _turn(space: Space, start: Belief, end: Gaussian) -> Array:
    if (angle := angle_in(space)) is None:
        return jnp.zeros_like(end.mean[0])
    return wrapped(end.mean[angle] - start.variables.mean[angle][:, None])


def finish_step(
    dynamics: Dynamics,
    values: Params,
    start: Belief,
    middle: Belief,
    frame: FrameSeries,
    terms: StepTerms,
) -> Outcome:
    """Branch, predict to the end of the step, update, and collapse."""
    space, arena, observed = dynamics.space, dynamics.arena, frame.observed[:, None, None]
    prior, clocks = _predict_branches(dynamics, values, start, middle, frame, terms.draws)
    bounced = None
    if arena is not None and plane.bounces(space):
        observed, bounced = plane.seen_through_wall(arena, space, prior.mean, observed)
    elif arena is not None:
        prior = plane.slid(arena, space, prior)
    posterior, log_fit = _update(space, values, prior, observed, frame)

    # Weigh the branches by Bayes' rule.
    log_joint = start.log_probability[:, None] + terms.log_probability + log_fit
    log_target = jax.nn.logsumexp(log_joint, axis=0)
    weights = jnp.exp(log_joint - log_target[None])
    log_target = jnp.where(frame.allowed, log_target, -1e30)
    log_density = jax.nn.logsumexp(log_target, axis=0)
    log_probability = jnp.maximum(log_target - log_density[None], least_log())

    def mean(by_branch: Array) -> Array:
        return short_sum(weights * by_branch, axis=0)

    # Collapse those that end in one state.
    variables = gaussian.collapse(posterior, weights, angle_in(space))
    if arena is not None and bounced is not None:
        turn = mean(_turn(space, start, prior))
        variables = plane.reflected(arena, space, variables, mean(bounced) > 0.5, turn)
    variables = plane.in_bounds(space, variables) if space.steers else variables
    belief = Belief(log_probability, variables, {key: mean(clocks[key]) for key in space.clocks})
    return Outcome(belief, log_density, weights)


def or_restarted(outcome: Outcome, start: Belief, fresh: Belief, first: Array) -> Outcome:
    """Where a track begins, the step led nowhere, and the state before it is left as it was."""
    weights = jnp.broadcast_to(jnp.exp(start.log_probability)[:, None], outcome.weights.shape)
    return jax.tree.map(
        lambda new, old: jnp.where(_by_lane(first, old), new, old),
        Outcome(fresh, jnp.zeros_like(outcome.log_density), weights),
        outcome,
    )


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
    """Return equally likely values of a standard normal variable, with its variance."""
    values = scipy.special.ndtri((np.arange(count) + 0.5) / count)
    return values / (values.std() or 1.0)


def fields_in(space: Space, middle: Middle, step: Array, state: int, headings: int) -> Fields:
    """Return those of an animal in `state`, as headings × source × n.

    From another source, the animal has just come.
    """
    fields = dict(zip(space.variables, middle.mean, strict=True)) | middle.clocks
    is_source = (np.arange(len(middle.heading_sd)) == state)[:, None]
    fields["dwell"] = is_source * fields["dwell"] + ~is_source * step[None] / 4
    fields["state"] = 0 * fields["dwell"] + state
    offsets = even_quantiles(headings)[:, None, None]
    fields = {key: value[None] + 0 * offsets for key, value in fields.items()}
    if "heading" in fields:
        fields["heading"] = fields["heading"] + offsets * middle.heading_sd[None]
    return fields


def predictors(model: Model, middle: Middle, series: FrameSeries) -> Predictors:
    """A covariate that is missing adds nothing here. Such rows are left out of the rates' fit."""
    etas, space, headings = [], series.space, series.headings
    for pair in model.transitions:
        fields = fields_in(space, middle, series.exposure, model.states.index(pair[0]), headings)
        scene, (owner, mirror) = scene_with(series.scene, fields), owner_of(model, pair)
        values = computed_once(design.values_of(model.rates[owner], scene, mirror))
        eta = design.predictor(model.rates[owner], values, scene.present.shape[1])
        etas.append(computed_once(eta.reshape(fields["state"].shape).astype(series.exposure.dtype)))
    return jnp.stack(etas) if etas else jnp.zeros((0, headings, *middle.heading_sd.shape))


class Switches(NamedTuple):
    """The transitions, by number, and the states in which a new bout lasts to the next frame."""

    each: tuple[tuple[int, int], ...]
    lasting: tuple[int, ...]

    def can_end(self, count: int) -> np.ndarray:
        """Say whether a bout can end within the step, as state × source."""
        return np.eye(count, dtype=bool) | ~np.isin(np.arange(count), self.lasting)[:, None]


def pairs_of(model: Model) -> Switches:
    """A bout within one step moves nothing here, so one that begins with a draw cannot be such."""
    number = model.states.index
    each = tuple((number(a), number(b)) for a, b in model.transitions)
    return Switches(each, tuple(number(state) for state in draws_of(model)))


def generator_of(
    pairs: Switches, link: str, etas: Predictors, step: Array
) -> Float[Array, "states states headings source n"]:
    """Return Q dt: the rates times the step."""
    count, zero = etas.shape[2], jnp.zeros(etas.shape[1:], etas.dtype)
    rates = design.rate(link, jnp.minimum(etas, 80) if link == "exp" else etas)
    expected = jnp.minimum(rates * step[None, None, None], _MOST_EXPECTED)
    expected *= pairs.can_end(count)[[a for a, _ in pairs.each]][:, None, :, None]
    by_pair = dict(zip(pairs.each, expected, strict=True))
    for state in range(count):
        by_pair[state, state] = -sum((v for (a, _), v in by_pair.items() if a == state), zero)
    return jnp.stack(
        [jnp.stack([by_pair.get((a, b), zero) for b in range(count)]) for a in range(count)]
    )


def log_transitions_of(generator: Float[Array, "states states headings source n"]) -> Branches:
    """The matrix exponential allows for bouts that begin and end within the step."""
    count = len(generator)
    transitions = expm(generator.reshape(count, count, -1)).reshape(generator.shape)
    by_source = jnp.stack([transitions[state, :, :, state] for state in range(count)])
    return jnp.log(short_sum(by_source, axis=2) / by_source.shape[2] + np.exp(least_log()))


def arriving_in(space: Space, middle: Middle, state: int) -> Fields:
    """Return what a draw's covariates read, by source."""
    clocks = {key: value[:, state] for key, value in branched_clocks(middle.clocks).items()}
    fields = dict(zip(space.variables, middle.mean, strict=True)) | clocks
    return fields | {"state": jnp.full_like(middle.heading_sd, state)}


class DrawMoments(NamedTuple):
    """A draw's mean and variance, or their derivatives."""

    mean: Float[Array, "source n"]
    variance: Float[Array, "source n"]


def _moments(
    model: Model, channel: Channel, middle: Middle, series: FrameSeries, nudge: Array
) -> DrawMoments:
    """`nudge` is added to the channel's parameter, on the scale of its link."""

    def of_animal(me: Animal) -> tuple[Array, Array]:
        draws = draws_of(model)[channel.state]
        distribution = draws.distribution_of(channel.variable, me, {channel.name: nudge})
        mean, variance = distribution._mean_and_variance()  # pyright: ignore
        return draws.sign_of(channel.variable) * mean, variance

    fields = arriving_in(series.space, middle, model.states.index(channel.state))
    moments, like = scene_with(series.scene, fields).map(of_animal), middle.heading_sd
    return DrawMoments(*(moment.reshape(like.shape).astype(like.dtype) for moment in moments))


def _drawn(model: Model, channel: Channel, middle: Middle, series: FrameSeries) -> AffineDraw:
    row = series.space.index(channel.variable)

    def given(old: Array) -> DrawMoments:
        moved = middle._replace(mean=with_row(middle.mean, row, old))
        return _moments(model, channel, moved, series, jnp.zeros(()))

    old = middle.mean[row]
    (mean, variance), (slope, _) = jax.jvp(given, (old,), (jnp.ones_like(old),))
    return AffineDraw(mean - slope * old, slope, variance)


def place_of(model: Model, space: Space, channel: Channel) -> tuple[int, int]:
    """Return the channel's key in `StepTerms.draws`."""
    return model.states.index(channel.state), space.index(channel.variable)


def step_terms(model: Model, middle: Middle, frame: FrameSeries, etas: Predictors) -> StepTerms:
    channels = {place_of(model, frame.space, c): c for c in channels_of(model)}
    draws = {place: _drawn(model, channel, middle, frame) for place, channel in channels.items()}
    generator = generator_of(pairs_of(model), model.link, etas, frame.exposure)
    return StepTerms(log_transitions_of(generator), computed_once(draws))


def derivatives_of_moments(model: Model, middle: Middle, series: FrameSeries) -> list[DrawMoments]:
    """Differentiate by each parameter of the draws, on the scale of its link."""
    each = (functools.partial(_moments, model, c, middle, series) for c in channels_of(model))
    return [jax.jvp(moments, (jnp.zeros(()),), (jnp.ones(()),))[1] for moments in each]
