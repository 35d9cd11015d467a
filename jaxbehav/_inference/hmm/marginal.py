"""The uncertainty of a fitted hidden Markov model, by the observed information.

The rates get a posterior with the other parameters integrated out. Those get a table of intervals
by the delta method. An estimate on a boundary, such as a rate of zero, is treated apart.
"""

import dataclasses

import numpy as np
import scipy.sparse as sparse

from ..._model.categories import Random
from ..._model.distribution import from_link, to_link
from ..._model.model import Model, Transition, terms_of
from ..._model.term import Term
from ..._regression.columns import Columns, Slot
from ..._regression.posterior import Posterior, Uncertainty, sd_interval, uncertainty
from ...distributions import Poisson, _Positive
from ..fit_tables import coefficient_names
from .coordinates import Coordinates, collapsed
from .objective import made_positive
from .parameters import Place, distributions_of, flattened, parameters_of
from .solve import HiddenSolution

# A transition is taken never to occur if fewer switches than this are expected in all the data.
_NEVER = 0.01


def joint_posterior(solved: HiddenSolution) -> Posterior:
    """Take the observed information at the optimum, and the switches and time that it implies."""
    posterior = solved.estimate.posterior
    information = solved.objective.information(solved.estimate.coef)
    change = made_positive(information, flip=False) - made_positive(information, flip=True)
    precision = posterior.precision + sparse.csr_array(change)
    totals = {"switches": information.switches, "exposure": information.exposure}
    return dataclasses.replace(posterior, precision=sparse.csr_array(precision), **totals)


def _intercepts(solved: HiddenSolution) -> dict[Transition, int]:
    coordinates = solved.objective.coordinates
    return {owner: coordinates.columns.of[owner].start for owner in terms_of(coordinates.model)}


def never_occurring(solved: HiddenSolution) -> list[Transition]:
    """List the transitions whose rate has sunk out of sight, and would sink further."""
    coef, gradient = solved.estimate.coef, solved.estimate.posterior.gradient
    assert gradient is not None
    complete, _, switches, exposure, _ = solved.objective.information(coef)
    fewest = np.minimum(exposure * np.exp(np.minimum(coef, 100)), switches)
    is_gone = (fewest < _NEVER) & (complete.diagonal() < _NEVER) & (gradient <= 0)
    return [owner for owner, first in _intercepts(solved).items() if is_gone[first]]


def too_fast(solved: HiddenSolution) -> list[Transition]:
    """List the transitions whose rate is held at the most that the measurements could show."""
    excess = solved.objective.coordinates.beyond(solved.estimate.coef)
    return [owner for owner, first in _intercepts(solved).items() if excess[first] > 0]


def always_zero(model: Model) -> list[tuple[str, str]]:
    """List the variables and states that have no positive value to tell a mean by."""
    return [
        (variable, state)
        for variable, state, d in distributions_of(model)
        if isinstance(d, _Positive) and isinstance(d.zero, np.ndarray) and d.zero > 1 - 1e-6
    ]


def _uninformed(solved: HiddenSolution) -> dict[tuple[str, str], float]:
    """Find the variables and states of which not even known states would tell anything.

    Each has the information on its distribution, which is less than a hundredth of a value gives.
    """
    coordinates, totals = solved.objective.coordinates, {}
    information = solved.objective.information(solved.estimate.coef).complete.diagonal()
    for owner, place in coordinates.places.items():
        if place.variable and (span := coordinates.columns.of.get(owner)):
            key = place.variable, place.state
            totals[key] = totals.get(key, 0.0) + float(information[span.start])
    return {key: total for key, total in totals.items() if total < _NEVER}


def _zero_counts(model: Model, solved: HiddenSolution) -> dict[tuple[str, str], float]:
    """Find how many counts a state has, if all are 0. Its information is that times their mean."""
    counts = {}
    for (variable, state), information in _uninformed(solved).items():
        d = model.emissions[variable][state]
        if isinstance(d, Poisson) and isinstance(d.mean, np.ndarray) and information > d.mean:
            counts[variable, state] = information / float(d.mean)
    return counts


def never_measured(model: Model, solved: HiddenSolution) -> list[tuple[str, str]]:
    """List the variables and states that have no value at all to tell a distribution by."""
    zero_counts = _zero_counts(model, solved)
    return [key for key in _uninformed(solved) if key not in zero_counts]


def _with_edges(posterior: Posterior, columns: Columns, solved: HiddenSolution) -> Posterior:
    """A rate of zero gets an upper bound. One that is held down has no interval to speak of."""
    free, switches = posterior.free.copy(), posterior.switches.copy()
    expected, precision = np.zeros(columns.size), posterior.precision.toarray()
    for span in (columns.of[owner] for owner in never_occurring(solved)):
        free[span], switches[span] = False, 0.0
        # The gradient of the likelihood bounds the rate, as expected switches would.
        expected[span.start] = max(-np.asarray(posterior.gradient)[span.start], 1e-300)
    if held := [columns.of[owner].start for owner in too_fast(solved)]:
        # What the barrier lent them goes, and so does what that lent the rates that go with them.
        shared = posterior.factor_without(held).whiten(precision[held])
        precision[np.ix_(held, held)] = shared @ shared.T + 1e-4 * np.eye(len(held))
    changes = {"free": free, "switches": switches, "expected_in_empty": expected}
    return dataclasses.replace(posterior, precision=sparse.csr_array(precision), **changes)


