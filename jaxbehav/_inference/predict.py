"""The linear predictor of a fitted transition at covariate values that a user gives."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy.sparse as sparse

from .._data.long_table import as_name
from .._errors import InputError, listing
from .._model.categories import ANIMAL, RECORDING, Categorical, Random
from .._model.model import Model, Transition, leader_of
from .._model.term import Basis, flat_coef
from .reading.nodes import in_chunks
from .solving.columns import Columns
from .solving.posterior import Posterior
from .solving.rows import Block, centered_design, structure_of

_ROWS_AT_ONCE = 1024
# With no switch seen, the expected number is below this with 97.5% confidence.
_POISSON_BOUND = -np.log(0.025)


class Prediction(NamedTuple):
    """`eta` is NaN where there is no estimate. `room` is NaN except in a tile without switches."""

    eta: np.ndarray
    posterior: Posterior
    rows: sparse.csr_array
    # The factor from the rate that the model holds there to its upper bound.
    room: np.ndarray


def as_table(at: Any) -> pd.DataFrame:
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


def _positions(basis: Categorical, table: pd.DataFrame) -> np.ndarray:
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


def _values(basis: Basis, table: pd.DataFrame) -> np.ndarray:
    if basis.name not in table:
        if isinstance(basis, Random):
            return np.full(len(table), -1.0)
        raise InputError(f"at needs a column {basis.name!r}, but it has {listing(table.columns)}.")
    if isinstance(basis, Categorical):
        return _positions(basis, table)
    try:
        return table[basis.name].to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"at[{basis.name!r}] must be numbers.") from None


def predict(
    model: Model, posteriors: tuple[Posterior, ...], pair: Transition, table: pd.DataFrame
) -> Prediction:
    leader, mirror = leader_of(model, pair)
    posterior = next(posterior for posterior in posteriors if leader in posterior.leaders)
    columns, term = Columns(model, posterior.leaders, posterior.shift), model.rates[leader]
    own = columns.of[leader]
    values = {b.key: _values(b, table) * (-1 if b.key in mirror else 1) for b in term.bases}
    missing = np.isnan([np.zeros(len(table)), *values.values()]).any(axis=0)
    matrices = [sparse.csr_array((0, columns.size))]
    with jax.enable_x64(True):
        for (chunk, _), used in in_chunks((values, missing), _ROWS_AT_ONCE):
            entries = centered_design(
                structure_of(term), chunk, posterior.shift[own], _ROWS_AT_ONCE
            )
            index, heights = (np.array(entry)[:, :used] for entry in entries)
            matrices.append(
                Block(index + own.start, heights, None, None, None).matrix(columns.size)
            )
    rows: Any = sparse.vstack(matrices, format="csr")
    coef = np.zeros(columns.size)
    coef[own] = flat_coef(term)
    coef[own.start] += coef @ posterior.shift

    def is_tiling(part: Any) -> bool:
        return all(basis.is_discrete and not isinstance(basis, Random) for basis in part.factors)

    tiled = columns.spread([is_tiling(slot.part) for slot in columns.slots])
    unvisited = tiled & (posterior.exposure == 0) & (posterior.switches == 0)
    eta = np.where(missing | (abs(rows) @ unvisited > 0), np.nan, rows @ coef)
    empty = posterior.expected_in_empty > 0
    rooms = np.divide(
        _POISSON_BOUND, posterior.expected_in_empty, out=np.ones(columns.size), where=empty
    )
    room = np.where(abs(rows) @ empty > 0, np.exp(abs(rows) @ np.log(rooms)), np.nan)
    return Prediction(eta, posterior, rows, room)
