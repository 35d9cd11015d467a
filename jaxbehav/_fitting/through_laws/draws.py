"""The M step for the terms of `on_entry`, whose draws are hidden.

Each parameter gets a weighted least-squares step: the filter gives the slope by its predictor at
every switch, and the curvature is what seen draws would give, times the share that the frames keep.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._likelihoods.motion.dynamics import Fields
from ..._likelihoods.motion.expected import Expected
from ..._likelihoods.motion.sweeps import FRAMES
from ..._likelihoods.motion.switching import arriving_in
from ..._model import design
from ..._model.entry_terms import Channel, as_rates, entry_parameters, entry_terms, level_of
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

    Each of the `kinds` of row keeps a share of its own of what a seen draw would tell.
    """
    curvature, starts = chance * information, np.arange(0, slope.shape[1], FRAMES)
    for own in (kinds == kind for kind in np.unique(kinds)):
        whole = max(curvature[own].sum(), 1e-300)
        centered = own * (slope - curvature * slope[own].sum() / whole)
        told = (np.add.reduceat(centered.sum(axis=0), starts) ** 2).sum()
        curvature = np.where(own, curvature * np.clip(told / whole, 1e-12, 1), curvature)
    return slope - curvature * slope.sum() / max(curvature.sum(), 1e-300), curvature


def _by_speed(fields: Fields, chance: np.ndarray) -> np.ndarray:
    """Equal shares of the entries. The slower an animal is, the less its path shows of a turn."""
    count = int(min(_MOST_KINDS, chance.sum() // _LEAST_OF_A_KIND))
    if "speed" not in fields or count < 2:
        return np.zeros(chance.shape, int)
    speed, shares = np.asarray(fields["speed"]), np.arange(1, count) / count
    return np.digitize(speed, np.quantile(speed, shares, weights=chance, method="inverted_cdf"))


@kernel
def _predictor(term: Term, scene: Scene) -> Array:
    return design.predictor(term, design.values_of(term, scene), scene.present.shape[1])


def _last_predictor(channel: Channel, parameter: object, scene: Scene) -> np.ndarray:
    count = scene.present.shape[1]
    if not isinstance(parameter, Term):
        return np.full(count, level_of(channel, parameter))
    rows = np.resize(np.arange(count), -(-count // 4096) * 4096).reshape(-1, 4096)
    return np.concatenate([_predictor(parameter, taken(scene, own)) for own in rows])[:count]


def _scenes(
    expected: Expected, scores: Scores, wanted: set[Transition], cutting: Cutting
) -> Iterator[tuple]:
    sweep, tags = expected.sweep, expected.tags(cutting)
    course, parameters = sweep.course, entry_parameters(sweep.model)
    everything = course.series_at(np.arange(len(course.layout)), sweep.start.known)
    for number, state in enumerate(sweep.model.states):
        chance = expected.ways[:, number] * (np.arange(len(sweep.model.states)) != number)[:, None]
        kept = np.nonzero(chance * ~expected.lacking > _UNLIKELY)
        fields = arriving_in(course.space, sweep.found.middle, number)
        scene, own = expected.scene_at(everything, fields, kept), {}
        for (channel, parameter), by_row in zip(parameters.items(), scores.by_row, strict=True):
            if channel.state == state and channel.owner in wanted and len(kept[0]):
                name, count = channel.owner[1], chance.shape[1]
                slope, information = (each[:, :count] for each in by_row)
                slope, curvature = _working(slope, information, chance, _by_speed(fields, chance))
                own |= {_SLOPE + name: slope[kept], _CURVATURE + name: curvature[kept]}
                own[_LAST + name] = _last_predictor(channel, parameter, scene)
        if own:
            yield (
                state,
                evolve(scene, me=scene.me | own),
                chance[kept],
                None if tags is None else tags[..., kept[1]],
            )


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
