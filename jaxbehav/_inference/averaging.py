"""Rates at chosen values of some covariates, averaged over the others as they occurred."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy.sparse as sparse

from .._data.tracks import Tracks
from .._errors import InputError
from .._model.design import rate_and_log_derivative
from .._model.model import Transition, owner_of
from .._model.term import Part
from .._regression.columns import Columns
from .._regression.posterior import uncertainty
from .._regression.prediction import (
    design_rows,
    estimates_in,
    posterior_of,
    rate_intervals,
    values_in,
)
from .._regression.sparse_design import values_at
from .._rows.chunks import taken
from .._rows.dataset import Chunk, dataset_of, joined_chunks
from .result import Fit

_MOMENTS = 10_000
# For a product of a chosen covariate and another, whose design differs at every chosen value.
_MOMENTS_IN_A_PRODUCT = 500


class _Moments(NamedTuple):
    """The covariates at moments spread evenly over the time in a state, and their design."""

    values: dict[str, np.ndarray]
    rows: sparse.csr_array


class _Designs(NamedTuple):
    """The design of the terms in a chosen covariate, and that of the rest at each moment.

    `varied` has `repeats` rows for each chosen point: one, or in a product one for each moment.
    """

    varied: sparse.csr_array
    rest: sparse.csr_array
    repeats: int


def _log_mean_rate(
    link: str, split: _Designs, coef: np.ndarray
) -> tuple[np.ndarray, sparse.csr_array]:
    """The log of the mean rate at each chosen point, with its derivative by the coefficients."""
    varied, rest, repeats = split
    rate, derivative = rate_and_log_derivative(
        link, (varied @ coef).reshape(-1, repeats) + (rest @ coef)[None]
    )
    weight = rate * derivative / rate.sum(axis=1, keepdims=True)
    within = (weight if repeats > 1 else weight.sum(axis=1)).ravel()
    summed = sparse.csr_array((within, np.arange(within.size), np.arange(len(rate) + 1) * repeats))
    return np.log(rate.mean(axis=1)), summed @ varied + sparse.csr_array(weight @ rest)


class Averages:
    """A fit's rates, averaged over the time that the animals of some tracks spent in each state."""

    def __init__(self, fit: Fit, tracks: Tracks) -> None:
        self.fit, self._samples = fit, {}
        with jax.enable_x64(True):
            self.data = dataset_of(*fit._on_labels(tracks))

    def _moments(self, source: str, count: int) -> Chunk:
        """Draw one from each equal stretch of time, as even steps may match a rhythm."""
        total = self.data.totals.exposure[self.data.names.states.index(source)]
        if not total > 0:
            raise InputError(f"These tracks have no time in {source!r} to average over.")
        marks = (np.arange(count) + np.random.default_rng(0).random(count)) * total / count
        picked, passed = [], 0.0
        for chunk in self.data.on_host(source):
            ends = passed + np.cumsum(chunk.exposure)
            within = marks[(marks > passed) & (marks <= ends[-1])]
            picked.append(taken(chunk, np.searchsorted(ends, within)))
            passed = ends[-1]
        return joined_chunks(picked)

    def _sample(self, pair: Transition, columns: Columns, count: int) -> _Moments:
        if (pair, count) not in self._samples:
            owner, mirror = owner_of(self.fit.model, pair)
            moments = self._moments(pair[0], count)
            values = values_at(self.fit.model.rates[owner], self.data, moments, mirror)
            rows = design_rows(columns, owner, values, len(moments.exposure))
            self._samples[pair, count] = _Moments(values, rows)
        return self._samples[pair, count]

    def _split(self, pair: Transition, columns: Columns, chosen: dict[str, np.ndarray]) -> _Designs:
        owner, points = (
            owner_of(self.fit.model, pair)[0],
            max(map(len, chosen.values()), default=1),
        )

        def is_chosen(part: Part) -> list[bool]:
            return [basis.key in chosen for basis in part.factors]

        touched = columns.spread([any(is_chosen(slot.part)) for slot in columns.slots])
        mixed = any(len(set(is_chosen(part))) > 1 for part in self.fit.model.rates[owner].parts)
        values, rows = self._sample(pair, columns, _MOMENTS_IN_A_PRODUCT if mixed else _MOMENTS)
        count = rows.shape[0] if mixed else 1  # pyright: ignore
        values = {k: np.tile(np.atleast_2d(v)[0, :count], points) for k, v in values.items()}
        values |= {key: np.repeat(value, count) for key, value in chosen.items()}
        varied = design_rows(columns, owner, values, count * points)
        return _Designs(varied @ sparse.diags_array(1.0 * touched), rows.multiply(~touched), count)

    def rates(self, pair: Transition, at: pd.DataFrame) -> np.ndarray:
        """The rate, and the ends of its 95% interval, as 3 × the rows of `at`."""
        model, (owner, mirror) = self.fit.model, owner_of(self.fit.model, pair)
        posterior = posterior_of(self.fit._posteriors, owner)
        columns = Columns(model, posterior.owners, posterior.shift)
        chosen = values_in(at, [b for b in model.rates[owner].bases if b.name in at], mirror)
        split = self._split(pair, columns, chosen)
        log_rate, jacobian = _log_mean_rate(model.link, split, columns.given())
        margin = uncertainty([(posterior, jacobian)], averaged=True).margin
        unvisited, room = estimates_in(columns, posterior, split.varied)
        missing = np.isnan([np.zeros(len(at)), *chosen.values()]).any(axis=0)
        log_rate[missing | unvisited.reshape(-1, split.repeats).all(axis=1)] = np.nan
        return rate_intervals("exp", log_rate, margin, room.reshape(-1, split.repeats).max(axis=1))
