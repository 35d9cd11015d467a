"""Fit models on many training splits at once, and score each fit on the rest of the data."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from .._errors import InputError
from .._inference.likelihood import Likelihood
from .._inference.trainable import objective_for, parts_to_estimate
from .._machine import in_threads
from .._model.model import Transition, sharers, with_terms
from .._model.term import Term
from .._model.trainable import TRAINABLE
from .._progress import progress_bar
from .._regression.columns import Columns
from .._regression.estimate import Settings, column_scale, constant_start, estimate, prior_for
from .._regression.networks import Lesson, owners_of_networks
from .._regression.objective import DENSE_UP_TO, Coef, Matrix, Objective
from .._regression.optimizer import Problem, minimize
from .._rows.binding import Bound
from .._rows.dataset import Dataset, Groups
from .._rows.rows import Cutting

_TOLERANCE, _CONVERGED = 1e-5, 1e-2
_MATRIX_ENTRIES, MOST_SPLITS_AT_ONCE = 8e6, 256
Report = Callable[[float], object]


class Scores(NamedTuple):
    """The log-likelihoods, the switches in the test data, and how many fits did not converge."""

    train: Float[np.ndarray, "*models splits"]
    test: Float[np.ndarray, "*models splits"]
    switches: Float[np.ndarray, "*models splits"]
    failures: Float[np.ndarray, "*models splits"]


class Holdout(NamedTuple):
    """How to split the data."""

    groups: Groups
    splits: int
    test_fraction: float
    random: np.random.Generator

    def drawn(self, cutting: Cutting) -> tuple[Bool[np.ndarray, "groups splits"], int, int]:
        """Which of this process's groups each split tests; and how many train and test in all."""
        own, count = self.groups.ranks(
            cutting.processes, self.groups.by, cutting.tracks.same_animals
        )
        _require_enough(count, self.groups.by)
        tested = int(np.clip(round(self.test_fraction * count), 1, count - 1))
        is_test = [self.random.permutation(count)[own] < tested for _ in range(self.splits)]
        return np.stack(is_test, axis=1), count - tested, tested


def _require_enough(count: int, by: str | float) -> None:
    if count < 4:
        what, remedy = f"{by}(s)", "Leave out by=, to hold out segments of time."
        if not isinstance(by, str):
            what, remedy = f"segment(s) of length {by:g}", "Choose a shorter segment=."
        raise InputError(
            f"The tracks hold only {count} {what}, and compare needs at least 4. {remedy}"
        )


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

    def curvature(self, coef: Coef) -> Matrix:
        return self.objective.curvature(coef)


def _batches(splits: int, size: int) -> Iterator[np.ndarray]:
    """The numbers of the splits, in equal batches. The last is filled up with its last."""
    most = max(1, min(MOST_SPLITS_AT_ONCE, int(_MATRIX_ENTRIES / size**2)))
    batch = 1 if size > DENSE_UP_TO else math.ceil(splits / math.ceil(splits / most))
    for first in range(0, splits, batch):
        yield np.minimum(np.arange(first, first + batch), splits - 1)


def _solver(
    columns: Columns, objective: Objective, smooth: bool, report: Report
) -> Callable[[Bool[np.ndarray, "groups batch"]], tuple[Scores, Coef]]:
    """What all splits share: the units of the penalties, and how finely to integrate."""
    whole = objective.start()
    constant = constant_start(columns, *objective.totals()) if whole is None else whole
    whole = whole if objective.is_exact else estimate(columns, objective, Settings()).coef
    scale = column_scale(columns, objective.curvature(constant), constant)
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
    solve, found = _solver(columns, objective, splits.smooth, report), []
    for chosen in _batches(count, columns.size):
        found.append(solve(splits.is_test[:, chosen])[0])
        report(len(set(chosen)) / count)
    return np.concatenate(found, axis=1)[:, :count], objective.notes()


def _learned(lesson: Lesson, splits: Splits, report: Report) -> Iterator[Term]:
    """For each split, the term with networks that saw only its training data."""
    solve = _solver(lesson.others, lesson.objective, splits.smooth, report)
    for is_test in splits.is_test.T:
        yield lesson.learned(solve(is_test[:, None])[1][0], 1.0 - is_test, lambda: report(0))


def _scores(
    splits: Splits, part: tuple[Bound, tuple[Transition, ...]], report: Report
) -> tuple[Float[np.ndarray, "4 splits"], list[str]]:
    """`Scores` of the transitions that have these owners, and the likelihood's notes."""
    bound, owners = part
    if not (taught := [owner for owner in owners_of_networks(bound.model) if owner in owners]):
        return _scores_as_given(splits, bound, owners, report)
    runs = [_learned(Lesson(bound, owner, splits.data), splits, report) for owner in taught]
    found = []
    for is_test, *terms in zip(splits.is_test.T, *runs, strict=True):
        own = bound._replace(model=with_terms(bound.model, dict(zip(taught, terms, strict=True))))
        one = splits._replace(is_test=is_test[:, None])
        found.append(_scores_as_given(one, own, owners, lambda _: report(0)))
        report(1 / splits.is_test.shape[1])
    return np.hstack([scores for scores, _ in found]), found[-1][1]


def _outline(likelihood: Likelihood, bound: Bound, owners: tuple[Transition, ...]) -> tuple:
    """All that the scores of these transitions depend on."""
    model = likelihood.needed_of(bound.model)
    terms = [(sharers(model, o), model.rates[o]) for o in owners if o != TRAINABLE]
    return model.link, model.motion, terms


def held_out_scores(splits: Splits, bounds: list[Bound]) -> tuple[Scores, list[str]]:
    """Of each model, with notes. A part that is alike in several models is fitted once."""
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
        found = in_threads(score, tasks, bar.update, splits.data.processes.size > 1)
    totals = np.zeros((4, len(bounds), splits.is_test.shape[1]))
    for number, task in uses:
        totals[:, number] += found[task][0]
    return Scores(*totals), list(dict.fromkeys(note for _, notes in found for note in notes))
