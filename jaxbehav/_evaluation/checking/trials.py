"""What a fit expected at each node of some tracks, next to what happened there."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sparse

from ..._data.recording import UNKNOWN, Recording, gap_limit
from ..._data.tracks import Tracks
from ..._fitting.posterior import Posterior
from ..._fitting.predict import posterior_of
from ..._fitting.prior import is_random
from ..._fitting.result import Fit
from ..._likelihoods.columns import Columns
from ..._likelihoods.gaps.integrator import Integrator
from ..._likelihoods.gaps.intervals import gaps_of
from ..._likelihoods.gaps.plan import gap_limit_of, plan_gaps
from ..._likelihoods.poisson.design import Rows
from ..._likelihoods.poisson.regression import rate_and_slope
from ..._model.bases import Linear
from ..._model.model import Model, Transition, owner_of
from ..._model.term import Basis
from ..._rows.dataset import Dataset, Piece, dataset_of, joined_pieces
from ..._rows.plan import Totals, plan_cutting


class Places:
    """A tagger: each node's place in the order of animal and time, and that of its bout's start."""

    def __init__(self, tracks: Tracks, max_gap: float | None) -> None:
        self.firsts = np.cumsum([0] + [recording.state.size for recording in tracks.recordings])
        self.exact_times, self.max_gap = tracks.exact_times, max_gap
        self._number, self._starts = -1, np.empty(0)

    def _bout_starts(self, recording: Recording) -> np.ndarray:
        state, rows = recording.state, np.arange(len(recording.time))[:, None]
        if recording.present is not None:
            latest = np.maximum.accumulate(np.where(recording.present, rows, 0), axis=0)
            state = np.take_along_axis(state, latest, axis=0)
        longest = gap_limit(recording, self.exact_times, self.max_gap)
        new = (state[1:] != state[:-1]) | (np.diff(recording.time) > longest)[:, None]
        return np.maximum.accumulate(np.vstack([0 * state[:1], new * rows[1:]]), axis=0)

    def __call__(self, number: int, recording: Recording, cell: np.ndarray) -> np.ndarray:
        if number != self._number:
            self._number, self._starts = number, self._bout_starts(recording)
        row, animal = np.divmod(cell, len(recording.animals))
        first = self.firsts[number] + animal * len(recording.time)
        return np.stack([first + row, first + self._starts[row, animal]])


class Trials(NamedTuple):
    """The nodes of one transition's source state, in order of animal and time."""

    pair: Transition
    nodes: Piece
    observed: np.ndarray
    expected: np.ndarray
    posterior: Posterior
    # The derivative of `expected` by the posterior's columns.
    slopes: Any
    # What a typical animal would expect, if the fit has random effects.
    typical: np.ndarray | None = None


def dataset_along(fit: Fit, tracks: Tracks, extra: Sequence[Basis]) -> Dataset:
    """The nodes that the fit saw, with these further covariates, where they have a value."""
    max_gap = gap_limit_of(fit.likelihood, fit.max_gap)
    if tracks.exact_times and "dwell" in plan_cutting([fit.model], tracks, max_gap).reads.own:
        extra = [*extra, Linear("dwell")]
    models = [fit.model, *(Model(basis) for basis in extra)]
    return dataset_of(models, tracks, max_gap, Places(tracks, max_gap))


def ordered_nodes(data: Dataset, source: str, exact_times: bool) -> Piece | None:
    pieces = list(data.pieces(source))
    if not pieces:
        return None
    nodes = joined_pieces(pieces)
    keys = [nodes.target != UNKNOWN, nodes.tag[0]]
    if exact_times and "dwell" in data.reading.reads.own:
        # An interval then has many nodes, which come in no set order.
        clocks = (i for i, reader in enumerate(data.readers) if _is_dwell(reader))
        keys = [nodes.values[index] for index in clocks] + keys
    order = np.lexsort(keys)
    return jax.tree.map(lambda array: array[..., order], nodes)


def _is_dwell(reader: Basis) -> bool:
    return reader.covariate == Linear("dwell").covariate


def frame_trials(fit: Fit, tracks: Tracks, data: Dataset) -> Iterator[Trials]:
    model, names = fit.model, data.reading.names
    for source in dict.fromkeys(pair[0] for pair in model.transitions):
        nodes = ordered_nodes(data, source, tracks.exact_times)
        for pair in (pair for pair in model.transitions if pair[0] == source):
            if nodes is None:
                break
            owner, mirror = owner_of(model, pair)
            posterior = posterior_of(fit._posteriors, owner)
            columns = Columns(model, posterior.owners, posterior.shift)
            own, observed = columns.of[owner], nodes.target == names.states.index(pair[1])
            blocks = Rows(model, owner, data, columns.shift[own]).node_blocks(
                nodes, mirror, observed
            )
            shifted = (block._replace(columns=block.columns + own.start) for block in blocks)
            design: Any = sparse.vstack([block.matrix(columns.size) for block in shifted], "csr")
            design = design[: len(observed)]
            rate, slope = rate_and_slope(model.link, design @ columns.given())
            expected = rate * nodes.exposure
            slopes = sparse.diags_array(expected * slope) @ design
            fixed = columns.given() * ~columns.spread([is_random(s.part) for s in columns.slots])
            typical = rate_and_slope(model.link, design @ fixed)[0] * nodes.exposure
            yield Trials(pair, nodes, observed * 1.0, expected, posterior, slopes, typical)


def gap_trials(fit: Fit, tracks: Tracks, data: Dataset) -> Iterator[Trials]:
    """Here a switch is a change of state from one row to the next, by whatever route."""
    plan, (posterior,) = plan_gaps(fit.model, tracks, fit.max_gap), fit._posteriors
    columns, states = Columns(fit.model, posterior.owners, posterior.shift), plan.flow.names.states
    groups, _ = gaps_of(
        tracks, plan, Totals(), Places(tracks, gap_limit_of(fit.likelihood, fit.max_gap))
    )
    integrator, coef = Integrator(columns, plan.flow, groups), columns.given()
    integrator.refine(coef)
    pairs = dict.fromkeys((*fit.model.transitions, *data.totals.transitions(data.reading.names)))
    by_source, found = {a: ordered_nodes(data, a, False) for a, _ in pairs}, {}
    for target in dict.fromkeys(b for _, b in pairs) if groups else ():
        joined = lambda *arrays: np.concatenate(arrays, axis=-1)  # noqa: E731
        _, tags, (chance,), (slopes,) = jax.tree.map(
            joined, *integrator.outcomes(coef, [states.index(target)])
        )
        for source, nodes in by_source.items():
            if (source, target) in pairs and nodes is not None:
                _, mine, its = np.intersect1d(nodes.tag[0], tags[0], return_indices=True)
                nodes = jax.tree.map(lambda array, mine=mine: array[..., mine], nodes)
                observed = (nodes.target == states.index(target)) * 1.0
                found[source, target] = nodes, observed, chance[its], posterior, slopes[:, its].T
    return (Trials(pair, *found[pair]) for pair in pairs if pair in found and len(found[pair][1]))
