"""Finite volumes for the master equation. Probabilities are states × cells.

Velocities are given at the cells' faces, in cells per unit time. On a circle the first face is
also the last. Otherwise nothing passes either end.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, Float
from scipy.sparse.linalg import splu

from .._errors import InputError

Generator = Float[np.ndarray, "cell source target"]
Velocity = Float[np.ndarray, "state face"]
Cells = Float[np.ndarray, "state cell"]
_MOST_CELL_STEPS = 2e10
# Far above rounding, and far below any rate of mixing that can be resolved.
_SHIFT = 1e-12
_ITERATIONS = 6


def _closed(velocity: Velocity, periodic: bool) -> Velocity:
    velocity = velocity.copy()
    velocity[:, [0, -1]] = velocity[:, :1] if periodic else 0.0
    return velocity


def pressed(velocity: Velocity, periodic: bool) -> Cells:
    """1 for the cells that an end of the range holds back, and 0 for the others."""
    mask = np.zeros_like(velocity[:, 1:])
    if not periodic:
        tiny = 1e-9 * np.abs(velocity).max()
        mask[:, 0], mask[:, -1] = velocity[:, 0] < -tiny, velocity[:, -1] > tiny
    return mask


def _upwind_chain(generator: Generator, velocity: Velocity, periodic: bool) -> sparse.csc_array:
    """Minus the generator of the chain over cells and states, as targets × sources."""
    cells, states, _ = generator.shape
    velocity = _closed(velocity, periodic).T
    index = np.arange(cells * states).reshape(cells, states)
    up, down = np.maximum(velocity[1:], 0), np.maximum(-velocity[:-1], 0)
    moves = [
        (generator, index[:, None, :], index[:, :, None]),
        (up, np.roll(index, -1, axis=0), index),
        (down, np.roll(index, 1, axis=0), index),
        (-up - down, index, index),
    ]
    flat = ([array.ravel() for array in np.broadcast_arrays(*move)] for move in moves)
    rate, to, origin = (np.concatenate(column) for column in zip(*flat, strict=True))
    return sparse.csc_array((-rate, (to, origin)))


def stationary(generator: Generator, velocity: Velocity, periodic: bool) -> Cells:
    """The stationary law of the upwind Markov chain. Its error is first order in the cell."""
    cells, states, _ = generator.shape
    matrix = _upwind_chain(generator, velocity, periodic)
    leaving = matrix.diagonal()
    shift = _SHIFT * np.median(leaving[leaving > 0]) if leaving.any() else 1.0
    # Without pivoting, the factors of an M-matrix keep every probability positive.
    factor = splu(
        sparse.csc_array(matrix + shift * sparse.eye_array(cells * states)),
        permc_spec="NATURAL",
        diag_pivot_thresh=0.0,
    )
    # Inverse iteration from two unlike starts. They agree only if the start is forgotten.
    tilt = np.outer(np.linspace(0.1, 1, cells), np.arange(1, states + 1) ** 0.7).ravel() ** 3
    both = np.stack([np.ones(cells * states), tilt], axis=1)
    for _ in range(_ITERATIONS):
        both = factor.solve(both)
        both /= both.sum(axis=0)
    if not np.abs(both[:, 0] - both[:, 1]).sum() < 1e-6:
        raise InputError(
            "This model has no single stationary density: where the animal ends up depends on "
            "where it starts. Give start= and times=."
        )
    return both[:, 0].reshape(cells, states).T


def _chances(generator: Generator) -> Generator:
    """Each cell's matrix exponential, from terms that are never negative."""
    one, fastest = np.eye(generator.shape[1]), np.abs(generator).max(axis=(1, 2), keepdims=True)
    squarings = int(np.log2(8 * fastest.max() + 1))
    shifted, total = (generator + fastest * one) / 2**squarings, one
    for order in range(10, 0, -1):
        total = one + shifted @ total / order
    for _ in range(squarings):
        total = total / total.sum(axis=2, keepdims=True)
        total = total @ total
    return total / total.sum(axis=2, keepdims=True)


def _swept(velocity: Velocity, step: float) -> tuple[Cells, Cells]:
    """The shares of each cell's width that leave it upwards and downwards in one step."""
    courant = velocity * step
    stretch = 1 - np.diff(courant, axis=1) / 2
    return np.clip(courant[:, 1:] * stretch, 0, 1), np.clip(-courant[:, :-1] * stretch, 0, 1)


@functools.partial(jax.jit, static_argnames="periodic")
def _steps(
    p: Array, count: Array, half: Array, up: Array, down: Array, held: Array, periodic: bool
) -> tuple[Array, Array]:
    def switch(p: Array) -> Array:
        return sum((p[i][None] * half[i] for i in range(1, len(p))), p[0][None] * half[0])

    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        p = switch(carry[0])
        rise = jnp.diff(jnp.pad(p, ((0, 0), (1, 1)), mode="wrap" if periodic else "edge"), axis=1)
        below, above = rise[:, :-1], rise[:, 1:]
        # Van Leer's monotonised central slope: second order, and never a negative probability.
        size = jnp.minimum(jnp.abs(below + above) / 2, 2 * jnp.minimum(abs(below), abs(above)))
        slope = jnp.where(below * above > 0, jnp.sign(below) * size, 0.0)
        upward, downward = up * (p + (1 - up) * slope / 2), down * (p - (1 - down) * slope / 2)
        p = p - upward - downward + jnp.roll(upward, 1, axis=1) + jnp.roll(downward, -1, axis=1)
        p = switch(jnp.maximum(p, 0.0))
        return p, jnp.maximum(carry[1], (p[:, 0] * held[:, 0] + p[:, -1] * held[:, -1]).sum())

    return jax.lax.fori_loop(0, count, step, (p, jnp.zeros(())))


def _time_step(velocity: Velocity, duration: float) -> float:
    """The time in which the fastest animal crosses one cell."""
    leaving = np.maximum(velocity[:, 1:], 0) + np.maximum(-velocity[:, :-1], 0)
    step = 1 / leaving.max() if leaving.max() > 0 else max(duration, 1.0)
    if duration / step * leaving.size > _MOST_CELL_STEPS:
        raise InputError(
            f"Reaching time {duration:g} would take {duration / step:.2g} steps. Use fewer cells "
            "or a narrower range, or leave out times= for the stationary density."
        )
    return step


def evolve(
    generator: Generator, velocity: Velocity, periodic: bool, p: Cells, times: np.ndarray
) -> tuple[list[Cells], float]:
    """The probabilities at rising times, and the most that an end of the range ever held back.

    Switching and motion take turns (Strang's splitting). A step moves the fastest animal by exactly
    one cell, so a constant speed does not blur a sharp peak.
    """
    held, velocity = pressed(velocity, periodic), _closed(velocity, periodic)
    step = _time_step(velocity, times[-1])

    def operators(step: float) -> tuple[np.ndarray, ...]:
        half = _chances(generator * (step / 2))
        return half.transpose(1, 2, 0), *_swept(velocity, step), held

    whole, results, done, most = operators(step), [], 0, 0.0
    for time in times:
        count = int(time / step)
        p, at_ends = _steps(p, count - done, *whole, periodic=periodic)
        done, most = count, max(most, float(at_ends))
        # The part step is not carried on, so that no result depends on the other times.
        last, at_ends = _steps(p, 1, *operators(max(time - count * step, 0.0)), periodic=periodic)
        results.append(np.asarray(last) / np.sum(np.asarray(last)))
        most = max(most, float(at_ends))
    return results, most
