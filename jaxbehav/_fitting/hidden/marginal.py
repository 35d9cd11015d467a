"""What is known of the rates, and of the other parameters, when neither are the states."""

import dataclasses

import numpy as np
import pandas as pd
import scipy.sparse as sparse

from ..._likelihoods.columns import Columns, Slot
from ..._likelihoods.hidden.coordinates import Coordinates
from ..._likelihoods.hidden.objective import made_positive
from ..._likelihoods.hidden.terms import Place, flattened, parameters_of
from ..._model.categories import Categorical, Random
from ..._model.distribution import from_link, to_link
from ..._model.model import Model, Transition, terms_of
from ..._model.term import Term
from ..posterior import Posterior, Uncertainty, spread_interval, uncertainty
from ..result import PARAMETER_COLUMNS
from .solve import Solved

# A transition is taken never to occur if fewer switches than this are expected in all the data.
_NEVER = 0.01


def joint_posterior(solved: Solved) -> Posterior:
    """With the observed information at the optimum, and the switches and time that it implies."""
    posterior, information = (
        solved.estimate.posterior,
        solved.objective.information(solved.estimate.coef),
    )
    change = made_positive(information, flip=False) - made_positive(information, flip=True)
    precision = posterior.precision + sparse.csr_array(change)
    totals = {"switches": information.switches, "exposure": information.exposure}
    return dataclasses.replace(posterior, precision=sparse.csr_array(precision), **totals)


def never_occurring(solved: Solved) -> list[Transition]:
    coordinates, gradient = solved.objective.coordinates, solved.estimate.posterior.slope
    information = solved.objective.information(solved.estimate.coef).with_known_states.diagonal()
    switches = solved.objective.information(solved.estimate.coef).switches
    exposure = solved.objective.information(solved.estimate.coef).exposure
    found = []
    for owner in terms_of(coordinates.model):
        first = coordinates.columns.of[owner].start
        expected = exposure[first] * np.exp(solved.estimate.coef[first])
        is_rare = min(expected, switches[first]) < _NEVER and information[first] < _NEVER
        found += [owner] * bool(is_rare and gradient is not None and gradient[first] <= 0)
    return found


def of_rates(joint: Posterior, solved: Solved) -> list[Posterior]:
    """The rates' columns come first. The others are integrated out."""
    coordinates = solved.objective.coordinates
    owners = tuple(terms_of(coordinates.model))
    if not owners:
        return []
    columns = Columns(coordinates.columns.model, owners)
    own, precision = slice(columns.size), joint.precision.toarray()
    others = joint.factor_without(np.arange(columns.size))
    overlap = others.whiten(precision[own])
    kept = {
        f: getattr(joint, f)[own].copy()
        for f in ("shift", "free", "freedom", "switches", "exposure", "expected_in_empty", "slope")
    }
    for owner in never_occurring(solved):
        first = columns.of[owner].start
        kept["free"][columns.of[owner]], kept["switches"][columns.of[owner]] = False, 0.0
        # The slope of the likelihood bounds the rate, as expected switches would.
        kept["expected_in_empty"][first] = max(-kept["slope"][first], 1e-300)
    scores = joint.scores
    scores = None if scores is None else scores[:, own] - others.whiten(scores) @ overlap.T
    posterior = Posterior(
        owners=owners,
        band=columns.band,
        precision=sparse.csr_array(precision[own, own] - overlap @ overlap.T),
        penalty=sparse.csr_array(joint.penalty[own, own]),
        scores=scores,
        random_terms=tuple(term for term in joint.random_terms if term[1] <= columns.size),
        **kept,
    )
    return [posterior]


def _doubt(joint: Posterior, rows: np.ndarray) -> Uncertainty:
    doubt = uncertainty([(joint, sparse.csr_array(np.atleast_2d(rows)))])
    return doubt._replace(error=np.where(doubt.error > 0, doubt.error, np.nan))


def _of_chance(
    coordinates: Coordinates, joint: Posterior, coef: np.ndarray, column: int, chance: float
) -> tuple[float, float, float]:
    """Its error and interval, by way of the angle whose squared sine it is."""
    row, angle = 1.0 * (np.arange(len(coef)) == column), np.arcsin(np.sqrt(min(chance, 1)))
    for group in (group for group in coordinates.groups if column in group):
        rest = np.where(np.isin(np.arange(len(coef)), group), coef, 0) * (1 - row)
        length = np.linalg.norm(rest)
        if not length:
            return 0.0, chance, chance
        row = np.sign(coef[column]) * length * row - abs(coef[column]) * rest / length
    doubt = _doubt(joint, row)
    ends = np.sin(np.clip(angle + np.array([-1, 1]) * doubt.margin[0], 0, np.pi / 2)) ** 2
    return float(np.sin(2 * angle) * doubt.error[0]), *ends


def _of_number(
    coordinates: Coordinates, joint: Posterior, coef: np.ndarray, place: Place, value: float
) -> tuple[float, float, float]:
    column = coordinates.columns.of[place.owner].start
    if coordinates.is_root[column] or coordinates.is_angle[column]:
        return _of_chance(coordinates, joint, coef, column, value)
    if coordinates.beyond(coef)[column]:
        return np.nan, np.nan, np.nan
    doubt = _doubt(joint, coordinates.unit * (np.arange(len(coef)) == column))
    ends = from_link(place.link, to_link(place.link, value) + np.array([-1, 1]) * doubt.margin[0])
    return float(doubt.error[0] * (value if place.link in ("log", "odds") else 1)), *np.asarray(
        ends
    )


def _names(slot: Slot) -> list[str]:
    part, prefix = slot.part, f"{slot.owner[1]}.{slot.part.label}"
    if isinstance(part, Categorical):
        return [f"{prefix}[{level}]" for level in part.levels or ()]
    return [f"{prefix}[{index}]" for index in range(part.size)] if part.shape else [prefix]


def _of_part(
    coordinates: Coordinates, joint: Posterior, coef: np.ndarray, slot: Slot
) -> list[tuple]:
    """On the scale of the link. A random term has a row for its standard deviation too."""
    (state, name), part, own, first = slot
    rows = np.eye(part.size, len(coef), own.start)
    rows -= 0 if part.factors else (joint.shift * (coordinates.columns.intercept == first))[None]
    doubt, unit, estimates = _doubt(joint, rows), coordinates.unit[first], np.ravel(part.coef)
    columns = (
        estimates,
        unit * doubt.error,
        *(estimates + side * unit * doubt.margin for side in (-1, 1)),
    )
    found = [(state, *row) for row in zip(_names(slot), *columns, strict=True)]
    for basis in (basis for basis in part.factors if isinstance(basis, Random)):
        ends = unit * np.array(spread_interval(joint, own, coef[own], float(basis.sd) / unit))
        found.append((state, f"{name}.{part.label}.sd", float(basis.sd), np.nan, *ends))
    return found


def parameters_table(model: Model, joint: Posterior, solved: Solved) -> pd.DataFrame:
    coordinates, coef, rows = solved.objective.coordinates, solved.estimate.coef, []
    slots = Columns(flattened(model), coordinates.columns.owners).slots
    for place, value in parameters_of(model).items():
        if isinstance(value, Term):
            for slot in (slot for slot in slots if slot.owner == place.owner):
                rows += _of_part(coordinates, joint, coef, slot)
        elif place.owner in coordinates.columns.of:
            doubt = _of_number(coordinates, joint, coef, place, float(value))
            rows.append((*place.owner, float(value), *doubt))
    return pd.DataFrame(rows, columns=pd.Index(PARAMETER_COLUMNS))
