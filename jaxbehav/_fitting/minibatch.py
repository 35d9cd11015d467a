"""Descent by any optax optimiser, on one block of rows at a time.

Each round works in whitened coordinates in which the optimum is about one unit away, so the same
learning rate suits all data. A block's gradient is corrected by the exact one at the start of the
round (Johnson and Zhang 2013), which lets the noise die away.
"""

import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np
import optax
from jaxtyping import Array

from .._likelihoods.objective import Gradient
from .cholesky import Factor
from .optimizer import Point, Problem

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
