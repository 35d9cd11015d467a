"""Cross-validation with hidden states. Measurements are held out, and the states run on unseen."""

from collections.abc import Callable, Mapping

import equinox as eqx
import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..._machine import in_threads
from ..._model.model import Model, is_hidden, terms_of
from ..._model.term import Intercept, Term, evolve, with_intercept
from ..._notes import reworded
from ..._progress import progress_bar
from ..._regression.estimate import column_scale, prior_for
from ..._regression.optimizer import Problem, minimize
from ..method import HeldOut, Holdout
from ..options import Options
from . import state_notes
from .autoregressive import has_lags
from .coordinates import start_at
from .initialization import without_covariates, without_groups
from .likelihood import totals_less
from .multistart import best_start
from .solve import HiddenSolution, HiddenTask, solve, task_for

_TOLERANCE, _CONVERGED, _ROUNDS = 1e-3, 0.1, 20
# Which groups are held out, and where the fit to the others starts.
Split = tuple[np.ndarray, np.ndarray]


def with_constant_rates(models: Mapping[str, Model]) -> Model:
    """The first model with constant rates, and its distributions as they are."""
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


class _SplitStarts:
    """Where each split's fit starts. Models that differ only in their covariates share these."""

    def __init__(self, is_test: np.ndarray, report: Callable[[], object]) -> None:
        self.is_test, self.report = is_test.T, report
        self._known: list[tuple[Model, list[Model]]] = []

    def _on_training_rows(self, task: HiddenTask, is_test: np.ndarray) -> Model:
        sample = without_groups(task.sample, is_test, task.blind.processes)
        return best_start(task.model, task.blind, sample, task.naming, self.report).model

    def of(self, task: HiddenTask, solved: HiddenSolution) -> list[np.ndarray]:
        """If all starts reached one optimum, that of all the data is merely the nearest start.

        Otherwise it would lead to the optimum that suits the held-out rows, and so flatter a model
        that has a state too many. An autoregression has one start, which shows no agreement.
        """
        coordinates = solved.objective.coordinates
        if has_lags(task.model):
            each = (self._on_training_rows(task, is_test) for is_test in self.is_test)
            return [start_at(coordinates, model) for model in each]
        if task.started.reached == task.started.tried:
            return [coordinates.off_zero(solved.estimate.coef)] * len(self.is_test)
        constant = without_covariates(task.model)
        fitted = next(
            (fits for model, fits in self._known if eqx.tree_equal(model, constant)), None
        )
        if fitted is None:
            fitted = [self._on_training_rows(task, is_test) for is_test in self.is_test]
            self._known.append((constant, fitted))
        return [start_at(coordinates, model) for model in fitted]


def _split_scorer(solved: HiddenSolution, smooth: bool) -> Callable[[Split, Callable], np.ndarray]:
    objective, whole = solved.objective, solved.estimate.coef[None]
    columns = objective.coordinates.columns
    scale = column_scale(columns, objective.information_of_design(whole), whole)
    prior, free = prior_for(columns, scale, smooth, weak=True)[0], solved.estimate.posterior.free

    def score(split: Split, report: Callable[..., object]) -> np.ndarray:
        is_test, start = split
        train, test = (objective.weighted(1.0 * mask[:, None]) for mask in (~is_test, is_test))
        train.coordinates = train.coordinates.with_pseudocounts()
        problem = Problem(
            train, prior, free, columns.band, scale, _TOLERANCE, objective.steps, _ROUNDS
        )
        solution = minimize(problem, start[None])
        report(1)
        scores = train.log_likelihood(solution.coef), test.log_likelihood(solution.coef)
        return np.concatenate([*scores, ~(solution.distance < _CONVERGED)])

    return score


def _states(name: str, solved: HiddenSolution) -> pd.DataFrame:
    model = solved.model
    totals = state_notes.totals_of(model, solved)
    time = np.array([totals[state] for state in model.states])
    ends = [sum(totals[p] for p in model.transitions if p[0] == s) for s in model.states]
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {"state": model.states, "share": time / time.sum(), "bout": time / np.array(ends)}
    return pd.DataFrame({"model": name} | columns)


def _notes(name: str, solved: HiddenSolution, failures: np.ndarray) -> list[str]:
    on_states = state_notes.on_states(solved.model, solved)
    notes = [reworded(note, f"In {name!r}: {note}") for note in on_states]
    if failures.any():
        notes.append(
            f"The fit of {name!r} did not converge in {failures.sum():.0f} of {len(failures)} "
            "splits."
        )
    return notes


def reference_in_words(models: Mapping[str, Model], reference: Model) -> str:
    if any(term.bases for term in terms_of(reference).values()):
        return "the baseline"
    are_alike = len({len(model.states) for model in models.values()}) == 1
    return "constant rates" if are_alike else f"{next(iter(models))!r} with constant rates"


def cross_validated(
    models: Mapping[str, Model],
    reference: Model,
    tracks: Tracks,
    holdout: Holdout,
    options: Options,
) -> HeldOut:
    rivals = [*models.values(), reference]
    scores, tables, notes, drawn, starts, switches = [], [], [], None, None, 0.0
    with progress_bar("Comparing", len(rivals) * holdout.splits) as bar:
        for number, name in enumerate((*models, None)):
            in_turn = rivals[number:] + rivals[:number]
            task = task_for(in_turn, tracks, options, holdout.groups, lambda: None)
            solved = solve(task, lambda: None)
            drawn = drawn or holdout.drawn(solved.cutting)
            score = _split_scorer(solved, options.penalty == "auto")
            starts = starts or _SplitStarts(drawn[0], lambda: bar.update(0))
            splits = list(zip(drawn[0].T, starts.of(task, solved), strict=True))
            scores.append(in_threads(score, splits, bar.update, options.distributed))
            totals = state_notes.totals_of(solved.model, solved)
            switches = switches or sum(totals[pair] for pair in solved.model.transitions)
            lost = solved.objective.chunks.lost[0]
            notes += totals_less(solved.cutting, lost).dropped_note(tracks.time_unit)
            if name is not None:
                tables.append(_states(name, solved))
                notes += _notes(name, solved, np.array(scores[-1])[:, 2])
    assert drawn is not None
    (train, test, _), (_, trained, tested) = np.moveaxis(np.array(scores), -1, 0), drawn
    return HeldOut(
        train,
        test,
        trained,
        tested,
        switches / (trained + tested),
        list(dict.fromkeys(notes)),
        reference_in_words(models, solved.model),  # pyright: ignore
        pd.concat(tables, ignore_index=True),
    )
