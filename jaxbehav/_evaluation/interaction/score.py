"""How much the terms that read neighbours would add to a model without them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sparse

from ..._data.recording import UNKNOWN
from ..._data.tracks import Tracks
from ..._fitting.predict import posterior_of
from ..._fitting.result import Fit
from ..._likelihoods.columns import Columns
from ..._likelihoods.poisson.design import Block, design_in
from ..._likelihoods.poisson.regression import rate_and_slope
from ..._model.animal import Names
from ..._model.model import Transition, owner_of
from ..._model.scene import Scene
from ..._model.term import Term
from ..._rows.plan import Reading, Totals
from ..._rows.rows import Nodes, nodes_of, scene_of
from .surrogates import Arrangement, Pool

# Nodes kept for each expected switch. Their noise adds about a tenth to the score's variance.
_NODES_PER_SWITCH = 10
# Many switches leave power to spare, and get fewer each.
_NODES, _LEAST_NODES_PER_SWITCH = 15_000, 3
# As a share of a column's typical information. It keeps a rarely visited tile from ruling the sum.
_RIDGE = 0.1


def _matrix(columns: np.ndarray, heights: np.ndarray, size: int) -> sparse.csr_array:
    return Block(columns, heights, None, None, None).matrix(size)


class Baseline(NamedTuple):
    """One transition of the model without neighbours, at some nodes of its source state."""

    residual: np.ndarray
    information: np.ndarray
    design: Any


class Sampled(NamedTuple):
    nodes: Nodes
    baselines: dict[Transition, Baseline]


def _sampled(
    alone: Fit, pairs: list[Transition], nodes: Nodes, names: Names, each: float
) -> Sampled:
    """Every switch, and a weighted sample of the other nodes that takes no notice of neighbours."""
    found, total, usable = {}, 0.0, True
    for pair in pairs:
        owner, mirror = owner_of(alone.model, pair)
        own = Columns(alone.model, (owner,), posterior_of(alone._posteriors, owner).shift)
        columns, heights, missing = design_in(
            alone.model.rates[owner], scene_of(nodes, names), mirror
        )
        matrix = _matrix(columns, heights - own.shift[columns], own.size)
        rate, slope = rate_and_slope(alone.model.link, matrix @ own.given())
        found[pair] = matrix, rate * nodes.exposure, slope + 0 * rate
        total, usable = total + rate * nodes.exposure, usable & ~missing
    chance = usable * np.where(nodes.target != UNKNOWN, 1.0, np.minimum(each * total, 1))
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    baselines = {}
    for pair, (matrix, expected, slope) in found.items():
        expected, slope = expected[kept] / chance[kept], slope[kept]
        observed = nodes.target[kept] == names.states.index(pair[1])
        baselines[pair] = Baseline((observed - expected) * slope, expected * slope**2, matrix[kept])
    return Sampled(jax.tree.map(lambda array: array[..., kept], nodes), baselines)


def _joined(parts: Sequence[Sampled]) -> Sampled:
    nodes = jax.tree.map(lambda *a: np.concatenate(a, axis=-1), *(part.nodes for part in parts))
    baselines = {}
    for pair in parts[0].baselines:
        residuals, weights, designs = zip(*(part.baselines[pair] for part in parts), strict=True)
        stacked = sparse.vstack(designs, format="csr")
        baselines[pair] = Baseline(np.concatenate(residuals), np.concatenate(weights), stacked)
    return Sampled(nodes, baselines)


def sample(
    alone: Fit, pairs: Sequence[Transition], tracks: Tracks, reading: Reading, totals: Totals
) -> list[Sampled]:
    """For each source state of these transitions."""
    blind = dataclasses.replace(reading, reads=dataclasses.replace(reading.reads, reach=0.0))
    tagger = lambda number, _, cell: np.stack([np.full_like(cell, number), cell])  # noqa: E731
    switches = sum(posterior.switches[0] for posterior in alone._posteriors)
    each = float(np.clip(_NODES / switches, _LEAST_NODES_PER_SWITCH, _NODES_PER_SWITCH))
    by_source: dict[int, list[Sampled]] = {}
    for source, nodes in nodes_of(tracks, blind, totals, tagger):
        if own := [pair for pair in pairs if pair[0] == reading.names.states[source]]:
            by_source.setdefault(source, []).append(
                _sampled(alone, own, nodes, reading.names, each)
            )
    joined = (_joined(parts) for parts in by_source.values())
    return [sampled for sampled in joined if len(sampled.nodes.exposure)]


def scene_among(
    nodes: Nodes, pool: Pool, arrangements: Sequence[Arrangement], names: Names
) -> Scene:
    """The nodes once for each arrangement, end to end."""
    each = [pool.neighbors(nodes.tag[0], nodes.tag[1], own) for own in arrangements]
    others, present = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *each)
    me = {key: np.tile(values, len(arrangements)) for key, values in nodes.me.items()}
    return Scene(me, others, present, names)  # pyright: ignore


def moments(term: Term, mirror: tuple[str, ...], scene: Scene, baseline: Baseline) -> list:
    """By arrangement: the term's score, its information, and its overlap with the baseline's."""
    columns, heights, _ = design_in(term, scene, mirror)
    size, count = sum(part.size for part in term.parts), len(baseline.residual)
    weighted = sparse.diags_array(baseline.information)
    results = []
    for first in range(0, columns.shape[1], count):
        cut = slice(first, first + count)
        matrix: Any = _matrix(columns[:, cut], heights[:, cut], size)
        if size <= 6 * len(columns):
            matrix = matrix.toarray()
            scaled = matrix * baseline.information[:, None]
            gram, overlap = matrix.T @ scaled, (baseline.design.T @ scaled).T
        else:
            scaled = (weighted @ matrix).T.tocsr()
            gram, overlap = (scaled @ matrix).toarray(), (scaled @ baseline.design).toarray()
        results.append((baseline.residual @ matrix, gram, overlap))
    return [np.stack(column) for column in zip(*results, strict=True)]


def statistics(term: Term, totals: list, whiten: Callable, drift: np.ndarray) -> np.ndarray:
    """The squared score in its own standard errors: of the term, then of each part given the rest.

    `drift` is the baseline's score, whitened. The result is arrangements × (1 + parts).
    """
    score, gram, overlap = totals
    overlap = whiten(overlap.reshape(-1, overlap.shape[-1])).reshape(*score.shape, -1)
    score = score - overlap @ drift
    variance = gram - overlap @ overlap.transpose(0, 2, 1)
    parts = np.split(np.arange(score.shape[1]), np.cumsum([p.size for p in term.parts])[:-1])
    for own in parts:
        typical = (_RIDGE * variance + 1e-9 * gram)[:, own, own].mean(axis=1, keepdims=True)
        variance[:, own, own] += np.where(typical > 0, typical, 1.0)
    inverse = np.linalg.inv(variance)
    effect = (inverse @ score[..., None])[..., 0]
    found = [(score * effect).sum(axis=1)]
    for own in parts:
        given_rest = np.linalg.solve(inverse[:, own][:, :, own], effect[:, own, None])[..., 0]
        found.append((effect[:, own] * given_rest).sum(axis=1))
    return np.column_stack(found)
