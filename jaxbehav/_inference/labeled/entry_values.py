"""The draws of `on_entry` that labelled tracks show: a variable's value in the first row of a bout.

Each parameter of their distributions is regressed on the row before, by `entry_regression.py`.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._data.recording import Recording
from ..._data.tracks import Tracks
from ..._errors import InputError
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
from ..._rows.binding import bind
from ..._rows.chunks import taken
from ..._rows.dataset import Dataset, Groups
from ..._rows.plan import names_for, plan_cutting
from ..._rows.rows import Cutting, Rows, Tagger, rows_of
from .. import fit_notes
from ..entry_regression import OfEntries, Regressed, entry_cutting, regressed, units_of
from ..fit_tables import parameter_rows
from ..method import Estimated
from ..options import Options, by_cluster, clusters_of, not_converged, settings_of

_DRAWN, _IS_DRAWN = "drawn|", "is drawn|"
_LEAST_DRAWS = 3


class _ObservedDraws(OfEntries):
    """`distribution` gives the kind of distribution, and the terms its parameters."""

    distribution: Distribution
    variable: str

    def log_likelihood(self, model: Model, rows: Rows) -> Float[Array, " n"]:
        etas, parameters = self.etas(model, rows), {}
        for name in self.distribution._parameters():
            eta = etas.get(f"{self.variable}.{name}")
            link = self.distribution._link(name)
            parameters[name] = 0 * rows.exposure if eta is None else from_link(link, eta)
        return self.distribution._with(parameters).log_density(jnp.asarray(rows.scene.me[_DRAWN]))


class EntryValues(NamedTuple):
    """The values of a variable on entry to a state, and each model's likelihood and terms."""

    data: Dataset
    likelihoods: Sequence[OfEntries]
    models: list[Model]
    notes: list[str]


def _drawn_in(model: Model) -> list[tuple[str, str]]:
    """Each state that has distributions of its own, with each variable that they are for."""
    return list(dict.fromkeys(channel[:2] for channel in entry_parameters(model)))


def _shown_in(model: Model, tracks: Tracks) -> tuple[tuple[str, str], ...]:
    return tuple(drawn for drawn in _drawn_in(model) if drawn[1] in tracks.variables)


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
            last = taken(rows, kept)
            scene = evolve(last.scene, me=last.scene.me | {_DRAWN: sign * last.scene.me[_DRAWN]})
            blocks.append((state, scene, np.ones(len(kept)), last.tag))
    return blocks


def _at_guess(
    terms: dict[Transition, Term], distribution: Distribution, values: np.ndarray
) -> dict[Transition, Term]:
    guess, started = distribution.guess(values, np.ones(len(values))), {}
    for owner, term in terms.items():
        name = owner[1].rpartition(".")[2]
        level = np.clip(
            to_link(distribution._link(name), guess[name]), *_range_of(distribution._link(name))
        )
        started[owner] = Sum((Intercept(level), *(evolve(p, coef=None) for p in term.parts[1:])))
    return started


def _range_of(link: str) -> tuple[float, float]:
    return (-5.0, 5.0) if link == "logit" else (-np.inf, np.inf)


def _require_usable(
    distribution: Distribution, values: np.ndarray, state: str, variable: str
) -> None:
    what = f"on_entry for {state!r} draws {variable!r}"
    if len(np.unique(values)) < _LEAST_DRAWS:
        raise InputError(
            f"{what}, but the tracks show only {len(np.unique(values))} different value(s) of it "
            "in the first rows of that state's bouts. Set it with a function, or record for longer."
        )
    has_zeros = "zero" in distribution._parameters() and distribution._parameters()["zero"] is None
    for value in values[distribution._impossible(values) | (has_zeros & (values == 0))][:1]:
        raise InputError(
            f"{what} from {type(distribution).__name__}, which cannot give the {value:g} with "
            "which a bout begins. Choose another distribution."
        )


def _drawing_only(model: Model, drawn: tuple[str, str]) -> Model:
    state, variable = drawn
    return evolve(
        model, on_entry={state: Draws(state, {variable: draws_of(model)[state][variable]})}
    )


def _signs(models: Sequence[Model], drawn: tuple[str, str]) -> dict[str, int]:
    """The sign of the variable in each state that shares its distribution."""
    first, *others = (
        {s: draws_of(model)[s].sign_of(drawn[1]) for s in sharing_states(model, drawn[0])}
        for model in models
    )
    if any(signs != first for signs in others):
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
    """A cutting whose rows also have the variable's value in the next."""
    ahead = tracks.replace(
        recordings=tuple(_with_next_value(recording, drawn[1]) for recording in tracks.recordings),
        variables=(*tracks.variables, _DRAWN, _IS_DRAWN),
    )
    names = names_for([with_all_terms(model) for model in models], ahead)
    flats = [as_rates(model, _terms(model, *drawn)) for model in models]
    plan = plan_cutting(flats, ahead, options.max_gap, _add_reads, names)
    return Cutting(ahead, dataclasses.replace(plan, reads_row_before=True), tagger)


def _started(
    model: Model, drawn: tuple[str, str], values: np.ndarray
) -> tuple[_ObservedDraws, Model]:
    """The likelihood of the `values` that were drawn, and the model's terms at a first guess."""
    state, variable = drawn
    distribution = draws_of(model)[state][variable]
    _require_usable(distribution, values, state, variable)
    flat = as_rates(model, _at_guess(_terms(model, state, variable), distribution, values))
    units = units_of(_with_fitted_draws(_drawing_only(model, drawn), flat))
    return _ObservedDraws(
        units, distribution._with(dict.fromkeys(distribution._parameters())), variable
    ), flat


