"""What a `Fit` tells of the draws of `on_entry`. Their terms have a `Fit` of their own in it."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.special

from ..._likelihoods.columns import Slot
from ..._model.categories import Categorical
from ..._model.entry_terms import entry_parameters
from ..._model.model import Model
from ..._model.term import Term
from ..posterior import uncertainty

if TYPE_CHECKING:
    from ..result import Fit

_OFF_LINK = {"log": np.exp, "odds": np.exp, "logit": scipy.special.expit}


def off_link(link: str, summary: Sequence[float]) -> tuple[float, ...]:
    """An estimate, its error and its interval, on the parameter's own scale."""
    value, _, lower, upper = map(float, _OFF_LINK.get(link, np.asarray)(summary))
    slope = {"log": value, "logit": value * (1 - value)}.get(link, 1.0)
    return value, slope * summary[1], lower, upper


def coefficient_names(slot: Slot) -> list[str]:
    part, prefix = slot.part, f"{slot.owner[1]}.{slot.part.label}"
    if isinstance(part, Categorical):
        return [f"{prefix}[{level}]" for level in part.levels or ()]
    return [f"{prefix}[{index}]" for index in range(part.size)] if part.shape else [prefix]


def parameter_rows(model: Model, draws: "Fit") -> Iterator[tuple]:
    """For `Fit.parameters`."""
    channels = {channel.owner: (channel, own) for channel, own in entry_parameters(model).items()}
    for posterior, slot in draws._slots():
        channel, value = channels[slot.owner]
        doubt = uncertainty([(posterior, draws._own_rows(posterior, slot))])
        coef = np.ravel(slot.part.coef)
        summaries = np.stack([coef, doubt.error, coef - doubt.margin, coef + doubt.margin], axis=1)
        if isinstance(value, Term):
            names = coefficient_names(slot)
            yield from ((channel.state, n, *s) for n, s in zip(names, summaries, strict=True))
        else:
            yield (*slot.owner, *off_link(channel.link, summaries[0]))


def entries_at(fit: "Fit", at: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """A table for each parameter that was fitted."""
    numbers = {(row[0], row[1]): row[2:] for row in fit.parameters().to_numpy()}
    at_usual = at.assign(**{k: v for k, v in (fit._usual or {}).items() if k not in at})
    for channel in entry_parameters(fit.model):
        if channel.owner in numbers:
            estimate, _, lower, upper = numbers[channel.owner]
        elif fit._draws and channel.owner in fit._draws.model.transitions:
            eta, posterior, rows, _ = fit._draws._predict(channel.owner, at_usual)
            margin, undo = uncertainty([(posterior, rows)]).margin, _OFF_LINK.get(channel.link)
            estimate, lower, upper = ((undo or np.asarray)(eta + m) for m in (0, -margin, margin))
        else:
            continue
        state, name = channel.owner
        yield at.assign(state=state, name=name, estimate=estimate, lower=lower, upper=upper)
