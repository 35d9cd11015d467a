"""The best of several starts, each optimised on a sample with a model that has no covariates.

The likelihood is often the same for any naming of the states, which is known as label switching. So
`Naming` gives each optimum's states their names before the optima are compared.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from ..._data.recording import UNKNOWN
from ..._machine import in_threads
from ..._model.distribution import LABELS, from_link
from ..._model.model import Model, terms_of, with_terms
from ..._model.term import Term, evolve
from ..._regression.optimizer import Problem, minimize
from ..._regression.penalties import Prior
from ..._rows.rows import Cutting
from . import initialization
from .autoregressive import has_lags
from .coordinates import (
    collapsed,
    coordinates_of,
    model_at,
    start_at,
)
from .initialization import Excerpt, ordering_variable, scales_of, without_covariates
from .likelihood import HIDDEN, rows_in_a_chunk
from .measurements import renamed
from .objective import RoughObjective
from .parameters import Place, parameters_of, with_parameters
from .series import chunks_of
from .sweeps import Chunks

# Two starts have reached the same optimum if their log-likelihoods are this close.
_SAME = 0.1
# After this many starts that all agree, no more are tried.
_UNANIMOUS = 4
_TOLERANCE, _ROUNDS, _STEPS = 5e-3, 5, 12
# A state with fewer rows than this has found an outlier, or nothing.
LEAST_ROWS = 3.0


def _centers(model: Model) -> np.ndarray:
    """Return the ordering variable's centre in each state, by a term's intercept, or else NaN.

    The intercepts of an autoregression say nothing of its speeds. Its start has put it in order.
    """
    if has_lags(model):
        return np.full(len(model.states), np.nan)
    centers = []
    for distribution in (
        model.emissions[ordering_variable(model)][state] for state in model.states
    ):
        values = {
            name: from_link(distribution._link(name), value.parts[0].coef)
            if isinstance(value, Term)
            else value
            for name, value in distribution._parameters().items()
        }
        centers.append(
            distribution._with({n: np.nan if v is None else v for n, v in values.items()})._center()
        )
    return np.array(centers)


def _outline(model: Model, fixed: frozenset[Place]) -> tuple:
    """Return all that the fit cannot change, in a form that tells two namings apart."""

    def shape(value: object) -> object:
        return repr(value) if isinstance(value, Term) else getattr(value, "transition", None)

    kinds = {
        (v, s): type(distribution)
        for v, by_state in model.emissions.items()
        for s, distribution in by_state.items()
    }
    values = {p: float(v) if p in fixed else shape(v) for p, v in parameters_of(model).items()}
    return {pair: shape(rate) for pair, rate in model.rates.items()}, kinds, values


class Naming:
    """Which hidden state gets which name.

    States that labels name keep their names. The others take the order of the means that were
    given, or else the rising one, as far as the model treats them alike.
    """

    def __init__(self, given: Model, fixed: frozenset[Place], labeled: set[int]) -> None:
        self.states, self.fixed = given.states, fixed
        self.loose = [code for code in range(len(self.states)) if code not in labeled]
        wanted = _centers(without_covariates(given))[self.loose]
        is_given = not np.isnan(wanted).any() and len(set(wanted)) == len(wanted)
        self.places = np.array(self.loose, int)[np.argsort(wanted) if is_given else slice(None)]

    def _by_labels(self, model: Model) -> dict[str, str] | None:
        """If the labels are measurements, each state is named after the one that it mostly gets."""
        if LABELS not in model._measured:
            return None
        distributions = (
            without_covariates(model).emissions[LABELS][state] for state in self.states
        )
        probabilities = [
            [float(distribution._parameters().get(s) or 0) for s in self.states]
            for distribution in distributions
        ]
        if not np.any(probabilities):
            return None
        best = scipy.optimize.linear_sum_assignment(probabilities, maximize=True)[1]
        return {state: self.states[code] for state, code in zip(self.states, best, strict=True)}

    def wanted(self, model: Model) -> dict[str, str]:
        if names := self._by_labels(model):
            return names
        rising = np.array(self.loose, int)[np.argsort(_centers(model)[self.loose], kind="stable")]
        moved = {self.states[a]: self.states[b] for a, b in zip(rising, self.places, strict=True)}
        return {state: moved.get(state, state) for state in self.states}

    def is_in_order(self, model: Model) -> bool:
        return all(old == new for old, new in self.wanted(model).items())

    def is_by_size(self, model: Model) -> bool:
        """Whether nothing but the rising order gave the states their names."""
        is_free = len(self.states) > 1 and self.places.tolist() == list(range(len(self.states)))
        return is_free and not self._by_labels(model) and self.is_in_order(model)

    def allows(self, model: Model, names: dict[str, str]) -> bool:
        return _outline(renamed(model, names), self.fixed) == _outline(model, self.fixed)

    def telling_swaps(self, model: Model, codes: list[int]) -> list[tuple[int, int]]:
        """List the pairs of these states that the model treats differently, as a chain does."""
        same = dict(zip(self.states, self.states, strict=True))
        return [
            (a, b)
            for a, b in itertools.combinations(codes, 2)
            if not self.allows(
                model, same | {self.states[a]: self.states[b], self.states[b]: self.states[a]}
            )
        ]

    def applied(self, model: Model) -> Model:
        """The states' values change places. Their laws of motion stay with their names."""
        names = self.wanted(model)
        if not self.allows(model, names):
            return model
        return evolve(renamed(model, names), motion=model.motion, on_entry=model.on_entry)

    def of_assignment(self, assignment: np.ndarray) -> np.ndarray:
        """Renumber an assignment from the rising order into the order that is wanted."""
        numbers = np.r_[np.arange(len(self.states)), -1]
        numbers[self.loose] = self.places
        return numbers[assignment]