def of_rates(joint: Posterior, solved: HiddenSolution) -> list[Posterior]:
    """The rates' columns come first. The others are integrated out."""
    if not (owners := tuple(_intercepts(solved))):
        return []
    columns = Columns(solved.objective.coordinates.columns.model, owners)
    rates = joint.without_the_rest(columns.size)
    posterior = dataclasses.replace(rates, owners=owners, band=columns.band)
    return [_with_edges(posterior, columns, solved)]


def _uncertainty_of(joint: Posterior, rows: np.ndarray) -> Uncertainty:
    estimated = uncertainty([(joint, sparse.csr_array(np.atleast_2d(rows)))])
    return estimated._replace(error=np.where(estimated.error > 0, estimated.error, np.nan))


def _of_probability(
    coordinates: Coordinates, joint: Posterior, coef: np.ndarray, column: int, probability: float
) -> tuple[float, float, float]:
    """Return its standard error and interval, by way of the angle whose squared sine it is."""
    row, angle = 1.0 * (np.arange(len(coef)) == column), np.arcsin(np.sqrt(min(probability, 1)))
    for group in (group for group in coordinates.groups if column in group):
        rest = np.where(np.isin(np.arange(len(coef)), group), coef, 0) * (1 - row)
        length = np.linalg.norm(rest)
        if not length:
            return 0.0, probability, probability
        row = np.sign(coef[column]) * length * row - abs(coef[column]) * rest / length
    estimated = _uncertainty_of(joint, row)
    ends = np.sin(np.clip(angle + np.array([-1, 1]) * estimated.margin[0], 0, np.pi / 2)) ** 2
    return float(np.sin(2 * angle) * estimated.error[0]), *ends


def _of_number(
    coordinates: Coordinates, joint: Posterior, coef: np.ndarray, place: Place, value: float
) -> tuple[float, float, float]:
    column = coordinates.columns.of[place.owner].start
    if coordinates.is_root[column] or coordinates.is_angle[column]:
        return _of_probability(coordinates, joint, coef, column, value)
    if coordinates.beyond(coef)[column]:
        return np.nan, np.nan, np.nan
    estimated = _uncertainty_of(joint, coordinates.unit * (np.arange(len(coef)) == column))
    ends = from_link(
        place.link, to_link(place.link, value) + np.array([-1, 1]) * estimated.margin[0]
    )
    derivative = value if place.link in ("log", "odds") else 1.0
    return float(estimated.error[0] * derivative), *np.asarray(ends)


def _of_part(
    coordinates: Coordinates, joint: Posterior, coef: np.ndarray, slot: Slot
) -> list[tuple]:
    """The rows are on the scale of the link. A random term has one for its standard deviation."""
    (state, name), part, span, first = slot
    rows = np.eye(part.size, len(coef), span.start)
    rows -= 0 if part.factors else (joint.shift * (coordinates.columns.intercept == first))[None]
    estimated = _uncertainty_of(joint, rows)
    unit, estimates = coordinates.unit[first], np.ravel(part.coef)
    columns = (
        estimates,
        unit * estimated.error,
        *(estimates + side * unit * estimated.margin for side in (-1, 1)),
    )
    table = [(state, *row) for row in zip(coefficient_names(slot), *columns, strict=True)]
    for basis in (basis for basis in part.factors if isinstance(basis, Random)):
        ends = unit * np.array(sd_interval(joint, span, coef[span], float(basis.sd) / unit))
        table.append((state, f"{name}.{part.label}.sd", float(basis.sd), np.nan, *ends))
    return table


def rows_of_parameters(model: Model, joint: Posterior, solved: HiddenSolution) -> list[tuple]:
    coordinates, coef, rows = solved.objective.coordinates, solved.estimate.coef, []
    slots = Columns(flattened(model), coordinates.columns.owners).slots
    at_zero, zero_counts = always_zero(model), _zero_counts(model, solved)
    unmeasured = never_measured(model, solved)
    shrunk = [(place.variable, place.state) for place in collapsed(coordinates, coef)]
    for place, value in parameters_of(model).items():
        key = place.variable or "", place.state
        if isinstance(value, Term):
            for slot in (slot for slot in slots if slot.owner == place.owner):
                rows += _of_part(coordinates, joint, coef, slot)
        elif key in zero_counts:
            # The exact bound for a Poisson mean, given no event.
            rows.append((*place.owner, 0.0, np.nan, 0.0, -np.log(0.025) / zero_counts[key]))
        elif key in shrunk and place.name != "zero":
            # A standard deviation that is merely held would make the mean seem exact.
            rows.append((*place.owner, float(value), np.nan, np.nan, np.nan))
        elif span := coordinates.columns.of.get(place.owner):
            is_idle = key in unmeasured or (key in at_zero and place.name != "zero")
            summary = float(value), *_of_number(coordinates, joint, coef, place, float(value))
            is_free = joint.free[span.start] or place.link in ("odds", "logit")
            rows.append((*place.owner, *(summary if is_free and not is_idle else [np.nan] * 4)))
    return rows
