"""The switches and exposures that the frames lead to expect, as rows of the ordinary regression.

The states given all the frames, from the filter's weights. They make a chain that runs back.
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
from ..._model.scene import Scene
from ..._rows.chunks import taken
from ..._rows.rows import Cutting, Rows
from ..._rows.totals import Sums, Totals
from .filter import Branches, Pairs, Predictors, fields_in, generator_of, log_chances_of, pairs_of
from .series import Series
from .state_space import TIMED, Fields
from .sweeps import Filtered, Sweep, compiled, in_parallel

_ROWS_AT_ONCE = 4096
# A larger slope is no chance at all: the filter turned on a hair.
_MOST_WAY = 5.0
# The filter's own weights keep a say, and decide where the slopes tell nothing.
_SHARE_OF_MERGING, _LEAST_CHANCE = 0.1, 1e-3
Weights = Float[Array, "n source target"]


@Kernel
def _chances_back(last: Float[Array, " states"], weights: Weights) -> tuple[Array, Array]:
    def back(chances: Array, weights: Array) -> tuple[Array, Array]:
        return (weights * chances[None]).sum(axis=1), chances

    return jax.lax.scan(back, last, weights, reverse=True)


@Kernel
def _best_sources(first: Float[Array, " states"], weights: Weights) -> tuple[Array, Array]:
    def on(best: Array, weights: Array) -> tuple[Array, Array]:
        ways = best[:, None] + jnp.log(weights + 1e-300)
        return ways.max(axis=0) - ways.max(), ways.argmax(axis=0)

    return jax.lax.scan(on, first, weights)


@Kernel
def _path_back(last: Int[Array, ""], sources: Int[Array, "n target"]) -> tuple[Array, Array]:
    return jax.lax.scan(lambda state, row: (row[state], state), last, sources, reverse=True)


def _scanned(scan: Callable, carried: Any, rows: np.ndarray, idle: np.ndarray, order: int) -> tuple:
    """In chunks of one length. A row that is `idle` changes nothing."""
    padding = np.broadcast_to(idle, (-len(rows) % _ROWS_AT_ONCE, *idle.shape))
    chunks, found = np.concatenate([rows, padding]).reshape(-1, _ROWS_AT_ONCE, *idle.shape), []
    for chunk in chunks[::order]:
        carried, own = scan(carried, chunk)
        found.append(own)
    return np.asarray(carried), np.concatenate(found[::order])[: len(rows)]


def _weights(found: Filtered) -> np.ndarray:
    return np.moveaxis(np.asarray(found.weights), -1, 0)


def smoothed(found: Filtered) -> Float[np.ndarray, "states n"]:
    last = np.asarray(found.chances[:, -1])
    return _scanned(_chances_back, last, _weights(found), np.eye(len(last)), -1)[1].T


def sharpened(found: Filtered, ways: Float[np.ndarray, "source target n"]) -> Filtered:
    """With weights that have heard the later frames, which may be the first to show a switch.

    `ways` are the log-likelihood's slopes by each branch's log chance. Without the merging they
    would be the branches' chances. As it is, they are so to first order, and can be negative.
    """
    is_sane = (np.abs(ways) < _MOST_WAY).all(axis=(0, 1))
    merging = np.asarray(found.weights) * (smoothed(found)[None] + _LEAST_CHANCE)
    weights = np.where(is_sane, ways, 0).clip(0) + _SHARE_OF_MERGING * merging
    return found._replace(weights=weights / weights.sum(axis=0))


def _path(last: np.integer, sources: np.ndarray) -> np.ndarray:
    return _scanned(_path_back, last, sources, np.arange(sources.shape[1]), -1)[1]


def best_path(found: Filtered) -> Int[np.ndarray, " n"]:
    count = len(found.chances)
    best, sources = _scanned(_best_sources, np.zeros(count), _weights(found), np.eye(count), 1)
    return _path(np.argmax(best + np.log(np.asarray(found.chances[:, -1]))), sources)


def drawn_path(found: Filtered, random: np.random.Generator) -> Int[np.ndarray, " n"]:
    weights, last = _weights(found), np.asarray(found.chances[:, -1])
    sources = (random.random((len(weights), 1, 1)) > weights.cumsum(axis=1)[:, :-1]).sum(axis=1)
    return _path((random.random() > last.cumsum()[:-1]).sum(), sources)


# Rows with less than this share of a step, and of a switch, are sampled to stand for each other.
_SLIGHT = 0.01
# A heading that is known to within this needs only one row.
_SURE_HEADING = 0.05
UNTIMED = "in bouts whose start was not seen"


class Counts(NamedTuple):
    """Within each step, in the animal as each source state has it."""

    switches: Float[Array, "states states headings source n"]
    exposure: Float[Array, "states headings source n"]


def _counts(pairs: Pairs, link: str, etas: Predictors, step: Array, ways: Branches) -> Counts:
    """Both are slopes of the branches' log chances by the generator."""
    generator = generator_of(pairs, link, etas, step)
    (slopes,) = jax.vjp(log_chances_of, generator)[1](ways)
    stays = np.eye(len(generator), dtype=bool)[:, :, None, None, None]
    exposure = jnp.where(stays, slopes, 0).sum(axis=1) * step[None, None, None]
    exposure *= pairs.can_end(len(generator))[:, None, :, None]
    return Counts(jnp.where(stays, 0, generator * slopes), exposure)


