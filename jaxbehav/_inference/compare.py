"""`compare`: rank models by their likelihood on held-out segments of time."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._data.tracks import Tracks
from .._errors import InputError, require_count, require_positive, warn
from .._keys import as_generator
from .._machine import computing, in_threads
from .._model.bases import Linear
from .._model.categories import Random
from .._model.model import Model, Transition, terms_of
from .._model.term import Intercept, Term, product_of
from .._progress import progress_bar
from .._team import team_for
from .comparison import Comparison
from .reading.binding import Bound, bind
from .reading.groups import Groups
from .reading.survey import Survey, survey
from .solving.cholesky import DENSE_UP_TO
from .solving.columns import Columns
from .solving.estimate import column_scale, constant_start, prior_for
from .solving.glm import Glm
from .solving.optimizer import Problem, minimize
from .solving.rows import Rows

_TOLERANCE = 1e-5
_MATRIX_ENTRIES = 8e6
_FEW_SWITCHES = 100


def _with_constant(term: Term) -> Term:
    if not isinstance(term, Term):
        raise InputError(f"subsets takes terms, such as jb.Spline('speed'), not {term!r}.")
    lacking = (any(isinstance(b, Linear | Random) for b in part.factors) for part in term.parts)
    return Intercept() + term if all(lacking) else term


def subsets(**terms: Term) -> dict[str, Model]:
    """A model for each non-empty product of the terms, named like "speed*wall".

    A product holds the effects of its members alone, as a product of tiles does. So a `Linear`
    term enters as `Intercept() + term`.
    """
    if not terms:
        raise InputError("subsets needs named terms, as in subsets(speed=..., wall=...).")
    terms = {name: _with_constant(term) for name, term in terms.items()}
    sizes = range(1, len(terms) + 1)
    names = (chosen for size in sizes for chosen in itertools.combinations(terms, size))
    return {"*".join(chosen): Model(product_of(terms[name] for name in chosen)) for chosen in names}


class _Training(Glm):
    """A training split without any switch is given half of one, so that its rate is not zero."""

    # By split and column. It is spread like the exposure, so that no term can play against it.
    extra: np.ndarray

    def loss(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value, gradient = super().loss(coef)
        return value - (self.extra * coef).sum(axis=1), gradient - self.extra


def _scores(
    bound: Bound,
    leader: Transition,
    data: Survey,
    is_test: np.ndarray,
    smooth: bool,
    report: Callable[[float], Any],
) -> np.ndarray:
    """For each split: training and test log-likelihood, test switches, and failures to converge."""
    (groups, splits), link, scores = is_test.shape, bound.model.link, []
    columns = Columns(bound.model, (leader,)).centered(bound.samples)
    rows, size = Rows(bound.model, leader, data, columns.shift, groups), columns.size
    everything = Glm(rows.blocks, size, link, None, data.team)
    scale = column_scale(columns, everything.curvature(np.zeros((1, size))))
    prior, _ = prior_for(columns, scale, smooth, weak=True)
    most = 1 if size > DENSE_UP_TO else max(1, min(256, int(_MATRIX_ENTRIES / size**2)))
    batch = math.ceil(splits / math.ceil(splits / most))
    for first in range(0, splits, batch):
        chosen = np.minimum(np.arange(first, first + batch), splits - 1)
        train = _Training(rows.blocks, size, link, 1.0 - is_test[:, chosen], data.team)
        test = Glm(rows.blocks, size, link, 1.0 * is_test[:, chosen], data.team)
        switches, exposure = train.totals()
        train.extra = (switches[:, :1] == 0) * exposure / np.maximum(2 * exposure[:, :1], 1e-300)
        free = np.ones(size, bool)
        problem = Problem(
            train, prior, free, columns.band, scale, _TOLERANCE, report=lambda: report(0)
        )
        solution = minimize(problem, constant_start(columns, switches, exposure))
        losses = [Glm.loss(part, solution.coef)[0] for part in (train, test)]
        scores.append([-losses[0], -losses[1], test.totals()[0][:, 0], ~(solution.distance < 1e-2)])
        report(min(batch, splits - first) / splits)
    return np.concatenate(scores, axis=1)[:, :splits]


def compare(
    models: Mapping[str, Model],
    tracks: Tracks,
    *,
    segment: float = 10.0,
    splits: int = 200,
    test_fraction: float = 0.25,
    key: Any,
    penalty: str | None = "auto",
    max_gap: float | None = None,
    distributed: bool = False,
) -> Comparison:
    """Fit each model on random training segments, and score it on the others.

    All models see the same intervals and the same splits. Coefficients and smoothness are fitted
    afresh in each split.

    Args:
        segment: The length of a segment, in the tracks' unit of time. A segment holds all the
            animals of its recording.
        penalty: "auto" as in `fit`. None smooths nothing, but keeps a weak ridge (a standard
            deviation of 10 in the log rate) so that a tile without switches scores finitely.
        distributed: Pool the tracks that the processes of `jax.distributed` each hold.
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError("compare takes a dict from names to models, such as jb.subsets(...).")
    if penalty not in ("auto", None):
        raise InputError(f'In compare, penalty must be "auto" or None, not {penalty!r}.')
    if not 0 < test_fraction < 1:
        raise InputError(f"test_fraction must lie between 0 and 1, but it is {test_fraction!r}.")
    splits, random = require_count("splits", splits, 2), as_generator(key)
    groups, team = Groups(require_positive("segment", segment)), team_for(distributed)
    with computing():
        data = survey(list(models.values()), tracks, max_gap, groups, team)
        data.tally.require_switches(tracks, data.reading.names)
        own, count = groups.ranks(team)
        if count < 4:
            raise InputError(
                f"The tracks hold only {count} segment(s) of length {segment:g}, and compare "
                "needs at least 4. Choose a shorter segment=."
            )
        tested = int(np.clip(round(test_fraction * count), 1, count - 1))
        is_test = np.stack([random.permutation(count)[own] < tested for _ in range(splits)], axis=1)
        bounds = [bind(model, tracks, data) for model in (*models.values(), Model(Intercept()))]
        for bound in bounds:
            data.tally.require_allowed(bound.model, tracks, data.reading.names)
        tasks = [(i, leader) for i, bound in enumerate(bounds) for leader in terms_of(bound.model)]

        def score(task: tuple[int, Transition], report: Callable[[float], Any]) -> np.ndarray:
            return _scores(bounds[task[0]], task[1], data, is_test, penalty == "auto", report)

        scores = np.zeros((len(bounds), 4, splits))
        with progress_bar("Comparing", len(tasks)) as bar:
            found = in_threads(score, tasks, bar.update, distributed)
        np.add.at(scores, [model for model, _ in tasks], found)
    notes = data.tally.dropped_note(tracks.time_unit) + [
        f"The fit of {name!r} did not converge in {np.count_nonzero(failed)} of {splits} splits."
        for name, failed in zip(models, scores[:, 3], strict=False)
        if failed.any()
    ]
    if (switches := data.tally.switches.total()) < _FEW_SWITCHES:
        notes.append(
            f"With only {switches} switches, the held-out scores are noisy, and a Linear term can "
            "extrapolate wildly in a few splits. Read differences(), and keep the models small."
        )
    for note in notes:
        warn(note)
    return Comparison(
        notes=tuple(notes),
        _names=tuple(models),
        _train=scores[:, 0] / (count - tested),
        _test=scores[:, 1] / tested,
        _switches=float(scores[-1, 2].mean()) / tested,
        _segments=(count - tested, tested),
    )
