"""Descent by any optax optimiser, on one block of rows at a time.

Each round works in whitened coordinates in which the optimum is about one unit away, so the same
learning rate suits all data. A block's gradient is corrected by the exact one at the start of the
round (Johnson and Zhang 2013), which lets the noise die away.

Optax's L-BFGS in coordinates whitened by the curvature, with smoothness chosen on the way.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

import jax
import numpy as np
import optax
import scipy.sparse as sparse
from jaxtyping import Array

from .._devices import Kernel, padded_size
from .cholesky import Factor, factorize, times
from .objective import Coef, Gradient, Matrix
from .penalties import Prior

_LBFGS = optax.scale_by_lbfgs(memory_size=8, scale_init_precond=False)
_first_memory = Kernel(jax.vmap(_LBFGS.init))
_direction = Kernel(jax.vmap(_LBFGS.update))
_BACKTRACKS = 25
_SMOOTHING_ROUNDS, _SMOOTHING_STEPS = 10, 25


class Minimized(Protocol):
    """What the optimiser asks of an `Objective`."""

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]: ...

    def curvature(self, coef: Coef) -> Matrix: ...


@dataclasses.dataclass(frozen=True)
class Problem:
    objective: Minimized
    prior: Prior
    free: np.ndarray
    band: np.ndarray
    # The mean square of each column, which sets the units of the weights.
    scale: np.ndarray
    # On gᵀA⁻¹g: the squared distance to the optimum, in standard errors.
    tolerance: float = 1e-12
    # L-BFGS steps before the curvature is computed afresh.
    steps: int = 6
    # Each round has those steps, and then a new curvature.
    rounds: int = 60
    report: Callable[[], object] = lambda: None
    # The relative rounding error of the objective.
    noise: float = 1e-13
    # Takes the place of L-BFGS.
    descend: Callable[..., "Point"] | None = None


class Solution(NamedTuple):
    coef: np.ndarray
    weights: np.ndarray
    # The objective, its gradient and its curvature, all without the prior.
    loss: np.ndarray
    gradient: np.ndarray
    curvature: Matrix
    factor: Factor
    distance: np.ndarray


class Point(NamedTuple):
    coef: np.ndarray
    loss: np.ndarray
    gradient: np.ndarray

    def penalized(self, prior: Prior, penalty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pull = prior.times(penalty, self.coef)
        return self.loss + (pull * self.coef).sum(axis=1) / 2, self.gradient + pull

    def noise(self, problem: Problem, penalty: np.ndarray) -> np.ndarray:
        """The rounding error of the penalised value. A stiff penalty is a difference of giants."""
        size = np.abs(self.coef)
        giants = (problem.prior.times(np.abs(penalty), size) * size).sum(axis=1)
        return problem.noise * np.abs(self.loss) + 1e-15 * giants + problem.tolerance


def _origin(batch: int, size: int) -> Coef:
    """Few sizes mean few compilations, but a large batch pays for every column of padding."""
    return np.zeros((batch, max(padded_size(size), 128 if batch == 1 else 0)))


@contextlib.contextmanager
def compiling_meanwhile(*batches: int) -> Iterator[None]:
    """Compile L-BFGS for small models on a spare core, while the data are being read."""

    def take_a_step() -> None:
        with jax.enable_x64(True):
            for position in (_origin(batch, 1) for batch in batches):
                _direction(position, _first_memory(position), position)

    with ThreadPoolExecutor(1) as spare:
        spare.submit(take_a_step)
        yield


def _line_search(
    problem: Problem,
    penalty: np.ndarray,
    point: Point,
    move: Coef,
    length: np.ndarray,
    gain: np.ndarray,
) -> tuple[Point, np.ndarray]:
    """Shorten each member's step until it gains enough. One that never does stays where it is."""
    value, noise = point.penalized(problem.prior, penalty)[0], point.noise(problem, penalty)
    for attempt in range(1, _BACKTRACKS + 2):
        coef = point.coef + length[:, None] * move
        trial = Point(coef, *problem.objective.loss(coef))
        problem.report()
        with np.errstate(invalid="ignore", over="ignore"):
            reached = trial.penalized(problem.prior, penalty)[0]
            passed = reached <= value - 1e-4 * length * gain + noise
        if not length[~passed].any():
            break
        length = np.where(passed, length, length * 0.3 * (attempt < _BACKTRACKS))
    return trial, length  # pyright: ignore


def _descend(problem: Problem, factor: Factor, penalty: np.ndarray, point: Point) -> Point:
    """Some L-BFGS steps, in coordinates that the factor whitens."""
    batch, size = point.coef.shape
    position = _origin(batch, size)
    memory, padding = _first_memory(position), ((0, 0), (0, position.shape[1] - size))
    for _ in range(problem.steps):
        slope = factor.whiten(point.penalized(problem.prior, penalty)[1])
        moving = (slope**2).sum(axis=1) > problem.tolerance / 10
        if not moving.any():
            break
        uphill, memory = _direction(np.pad(slope, padding), memory, position)
        uphill = np.asarray(uphill)[:, :size]
        uphill = np.where((uphill * slope).sum(axis=1, keepdims=True) > 0, uphill, slope)
        move = -factor.unwhiten(uphill)
        # No step changes a typical log rate by much more than 5, as exp overshoots badly.
        length = moving / np.maximum(1, np.abs(move * np.sqrt(problem.scale)).max(axis=1) / 5)
        point, length = _line_search(
            problem, penalty, point, move, length, (uphill * slope).sum(axis=1)
        )
        position = position - np.pad(length[:, None] * uphill, padding)
    return point


