"""Predictions of a fitted model: the linear predictor, and the design that gives its error.

`predict` works at covariate values that a user gives, and `predictions_along` at each row of some
tracks.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy.sparse as sparse

from .._data.long_table import as_name
from .._data.recording import Recording
from .._data.tracks import Tracks
from .._errors import InputError, listing
from .._model.categories import ANIMAL, RECORDING, CategoricalBasis, Random
from .._model.design import rate_and_log_derivative
from .._model.model import Model, Transition, owner_of
from .._model.term import Basis, Part, Term, flat_coef
from .._model.trainable import TRAINABLE, vector_of, with_vector
from .._rows.plan import plan_cutting, require_fitted_levels
from .._rows.rows import Rows, rows_along
from .columns import Columns
from .posterior import Posterior, uncertainty
from .sparse_design import design_at, design_in, sparse_rows

# With no switch seen, the expected number is below this with 97.5% confidence.
_POISSON_BOUND = -np.log(0.025)


class Prediction(NamedTuple):
    """`eta` is NaN where there is no estimate. `room` is NaN except in a tile without switches."""

    eta: np.ndarray
    posterior: Posterior
    rows: sparse.csr_array
    # The factor from the rate that the model holds there to its upper bound.
    room: np.ndarray


def as_table(at: object) -> pd.DataFrame:
    if isinstance(at, pd.DataFrame):
        return at.reset_index(drop=True)
    if at is not None and not isinstance(at, Mapping):
        raise InputError("at must be a dict or a DataFrame, with a column for each covariate.")
    if not at:
        return pd.DataFrame(index=range(1))
    columns = {name: np.atleast_1d(np.asarray(values)) for name, values in at.items()}
    length = max((len(values) for values in columns.values() if len(values) != 1), default=1)
    for name, values in columns.items():
        if values.ndim > 1 or len(values) not in (1, length):
            raise InputError(
                f"at[{name!r}] must be one value or {length}, not the shape {values.shape}."
            )
    return pd.DataFrame({name: np.resize(values, length) for name, values in columns.items()})


def _positions(basis: CategoricalBasis, table: pd.DataFrame) -> np.ndarray:
    names = [as_name(int(v) if isinstance(v, bool | np.bool_) else v) for v in table[basis.name]]
    if basis.field == ANIMAL:
        if RECORDING in table:
            names = [f"{as_name(r)}/{a}" for r, a in zip(table[RECORDING], names, strict=True)]
        else:
            for label in set(names) - set(basis.levels or ()):
                matches = [level for level in basis.levels or () if level.endswith(f"/{label}")]
                if len(matches) > 1:
                    raise InputError(
                        f'Animal {label!r} could be {listing(matches)}. Give "recording" too.'
                    )
                names = [matches[0] if matches and name == label else name for name in names]
    positions = basis.positions(names).astype(np.float64)
    unusable = table[basis.name].isna().to_numpy() | (
        (positions < 0) & (not isinstance(basis, Random))
    )
    return np.where(unusable, np.nan, positions)


def covariate_values(basis: Basis, table: pd.DataFrame) -> np.ndarray:
    if basis.name not in table:
        if isinstance(basis, Random):
            return np.full(len(table), -1.0)
        raise InputError(f"at needs a column {basis.name!r}, but it has {listing(table.columns)}.")
    if isinstance(basis, CategoricalBasis):
        return _positions(basis, table)
    try:
        return table[basis.name].to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"at[{basis.name!r}] must be numbers.") from None


def values_in(
    table: pd.DataFrame, bases: Iterable[Basis], mirror: tuple[str, ...]
) -> dict[str, np.ndarray]:
    return {b.key: covariate_values(b, table) * (-1 if b.key in mirror else 1) for b in bases}


def posterior_of(posteriors: tuple[Posterior, ...], owner: Transition) -> Posterior:
    return next(posterior for posterior in posteriors if owner in posterior.owners)


def centered_rows(
    columns: Columns, owner: Transition, index: np.ndarray, heights: np.ndarray
) -> sparse.csr_array:
    """Return a transition's design, as a matrix over all the columns."""
    index = index + np.int32(columns.of[owner].start)
    return sparse_rows(index, heights - columns.shift[index], columns.size)


def design_rows(
    columns: Columns, owner: Transition, values: dict[str, np.ndarray], count: int
) -> sparse.csr_array:
    with jax.enable_x64(True):
        return centered_rows(columns, owner, *design_at(columns.model.rates[owner], values, count))


def estimates_in(
    columns: Columns, posterior: Posterior, rows: sparse.csr_array
) -> tuple[np.ndarray, ...]:
    """Return which rows lie in a tile that was never visited, and their `Prediction.room`."""

    def is_tiling(part: Part) -> bool:
        return all(basis.is_discrete and not isinstance(basis, Random) for basis in part.factors)

    tiled = columns.spread([is_tiling(slot.part) for slot in columns.slots])
    unvisited = tiled & (posterior.exposure == 0) & (posterior.switches == 0)
    empty = posterior.expected_in_empty > 0
    rooms = np.divide(
        _POISSON_BOUND, posterior.expected_in_empty, out=np.ones(columns.size), where=empty
    )
    room = np.where(abs(rows) @ empty > 0, np.exp(abs(rows) @ np.log(rooms)), np.nan)
    return abs(rows) @ unvisited > 0, room


