"""Regress the values that `on_entry` draws on covariates, with the code that fits the rates.

Each draw is a row. Each parameter of a distribution stands in for a transition, to a state that is
named after it. The priors are made for log rates, so a parameter that has units is standardised for
the fit.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sparse
from jaxtyping import Array, Float

from .._model.animal import Scene
from .._model.categories import Random
from .._model.entry_terms import as_rates, entry_parameters, level_of
from .._model.model import Model, Transition, owner_of, terms_of, with_terms
from .._model.term import Part, Sum, evolve
from .._regression.autodiff import RowObjective, predictors_of
from .._regression.columns import Columns
from .._regression.estimate import Estimate, Settings, estimate
from .._regression.objective import Coef, Objective
from .._rows.binding import Bound
from .._rows.dataset import Dataset
from .._rows.rows import Cutting, Rows
from .likelihood import Likelihood
from .options import fitted_model

Units = Mapping[Transition, np.ndarray]


def units_of(model: Model) -> Units:
    """Return each parameter's unit: with the identity link the norm of its level and sd, else 1."""
    levels = {
        c: level_of(c, term) for c, term in entry_parameters(model).items() if term is not None
    }
    units = {}
    for channel, level in levels.items():
        sds = [np.exp(v) for c, v in levels.items() if c[:2] == channel[:2] and c.link == "log"]
        size = np.linalg.norm([level, *sds]) if channel.link == "identity" else 1.0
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


def _unstandardized(result: Estimate, columns: Columns, units: Units) -> Estimate:
    unit = columns.spread([float(units[slot.owner]) for slot in columns.slots])
    inverse, posterior = sparse.diags_array(1 / unit), result.posterior
    posterior = dataclasses.replace(
        posterior,
        precision=sparse.csr_array(inverse @ posterior.precision @ inverse),
        penalty=sparse.csr_array(inverse @ posterior.penalty @ inverse),
        scores=None if posterior.scores is None else posterior.scores / unit,
        gradient=None if posterior.gradient is None else posterior.gradient / unit,
    )
    sds = {first: sd * unit[first] for first, sd in result.random_sds.items()}
    return result._replace(coef=result.coef * unit, posterior=posterior, random_sds=sds)


@dataclasses.dataclass
class GivenRows(Cutting):
    """Rows that were made beforehand. A row's exposure is its weight."""

    rows: Sequence[Rows] = ()

    def again(self) -> "GivenRows":
        return GivenRows(self.tracks, self.plan, self.tagger, self.processes, rows=self.rows)


class _EntryObjective(RowObjective):
    def start(self) -> Coef:
        return self.columns.given()[None]

    def totals(self, coef: Coef | None = None) -> tuple[Coef, Coef]:
        """A draw counts as a switch, wherever it is."""
        draws = self.frames.totals()[1]
        return draws, draws


class OfEntries(Likelihood[Rows]):
    """A likelihood of entry values. Its models are `standardized` by these `units`."""

    units: Units
    sees_every_switch: ClassVar[bool] = False

    def counted(self, cutting: Cutting) -> Iterator[Rows]:
        assert isinstance(cutting, GivenRows)
        return (evolve(rows, exposure=np.array(rows.exposure)) for rows in cutting.rows)

    def independent_parts(self, model: Model) -> list[tuple[Transition, ...]]:
        """The parameters of one variable in one state go together."""
        parts = {}
        for state, name in terms_of(model):
            parts.setdefault((state, name.rpartition(".")[0]), []).append((state, name))
        return [tuple(owners) for owners in parts.values()]

    def objective(self, columns: Columns, data: Dataset, is_penalized: bool) -> Objective:
        flat = columns.model
        pairs = (pair for pair in flat.transitions if owner_of(flat, pair)[0] in columns.owners)
        part = as_rates(flat, {pair: flat.rates[pair] for pair in pairs})
        return _EntryObjective(self, Columns(part, columns.owners, columns.shift), data)

    def etas(self, model: Model, rows: Rows) -> dict[str, Float[Array, " n"]]:
        etas = {rows.scene.names.states[t]: eta for t, eta in predictors_of(model, rows).items()}
        return {
            n: eta * self.units[owner_of(model, (rows.source, n))[0]] for n, eta in etas.items()
        }


def entry_cutting(
    cutting: Cutting, terms: Sequence[Transition], scenes: Sequence[tuple]
) -> GivenRows:
    """`scenes` has for each block its state, its scene, its rows' weights and their tags."""
    names = cutting.plan.names
    states = (*names.states, *dict.fromkeys(name for _, name in terms))
    names, rows = dataclasses.replace(names, states=states, real_states=len(names.states)), []
    for state, scene, weight, tag in scenes:
        scene = Scene(scene.me, scene.others, scene.present, names)
        switches = np.zeros((len(states), len(weight)), bool)
        rows.append(Rows(state, scene, weight, switches, tag))  # pyright: ignore
    plan = dataclasses.replace(cutting.plan, names=names)
    return GivenRows(cutting.tracks, plan, cutting.tagger, cutting.processes, rows=rows)


class Regressed(NamedTuple):
    """`bound.model` has the fitted terms."""

    bound: Bound
    parts: list[tuple[Columns, Estimate]]


def regressed(likelihood: OfEntries, bound: Bound, data: Dataset, settings: Settings) -> Regressed:
    flat, plain, parts = bound.model, standardized(bound.model, likelihood.units), []
    for owners in likelihood.independent_parts(flat):
        columns = Columns(plain, owners).centered(bound.samples)
        objective = likelihood.objective(columns, data, settings.penalty is not None)
        result = _unstandardized(estimate(columns, objective, settings), columns, likelihood.units)
        parts.append((Columns(bound.model, owners, columns.shift), result))
        flat = fitted_model(flat, *parts[-1])
    return Regressed(Bound(flat, bound.samples), parts)
