"""`fit` with likelihood="motion"."""

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._likelihoods.motion.likelihood import THROUGH_LAWS, with_states
from ..._likelihoods.motion.sweeps import settled
from ..._machine import computing
from ..._model.model import Model
from ..._model.term import evolve
from ..._processes import processes_for
from ..._progress import progress_bar
from ..._rows.groups import Groups
from ..._rows.plan import require_model_and_tracks
from ..optimizer import compiling_meanwhile
from ..options import Options, by_cluster, clusters_of
from ..result import PARAMETER_COLUMNS, Fit
from . import table
from .scoring import Curvature, sampled_information
from .solve import Solved, Task, solve
from .terms import with_hidden_states

# For each unknown, so that a standard error is right to a few percent.
_WINDOWS = 24


def _curvature(solved: Solved) -> Curvature:
    sweep, needed = solved.expected.sweep, _WINDOWS * len(solved.unknowns)
    windows = solved.move.scores.by_window
    if windows.any(axis=1).sum() >= needed:
        return Curvature(windows.T @ windows)
    signs = np.random.default_rng(1)
    return Curvature(sampled_information(sweep, solved.unknowns, needed, signs))


def fit_through_laws(model: Model, tracks: Tracks, options: Options) -> Fit:
    require_model_and_tracks([model], tracks, needs_labels=False)
    model, processes = with_states(model, tracks), processes_for(options.distributed)
    groups = None if options.cluster is None else Groups(options.cluster)
    with computing(), compiling_meanwhile(1), progress_bar("Fitting", None) as bar:
        cutting = THROUGH_LAWS.cutting([model], tracks, options.max_gap, groups, processes)
        solved = solve(Task(model, cutting, options), bar.update)
        sweep, rates, curvature = solved.expected.sweep, solved.rates, _curvature(solved)
        clusters, posteriors = clusters_of(options.cluster, cutting), ()
        if rates and solved.information is not None:
            posterior = with_hidden_states(rates.estimate.posterior, solved.information)
            posteriors = (by_cluster(posterior, clusters),)
        rows = table.rows_of(sweep.model, solved.unknowns, curvature)
        log_likelihood = settled(sweep).log_likelihood
    notes = []
    fitted = evolve(
        sweep.model,
        time_unit=tracks.time_unit or model.time_unit,
        _length_unit=tracks.length_unit,
        _interval=sweep.course.layout.scales.step,
    )
    return Fit(
        model=fitted,
        log_likelihood=log_likelihood,
        converged=True,
        notes=tuple(notes),
        length_unit=tracks.length_unit,
        likelihood=THROUGH_LAWS.name,
        max_gap=options.max_gap,
        _posteriors=posteriors,
        _samples=rates.bound.samples if rates else {},
        _states=model.states,
        _parameters=pd.DataFrame(rows, columns=pd.Index(PARAMETER_COLUMNS)),
    )
