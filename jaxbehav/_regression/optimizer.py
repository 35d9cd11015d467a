"""Minimise a penalised objective by preconditioned L-BFGS, and choose the penalties' weights.

Each round of `minimize` computes the information, updates the weights, factorises the information
plus the penalty, and takes a few steps of optax's L-BFGS (Liu and Nocedal 1989) in the coordinates
that this factor whitens. The first of those is Newton's step. All the members of a batch move
together.

The loop is on the host, because the rows may come from disk or from other processes.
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
from .cholesky import Cholesky, factorize, times
from .objective import Coef, Gradient, Matrix
from .penalties import Prior

_LBFGS = optax.scale_by_lbfgs(memory_size=8, scale_init_precond=False)
_first_memory = Kernel(jax.vmap(_LBFGS.init))
_direction = Kernel(jax.vmap(_LBFGS.update))
# The share of the decrease that the gradient promises which a step must achieve.
_ARMIJO = 1e-4
_BACKTRACKS = 25
# The weights are updated in this many of the first rounds, up to that many times in each.
_SMOOTHING_ROUNDS, _SMOOTHING_STEPS = 10, 25

# A round on minibatches has at least this many steps, and moves a log rate about this far at most.
_LEAST_STEPS, _LONGEST_MOVE = 60, 3.0


class Minimized(Protocol):
    """What the optimiser asks of an `Objective`."""

    def loss(self, coef: Coef) -> tuple[np.ndarray, Coef]: ...

    def hessian(self, coef: Coef) -> Matrix: ...


@dataclasses.dataclass(frozen=True)
class Problem:
    objective: Minimized
    prior: Prior
    free: np.ndarray
    band: np.ndarray
    # The mean square of each column, which sets the units of the weights.
    scale: np.ndarray
    # The squared distance to the optimum that is close enough, in standard errors.
    tolerance: float = 1e-12
    # The steps of L-BFGS before the information is computed afresh.
    steps: int = 6
    # Each round has those steps, and then a new information matrix.
    rounds: int = 60
    report: Callable[[], object] = lambda: None
    # The relative rounding error of the objective.
    noise: float = 1e-13
    # It takes the place of L-BFGS.
    descend: Callable[..., "Iterate"] | None = None


class Solution(NamedTuple):
    coef: np.ndarray
    weights: np.ndarray
    # The objective, its gradient and its information, all without the prior.
    loss: np.ndarray
    gradient: np.ndarray
    hessian: Matrix
    factor: Cholesky
    # The squared Newton decrement gᵀA⁻¹g, with the prior.
    distance: np.ndarray


class Iterate(NamedTuple):
    """Coefficients with their loss and its gradient, both without the prior."""

    coef: np.ndarray
    loss: np.ndarray
    gradient: np.ndarray

    def penalized(self, prior: Prior, penalty: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prior_gradient = prior.times(penalty, self.coef)
        prior_loss = (prior_gradient * self.coef).sum(axis=1) / 2
        return self.loss + prior_loss, self.gradient + prior_gradient

    def noise(self, problem: Problem, penalty: np.ndarray) -> np.ndarray:
        """Bound the rounding error of the penalised loss. A stiff penalty cancels large terms."""
        size = np.abs(self.coef)
        magnitude = (problem.prior.times(np.abs(penalty), size) * size).sum(axis=1)
        return problem.noise * np.abs(self.loss) + 1e-15 * magnitude + problem.tolerance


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
    point: Iterate,
    move: Coef,
    length: np.ndarray,
    decrease: np.ndarray,
) -> tuple[Iterate, np.ndarray]:
    """Backtrack until Armijo's condition holds. A member for which it never does stays put."""
    value, noise = point.penalized(problem.prior, penalty)[0], point.noise(problem, penalty)
    for attempt in range(1, _BACKTRACKS + 2):
        coef = point.coef + length[:, None] * move
        trial = Iterate(coef, *problem.objective.loss(coef))
        problem.report()
        with np.errstate(invalid="ignore", over="ignore"):
            reached = trial.penalized(problem.prior, penalty)[0]
            passed = reached <= value - _ARMIJO * length * decrease + noise
        if not length[~passed].any():
            break
        length = np.where(passed, length, length * 0.3 * (attempt < _BACKTRACKS))
    return trial, length  # pyright: ignore


