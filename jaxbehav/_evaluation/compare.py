"""`compare`: rank models by their likelihood on held-out segments of time."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._data.tracks import Tracks
from .._errors import InputError, quietly, require_count, require_positive, unknown, warn
from .._fitting import cautions, differences
from .._fitting.cholesky import DENSE_UP_TO
from .._fitting.estimate import column_scale, constant_start, prior_for
from .._fitting.fit import Options, fit_with
from .._fitting.optimizer import Problem, minimize
from .._keys import as_generator
from .._likelihoods.columns import Columns
from .._likelihoods.poisson.design import Rows
from .._likelihoods.poisson.regression import Glm
from .._machine import computing, in_threads
from .._model.bases import Linear
from .._model.categories import ANIMAL, Categorical, Random
from .._model.model import (
    Model,
    Transition,
    bases_of,
    sharers,
    terms_of,
    with_intercept,
    with_terms,
)
from .._model.term import Intercept, Sum, Term, evolve, product_of
from .._processes import processes_for
from .._progress import progress_bar
from .._rows.binding import Bound, bind
from .._rows.dataset import Dataset, dataset_of
from .._rows.groups import Groups
from .._rows.identity import as_tracks_say, doubt_note
from .comparison import Comparison

_TOLERANCE = 1e-5
_MATRIX_ENTRIES = 8e6
_FEW_SWITCHES = 100
_HELD_OUT = ("segment", "recording", "animal")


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
    owner: Transition,
    data: Dataset,
    is_test: np.ndarray,
    smooth: bool,
    report: Callable[[float], Any],
) -> np.ndarray:
    """For each split: training and test log-likelihood, test switches, and failures to converge."""
    (groups, splits), link, scores = is_test.shape, bound.model.link, []
    columns = Columns(bound.model, (owner,)).centered(bound.samples)
    rows, size = Rows(bound.model, owner, data, columns.shift, groups), columns.size
    everything = Glm(rows.blocks, size, link, None, data.processes)
    constant = constant_start(columns, *everything.totals())
    scale = column_scale(columns, everything.curvature(constant), constant)
    prior, _ = prior_for(columns, scale, smooth, weak=True)
    most = 1 if size > DENSE_UP_TO else max(1, min(256, int(_MATRIX_ENTRIES / size**2)))
    batch = math.ceil(splits / math.ceil(splits / most))
    for first in range(0, splits, batch):
        chosen = np.minimum(np.arange(first, first + batch), splits - 1)
        train = _Training(rows.blocks, size, link, 1.0 - is_test[:, chosen], data.processes)
        test = Glm(rows.blocks, size, link, 1.0 * is_test[:, chosen], data.processes)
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


def _with_baseline(model: Model, baseline: Term | None) -> Model:
    """Every transition gets the terms of the baseline that it lacks."""
    if baseline is None or not isinstance(model, Model):
        return model

    def extended(term: Term) -> Term:
        own = {repr(part) for part in term.parts}
        return with_intercept(
            Sum((*term.parts, *(p for p in baseline.parts if repr(p) not in own)))
        )

    if isinstance(model.rates, Term):
        return evolve(model, rates=extended(model.rates))
    return with_terms(model, {owner: extended(term) for owner, term in terms_of(model).items()})


def _check_options(models: Any, penalty: Any, test_fraction: float, baseline: Any, by: Any) -> None:
    if not isinstance(models, Mapping) or not models:
        raise InputError("compare takes a dict from names to models, such as jb.subsets(...).")
    if penalty not in ("auto", None):
        raise InputError(f'In compare, penalty must be "auto" or None, not {penalty!r}.')
    if not 0 < test_fraction < 1:
        raise InputError(f"test_fraction must lie between 0 and 1, but it is {test_fraction!r}.")
    if baseline is not None and not isinstance(baseline, Term):
        raise InputError(f"baseline must be a term, such as jb.Random('animal'), not {baseline!r}.")
    if by not in _HELD_OUT:
        raise InputError(unknown("way to hold out data called", by, _HELD_OUT))


def _require_enough(count: int, by: str, segment: float) -> None:
    if count < 4:
        length, remedy = f" of length {segment:g}", "Choose a shorter segment=."
        if by != "segment":
            length, remedy = "", "Leave out by=, to hold out segments of time."
        raise InputError(
            f"The tracks hold only {count} {by}(s){length}, and compare needs at least 4. {remedy}"
        )


def _all_scores(
    bounds: list[Bound], data: Dataset, is_test: np.ndarray, smooth: bool
) -> Float[np.ndarray, "models 4 splits"]:
    """The sums of `_scores`. A transition that is alike in several models is fitted once."""
    tasks, outlines, uses = [], [], []
    for number, bound in enumerate(bounds):
        for owner, term in terms_of(bound.model).items():
            outline = sharers(bound.model, owner), bound.model.link, term
            alike = (i for i, known in enumerate(outlines) if eqx.tree_equal(known, outline))
            uses.append((number, next(alike, len(tasks))))
            if uses[-1][1] == len(tasks):
                tasks.append((bound, owner))
                outlines.append(outline)

    def score(task: tuple[Bound, Transition], report: Callable[[float], Any]) -> np.ndarray:
        return _scores(*task, data, is_test, smooth, report)

    with progress_bar("Comparing", len(tasks)) as bar:
        found = in_threads(score, tasks, bar.update, data.processes.size > 1)
    scores = np.zeros((len(bounds), 4, is_test.shape[1]))
    for number, task in uses:
        scores[number] += found[task]
    return scores


def _notes(names: Iterable[str], failures: np.ndarray, tracks: Tracks, data: Dataset) -> list[str]:
    notes = data.totals.dropped_note(tracks.time_unit) + [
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
    return notes + cautions.flicker(data.totals, data.reading.names)


def _differences_note(best: Model, tracks: Tracks, data: Dataset, options: Options) -> list[str]:
    """What a fit of the best model says of animals that differ, if they could have misled it."""
    bases = bases_of(best)
    identities = {basis.name for basis in bases if isinstance(basis, Categorical)}
    is_alone = len(tracks.recordings) == 1 and len(tracks.recordings[0].animals) == 1
    if ANIMAL in identities or (is_alone and not options.distributed):
        return []
    if not differences.misled_covariates(bases, data.reading.names):
        return []
    with quietly():
        notes = fit_with(best, tracks, options).notes
    return [f"{note} Give them as baseline=." for note in notes if differences.OPENING in note]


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
    baseline: Term | None = None,
    by: str = "segment",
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
        baseline: Terms that every model gets, such as `Random("animal") + Spline("time")`. Gains
            are then over these alone, and not over constant rates.
        by: "recording" or "animal" holds out whole ones in place of segments, to ask what carries
            over to new ones. Test a treatment this way.
    """
    _check_options(models, penalty, test_fraction, baseline, by)
    splits, random = require_count("splits", splits, 2), as_generator(key)
    groups = Groups(require_positive("segment", segment) if by == "segment" else by)
    rivals = [_with_baseline(model, baseline) for model in (*models.values(), Model(Intercept()))]
    rivals = [as_tracks_say(model, tracks) for model in rivals]
    with computing():
        data = dataset_of(rivals, tracks, max_gap, groups, processes_for(distributed))
        data.totals.require_switches(tracks, data.reading.names)
        own, count = groups.ranks(data.processes, by, tracks.same_animals)
        _require_enough(count, by, segment)
        tested = int(np.clip(round(test_fraction * count), 1, count - 1))
        is_test = np.stack([random.permutation(count)[own] < tested for _ in range(splits)], axis=1)
        bounds = [bind(model, tracks, data) for model in rivals]
        for bound in bounds:
            data.totals.require_allowed(bound.model, tracks, data.reading.names)
        scores = _all_scores(bounds, data, is_test, penalty == "auto")
        best = rivals[int(np.argmax(scores[:, 1].mean(axis=1)))]
        notes = _notes(models, scores[:, 3], tracks, data) + doubt_note(rivals, tracks, by)
        options = Options(max_gap=max_gap, distributed=distributed)
        notes += _differences_note(best, tracks, data, options)
    for note in notes:
        warn(note)
    return Comparison(
        notes=tuple(notes),
        _names=tuple(models),
        _train=scores[:, 0] / (count - tested),
        _test=scores[:, 1] / tested,
        _switches=float(scores[-1, 2].mean()) / tested,
        _segments=(count - tested, tested),
        _held_out=by,
        _reference="constant rates" if baseline is None else "the baseline",
    )
