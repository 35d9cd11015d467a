"""Several starts from the data, each climbed on a sample with a model that has no covariates.

A model with hidden states as a vector of columns, and back.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..._data.angles import wrap_angle
from ..._data.recording import UNKNOWN
from ..._machine import in_threads
from ..._model.model import Model, Transition, terms_of, with_terms
from ..._model.term import Sample, Term, evolve, with_flat_coef
from ..._regression.columns import Columns
from ..._regression.optimizer import Problem, minimize
from ..._regression.penalties import Prior
from ..._rows.rows import Cutting
from . import initialization
from .initialization import Excerpt, Naming, scales_of, without_covariates
from .likelihood import HIDDEN, rows_in_a_chunk
from .objective import Coordinates, RoughObjective, Scales, free_model
from .parameters import Place, flattened, parameters_of, unflattened, with_parameters
from .series import chunks_of
from .sweeps import Chunks


def fixed_places(model: Model, zeros: Mapping[str, int]) -> frozenset[Place]:
    """The parameters that keep their values.

    Those are `initial` if it was given, a level's chance of 0, a mass at zero if no value is zero,
    and the reference of a `Categorical` that has terms.
    """
    values, fixed = parameters_of(model), set()
    with_terms = {place[:2] for place, value in values.items() if isinstance(value, Term)}
    for place, value in values.items():
        if place.variable is None:
            fixed |= {place} if model.initial is not None or len(model.states) == 1 else set()
        elif place.link == "odds" and isinstance(value, np.ndarray):
            fixed |= {place} if value == 0 or place[:2] in with_terms else set()
            with_terms -= {place[:2]} if value > 0 else set()
        elif place.name == "zero" and place.link == "logit" and not zeros[place.variable]:
            fixed.add(place)
    return frozenset(fixed)


def with_no_zeros(model: Model, fixed: frozenset[Place]) -> Model:
    return with_parameters(model, {p: np.zeros(()) for p in fixed if p.link == "logit"})


def coordinates_of(
    model: Model,
    fixed: frozenset[Place],
    scales: Scales,
    samples: Mapping[Transition, Mapping[str, Sample]] | None = None,
) -> Coordinates:
    """The model is placed. Its columns have no coefficients, which would be in other units."""
    flat = free_model(model, fixed)
    bare = {
        o: with_flat_coef(t, np.zeros(sum(p.size for p in t.parts)))
        for o, t in terms_of(flat).items()
    }
    columns = Columns(with_terms(flat, bare), tuple(bare))
    return Coordinates(model, columns if samples is None else columns.centered(samples), scales)


def start_at(coordinates: Coordinates, model: Model) -> np.ndarray:
    """`model` has the same terms, or only their intercepts. Those hold at the usual covariates."""
    columns, flat = coordinates.columns, flattened(model)
    given = Columns(flat, columns.owners)
    if given.size == columns.size:
        return coordinates.unlinked(Columns(flat, columns.owners, columns.shift).given())
    linked = np.zeros(columns.size)
    linked[np.unique(columns.intercept)] = given.given()[np.unique(given.intercept)]
    return coordinates.unlinked(linked)


def normalized(model: Model) -> Model:
    """Chances sum to one, and a mean angle lies between -π and π."""
    values, totals = parameters_of(model), {}
    group = lambda place: (place.variable, place.variable and place.state)  # noqa: E731
    for place, value in values.items():
        own = np.nan if isinstance(value, Term) else value
        totals[group(place)] = totals.get(group(place), 0.0) + own
    changed = {}
    for place, value in ((p, v) for p, v in values.items() if not isinstance(v, Term)):
        if place.link == "odds" and not np.isnan(totals[group(place)]):
            changed[place] = np.asarray(value / totals[group(place)])
        elif place.link == "angle":
            changed[place] = np.asarray(wrap_angle(value))
    return with_parameters(model, changed)


def model_from(coordinates: Coordinates, flat: Model) -> Model:
    return normalized(unflattened(flat, coordinates.model))


def model_at(coordinates: Coordinates, coef: np.ndarray) -> Model:
    return model_from(coordinates, coordinates.columns.with_coef(coordinates.linked(coef)))


# Two starts have reached the same optimum if their log-likelihoods are this close.
_SAME = 0.1
# After this many starts that all agree, no more are tried.
_UNANIMOUS = 4
_TOLERANCE, _ROUNDS, _STEPS = 5e-3, 5, 12
# A state with fewer rows than this has found an outlier, or nothing.
LEAST_ROWS = 3.0


class Climbed(NamedTuple):
    model: Model
    log_likelihood: float
    # Whether no state has shrunk onto a single value or a few rows.
    is_sound: bool


class Started(NamedTuple):
    model: Model
    tried: int
    reached: int


def _climbed(objective: RoughObjective, start: Model, report: Callable[[], object]) -> Climbed:
    objective, coordinates = objective.afresh(), objective.coordinates
    size, coef = objective.size, start_at(coordinates, start)[None]
    if not np.isfinite(objective.log_likelihood(coef)[0]):
        return Climbed(start, -np.inf, False)
    prior, free, band = Prior([], np.zeros(size)), np.ones(size, bool), coordinates.columns.band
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
    return Climbed(model, -float(solution.loss[0]), is_sound)


def collapsed(coordinates: Coordinates, coef: np.ndarray) -> list[Place]:
    """The parameters that would make a state narrower than the data can show."""
    excess, found = coordinates.beyond(coef), []
    for owner, place in coordinates.places.items():
        if own := coordinates.columns.of.get(owner):
            side = {"sd": -1, "concentration": 1}.get(place.name, 0)
            found += [place] * bool(side * excess[own.start] > 0)
    return found


def _with_given(guess: Model, given: Model, kept: Callable[[Place], bool]) -> Model:
    values = parameters_of(given).items()
    return with_parameters(guess, {p: v for p, v in values if v is not None and kept(p)})


def _best_numbering(
    score: Callable[[tuple[int, ...]], float], count: int, swaps: list[tuple[int, int]]
) -> tuple[int, ...]:
    """By swapping while that gains, from the order as it is and from its reverse."""

    def swapped(numbers: tuple[int, ...], a: int, b: int) -> tuple[int, ...]:
        return tuple({a: b, b: a}.get(number, number) for number in numbers)

    def improved(numbers: tuple[int, ...]) -> tuple[int, ...]:
        best = max((numbers, *(swapped(numbers, *pair) for pair in swaps)), key=score)
        return numbers if best == numbers else improved(best)

    score, moved = functools.cache(score), sorted(set(itertools.chain(*swaps)))
    mirror = dict(zip(moved, moved[::-1], strict=True))
    firsts = tuple(range(count)), tuple(mirror.get(number, number) for number in range(count))
    return max(map(improved, firsts), key=score)


class _Starts:
    """The user's own values come first, if there are any. There is no end to the others."""

    def __init__(self, objective: RoughObjective, sample: Excerpt, naming: Naming) -> None:
        self.objective, self.sample, self.naming = objective, sample, naming
        self.given = objective.coordinates.model
        self.labeled = set(initialization.labels_in(self.given, sample).tolist()) - {UNKNOWN}
        loose = [code for code in range(len(self.given.states)) if code not in self.labeled]
        self.swaps = naming.telling_swaps(self.given, loose)

    def _guessed(self, division: np.ndarray, number: int) -> Model:
        guess = initialization.guessed(self.given, self.sample, division, number)
        return _with_given(guess, self.given, self.naming.fixed.__contains__)

    def _renumbered(self, division: np.ndarray, number: int) -> np.ndarray:
        """In the order that suits the model's transitions, if that makes a difference."""

        def score(numbers: tuple[int, ...]) -> float:
            guess = self._guessed(np.array([*numbers, UNKNOWN])[division], number)
            coef = start_at(self.objective.coordinates, guess)[None]
            return float(np.nan_to_num(self.objective.log_likelihood(coef)[0], nan=-np.inf))

        if not self.swaps:
            return division
        best = _best_numbering(score, len(self.given.states), self.swaps)
        return np.array([*best, UNKNOWN])[division]

    def __iter__(self) -> Iterator[Model]:
        given, fixed = self.given, self.naming.fixed
        values = parameters_of(given).items()
        has_values = any(v is not None and p.variable and p not in fixed for p, v in values)
        for number, division in enumerate(initialization.divisions(given, self.sample)):
            division = division if self.labeled else self.naming.of_division(division)
            if number == 0 and has_values:
                rates = {o: term for o, term in terms_of(given).items() if term.parts[0].coef != 0}
                guess = _with_given(self._guessed(division, number), given, lambda _: True)
                yield with_terms(guess, rates)
            yield self._guessed(self._renumbered(division, number), number)


