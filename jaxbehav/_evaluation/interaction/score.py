"""How much the terms that read neighbours would add to a model without them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from jaxtyping import Float

from ..._inference.result import Fit
from ..._model.design import rate_and_slope
from ..._model.model import Transition, owner_of
from ..._model.scene import Scene
from ..._model.term import Term
from ..._regression.columns import Columns
from ..._regression.prediction import centered_rows, posterior_of
from ..._regression.sparse_design import design_in, sparse_rows
from ..._rows.chunks import joined, taken
from ..._rows.rows import Cutting, Rows, recording_and_cell, rows_of
from .surrogates import Arrangement, Pool

# Rows kept for each expected switch. Their noise adds about a tenth to the score's variance.
_ROWS_PER_SWITCH = 10
# Many switches leave power to spare, and get fewer each.
_ROWS, _LEAST_ROWS_PER_SWITCH = 15_000, 3
# As a share of a column's typical information. It keeps a rarely visited tile from ruling the sum.
_RIDGE = 0.1


class Baseline(NamedTuple):
    """One transition of the model without neighbours, at some rows of its source state."""

    residual: Float[np.ndarray, " n"]
    information: Float[np.ndarray, " n"]
    design: sparse.csr_array


class Sampled(NamedTuple):
    rows: Rows
    baselines: dict[Transition, Baseline]


class Moments(NamedTuple):
    """Of a term: its score, its information, and its overlap with the baseline's."""

    score: Float[np.ndarray, "arrangements size"]
    information: Float[np.ndarray, "arrangements size size"]
    overlap: Float[np.ndarray, "arrangements size baseline"]


class _Expectation(NamedTuple):
    design: sparse.csr_array
    switches: Float[np.ndarray, " n"]
    slope: Float[np.ndarray, " n"]
    missing: np.ndarray


def _expectation(alone: Fit, pair: Transition, rows: Rows) -> _Expectation:
    owner, mirror = owner_of(alone.model, pair)
    columns = Columns(alone.model, (owner,), posterior_of(alone._posteriors, owner).shift)
    index, heights, missing = design_in(alone.model.rates[owner], rows.scene, mirror)
    design = centered_rows(columns, owner, index, heights)
    rate, slope = rate_and_slope(alone.model.link, design @ columns.given())
    return _Expectation(design, rate * np.asarray(rows.exposure), slope + 0 * rate, missing)


def _sampled(alone: Fit, pairs: list[Transition], rows: Rows, each: float) -> Sampled:
    """Every switch, and a weighted sample of the other rows that takes no notice of neighbours."""
    found = {pair: _expectation(alone, pair, rows) for pair in pairs}
    total = sum(own.switches for own in found.values())
    usable = ~np.any([own.missing for own in found.values()], axis=0)
    chance = usable * np.where(rows.switches.any(axis=0), 1.0, np.minimum(each * total, 1))
    kept = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
    rows, baselines = taken(rows, kept), {}
    for pair, own in found.items():
        expected, slope = own.switches[kept] / chance[kept], own.slope[kept]
        residual = np.asarray(rows.switches[rows.scene.names.states.index(pair[1])]) - expected
        baselines[pair] = Baseline(residual * slope, expected * slope**2, own.design[kept])
    return Sampled(rows, baselines)


def _joined(parts: Sequence[Sampled]) -> Sampled:
    baselines = {}
    for pair in parts[0].baselines:
        residuals, weights, designs = zip(*(part.baselines[pair] for part in parts), strict=True)
        stacked = sparse.csr_array(sparse.vstack(designs, format="csr"))
        baselines[pair] = Baseline(np.concatenate(residuals), np.concatenate(weights), stacked)
    return Sampled(joined([part.rows for part in parts]), baselines)


def blind_to_neighbors(cutting: Cutting) -> Cutting:
    """The same intervals without their neighbours, tagged so that others can be found for them."""
    plan = cutting.plan
    blind = dataclasses.replace(plan, reads=dataclasses.replace(plan.reads, reach=0.0))
    return Cutting(cutting.tracks, blind, recording_and_cell)


def sample(alone: Fit, pairs: Sequence[Transition], cutting: Cutting) -> list[Sampled]:
    """For each source state of these transitions."""
    switches = sum(posterior.switches[0] for posterior in alone._posteriors)
    each = float(np.clip(_ROWS / switches, _LEAST_ROWS_PER_SWITCH, _ROWS_PER_SWITCH))
    by_source: dict[str, list[Sampled]] = {}
    for rows in rows_of(cutting):
        if own := [pair for pair in pairs if pair[0] == rows.source]:
            by_source.setdefault(rows.source, []).append(_sampled(alone, own, rows, each))
    return [sampled for sampled in map(_joined, by_source.values()) if len(sampled.rows.exposure)]


def scene_among(rows: Rows, pool: Pool, arrangements: Sequence[Arrangement]) -> Scene:
    """The rows once for each arrangement, end to end."""
    number, cell = np.asarray(rows.tag)
    others, present = joined([pool.neighbors(number, cell, own) for own in arrangements])
    me = {key: np.tile(values, len(arrangements)) for key, values in rows.scene.me.items()}
    return Scene(me, others, present, rows.scene.names)  # pyright: ignore


def _moments_of_one(
    columns: np.ndarray, heights: np.ndarray, size: int, baseline: Baseline
) -> tuple:
    design = sparse_rows(columns, heights, size)
    if size <= 6 * len(columns):
        dense = design.toarray()
        scaled = dense * baseline.information[:, None]
        return baseline.residual @ dense, dense.T @ scaled, (baseline.design.T @ scaled).T
    scaled = sparse.csr_array(design.T @ sparse.diags_array(baseline.information))
    products = (sparse.csr_array(scaled @ own).toarray() for own in (design, baseline.design))
    return baseline.residual @ design, *products


def moments(term: Term, mirror: tuple[str, ...], scene: Scene, baseline: Baseline) -> Moments:
    columns, heights, _ = design_in(term, scene, mirror)
    size, count = sum(part.size for part in term.parts), len(baseline.residual)
    cuts = (slice(first, first + count) for first in range(0, columns.shape[1], count))
    found = [_moments_of_one(columns[:, cut], heights[:, cut], size, baseline) for cut in cuts]
    return Moments(*map(np.stack, zip(*found, strict=True)))


def statistics(term: Term, totals: Moments, whiten: Callable, drift: np.ndarray) -> np.ndarray:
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