def _lost_note(tracks: Tracks, state: str, variable: str, used: int) -> list[str]:
    entries = int((tracks.events()["target"] == state).sum())
    if used >= entries:
        return []
    return [
        f"{entries - used:,} of {entries:,} entries to {state!r} were left out of the fit of "
        f"{variable!r}, for lack of its value or of a covariate."
    ]


def _observed(
    models: Sequence[Model],
    tracks: Tracks,
    drawn: tuple[str, str],
    options: Options,
    tagger: Tagger | None,
) -> EntryValues:
    """The terms read the row before the switch, as the rates do. All models see the same draws."""
    if options.distributed:
        raise InputError("on_entry is fitted in one process. Leave out distributed=, or on_entry.")
    cutting, signs = _cutting_ahead(models, tracks, drawn, options, tagger), _signs(models, drawn)
    blocks = [block for state in signs for block in _before_entries(cutting, state, signs[state])]
    values = np.concatenate([[], *(scene.me[_DRAWN] for _, scene, *_ in blocks)])
    likelihoods, flats = zip(*(_started(model, drawn, values) for model in models), strict=True)
    owners = sorted({owner for flat in flats for owner in terms_of(flat)})
    data = likelihoods[0].dataset(list(flats), entry_cutting(cutting, owners, blocks))
    notes = [note for s in signs for note in _lost_note(tracks, s, drawn[1], data.count(s))]
    return EntryValues(data, likelihoods, list(flats), notes)


def observed_in_all(
    models: Sequence[Model], tracks: Tracks, groups: Groups, options: Options
) -> list[EntryValues]:
    """The draws that the tracks show, which must be the same ones for all the models."""
    shown = {_shown_in(model, tracks) for model in models}
    if len(shown) > 1:
        raise InputError(
            "Scores can be compared only if they are of the same data. Let on_entry draw the same "
            "variables in the same states in every model, with or without terms."
        )
    return [_observed(models, tracks, drawn, options, groups) for drawn in shown.pop()]


def unseen_note(model: Model, tracks: Tracks) -> list[str]:
    lacking = sorted({variable for _, variable in _drawn_in(model)} - set(tracks.variables))
    if not lacking:
        return []
    return [
        f"on_entry was not fitted for {', '.join(map(repr, lacking))}, which the tracks lack. "
        'With likelihood="motion", a draw is seen through the movement that follows.'
    ]


def _with_fitted_draws(model: Model, fitted: Model) -> Model:
    """`fitted` has a term for each parameter. One that was no term becomes a number again."""
    values = {}
    for channel, given in entry_parameters(model).items():
        if channel.owner in fitted.transitions:
            term = fitted.rates[channel.owner]
            number = np.array(from_link(channel.link, term.parts[0].coef), float)
            values[channel] = term if isinstance(given, Term) else number
    return with_entry_parameters(model, values)


def estimated_draws(
    regressions: Sequence[Regressed], clusters: Sequence[np.ndarray | None]
) -> Estimated:
    """Its model has a transition for each parameter. `clusters` go with the regressions."""
    bounds = [regression.bound for regression in regressions]
    terms = {owner: term for bound in bounds for owner, term in terms_of(bound.model).items()}
    each = zip(regressions, clusters, strict=True)
    parts = [(*part, by) for regression, by in each for part in regression.parts]
    stuck = [note for _, result, _ in parts for note in not_converged(result)]
    notes = [note for bound in bounds for note in fit_notes.beyond_edges(bound)]
    for columns, result, _ in parts:
        notes += result.notes + fit_notes.unreplicated(columns, result)
    return Estimated(
        model=as_rates(bounds[0].model, terms),
        log_likelihood=sum(result.log_likelihood for _, result, _ in parts),
        converged=not stuck,
        posteriors=[by_cluster(result.posterior, by) for _, result, by in parts],
        samples={owner: sample for bound in bounds for owner, sample in bound.samples.items()},
        notes=list(dict.fromkeys(notes + stuck)),
    )


def with_observed_draws(rates: Estimated, tracks: Tracks, options: Options) -> Estimated:
    """Add to the estimate of the rates that of the draws which the tracks show."""
    model, regressions, clusters = rates.model, [], []
    notes = [*rates.notes, *unseen_note(model, tracks)]
    if not (shown := _shown_in(model, tracks)):
        return dataclasses.replace(rates, notes=notes)
    with computing():
        for drawn in shown:
            groups = None if options.cluster is None else Groups(options.cluster)
            data, (likelihood,), (flat,), lost = _observed([model], tracks, drawn, options, groups)
            settings = settings_of(options, plain=True)
            regressions.append(regressed(likelihood, bind(flat, data), data, settings))
            clusters.append(clusters_of(options.cluster, data.cutting))
            notes += lost
        draws = estimated_draws(regressions, clusters)
        model = _with_fitted_draws(model, draws.model)
        return dataclasses.replace(
            rates,
            model=model,
            converged=rates.converged and draws.converged,
            notes=notes + [note for note in draws.notes if note not in rates.notes],
            parameters=[*rates.parameters, *parameter_rows(model, draws)],
            draws=draws,
        )
