"""`fit`: from a model and tracks to a `Fit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._data.tracks import Tracks
from .._errors import InputError, unknown, warn
from .._likelihoods.columns import Columns
from .._likelihoods.gaps.fit import estimate_gaps
from .._likelihoods.gaps.plan import Plan, gap_limit_of, plan_gaps, require_reachable
from .._likelihoods.objective import Penalized, SideBySide, Transitions
from .._likelihoods.poisson.design import Rows
from .._likelihoods.prepared import require_likelihood
from .._machine import computing, in_threads
from .._model.categories import Random
from .._model.model import Model, Transition, bases_of, terms_of, with_terms
from .._model.term import Sum, evolve
from .._processes import processes_for
from .._progress import progress_bar
from .._rows.binding import Bound, bind
from .._rows.dataset import Dataset, dataset_of
from .._rows.groups import Groups
from .._rows.identity import as_tracks_say, doubt_note
from .._rows.plan import names_for
from .._rows.together import with_common_names
from . import cautions, differences
from .estimate import Estimate, estimate
from .minibatch import Minibatches
from .posterior import Posterior
from .result import Fit

_CLUSTERS = ("animal", "recording")
# For each precision: its type, and what the optimiser must allow for its rounding.
_PRECISIONS = {
    "float64": (np.float64, {}),
    "float32": (np.float32, {"tolerance": 1e-7, "noise": 1e-7}),
}
# The farthest from the optimum, in standard errors, that counts as converged.
_CONVERGED = 1e-3
_FEW_CLUSTERS = 10


def _check_options(
    penalty: Any, likelihood: str, cluster: Any, precision: str, optimizer: Any, distributed: bool
) -> None:
    if not (
        penalty is None or callable(penalty) or (isinstance(penalty, str) and penalty == "auto")
    ):
        raise InputError(
            f'penalty must be "auto", None or a function of the model, not {penalty!r}.'
        )
    require_likelihood(likelihood, distributed)
    if cluster is not None and cluster not in _CLUSTERS:
        raise InputError(unknown("cluster", cluster, _CLUSTERS))
    if precision not in _PRECISIONS:
        raise InputError(unknown("precision", precision, _PRECISIONS))
    if likelihood == "gaps" and (precision != "float64" or optimizer is not None):
        raise InputError('likelihood="gaps" takes neither precision= nor optimizer=.')
    if optimizer is not None and (distributed or callable(penalty)):
        raise InputError("optimizer= takes neither distributed=True nor a penalty of your own.")


def _fitted(model: Model, columns: Columns, result: Estimate) -> Model:
    """The model with the estimated coefficients, and the spread of each random term."""
    model = columns.with_coef(result.coef, model)
    parts = {owner: [] for owner in columns.owners}
    fitted = (part for owner in parts for part in model.rates[owner].parts)
    for slot, part in zip(columns.slots, fitted, strict=True):
        sd = np.array(result.spreads.get(slot.columns.start))
        factors = (evolve(b, sd=sd) if isinstance(b, Random) else b for b in part.factors)
        parts[slot.owner].append(part.with_factors(tuple(factors)))
    return with_terms(model, {owner: Sum(tuple(found)) for owner, found in parts.items()})


def _not_converged(result: Estimate) -> str:
    pairs = ", ".join(f"{source} → {target}" for source, target in result.posterior.owners)
    return (
        f"The fit of {pairs} did not converge: it is still {result.distance:.2g} standard errors "
        "from the optimum. A term may separate switches from non-switches perfectly. Use "
        'penalty="auto", the default optimiser and precision, or a simpler model.'
    )


class Options(NamedTuple):
    """Those of `fit`, and two more. Without `watch`, `cluster` can be a length of time."""

    penalty: Any = "auto"
    likelihood: str = "frames"
    cluster: str | float | None = None
    max_gap: float | None = None
    precision: str = "float64"
    optimizer: Any = None
    distributed: bool = False
    # Whether a term that the data do not support may shrink away, and its error with it.
    select: bool = True
    # Whether to look for differences between the animals that the model does not allow for.
    watch: bool = True


class _Task(NamedTuple):
    """The data, read for a model. `groups` has the nodes' clusters, or else their animals."""

    tracks: Tracks
    options: Options
    data: Dataset
    groups: Groups | None
    gaps: Plan | None
    # The covariates that would take the credit for differences between animals.
    misled: list[str]


