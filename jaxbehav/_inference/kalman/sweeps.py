"""Sweeps of the filter over all the rows, and their gradients.

The rows are cut into windows that run side by side. Each starts from where the one before it ended
in the last sweep, and reads its neighbours as they were in that sweep. Both depend only on earlier
frames, and the filter soon forgets its start, so a few sweeps agree with one pass through all the
frames in order.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._devices import is_cpu
from ..._machine import accepted, compiler_options, in_threads, once, quick_to_compile
from ..._markov.arrays import from_lanes, into_lanes, short_sum
from ..._model.animal import PREVIOUS, PROBABILITY, Reads, Scene
from ..._model.calls import entry_reads, motion_reads
from ..._model.entry_terms import draws_of
from ..._model.kernels import kernel
from ..._model.model import Model
from ..._model.term import evolve
from ..._rows.chunks import joined, taken
from ..._rows.plan import Plan
from ..hmm.row_probabilities import shares_of
from . import filter, gaussian
from .filter import (
    Belief,
    Branches,
    Middle,
    Outcome,
    Predictors,
    StepTerms,
    angle_in,
    middle_of,
    predictors,
    step_terms,
)
from .series import FrameLayout, FrameSeries
from .state_space import AffineDraw, Dynamics, Params, Space, values_of

# The later frames move a mean by at most this many standard deviations.
_MOST_SHIFT = 8.0
FRAMES = 64
# Sweeps agree once the log-likelihood changes by less than this for each row.
_SETTLED, _MOST_SWEEPS = 1e-4, 12
# Where the heading is this uncertain for over a tenth of the time, rates are averaged over it.
_VAGUE_HEADING, _HEADINGS = 0.5, 7


class Filtered(NamedTuple):
    """For each row, what is known from the frames up to its own."""

    log_density: Float[Array, " n"]
    probabilities: Float[Array, "states n"]
    weights: Branches
    # These use only the frames before it.
    middle: Middle
    etas: Predictors
    terms: StepTerms


class Gradients(NamedTuple):
    """The gradient of the log-likelihood: by lane for the first two, and by row for the rest."""

    values: Params
    start: Belief
    draws: dict[tuple[int, int], AffineDraw]
    # This is by each branch's log probability.
    branches: Branches
    # The variables' means given the later frames too, as far as the cotangents tell of those.
    smoothed: Float[Array, "variables n"]


def _for_each_lane(values: Params, lanes: int) -> Params:
    return jax.tree.map(lambda a: jnp.repeat(a[..., None], lanes, axis=-1), values)


def first_beliefs(values: Params, shares: Array, frames: FrameSeries) -> Belief:
    """Start windows at these rows, while nothing is known of the rows before."""
    return filter.first_belief(
        frames.space, _for_each_lane(values, len(frames.first)), shares, frames
    )


def blank(space: Space, states: int) -> Belief:
    """Stand in for the belief before one window that begins with a track."""
    size, ones = len(space.variables), jnp.ones((states, 1))
    variables = gaussian.Gaussian(jnp.ones((size, states, 1)), jnp.zeros((size, size, states, 1)))
    return Belief(-ones * jnp.log(states), variables, dict.fromkeys(space.clocks, ones))


def _finish_or_restart(
    dynamics: Dynamics,
    values: Params,
    shares: Array,
    beliefs: tuple[Belief, Belief],
    frame: FrameSeries,
    terms: StepTerms,
) -> Outcome:
    outcome = filter.finish_step(dynamics, values, *beliefs, frame, terms)
    fresh = filter.first_belief(dynamics.space, values, shares, frame)
    return filter.or_restarted(outcome, beliefs[0], fresh, frame.first)


def forward(
    model: Model,
    dynamics: Dynamics,
    values: Params,
    shares: Array,
    starts: Belief,
    series: FrameSeries,
) -> tuple[Belief, Filtered]:
    """Filter each window. Return the belief at its end, and the results of its rows."""
    lanes = starts.log_probability.shape[-1]
    values = _for_each_lane(values, lanes)

    def step(belief: Belief, frame: FrameSeries) -> tuple[Belief, Filtered]:
        halfway = filter.predict_to_middle(dynamics, values, belief, frame)
        middle = middle_of(dynamics.space, halfway)
        etas = predictors(model, middle, frame)
        terms = step_terms(model, middle, frame, etas)
        belief, log_density, weights = _finish_or_restart(
            dynamics, values, shares, (belief, halfway), frame, terms
        )
        probabilities = jnp.exp(belief.log_probability)
        return belief, Filtered(log_density, probabilities, weights, middle, etas, terms)

    ends, filtered = jax.lax.scan(jax.checkpoint(step), starts, into_lanes(series, lanes))
    return ends, from_lanes(filtered)


def _tilted(dynamics: Dynamics, belief: Belief, tilt: Array) -> tuple[Belief, tuple]:
    """Multiply the belief by exp(tilt · variables), to first order. Also give its moments.

    The gradient of the later frames' log-likelihood by `tilt` is how far they move that mean.
    """
    (means, covariance), probabilities = belief.variables, jnp.exp(belief.log_probability)
    mean, apart = gaussian.centered(means, probabilities, filter.angle_in(dynamics.space))
    apart, P = jax.lax.stop_gradient((apart, covariance))
    log_probability = belief.log_probability + short_sum(apart * tilt[:, None], axis=0)
    means += short_sum(P * tilt[:, None, None], axis=0)
    variance = short_sum(probabilities[None] * (gaussian.variances_of(P) + apart**2), axis=1)
    return Belief(log_probability, gaussian.Gaussian(means, covariance), belief.clocks), (
        mean,
        variance,
    )


def backward(
    dynamics: Dynamics,
    values: Params,
    shares: Array,
    starts: Belief,
    series: FrameSeries,
    terms: StepTerms,
    cotangents: tuple[Belief, Float[Array, " n"]],
) -> Gradients:
    """Differentiate `forward`. It is given what the terms did, so it compiles once for any rates.

    `cotangents` are the gradient of what comes after each window, and the weight of each row.
    """
    lanes = starts.log_probability.shape[-1]
    frames = into_lanes(series, lanes)

    def run(values: Params, starts: Belief, terms: StepTerms, tilts: Array) -> tuple[tuple, tuple]:
        def step(belief: Belief, given: tuple) -> tuple[Belief, tuple]:
            frame, terms, tilt = given
            beliefs = belief, filter.predict_to_middle(dynamics, values, belief, frame)
            outcome = _finish_or_restart(dynamics, values, shares, beliefs, frame, terms)
            belief, moments = _tilted(dynamics, outcome.belief, tilt)
            return belief, (outcome.log_density, moments)

        given = frames, terms, tilts
        ends, (log_density, moments) = jax.lax.scan(jax.checkpoint(step), starts, given)
        return (ends, log_density), moments

    given = _for_each_lane(values, lanes), starts, into_lanes(terms, lanes), 0 * frames.initial_mean
    _, pulled_back, (means, variances) = jax.vjp(run, *given, has_aux=True)
    by_values, by_start, by_terms, shifts = pulled_back(
        (cotangents[0], into_lanes(cotangents[1], lanes))
    )
    # Where the filter turned on a hair, as at rest, its gradient says nothing of the later frames.
    is_sane = (shifts**2 <= _MOST_SHIFT**2 * variances + 1e-30).all(axis=1, keepdims=True)
    smoothed = means + jnp.where(is_sane, shifts, 0)
    return Gradients(
        by_values, by_start, *from_lanes((by_terms.draws, by_terms.log_probability, smoothed))
    )


@once
def _cpu_options() -> dict[str, Any]:
    """Chunks run on a core each, and XLA's older emitters compile these in half the time."""
    options = compiler_options(True) | quick_to_compile()
    # A library call costs more than these short sums do.
    options |= accepted({"xla_cpu_experimental_ynn_fusion_type": ""})
    # This pass would undo `computed_once`.
    skipped = options.get("xla_disable_hlo_passes", "") + ",cse_barrier_expander"
    return options | accepted({"xla_disable_hlo_passes": skipped.lstrip(",")})


