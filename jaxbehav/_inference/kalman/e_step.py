"""The E step: the states given all the frames, and the switches and exposures that they imply.

The filter's weights are the backward kernel of a Markov chain. That chain gives the smoothed
probabilities, the best path and drawn paths. `Expected` turns the probabilities into rows of the
ordinary regression.
"""

import collections
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._devices import Kernel
from ..._markov import forward_backward, paths
from ..._model.animal import Scene
from ..._rows.chunks import taken
from ..._rows.in_time_order import rows_by_recording
from ..._rows.rows import Cutting, Rows
from ..._rows.totals import START_UNSEEN, Sums, Totals, missing
from .filter import (
    Branches,
    Predictors,
    Switches,
    fields_in,
    generator_of,
    log_transitions_of,
    pairs_of,
)
from .series import FrameSeries
from .state_space import TIMED, Fields
from .sweeps import Filtered, Sweep, compiled, in_parallel

_ROWS_AT_ONCE = 4096
# A larger gradient is no probability at all: the filter turned on a hair.
_LARGEST_GRADIENT = 5.0
# The filter's own weights keep a say, and decide where the gradient tells nothing.
_SHARE_OF_FILTER, _LEAST_PROBABILITY = 0.1, 1e-3
# Rows with less than this share of a step, and of a switch, are sampled to stand for each other.
_SLIGHT = 0.01
# A heading that is known to within this needs only one row.
_SURE_HEADING = 0.05