def prediction_from(
    columns: Columns, posterior: Posterior, rows: sparse.csr_array, missing: np.ndarray | np.bool_
) -> Prediction:
    unvisited, room = estimates_in(columns, posterior, rows)
    eta = np.where(missing | unvisited, np.nan, rows @ columns.given())
    return Prediction(eta, posterior, rows, room)


def predict(
    model: Model, posteriors: tuple[Posterior, ...], pair: Transition, table: pd.DataFrame
) -> Prediction:
    owner, mirror = owner_of(model, pair)
    posterior = posterior_of(posteriors, owner)
    columns = Columns(model, posterior.owners, posterior.shift)
    values = values_in(table, model.rates[owner].bases, mirror)
    missing = np.isnan([np.zeros(len(table)), *values.values()]).any(axis=0)
    rows = design_rows(columns, owner, values, len(table))
    return prediction_from(columns, posterior, rows, missing)


def rate_intervals(link: str, eta: np.ndarray, margin: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Return the rate and the ends of its interval, as 3 × rows."""
    with np.errstate(invalid="ignore"):
        rate, lower, upper = (
            rate_and_log_derivative(link, eta + m)[0] for m in (0, -margin, margin)
        )
    unbounded = np.isinf(margin) & ~np.isnan(eta)
    lower[unbounded], upper[unbounded] = 0.0, np.inf
    bounded = ~np.isnan(room * eta)
    upper[bounded] = rate[bounded] * room[bounded]
    rate[bounded] = lower[bounded] = 0.0
    return np.stack([rate, lower, upper])


def rate_columns(link: str, pair: Transition, prediction: Prediction) -> dict[str, Any]:
    """Return the columns source, target, rate, lower and upper."""
    eta, posterior, rows, room = prediction
    ends = rate_intervals(link, eta, uncertainty([(posterior, rows)]).margin, room)
    return dict(zip(("source", "target", "rate", "lower", "upper"), (*pair, *ends), strict=True))


def _places(recording: Recording, cell: np.ndarray, first: int) -> pd.DataFrame:
    row, animal = np.divmod(cell, len(recording.animals))
    places = {"recording": recording.name, "time": recording.time[row]}
    places["animal"] = np.array(recording.animals, dtype=object)[animal]
    return pd.DataFrame(places, index=first + cell)


def _nudged(model: Model, posteriors: tuple[Posterior, ...]) -> list[tuple[float, Model, Model]]:
    """Return for each trainable parameter a small step, and the model that far to either side.

    Along tracks a covariate's value is uncertain too. Central differences carry that into the
    interval, by the delta method.
    """
    if not posteriors or TRAINABLE not in posteriors[0].owners:
        return []
    vector = vector_of(model)
    precisions = posteriors[0].precision.diagonal()[-len(vector) :]
    steps = 1e-4 * np.fmin(np.maximum(precisions, 1e-300) ** -0.5, np.abs(vector) + 1)
    return [
        (step.sum(), with_vector(model, vector - step), with_vector(model, vector + step))
        for step in np.diag(steps)
    ]


def _predictor(term: Term, rows: Rows, mirror: tuple[str, ...]) -> np.ndarray:
    index, heights, _ = design_in(term, rows.scene, mirror)
    return (flat_coef(term)[index] * heights).sum(axis=0)


def _prediction(
    model: Model, posteriors: tuple[Posterior, ...], pair: Transition, rows: Rows
) -> Prediction:
    owner, mirror = owner_of(model, pair)
    posterior = posterior_of(posteriors, owner)
    columns = Columns(model, posterior.owners, posterior.shift)
    index, heights, missing = design_in(model.rates[owner], rows.scene, mirror)
    missing = missing | np.isnan([rows.exposure, *rows.scene.me.values()]).any(axis=0)
    design = centered_rows(columns, owner, index, heights)
    prediction = prediction_from(columns, posterior, design, missing)
    if columns.parameters is None:
        return prediction
    derivatives = np.zeros((len(missing), columns.size - columns.parameters.start))
    for number, (step, *nudged) in enumerate(_nudged(model, posteriors)):
        low, high = (_predictor(near.rates[owner], rows, mirror) for near in nudged)
        derivatives[:, number] = (high - low) / (2 * step)
    design = sparse.hstack([design[:, : columns.parameters.start], sparse.csr_array(derivatives)])
    return prediction._replace(rows=sparse.csr_array(design))


def predictions_along(
    model: Model, posteriors: tuple[Posterior, ...], tracks: Tracks, max_gap: float | None
) -> Iterator[tuple[pd.DataFrame, Transition, Prediction]]:
    """Yield each transition's rows in its source state, indexed by their order in the tracks."""
    nearby = [near for _, *both in _nudged(model, posteriors) for near in both]
    plan, first = plan_cutting([model, *nearby], tracks, max_gap), 0
    for recording in tracks.recordings:
        for rows in rows_along(recording, plan, tracks.exact_times):
            require_fitted_levels(model, rows.scene)
            table = _places(recording, np.asarray(rows.tag), first)
            for pair in (pair for pair in model.transitions if pair[0] == rows.source):
                yield table, pair, _prediction(model, posteriors, pair, rows)
        first += recording.state.size
