"""The gap likelihood of a model as it stands, differentiable in its rates and its laws."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._data.tracks import Tracks
from ..._errors import warn
from ..._model.kernels import kernel
from ..._model.model import Model, terms_of
from ..._model.term import flat_coef
from ..._rows.plan import Totals, require_fitted_levels
from ..._rows.rows import in_chunks
from .chances import chance_of, chances, has_covariates, split
from .integrator import MOST_STEPS, TOLERANCE, without_coefficients
from .intervals import Gaps, gaps_at_once, gaps_of
from .plan import Flow, plan_gaps, require_reachable


@kernel
def _chunk_log_likelihood(
    model: Model, flow: Flow, coef: Float[Array, " size"], gaps: Gaps, real: Bool[Array, " n"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log-likelihood of the real intervals, and the time lost to covariates that are NaN."""
    usable = has_covariates(model, flow, gaps)
    counted = real & usable

    def logs(model: Model, coef: Array, steps: Array) -> Array:
        parts = split(model, coef[:, None], np.zeros(len(coef)))
        chance = chance_of(chances(model, flow, parts, gaps, steps), gaps.end)
        return jnp.log(jnp.where(counted, jnp.maximum(chance, 0.0), 1.0))

    def doubled(state: tuple) -> tuple:
        steps, coarse, _ = state
        fine = logs(fixed[0], fixed[1], steps)
        return 2 * steps, fine, ((fine == coarse) | (jnp.abs(fine - coarse) <= TOLERANCE)).all()

    steps = jnp.ones((), int)
    if not flow.is_still:
        arrays, rest = eqx.partition((model, coef), eqx.is_inexact_array)
        fixed = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        start = steps, jnp.full_like(gaps.length, jnp.inf), jnp.array(False)
        unsettled = lambda s: ~s[2] & ~jnp.isnan(s[1]).any() & (s[0] <= MOST_STEPS)  # noqa: E731
        steps = jax.lax.while_loop(unsettled, doubled, start)[0] // 2
    return logs(model, coef, steps).sum(), jnp.where(real & ~usable, gaps.length, 0).sum()


def sum_over_gaps(model: Model, tracks: Tracks, max_gap: float | None) -> Any:
    plan, totals = plan_gaps(model, tracks, max_gap), Totals()
    groups, notes = gaps_of(tracks, plan, totals)
    require_reachable(model, tracks, plan.reading.names, totals)
    coef = jnp.concatenate([flat_coef(term, jnp) for term in terms_of(model).values()])
    bare, total, lost = without_coefficients(model), 0.0, 0.0
    for gaps in groups:
        require_fitted_levels(model, plan.reading.names, gaps.me)
        # The longest intervals share their chunks, and so their many steps.
        for index, used in in_chunks(np.argsort(-gaps.length, kind="stable"), gaps_at_once(gaps)):
            chunk = jax.tree.map(lambda array, index=index: array[..., index], gaps)
            real = np.arange(len(index)) < used
            part, dropped = _chunk_log_likelihood(bare, plan.flow, coef, chunk, real)
            total, lost = total + part, lost + dropped
    totals.drop_where_nan(lost)
    for note in totals.dropped_note(tracks.time_unit) + notes:
        warn(note)
    return total
