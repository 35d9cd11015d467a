"""Cross-validation of a row-by-row likelihood, on many training splits at once.

Each split is a member of one batched optimisation, which weights the rows of its groups by 0 or 1.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..._machine import in_threads
from ..._model.entry_terms import entry_parameters, with_entry_parameters
from ..._model.model import Model, Transition, sharers, with_terms
from ..._model.term import Intercept, Term, evolve
from ..._model.trainable import TRAINABLE
from ..._progress import progress_bar
from ..._regression.columns import Columns
from ..._regression.estimate import Settings, column_scale, constant_start, estimate, prior_for
from ..._regression.networks import NetworkTraining, owners_of_networks
from ..._regression.objective import DENSE_UP_TO, Coef, Matrix, Objective
from ..._regression.optimizer import Problem, minimize
from ..._rows.binding import Bound, bind
from ..._rows.dataset import Dataset
from .. import fit_notes
from ..entry_regression import standardized
from ..likelihood import Likelihood
from ..method import MOST_SPLITS_AT_ONCE, HeldOut
from ..trainable import objective_for, parts_to_estimate
from .entry_values import EntryValues

_TOLERANCE, _CONVERGED = 1e-5, 1e-2
_MATRIX_ENTRIES = 8e6
_FEW_SWITCHES = 100
Report = Callable[[float], object]


class Scores(NamedTuple):
    """The log-likelihoods, the switches in the test data, and how many fits did not converge."""

    train: Float[np.ndarray, "*models splits"]
    test: Float[np.ndarray, "*models splits"]
    switches: Float[np.ndarray, "*models splits"]
    failures: Float[np.ndarray, "*models splits"]


class Splits(NamedTuple):
    likelihood: Likelihood
    data: Dataset
    is_test: Bool[np.ndarray, "groups splits"]
    trained: int
    tested: int
    smooth: bool


class _Training:
    """A training split without any switch is given half of one, so that its rate is not zero."""

    def __init__(self, objective: Objective, columns: Columns) -> None:
        self.objective, (switches, exposure) = objective, objective.totals()
        self.start = constant_start(columns, switches, exposure)
        lacks_switch = (switches[:, columns.intercept] == 0) & objective.can_be_empty(self.start)
        # It is spread like the exposure, so that no term can play against it.
        self.extra = (
            lacks_switch * exposure / np.maximum(2 * exposure[:, columns.intercept], 1e-300)
        )

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        value, gradient = self.objective.loss(coef)
        return value - (self.extra * coef).sum(axis=1), gradient - self.extra

    def hessian(self, coef: Coef) -> Matrix:
        return self.objective.hessian(coef)


def _batches(splits: int, size: int) -> Iterator[np.ndarray]:
    """The numbers of the splits, in equal batches. The last is filled up with its last."""
    most = max(1, min(MOST_SPLITS_AT_ONCE, int(_MATRIX_ENTRIES / size**2)))
    batch = 1 if size > DENSE_UP_TO else math.ceil(splits / math.ceil(splits / most))
    for first in range(0, splits, batch):
        yield np.minimum(np.arange(first, first + batch), splits - 1)


def _solver(
    columns: Columns, objective: Objective, smooth: bool, report: Report
) -> Callable[[Bool[np.ndarray, "groups batch"]], tuple[Scores, Coef]]:
    """A solver of batches. All share the penalties' units, and how finely to integrate."""
    whole = objective.start()
    constant = constant_start(columns, *objective.totals()) if whole is None else whole
    whole = whole if objective.is_exact else estimate(columns, objective, Settings()).coef
    scale = column_scale(columns, objective.hessian(constant), constant)
    prior, free = prior_for(columns, scale, smooth, weak=True)[0], np.ones(columns.size, bool)

    def solve(is_test: np.ndarray) -> tuple[Scores, Coef]:
        train, test = objective.weighted(1.0 - is_test), objective.weighted(1.0 * is_test)
        training = _Training(train, columns)
        problem = Problem(
            training, prior, free, columns.band, scale, _TOLERANCE, report=lambda: report(0)
        )
        # The optimum does not depend on the start, so a near one only saves costly passes.
        solution = minimize(
            problem, training.start if whole is None else 0 * training.start + whole
        )
        scores = Scores(
            -train.loss(solution.coef)[0],
            -test.loss(solution.coef)[0],
            test.totals()[0][:, np.unique(columns.intercept)].sum(axis=1),
            1.0 * ~(solution.distance < _CONVERGED),
        )
        return scores, solution.coef

    return solve


def _scores_as_given(
    splits: Splits, bound: Bound, owners: tuple[Transition, ...], report: Report
) -> tuple[Float[np.ndarray, "4 splits"], list[str]]:
    columns, count = Columns(bound.model, owners).centered(bound.samples), splits.is_test.shape[1]
    objective = objective_for(splits.likelihood, columns, splits.data, is_penalized=True)
    solve, results = _solver(columns, objective, splits.smooth, report), []
    for chosen in _batches(count, columns.size):
        results.append(solve(splits.is_test[:, chosen])[0])
        report(len(set(chosen)) / count)
    return np.concatenate(results, axis=1)[:, :count], objective.notes()


def _learned(lesson: NetworkTraining, splits: Splits, report: Report) -> Iterator[Term]:
    """For each split, the term with networks that saw only its training data."""
    solve = _solver(lesson.others, lesson.objective, splits.smooth, report)
    for is_test in splits.is_test.T:
        yield lesson.trained(solve(is_test[:, None])[1][0], 1.0 - is_test, lambda: report(0))


