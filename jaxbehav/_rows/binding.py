"""Bind a model to data: find its transitions, and place its edges, knots and levels."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._data.tracks import Tracks
from .._errors import InputError
from .._model.bases import Linear, Tiles
from .._model.categories import IDENTITIES, Categorical
from .._model.model import Model, Transition, sharers, terms_of, with_terms
from .._model.term import Basis, Sample, evolve, placed
from .dataset import Dataset
from .plan import level_names

_SAMPLED_NODES = 40_000
_BINS = 1 << 15
_MOST_LEVELS = 100_000
_SHARES = np.linspace(0, 1, 201)
# A source state, and the sign that the covariate has there.
Use = tuple[str, float]


class Bound(NamedTuple):
    model: Model
    samples: dict[Transition, dict[str, Sample]]


def _levels(data: Dataset, basis: Categorical) -> Sample:
    index, raw = data.index(basis), np.empty(0)
    for source in data.reading.names.states:
        for piece in data.pieces(source, [index]):
            raw = np.union1d(raw, piece.values[index])
    coded = basis.field in dict(data.reading.names.levels)
    if len(raw) > _MOST_LEVELS or (not coded and len(raw) > 500 and (raw % 1).any()):
        raise InputError(
            f"{basis!r} would have {len(raw):,} levels. For a continuous covariate, use jb.Tiles "
            "or jb.Spline."
        )
    if not coded:
        return Sample(
            np.zeros(2),
            tuple(level_names(basis, data.reading.names, np.unique(data.processes.joined(raw)))),
        )
    names = dict.fromkeys(
        n for own in data.processes.share(level_names(basis, data.reading.names, raw)) for n in own
    )
    order = dict.fromkeys((*dict(data.reading.names.levels)[basis.field], *names))
    in_order = names if basis.field in IDENTITIES else (name for name in order if name in names)
    return Sample(np.zeros(2), tuple(in_order))


def _extremes(data: Dataset, basis: Basis, uses: list[Use]) -> tuple[float, float]:
    index, ends = data.index(basis), []
    for source, sign in uses:
        for piece in data.pieces(source, [index]):
            value = piece.values[index]
            found = np.array([np.fmin.reduce(value, axis=None), np.fmax.reduce(value, axis=None)])
            if np.isinf(found).any():
                if isinstance(basis, Linear):
                    raise InputError(
                        f"{basis!r} is infinite in state {source!r}. In camera frames dwell starts "
                        "at 0, so a logarithm needs an offset, such as half a frame."
                    )
                finite = value[np.isfinite(value)]
                found = np.array([finite.min(), finite.max()]) if finite.size else finite
            ends.append(sign * found)
    ends = data.processes.joined(np.concatenate([*ends, [np.nan]]))
    return np.fmin.reduce(ends), np.fmax.reduce(ends)


def _quantiles(data: Dataset, basis: Basis, uses: list[Use]) -> Sample | None:
    """Quantiles by time, with the exact extremes. The switches play no part.

    They come from a fine histogram, which does not depend on the order or division of the data.
    """
    low, high = _extremes(data, basis, uses)
    if np.isnan(low):
        return None
    nodes = sum(data.count(source) for source, _ in uses)
    stride = 1 + nodes // _SAMPLED_NODES if basis.is_placed else 1
    index, time, least = data.index(basis), np.zeros(_BINS + 1), np.full(_BINS + 1, np.inf)
    for source, sign in uses:
        for piece in data.pieces(source, [index]):
            value = sign * piece.values[index][..., ::stride]
            finite = np.isfinite(value)
            value, weight = (
                value[finite],
                np.broadcast_to(piece.exposure[::stride], value.shape)[finite],
            )
            place = ((value - low) * (_BINS / (high - low or 1.0)) + 0.37).astype(np.intp)
            time += np.bincount(place, weight, _BINS + 1)
            np.minimum.at(least, place, value)
    time, least = data.processes.total(time).cumsum(), np.min(data.processes.each(least), axis=0)
    inner = least[np.searchsorted(time, _SHARES[1:-1] * time[-1] * (1 + 1e-6))]
    return Sample(np.clip([low, *inner, high], low, high))


def with_transitions(model: Model, transitions: list[Transition]) -> Model:
    if isinstance(model.rates, Mapping):
        return model
    rates = dict.fromkeys(transitions, model.rates)
    return evolve(model, rates=rates, transitions=tuple(rates))


def bind(model: Model, tracks: Tracks, data: Dataset) -> Bound:
    """Smooth terms are placed on the time in their source state; tiles and levels on all of it."""
    names, known = data.reading.names, data.samples
    model = with_transitions(model, data.totals.transitions(names))
    everywhere = [(state, 1.0) for state in names.states]

    def sample(basis: Basis, uses: list[Use]) -> Sample:
        key = (
            data.index(basis),
            None if isinstance(basis, Categorical) else tuple(uses),
            basis.is_placed,
            isinstance(basis, Linear),
        )
        if key not in known:
            found = (
                _levels(data, basis)
                if isinstance(basis, Categorical)
                else _quantiles(data, basis, uses)
            )
            if found is None and uses == everywhere:
                raise InputError(
                    f"{basis!r} has no value anywhere in these tracks. A pair covariate needs "
                    "recordings with two or more animals, within its cutoff."
                )
            known[key] = found or sample(basis, everywhere)
        return known[key]

    terms, samples = {}, {}
    for owner, term in terms_of(model).items():
        shared, samples[owner], placing = sharers(model, owner), {}, {}
        for basis in term.bases:
            uses = sorted(
                {(pair[0], -1.0 if basis.key in mirror else 1.0) for pair, mirror in shared}
            )
            own = samples[owner][basis.key] = sample(basis, uses)
            constant = own.quantiles[0] == own.quantiles[-1] and not isinstance(basis, Linear)
            if not basis.is_placed and (isinstance(basis, Tiles) or constant):
                signs = sorted({sign for _, sign in uses})
                own = sample(basis, [(state, sign) for sign in signs for state in names.states])
            placing[id(basis)] = own
        terms[owner] = placed(term, lambda basis, placing=placing: placing[id(basis)])
    unit = tracks.time_unit or model.time_unit
    return Bound(evolve(with_terms(model, terms), time_unit=unit), samples)
