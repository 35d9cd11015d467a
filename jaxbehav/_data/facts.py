"""Facts about animals or recordings, such as a treatment, as variables."""

import collections
import unicodedata
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .._errors import InputError, listing, warn
from .._notes import Kind, Note
from .long_table import as_name, as_variable, check_variable_name
from .recording import Recording
from .tracks import Tracks

# The recording, the animal or both, as far as the table names them.
_Name = tuple[str, ...]


def ranges_of(recording: Recording, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return each animal's least and greatest value."""
    values = recording.variables[name]
    return np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)


def is_fact(tracks: Tracks, name: str) -> bool:
    """Whether a variable stays the same for each animal throughout each recording."""
    ranges = (ranges_of(recording, name) for recording in tracks.recordings)
    return not any((low < high).any() for low, high in ranges)


def _note_on_rows(lacking: Sequence[str], unused: Sequence[str]) -> list[str]:
    note = f"The table of facts has no row for {listing(lacking)}, so theirs are missing."
    if unused:
        note += f" Its rows {listing(unused)} match nothing: check their spelling."
    return [note]


def _notes_on_spelling(name: str, levels: Sequence[str]) -> list[str]:
    """Values that differ only in case or spacing are kept apart, as genotypes Aa and AA must be."""
    alike = collections.defaultdict(list)
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().replace("_", " ")
        alike["".join(plain.split()).rstrip(".")].append(level)
    return [
        Note(
            f"The fact {name!r} has the values {listing(spellings)}, which count as different "
            "groups. If they are one, spell them alike.",
            Kind.SPELLING,
        )
        for spellings in alike.values()
        if len(spellings) > 1
    ]


def _fact_columns(table: pd.DataFrame, keys: Sequence[str]) -> list[str]:
    facts = [str(name) for name in table.columns if name not in keys]
    if not facts:
        raise InputError("The table has no column of facts beside those that name its rows.")
    for name in facts:
        check_variable_name(name)
        if name in ("x", "y"):
            raise InputError(f"A fact called {name!r} would replace the positions. Rename it.")
    return facts


def _row_numbers(table: pd.DataFrame, keys: Sequence[str]) -> dict[_Name, int]:
    """Find the row of each name, and refuse a name that has two."""
    names = zip(*([as_name(value) for value in table[key]] for key in keys), strict=True)
    rows: dict[_Name, int] = {}
    for row, name in enumerate(names):
        if rows.setdefault(name, row) != row:
            raise InputError(
                f"Two rows give different facts for the {'/'.join(keys)} {'/'.join(name)!r}. "
                "Keep one, or add the column recording or animal that tells them apart."
            )
    return rows


def _names_in(recording: Recording, keys: Sequence[str]) -> list[_Name]:
    """Give each animal the name of the row that holds its facts."""
    return [
        tuple({"recording": recording.name, "animal": animal}[key] for key in keys)
        for animal in recording.animals
    ]


def _matched(
    tracks: Tracks, table: pd.DataFrame, keys: Sequence[str]
) -> tuple[dict[_Name, int], list[str]]:
    """The rows that the tracks need, and a note on any that the table lacks."""
    rows = _row_numbers(table, keys)
    needed = dict.fromkeys(name for each in tracks.recordings for name in _names_in(each, keys))
    lacking = ["/".join(name) for name in needed if name not in rows]
    if len(lacking) == len(needed):
        raise InputError(
            f"No row matches: the table has the {'/'.join(keys)} {listing(map('/'.join, rows), 5)}"
            f", and the tracks have {listing(lacking, 5)}. Use the same names in both."
        )
    unused = ["/".join(name) for name in rows if name not in needed]
    notes = _note_on_rows(lacking, unused) if lacking else []
    return {name: rows[name] for name in needed if name in rows}, notes


def _with_constants(
    recording: Recording, facts: Mapping[str, np.ndarray], rows: Sequence[int]
) -> Recording:
    """Each animal gets the values of its row throughout. The row -1 gives NaN."""
    grids = {}
    for name, values in facts.items():
        grid = np.broadcast_to(np.r_[values, np.nan][rows], recording.state.shape)
        present = recording.present
        grids[name] = grid if present is None else np.where(present, grid, np.nan)
    return recording.replace(variables={**recording.variables, **grids})


def with_facts(tracks: Tracks, table: pd.DataFrame) -> Tracks:
    """Add each column as a variable, matching rows on the columns recording and animal."""
    keys = [name for name in ("recording", "animal") if name in table]
    facts = _fact_columns(table, keys)
    table = table.drop_duplicates()
    used, notes = _matched(tracks, table, keys)
    # Rows about other animals must not add levels that the tracks never show.
    table, rows = table.iloc[list(used.values())], {name: i for i, name in enumerate(used)}
    values, levels = {}, {name: old for name, old in tracks.levels.items() if name not in facts}
    for name in facts:
        values[name], its_levels = as_variable(table[name])
        if its_levels is not None:
            levels[name] = its_levels
            notes += _notes_on_spelling(name, its_levels)
    recordings = [
        _with_constants(each, values, [rows.get(name, -1) for name in _names_in(each, keys)])
        for each in tracks.recordings
    ]
    for note in notes:
        warn(note)
    return tracks.replace(
        recordings=tuple(recordings),
        variables=tuple(dict.fromkeys((*tracks.variables, *facts))),
        levels=levels,
        notes=(*tracks.notes, *notes),
    )