def _scores(
    splits: Splits, part: tuple[Bound, tuple[Transition, ...]], report: Report
) -> tuple[Float[np.ndarray, "4 splits"], list[str]]:
    """The `Scores` of the transitions that have these owners, and the likelihood's notes."""
    bound, owners = part
    if not (taught := [owner for owner in owners_of_networks(bound.model) if owner in owners]):
        return _scores_as_given(splits, bound, owners, report)
    runs = [
        _learned(NetworkTraining(bound, owner, splits.data), splits, report) for owner in taught
    ]
    results = []
    for is_test, *terms in zip(splits.is_test.T, *runs, strict=True):
        trained = bound._replace(
            model=with_terms(bound.model, dict(zip(taught, terms, strict=True)))
        )
        one = splits._replace(is_test=is_test[:, None])
        results.append(_scores_as_given(one, trained, owners, lambda _: report(0)))
        report(1 / splits.is_test.shape[1])
    return np.hstack([scores for scores, _ in results]), results[-1][1]


def _outline(likelihood: Likelihood, bound: Bound, owners: tuple[Transition, ...]) -> tuple:
    """All that the scores of these transitions depend on."""
    model = likelihood.needed_of(bound.model)
    terms = [(sharers(model, o), model.rates[o]) for o in owners if o != TRAINABLE]
    return model.link, model.motion, terms


def held_out_scores(splits: Splits, bounds: list[Bound]) -> tuple[Scores, list[str]]:
    """Score each model, with notes. A part that is alike in several models is fitted once."""
    tasks, outlines, uses = [], [], []
    for number, bound in enumerate(bounds):
        for owners in parts_to_estimate(splits.likelihood, bound.model):
            outline = _outline(splits.likelihood, bound, owners)
            alike = (i for i, known in enumerate(outlines) if eqx.tree_equal(known, outline))
            uses.append((number, next(alike, len(tasks))))
            if uses[-1][1] == len(tasks):
                tasks.append((bound, owners))
                outlines.append(outline)
    with progress_bar("Comparing", len(tasks)) as bar:
        score = functools.partial(_scores, splits)
        results = in_threads(score, tasks, bar.update, splits.data.processes.size > 1)
    totals = np.zeros((4, len(bounds), splits.is_test.shape[1]))
    for number, task in uses:
        totals[:, number] += results[task][0]
    return Scores(*totals), list(dict.fromkeys(note for _, notes in results for note in notes))


def with_draws(scores: Scores, splits: Splits, draws: Sequence[EntryValues]) -> Scores:
    """Add the scores of the draws of `on_entry`. They are no switches, so that count stays."""
    totals = np.array(scores)
    for data, likelihoods, models, _ in draws:
        for number, (likelihood, model) in enumerate(zip(likelihoods, models, strict=True)):
            of_draws = splits._replace(likelihood=likelihood, data=data)
            bound = bind(standardized(model, likelihood.units), data)
            totals[:, number] += np.array(held_out_scores(of_draws, [bound])[0])[:, 0]
    return Scores(*totals)._replace(switches=scores.switches)


def constant_rates(models: Mapping[str, Model], sees_every_switch: bool) -> Model:
    """The reference. It has the first model's draws, less their terms."""
    known = [model for model in models.values() if isinstance(model, Model)]
    reference = Model(Intercept())
    if not known:
        return reference
    if not sees_every_switch:
        # The data do not show which transitions exist, and a baseline may read what the laws move.
        pairs = list(dict.fromkeys(pair for model in known for pair in model.transitions))
        reference = evolve(Model(Intercept(), transitions=pairs or None), motion=known[0].motion)
    terms = (c for c, value in entry_parameters(known[0]).items() if isinstance(value, Term))
    plain = with_entry_parameters(known[0], {c: 0.01 if c.name == "zero" else None for c in terms})
    return evolve(reference, on_entry=plain.on_entry)


def _notes(names: Iterable[str], failures: np.ndarray, data: Dataset) -> list[str]:
    notes = data.totals.dropped_note(data.tracks.time_unit) + [
        f"The fit of {name!r} did not converge in {np.count_nonzero(failed)} of {len(failed)} "
        "splits."
        for name, failed in zip(names, failures, strict=False)
        if failed.any()
    ]
    if (switches := data.totals.switches.total()) < _FEW_SWITCHES:
        notes.append(
            f"With only {switches} switches, the held-out scores are noisy, and a Linear term can "
            "extrapolate wildly in a few splits. Read differences(), and keep the models small."
        )
    return notes + fit_notes.flicker(data.totals, data.names)


def _switches_tested(scores: Scores, reference: Model, splits: Splits) -> float:
    """The mean number in a group. Changes that no one transition explains are shared out evenly."""
    counts = splits.data.totals.by_name(splits.data.names)
    direct = sum(counts.get(pair, 0) for pair in reference.transitions)
    indirect = splits.data.totals.switches.total() - direct
    return scores.switches[-1].mean() / splits.tested + indirect / (splits.trained + splits.tested)


def summary_of(
    names: Iterable[str], reference: Model, scores: Scores, splits: Splits, notes: list[str]
) -> HeldOut:
    switches = float(_switches_tested(scores, bind(reference, splits.data).model, splits))
    notes = _notes(names, scores.failures, splits.data) + notes
    return HeldOut(scores.train, scores.test, splits.trained, splits.tested, switches, notes)
