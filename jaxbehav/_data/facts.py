"""Facts about animals or recordings, such as a treatment, as variables."""

import collections
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._errors import InputError, listing, warn
from .long_table import as_name, as_variable, check_variable_name
from .recording import Recording
from .tracks import Tracks

SPELT_APART = "which count as different groups"


def ranges_of(recording: Recording, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each animal's least and greatest value."""
    values = recording.variables[name]
    return np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)


def is_fact(tracks: Tracks, name: str) -> bool:
    """Whether a variable stays the same for each animal throughout each recording."""
    ranges = (ranges_of(recording, name) for recording in tracks.recordings)
    return not any((low < high).any() for low, high in ranges)


def _note_on_rows(lacking: Sequence[str], unused: Sequence[str]) -> list[str]:
    others = f" Its rows {listing(unused)} match nothing: check their spelling." * bool(unused)
    return [f"The table of facts has no row for {listing(lacking)}, so theirs are missing.{others}"]


def _notes_on_spelling(name: str, levels: Sequence[str]) -> list[str]:
    """Values that differ only in case or spacing are kept apart, as genotypes Aa and AA must be."""
    alike = collections.defaultdict(list)
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().replace("_", " ")
        alike["".join(plain.split()).rstrip(".")].append(level)
    return [
        f"The fact {name!r} has the values {listing(spellings)}, {SPELT_APART}. If they are one, "
        "spell them alike."
        for spellings in alike.values()
        if len(spellings) > 1
    ]


def with_facts(tracks: Tracks, table: pd.DataFrame) -> Tracks:
    """Add each column as a variable, matching rows on the columns recording and animal."""
    keys = [name for name in ("recording", "animal") if name in table]
    facts = [str(name) for name in table.columns if name not in keys]
    if not facts:
        raise InputError("The table has no column of facts beside those that name its rows.")
    for name in facts:
        check_variable_name(name)
        if name in ("x", "y"):
            raise InputError(f"A fact called {name!r} would replace the positions. Rename it.")
    table = table.drop_duplicates()
    names = list(zip(*([as_name(value) for value in table[key]] for key in keys), strict=True))
    rows: dict[tuple[str, ...], int] = {}
    for row, name in enumerate(names):
        if rows.setdefault(name, row) != row:
            raise InputError(
                f"Two rows give different facts for the {'/'.join(keys)} {'/'.join(name)!r}. "
                "Keep one, or add the column recording or animal that tells them apart."
            )
    wanted = {
        recording.name: [
            tuple({"recording": recording.name, "animal": animal}[key] for key in keys)
            for animal in recording.animals
        ]
        for recording in tracks.recordings
    }
    needed = list(dict.fromkeys(name for group in wanted.values() for name in group))
    lacking = ["/".join(name) for name in needed if name not in rows]
    if len(lacking) == len(needed):
        raise InputError(
            f"No row matches: the table has the {'/'.join(keys)} {listing(map('/'.join, names), 5)}"
            f", and the tracks have {listing(lacking, 5)}. Use the same names in both."
        )
    # Rows about other animals must not add levels that the tracks never show.
    used = [name for name in needed if name in rows]
    table, rows = table.iloc[[rows[name] for name in used]], {n: i for i, n in enumerate(used)}
    columns = {name: as_variable(table[name]) for name in facts}
    recordings = []
    for recording in tracks.recordings:
        index = [rows.get(name, -1) for name in wanted[recording.name]]
        grids = {}
        for name, (values, _) in columns.items():
            grid = np.broadcast_to(np.r_[values, np.nan][index], recording.state.shape)
            present = recording.present
            grids[name] = grid if present is None else np.where(present, grid, np.nan)
        recordings.append(recording.replace(variables={**recording.variables, **grids}))
    unused = ["/".join(name) for name in names if name not in rows]
    notes = _note_on_rows(lacking, unused) if lacking else []
    for name, (_, found) in columns.items():
        notes += _notes_on_spelling(name, found or ())
    for note in notes:
        warn(note)
    levels = {name: found for name, found in tracks.levels.items() if name not in facts}
    return tracks.replace(
        recordings=tuple(recordings),
        variables=tuple(dict.fromkeys((*tracks.variables, *facts))),
        levels=levels | {name: found for name, (_, found) in columns.items() if found is not None},
        notes=(*tracks.notes, *notes),
    )