def _lbfgs_steps(
    problem: Problem, factor: Cholesky, penalty: np.ndarray, point: Iterate
) -> Iterate:
    """Take some steps of L-BFGS, in the coordinates that the factor whitens."""
    batch, size = point.coef.shape
    position = _origin(batch, size)
    memory, padding = _first_memory(position), ((0, 0), (0, position.shape[1] - size))
    for _ in range(problem.steps):
        gradient = factor.whiten(point.penalized(problem.prior, penalty)[1])
        moving = (gradient**2).sum(axis=1) > problem.tolerance / 10
        if not moving.any():
            break
        direction, memory = _direction(np.pad(gradient, padding), memory, position)
        direction = np.asarray(direction)[:, :size]
        descends = (direction * gradient).sum(axis=1, keepdims=True) > 0
        direction = np.where(descends, direction, gradient)
        move = -factor.unwhiten(direction)
        # No step changes a typical log rate by much more than 5, as exp overshoots badly.
        length = moving / np.maximum(1, np.abs(move * np.sqrt(problem.scale)).max(axis=1) / 5)
        decrease = (direction * gradient).sum(axis=1)
        point, length = _line_search(problem, penalty, point, move, length, decrease)
        position = position - np.pad(length[:, None] * direction, padding)
    return point


def _fellner_schall(
    problem: Problem, point: Iterate, information: Matrix, weights: np.ndarray, limits: tuple
) -> tuple[np.ndarray, Cholesky | None]:
    """Raise the marginal likelihood by the generalised Fellner–Schall update of the weights.

    Each weight is multiplied by its degrees of freedom over its roughness (Wood and Fasiolo 2017).
    The step in its logarithm doubles while its direction holds. This works on the quadratic
    approximation at `point`, so it needs no pass over the data. The factor is returned too, if the
    last one is that of all the new weights.
    """
    prior, (lowest, _, highest) = problem.prior, limits
    right_side = times(information, point.coef * problem.free) - point.gradient
    weights, stride, last = weights.copy(), np.ones_like(weights), np.zeros_like(weights)
    is_sparse, active = sparse.issparse(information), np.arange(len(weights))
    for _ in range(_SMOOTHING_STEPS):
        penalty = prior.values(weights)[active]
        matrix = prior.added_to(information if is_sparse else information[active], penalty)
        factor = factorize(matrix, problem.free, problem.band)
        current, coef = weights[active], factor.unwhiten(factor.whiten(right_side[active]))
        dof, roughness = prior.evidence(current, factor, coef)
        least, most = np.log(lowest[active] / current), np.log(highest[active] / current)
        change = np.clip(np.log(dof / roughness), least, most)
        # A weight that is too high has a flat likelihood too, so a wish to fall always counts.
        flat = (np.abs(dof - roughness) < 0.02) & ((change > -0.1) | (dof < 1e-8))
        settled = flat | (np.abs(change) < 0.02)
        unsettled = ~settled.all(axis=1)
        problem.report()
        if not unsettled.any():
            return weights, factor if len(active) == len(weights) else None
        active, change = active[unsettled], (change * ~settled)[unsettled]
        same_way = change * last[active] > 0
        stride[active] = np.where(same_way, np.minimum(stride[active] * 2, 16), 1.0)
        last[active] = change
        moved = weights[active] * np.exp(np.clip(stride[active] * change, -2.5, 2.5))
        weights[active] = np.clip(moved, lowest[active], highest[active])
    return weights, None


