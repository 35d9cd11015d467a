"""`fit` with likelihood="motion"."""

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import warn
from ..._likelihoods.motion.likelihood import THROUGH_LAWS, with_states
from ..._likelihoods.motion.sweeps import settled
from ..._machine import computing
from ..._model.entry_terms import with_all_terms
from ..._model.model import Model, bases_of, terms_of, with_terms
from ..._processes import processes_for
from ..._progress import progress_bar
from ..._rows.groups import Groups
from ..._rows.plan import require_model_and_tracks
from ..._rows.rows import Cutting
from .. import differences
from ..entries.fit import draws_fit
from ..entries.tables import parameter_rows
from ..optimizer import compiling_meanwhile
from ..options import Options, by_cluster, clusters_of, note_on_clusters
from ..result import PARAMETER_COLUMNS, Fit
from . import cautions, table
from .errors import errors_of
from .solve import CLOSE, Solved, Task, solve, with_units


def _misleading(model: Model, cutting: Cutting, options: Options) -> list[str]:
    if not options.look_for_differences:
        return []
    return differences.misleading_covariates(bases_of(model), cutting.plan.names)


def _draws(solved: Solved, clusters: np.ndarray | None, length_unit: str | None) -> Fit | None:
    """With the terms that the last sweep had, since the regression's own step was not taken."""
    if solved.draws is None:
        return None
    found = solved.draws.found
    now = with_all_terms(solved.expected.sweep.model).rates
    flat = with_terms(found.bound.model, {o: now[o] for o in terms_of(found.bound.model)})
    return draws_fit(
        [found._replace(bound=found.bound._replace(model=flat))], [clusters], length_unit
    )


def fit_through_laws(model: Model, tracks: Tracks, options: Options) -> Fit:
    require_model_and_tracks([model], tracks, needs_labels=False)
    model, processes = with_states(model, tracks), processes_for(options.distributed)
    with computing(), compiling_meanwhile(1), progress_bar("Fitting", None) as bar:
        cutting = THROUGH_LAWS.cutting([model], tracks, options.max_gap, None, processes)
        misleading = _misleading(model, cutting, options)
        by = "animal" if misleading else options.cluster
        cutting.tagger = None if by is None else Groups(by)
        task = Task(model, cutting, options)
        solved = solve(task, bar.update)
        fitted = with_units(solved.expected.sweep, tracks)
        errors, rates = errors_of(solved), solved.rates
        clusters = clusters_of(options.cluster, cutting)
        draws = _draws(solved, clusters, tracks.length_unit)
        rows = table.rows_of(fitted, solved.unknowns, errors.laws)
        notes = cautions.on_fit(task, solved, rows) + cautions.on_animals(solved, misleading)
        notes += note_on_clusters(options.cluster, clusters) + list(draws.notes if draws else ())
        rows += parameter_rows(fitted, draws) if draws else []
        log_likelihood = settled(solved.expected.sweep).log_likelihood
    totals, notes = solved.totals, list(dict.fromkeys(notes))
    for note in notes:
        warn(note)
    order = {state: number for number, state in enumerate(model.states)}
    rows.sort(key=lambda row: order.get(row[0], len(order)))
    return Fit(
        model=fitted,
        log_likelihood=log_likelihood,
        converged=solved.distance < CLOSE,
        notes=tuple(notes),
        length_unit=tracks.length_unit,
        likelihood=THROUGH_LAWS.name,
        max_gap=options.max_gap,
        _posteriors=(by_cluster(errors.rates, clusters),) if errors.rates else (),
        _samples=rates.bound.samples if rates else {},
        _states=model.states,
        _dropped=totals.shares_dropped(),
        _totals=totals.by_name(cutting.plan.names),
        _parameters=pd.DataFrame(rows, columns=pd.Index(PARAMETER_COLUMNS)),
        # The draws' intercepts are among the unknowns.
        _other_freedom=errors.free + (draws.edf - len(draws.model.transitions) if draws else 0.0),
        _draws=draws,
    )
