"""`Fit.parameters()` for the laws and the noise."""

import numpy as np

from ..._model.distribution import from_link
from ..._model.entry_terms import entry_parameters
from ..._model.model import Model
from ..._model.term import Term
from .scoring import Curvature
from .unknowns import ENTRY, MOTION, TRACKING, Unknown, Unknowns, level_of

_Z = 1.959964


def is_free(unknowns: Unknowns, vector: np.ndarray, curvature: Curvature) -> np.ndarray:
    """Those on a bound, and those that change nothing, were not really estimated."""
    lowest, highest = unknowns.column("lowest"), unknowns.column("highest")
    return curvature.told & ~np.isclose(vector, lowest, 1e-6, 0) & (vector < highest * (1 - 1e-6))


def _summary(unknown: Unknown, value: float, error: float) -> tuple[float, ...]:
    """The estimate, its error and its interval. Noise is estimated as a variance."""
    ends = np.clip(value + _Z * error * np.array([-1, 1]), unknown.lowest, unknown.highest)
    if unknown.kind in (TRACKING, MOTION):
        return value**0.5, (value + error) ** 0.5 - value**0.5, *ends**0.5
    return value, error, *ends


def _off_link(link: str, summary: tuple[float, ...]) -> tuple[float, ...]:
    value, _, lower, upper = map(float, from_link(link, np.array(summary)))
    slope = {"log": value, "logit": value * (1 - value)}.get(link, 1.0)
    return value, slope * summary[1], lower, upper


def rows_of(model: Model, unknowns: Unknowns, curvature: Curvature) -> list[tuple]:
    """A draw's parameter that is a term has its rows from its regression."""
    vector, rows = unknowns.vector_of(model), []
    errors = curvature.errors(is_free(unknowns, vector, curvature))
    channels = {
        channel.owner: (channel, value) for channel, value in entry_parameters(model).items()
    }
    for unknown, value, error in zip(unknowns.each, vector, errors, strict=True):
        for label, sign in zip(unknown.labels, unknown.signs, strict=True):
            channel, parameter = channels[label] if unknown.kind == ENTRY else (None, None)  # pyright: ignore
            if channel is None:
                rows.append((*label, *_summary(unknown, sign * float(value), float(error))))
            elif not isinstance(parameter, Term):
                level = _summary(unknown, level_of(channel, parameter), float(error))
                rows.append((*label, *_off_link(channel.link, level)))
    order = {state: number for number, state in enumerate(model.states)}
    return sorted(rows, key=lambda row: order.get(row[0], len(order)))
