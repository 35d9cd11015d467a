"""Pseudo-residuals: where each measurement falls in its forecast from the rows before it."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from ..._likelihoods.hidden.passes import Passes
from ..._likelihoods.hidden.rows import usable
from ..._likelihoods.hidden.series import Series
from ..._likelihoods.hidden.terms import distributions_of, evaluated
from ..._model.distribution import Distribution
from ..._model.kernels import kernel_for
from ..._model.model import Model
from ...distributions import VonMises

# Rounding would send a residual past about 8 to infinity.
_LEAST_TAIL = 1e-15


def _at_rows(model: Model, series: Series) -> tuple[dict[str, Array], list[dict[str, Array]]]:
    laws = (evaluated(law, series.scene) for _, _, law in distributions_of(model))
    rows = lambda value: jnp.broadcast_to(value, series.fate.shape)  # noqa: E731
    return usable(model, series).values, [jax.tree.map(rows, law._parameters()) for law in laws]


def laws_at_rows(
    passes: Passes,
) -> Iterator[tuple[str, np.ndarray, np.ndarray, list[Distribution]]]:
    """For each variable: which rows have it, its values there, and each state's law there."""
    model, at_rows = passes.model, kernel_for(_at_rows, passes.model)
    values, parameters = passes.real_rows([at_rows(series) for series in passes.chunks()])
    laws = list(zip(distributions_of(model), parameters, strict=True))
    for variable in model._measured:
        seen = ~np.isnan(values[variable])
        own = [
            law._with({name: rows[seen] for name, rows in found.items()})
            for (measured, _, law), found in laws
            if measured == variable
        ]
        yield variable, seen, values[variable][seen], own


def _with_reversals_spread(below: np.ndarray, share: np.ndarray) -> np.ndarray:
    """A turn of exactly π, as whole pixels give, is at both ends of the range. It is no outlier."""
    is_reversal = np.abs(below - 0.5) > 0.5 - 1e-9
    return np.where(is_reversal, (share - 0.5) * is_reversal.mean() % 1, below)


def pseudo_residuals(passes: Passes) -> dict[str, Float[np.ndarray, " n"]]:
    """A value that has a chance of its own, such as a count, is spread at random over that."""
    predicted, random, found = passes.forecast().predicted, np.random.default_rng(0), {}
    for variable, seen, values, laws in laws_at_rows(passes):
        share = random.random(len(values))
        ends = (np.array([law._below(values), law.cdf(values)]) for law in laws)
        below = sum(
            p[seen] * (low + share * (high - low))
            for p, (low, high) in zip(predicted, ends, strict=True)
        )
        if isinstance(laws[0], VonMises):
            below = _with_reversals_spread(np.asarray(below), share)
        found[variable] = np.full(len(seen), np.nan)
        found[variable][seen] = scipy.special.ndtri(np.clip(below, _LEAST_TAIL, 1 - _LEAST_TAIL))
    return found


def autocorrelation(
    residuals: np.ndarray, track: np.ndarray, lags: int
) -> tuple[Float[np.ndarray, " lags"], np.ndarray]:
    """Within tracks, from each residual to the later ones; and how many pairs each lag has."""
    seen = ~np.isnan(residuals)
    own, track = residuals[seen] - residuals[seen].mean(), track[seen]
    products, pairs = np.zeros((2, lags))
    for lag in range(1, min(lags + 1, len(own))):
        together = track[lag:] == track[:-lag]
        products[lag - 1], pairs[lag - 1] = (own[lag:] * own[:-lag]) @ together, together.sum()
    return products / np.maximum(pairs, 1) / (own.var() or 1.0), pairs
