"""`Fit.parameters()` for the laws and the noise."""

import numpy as np

from ..._model.entry_terms import draws_of, entry_parameters, level_of
from ..._model.model import Model
from ..._model.term import Term
from ...laws import Burst
from ..entries.tables import off_link
from .unknowns import ENTRY, MOTION, TRACKING, Unknown, Unknowns

_Z = 1.959964


def _summary(unknown: Unknown, value: float, error: float) -> tuple[float, ...]:
    """The estimate, its error and its interval. Noise is estimated as a variance."""
    ends = np.clip(value + _Z * error * np.array([-1, 1]), unknown.lowest, unknown.highest)
    if unknown.kind in (TRACKING, MOTION):
        return value**0.5, (value + error) ** 0.5 - value**0.5, *ends**0.5
    return value, error, *ends


def rows_of(model: Model, unknowns: Unknowns, errors: np.ndarray) -> list[tuple]:
    """A draw's parameter that is a term has its rows from its regression."""
    channels = {channel.owner: (channel, own) for channel, own in entry_parameters(model).items()}
    overruled = {
        (state, "turn")
        for state, draws in draws_of(model).items()
        if "burst_turn" in draws.distributions and type(model.motion.get(state)) is Burst
    }
    rows = []
    for unknown, value, error in zip(unknowns.each, unknowns.vector_of(model), errors, strict=True):
        for (state, name), sign in zip(unknown.labels, unknown.signs, strict=True):
            if unknown.kind == ENTRY:
                channel, parameter = channels[state or "", name]
                if not isinstance(parameter, Term):
                    level = _summary(unknown, level_of(channel, parameter), float(error))
                    rows.append((state, name, *off_link(channel.link, level)))
            elif (state, name) not in overruled:
                rows.append((state, name, *_summary(unknown, sign * float(value), float(error))))
    return rows
