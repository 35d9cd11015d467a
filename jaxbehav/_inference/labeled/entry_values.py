"""The draws' part of a `Fit`.

Draws that the tracks show: a variable's value in the first row of a bout.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ..._data.recording import Recording
from ..._data.tracks import Tracks
from ..._errors import InputError, warn
from ..._machine import computing
from ..._model.animal import Names, Reads
from ..._model.calls import rate_reads
from ..._model.distribution import Distribution, from_link, to_link
from ..._model.draws import Draws
from ..._model.entry_terms import (
    as_rates,
    draws_of,
    entry_parameters,
    sharing_states,
    with_all_terms,
    with_entry_parameters,
)
from ..._model.model import Model, Transition, terms_of
from ..._model.term import Intercept, Sum, Term, evolve, with_intercept
from ..._regression.estimate import Settings
from ..._rows.binding import bind
from ..._rows.chunks import taken
from ..._rows.dataset import Dataset, Groups
from ..._rows.plan import names_for, plan_cutting
from ..._rows.rows import Cutting, Rows, Tagger, rows_of
from .. import fit_notes
from ..entry_regression import OfEntries, Regressed, entry_cutting, regressed, units_of
from ..fit_tables import parameter_rows
from ..options import Options, by_cluster, clusters_of, not_converged, settings_of
from ..result import PARAMETER_COLUMNS, Fit

_DRAWN, _IS_DRAWN = "drawn|", "is drawn|"
_LEAST_DRAWS = 3


class Seen(OfEntries):
    """`law` gives the kind of distribution, and the terms its parameters."""

    law: Distribution
    variable: str

    def log_likelihood(self, model: Model, rows: Rows) -> Float[Array, " n"]:
        etas, parameters = self.etas(model, rows), {}
        for name in self.law._parameters():
            eta = etas.get(f"{self.variable}.{name}")
            link = self.law._link(name)
            parameters[name] = 0 * rows.exposure if eta is None else from_link(link, eta)
        return self.law._with(parameters).log_density(jnp.asarray(rows.scene.me[_DRAWN]))


class Sightings(NamedTuple):
    """Of one variable on entry to one state, with a likelihood and terms for each model."""

    data: Dataset
    likelihoods: Sequence[OfEntries]
    models: list[Model]
    notes: list[str]


def drawn_in(model: Model) -> list[tuple[str, str]]:
    """Each state that has distributions of its own, with each variable that they are for."""
    return list(dict.fromkeys(channel[:2] for channel in entry_parameters(model)))


def _with_next_value(recording: Recording, variable: str) -> Recording:
    following = np.roll(recording.variables[variable], -1, axis=0)
    further = {_DRAWN: np.nan_to_num(following), _IS_DRAWN: 1.0 * np.isfinite(following)}
    return recording.replace(variables={**recording.variables, **further})


def _add_reads(model: Model, names: Names, reads: Reads) -> None:
    rate_reads(model, names, reads)
    reads.own.update((_DRAWN, _IS_DRAWN))


def _terms(model: Model, state: str, variable: str) -> dict[Transition, Term]:
    return {
        channel.owner: value if isinstance(value, Term) else with_intercept(Intercept())
        for channel, value in entry_parameters(model).items()
        if (channel.state, channel.variable) == (state, variable)
    }


def _before_entries(cutting: Cutting, state: str, sign: int) -> list[tuple]:
    """The last row of each bout before one of this state, as `entry_cutting` takes them."""
    code, blocks = cutting.plan.names.states.index(state), []
    for rows in rows_of(cutting):
        kept = np.flatnonzero(np.asarray(rows.switches[code] * rows.scene.me[_IS_DRAWN]))
        if len(kept):
            own = taken(rows, kept)
            scene = evolve(own.scene, me=own.scene.me | {_DRAWN: sign * own.scene.me[_DRAWN]})
            blocks.append((state, scene, np.ones(len(kept)), own.tag))
    return blocks


def _at_guess(
    terms: dict[Transition, Term], law: Distribution, values: np.ndarray
) -> dict[Transition, Term]:
    guess, started = law.guess(values, np.ones(len(values))), {}
    for owner, term in terms.items():
        name = owner[1].rpartition(".")[2]
        level = np.clip(to_link(law._link(name), guess[name]), *_range_of(law._link(name)))
        started[owner] = Sum((Intercept(level), *(evolve(p, coef=None) for p in term.parts[1:])))
    return started


def _range_of(link: str) -> tuple[float, float]:
    return (-5.0, 5.0) if link == "logit" else (-np.inf, np.inf)


def _require_usable(law: Distribution, values: np.ndarray, state: str, variable: str) -> None:
    what = f"on_entry for {state!r} draws {variable!r}"
    if len(np.unique(values)) < _LEAST_DRAWS:
        raise InputError(
            f"{what}, but the tracks show only {len(np.unique(values))} different value(s) of it "
            "in the first rows of that state's bouts. Set it with a function, or record for longer."
        )
    has_zeros = "zero" in law._parameters() and law._parameters()["zero"] is None
    for value in values[law._impossible(values) | (has_zeros & (values == 0))][:1]:
        raise InputError(
            f"{what} from {type(law).__name__}, which cannot give the {value:g} with which a bout "
            "begins. Choose another distribution."
        )


def _drawing_only(model: Model, drawn: tuple[str, str]) -> Model:
    state, variable = drawn
    return evolve(
        model, on_entry={state: Draws(state, {variable: draws_of(model)[state][variable]})}
    )


def _signs(models: Sequence[Model], drawn: tuple[str, str]) -> dict[str, int]:
    """Of the variable, in each state that shares its distribution."""
    first, *others = (
        {own: draws_of(model)[own].sign_of(drawn[1]) for own in sharing_states(model, drawn[0])}
        for model in models
    )
    if any(own != first for own in others):
        raise InputError(
            f"The models share the draws of {drawn[0]!r} in different ways, so their scores would "
            "not be of the same data. Share and mirror the same variables in each."
        )
    return first


def _cutting_ahead(
    models: Sequence[Model],
    tracks: Tracks,
    drawn: tuple[str, str],
    options: Options,
    tagger: Tagger | None,
) -> Cutting:
    """Each of its rows also has the variable's value in the next."""
    ahead = tracks.replace(
        recordings=tuple(_with_next_value(recording, drawn[1]) for recording in tracks.recordings),
        variables=(*tracks.variables, _DRAWN, _IS_DRAWN),
    )
    names = names_for([with_all_terms(model) for model in models], ahead)
    flats = [as_rates(model, _terms(model, *drawn)) for model in models]
    plan = plan_cutting(flats, ahead, options.max_gap, _add_reads, names)
    return Cutting(ahead, dataclasses.replace(plan, reads_row_before=True), tagger)


