"""The frame likelihood: every switch is seen, and the rates hold still within a row."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._model import design
from ..._model.model import Model, Transition, terms_of
from ..._regression.autodiff import predictors_of
from ..._regression.columns import Columns
from ..._regression.objective import Objective
from ..._regression.poisson import regression_of
from ..._rows.dataset import Dataset
from ..._rows.rows import Rows
from ..likelihood import Likelihood


class FrameLikelihood(Likelihood[Rows]):
    """Σ switches × log(rate) - exposure × rate: a Poisson regression for each transition."""

    name: ClassVar[str] = "frames"
    is_poisson: ClassVar[bool] = True

    def log_likelihood(self, model: Model, rows: Rows) -> Float[Array, " n"]:
        total = jnp.zeros_like(rows.exposure)
        for target, eta in predictors_of(model, rows).items():
            switches = rows.switches[target].astype(eta.dtype)
            # Masking the predictor first keeps infinities out of the gradient.
            log_rate = design.log_rate(model.link, jnp.where(switches > 0, eta, 0))
            rate = design.rate(model.link, jnp.where(rows.exposure > 0, eta, 0))
            total += switches * log_rate - rows.exposure * rate
        return total

    def independent_parts(self, model: Model) -> list[tuple[Transition, ...]]:
        return [(owner,) for owner in terms_of(model)]

    def objective(self, columns: Columns, data: Dataset, is_penalized: bool) -> Objective:
        return regression_of(columns, data)
