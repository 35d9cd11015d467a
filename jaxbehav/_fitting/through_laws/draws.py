"""The M step for the terms of `on_entry`, whose draws are hidden.

Each parameter gets a weighted least-squares step: the filter gives the slope by its predictor at
every switch, and the curvature is what seen draws would give, times the share that the frames keep.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._likelihoods.motion.expected import Expected
from ..._likelihoods.motion.sweeps import FRAMES, Sweep
from ..._likelihoods.motion.switching import arriving_in
from ..._model import design
from ..._model.entry_terms import (
    Channel,
    as_rates,
    channels_of,
    draws_of,
    entry_parameters,
    entry_terms,
    level_of,
    sharing_states,
)
from ..._model.kernels import kernel
from ..._model.model import Model, Transition
from ..._model.scene import Scene
from ..._model.term import Intercept, Sum, Term, evolve
from ..._rows.binding import Bound, bind
from ..._rows.chunks import taken
from ..._rows.rows import Cutting, Rows
from ..entries.engine import GivenRows, OfEntries, Regressed, entry_cutting, regressed
from ..entries.units import units_of
from ..options import Options, settings_of
from .scoring import Scores
from .terms import whitened

# A switch that is less likely than this is left out.
_UNLIKELY = 0.003
_MOST_KINDS, _LEAST_OF_A_KIND = 4, 80
_SLOPE, _CURVATURE, _LAST = "slope|", "curvature|", "last|"


class Working(OfEntries):
    """The log-likelihood to second order about the last predictors."""

    def log_likelihood(self, model: Model, rows: Rows) -> Float[Array, " n"]:
        total, me = jnp.zeros_like(rows.exposure), rows.scene.me
        for name, eta in self.etas(model, rows).items():
            change = eta - me[_LAST + name]
            total += (me[_SLOPE + name] - me[_CURVATURE + name] * change / 2) * change
        return total


class Regressions(NamedTuple):
    found: Regressed
    # The step, in standard errors.
    whitened: np.ndarray


def _working(
    slope: np.ndarray, information: np.ndarray, chance: np.ndarray, kinds: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The slope less its mean, which is the laws' step to take, and the curvature.

    All are by state, source and row. Each of the `kinds` of row keeps a share of its own of what a
    seen draw would tell. Heavy tails can make that over one, and then less is believed.
    """
    curvature, starts = chance * information, np.arange(0, slope.shape[-1], FRAMES)
    for own in (kinds == kind for kind in np.unique(kinds)):
        whole = max(curvature[own].sum(), 1e-300)
        centered = own * (slope - curvature * slope[own].sum() / whole)
        told = (np.add.reduceat(centered.sum(axis=1), starts, axis=1) ** 2).sum()
        share = max(told / whole, 1e-12)
        slope = np.where(own, slope / max(share, 1), slope)
        curvature = np.where(own, curvature * min(share, 1 / share), curvature)
    return slope - curvature * slope.sum() / max(curvature.sum(), 1e-300), curvature


