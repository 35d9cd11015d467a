"""The fit through the laws, by accelerated EM (Dempster, Laird and Rubin 1977).

In each round, a sweep of the filter is the E step. The M step regresses the rates and the draws on
what is expected, and the laws and the noise take a step of Fisher scoring. Anderson acceleration
mixes that proposal with those of the last rounds.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._data.tracks import Tracks
from ..._errors import InputError
from ..._model.entry_terms import entry_terms, from_all_terms, with_all_terms, with_entry_terms
from ..._model.model import Model, terms_of
from ..._model.term import evolve, flat_coef
from ..._progress import progress_bar
from ..._regression.columns import Columns
from ..._rows.rows import Cutting
from ..._rows.totals import Totals
from ..options import Options
from .e_step import Expected
from .fisher_scoring import FisherScoring, ScoringStep, gain
from .initialization import (
    first_sweep,
    optimized,
    with_mean_rates,
    with_plain_draws,
    with_shares,
    with_usual_rates,
)
from .likelihood import THROUGH_LAWS, course_of, with_states
from .m_step import (
    DrawRegression,
    RateRegression,
    missing_information,
    newton_step_of_rates,
    regressed_draws,
    regressed_rates,
)
from .parameters import MotionUnknowns, unknowns_of
from .series import excerpt_of
from .state_space import MOTION
from .sweeps import Sweep, SweepStart, settled, swept, with_enough_headings

_MEMORY, _RIDGE, _LARGEST_GAMMA = 5, 0.02, 4.0
_ROWS_TO_START = 8192
_MOST_ROUNDS_TO_START, _MOST_ROUNDS, _ROUNDS_TO_RESUME = 40, 30, 4
# The root mean square of a last step, in standard errors. The filter's hard choices, as at a wall,
# can leave a jitter that no round removes, and then the first will do.
CLOSE, _NEAR, _CLOSEST = 0.4, 0.25, 0.15
# After a longer one, the rates' information is worked out again.
_STALE = 1.5
# The log-likelihood that a round may lose: a few units, and some for each parameter.
_SLACK, _SLACK_EACH = 5.0, 0.1
# The shares of a step to try.
_SHARES = (1.0, 0.4)
# The share of their step that the laws take, each time that they are stuck. With little noise in
# the motion the filter remembers beyond a window, and whole steps overshoot.
_PACES = (1.0, 0.35, 0.0)


class Anderson:
    """Anderson acceleration (Anderson 1965; Walker and Ni 2011) of an iteration x ← g(x).

    It needs a fixed point, and no loss to descend. With the residual f = g(x) - x, and the changes
    ΔF and ΔG over the last rounds, γ minimises |f - γ ΔF|, and the next point is g(x) - γ ΔG.
    """

    def __init__(self, memory: int = _MEMORY) -> None:
        """With no `memory` of earlier rounds, each proposal is taken as it is."""
        self.memory = memory
        self.G: list[np.ndarray] = []
        self.F: list[np.ndarray] = []

    def restart(self) -> None:
        """Forget all but the last round."""
        self.G, self.F = self.G[-1:], self.F[-1:]

    def accelerated(self, g: np.ndarray, f: np.ndarray) -> np.ndarray:
        """`g` is this round's proposal, and `f` is the step to it, in standard errors."""
        if self.F and self.F[-1].shape != f.shape:
            self.G, self.F = [], []
        self.G, self.F = [*self.G, g][-self.memory - 1 :], [*self.F, f][-self.memory - 1 :]
        if len(self.F) == 1:
            return g
        dF, dG = np.diff(self.F, axis=0), np.diff(self.G, axis=0)
        gram = dF @ dF.T
        gram += np.diag(_RIDGE * gram.diagonal() + 1e-3 * f @ f + 1e-300)
        gamma = np.linalg.solve(gram, dF @ f)
        return g - gamma @ dG / max(1.0, np.abs(gamma).max() / _LARGEST_GAMMA)


class MotionTask(NamedTuple):
    model: Model
    cutting: Cutting
    options: Options


class MotionSolution(NamedTuple):
    """The regressions and the move are those of the last sweep, and were not acted on."""

    expected: Expected
    unknowns: MotionUnknowns
    move: ScoringStep
    rates: RateRegression | None
    # The rates' `missing_information`.
    missing: np.ndarray | None
    draws: DrawRegression | None
    # The distance from the optimum, in standard errors for each parameter.
    distance: float
    # Whether laws and draws stay as they are, and out of `distance`, as their steps gain nothing.
    is_held: bool

    @property
    def motion_distance(self) -> float:
        """The distance of the laws, the noise and the draws from their optimum."""
        steps = self.move.whitened, self.draws.whitened if self.draws else np.zeros(1)
        return max(float(np.sqrt(np.mean(step**2))) for step in steps)

    @property
    def totals(self) -> Totals:
        return self.rates.data.totals if self.rates else self.expected.totals_of_one_state()