def _smooth(
    problem: Problem, point: Point, curvature: Matrix, weights: np.ndarray, limits: tuple
) -> tuple[np.ndarray, Factor | None]:
    """Better weights for the quadratic approximation at this point. It needs no pass over data."""
    prior, (lowest, _, highest) = problem.prior, limits
    aim = times(curvature, point.coef * problem.free) - point.gradient
    weights, stride, last = weights.copy(), np.ones_like(weights), np.zeros_like(weights)
    is_sparse, active = sparse.issparse(curvature), np.arange(len(weights))
    for _ in range(_SMOOTHING_STEPS):
        penalty = prior.values(weights)[active]
        matrix = prior.added_to(curvature if is_sparse else curvature[active], penalty)
        factor = factorize(matrix, problem.free, problem.band)
        own = weights[active]
        freedom, roughness = prior.evidence(
            own, factor, factor.unwhiten(factor.whiten(aim[active]))
        )
        change = np.clip(
            np.log(freedom / roughness), np.log(lowest[active] / own), np.log(highest[active] / own)
        )
        # A weight that is too high has a flat likelihood too, so a wish to fall always counts.
        flat = (np.abs(freedom - roughness) < 0.02) & ((change > -0.1) | (freedom < 1e-8))
        settled = flat | (np.abs(change) < 0.02)
        unsettled = ~settled.all(axis=1)
        problem.report()
        if not unsettled.any():
            return weights, factor if len(active) == len(weights) else None
        active, change = active[unsettled], (change * ~settled)[unsettled]
        stride[active] = np.where(
            change * last[active] > 0, np.minimum(stride[active] * 2, 16), 1.0
        )
        last[active] = change
        moved = weights[active] * np.exp(np.clip(stride[active] * change, -2.5, 2.5))
        weights[active] = np.clip(moved, lowest[active], highest[active])
    return weights, None


def minimize(problem: Problem, coef: np.ndarray, guess: Solution | None = None) -> Solution:
    """The optimum, judged by the exact gradient and the exact curvature at the point returned.

    `guess` is the solution of a similar problem. Its curvature and weights serve for a first round.
    """
    objective, prior, descend = problem.objective, problem.prior, problem.descend or _descend
    point = Point(coef, *objective.loss(coef))
    if guess is not None:
        point = descend(problem, guess.factor, prior.values(guess.weights), point)
    curvature = objective.curvature(point.coef)
    limits = prior.limits(curvature, problem.scale)
    weights = limits[1] if guess is None else guess.weights
    for round in range(problem.rounds + 1):
        factor = None
        if prior.count and round < _SMOOTHING_ROUNDS and (round or guess):
            weights, factor = _smooth(problem, point, curvature, weights, limits)
        penalty = prior.values(weights)
        factor = factor or factorize(prior.added_to(curvature, penalty), problem.free, problem.band)
        distance = (factor.whiten(point.gradient + prior.times(penalty, point.coef)) ** 2).sum(
            axis=1
        )
        smoothed = not prior.count or round or guess
        if round == problem.rounds or (smoothed and not (distance > problem.tolerance).any()):
            break
        point = descend(problem, factor, penalty, point)
        curvature = objective.curvature(point.coef)
    return Solution(point.coef, weights, point.loss, point.gradient, curvature, factor, distance)  # pyright: ignore


_LEAST_STEPS, _LONGEST_MOVE = 60, 3.0


class Minibatches:
    """A stand-in for the L-BFGS descent. After a round that did harm, it takes smaller steps."""

    def __init__(
        self,
        optimizer: optax.GradientTransformation,
        minibatches: Callable[[], tuple[int, Iterator[Gradient]]],
    ) -> None:
        self.minibatches = minibatches
        self.optimizer, self.damping = optax.with_extra_args_support(optimizer), 1.0

        @jax.jit
        def update(gradient: Array, state: optax.OptState, position: Array) -> tuple:
            def bowl(point: Array) -> Array:
                return gradient @ (point - position) + ((point - position) ** 2).sum() / 2 + value

            value = gradient @ gradient / 2
            return self.optimizer.update(
                gradient, state, position, value=value, grad=gradient, value_fn=bowl
            )

        self.update = update

    def __call__(
        self, problem: Problem, factor: Factor, penalty: np.ndarray, start: Point
    ) -> Point:
        count, minibatches = self.minibatches()
        value, gradient = start.penalized(problem.prior, penalty)
        reach = float(np.linalg.norm(factor.whiten(gradient)))
        if not reach or not count:
            return start
        # Far from the optimum, a whole Newton step on exp overshoots.
        newton = factor.unwhiten(factor.whiten(gradient)) * np.sqrt(problem.scale)
        reach /= max(1.0, np.abs(newton).max() / _LONGEST_MOVE)
        position, coef = np.zeros(start.coef.shape[1]), start.coef
        state = self.optimizer.init(position)
        for gradient_of in itertools.islice(minibatches, count * -(-_LEAST_STEPS // count)):
            change = gradient_of(coef) - gradient_of(start.coef)
            slope = factor.whiten(
                gradient + change + problem.prior.times(penalty, coef - start.coef)
            )
            if not np.isfinite(slope).all():
                break
            step, state = self.update(slope[0] / reach, state, position)
            position = position + self.damping * np.asarray(step)
            coef = start.coef + reach * factor.unwhiten(position[None])
            problem.report()
        end = Point(coef, *problem.objective.loss(coef))
        if end.penalized(problem.prior, penalty)[0] <= value + start.noise(problem, penalty):
            return end
        self.damping /= 2
        return start