def _chunks(rows: np.ndarray, padding: np.ndarray) -> list[np.ndarray]:
    """Cut the last axis into chunks of one length, so that each kernel compiles once."""
    fill = np.broadcast_to(padding[..., None], (*padding.shape, -rows.shape[-1] % _ROWS_AT_ONCE))
    rows = np.concatenate([rows, fill], axis=-1)
    return np.split(rows, rows.shape[-1] // _ROWS_AT_ONCE, axis=-1)


def _backward_kernels(filtered: Filtered) -> list[np.ndarray]:
    """The filter's weights lead from each frame back to the one before. Padding changes nothing."""
    return _chunks(np.asarray(filtered.weights)[:, None], np.eye(len(filtered.weights))[:, None])


def _going_back(step: Callable, last: Any, chunks: list, count: int) -> np.ndarray:
    """Run `step` over the chunks from the last one. It gives its values at the frames before."""
    before = [np.asarray(last)[..., None]]
    for chunk in reversed(chunks):
        last, values = step(last, chunk)
        before.append(values)
    return np.concatenate(before[::-1], axis=-1)[..., 1 : count + 1]


@Kernel
def _smoothing_step(last: Array, kernel: Array) -> tuple[Array, Array]:
    values = forward_backward.backward(last[:, None], kernel, None)[:, 0]
    return values[:, 0], values[:, :-1]


def smoothed(filtered: Filtered) -> Float[np.ndarray, "states n"]:
    """Return the probability of each state given all the frames, by the smoother of Kim (1994)."""
    last, count = np.asarray(filtered.probabilities[:, -1]), len(filtered.log_density)
    return _going_back(_smoothing_step, last, _backward_kernels(filtered), count)


def sharpened(filtered: Filtered, gradient: Float[np.ndarray, "source target n"]) -> Filtered:
    """Let the weights take in the later frames, which may be the first to show a switch.

    `gradient` is that of the log-likelihood by each branch's log probability. Without collapsing
    it would be the branch's posterior probability. It is so to first order, and can be negative.
    """
    is_sane = (np.abs(gradient) < _LARGEST_GRADIENT).all(axis=(0, 1))
    by_filter = np.asarray(filtered.weights) * (smoothed(filtered)[None] + _LEAST_PROBABILITY)
    weights = np.where(is_sane, gradient, 0).clip(0) + _SHARE_OF_FILTER * by_filter
    return filtered._replace(weights=weights / weights.sum(axis=0))


def best_path(filtered: Filtered) -> Int[np.ndarray, " n"]:
    """A path's probability is that of its last state times the backward kernels along it."""
    last, count = np.asarray(filtered.probabilities[:, -1]), len(filtered.log_density)
    best, pointers = np.zeros((len(last), 1)), []
    log_fit = np.zeros((len(last), _ROWS_AT_ONCE))
    for kernel in _backward_kernels(filtered):
        best, sources = paths.viterbi(best, forward_backward.Chain(log_fit, kernel + 1e-300, None))  # pyright: ignore
        pointers.append(sources)
    state = np.argmax(np.asarray(best)[:, 0] + np.log(last))
    return _going_back(paths.backtrack, state, pointers, count)


def drawn_path(filtered: Filtered, random: np.random.Generator) -> Int[np.ndarray, " n"]:
    def step(state: Array, chunk: tuple) -> tuple[Array, Array]:
        kernel, uniform = chunk
        return paths.sample_backward(state, kernel, None, uniform)

    last, count = np.asarray(filtered.probabilities[:, -1]), len(filtered.log_density)
    uniforms = _chunks(random.random(count), np.zeros(()))
    state = (random.random() > last.cumsum()[:-1]).sum()
    chunks = list(zip(_backward_kernels(filtered), uniforms, strict=True))
    return _going_back(step, state, chunks, count)


class ExpectedCounts(NamedTuple):
    """What is expected within each step, in the animal as each source state has it."""

    switches: Float[Array, "states states headings source n"]
    exposure: Float[Array, "states headings source n"]


def _counts(
    pairs: Switches, link: str, etas: Predictors, step: Array, branches: Branches
) -> ExpectedCounts:
    """Both come from the gradient of the branches' log probabilities by the generator."""
    generator = generator_of(pairs, link, etas, step)
    (gradient,) = jax.vjp(log_transitions_of, generator)[1](branches)
    stays = np.eye(len(generator), dtype=bool)[:, :, None, None, None]
    exposure = jnp.where(stays, gradient, 0).sum(axis=1) * step[None, None, None]
    exposure *= pairs.can_end(len(generator))[:, None, :, None]
    return ExpectedCounts(jnp.where(stays, 0, generator * gradient), exposure)


def _gathered(counts: Float[np.ndarray, "... headings source n"], where: np.ndarray) -> np.ndarray:
    """Put all of each count at the middle heading, `where` that will do."""
    is_middle = (np.arange(counts.shape[-3]) == counts.shape[-3] // 2)[:, None, None]
    return np.where(where, is_middle * counts.sum(axis=-3, keepdims=True), counts)


@dataclasses.dataclass(frozen=True)
class Expected:
    sweep: Sweep

    @functools.cached_property
    def probabilities(self) -> Float[np.ndarray, "states n"]:
        """The probability of each state, given all the frames."""
        return smoothed(self.sweep.filtered)

    @functools.cached_property
    def branches(self) -> Float[np.ndarray, "source target n"]:
        """The probability of each branch of each step, given all the frames."""
        is_step = ~np.asarray(self.sweep.course.layout.series.first)
        return np.asarray(self.sweep.filtered.weights) * self.probabilities[None] * is_step

    @functools.cached_property
    def usable(self) -> Float[np.ndarray, "source n"]:
        """The weight of each step. It is known from the frames before, and so biases no rate."""
        course = self.sweep.course
        weight = np.asarray(self.sweep.filtered.middle.clocks[TIMED])
        weight = weight if "dwell" in course.read else np.ones_like(weight)
        return weight * ~self.lacking

    @property
    def lacking(self) -> np.ndarray:
        """The steps that lack a variable which the model reads."""
        layout = self.sweep.course.layout
        return np.any([np.zeros(len(layout), bool), *layout.lacking.values()], axis=0)

    def counts(self, chunk: int) -> ExpectedCounts:
        sweep, rows = self.sweep, self.sweep.course.rows_of(chunk)
        branches = self.branches[..., rows] * self.usable[:, None, rows]
        step, etas = sweep.course.layout.series.exposure[rows], sweep.filtered.etas[..., rows]
        return compiled(_counts)(pairs_of(sweep.model), sweep.model.link, etas, step, branches)

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the switches from each state to each, and the time in each."""
        by_chunk = in_parallel(self.counts, self.sweep.course.chunks)
        switches, exposure = (
            sum(a.sum(axis=(-3, -2, -1)) for a in kind) for kind in zip(*by_chunk, strict=True)
        )
        return np.asarray(switches), np.asarray(exposure)

    def tags(self, cutting: Cutting) -> np.ndarray | None:
        if cutting.tagger is None:
            return None
        places, recordings, tags = self.sweep.course.layout.places, cutting.tracks.recordings, []
        for number, rows in enumerate(rows_by_recording(places.recording, len(recordings))):
            if rows.stop > rows.start:
                tags.append(cutting.tagger(number, recordings[number], places.origin[rows]))
        return np.concatenate(tags, axis=-1)

    def scene_at(self, series: FrameSeries, fields: Fields, kept: tuple) -> Scene:
        """`kept` indexes the fields, and its last part the rows."""
        scene, read = taken(series.scene, kept[-1]), self.sweep.course.plan.reads.own
        me = scene.me | {
            key: np.asarray(value)[kept] for key, value in fields.items() if key in read
        }
        return Scene(me, scene.others, scene.present, scene.names)  # pyright: ignore

    def _rows_in(
        self, chunk: int, counts: ExpectedCounts, tags: np.ndarray | None
    ) -> Iterator[Rows]:
        course, series = self.sweep.course, self.sweep.series(chunk)
        rows = course.rows_of(chunk)
        middle = taken(self.sweep.filtered.middle, rows)
        for state, name in enumerate(self.sweep.model.states):
            exposure, switches = (
                _gathered(np.asarray(kind[state]), np.asarray(middle.heading_sd) < _SURE_HEADING)
                for kind in (counts.exposure, counts.switches)
            )
            size = np.maximum(exposure / course.layout.scales.step, switches.sum(axis=0))
            # The same numbers in every round, so that the rounds can settle.
            uniform = np.random.default_rng([chunk, state]).random(size.shape)
            kept = np.nonzero(size > _SLIGHT * uniform)
            weight = np.maximum(_SLIGHT / size[kept], 1)
            fields = fields_in(course.space, middle, series.exposure, state, course.headings)
            tag = None if tags is None else tags[..., rows[kept[-1]]]
            scene = self.scene_at(series, fields, kept)
            yield Rows(name, scene, exposure[kept] * weight, switches[:, *kept] * weight, tag)  # pyright: ignore

    def _add_dropped(self, totals: Totals) -> None:
        layout = self.sweep.course.layout
        time = np.asarray(layout.series.exposure)
        for key, is_lacking in layout.lacking.items():
            totals.dropped[missing(key)] += float(time[is_lacking].sum())
            time = time * ~is_lacking
        lost = (self.branches.sum(axis=1) * (1 - self.usable)).sum(axis=0) @ time
        totals.dropped[START_UNSEEN] += float(lost)
        for reason, lost in layout.dropped.items():
            totals.dropped[reason] += lost

    def totals_of_one_state(self) -> Totals:
        layout = self.sweep.course.layout
        totals = Totals(dropped=Sums(layout.dropped))
        totals.exposure[0] = float(np.sum(layout.series.exposure))
        return totals

    def rows(self, cutting: Cutting) -> Iterator[Rows]:
        """Yield the rows of the regression, and add them to the cutting's totals."""
        chunks, tags, totals = self.sweep.course.chunks, self.tags(cutting), cutting.totals
        switches = collections.defaultdict(float)
        for chunk, counts in zip(chunks, in_parallel(self.counts, chunks), strict=True):
            for state, rows in enumerate(self._rows_in(chunk, counts, tags)):
                totals.exposure[state] += float(rows.exposure.sum())
                for target in np.flatnonzero(rows.switches.any(axis=1)):
                    switches[state, int(target)] += float(rows.switches[target].sum())
                yield rows
        totals.switches.update({pair: round(count) for pair, count in switches.items()})
        self._add_dropped(totals)