def _started(model: Model, drawn: tuple[str, str], values: np.ndarray) -> tuple[Seen, Model]:
    """The likelihood of the `values` that were drawn, and the model's terms at a first guess."""
    state, variable = drawn
    law = draws_of(model)[state][variable]
    _require_usable(law, values, state, variable)
    flat = as_rates(model, _at_guess(_terms(model, state, variable), law, values))
    units = units_of(with_fitted_draws(_drawing_only(model, drawn), flat))
    return Seen(units, law._with(dict.fromkeys(law._parameters())), variable), flat


def sightings(
    models: Sequence[Model],
    tracks: Tracks,
    drawn: tuple[str, str],
    options: Options,
    tagger: Tagger | None,
) -> Sightings:
    """The terms read the row before the switch, as the rates do. All models see the same draws."""
    if options.distributed:
        raise InputError("on_entry is fitted in one process. Leave out distributed=, or on_entry.")
    cutting, signs = _cutting_ahead(models, tracks, drawn, options, tagger), _signs(models, drawn)
    blocks = [block for own in signs.items() for block in _before_entries(cutting, *own)]
    values = np.concatenate([[], *(scene.me[_DRAWN] for _, scene, *_ in blocks)])
    likelihoods, flats = zip(*(_started(model, drawn, values) for model in models), strict=True)
    owners = sorted({owner for flat in flats for owner in terms_of(flat)})
    data = likelihoods[0].dataset(list(flats), entry_cutting(cutting, owners, blocks))
    notes = [note for own in signs for note in _lost_note(tracks, (own, drawn[1]), data.count(own))]
    return Sightings(data, likelihoods, list(flats), notes)