class _LocalOptimum(NamedTuple):
    model: Model
    log_likelihood: float
    # Whether no state has shrunk onto a single value or a few rows.
    is_sound: bool


class BestStart(NamedTuple):
    model: Model
    tried: int
    reached: int


def _optimized(
    objective: RoughObjective, start: Model, report: Callable[[], object]
) -> _LocalOptimum:
    objective, coordinates = objective.afresh(), objective.coordinates
    size, coef = objective.size, start_at(coordinates, start)[None]
    if not np.isfinite(objective.log_likelihood(coef)[0]):
        return _LocalOptimum(start, -np.inf, False)
    prior, free, band = Prior([], np.zeros(size)), ~coordinates.held, coordinates.columns.band
    # Steps of at most 2 in any coordinate keep a start from leaping into another's basin.
    problem = Problem(objective, prior, free, band, np.full(size, 6.0), _TOLERANCE)
    solution = minimize(
        dataclasses.replace(problem, rounds=_ROUNDS, steps=_STEPS, report=report), coef
    )
    coef = solution.coef[0]
    rows = objective.rows_by_state(coef)
    is_sound = min(rows.values()) >= LEAST_ROWS and not collapsed(coordinates, coef)
    # One more row in each state keeps all of them possible.
    total = sum(rows.values()) + len(rows)
    shares = {state: np.array((count + 1) / total) for state, count in rows.items()}
    model = evolve(model_at(coordinates, coef), _shares=shares)
    return _LocalOptimum(model, -float(solution.loss[0]), is_sound)


def _with_given(guess: Model, given: Model, kept: Callable[[Place], bool]) -> Model:
    values = parameters_of(given).items()
    return with_parameters(guess, {p: v for p, v in values if v is not None and kept(p)})


def _best_numbering(
    score: Callable[[tuple[int, ...]], float], count: int, swaps: list[tuple[int, int]]
) -> tuple[int, ...]:
    """Swap while that gains, both from the order as it is and from its reverse."""

    def swapped(numbers: tuple[int, ...], a: int, b: int) -> tuple[int, ...]:
        return tuple({a: b, b: a}.get(number, number) for number in numbers)

    def improved(numbers: tuple[int, ...]) -> tuple[int, ...]:
        best = max((numbers, *(swapped(numbers, *pair) for pair in swaps)), key=score)
        return numbers if best == numbers else improved(best)

    score, moved = functools.cache(score), sorted(set(itertools.chain(*swaps)))
    mirror = dict(zip(moved, moved[::-1], strict=True))
    firsts = tuple(range(count)), tuple(mirror.get(number, number) for number in range(count))
    return max(map(improved, firsts), key=score)