class _Solved(NamedTuple):
    columns: Columns
    estimate: Estimate
    # By transition, how far the animals differ beyond what its terms allow.
    spreads: dict[Transition, float]


def _read(model: Model, tracks: Tracks, options: Options) -> _Task:
    processes = processes_for(options.distributed)
    tracks = with_common_names(tracks, processes)
    gaps = plan_gaps(model, tracks, options.max_gap) if options.likelihood == "gaps" else None
    misled = []
    if gaps is None and options.watch:
        names = names_for([model], tracks)
        misled = differences.misled_covariates(bases_of(model), names)
    by = "animal" if misled else options.cluster
    groups = None if by is None else Groups(by)
    limit = gap_limit_of(options.likelihood, options.max_gap)
    data = dataset_of([model], tracks, limit, groups, processes, _PRECISIONS[options.precision][0])
    data.totals.require_switches(tracks, data.reading.names)
    return _Task(tracks, options, data, groups, gaps, misled)


def _clusters(task: _Task) -> np.ndarray | None:
    """The cluster of each group of the whole processes."""
    by, processes = task.options.cluster, task.data.processes
    if by is None or task.groups is None:
        return None
    own, count = task.groups.ranks(processes, by, task.tracks.same_animals)
    if count == 1:
        raise InputError(f"cluster={by!r} needs more than one {by}.")
    return processes.joined(own)


def _solve(task: _Task, bound: Bound, owners: tuple[Transition, ...], report: Any) -> _Solved:
    tracks, options, data, groups, gaps, misled = task
    columns, penalty = Columns(bound.model, owners).centered(bound.samples), options.penalty
    count, clustered = 1 if groups is None else len(groups), options.cluster is not None
    parts = [
        Transitions(Rows(bound.model, owner, data, columns.shift[own], count), bound.model.link)
        for owner, own in columns.of.items()
    ]
    if gaps is not None:
        frames = SideBySide(parts)
        result = estimate_gaps(columns, frames, tracks, gaps, data, penalty, groups, report)
        return _Solved(columns, result, {})
    objective = Penalized(SideBySide(parts), columns, penalty) if callable(penalty) else parts[0]
    search = _PRECISIONS[options.precision][1] | {"select": options.select}
    if options.optimizer is not None:
        search |= {"descend": Minibatches(options.optimizer), "tolerance": 1e-7}
    result = estimate(
        columns, objective, penalty == "auto", count if clustered else None, report, **search
    )
    spreads, tests = {}, len(bound.model.transitions)
    for part, (owner, own) in zip(parts, columns.of.items(), strict=True) if misled else ():
        if {basis.name for basis in bound.model.rates[owner].bases} & set(misled):
            totals = part.group_totals(result.coef[None, own], count)
            spreads[owner] = differences.unexplained_spread(totals[0], totals[1], tests)
    return _Solved(columns, result, {owner: sd for owner, sd in spreads.items() if sd})


def _by_cluster(posterior: Posterior, clusters: np.ndarray | None) -> Posterior:
    if clusters is None or posterior.scores is None:
        return posterior
    scores = np.zeros((clusters.max() + 1, posterior.scores.shape[1]))
    np.add.at(scores, clusters, posterior.scores)
    return dataclasses.replace(posterior, scores=scores)


def _notes_on_data(task: _Task, model: Model, bound: Bound) -> list[str]:
    """It raises an error if the data show what the model forbids."""
    tracks, data = task.tracks, task.data
    names, notes = data.reading.names, doubt_note([model], tracks, task.options.cluster)
    notes += [] if model.transitions else cautions.likely_missed_bouts(tracks, data)
    notes += cautions.beyond_edges(bound) + cautions.flicker(data.totals, names)
    if task.gaps is not None:
        require_reachable(bound.model, tracks, names, data.totals)
        return notes
    data.totals.require_allowed(bound.model, tracks, names)
    return notes + cautions.unseen_transitions(bound.model, data.totals, names)


