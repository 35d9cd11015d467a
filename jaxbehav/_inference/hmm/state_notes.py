"""What a user should be told about a fit with hidden states."""

import numpy as np

from ..._errors import listing
from ..._model.model import Model, bases_of, owner_of
from ..._notes import Kind, Note
from ...distributions import Categorical, Displacement, Poisson
from .autoregressive import has_lags
from .coordinates import collapsed
from .derivatives import MOST_COUNTED
from .initialization import ordering_variable
from .marginal import always_zero, never_measured, never_occurring, too_fast
from .multistart import LEAST_ROWS
from .objective import HiddenObjective
from .parameters import flattened
from .series import BEGINS, FORGOTTEN, reads_dwell
from .solve import HiddenSolution, HiddenTask

# A value is repeated suspiciously often if it has this many rows, and this share of them.
_REPEATS, _REPEATED_SHARE = 20, 0.01
# Past this many exits in one interval, a state is barely more than a mixture's part.
_FLEETING = 1.4
_FEW_ROWS_SHARE, _SATURATED_SHARE = 0.002, 0.01


def rows_by_state(objective: HiddenObjective, coef: np.ndarray) -> dict[str, float]:
    rows, coordinates = objective.information(coef).exposure, objective.coordinates
    free = (place for owner, place in coordinates.places.items() if owner in coordinates.columns.of)
    return {place.state: float(rows[coordinates.columns.of[place.owner].start]) for place in free}


def on_starts(task: HiddenTask) -> list[str]:
    _, tried, reached = task.started
    if reached != 1 or tried == 1:
        return []
    return [
        f"Only 1 of {tried} starts reached the best optimum, so a better one may exist. There may "
        "be more states than the data can tell apart."
    ]


def count_of_starts(task: HiddenTask) -> str:
    _, tried, reached = task.started
    if has_lags(task.model):
        text = "The fit had one start. Other states may have a higher likelihood."
        return Note(text, Kind.HIDDEN_STATES)
    has_covariates = bool(list(bases_of(flattened(task.model))))
    how = " They were tried without the covariates." if has_covariates else ""
    return Note(f"{reached} of {tried} starts reached the best optimum.{how}", Kind.HIDDEN_STATES)


def on_values(task: HiddenTask) -> list[str]:
    notes = []
    for variable, values in task.sample.values.items():
        distribution = task.model.emissions[variable][task.model.states[0]]
        if (
            (zeros := task.sample.zeros[variable])
            and "zero" in distribution._parameters()
            and not isinstance(distribution, Categorical)
        ):
            text = (
                f"{zeros:,} value(s) of {variable!r} are exactly 0. Each state has a chance of "
                f"that, {variable}.zero."
            )
            notes.append(Note(text, Kind.HIDDEN_STATES))
            values = values[values != 0]
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        is_repeated = counts.max(initial=0) >= max(_REPEATS, _REPEATED_SHARE * counts.sum())
        if is_repeated and not isinstance(distribution, Categorical | Displacement | Poisson):
            notes.append(
                f"{counts.max() / counts.sum():.0%} of the values of {variable!r} are equal to "
                f"{distinct[counts.argmax()]:.4g}, as with whole pixels or a stuck tracker. So "
                "each state's spread is kept above the gaps between the values. Steps over a "
                "longer interval have fewer ties."
            )
    return notes


def on_lost(task: HiddenTask, solved: HiddenSolution) -> list[str]:
    counts = zip(task.model._measured, solved.objective.chunks.lost[1:], strict=True)
    example = "the distance to a neighbour that was lost"
    if has_lags(task.model):
        example = f"the last moves as a track begins or after a gap, or {example}"
    return [
        f"{count:,.0f} value(s) of {variable!r} were left out, as a covariate of its distribution "
        f"is missing there, such as {example}."
        for variable, count in counts
        if count
    ]


def time_in(solved: HiddenSolution) -> float:
    """Return the time in the tracks of all the processes."""
    return float(solved.cutting.processes.total(np.asarray(solved.cutting.totals.exposure[0])))