class _StartingModels:
    """The user's own values come first, if there are any. There is no end to the others."""

    def __init__(self, objective: RoughObjective, sample: Excerpt, naming: Naming) -> None:
        self.objective, self.sample, self.naming = objective, sample, naming
        self.given = objective.coordinates.model
        self.labeled = set(initialization.labels_in(self.given, sample).tolist()) - {UNKNOWN}
        loose = [code for code in range(len(self.given.states)) if code not in self.labeled]
        self.swaps = naming.telling_swaps(self.given, loose)

    def _guessed(self, assignment: np.ndarray, number: int) -> Model:
        guess = initialization.guessed(self.given, self.sample, assignment, number)
        return _with_given(guess, self.given, self.naming.fixed.__contains__)

    def _renumbered(self, assignment: np.ndarray, number: int) -> np.ndarray:
        """Take the order that suits the model's transitions, if that makes a difference."""

        def score(numbers: tuple[int, ...]) -> float:
            guess = self._guessed(np.array([*numbers, UNKNOWN])[assignment], number)
            coef = start_at(self.objective.coordinates, guess)[None]
            return float(np.nan_to_num(self.objective.log_likelihood(coef)[0], nan=-np.inf))

        if not self.swaps:
            return assignment
        best = _best_numbering(score, len(self.given.states), self.swaps)
        return np.array([*best, UNKNOWN])[assignment]

    def __iter__(self) -> Iterator[Model]:
        given, fixed = self.given, self.naming.fixed
        values = parameters_of(given).items()
        has_values = any(v is not None and p.variable and p not in fixed for p, v in values)
        for number, assignment in enumerate(initialization.assignments(given, self.sample)):
            assignment = assignment if self.labeled else self.naming.of_assignment(assignment)
            if number == 0 and has_values:
                rates = {o: term for o, term in terms_of(given).items() if term.parts[0].coef != 0}
                guess = _with_given(self._guessed(assignment, number), given, lambda _: True)
                yield with_terms(guess, rates)
            yield self._guessed(self._renumbered(assignment, number), number)


def _all_optimized(starts: _StartingModels, report: Callable[[], object]) -> list[_LocalOptimum]:
    objective, remaining = starts.objective, iter(starts)
    together = objective.chunks.processes.size > 1

    def optimize(count: int) -> list[_LocalOptimum]:
        models = list(itertools.islice(remaining, count))
        return in_threads(functools.partial(_optimized, objective), models, report, together)

    states = len(starts.given.states)
    # The first goes alone, as two threads would each compile the same kernels.
    optima = optimize(1) + optimize(0 if states == 1 else _UNANIMOUS - 1)
    values = [optimum.log_likelihood if optimum.is_sound else np.nan for optimum in optima]
    agree = np.isfinite(values).all() and np.ptp(values) < _SAME
    if states == 1 or (agree and not starts.swaps):
        return optima
    return optima + optimize(2 + 2 * states - _UNANIMOUS)


def best_start(
    model: Model, cutting: Cutting, sample: Excerpt, naming: Naming, report: Callable[[], object]
) -> BestStart:
    """`cutting` and `sample` are for the model without its covariates."""
    given, blocks = without_covariates(model), iter([sample.series] if sample.series else [])
    if has_lags(model):
        return BestStart(initialization.graded(given, sample), 1, 1)
    chunks = chunks_of(blocks, rows_in_a_chunk(given, cutting))
    chunks = Chunks(chunks, [given], np.float64, cutting.processes)
    coordinates = coordinates_of(given, naming.fixed, scales_of(given, sample))
    objective = RoughObjective(coordinates, chunks, np.empty(0))
    optima = _all_optimized(_StartingModels(objective, sample, naming), report)
    optima = [optimum._replace(model=naming.applied(optimum.model)) for optimum in optima]

    def merit(optimum: _LocalOptimum) -> tuple[bool, float]:
        return optimum.is_sound, optimum.log_likelihood + _SAME * naming.is_in_order(optimum.model)

    best = max(optima, key=merit)
    if not np.isfinite(best.log_likelihood):
        HIDDEN.explain_impossible(best.model, cutting)
    reached = sum(abs(optimum.log_likelihood - best.log_likelihood) < _SAME for optimum in optima)
    return BestStart(best.model, len(optima), reached)
