"""Estimate all coefficients by the gap likelihood, with as many steps as the answer needs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._data.tracks import Tracks
from ..._errors import InputError
from ..._fitting.estimate import Estimate, constant_start, estimate
from ..._fitting.prior import is_random
from ..._model.model import Model, owner_of, sharers
from ..._rows.dataset import Dataset
from ..._rows.groups import Groups
from ..._rows.plan import Totals
from ..columns import Columns
from ..objective import Penalized, SideBySide
from .integrator import MOST_STEPS, Integrator
from .intervals import gaps_of
from .objective import GapObjective
from .plan import Plan

_MOST_COEFFICIENTS, _MOST_REFITS, _SAMPLE = 2000, 5, 48_000
# The squared distance to the optimum, in standard errors. The steps leave more error than this.
_CLOSE = 1e-8


def _unseen(model: Model, data: Dataset) -> list[str]:
    names, notes = data.reading.names, []
    seen = set(data.totals.transitions(names))
    for owner in dict.fromkeys(owner_of(model, pair)[0] for pair in model.transitions):
        pairs = [pair for pair, _ in sharers(model, owner)]
        if not any(data.totals.exposure[names.states.index(source)] for source, _ in pairs):
            raise InputError(
                f"No interval starts in {owner[0]!r}, so its rates cannot be fitted. "
                'likelihood="gaps" allows for missed switches, but not for a hidden state.'
            )
        if not seen.intersection(pairs):
            notes.append(
                f"{owner[0]} → {owner[1]} never shows from one row to the next, so the evidence "
                "on its rate is indirect."
            )
    return notes


def _require_finite(objective: GapObjective, coef: np.ndarray) -> None:
    if not all(np.isfinite(part).all() for part in objective.loss(coef)):
        raise InputError(
            'likelihood="gaps" met NaN or infinity between two rows. A law of motion or a '
            "covariate, or its derivative, has no value at a place that the laws lead to."
        )


def estimate_gaps(
    columns: Columns,
    frames: SideBySide,
    tracks: Tracks,
    plan: Plan,
    data: Dataset,
    penalty: Any,
    groups: Groups | None,
    report: Callable[[], Any],
) -> Estimate:
    """It adds to the dataset_of's totals the time that is dropped for what only the laws read."""
    if columns.size > _MOST_COEFFICIENTS:
        raise InputError(
            f'likelihood="gaps" takes up to {_MOST_COEFFICIENTS:,} coefficients, and this model '
            f"has {columns.size:,}. Use fewer."
        )
    notes, totals = _unseen(columns.model, data), Totals()
    intervals, held = gaps_of(tracks, plan, totals, groups)
    totals.require_switches(tracks, plan.reading.names)
    for state, time in totals.exposure.items():
        data.totals.exposure[state] = min(data.totals.exposure[state], time)
    data.totals.dropped |= totals.dropped

    tiles = [
        bool(part.factors) and part.is_discrete and not is_random(part)
        for _, part, _, _ in columns.slots
    ]
    integrator = Integrator(columns, plan.flow, intervals)
    likelihood = GapObjective(
        integrator, frames, columns, columns.spread(tiles) & (penalty is None)
    )
    clusters = None if groups is None else len(groups)

    def solve(own: GapObjective, start: np.ndarray | None, clusters: int | None) -> Estimate:
        begun = columns
        if start is not None:
            begun = Columns(columns.with_coef(start), columns.owners, columns.shift)
        objective = Penalized(own, columns, penalty) if callable(penalty) else own
        return estimate(begun, objective, penalty == "auto", clusters, report, tolerance=_CLOSE)

    # A sample gives a start, and shows how many steps the intervals will need.
    is_large = likelihood.nodes > 3 * _SAMPLE
    first = likelihood.thinned(_SAMPLE, 0) if is_large else likelihood
    constant = constant_start(columns, *frames.totals())
    first.refine(constant[0])
    _require_finite(first, constant)
    result, refits = solve(first, None, None if is_large else clusters), 0
    while (likelihood.refine(result.coef) or (is_large and not refits)) and refits < _MOST_REFITS:
        result, refits = solve(likelihood, result.coef, clusters), refits + 1
    if refits == _MOST_REFITS:
        result = result._replace(distance=np.inf)
    if integrator.unsettled:
        notes.append(
            f"{integrator.unsettled} interval(s) are too long for their rates to be integrated in "
            f"{MOST_STEPS:,} steps, so their share is rough. max_gap= leaves long ones out."
        )
    return result._replace(notes=held + notes + result.notes)
