"""The draws' part of a `Fit`."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import warn
from ..._machine import computing
from ..._model.entry_terms import as_rates
from ..._model.model import terms_of
from ..._rows.groups import Groups
from .. import cautions
from ..options import Options, by_cluster, clusters_of, not_converged, settings_of
from ..result import PARAMETER_COLUMNS, Fit
from . import seen
from .engine import Regressed
from .tables import parameter_rows


def draws_fit(
    found: Sequence[Regressed], clusters: Sequence[np.ndarray | None], length_unit: str | None
) -> Fit:
    """Its model has a transition for each parameter. `clusters` go with the regressions."""
    terms = {o: term for own in found for o, term in terms_of(own.bound.model).items()}
    parts = [(*part, by) for own, by in zip(found, clusters, strict=True) for part in own.parts]
    stuck = [note for _, result, _ in parts for note in not_converged(result)]
    notes = [note for own in found for note in cautions.beyond_edges(own.bound)]
    for columns, result, _ in parts:
        notes += result.notes + cautions.unreplicated(columns, result)
    return Fit(
        model=as_rates(found[0].bound.model, terms),
        log_likelihood=sum(result.log_likelihood for _, result, _ in parts),
        converged=not stuck,
        notes=tuple(dict.fromkeys(notes + stuck)),
        length_unit=length_unit,
        likelihood="entries",
        max_gap=None,
        _posteriors=tuple(by_cluster(result.posterior, by) for _, result, by in parts),
        _samples={owner: own for each in found for owner, own in each.bound.samples.items()},
    )


def with_seen_draws(fit: Fit, tracks: Tracks, options: Options) -> Fit:
    """A fit to labelled tracks, and with it that of the draws which those show."""
    model, found, clusters = fit.model, [], []
    drawn = [own for own in seen.drawn_in(model) if own[1] in tracks.variables]
    notes = seen.unseen_note(model, tracks)
    with computing():
        for own in drawn:
            groups = None if options.cluster is None else Groups(options.cluster)
            sighted = seen.sightings([model], tracks, own, options, groups)
            found.append(seen.regressed_on_sightings(sighted, settings_of(options, plain=True)))
            clusters.append(clusters_of(options.cluster, sighted.data.cutting))
            notes += sighted.notes
        if found:
            draws = draws_fit(found, clusters, tracks.length_unit)
            model = seen.with_fitted_draws(model, draws.model)
            rows = [*fit.parameters().itertuples(index=False), *parameter_rows(model, draws)]
            table = pd.DataFrame(list(map(tuple, rows)), columns=pd.Index(PARAMETER_COLUMNS))
            notes += [note for note in draws.notes if note not in fit.notes]
            fit = dataclasses.replace(fit, model=model, _draws=draws, _parameters=table)
            fit = dataclasses.replace(fit, converged=fit.converged and draws.converged)
    for note in notes:
        warn(note)
    return dataclasses.replace(fit, notes=(*fit.notes, *notes))
