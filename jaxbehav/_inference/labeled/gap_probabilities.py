"""The probability of each state at the end of an interval, whatever switches happened within it.

If nothing changes within the interval, that is a matrix exponential. Otherwise Kolmogorov's forward
equation is integrated along mean paths: for each state s, the probability p of being in it, and the
weighted mean displacement m = p E[z - z₀ | s]. The rates and the law of s are evaluated at
z₀ + m / p. Step doubling, on the device, finds how many steps each interval needs.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._devices import Kernel, kernel_with, spread
from ..._markov.matrix_exponential import expm_minus_identity
from ..._model import design
from ..._model.animal import Scene
from ..._model.calls import velocity_by
from ..._model.model import Law, Model, Transition, owner_of, terms_of
from ..._model.term import evolve
from ..._regression.autodiff import Weighted
from ..._rows.chunks import taken
from ..ode_solvers import STAGES_PER_STEP, StrongStability
from .gap_rows import Gaps

# By transition and part: the coefficients, as size × n or size × 1, and the covariate's centre.
Coefficients = dict[Transition, list[tuple[Array, ArrayLike]]]
Probabilities = Float[Array, "states n"]
_HIGHEST_PREDICTOR = 60.0
# The bound on the error of one interval's log-likelihood.
TOLERANCE = 1e-3
MOST_STEPS = 4096


def by_part(model: Model, coef: Array, shift: Array | np.ndarray) -> Coefficients:
    """Split an array that has a row for each column of the model."""
    parts, first = {}, 0
    for owner, term in terms_of(model).items():
        parts[owner] = []
        for part in term.parts:
            parts[owner].append((coef[first : first + part.size], shift[first]))
            first += part.size
    return parts


def _rate(model: Model, coef: Coefficients, pair: Transition, scene: Scene) -> Array:
    owner, mirror = owner_of(model, pair)
    term, count = model.rates[owner], scene.present.shape[1]
    values, eta = design.values_of(term, scene, mirror), jnp.zeros(count)
    for part, (weights, shift) in zip(term.parts, coef[owner], strict=True):
        columns, heights = design.design(part, values, count)
        if part.size == 1:
            eta += weights[0] * (heights.sum(axis=0) - shift)
        else:
            picked = jnp.take_along_axis(weights, columns, axis=0, mode="promise_in_bounds")
            eta += (jnp.where(heights == 0, 0.0, picked) * heights).sum(axis=0)
    highest = _HIGHEST_PREDICTOR if model.link == "exp" else jnp.inf
    return design.rate(model.link, jnp.minimum(eta, highest))


def _scene(gaps: Gaps, state: str, share: ArrayLike, moved: dict[str, Array]) -> Scene:
    """The scene after this share of the interval. Neighbours go straight between rows."""
    me = gaps.scene.me | {name: gaps.scene.me[name] + value for name, value in moved.items()}
    me["state"] = jnp.full(len(gaps.exposure), 1.0 * gaps.scene.names.states.index(state))
    if "time" in me:
        me["time"] = me["time"] + share * gaps.exposure
    others = gaps.scene.others | {
        k: gaps.scene.others[k] + share * v for k, v in gaps.changes.items()
    }
    return Scene(me, others, gaps.scene.present, gaps.scene.names)


def _exponential(model: Model, coef: Coefficients, gaps: Gaps, start: Array) -> Probabilities:
    """Return the row of exp(Q dt) for each interval's source, where no rate changes."""
    states, zero = gaps.scene.names.states, jnp.zeros_like(gaps.exposure)
    rows = []
    for index, source in enumerate(states):
        scene = _scene(gaps, source, 0.0, {})
        row = [
            _rate(model, coef, (source, b), scene) if (source, b) in model.transitions else zero
            for b in states
        ]
        row = [rate.astype(zero.dtype) for rate in row]
        row[index] = -sum(row, zero)
        rows.append(jnp.stack(row))
    change = expm_minus_identity(jnp.stack(rows) * gaps.exposure[None, None])
    return start + (start[:, None] * change).sum(axis=0)


def _fluxes(
    model: Model, coef: Coefficients, scene: Scene, source: str, step: Array
) -> dict[str, Float[Array, " n"]]:
    """The share of a state's probability that flows to each other state in one step."""
    pairs = [pair for pair in model.transitions if pair[0] == source]
    rates = {b: _rate(model, coef, (a, b), scene).astype(step.dtype) * step for a, b in pairs}
    # No stage may take more from a state than it holds. Enough steps never come to that.
    excess = jnp.maximum(sum(rates.values(), 0 * step) / (0.99 * STAGES_PER_STEP), 1.0)
    return {target: rate / excess for target, rate in rates.items()}


def _drift(law: Law, scene: Scene, moved: tuple[str, ...], step: Array) -> Float[Array, "_ n"]:
    """How far a law takes p, which is nowhere, and each moved variable in one step."""
    velocity = scene.map(lambda me: velocity_by(law, me))
    speeds = [0 * step, *(velocity.get(name, 0 * step) for name in moved)]
    return jnp.stack(speeds).astype(step.dtype) * step[None]