def with_plain_terms(
    model: Model, cutting: Cutting, report: Callable[[], object]
) -> tuple[Sweep, MotionUnknowns]:
    """Fit the laws under constant rates and draws on a part of the tracks, and sweep them all."""
    course = course_of(model, cutting, parts=1)
    part = dataclasses.replace(course, layout=excerpt_of(course.layout, _ROWS_TO_START))
    sweep = first_sweep(model, part)
    if not np.isfinite(sweep.log_likelihood):
        raise InputError(
            f"With {MOTION}, the laws give NaN or run away between frames. Start their parameters "
            "nearer to the true values, and mind a neighbour or a variable that may be missing."
        )
    unknowns = unknowns_of(model, sweep.model, course.space, course.layout.scales)
    sweep = optimized(sweep, unknowns, _MOST_ROUNDS_TO_START, report)
    if part.layout is not course.layout:
        sweep = swept(course, sweep.model, SweepStart())
    return swept(with_enough_headings(sweep), sweep.model, sweep.following), unknowns


def _resumed(model: Model, cutting: Cutting) -> tuple[Sweep, MotionUnknowns]:
    """Stand in for `with_plain_terms`, if laws and noise were fitted to these very tracks."""
    course = course_of(model, cutting, parts=1)
    plain = with_plain_draws(with_usual_rates(model, course.layout.scales), course)
    sweep = swept(course, plain, SweepStart())
    for _ in range(_ROUNDS_TO_RESUME):
        sweep = swept(course, with_mean_rates(Expected(sweep)), sweep.following)
    unknowns = unknowns_of(model, sweep.model, course.space, course.layout.scales)
    return swept(with_enough_headings(sweep), sweep.model, sweep.following), unknowns


def with_constant_terms(model: Model, tracks: Tracks) -> Sweep:
    """Run the first part of a fit, which is enough to tell the states."""
    model = with_states(model, tracks)
    with progress_bar("Finding the states", None) as bar:
        sweep, _ = with_plain_terms(model, THROUGH_LAWS.cutting([model], tracks, None), bar.update)
    return settled(dataclasses.replace(sweep, model=with_units(sweep, tracks)))


def with_units(sweep: Sweep, tracks: Tracks) -> Model:
    return evolve(
        sweep.model,
        time_unit=tracks.time_unit or sweep.model.time_unit,
        _length_unit=tracks.length_unit,
        _interval=sweep.course.layout.scales.step,
    )


class _Round(NamedTuple):
    """What one sweep proposes. `whitened` is the step to that, in standard errors."""

    solved: MotionSolution
    proposal: Model
    whitened: np.ndarray
    # This has the rates' step alone, and that only as far as EM goes.
    cautious: Model


def _numbers(model: Model, unknowns: MotionUnknowns) -> np.ndarray:
    terms = terms_of(with_all_terms(model)).values()
    return np.concatenate([unknowns.vector_of(model), *map(flat_coef, terms)])


def _with_numbers(model: Model, unknowns: MotionUnknowns, numbers: np.ndarray) -> Model:
    flat = with_all_terms(model)
    if owners := tuple(terms_of(flat)):
        model = from_all_terms(model, Columns(flat, owners).with_coef(numbers[len(unknowns) :]))
    return unknowns.model_at(model, numbers[: len(unknowns)])


def _for_rates(
    task: MotionTask, expected: Expected, last: MotionSolution | None
) -> tuple[RateRegression, np.ndarray | None]:
    """Return the rates' regression, and their missing information."""
    model = expected.sweep.model if last else evolve(expected.sweep.model, rates=task.model.rates)
    rates = regressed_rates(model, expected, task.cutting, task.options, last and last.rates)
    if last is None or (last.missing is not None and last.distance <= _STALE):
        return rates, last and last.missing
    return rates, missing_information(expected, rates.columns)


def _for_motion(
    task: MotionTask, expected: Expected, scorer: FisherScoring, last: MotionSolution | None
) -> tuple[ScoringStep, DrawRegression | None]:
    if last and last.is_held:
        return last.move, last.draws
    move, draws = scorer.move(expected.sweep), None
    if entry_terms(task.model):
        given = task.cutting, task.options, last and last.draws
        draws = regressed_draws(task.model, expected, move.scores, *given)
    return move, draws


