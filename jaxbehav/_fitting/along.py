"""The design of a fitted model along tracks, row by row."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from .._data.recording import Recording
from .._data.tracks import Tracks
from .._likelihoods.columns import Columns
from .._likelihoods.poisson.matrices import design_in
from .._model.model import Model, Transition, owner_of
from .._model.term import Term, flat_coef
from .._model.trainable import TRAINABLE, vector_of, with_vector
from .._rows.plan import plan_cutting, require_fitted_levels
from .._rows.rows import Rows, rows_along
from .posterior import Posterior
from .predict import Prediction, centered_rows, posterior_of, prediction_from


def _places(recording: Recording, cell: np.ndarray, first: int) -> pd.DataFrame:
    row, animal = np.divmod(cell, len(recording.animals))
    places = {"recording": recording.name, "time": recording.time[row]}
    places["animal"] = np.array(recording.animals, dtype=object)[animal]
    return pd.DataFrame(places, index=first + cell)


def _nudged(model: Model, posteriors: tuple[Posterior, ...]) -> list[tuple[float, Model, Model]]:
    """For each parameter of a covariate: a small step, and the model that far to either side.

    Along tracks a covariate's value is in doubt too, and its slope carries that into the interval.
    """
    if not posteriors or TRAINABLE not in posteriors[0].owners:
        return []
    vector = vector_of(model)
    bends = posteriors[0].precision.diagonal()[-len(vector) :]
    steps = 1e-4 * np.fmin(np.maximum(bends, 1e-300) ** -0.5, np.abs(vector) + 1)
    return [
        (step.sum(), with_vector(model, vector - step), with_vector(model, vector + step))
        for step in np.diag(steps)
    ]


def _predictor(term: Term, rows: Rows, mirror: tuple[str, ...]) -> np.ndarray:
    index, heights, _ = design_in(term, rows.scene, mirror)
    return (flat_coef(term)[index] * heights).sum(axis=0)


def _prediction(
    model: Model, posteriors: tuple[Posterior, ...], pair: Transition, rows: Rows
) -> Prediction:
    owner, mirror = owner_of(model, pair)
    posterior = posterior_of(posteriors, owner)
    columns = Columns(model, posterior.owners, posterior.shift)
    index, heights, missing = design_in(model.rates[owner], rows.scene, mirror)
    missing = missing | np.isnan([rows.exposure, *rows.scene.me.values()]).any(axis=0)
    found = prediction_from(
        columns, posterior, centered_rows(columns, owner, index, heights), missing
    )
    if columns.parameters is None:
        return found
    slopes = np.zeros((len(missing), columns.size - columns.parameters.start))
    for number, (step, *nudged) in enumerate(_nudged(model, posteriors)):
        low, high = (_predictor(own.rates[owner], rows, mirror) for own in nudged)
        slopes[:, number] = (high - low) / (2 * step)
    design = sparse.hstack([found.rows[:, : columns.parameters.start], sparse.csr_array(slopes)])
    return found._replace(rows=sparse.csr_array(design))


def predictions_along(
    model: Model, posteriors: tuple[Posterior, ...], tracks: Tracks, max_gap: float | None
) -> Iterator[tuple[pd.DataFrame, Transition, Prediction]]:
    """For each transition, the rows in its source state. The index is their order in the tracks."""
    nearby = [own for _, *both in _nudged(model, posteriors) for own in both]
    plan, first = plan_cutting([model, *nearby], tracks, max_gap), 0
    for recording in tracks.recordings:
        for rows in rows_along(recording, plan, tracks.exact_times):
            require_fitted_levels(model, rows.scene)
            table = _places(recording, np.asarray(rows.tag), first)
            for pair in (pair for pair in model.transitions if pair[0] == rows.source):
                yield table, pair, _prediction(model, posteriors, pair, rows)
        first += recording.state.size
