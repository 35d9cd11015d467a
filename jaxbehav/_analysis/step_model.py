"""The model when the states come from steps. It infers them again with the rates."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._data.recording import UNKNOWN
from .._data.tracks import Tracks
from .._errors import quietly
from .._inference.fit import decode
from .._inference.result import Fit
from .._model.bases import Tiles
from .._model.categories import Random
from .._model.model import Model
from .._model.term import Intercept
from .candidate import Candidate
from .experimental_design import Baseline, Replicates, Unit
from .step_states import emissions
from .study import Study, unlabeled

# Of the random effects, over all the rates. The time of a fit grows with their square.
_MOST_COLUMNS = 400
# Shares of the rows on whose state two models agree. Below the first the reader is told.
_ALIKE, _UNLIKE = 0.85, 0.8


def _room(study: Study) -> int:
    count = len(study.tracks.states)
    return _MOST_COLUMNS // (count * (count - 1))


def affordable(study: Study, replicates: Replicates) -> tuple[Replicates, list[str]]:
    """Leave out the finest replicates if they are too many, and the facts that need those."""
    sizes = np.cumsum([unit.count for unit in replicates.units])
    units = replicates.units[: np.searchsorted(sizes, _room(study), side="right")]
    left: list[Unit] = replicates.units[len(units) :]
    barred = {
        fact: f"No claim is made of {fact}: with hidden states, the report cannot allow for as "
        f"many as {unit.count:,} {unit.plural}. Give fewer states, or use the library."
        for fact, unit in replicates.tested.items()
        if any(unit is other for other in left)
    }
    tested = {fact: unit for fact, unit in replicates.tested.items() if fact not in barred}
    notes = [
        f"The {unit.count:,} {unit.plural} are too many for each to have rates and steps of its "
        "own. If they differ much in speed, a state may stand for a kind of animal."
        for unit in left[:1]
    ]
    changes = {"units": units, "tested": tested, "barred": replicates.barred | barred}
    return dataclasses.replace(replicates, **changes), notes


def with_fewer_drifts(study: Study, replicates: Replicates, baseline: Baseline) -> Baseline:
    """The errors from clusters allow for the drifts that there is no room for."""
    room, drifts = _room(study) - sum(unit.count for unit in replicates.units), []
    counts = {"animal": len(replicates.members), "recording": len(replicates.tracks.recordings)}
    for term in baseline.drift:
        steps = next(basis.count for basis in term.bases if isinstance(basis, Tiles))
        room -= steps * next(counts[b.name] for b in term.bases if isinstance(b, Random))
        if room >= 0:
            drifts.append(term)
    return baseline._replace(drift=drifts)


def with_emissions(
    rates: Model, study: Study, replicates: Replicates, variables: Sequence[Candidate]
) -> Model:
    """A variable may change the steps within a state. That must not pass for a change of rate."""
    finest = [unit.term for unit in replicates.units[-1:]]
    acting = [v.term for v in variables if not v.social or v.name == "neighbor_distance"]
    steps = sum(finest + acting, Intercept()) if finest or acting else None
    return Model(rates.rates, states=study.tracks.states, emissions=emissions(steps))


def agreement(fit: Fit, tracks: Tracks) -> float:
    """The share of the rows that the report's model puts in the state which the page shows."""
    with quietly():
        again = decode(fit, unlabeled(tracks))
    same = both = 0
    for shown, fitted in zip(tracks.recordings, again.recordings, strict=True):
        known = (shown.state != UNKNOWN) & (fitted.state != UNKNOWN)
        same, both = same + (shown.state == fitted.state)[known].sum(), both + known.sum()
    return same / max(both, 1)


def as_states_allow(
    variables: list[Candidate], agreement: float
) -> tuple[list[Candidate], list[str]]:
    """The variables can change what the states are. No claim may name states that are not shown."""
    if agreement >= _ALIKE:
        return variables, []
    note = (
        f"With the variables in the model, {1 - agreement:.0%} of the time falls in another state "
        "than the page shows, so the states are not sharp. Try another number, with states=."
    )
    if agreement >= _UNLIKE:
        return variables, [note]
    reason = "No claim is made of {}, because the states change with the variables."
    return [dataclasses.replace(v, barred=reason.format(v.phrase)) for v in variables], [note]
