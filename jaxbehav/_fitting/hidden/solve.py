"""From a model with hidden states and some tracks to the optimum."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._data.recording import UNKNOWN
from ..._data.tracks import Tracks
from ..._likelihoods.columns import Columns
from ..._likelihoods.hidden.likelihood import HIDDEN, reads_chances, rows_in_a_chunk, with_chances
from ..._likelihoods.hidden.objective import HiddenObjective
from ..._likelihoods.hidden.series import Series, chunks_of, series_of
from ..._likelihoods.hidden.states import resolved
from ..._likelihoods.hidden.sweeps import Chunks
from ..._likelihoods.hidden.terms import flattened, reads_of, unflattened
from ..._model.animal import CHANCE
from ..._model.links import rate_and_slope
from ..._model.model import Model, Transition, owner_of, terms_of, with_terms
from ..._model.term import Sample as CovariateSample
from ..._model.term import Sum, evolve, flat_coef
from ..._processes import processes_for
from ..._rows.groups import Groups
from ..._rows.plan import names_for, require_fitted_levels, require_model_and_tracks
from ..._rows.rows import Cutting
from ..._rows.together import with_common_names
from ..estimate import Estimate, Settings, estimate
from ..options import PRECISIONS, Options
from ..penalized import Penalty
from .order import Naming, without_covariates
from .problem import coordinates_of, fixed_places, model_at, start_at, with_no_zeros
from .sample import Sample, sample_of, scales_of
from .starts import Started, best_start

# The neighbours' chances have settled if the log-likelihood changes by less than this.
_SETTLED = 0.1


class Task(NamedTuple):
    """`model` is placed. The rows must serve the `rivals` too, of which it is the first."""

    model: Model
    rivals: list[Model]
    options: Options
    cutting: Cutting
    # For the model without its covariates, on which starts are tried.
    blind: Cutting
    sample: Sample
    samples: dict[Transition, dict[str, CovariateSample]]
    naming: Naming
    started: Started


class Solved(NamedTuple):
    cutting: Cutting
    objective: HiddenObjective
    estimate: Estimate

    @property
    def model(self) -> Model:
        return model_at(self.objective.coordinates, self.estimate.coef)


def _bouts(constant: Model, longest: float) -> dict[str, float]:
    leaving = dict.fromkeys(constant.states, 0.0)
    for pair in constant.transitions:
        eta = flat_coef(constant.rates[owner_of(constant, pair)[0]])[0]
        leaving[pair[0]] += float(rate_and_slope(constant.link, np.array(eta))[0])
    return {state: 1 / max(rate, 1 / longest) for state, rate in leaving.items()}


def _blind_to_states(rival: Model, tracks: Tracks) -> Model:
    """Without the parts that read a neighbour's state, whose names another model lacks."""
    flat = flattened(rival)
    names, terms = names_for([flat], tracks), {}
    for owner, term in terms_of(flat).items():
        others = (reads_of(part, names).other for part in term.parts)
        pairs = zip(term.parts, others, strict=True)
        terms[owner] = Sum(tuple(p for p, keys in pairs if not any(CHANCE in key for key in keys)))
    return unflattened(with_terms(flat, terms), rival, numbers=False)


def task_for(
    models: Sequence[Model],
    tracks: Tracks,
    options: Options,
    groups: Groups | None,
    report: Callable[[], object],
) -> Task:
    """For the first of the models: find a start, and place its terms."""
    require_model_and_tracks(models, tracks)
    processes = processes_for(options.distributed)
    tracks = with_common_names(tracks, processes)
    model, *others = (resolved(own, tracks, processes) for own in models)
    others = [
        own if own.states == model.states else _blind_to_states(own, tracks) for own in others
    ]
    cutting = HIDDEN.cutting([model, *others], tracks, options.max_gap, groups, processes)
    constant = without_covariates(model)
    blind = HIDDEN.cutting([constant], tracks, options.max_gap, groups, processes)
    sample = sample_of(constant, blind)
    fixed = fixed_places(model, sample.zeros)
    model, labeled = with_no_zeros(model, fixed), set(np.unique(sample.known).tolist()) - {UNKNOWN}
    naming = Naming(model, fixed, labeled)
    started = best_start(model, blind, sample, naming, report)
    if reads_chances(cutting):
        cutting = dataclasses.replace(cutting, tracks=with_chances(started.model, blind).tracks)
    bound = HIDDEN.bind(model, cutting, _bouts(started.model, sample.interval * sample.rows / 10))
    model = unflattened(bound.model, model, numbers=False)
    model = evolve(model, _interval=sample.interval, _length_unit=tracks.length_unit)
    rivals = [model, *others]
    return Task(model, rivals, options, cutting, blind, sample, bound.samples, naming, started)


