"""The chance of each state at the end of an interval, whatever switches happened within it.

For each state s this integrates the chance p of being in it, and the weighted mean displacement
m = p E[z - z₀ | s]. The rates and the law of s are evaluated at z₀ + m / p.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._model import design
from ..._model.calls import changes
from ..._model.model import Model, Transition, owner_of, terms_of
from ..._model.scene import Scene
from .intervals import Gaps
from .plan import Flow

# By transition and part: the coefficients, as size × n or size × 1, and the covariate's centre.
Coefficients = dict[Transition, list[tuple[Array, Any]]]
Chances = Float[Array, "states n"]
_SQUARINGS, _STAGES_PER_STEP, _HIGHEST_PREDICTOR = 24, 6, 60.0


class _Positive(diffrax.AbstractSolver):
    """Ketcheson's ten-stage method of order four.

    It is a mean of Euler steps, so p stays positive and m / p stays among the possible values.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def order(self, terms: Any) -> int:
        return 4

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        small = terms.contr(t0, t1) / _STAGES_PER_STEP

        def stage(carry: tuple, row: Array) -> tuple:
            (y, total), (when, back, weight) = carry, row
            y = y + terms.vf_prod(t0 + when * small, y, args, small)
            return (back * y0 + (1 - back) * y, total + weight * y), None

        table = np.zeros((10, 3))
        table[:, 0], table[4, 1:], table[9, 2] = [0, 1, 2, 3, 4, 2, 3, 4, 5, 6], (0.6, 0.36), 0.6
        (_, y1), _ = jax.lax.scan(stage, (y0, 0.04 * y0), jnp.asarray(table, y0.dtype))
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


def split(model: Model, coef: Array, shift: Any) -> Coefficients:
    """From an array with a row for each column of the model."""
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
    for part, (own, shift) in zip(term.parts, coef[owner], strict=True):
        columns, heights = design.design(part, values, count)
        if part.size == 1:
            eta += own[0] * (heights.sum(axis=0) - shift)
        else:
            picked = jnp.take_along_axis(own, columns, axis=0, mode="promise_in_bounds")
            eta += (jnp.where(heights == 0, 0.0, picked) * heights).sum(axis=0)
    highest = _HIGHEST_PREDICTOR if model.link == "exp" else jnp.inf
    return design.rate(model.link, jnp.minimum(eta, highest))


def _scene(flow: Flow, gaps: Gaps, state: str, share: Any, moved: dict[str, Array]) -> Scene:
    """After this share of the interval. Neighbours go straight from one row to the next."""
    me = gaps.me | {name: gaps.me[name] + value for name, value in moved.items()}
    me["state"] = jnp.full_like(gaps.length, flow.names.states.index(state))
    if "time" in me:
        me["time"] = me["time"] + share * gaps.length
    others = gaps.others | {k: gaps.others[k] + share * v for k, v in gaps.changes.items()}
    return Scene(me, others, gaps.present, flow.names)


def has_covariates(model: Model, flow: Flow, gaps: Gaps) -> Bool[Array, " n"]:
    """Whether each of the animal's own covariates has a value at the first row."""
    scene = _scene(flow, gaps, flow.names.states[0], 0.0, {})
    scene = Scene(scene.me | {"state": gaps.source * 1.0}, scene.others, scene.present, flow.names)
    values = (design.values_of(term, scene) for term in terms_of(model).values())
    return ~jnp.stack([design.is_missing(own, len(gaps.length)) for own in values]).any(axis=0)


def _exponential(model: Model, flow: Flow, coef: Coefficients, gaps: Gaps, start: Array) -> Chances:
    """By scaling and squaring, of the difference from the identity so that rounding stays small."""
    states, zero = flow.names.states, jnp.zeros_like(gaps.length)
    rows = []
    for index, source in enumerate(states):
        scene = _scene(flow, gaps, source, 0.0, {})
        row = [
            _rate(model, coef, (source, b), scene) if (source, b) in model.transitions else zero
            for b in states
        ]
        row[index] = -sum(row, zero)
        rows.append(jnp.stack(row))
    small = jnp.stack(rows) * (gaps.length * 2.0**-_SQUARINGS)[None, None]
    # A rate beyond this is instant for all purposes.
    small /= jnp.maximum(1.0, -100 * small.min(axis=1, keepdims=True))

    def product(a: Array, b: Array) -> Array:
        return sum((a[:, k, None] * b[None, k] for k in range(1, len(a))), a[:, :1] * b[:1])

    change = small + product(small, small + product(small, small) / 3) / 2
    change, _ = jax.lax.scan(lambda e, _: (2 * e + product(e, e), None), change, None, _SQUARINGS)
    return start + (start[:, None] * change).sum(axis=0)


def _field(model: Model, flow: Flow, gaps: Gaps, steps: Array) -> Callable:
    """The derivative of p and of each m, as (1 + variables) × states × n, with steps as time."""
    states, step = flow.names.states, gaps.length / steps

    def field(time: Array, y: Array, coef: Coefficients) -> Array:
        held = y[0] > jnp.finfo(y.dtype).tiny ** 0.4
        means = jnp.where(held[None], y[1:] / jnp.where(held, y[0], 1.0)[None], 0.0)
        slopes = [jnp.zeros_like(y[:, 0]) for _ in states]
        for a, source in enumerate(states):
            moved = dict(zip(flow.own, means[:, a], strict=True))
            scene = _scene(flow, gaps, source, time / steps, moved)
            pairs = [pair for pair in model.transitions if pair[0] == source]
            rates = [_rate(model, coef, pair, scene) * step for pair in pairs]
            # No stage may take more from a state than it holds. Enough steps never come to that.
            excess = jnp.maximum(sum(rates, 0 * step) / (0.99 * _STAGES_PER_STEP), 1.0)
            for (_, target), rate in zip(pairs, rates, strict=True):
                flux = y[:, a] * (rate / excess)[None]
                slopes[a] -= flux
                slopes[states.index(target)] += flux
            if flow.own and source in model.motion:
                law = model.motion[source]
                velocity = scene.map(lambda me, law=law: changes(law(me), flow.names))
                drift = [0 * step, *(velocity.get(name, 0 * step) for name in flow.own)]
                slopes[a] += jnp.stack(drift) * (y[0, a] * step)[None]
        return jnp.stack(slopes, axis=1)

    return field


def chances(model: Model, flow: Flow, coef: Coefficients, gaps: Gaps, steps: Array) -> Chances:
    """`steps` is how many equal steps each interval takes. It may be traced."""
    start = (jnp.arange(len(flow.names.states))[:, None] == gaps.source[None]) * 1.0
    start = start.astype(gaps.length.dtype)
    if flow.is_still:
        return _exponential(model, flow, coef, gaps, start)
    steps = jnp.asarray(steps, start.dtype)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_field(model, flow, gaps, steps)),
        _Positive(),
        t0=0.0,
        t1=steps,
        dt0=1.0,
        y0=jnp.concatenate([start[None], jnp.zeros((len(flow.own), *start.shape), start.dtype)]),
        args=coef,
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=8),
        max_steps=None,
        throw=False,
    )
    return solution.ys[0, 0]  # pyright: ignore


def chance_of(found: Chances, state: Array) -> Float[Array, " n"]:
    return jnp.take_along_axis(found, state[None], axis=0)[0]
