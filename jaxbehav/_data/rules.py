"""Columns and states from a user's rule."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._errors import InputError, listing, require_positive, unknown, warn
from .failed_fixes import skipping_failed
from .long_table import Label, as_name, encode
from .recording import UNKNOWN, Recording, stretches, usual_step

# A column for the long table, or a function that makes one from it.
Rule = ArrayLike | Callable[[pd.DataFrame], ArrayLike]
# From old states to new ones. A mapping's key type is invariant, so it is left open.
Renaming = Mapping[Any, Label]


def column_from(rule: Rule, table: pd.DataFrame, name: str) -> pd.Series:
    try:
        values = cast(Any, rule(table) if callable(rule) else rule)
    except (KeyError, AttributeError) as error:
        raise InputError(
            f"The rule for {name!r} failed: {error}. The columns are {listing(table.columns)}."
        ) from error
    if np.ndim(values) == 0:
        values = [values] * len(table)
    if np.shape(values) != (len(table),):
        raise InputError(
            f"{name!r} needs one value for each of the {len(table)} rows of to_dataframe(), "
            f"but it has the shape {np.shape(values)}."
        )
    if isinstance(values, pd.Series) and values.index.sort_values().equals(table.index):
        return values.sort_index()
    return pd.Series(values).reset_index(drop=True)


def _watched(table: pd.DataFrame, read: set[str]) -> pd.DataFrame:
    """The table, adding to `read` each column that is taken from it or from a copy."""

    class DataFrame(pd.DataFrame):
        @property
        def _constructor(self) -> type[pd.DataFrame]:
            return DataFrame

        def __getitem__(self, key: Any) -> Any:
            keys = key if isinstance(key, list) else [key]
            read.update(name for name in keys if isinstance(name, str))
            return super().__getitem__(key)

    return DataFrame(table)


def states_from(
    rule: Rule | Renaming, table: pd.DataFrame, present: tuple[str, ...], variables: tuple[str, ...]
) -> tuple[tuple[str, ...], np.ndarray, list[str]]:
    """The names of the states, their code in each row, and notes."""
    if isinstance(rule, Mapping):
        renamed: Any = {as_name(old): new for old, new in rule.items()}
        for old in renamed.keys() - set(present):
            raise InputError(unknown("state", old, present))
        codes, states = encode(table["state"].map(lambda s: renamed.get(s, s)), sort=True)
        return states, codes, []
    if isinstance(rule, str):
        raise InputError(
            f"label takes a function of the table, not the text {rule!r}. For example: "
            'lambda d: np.where(d.speed < 2, "still", "moving").'
        )
    read: set[str] = set()
    codes, states = encode(column_from(rule, _watched(table, read), "state"), sort=True)
    # A comparison with NaN is False, which would label a lost animal as if it had been seen.
    missing = table[list(variables)].isna()
    if seen := read & set(variables):
        codes[missing[list(seen)].to_numpy().any(axis=1)] = UNKNOWN
    elif "state" not in read and (doubtful := missing.loc[codes != UNKNOWN]).any(axis=None):
        note = (
            f"{doubtful.any(axis=1).sum():,} rows got a state though they lack one of "
            f"{listing(doubtful.columns[doubtful.any()], 5)}. If the rule needs those, give None "
            "there: a comparison with NaN is False, not unknown."
        )
        warn(note)
        return states, codes, [note]
    return states, codes, []


def least_durations(
    min_duration: float | Mapping[str, float], states: tuple[str, ...]
) -> np.ndarray:
    """One for each state."""
    if not isinstance(min_duration, Mapping):
        min_duration = dict.fromkeys(states, min_duration)
    least = {as_name(s): d and require_positive("min_duration", d) for s, d in min_duration.items()}
    for state in sorted(least.keys() - set(states)):
        warn(
            "min_duration names a state that the rule never gave. "
            + unknown("state", state, states)
        )
    return np.array([least.get(state, 0.0) for state in states], dtype=float)


def without_short_bouts(recording: Recording, least: np.ndarray, exact_times: bool) -> Recording:
    """A short bout takes the state before it. One that is cut short cannot be judged."""
    fixes = skipping_failed(recording)
    line = stretches(fixes, recording.state != UNKNOWN, exact_times, None)
    if not least.any() or not len(line.time):
        return recording
    state = line.take(recording.state)
    first = np.flatnonzero(np.r_[True, ~line.joined | (np.diff(state) != 0)])
    last = np.r_[first[1:], len(state)] - 1
    ended = np.r_[line.joined, False][last]
    frame = 0.0 if exact_times else np.nan_to_num(usual_step(fixes))
    duration = line.time[last + ended] - line.time[first] + frame * ~ended
    slack = 4 * np.spacing(np.abs(line.time).max())
    long = np.repeat(duration + slack >= least[state[first]] * (1 - 1e-9), last - first + 1)
    held = np.nan_to_num(line.held(state, long), nan=UNKNOWN).astype(state.dtype)
    held[np.repeat(~ended, last - first + 1) & (held != state)] = UNKNOWN
    return recording.replace(state=line.spread(held, UNKNOWN))