def _chunks(task: Task, cutting: Cutting, columns: int) -> Chunks:
    def checked(series: Series) -> Series:
        require_fitted_levels(flattened(task.model), series.scene)
        return series

    rates = [part for own in task.rivals for term in terms_of(own).values() for part in term.parts]
    everyone = evolve(task.model, rates={("", ""): Sum(tuple(rates))}, transitions=(("", ""),))
    blocks = map(checked, series_of(task.model, cutting, everyone))
    chunks = chunks_of(blocks, rows_in_a_chunk(task.model, cutting, columns))
    return Chunks(chunks, task.rivals, PRECISIONS[task.options.precision], cutting.processes)


def _own_start(task: Task, objective: HiddenObjective) -> np.ndarray:
    """The user's coefficients, if there are any, and they do better than ours."""
    ours = start_at(objective.coordinates, task.started.model)
    flat, columns = flattened(task.model), objective.coordinates.columns
    if not any(
        part.factors and part.coef is not None
        for _, part, _, _ in Columns(flat, columns.owners).slots
    ):
        return ours
    theirs = start_at(objective.coordinates, task.model)
    return max(
        ours,
        theirs,
        key=lambda coef: np.nan_to_num(objective.log_likelihood(coef[None])[0], nan=-np.inf),
    )


def _on_the_model(penalty: Penalty, objective: HiddenObjective) -> Penalty:
    """A user's penalty sees the rates. The flat model's other terms are in units of our own."""
    model = objective.coordinates.model
    return lambda flat: penalty(evolve(model, rates={p: flat.rates[p] for p in model.transitions}))


def _solved(
    task: Task, cutting: Cutting, start: Model | None, report: Callable[[], object]
) -> Solved:
    options, cutting = task.options, cutting.again()
    task = task._replace(model=evolve(task.model, _shares=(start or task.started.model)._shares))
    scales = scales_of(task.model, task.sample)
    coordinates = coordinates_of(task.model, task.naming.fixed, scales, task.samples)
    chunks = _chunks(task, cutting, len(coordinates.source))
    groups = len(cutting.tagger) if isinstance(cutting.tagger, Groups) else 1
    objective = HiddenObjective(coordinates, chunks, np.empty(0), groups)
    objective.first = _own_start(task, objective) if start is None else start_at(coordinates, start)
    if not np.isfinite(objective.log_likelihood(objective.start())[0]):
        HIDDEN.explain_impossible(model_at(coordinates, objective.first), cutting)
    penalty = options.penalty
    penalty = _on_the_model(penalty, objective) if callable(penalty) else penalty
    settings = Settings(
        penalty, options.select, options.optimizer, options.cluster is not None, report
    )
    return Solved(cutting, objective, estimate(coordinates.columns, objective, settings))


def solve(task: Task, report: Callable[[], object]) -> Solved:
    solved = _solved(task, task.cutting, None, report)
    ordered = task.naming.applied(solved.model)
    if task.naming.is_in_order(ordered) and not task.naming.is_in_order(solved.model):
        solved = _solved(task, task.cutting, ordered, report)
    for _ in range(task.options.rounds_of_chances * reads_chances(task.cutting)):
        model, before = solved.model, solved.estimate.log_likelihood
        solved = _solved(task, with_chances(model, solved.cutting), model, report)
        if abs(solved.estimate.log_likelihood - before) < _SETTLED:
            break
    return solved