def minimize(problem: Problem, coef: np.ndarray, guess: Solution | None = None) -> Solution:
    """Find the optimum, as judged by the exact gradient and information at the point returned.

    `guess` is the solution of a similar problem. Its factor and weights serve for a first round.
    """
    objective, prior, descend = problem.objective, problem.prior, problem.descend or _lbfgs_steps
    point = Iterate(coef, *objective.loss(coef))
    if guess is not None:
        point = descend(problem, guess.factor, prior.values(guess.weights), point)
    information = objective.hessian(point.coef)
    limits = prior.limits(information, problem.scale)
    weights = limits[1] if guess is None else guess.weights
    for round in range(problem.rounds + 1):
        factor = None
        if prior.count and round < _SMOOTHING_ROUNDS and (round or guess):
            weights, factor = _fellner_schall(problem, point, information, weights, limits)
        penalty = prior.values(weights)
        if factor is None:
            factor = factorize(prior.added_to(information, penalty), problem.free, problem.band)
        gradient = point.gradient + prior.times(penalty, point.coef)
        distance = (factor.whiten(gradient) ** 2).sum(axis=1)
        smoothed = not prior.count or round or guess
        if round == problem.rounds or (smoothed and not (distance > problem.tolerance).any()):
            break
        point = descend(problem, factor, penalty, point)
        information = objective.hessian(point.coef)
    return Solution(point.coef, weights, point.loss, point.gradient, information, factor, distance)  # pyright: ignore


class Minibatches:
    """Stochastic variance-reduced descent by any optax optimiser, in place of L-BFGS.

    A minibatch's gradient is corrected by the exact one at the start of the round (SVRG; Johnson
    and Zhang 2013), which lets the noise die away. Each round works in whitened coordinates in
    which the optimum is about one unit away, so the same learning rate suits all data. After a
    round that did harm, the steps are halved.
    """

    def __init__(
        self,
        optimizer: optax.GradientTransformation,
        minibatches: Callable[[], tuple[int, Iterator[Gradient]]],
    ) -> None:
        self.minibatches = minibatches
        self.optimizer, self.damping = optax.with_extra_args_support(optimizer), 1.0

        @jax.jit
        def update(gradient: Array, state: optax.OptState, position: Array) -> tuple:
            def quadratic(point: Array) -> Array:
                return gradient @ (point - position) + ((point - position) ** 2).sum() / 2 + value

            value = gradient @ gradient / 2
            return self.optimizer.update(
                gradient, state, position, value=value, grad=gradient, value_fn=quadratic
            )

        self.update = update

    def __call__(
        self, problem: Problem, factor: Cholesky, penalty: np.ndarray, start: Iterate
    ) -> Iterate:
        count, minibatches = self.minibatches()
        value, gradient = start.penalized(problem.prior, penalty)
        distance = float(np.linalg.norm(factor.whiten(gradient)))
        if not distance or not count:
            return start
        # Far from the optimum, a whole Newton step on exp overshoots.
        newton = factor.unwhiten(factor.whiten(gradient)) * np.sqrt(problem.scale)
        distance /= max(1.0, np.abs(newton).max() / _LONGEST_MOVE)
        position, coef = np.zeros(start.coef.shape[1]), start.coef
        state = self.optimizer.init(position)
        for gradient_of in itertools.islice(minibatches, count * -(-_LEAST_STEPS // count)):
            change = gradient_of(coef) - gradient_of(start.coef)
            prior_change = problem.prior.times(penalty, coef - start.coef)
            corrected = factor.whiten(gradient + change + prior_change)
            if not np.isfinite(corrected).all():
                break
            step, state = self.update(corrected[0] / distance, state, position)
            position = position + self.damping * np.asarray(step)
            coef = start.coef + distance * factor.unwhiten(position[None])
            problem.report()
        end = Iterate(coef, *problem.objective.loss(coef))
        if end.penalized(problem.prior, penalty)[0] <= value + start.noise(problem, penalty):
            return end
        self.damping /= 2
        return start
