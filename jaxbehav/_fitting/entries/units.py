"""The engine's priors are for log rates. A parameter that has units is fitted in its own size."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import scipy.sparse as sparse

from ..._likelihoods.columns import Columns
from ..._model.categories import Random
from ..._model.entry_terms import entry_parameters, level_of
from ..._model.model import Model, Transition, terms_of, with_terms
from ..._model.term import Part, Sum, evolve
from ..estimate import Estimate

Units = Mapping[Transition, np.ndarray]


def units_of(model: Model) -> Units:
    """For the identity link, the parameter's level and its distribution's spread together."""
    levels = {c: level_of(c, own) for c, own in entry_parameters(model).items() if own is not None}
    units = {}
    for channel, level in levels.items():
        spreads = [np.exp(v) for c, v in levels.items() if c[:2] == channel[:2] and c.link == "log"]
        size = np.linalg.norm([level, *spreads]) if channel.link == "identity" else 1.0
        units[channel.owner] = np.array(size or 1.0)
    return units


def _times(part: Part, factor: np.ndarray) -> Part:
    bases = (
        evolve(b, sd=b.sd * factor) if isinstance(b, Random) and b.sd is not None else b
        for b in part.factors
    )
    part = part.with_factors(tuple(bases))
    return part if part.coef is None else evolve(part, coef=part.coef * factor)


def standardized(flat: Model, units: Units) -> Model:
    terms = terms_of(flat).items()
    return with_terms(
        flat, {o: Sum(tuple(_times(p, 1 / units[o]) for p in term.parts)) for o, term in terms}
    )


def in_own_units(result: Estimate, columns: Columns, units: Units) -> Estimate:
    unit, posterior = (
        columns.spread([float(units[slot.owner]) for slot in columns.slots]),
        result.posterior,
    )
    inverse = sparse.diags_array(1 / unit)
    posterior = dataclasses.replace(
        posterior,
        precision=sparse.csr_array(inverse @ posterior.precision @ inverse),
        penalty=sparse.csr_array(inverse @ posterior.penalty @ inverse),
        scores=None if posterior.scores is None else posterior.scores / unit,
        slope=None if posterior.slope is None else posterior.slope / unit,
    )
    spreads = {first: sd * unit[first] for first, sd in result.spreads.items()}
    return result._replace(coef=result.coef * unit, posterior=posterior, spreads=spreads)