@once
def compiled(function: Callable) -> Callable:
    return kernel(function, compiler_options=_cpu_options() if is_cpu() else {})


def in_parallel(work: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    return in_threads(
        lambda item, _: jax.device_get(work(item)), list(items), lambda: None, not is_cpu()
    )


def as_kernels_need(model: Model) -> Model:
    """Strip the laws and the noise, which reach the kernels as `Params`."""
    draws = {state: model.on_entry[state] for state in draws_of(model)}
    bare = evolve(model, motion={}, on_entry=draws, arena=None, noise=None, time_unit=None)
    return evolve(bare, _shares=None, _interval=None, _length_unit=None, _named=model.states)


class SweepStart(NamedTuple):
    """What a sweep takes from the one before: each window's belief, and the animals' values."""

    beliefs: Belief | None = None
    known: dict[str, np.ndarray] | None = None


@dataclasses.dataclass(frozen=True)
class Course:
    """The rows, in chunks. `headings` is how many of them each rate is averaged over."""

    layout: FrameLayout
    space: Space
    plan: Plan
    # What the rates read of the animal itself.
    read: frozenset[str]
    headings: int = 1

    @property
    def lanes(self) -> int:
        return (16 if len(self.layout) <= 2048 else 64) if is_cpu() else 1024

    @property
    def length(self) -> int:
        return self.lanes * FRAMES

    @property
    def chunks(self) -> range:
        return range(-(-len(self.layout) // self.length))

    def rows_of(self, chunk: int) -> np.ndarray:
        """The last chunk is filled up with the first row, which adds nothing."""
        rows = np.arange(chunk * self.length, (chunk + 1) * self.length)
        return np.where(rows < len(self.layout), rows, 0)

    def lanes_of(self, beliefs: Belief, chunk: int) -> Belief:
        return taken(beliefs, slice(chunk * self.lanes, (chunk + 1) * self.lanes))

    def series_at(self, rows: np.ndarray, known: dict[str, np.ndarray] | None) -> FrameSeries:
        """Before anything is `known` of the neighbours, there are none."""
        series, near = taken(self.layout.series, rows), self.layout.neighbors[:, rows]
        known = (known or {}) | self.layout.given
        others = {
            key: known[key][near] if key in known else np.full(near.shape, np.nan)
            for key in self.plan.reads.other
        }
        return evolve(series, scene=evolve(series.scene, others=others), headings=self.headings)

    def dynamics(self, model: Model) -> Dynamics:
        return Dynamics(model, self.space, self.plan.names)


@dataclasses.dataclass(frozen=True)
class Sweep:
    """One pass with one model. Its results have no padding."""

    course: Course
    model: Model
    start: SweepStart
    ends: Belief
    filtered: Filtered

    @functools.cached_property
    def log_likelihood(self) -> float:
        total = float(self.filtered.log_density.sum())
        return total if np.isfinite(total) else -np.inf

    def series(self, chunk: int) -> FrameSeries:
        return self.course.series_at(self.course.rows_of(chunk), self.start.known)

    @functools.cached_property
    def following(self) -> SweepStart:
        """What the next sweep starts from."""
        beliefs = jax.tree.map(lambda a: np.roll(a, 1, axis=-1), self.ends)
        return SweepStart(beliefs, {key: self._for_neighbors(key) for key in self._read_of_others})

    @property
    def _read_of_others(self) -> set[str]:
        return self.course.plan.reads.other - set(self.course.layout.given)

    def _for_neighbors(self, key: str) -> np.ndarray:
        """Return a value in the middle of each step, as far as the frames before it tell."""
        space, middle = self.course.space, self.filtered.middle
        probabilities = np.roll(self.filtered.probabilities, 1, axis=-1)
        if key.startswith(PROBABILITY):
            return probabilities[self.model.states.index(key.removeprefix(PROBABILITY))]
        if key in middle.clocks:
            return (probabilities * middle.clocks[key]).sum(axis=0)
        values = middle.mean[space.index(key)]
        if space.index(key) == angle_in(space):
            return np.angle((probabilities * np.exp(1j * values)).sum(axis=0))
        return (probabilities * values).sum(axis=0)


def _shares(model: Model) -> np.ndarray:
    return np.maximum(np.array(shares_of(model), float), 1e-6)


def swept(course: Course, model: Model, start: SweepStart) -> Sweep:
    values, shares = values_of(model, course.space), _shares(model)
    given = as_kernels_need(model), course.dynamics(model), values, shares
    if start.beliefs is None:
        rows = np.concatenate([course.rows_of(chunk)[::FRAMES] for chunk in course.chunks])
        frames = taken(course.layout.series, rows)
        start = start._replace(
            beliefs=jax.device_get(compiled(first_beliefs)(values, shares, frames))
        )
    beliefs = start.beliefs
    assert beliefs is not None

    def filter_chunk(chunk: int) -> tuple[Belief, Filtered]:
        series = course.series_at(course.rows_of(chunk), start.known)
        return compiled(forward)(*given, course.lanes_of(beliefs, chunk), series)

    ends, filtered = joined(in_parallel(filter_chunk, course.chunks))
    return Sweep(course, model, start, ends, taken(filtered, slice(len(course.layout))))


def settled(sweep: Sweep) -> Sweep:
    """Sweep again with the same model, until that changes nothing of note."""
    for _ in range(_MOST_SWEEPS):
        last, sweep = sweep, swept(sweep.course, sweep.model, sweep.following)
        change = np.abs(sweep.filtered.log_density - last.filtered.log_density).mean()
        if not change > _SETTLED:
            break
    return sweep


def with_enough_headings(sweep: Sweep) -> Course:
    """Once the heading could be any, the rate at its mean is a poor guide to the mean rate."""
    course, filtered = sweep.course, sweep.filtered
    before = np.roll(filtered.probabilities, 1, axis=-1)
    vague = (before * (filtered.middle.heading_sd > _VAGUE_HEADING)).sum(axis=0)
    is_needed = "heading" in course.read and vague.mean() > 0.1
    return dataclasses.replace(course, headings=_HEADINGS if is_needed else 1)


def followed(course: Course, model: Model) -> Sweep:
    """Sweep until settled, with a model whose values are all known."""
    sweep = swept(course, model, SweepStart())
    return settled(dataclasses.replace(sweep, course=with_enough_headings(sweep)))


def _for_laws(sweep: Sweep) -> tuple[Dynamics, Callable[[FrameSeries], FrameSeries]]:
    """Drop what only the rates read, so that `backward` serves every model with these laws."""
    reads, space, names = Reads(), sweep.course.space, sweep.course.plan.names
    entries = {s: e for s, e in sweep.model.on_entry.items() if s not in draws_of(sweep.model)}
    motion_reads(sweep.model, names, reads)
    entry_reads(evolve(sweep.model, on_entry=entries), names, reads)
    used = {*space.variables, *names.axes, *(key.removeprefix(PREVIOUS) for key in reads.all)}
    names = dataclasses.replace(
        names,
        variables=tuple(sorted(used & set(names.variables))),
        levels=tuple(level for level in names.levels if level[0] in used),
    )

    def narrowed(series: FrameSeries) -> FrameSeries:
        scene = series.scene
        me = {key: value for key, value in scene.me.items() if key in reads.own}
        others = {key: value for key, value in scene.others.items() if key in reads.other}
        present = scene.present if reads.reach else scene.present[:1]
        return evolve(series, scene=Scene(me, others, present, names), headings=1)

    return Dynamics(sweep.model, space, names), narrowed


def gradients_of(
    sweep: Sweep,
    chunks: Sequence[int],
    signs: np.ndarray | None = None,
    cotangents: Belief | None = None,
) -> Gradients:
    """Differentiate these chunks. `signs` weigh the rows, and `cotangents` the windows' ends."""
    course, model, beliefs = sweep.course, sweep.model, sweep.start.beliefs
    assert beliefs is not None
    dynamics, narrowed = _for_laws(sweep)
    given = dynamics, values_of(model, course.space), _shares(model)
    ends: Belief = jax.tree.map(np.zeros_like, beliefs) if cotangents is None else cotangents
    weights = np.ones((len(chunks), course.length)) if signs is None else signs

    def differentiate_chunk(number: int) -> Gradients:
        chunk = chunks[number]
        terms = taken(sweep.filtered.terms, course.rows_of(chunk))
        rows = course.lanes_of(beliefs, chunk), narrowed(sweep.series(chunk)), terms
        of_chunk = course.lanes_of(ends, chunk), weights[number]
        return compiled(backward)(*given, *rows, of_chunk)

    return joined(in_parallel(differentiate_chunk, range(len(chunks))))


def smoothed_by_gradient(sweep: Sweep) -> tuple[np.ndarray, np.ndarray]:
    """Return `Gradients.branches` and `Gradients.smoothed`, given all the frames.

    A second pass takes in the gradient that the next window had in the first.
    """
    chunks, count = sweep.course.chunks, len(sweep.course.layout)
    cotangents = jax.tree.map(lambda a: np.roll(a, -1, axis=-1), gradients_of(sweep, chunks).start)
    gradients = gradients_of(sweep, chunks, cotangents=cotangents)
    return np.asarray(gradients.branches)[..., :count], np.asarray(gradients.smoothed)[:, :count]
