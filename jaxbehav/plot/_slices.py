"""Which slices of a fit to draw, and the rates on each."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from .._errors import InputError, unknown
from .._inference.averaging import Averages
from .._inference.result import Fit
from .._model.categories import Categorical, Random
from .._model.model import Transition, owner_of
from .._model.term import evolve
from .._regression.prediction import _values
from ._scales import Scale, bases_of, quantiles_of, scale_of, sign_of

_MOST_SECTIONS = 4


class Slice(NamedTuple):
    """A transition's rate along up to two covariates, with those in `section` fixed."""

    pair: Transition
    along: tuple[str, ...]
    section: tuple[tuple[str, Any], ...]


def _products(fit: Fit, pair: Transition) -> list[tuple[str, ...]]:
    """The covariates of each term that no larger product contains."""
    parts = fit.model.rates[owner_of(fit.model, pair)[0]].parts
    found: dict[frozenset[str], tuple[str, ...]] = {}
    for part in parts:
        names = tuple(dict.fromkeys(b.name for b in part.factors if not isinstance(b, Random)))
        found.setdefault(frozenset(names), names)
    return [names for key, names in found.items() if not any(key < other for other in found)]


def _section_values(fit: Fit, pair: Transition, name: str) -> Sequence[Any]:
    bases = bases_of(fit, pair, name)
    scale = scale_of(fit, pair, bases, 2)
    if scale.kind == "levels" or (scale.kind == "tiles" and len(scale.values) <= _MOST_SECTIONS):
        return list(scale.values)
    return list(dict.fromkeys(quantiles_of(fit, pair, bases[0])[[33, 100, 167]]))


def slices(
    fit: Fit, pairs: Sequence[Transition], along: Sequence[str] | None, at: Mapping[str, Any]
) -> Iterator[Slice]:
    known = {basis.name for pair in pairs for basis in bases_of(fit, pair)}
    for name in (*(along or ()), *at):
        if name not in known:
            raise InputError(unknown("covariate", name, sorted(known)))
    if along is not None and (len(along) > 2 or len({*along, *at}) < len(along) + len(at)):
        raise InputError("Name one or two different covariates to draw, and fix others with at=.")
    for pair in pairs:
        mine = {basis.name: basis for basis in bases_of(fit, pair)}
        for names in _products(fit, pair) if along is None else [tuple(along)]:
            if not set(names) <= set(mine):
                continue
            free = [name for name in names if name not in at]
            if along is None:
                # A curve for each level reads better than a map with levels along one side.
                numeric = [name for name in free if not isinstance(mine[name], Categorical)]
                axes = (numeric or free)[:2]
            else:
                axes = free
            cuts = {name: _section_values(fit, pair, name) for name in free if name not in axes}
            cuts |= {name: np.atleast_1d(at[name]).tolist() for name in at if name in mine}
            for values in itertools.product(*cuts.values()):
                yield Slice(pair, tuple(axes), tuple(zip(cuts, values, strict=True)))


def held(fit: Fit, pair: Transition) -> dict[str, Any]:
    """Each covariate's median in the source state, or its first level."""
    return {
        b.name: (b.levels or ("",))[0]
        if isinstance(b, Categorical)
        else quantiles_of(fit, pair, b)[100]
        for b in bases_of(fit, pair)
        if not isinstance(b, Random)
    }


def restricted(fit: Fit, pair: Transition) -> Fit:
    """The fit of one transition, since others may read covariates that this one lacks."""
    return dataclasses.replace(fit, model=evolve(fit.model, transitions=(pair,)))


def _exposure(fit: Fit, pair: Transition, table: pd.DataFrame, along: Sequence[str]) -> np.ndarray:
    """For each row, the least exposure of a tile that it lies in."""
    least = np.full(len(table), np.inf)
    for posterior, (owner, part, own, _) in fit._slots():
        names = {basis.name for basis in part.factors}
        tiled = all(basis.is_discrete for basis in part.factors) and names <= set(table)
        if owner == owner_of(fit.model, pair)[0] and tiled and names & set(along):
            with jax.enable_x64(True):
                values = (sign_of(fit, pair, b) * _values(b, table) for b in part.factors)
                index = tuple(
                    np.asarray(basis.local(jax.numpy.nan_to_num(value))[0][0])
                    for basis, value in zip(part.factors, values, strict=True)
                )
            least = np.minimum(least, posterior.exposure[own].reshape(part.shape)[index])
    return least


def evaluate(
    fit: Fit, piece: Slice, min_exposure: float, averages: Averages | None = None
) -> tuple[list[Scale], np.ndarray]:
    """The scales, and the rate with its lower and upper ends, as 3 × the shape of the scales."""
    pair, points = piece.pair, 160 if len(piece.along) == 1 else 32
    scales = [scale_of(fit, pair, bases_of(fit, pair, name), points) for name in piece.along]
    shape = [len(scale.values) for scale in scales]
    at = (held(fit, pair) if averages is None else {}) | dict(piece.section)
    at |= {s.name: s.values[i.ravel()] for s, i in zip(scales, np.indices(shape), strict=True)}
    table = pd.DataFrame(at, index=range(int(np.prod(shape))))
    if averages is None:
        values = np.array(restricted(fit, pair).rates(table)[["rate", "lower", "upper"]], float).T
    else:
        values = averages.rates(pair, table)
    if min_exposure > 0:
        values[:, _exposure(fit, pair, table, piece.along) < min_exposure] = np.nan
    return scales, values.reshape(3, *shape)
