"""Maximum likelihood for a hidden Markov model, from the model and some tracks to the optimum.

`task_for` finds a start and places the terms, and `solve` optimises the coefficients. The
parameters of trainable covariates are then optimised as further columns, in `better_parameters`.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, Float

from ..._data.recording import UNKNOWN
from ..._data.tracks import Tracks
from ..._devices import padded_size
from ..._model.animal import PROBABILITY
from ..._model.design import rate_and_log_derivative
from ..._model.interpreters import guarding
from ..._model.kernels import kernel_for
from ..._model.model import Model, Transition, owner_of, terms_of, with_terms
from ..._model.term import CovariateSample, Sum, evolve, flat_coef
from ..._model.trainable import vector_of, with_vector
from ..._processes import processes_for
from ..._regression.columns import Columns
from ..._regression.estimate import Estimate, Settings, estimate
from ..._regression.objective import Coef, Matrix, as_dense, as_matrix, made_convex
from ..._regression.penalties import Penalty
from ..._regression.posterior import Posterior
from ..._regression.profile_likelihood import FixedPenaltyObjective
from ..._rows.dataset import Groups
from ..._rows.plan import names_for, require_fitted_levels, require_model_and_tracks
from ..._rows.rows import Cutting
from ..._rows.totals import with_common_names
from ..options import PRECISIONS, Options
from ..trainable import with_given_signs
from .autoregressive import with_pasts
from .coordinates import coordinates_of, fixed_places, model_at, start_at, with_no_zeros
from .initialization import Excerpt, sample_of, scales_of, without_covariates
from .likelihood import HIDDEN, reads_probabilities, rows_in_a_chunk, with_neighbor_probabilities
from .measurements import resolved
from .multistart import BestStart, Naming, best_start
from .objective import HiddenObjective
from .parameters import flattened, reads_of, unflattened
from .row_probabilities import first_prediction
from .series import Series, chunks_of, series_of
from .sweeps import Chunks

# The neighbours' probabilities have settled if the log-likelihood changes by less than this.
_SETTLED = 0.1
# The Hessian comes from exact gradients, this share of each parameter apart.
_STEP = 1e-5
_TOLERANCE, _ROUNDS = 1e-7, 30
# A parameter is not identified if the other columns leave it this share of its information.
_SPANNED = 1e-4


class HiddenTask(NamedTuple):
    """`model` is placed. The rows must serve the `rivals` too, of which it is the first."""

    model: Model
    rivals: list[Model]
    options: Options
    cutting: Cutting
    # These rows are for the model without its covariates, on which starts are tried.
    blind: Cutting
    sample: Excerpt
    samples: dict[Transition, dict[str, CovariateSample]]
    naming: Naming
    started: BestStart


class HiddenSolution(NamedTuple):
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
        leaving[pair[0]] += float(rate_and_log_derivative(constant.link, np.array(eta))[0])
    return {state: 1 / max(rate, 1 / longest) for state, rate in leaving.items()}


def _blind_to_states(rival: Model, tracks: Tracks) -> Model:
    """Drop the parts that read a neighbour's state, whose names another model lacks."""
    flat = flattened(rival)
    names, terms = names_for([flat], with_pasts(rival, tracks)), {}
    for owner, term in terms_of(flat).items():
        others = (reads_of(part, names).other for part in term.parts)
        paired = zip(term.parts, others, strict=True)
        terms[owner] = Sum(
            tuple(p for p, keys in paired if not any(PROBABILITY in key for key in keys))
        )
    return unflattened(with_terms(flat, terms), rival, numbers=False)


def task_for(
    models: Sequence[Model],
    tracks: Tracks,
    options: Options,
    groups: Groups | None,
    report: Callable[[], object],
) -> HiddenTask:
    """Find a start for the first of the models, and place its terms."""
    require_model_and_tracks(models, tracks)
    processes = processes_for(options.distributed)
    tracks = with_common_names(tracks, processes)
    model, *others = (resolved(rival, tracks, processes) for rival in models)
    others = [
        rival if rival.states == model.states else _blind_to_states(rival, tracks)
        for rival in others
    ]
    cutting = HIDDEN.cutting([model, *others], tracks, options.max_gap, groups, processes)
    constant = without_covariates(model)
    blind = HIDDEN.cutting([constant], tracks, options.max_gap, groups, processes)
    sample = sample_of(constant, blind)
    fixed = fixed_places(model, sample.zeros)
    model, labeled = with_no_zeros(model, fixed), set(np.unique(sample.known).tolist()) - {UNKNOWN}
    naming = Naming(model, fixed, labeled)
    started = best_start(model, blind, sample, naming, report)
    if reads_probabilities(cutting):
        cutting = dataclasses.replace(
            cutting, tracks=with_neighbor_probabilities(started.model, blind).tracks
        )
    bound = HIDDEN.bind(model, cutting, _bouts(started.model, sample.interval * sample.rows / 10))
    model = unflattened(bound.model, model, numbers=False)
    model = evolve(model, _interval=sample.interval, _length_unit=tracks.length_unit)
    rivals = [model, *others]
    return HiddenTask(
        model, rivals, options, cutting, blind, sample, bound.samples, naming, started
    )


