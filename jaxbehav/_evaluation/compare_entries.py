"""`compare` for the draws of `on_entry`. Their held-out scores are added to those of the rates."""

from collections.abc import Sequence

import numpy as np

from .._data.tracks import Tracks
from .._errors import InputError
from .._inference.entry_regression import standardized
from .._inference.labeled.entry_values import Sightings, drawn_in, sightings
from .._inference.options import Options
from .._model.entry_terms import entry_parameters, with_entry_parameters
from .._model.model import Model
from .._model.term import Term, evolve
from .._rows.binding import bind
from .._rows.dataset import Groups
from .held_out import Scores, Splits, held_out_scores


def with_plain_draws_of(model: Model, reference: Model) -> Model:
    """The reference, with the model's distributions less their terms."""
    terms = (c for c, value in entry_parameters(model).items() if isinstance(value, Term))
    plain = with_entry_parameters(model, {c: 0.01 if c.name == "zero" else None for c in terms})
    return evolve(reference, on_entry=plain.on_entry)


def sighted(
    models: Sequence[Model], tracks: Tracks, groups: Groups, options: Options
) -> list[Sightings]:
    """The draws that labelled tracks show."""
    shown = {tuple(d for d in drawn_in(model) if d[1] in tracks.variables) for model in models}
    if len(shown) > 1:
        raise InputError(
            "Scores can be compared only if they are of the same data. Let on_entry draw the same "
            "variables in the same states in every model, with or without terms."
        )
    return [sightings(models, tracks, drawn, options, groups) for drawn in shown.pop()]


def with_draws(scores: Scores, splits: Splits, found: Sequence[Sightings]) -> Scores:
    """Draws are no switches, so the count of those stays."""
    totals = np.array(scores)
    for data, likelihoods, models, _ in found:
        for number, (likelihood, model) in enumerate(zip(likelihoods, models, strict=True)):
            own = splits._replace(likelihood=likelihood, data=data)
            bound = bind(standardized(model, likelihood.units), data)
            totals[:, number] += np.array(held_out_scores(own, [bound])[0])[:, 0]
    return Scores(*totals)._replace(switches=scores.switches)
