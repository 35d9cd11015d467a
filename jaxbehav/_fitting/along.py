"""The design of a fitted model along tracks, row by row."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._data.recording import Recording
from .._data.tracks import Tracks
from .._likelihoods.columns import Columns
from .._likelihoods.poisson.matrices import design_in
from .._model.model import Model, Transition, owner_of
from .._rows.plan import plan_cutting, require_fitted_levels
from .._rows.rows import Rows, rows_along
from .posterior import Posterior
from .predict import Prediction, centered_rows, posterior_of, prediction_from


def _places(recording: Recording, cell: np.ndarray, first: int) -> pd.DataFrame:
    row, animal = np.divmod(cell, len(recording.animals))
    places = {"recording": recording.name, "time": recording.time[row]}
    places["animal"] = np.array(recording.animals, dtype=object)[animal]
    return pd.DataFrame(places, index=first + cell)


def _prediction(
    model: Model, posteriors: tuple[Posterior, ...], pair: Transition, rows: Rows
) -> Prediction:
    owner, mirror = owner_of(model, pair)
    posterior = posterior_of(posteriors, owner)
    columns = Columns(model, posterior.owners, posterior.shift)
    index, heights, missing = design_in(model.rates[owner], rows.scene, mirror)
    missing = missing | np.isnan([rows.exposure, *rows.scene.me.values()]).any(axis=0)
    return prediction_from(
        columns, posterior, centered_rows(columns, owner, index, heights), missing
    )


def predictions_along(
    model: Model, posteriors: tuple[Posterior, ...], tracks: Tracks, max_gap: float | None
) -> Iterator[tuple[pd.DataFrame, Transition, Prediction]]:
    """For each transition, the rows in its source state. The index is their order in the tracks."""
    plan, first = plan_cutting([model], tracks, max_gap), 0
    for recording in tracks.recordings:
        for rows in rows_along(recording, plan, tracks.exact_times):
            require_fitted_levels(model, rows.scene)
            table = _places(recording, np.asarray(rows.tag), first)
            for pair in (pair for pair in model.transitions if pair[0] == rows.source):
                yield table, pair, _prediction(model, posteriors, pair, rows)
        first += recording.state.size