def _chunks(task: HiddenTask, cutting: Cutting, columns: int) -> Chunks:
    def checked(series: Series) -> Series:
        require_fitted_levels(flattened(task.model), series.scene)
        return series

    rates = [
        part for rival in task.rivals for term in terms_of(rival).values() for part in term.parts
    ]
    everyone = evolve(task.model, rates={("", ""): Sum(tuple(rates))}, transitions=(("", ""),))
    blocks = map(checked, series_of(task.model, cutting, everyone))
    chunks = chunks_of(blocks, rows_in_a_chunk(task.model, cutting, columns))
    return Chunks(chunks, task.rivals, PRECISIONS[task.options.precision], cutting.processes)


def _better_start(task: HiddenTask, objective: HiddenObjective) -> np.ndarray:
    """Take the user's coefficients, if there are any, and they do better than the best start."""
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
    task: HiddenTask, cutting: Cutting, start: Model | None, report: Callable[[], object]
) -> HiddenSolution:
    options, cutting = task.options, cutting.again()
    task = task._replace(model=evolve(task.model, _shares=(start or task.started.model)._shares))
    scales = scales_of(task.model, task.sample)
    coordinates = coordinates_of(task.model, task.naming.fixed, scales, task.samples)
    chunks = _chunks(task, cutting, len(coordinates.source))
    groups = len(cutting.tagger) if isinstance(cutting.tagger, Groups) else 1
    objective = HiddenObjective(coordinates, chunks, np.empty(0), groups)
    objective.first = (
        _better_start(task, objective) if start is None else start_at(coordinates, start)
    )
    if not np.isfinite(objective.log_likelihood(objective.start())[0]):
        HIDDEN.explain_impossible(model_at(coordinates, objective.first), cutting)
    penalty = options.penalty
    penalty = _on_the_model(penalty, objective) if callable(penalty) else penalty
    settings = Settings(
        penalty, options.select, options.optimizer, options.cluster is not None, report
    )
    return HiddenSolution(cutting, objective, estimate(coordinates.columns, objective, settings))


def solve(task: HiddenTask, report: Callable[[], object]) -> HiddenSolution:
    solved = _solved(task, task.cutting, None, report)
    ordered = task.naming.applied(solved.model)
    if task.naming.is_in_order(ordered) and not task.naming.is_in_order(solved.model):
        solved = _solved(task, task.cutting, ordered, report)
    for _ in range(task.options.rounds_of_neighbor_states * reads_probabilities(task.cutting)):
        model, before = solved.model, solved.estimate.log_likelihood
        solved = _solved(task, with_neighbor_probabilities(model, solved.cutting), model, report)
        if abs(solved.estimate.log_likelihood - before) < _SETTLED:
            break
    return solved


class _Carried(NamedTuple):
    """The forward algorithm's state, its derivative by the parameters, and the scores so far."""

    predicted: Float[Array, "states slots"]
    jacobian: Float[Array, "states slots parameters"]
    scores: Float[Array, "groups parameters"]


def _add_scores(model: Model, vector: Array, carried: _Carried, series: Series) -> _Carried:
    def at(step: Array) -> tuple[tuple, Array]:
        with guarding():
            results = HIDDEN.following(
                with_vector(model, vector + step),
                series,
                carried.predicted + carried.jacobian @ step,
            )
        return results, results[1]

    (by_row, jacobian), predicted = jax.jacfwd(at, has_aux=True)(jnp.zeros_like(vector))
    group = jnp.zeros(len(by_row), int) if series.tag is None else series.tag
    return _Carried(predicted, jacobian, carried.scores.at[group].add(by_row))