def _all_climbed(starts: _Starts, report: Callable[[], object]) -> list[Climbed]:
    objective, remaining = starts.objective, iter(starts)
    together = objective.chunks.processes.size > 1

    def climb(count: int) -> list[Climbed]:
        own = list(itertools.islice(remaining, count))
        return in_threads(functools.partial(_climbed, objective), own, report, together)

    states = len(starts.given.states)
    # The first goes alone, as two threads would each compile the same kernels.
    climbed = climb(1) + climb(0 if states == 1 else _UNANIMOUS - 1)
    values = [own.log_likelihood if own.is_sound else np.nan for own in climbed]
    agree = np.isfinite(values).all() and np.ptp(values) < _SAME
    if states == 1 or (agree and not starts.swaps):
        return climbed
    return climbed + climb(2 + 2 * states - _UNANIMOUS)


def best_start(
    model: Model, cutting: Cutting, sample: Excerpt, naming: Naming, report: Callable[[], object]
) -> Started:
    """`cutting` and `sample` are for the model without its covariates."""
    given, blocks = without_covariates(model), iter([sample.series] if sample.series else [])
    chunks = chunks_of(blocks, rows_in_a_chunk(given, cutting))
    chunks = Chunks(chunks, [given], np.float64, cutting.processes)
    coordinates = coordinates_of(given, naming.fixed, scales_of(given, sample))
    objective = RoughObjective(coordinates, chunks, np.empty(0))
    climbed = _all_climbed(_Starts(objective, sample, naming), report)
    climbed = [own._replace(model=naming.applied(own.model)) for own in climbed]
    best = max(
        climbed,
        key=lambda own: (own.is_sound, own.log_likelihood + _SAME * naming.is_in_order(own.model)),
    )
    if not np.isfinite(best.log_likelihood):
        HIDDEN.explain_impossible(best.model, cutting)
    reached = sum(abs(own.log_likelihood - best.log_likelihood) < _SAME for own in climbed)
    return Started(best.model, len(climbed), reached)
