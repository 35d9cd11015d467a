"""The design of a fitted model along tracks, row by row."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from .._data.tracks import Tracks
from .._likelihoods.columns import Columns
from .._likelihoods.poisson.design import Block, design_in
from .._model.model import Model, Transition, owner_of
from .._rows.plan import plan_cutting, require_fitted_levels
from .._rows.rows import nodes_at_rows, scene_of
from .posterior import Posterior
from .predict import Prediction, posterior_of, prediction_from


def predictions_along(
    model: Model, posteriors: tuple[Posterior, ...], tracks: Tracks, max_gap: float | None
) -> Iterator[tuple[pd.DataFrame, Transition, Prediction]]:
    """For each transition, the rows in its source state. The index is their order in the tracks."""
    reading, first = plan_cutting([model], tracks, max_gap), 0
    for recording in tracks.recordings:
        for source, nodes in nodes_at_rows(recording, reading, tracks.exact_times):
            require_fitted_levels(model, reading.names, nodes.me)
            row, animal = np.divmod(nodes.tag, len(recording.animals))
            places = {"recording": recording.name, "time": recording.time[row]}
            places["animal"] = np.array(recording.animals, dtype=object)[animal]
            table = pd.DataFrame(places, index=first + nodes.tag)
            lacking = np.isnan([nodes.exposure, *nodes.me.values()]).any(axis=0)
            for pair in (p for p in model.transitions if p[0] == reading.names.states[source]):
                owner, mirror = owner_of(model, pair)
                posterior = posterior_of(posteriors, owner)
                columns = Columns(model, posterior.owners, posterior.shift)
                index, heights, missing = design_in(
                    model.rates[owner], scene_of(nodes, reading.names), mirror
                )
                index = index + columns.of[owner].start
                block = Block(index, heights - columns.shift[index], None, None, None)
                rows = sparse.csr_array(block.matrix(columns.size))
                yield table, pair, prediction_from(columns, posterior, rows, missing | lacking)
        first += recording.state.size