def _round(
    task: MotionTask, sweep: Sweep, scorer: FisherScoring, last: MotionSolution | None, pace: float
) -> _Round:
    """Take one round. In the first, the sweep's model is plain, and the terms are the task's.

    The laws take the share `pace` of their step.
    """
    is_held = not pace
    expected, unknowns, model, steps = Expected(sweep), scorer.unknowns, sweep.model, [np.zeros(1)]
    rates, missing, cautious = None, None, model
    if model.transitions:
        rates, missing = _for_rates(task, expected, last)
        (model, steps[0]), (cautious, _) = (
            newton_step_of_rates(rates, missing),
            newton_step_of_rates(rates, None),
        )
    move, draws = _for_motion(task, expected, scorer, last)
    if draws and not is_held:
        model = with_entry_terms(model, draws.regression.bound.model.rates)
        cautious = cautious if last else model
        steps.append(draws.whitened)
    if not is_held:
        model = unknowns.model_at(model, unknowns.vector_of(model) + pace * move.step)
        steps.append(move.whitened)
    distance = max(np.sqrt(np.mean(step**2)) for step in steps) if last else np.inf
    solved = MotionSolution(
        expected, unknowns, move, rates, missing, draws, float(distance), is_held
    )
    proposal, cautious = (with_shares(each, expected) for each in (model, cautious))
    return _Round(solved, proposal, np.concatenate(steps), cautious)


def _swept_twice(sweep: Sweep, model: Model) -> Sweep:
    """The first sweep lets the windows' starts catch up with the model."""
    return swept(sweep.course, model, swept(sweep.course, model, sweep.following).following)


def _candidates(sweep: Sweep, latest: _Round, anderson: Anderson) -> Iterator[Model]:
    """Yield the models to try next, the boldest first."""
    solved, proposal, whitened, _ = latest
    if not np.isfinite(solved.distance):
        yield proposal
        return
    now, numbers = (_numbers(model, solved.unknowns) for model in (sweep.model, proposal))
    accelerated = anderson.accelerated(numbers, whitened)
    if accelerated is not numbers:
        yield _with_numbers(proposal, solved.unknowns, accelerated)
        anderson.restart()
    for share in _SHARES:
        yield _with_numbers(proposal, solved.unknowns, now + share * (numbers - now))


def _next_sweep(sweep: Sweep, latest: _Round, anderson: Anderson) -> Sweep:
    """EM's fixed point is not quite the filter's optimum, so its own step is taken at any loss."""
    slack = _SLACK + _SLACK_EACH * len(latest.whitened)
    for model in _candidates(sweep, latest, anderson):
        if gain(tried := _swept_twice(sweep, model), sweep) > -slack:
            return tried
    return _swept_twice(sweep, latest.cautious)


def _motion_is_stuck(history: list[tuple[float, float]], count: int) -> bool:
    """Judge from each round's log-likelihood and `motion_distance`, for `count` unknowns.

    Laws that only approximate the animals can have a gradient that no step turns into a gain.
    """
    if len(history) < 3:
        return False
    (before, _), (_, last), (now, distance) = history[-3:]
    return now - before < 2 * count and distance > max(CLOSE, 0.7 * last)


def solve(task: MotionTask, report: Callable[[], object]) -> MotionSolution:
    if task.options.resumes:
        return solve_from(task, *_resumed(task.model, task.cutting), report)
    return solve_from(task, *with_plain_terms(task.model, task.cutting, report), report)


def solve_from(
    task: MotionTask, sweep: Sweep, unknowns: MotionUnknowns, report: Callable[[], object]
) -> MotionSolution:
    """Start from a sweep that `with_plain_terms` gave."""
    scorer, anderson, distances, history = FisherScoring(unknowns), Anderson(), [], []
    paces = iter(_PACES)
    pace = next(paces)
    latest = _round(task, sweep, scorer, None, pace)
    for _ in range(_MOST_ROUNDS):
        sweep = _next_sweep(sweep, latest, anderson)
        if pace and _motion_is_stuck(history, len(unknowns)):
            pace, distances, history = next(paces), [], []
            anderson = Anderson(memory=0) if pace else Anderson()
        latest = _round(task, sweep, scorer, latest.solved, pace)
        report()
        history.append((sweep.log_likelihood, latest.solved.motion_distance))
        distances.append(latest.solved.distance)
        has_stalled = len(distances) > 1 and distances[-1] > 0.8 * distances[-2]
        if distances[-1] < (CLOSE if has_stalled else _CLOSEST if pace == 1 else _NEAR):
            break
    return latest.solved
