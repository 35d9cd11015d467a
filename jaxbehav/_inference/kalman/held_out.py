"""Cross-validation through the laws: the models regress the switches and draws that are expected.

What is expected depends on the rates, so it is worked out twice: under constant rates, and then
under the fit of the model that did best on that.
"""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..._model.entry_terms import as_rates, channels_of, draws_of, entry_terms
from ..._model.model import Model
from ..._model.term import Intercept, with_intercept
from ..._processes import processes_for
from ..._progress import progress_bar
from ..._rows.binding import bind
from ..._rows.identity import identity_note
from ..._rows.rows import Cutting
from ..entry_regression import units_of
from ..labeled.entry_values import EntryValues
from ..labeled.frames import FrameLikelihood
from ..labeled.held_out import Scores, Splits, held_out_scores, summary_of, with_draws
from ..method import HeldOut, Holdout
from ..options import Options
from .e_step import Expected
from .em import CLOSE, MotionTask, solve_from, with_plain_terms
from .fisher_scoring import FisherScoring, WindowScores
from .likelihood import THROUGH_LAWS, with_states
from .m_step import Working, at_levels, expected_data, working_rows


def _outline(model: Model) -> tuple:
    kinds = {
        (state, variable): (type(distribution).__name__, draws.sign_of(variable))
        for state, draws in draws_of(model).items()
        for variable, distribution in draws.distributions.items()
    }
    return set(model.transitions), kinds, channels_of(model)


def _require_same_laws(models: Mapping[str, Model]) -> None:
    first, *others = models.values()
    for model in others:
        if _outline(model) != _outline(first) or not eqx.tree_equal(model.motion, first.motion):
            raise InputError(
                f'With likelihood="motion", compare tells terms apart, so {listing(models)} must '
                "have the same laws, transitions and kinds of draws. For different laws, fit each "
                "model, and score it on other tracks with jb.log_likelihood."
            )
    if not first.transitions:
        raise InputError("These models have one state, and so no terms to compare.")


def _expected_draws(
    rivals: list[Model], expected: Expected, gradients: WindowScores, cutting: Cutting
) -> list[EntryValues]:
    owners = {owner for model in rivals for owner in entry_terms(model)}
    if not owners:
        return []
    now, constant = expected.sweep.model, dict.fromkeys(sorted(owners), with_intercept(Intercept()))
    flats = [as_rates(now, at_levels(constant | entry_terms(model), now)) for model in rivals]
    working = Working(units_of(now))
    data = working.dataset(flats, working_rows(owners, expected, gradients, cutting))
    return [EntryValues(data, [working] * len(flats), flats, [])]


def cross_validated(
    models: Mapping[str, Model],
    reference: Model,
    tracks: Tracks,
    holdout: Holdout,
    options: Options,
) -> HeldOut:
    models = {name: with_states(model, tracks) for name, model in models.items()}
    _require_same_laws(models)
    rivals = [*models.values(), with_states(reference, tracks)]
    processes, drawn = processes_for(options.distributed), []
    cutting = THROUGH_LAWS.cutting(rivals, tracks, options.max_gap, holdout.groups, processes)

    def scored(expected: Expected, gradients: WindowScores) -> tuple[Scores, Splits]:
        data = expected_data(rivals, expected, cutting, np.float64)
        drawn.append(drawn[0] if drawn else holdout.drawn(cutting))
        splits = Splits(FrameLikelihood(), data, *drawn[0], smooth=options.penalty == "auto")
        scores, _ = held_out_scores(splits, [bind(model, data) for model in rivals])
        return with_draws(
            scores, splits, _expected_draws(rivals, expected, gradients, cutting)
        ), splits

    with progress_bar("Fitting", None) as bar:
        sweep, unknowns = with_plain_terms(rivals[0], cutting, bar.update)
        first, _ = scored(Expected(sweep), FisherScoring(unknowns).move(sweep).scores)
        best = rivals[int(np.argmax(first.test.mean(axis=1)))]
        solved = solve_from(MotionTask(best, cutting, Options()), sweep, unknowns, bar.update)
    notes = []
    if not solved.distance < CLOSE:
        notes.append(
            "The fit that gave the expected switches did not converge. Fit the best model to see "
            "why."
        )
    notes += identity_note(rivals, tracks, holdout.groups.by)
    return summary_of(models, reference, *scored(solved.expected, solved.move.scores), notes)
