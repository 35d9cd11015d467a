"""`compare` for hidden states. What is held out is the measurements: the states run on unseen."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from .._data.tracks import Tracks
from .._errors import InputError, listing
from .._fitting.hidden import cautions
from .._fitting.hidden.fit import totals_in
from .._fitting.hidden.order import without_covariates
from .._fitting.hidden.solve import Solved, solve, task_for
from .._fitting.optimizer import Problem, minimize
from .._fitting.options import Options
from .._fitting.start import column_scale, prior_for
from .._machine import in_threads
from .._model.model import Model, is_hidden, terms_of
from .._model.term import Intercept, Term, evolve, with_intercept
from .._progress import progress_bar
from .._rows.identity import as_tracks_say
from .comparison import Comparison
from .held_out import Holdout

_TOLERANCE, _CONVERGED, _ROUNDS = 1e-3, 0.1, 20


def with_constant_rates(models: Mapping[str, Model]) -> Model:
    """The first model, with its distributions as they are."""
    measured = {frozenset(m._measured) if is_hidden(m) else None for m in models.values()}
    if len(measured) > 1:
        raise InputError(
            "Scores can be compared only if they are of the same data. Give all of "
            f"{listing(models)} emissions for the same variables."
        )
    first = next(iter(models.values()))
    if isinstance(first.rates, Term):
        return evolve(first, rates=with_intercept(Intercept()))
    return evolve(first, rates=without_covariates(first).rates)


def _split_scorer(solved: Solved, smooth: bool) -> Callable[[np.ndarray, Callable], np.ndarray]:
    """Each split starts from the fit to all the data, so its states keep their meaning."""
    objective, whole = solved.objective, solved.estimate.coef[None]
    columns = objective.coordinates.columns
    scale = column_scale(columns, objective.information_of_design(whole), whole)
    prior, free = prior_for(columns, scale, smooth, weak=True)[0], solved.estimate.posterior.free
    start = objective.coordinates.off_zero(whole[0])[None]

    def score(is_test: np.ndarray, report: Callable[..., object]) -> np.ndarray:
        train, test = (objective.weighted(1.0 * own[:, None]) for own in (~is_test, is_test))
        train.coordinates = train.coordinates.keeping_chances()
        problem = Problem(
            train, prior, free, columns.band, scale, _TOLERANCE, objective.steps, _ROUNDS
        )
        solution = minimize(problem, start)
        report(1)
        scores = train.log_likelihood(solution.coef), test.log_likelihood(solution.coef)
        return np.concatenate([*scores, ~(solution.distance < _CONVERGED)])

    return score


def _states(name: str, solved: Solved) -> pd.DataFrame:
    model = solved.model
    totals = cautions.totals_of(model, solved)
    time = np.array([totals[state] for state in model.states])
    ends = [sum(totals[p] for p in model.transitions if p[0] == s) for s in model.states]
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {"state": model.states, "share": time / time.sum(), "bout": time / np.array(ends)}
    return pd.DataFrame({"model": name} | columns)


def _notes(name: str, solved: Solved, failures: np.ndarray) -> list[str]:
    notes = [f"In {name!r}: {note}" for note in cautions.on_states(solved.model, solved)]
    failed = (
        f"The fit of {name!r} did not converge in {failures.sum():.0f} of {len(failures)} splits."
    )
    return notes + [failed] * bool(failures.any())


def _constant_in_words(models: Mapping[str, Model]) -> str:
    are_alike = len({len(model.states) for model in models.values()}) == 1
    return "constant rates" if are_alike else f"{next(iter(models))!r} with constant rates"


def compared_hidden(
    models: Mapping[str, Model],
    reference: Model,
    tracks: Tracks,
    holdout: Holdout,
    options: Options,
) -> Comparison:
    rivals = [as_tracks_say(model, tracks) for model in (*models.values(), reference)]
    scores, tables, notes, drawn, switches = [], [], [], None, 0.0
    with progress_bar("Comparing", len(rivals) * holdout.splits) as bar:
        for number, name in enumerate((*models, None)):
            in_turn = rivals[number:] + rivals[:number]
            task = task_for(in_turn, tracks, options, holdout.groups, lambda: None)
            solved = solve(task, lambda: None)
            drawn = drawn or holdout.drawn(solved.cutting)
            score = _split_scorer(solved, options.penalty == "auto")
            scores.append(in_threads(score, list(drawn[0].T), bar.update, options.distributed))
            totals = cautions.totals_of(solved.model, solved)
            switches = switches or sum(totals[pair] for pair in solved.model.transitions)
            notes += totals_in(solved).dropped_note(tracks.time_unit)
            if name is not None:
                tables.append(_states(name, solved))
                notes += _notes(name, solved, np.array(scores[-1])[:, 2])
    assert drawn is not None
    (train, test, _), (_, trained, tested) = np.moveaxis(np.array(scores), -1, 0), drawn
    has_baseline = any(term.bases for term in terms_of(solved.model).values())  # pyright: ignore
    return Comparison(
        notes=tuple(dict.fromkeys(notes)),
        _names=tuple(models),
        _train=train / trained,
        _test=test / tested,
        _switches=switches / (trained + tested),
        _segments=(trained, tested),
        _held_out=holdout.groups.by if isinstance(holdout.groups.by, str) else "segment",
        _reference="the baseline" if has_baseline else _constant_in_words(models),
        _states=pd.concat(tables, ignore_index=True),
    )
