"""`log_likelihood`: jitted, vmapped over nodes, chunked and differentiable."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jaxtyping import Array, Float, Int

from .._data.recording import UNKNOWN
from .._data.tracks import Tracks
from .._errors import InputError, unknown, warn
from .._model import design
from .._model.calls import predictor_of
from .._model.kernels import kernel
from .._model.model import Model, bases_of
from .._model.scene import Scene
from .._model.term import evolve
from .._processes import Processes, processes_for, spread_over_devices
from .._rows import together
from .._rows.binding import bind, with_transitions
from .._rows.dataset import dataset_of
from .._rows.identity import as_tracks_say
from .._rows.plan import Totals, plan_cutting, require_fitted_levels, require_model_and_tracks
from .._rows.rows import chunk_length, in_chunks, nodes_of, scene_of
from .gaps.likelihood import sum_over_gaps
from .gaps.plan import gap_limit_of

_LIKELIHOODS = ("frames", "gaps")


@kernel
def chunk_log_likelihood(
    model: Model, source: str, scene: Scene, exposure: Float[Array, " n"], target: Int[Array, " n"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log-likelihood of some nodes, and the exposure lost to covariates that are NaN."""
    etas = {pair: predictor_of(model, pair, scene) for pair in model.transitions}
    missing = jnp.stack([jnp.isnan(eta) for eta in etas.values()]).any(axis=0)
    total = jnp.zeros_like(exposure)
    for (start, end), eta in etas.items():
        if start == source:
            switched = ~missing & (target == scene.names.states.index(end))
            exposed = ~missing & (exposure > 0)
            # Masking the predictor first keeps infinities out of the gradient.
            log_rate = design.log_rate(model.link, jnp.where(switched, eta, 0))
            rate = design.rate(model.link, jnp.where(exposed, eta, 0))
            total += switched * log_rate - exposed * exposure * rate
    return total.sum(), jnp.where(missing, exposure, 0).sum()


def _sum_over_nodes(
    model: Model, tracks: Tracks, max_gap: float | None, processes: Processes
) -> Any:
    reading, totals = plan_cutting([model], tracks, max_gap), Totals()
    rates, total, lost = evolve(model, motion={}, on_entry={}), 0.0, 0.0
    for source, nodes in nodes_of(tracks, reading, totals):
        state = reading.names.states[source]
        if not any(pair[0] == state for pair in model.transitions):
            continue
        require_fitted_levels(model, reading.names, nodes.me)
        for chunk, used in in_chunks(nodes, chunk_length(len(nodes.present))):
            real = np.arange(len(chunk.exposure)) < used
            target = np.where(real, chunk.target, UNKNOWN).astype(np.int32)
            arrays: Any = scene_of(chunk, reading.names), chunk.exposure * real, target
            arrays = jax.tree.map(lambda array: spread_over_devices(array, -1), arrays)
            part, dropped = chunk_log_likelihood(rates, state, *arrays)
            total, lost = total + part, lost + dropped
    totals.drop_where_nan(lost)
    totals = together.merged(totals, processes)
    totals.require_allowed(model, tracks, reading.names)
    for note in totals.dropped_note(tracks.time_unit):
        warn(note)
    return total


def require_likelihood(likelihood: str, distributed: bool) -> None:
    if likelihood not in _LIKELIHOODS:
        raise InputError(unknown("likelihood", likelihood, _LIKELIHOODS))
    if distributed and likelihood == "gaps":
        raise InputError('likelihood="gaps" runs in one process. Leave out distributed=True.')


def log_likelihood(
    model: Model,
    tracks: Tracks,
    *,
    likelihood: str = "frames",
    max_gap: float | None = None,
    distributed: bool = False,
) -> Any:
    """The log-likelihood of the switches, summed over animals. Unset coefficients count as zero.

    Called plainly it computes in float64. Under `eqx.filter_jit` or `eqx.filter_grad` it follows
    the caller's precision. The options are those of `fit`.
    """
    require_likelihood(likelihood, distributed)
    require_model_and_tracks([model], tracks)
    processes, limit = processes_for(distributed), gap_limit_of(likelihood, max_gap)
    model = as_tracks_say(model, tracks, refit=False)
    tracks = together.with_common_names(tracks, processes)
    is_open = not all(basis.is_placed for basis in bases_of(model))

    def total(model: Model) -> Any:
        if likelihood == "gaps":
            return sum_over_gaps(model, tracks, max_gap)
        return _sum_over_nodes(model, tracks, max_gap, processes)

    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(model)):
        if is_open or distributed:
            raise InputError(
                "Under jit or grad, every term needs its edges, range= or levels= already, as in "
                "fit.model, and distributed must be False."
            )
        if not isinstance(model.rates, Mapping):
            events = tracks.events(max_gap=limit)
            model = with_transitions(
                model, sorted({*zip(events.source, events.target, strict=True)})
            )
        return jnp.asarray(total(model))
    with jax.enable_x64(True), eval_context():
        if is_open or not isinstance(model.rates, Mapping):
            model = bind(
                model, tracks, dataset_of([model], tracks, limit, processes=processes)
            ).model
        return np.float64(processes.total(np.asarray(total(model))))