class _WithTrainable:
    """The objective with the trainable parameters as further columns, for one member."""

    def __init__(self, inner: HiddenObjective) -> None:
        self.inner, self.size = inner, inner.size

    def _at(self, vector: np.ndarray) -> HiddenObjective:
        inner, coordinates = self.inner, copy.copy(self.inner.coordinates)
        coordinates.model = with_vector(coordinates.model, vector)
        return HiddenObjective(coordinates, inner.chunks, inner.first, inner.groups)

    def scores(self, coef: np.ndarray) -> Float[np.ndarray, "groups parameters"]:
        """Return the gradient by the parameters for each group of this process."""
        (inner, vector), chunks = np.split(coef, [self.size]), self.inner.chunks
        add = kernel_for(
            _add_scores, HIDDEN.needed_of(model_at(self.inner.coordinates, inner)), vector
        )
        predicted, groups = first_prediction(chunks[chunks.numbers[0]]), self.inner.groups
        shapes = (*predicted.shape, len(vector)), (padded_size(groups), len(vector))
        carried = _Carried(predicted, *map(np.zeros, shapes))  # pyright: ignore
        for number in chunks.numbers:
            carried = add(carried, chunks[number])
        return np.asarray(carried.scores)[:groups]

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]:
        value, gradient = self._at(coef[0, self.size :]).loss(coef[:, : self.size])
        score = self.inner.chunks.total(self.scores(coef[0]).sum(axis=0))
        return np.where(np.isfinite(score).all(), value, np.inf), np.c_[gradient, -score[None]]

    def bordered(self, inner: np.ndarray, coef: np.ndarray) -> np.ndarray:
        """Add rows and columns for the parameters to the Hessian of the inner columns."""
        matrix = np.pad(inner, (0, len(coef) - self.size))
        for column in range(self.size, len(coef)):
            step = _STEP * (abs(coef[column]) or 1.0) * (np.arange(len(coef)) == column)
            low, high = (self.loss((coef + side * step)[None])[1][0] for side in (-1, 1))
            matrix[column] = matrix[:, column] = (high - low) / (2 * step[column])
        return made_convex(matrix)

    def hessian(self, coef: Coef) -> Matrix:
        inner = self._at(coef[0, self.size :]).hessian(coef[:, : self.size])
        return as_matrix(self.bordered(as_dense(inner)[0], coef[0])[None])


def held_at(solved: HiddenSolution) -> FixedPenaltyObjective:
    """Add the parameters as further columns, and hold the smoothness as it was chosen."""
    vector, posterior = vector_of(solved.objective.coordinates.model), solved.estimate.posterior
    penalty = sparse.block_diag([posterior.penalty, np.zeros((len(vector),) * 2)], format="csr")
    center, gradient = np.r_[solved.estimate.coef, vector], np.r_[posterior.gradient, 0 * vector]
    return FixedPenaltyObjective(
        _WithTrainable(solved.objective), center, gradient, sparse.csr_array(penalty)
    )


def _free(solved: HiddenSolution, hessian: np.ndarray) -> np.ndarray:
    """A parameter is held if it has no gradient, or the columns before it do the same job."""
    free = np.pad(solved.estimate.posterior.free, (0, len(hessian) - solved.objective.size))
    for column in range(solved.objective.size, len(free)):
        overlap = hessian[column, free]
        spanned = overlap @ np.linalg.lstsq(hessian[np.ix_(free, free)], overlap)[0]
        free[column] = hessian[column, column] * (1 - _SPANNED) > spanned
    return free


def better_parameters(solved: HiddenSolution, given: np.ndarray) -> tuple[np.ndarray, float]:
    """Optimise the trainable parameters. Also return how far they moved, in standard errors."""
    held, size = held_at(solved), solved.objective.size
    hessian = as_dense(held.hessian(held.center[None]))[0]
    diagonal = hessian.diagonal()
    scale = np.where(np.arange(len(diagonal)) < size, 1, 25) * diagonal / diagonal[0]
    optimum = held.minimum(held.center, _free(solved, hessian), scale, _TOLERANCE, _ROUNDS)
    gain = held.loss(held.center[None])[0][0] - optimum.loss[0]
    return with_given_signs(held, optimum.coef[0], given), float(np.sqrt(2 * max(gain, 0)))


def with_trainable_columns(joint: Posterior, solved: HiddenSolution) -> Posterior:
    """Add columns for the trainable parameters. The scores of `joint` must be by group."""
    held = held_at(solved)
    objective, padding = _WithTrainable(solved.objective), (0, len(held.center) - len(joint.free))
    precision = objective.bordered(joint.precision.toarray(), held.center)
    free, scores = _free(solved, precision), joint.scores
    if scores is not None:
        scores = np.c_[scores, solved.cutting.processes.joined(objective.scores(held.center))]
    plain = ("shift", "switches", "exposure", "expected_in_empty", "gradient")
    return dataclasses.replace(
        joint,
        free=free,
        precision=sparse.csr_array(precision),
        penalty=held.penalty,
        dof=np.r_[joint.dof, free[len(joint.free) :]],
        scores=scores,
        **{name: np.pad(getattr(joint, name), padding) for name in plain},
    )