def _field(model: Model, gaps: Gaps, steps: Array) -> Callable:
    """The derivative of p and of each m, as (1 + variables) × states × n, with steps as time."""
    states, moved, step = gaps.scene.names.states, gaps.flow.own, gaps.exposure / steps

    def field(time: Array, y: Array, coef: Coefficients) -> Array:
        held = y[0] > jnp.finfo(y.dtype).tiny ** 0.4
        means = jnp.where(held[None], y[1:] / jnp.where(held, y[0], 1.0)[None], 0.0)
        derivatives = [jnp.zeros_like(y[:, 0]) for _ in states]
        for a, source in enumerate(states):
            scene = _scene(gaps, source, time / steps, dict(zip(moved, means[:, a], strict=True)))
            for target, share in _fluxes(model, coef, scene, source, step).items():
                flux = y[:, a] * share[None]
                derivatives[a] -= flux
                derivatives[states.index(target)] += flux
            if moved and source in model.motion:
                derivatives[a] += _drift(model.motion[source], scene, moved, step) * y[:1, a]
        return jnp.stack(derivatives, axis=1)

    return field


def end_probabilities(model: Model, coef: Coefficients, gaps: Gaps, steps: Array) -> Probabilities:
    """`steps` is how many equal steps each interval takes. It may be traced."""
    start = (jnp.arange(len(gaps.scene.names.states))[:, None] == gaps.source[None]) * 1.0
    start = start.astype(gaps.exposure.dtype)
    if gaps.flow.is_still:
        return _exponential(model, coef, gaps, start)
    steps = jnp.asarray(steps, start.dtype)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_field(model, gaps, steps)),
        StrongStability(),
        t0=0.0,
        t1=steps,
        dt0=1.0,
        y0=jnp.concatenate(
            [start[None], jnp.zeros((len(gaps.flow.own), *start.shape), start.dtype)]
        ),
        args=coef,
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=8),
        max_steps=None,
        throw=False,
    )
    return solution.ys[0, 0]  # pyright: ignore


def probability_of(probabilities: Probabilities, state: Array) -> Float[Array, " n"]:
    return jnp.take_along_axis(probabilities, state[None], axis=0)[0]


class StepErrors(NamedTuple):
    """What the steps left in the intervals' log-likelihoods, before they were made finer."""

    largest: Float[Array, ""]
    total: Float[Array, ""]
    # How many intervals have reached `MOST_STEPS`.
    unsettled: Int[Array, ""]


class _Search(NamedTuple):
    steps: Int[Array, " n"]
    # Each interval's log-likelihood: with the steps it had, with the most so far, and just now.
    first: Float[Array, " n"]
    latest: Float[Array, " n"]
    trial: Float[Array, " n"]
    # Whether it is waiting to be tried with twice its steps.
    is_rough: Bool[Array, " n"]


@Kernel
def _start(window: Weighted) -> _Search:
    zeros = jnp.zeros_like(window.weight)
    return _Search(window.rows.steps, zeros, zeros, zeros, zeros > 0)  # pyright: ignore


def _is_new(window: Weighted, count: Array) -> Bool[Array, " n"]:
    return (window.rows.steps == count) & (window.weight > 0) & (count < MOST_STEPS)  # pyright: ignore


@Kernel
def _advance(window: Weighted, search: _Search, count: Array) -> tuple[_Search, Array, Array]:
    """Take in what `count` steps gave. Then list who is due for twice as many, and their number."""
    steps, first, latest, trial, was_rough = search
    is_new = _is_new(window, count)
    is_rough = was_rough & ~(jnp.abs(trial - latest) <= TOLERANCE) & ~jnp.isnan(trial)
    search = _Search(
        jnp.where(is_rough, count, steps),
        jnp.where(is_new, trial, first),
        jnp.where(is_new | was_rough, trial, latest),
        trial,
        is_new | (is_rough & (count < MOST_STEPS)),
    )
    is_due = search.is_rough | _is_new(window, jnp.maximum(2 * count, 1))
    return search, jnp.flatnonzero(is_due, size=len(is_due)), is_due.sum()


@kernel_with(static=(4,))
def _pick(gaps: Gaps, due: Array, first: int, count: int, length: int) -> tuple[Gaps, Array]:
    index = jax.lax.dynamic_slice_in_dim(due, first, length)
    return evolve(taken(gaps, index), steps=jnp.full(length, count, gaps.steps.dtype)), index


@Kernel
def _record(search: _Search, index: Array, probability: Array) -> _Search:
    return search._replace(trial=search.trial.at[index].set(jnp.log(probability)))


@Kernel
def _finish(window: Weighted, search: _Search) -> tuple[Weighted, StepErrors]:
    """A chunk takes as many steps as its hardest interval, so those with many go together."""
    error = jnp.nan_to_num(jnp.abs(search.latest - search.first), posinf=1.0)
    steps = jnp.where(window.weight > 0, search.steps, 1)
    order = jnp.argsort(-steps * (window.weight > 0))
    errors = StepErrors(error.max(), error.sum(), (steps >= MOST_STEPS).sum())
    return taken(window._replace(rows=evolve(window.rows, steps=steps)), order), errors


def refined(
    window: Weighted, length: int, probability_of: Callable[[Gaps], Array]
) -> tuple[Weighted, StepErrors]:
    """Double each interval's steps until that changes nothing. Chunks have this `length`."""
    bare = window._replace(tag=None)
    search, count = _start(bare), 0
    while True:
        search, due, number = _advance(bare, search, count)
        if (count := max(2 * count, 1)) > MOST_STEPS:
            finer, errors = _finish(window, search)
            return spread(finer), errors
        for first in range(0, int(number), length):
            gaps, index = _pick(window.rows, due, first, count, length)
            search = _record(search, index, probability_of(spread(gaps)))