def _by_speed(sweep: Sweep, chance: np.ndarray) -> np.ndarray:
    """Equal shares of the entries. The slower an animal is, the less its path shows of a turn."""
    count, space = int(min(_MOST_KINDS, chance.sum() // _LEAST_OF_A_KIND)), sweep.course.space
    if "speed" not in space.variables or count < 2:
        return np.zeros(chance.shape, int)
    speed = np.broadcast_to(sweep.found.middle.mean[space.index("speed")], chance.shape)
    shares = np.arange(1, count) / count
    return np.digitize(speed, np.quantile(speed, shares, weights=chance, method="inverted_cdf"))


def _entries_to(expected: Expected, state: str) -> np.ndarray:
    """The chance of each, by source and row."""
    states = expected.sweep.model.states
    return expected.ways[:, states.index(state)] * (np.array(states) != state)[:, None]


@kernel
def _predictor(term: Term, scene: Scene, mirror: tuple[str, ...]) -> Array:
    return design.predictor(term, design.values_of(term, scene, mirror), scene.present.shape[1])


def _last_predictor(
    channel: Channel, parameter: object, scene: Scene, mirror: tuple[str, ...]
) -> np.ndarray:
    count = scene.present.shape[1]
    if not isinstance(parameter, Term):
        return np.full(count, level_of(channel, parameter))
    rows = np.resize(np.arange(count), -(-count // 4096) * 4096).reshape(-1, 4096)
    return np.concatenate([_predictor(parameter, taken(scene, r), mirror) for r in rows])[:count]


def _working_columns(
    expected: Expected, scores: Scores, state: str, wanted: set[Transition]
) -> dict[str, np.ndarray]:
    """By source and row. States that share a parameter have one mean slope, and one curvature."""
    model, columns = expected.sweep.model, {}
    channels, count = channels_of(model), expected.ways.shape[-1]
    for holder in (h for c, h in channels.items() if c.state == state and h.owner in wanted):
        states = sharing_states(model, holder.state)
        by_row = np.stack([scores.by_row[holder._replace(state=s)] for s in states], axis=1)
        chance = np.stack([_entries_to(expected, own) for own in states])
        slope, information = by_row[..., :count]
        found = _working(slope, information, chance, _by_speed(expected.sweep, chance))
        for prefix, values in zip((_SLOPE, _CURVATURE), found, strict=True):
            columns[prefix + holder.owner[1]] = values[states.index(state)]
    return columns


def _scenes(
    expected: Expected, scores: Scores, wanted: set[Transition], cutting: Cutting
) -> Iterator[tuple]:
    sweep, tags = expected.sweep, expected.tags(cutting)
    course, parameters = sweep.course, entry_parameters(sweep.model)
    everything = course.series_at(np.arange(len(course.layout)), sweep.start.known)
    for state, draws in draws_of(sweep.model).items():
        chance = _entries_to(expected, state)
        kept = np.nonzero(chance * ~expected.lacking > _UNLIKELY)
        own = {k: v[kept] for k, v in _working_columns(expected, scores, state, wanted).items()}
        if not (own and len(kept[0])):
            continue
        fields = arriving_in(course.space, sweep.found.middle, sweep.model.states.index(state))
        scene = expected.scene_at(everything, fields, kept)
        for channel, holder in channels_of(sweep.model).items():
            if channel.state == state and holder.owner in wanted:
                last = _last_predictor(holder, parameters[holder], scene, draws.mirror)
                own[_LAST + holder.owner[1]] = last
        tag = None if tags is None else tags[..., kept[1]]
        yield state, evolve(scene, me=scene.me | own), chance[kept], tag


def working_rows(
    terms: set[Transition], expected: Expected, scores: Scores, cutting: Cutting
) -> GivenRows:
    return entry_cutting(cutting, sorted(terms), list(_scenes(expected, scores, terms, cutting)))


def at_levels(terms: dict[Transition, Term], model: Model) -> dict[Transition, Term]:
    """The terms with nothing but the level that each has in a model of plain draws."""
    levels = {c.owner: level_of(c, value) for c, value in entry_parameters(model).items()}
    return {
        owner: Sum(
            (Intercept(levels[owner]), *(evolve(part, coef=None) for part in term.parts[1:]))
        )
        for owner, term in terms.items()
    }


def regressed_draws(
    model: Model,
    expected: Expected,
    scores: Scores,
    cutting: Cutting,
    options: Options,
    last: Regressions | None,
) -> Regressions:
    now = expected.sweep.model
    terms = entry_terms(now) if last else at_levels(entry_terms(model), now)
    flat, rows = as_rates(now, terms), working_rows(set(terms), expected, scores, cutting)
    working = Working(units_of(now))
    data = working.dataset([flat], rows)
    bound = Bound(flat, last.found.bound.samples) if last else bind(flat, data)
    found = regressed(
        working,
        bound,
        data,
        settings_of(options, plain=True),
    )
    steps = (
        whitened(
            result.coef - columns.given(),
            result.posterior.precision.toarray(),
            result.posterior.free,
        )
        for columns, result in found.parts
    )
    return Regressions(found, np.concatenate(list(steps)))