def _notes_on_fit(task: _Task, model: Model, solved: list[_Solved]) -> list[str]:
    notes, spreads = [], {}
    for columns, result, own in solved:
        notes += result.notes + cautions.unreplicated(columns, result)
        spreads |= own
    notes += [differences.differences_note(spreads, task.misled)] if spreads else []
    if task.gaps is None:
        notes += cautions.coarse_frames(model, task.tracks, task.data)
    return list(dict.fromkeys(notes))


def fit_with(model: Model, tracks: Tracks, options: Options) -> Fit:
    model = as_tracks_say(model, tracks)
    with computing():
        task = _read(model, tracks, options)
        clusters, bound = _clusters(task), bind(model, tracks, task.data)
        notes = _notes_on_data(task, model, bound)
        # Transitions are independent problems, unless a penalty or missed switches couple them.
        model, owners = bound.model, tuple(terms_of(bound.model))
        coupled = callable(options.penalty) or task.gaps is not None
        with progress_bar("Fitting", None) as bar:
            solved = in_threads(
                functools.partial(_solve, task, bound),
                [owners] if coupled else [(owner,) for owner in owners],
                bar.update,
                options.distributed,
            )
        for columns, result, _ in solved:
            model = _fitted(model, columns, result)
        notes += _notes_on_fit(task, model, solved)

    totals, results = task.data.totals, [result for _, result, _ in solved]
    count = 0 if clusters is None else clusters.max() + 1
    if options.cluster in _CLUSTERS and count < _FEW_CLUSTERS:
        notes.append(f"Errors clustered by {options.cluster} are rough with only {count} of them.")
    stuck = [_not_converged(result) for result in results if not result.distance <= _CONVERGED]
    notes = totals.dropped_note(tracks.time_unit) + notes + stuck
    for note in notes:
        warn(note)
    return Fit(
        model=model,
        log_likelihood=sum(result.log_likelihood for result in results),
        converged=not stuck,
        notes=tuple(notes),
        length_unit=tracks.length_unit,
        likelihood=options.likelihood,
        max_gap=options.max_gap,
        _posteriors=tuple(_by_cluster(result.posterior, clusters) for result in results),
        _samples=bound.samples,
        _states=task.data.reading.names.states,
        _dropped=totals.shares_dropped(),
        _totals=totals.by_name(task.data.reading.names),
    )


def fit(
    model: Model,
    tracks: Tracks,
    *,
    penalty: str | Callable[[Model], Any] | None = "auto",
    likelihood: str = "frames",
    cluster: str | None = None,
    max_gap: float | None = None,
    precision: str = "float64",
    optimizer: Any = None,
    distributed: bool = False,
) -> Fit:
    """Fit the rates of switching.

    Args:
        penalty: "auto" picks each term's smoothness by marginal likelihood. None is plain maximum
            likelihood. A function of the model, written with jax.numpy, is subtracted from the
            log-likelihood. `Random` terms have their variances estimated in every case.
        likelihood: "frames" assumes at most one switch between rows. "gaps" allows for any
            number, and follows the model's laws of motion between the rows.
        cluster: "animal" or "recording", for errors that allow for dependence within each.
            `tracks.same_animals` says whether an animal can be in several recordings.
        max_gap: A longer step between rows is a hole, and adds nothing. By default, ten times the
            usual step for camera frames, and no limit for exact times or with likelihood="gaps".
        precision: "float32" works on each row in float32, and still sums in float64.
        optimizer: An optax optimiser to run on minibatches, in place of L-BFGS.
        distributed: Pool the tracks that the processes of `jax.distributed` each hold.
    """
    _check_options(penalty, likelihood, cluster, precision, optimizer, distributed)
    options = Options(penalty, likelihood, cluster, max_gap, precision, optimizer, distributed)
    return fit_with(model, tracks, options)