def on_order(task: HiddenTask, model: Model) -> list[str]:
    if has_lags(model) or not task.naming.is_by_size(model):
        return []
    text = f"The states are in the rising order of {ordering_variable(model)!r}."
    return [Note(text, Kind.HIDDEN_STATES)]


def on_states(model: Model, solved: HiddenSolution) -> list[str]:
    coef, rows = solved.estimate.coef, rows_by_state(solved.objective, solved.estimate.coef)
    least = max(LEAST_ROWS, min(_FEW_ROWS_SHARE * sum(rows.values()), 10))
    notes = [
        f"State {state!r} is all but empty: it has about {count:.0f} row(s). It may hold an "
        "outlier. Use fewer states, or a distribution with heavier tails."
        for state, count in rows.items()
        if count < least
    ]
    notes += [
        f"In state {state!r}, {variable!r} is always 0, so it has no mean or sd there."
        for variable, state in always_zero(model)
    ]
    notes += [
        f"{variable!r} is never measured in state {state!r}, so its distribution there is unknown."
        for variable, state in never_measured(model, solved)
    ]
    notes += [
        f"State {place.state!r} has shrunk onto one value of {place.variable!r}, and "
        f"{place.owner[1]} is held at the resolution of the data. Use fewer states, or mask that "
        "value."
        for place in collapsed(solved.objective.coordinates, coef)
    ]
    notes += [
        f"{source} → {target} is too fast for these measurements to show, so its rate is not "
        "known. The state does not last, and may only mend the shape of a distribution."
        for source, target in too_fast(solved)
    ]
    saturated = solved.objective.information(coef).saturated / max(time_in(solved), 1e-300)
    if saturated >= _SATURATED_SHARE and not too_fast(solved):
        notes.append(
            f"For {saturated:.0%} of the time the fitted rates are too high for these measurements "
            "to show, as at the extremes of a covariate. Quote no rate or ratio from there, and no "
            f"count of switches, which stops at {MOST_COUNTED:g} a measurement. The share of time "
            "in each state is still known, and fit.budget gives it."
        )
    return notes + [
        f"{source} → {target} seems never to occur directly. Its rate has only an upper bound."
        for source, target in never_occurring(solved)
    ]


def totals_of(model: Model, solved: HiddenSolution) -> dict:
    """Return the time in each state and the switches of each transition, as the data expect."""
    objective, coef = solved.objective, solved.estimate.coef
    information, columns = objective.information(coef), objective.coordinates.columns
    rows, time = rows_by_state(objective, coef), time_in(solved)
    totals: dict = {state: time * count / sum(rows.values()) for state, count in rows.items()}
    for pair in model.transitions:
        first = columns.of[owner_of(model, pair)[0]].start
        shares = sum(
            owner_of(model, other)[0] == owner_of(model, pair)[0] for other in model.transitions
        )
        totals[pair] = float(information.switches[first]) / shares
        if shares == 1:
            totals[pair[0]] = float(information.exposure[first])
    return totals


def _fresh_starts(solved: HiddenSolution) -> int:
    """Count where dwell is set to zero: at the start of a track, and after a dropped interval."""
    chunks = solved.objective.chunks
    each = (np.isin(chunks[number].fate, (BEGINS, FORGOTTEN)).sum() for number in chunks.numbers)
    return int(chunks.total(sum(each)))


def on_bouts(model: Model, solved: HiddenSolution, task: HiddenTask) -> list[str]:
    totals = totals_of(model, solved)
    leaving = {s: sum(totals[p] for p in model.transitions if p[0] == s) for s in model.states}
    rows = {state: totals[state] / task.sample.interval for state in model.states}
    fleeting = [s for s in model.states if rows[s] > 10 and leaving[s] > _FLEETING * rows[s]]
    notes = []
    if fleeting:
        notes.append(
            f"Bouts of {listing(fleeting)} seldom last from one measurement to the next, so their "
            "rates are barely told. Such a state may only mend the shape of a distribution."
        )
    if reads_dwell(model, task.cutting) and _fresh_starts(solved) > 0.1 * sum(leaving.values()):
        notes.append(
            "Dwell counts from the first row of each track, or after a gap, though that bout began "
            "earlier. With so few bouts between those, that weakens any effect of dwell."
        )
    return notes
