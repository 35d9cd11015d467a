"""The frame likelihood from dense designs, which spares NUTS the covariates at every step."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._data.tracks import Tracks
from ..._devices import room_for_cache
from ..._likelihoods.columns import Columns
from ..._likelihoods.poisson.design import Block
from ..._likelihoods.poisson.matrices import sparse_rows
from ..._likelihoods.poisson.regression import Regression, regression_of
from ..._model import design
from ..._model.trainable import trainable_in
from ..._rows.chunks import joined, taken
from ..._rows.dataset import dataset_of
from ..result import Fit
from .unknowns import Unknowns


class _Rows(NamedTuple):
    heights: Float[Array, "columns n"]
    exposure: Float[Array, " n"]
    switches: Float[Array, " n"]


class Designs(eqx.Module):
    """Those of the transitions, in the order of their coefficients."""

    rows: list[_Rows]
    link: str = eqx.field(static=True)

    def __call__(self, coef: Float[Array, " size"]) -> Float[Array, ""]:
        total, ends = jnp.zeros(()), np.cumsum([len(own.heights) for own in self.rows])
        for rows, own in zip(self.rows, jnp.split(coef, ends[:-1]), strict=True):
            eta = own @ rows.heights
            total += rows.switches @ design.log_rate(self.link, eta)
            total -= rows.exposure @ design.rate(self.link, eta)
        return total


def _dense(block: Block, size: int) -> _Rows:
    heights = sparse_rows(block.columns, block.heights, size).toarray().T
    rows = _Rows(heights, np.ravel(block.exposure), np.ravel(block.switches))  # pyright: ignore
    return taken(rows, (rows.exposure > 0) | (rows.switches > 0))


def _rows(regression: Regression) -> _Rows:
    none = _Rows(np.zeros((regression.size, 0)), np.zeros(0), np.zeros(0))  # pyright: ignore
    found = joined([none, *(_dense(block, regression.size) for block in regression.blocks())])
    return _Rows(*map(jnp.asarray, found))


def designs_of(fit: Fit, unknowns: Unknowns, tracks: Tracks) -> Designs | None:
    """None if the likelihood is another, the design changes, or it would not fit in memory."""
    if fit.likelihood != "frames" or trainable_in(fit.model.rates):
        return None
    data, regressions = dataset_of(fit.model, tracks, fit.max_gap), []
    for columns, _ in unknowns.columns:
        for owner, own in columns.of.items():
            regressions.append(
                regression_of(Columns(fit.model, (owner,), columns.shift[own]), data)
            )
    if 8 * sum(own.rows * own.size for own in regressions) > room_for_cache():
        return None
    return Designs(list(map(_rows, regressions)), fit.model.link)