def _lost_note(tracks: Tracks, drawn: tuple[str, str], used: int) -> list[str]:
    entries = int((tracks.events()["target"] == drawn[0]).sum())
    return [
        f"{entries - used:,} of {entries:,} entries to {drawn[0]!r} were left out of the fit of "
        f"{drawn[1]!r}, for lack of its value or of a covariate."
    ] * (used < entries)


def unseen_note(model: Model, tracks: Tracks) -> list[str]:
    lacking = sorted({variable for _, variable in drawn_in(model)} - set(tracks.variables))
    return [
        f"on_entry was not fitted for {', '.join(map(repr, lacking))}, which the tracks lack. "
        'With likelihood="motion", a draw is seen through the movement that follows.'
    ] * bool(lacking)


def regressed_on_sightings(found: Sightings, settings: Settings) -> Regressed:
    return regressed(found.likelihoods[0], bind(found.models[0], found.data), found.data, settings)


def with_fitted_draws(model: Model, fitted: Model) -> Model:
    """`fitted` has a term for each parameter. One that was no term becomes a number again."""
    values = {}
    for channel, given in entry_parameters(model).items():
        if channel.owner in fitted.transitions:
            term = fitted.rates[channel.owner]
            number = np.array(from_link(channel.link, term.parts[0].coef), float)
            values[channel] = term if isinstance(given, Term) else number
    return with_entry_parameters(model, values)


def draws_fit(
    found: Sequence[Regressed], clusters: Sequence[np.ndarray | None], length_unit: str | None
) -> Fit:
    """Its model has a transition for each parameter. `clusters` go with the regressions."""
    terms = {o: term for own in found for o, term in terms_of(own.bound.model).items()}
    parts = [(*part, by) for own, by in zip(found, clusters, strict=True) for part in own.parts]
    stuck = [note for _, result, _ in parts for note in not_converged(result)]
    notes = [note for own in found for note in fit_notes.beyond_edges(own.bound)]
    for columns, result, _ in parts:
        notes += result.notes + fit_notes.unreplicated(columns, result)
    return Fit(
        model=as_rates(found[0].bound.model, terms),
        log_likelihood=sum(result.log_likelihood for _, result, _ in parts),
        converged=not stuck,
        notes=tuple(dict.fromkeys(notes + stuck)),
        length_unit=length_unit,
        likelihood="entries",
        max_gap=None,
        _posteriors=tuple(by_cluster(result.posterior, by) for _, result, by in parts),
        _samples={owner: own for each in found for owner, own in each.bound.samples.items()},
    )


def with_seen_draws(fit: Fit, tracks: Tracks, options: Options) -> Fit:
    """A fit to labelled tracks, and with it that of the draws which those show."""
    model, found, clusters = fit.model, [], []
    drawn = [own for own in drawn_in(model) if own[1] in tracks.variables]
    notes = unseen_note(model, tracks)
    with computing():
        for own in drawn:
            groups = None if options.cluster is None else Groups(options.cluster)
            sighted = sightings([model], tracks, own, options, groups)
            found.append(regressed_on_sightings(sighted, settings_of(options, plain=True)))
            clusters.append(clusters_of(options.cluster, sighted.data.cutting))
            notes += sighted.notes
        if found:
            draws = draws_fit(found, clusters, tracks.length_unit)
            model = with_fitted_draws(model, draws.model)
            rows = [*fit.parameters().itertuples(index=False), *parameter_rows(model, draws)]
            table = pd.DataFrame(list(map(tuple, rows)), columns=pd.Index(PARAMETER_COLUMNS))
            notes += [note for note in draws.notes if note not in fit.notes]
            fit = dataclasses.replace(fit, model=model, _draws=draws, _parameters=table)
            fit = dataclasses.replace(fit, converged=fit.converged and draws.converged)
    for note in notes:
        warn(note)
    return dataclasses.replace(fit, notes=(*fit.notes, *notes))