def _gathered(counts: Float[np.ndarray, "... headings source n"], where: np.ndarray) -> np.ndarray:
    """With all of each count at the middle heading, `where` that will do."""
    is_middle = (np.arange(counts.shape[-3]) == counts.shape[-3] // 2)[:, None, None]
    return np.where(where, is_middle * counts.sum(axis=-3, keepdims=True), counts)


@dataclasses.dataclass(frozen=True)
class Expected:
    sweep: Sweep

    @functools.cached_property
    def chances(self) -> Float[np.ndarray, "states n"]:
        """Given all the frames."""
        return smoothed(self.sweep.found)

    @functools.cached_property
    def ways(self) -> Float[np.ndarray, "source target n"]:
        """The chance of each branch of each step."""
        is_step = ~np.asarray(self.sweep.course.layout.series.first)
        return np.asarray(self.sweep.found.weights) * self.chances[None] * is_step

    @functools.cached_property
    def usable(self) -> Float[np.ndarray, "source n"]:
        """The weight of each step. It is known from the frames before, and so biases no rate."""
        course = self.sweep.course
        weight = np.asarray(self.sweep.found.middle.clocks[TIMED])
        weight = weight if "dwell" in course.read else np.ones_like(weight)
        return weight * ~self.lacking

    @property
    def lacking(self) -> np.ndarray:
        """The steps that lack a variable which the model reads."""
        layout = self.sweep.course.layout
        return np.any([np.zeros(len(layout), bool), *layout.lacking.values()], axis=0)

    def counts(self, chunk: int) -> Counts:
        sweep, rows = self.sweep, self.sweep.course.rows_of(chunk)
        ways = self.ways[..., rows] * self.usable[:, None, rows]
        step, etas = sweep.course.layout.series.exposure[rows], sweep.found.etas[..., rows]
        return compiled(_counts)(pairs_of(sweep.model), sweep.model.link, etas, step, ways)

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """The switches from each state to each, and the time in each."""
        found = in_parallel(self.counts, self.sweep.course.chunks)
        switches, exposure = (
            sum(a.sum(axis=(-3, -2, -1)) for a in own) for own in zip(*found, strict=True)
        )
        return np.asarray(switches), np.asarray(exposure)

    def tags(self, cutting: Cutting) -> np.ndarray | None:
        if cutting.tagger is None:
            return None
        places = self.sweep.course.layout.places
        ends = np.searchsorted(places.recording, np.arange(len(cutting.tracks.recordings) + 1))
        cells = (places.origin[start:end] for start, end in zip(ends, ends[1:], strict=False))
        pairs = enumerate(zip(cutting.tracks.recordings, cells, strict=True))
        return np.concatenate(
            [cutting.tagger(n, r, own) for n, (r, own) in pairs if len(own)], axis=-1
        )

    def scene_at(self, series: Series, fields: Fields, kept: tuple) -> Scene:
        """`kept` indexes the fields, and its last part the rows."""
        scene, read = taken(series.scene, kept[-1]), self.sweep.course.plan.reads.own
        me = scene.me | {
            key: np.asarray(value)[kept] for key, value in fields.items() if key in read
        }
        return Scene(me, scene.others, scene.present, scene.names)  # pyright: ignore

    def _rows_in(self, chunk: int, counts: Counts, tags: np.ndarray | None) -> Iterator[Rows]:
        course, series = self.sweep.course, self.sweep.series(chunk)
        rows = course.rows_of(chunk)
        middle = taken(self.sweep.found.middle, rows)
        for state, name in enumerate(self.sweep.model.states):
            exposure, switches = (
                _gathered(np.asarray(own[state]), np.asarray(middle.heading_sd) < _SURE_HEADING)
                for own in (counts.exposure, counts.switches)
            )
            size = np.maximum(exposure / course.layout.scales.step, switches.sum(axis=0))
            # The same numbers in every round, so that the rounds can settle.
            luck = np.random.default_rng([chunk, state]).random(size.shape)
            kept = np.nonzero(size > _SLIGHT * luck)
            weight = np.maximum(_SLIGHT / size[kept], 1)
            fields = fields_in(course.space, middle, series.exposure, state, course.headings)
            tag = None if tags is None else tags[..., rows[kept[-1]]]
            scene = self.scene_at(series, fields, kept)
            yield Rows(name, scene, exposure[kept] * weight, switches[:, *kept] * weight, tag)  # pyright: ignore

    def _add_dropped(self, totals: Totals) -> None:
        layout = self.sweep.course.layout
        time = np.asarray(layout.series.exposure)
        for key, is_lacking in layout.lacking.items():
            totals.dropped[f"with {key!r} missing"] += float(time[is_lacking].sum())
            time = time * ~is_lacking
        lost = (self.ways.sum(axis=1) * (1 - self.usable)).sum(axis=0) @ time
        totals.dropped[UNTIMED] += float(lost)
        for reason, lost in layout.dropped.items():
            totals.dropped[reason] += lost

    def totals_of_one_state(self) -> Totals:
        layout = self.sweep.course.layout
        totals = Totals(dropped=Sums(layout.dropped))
        totals.exposure[0] = float(np.sum(layout.series.exposure))
        return totals

    def rows(self, cutting: Cutting) -> Iterator[Rows]:
        """They are added to the cutting's totals."""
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
