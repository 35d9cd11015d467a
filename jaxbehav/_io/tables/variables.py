"""The states and the variables in the columns of a table."""

import re
from collections.abc import Container, Iterable

import numpy as np

from ..._data.long_table import RESERVED
from ..._errors import listing
from ..options import IN_MEMORY, Notes
from . import cells
from .headers import Layout, key
from .table import Table


def read_states(table: Table, column: int) -> np.ndarray:
    """A column of states, with "" where there is none."""
    codes, labels = table.labels(column)
    names = ["" if cells.folded(name) in cells.NEVER_A_NAME else name for name in labels]
    if code := _code_for_no_label(set(names) - {""}):
        table.notes.warn(
            f"{code} in the column {table.names[column]!r} was read as no label, so the state is "
            "unknown there. If it is a state, give it another name."
        )
        names = ["" if name == code else name for name in names]
    for name in names:
        if name and cells.folded(name) in cells.MISSING:
            table.notes.add(
                f"{name!r} was kept as a state. If it means unknown, use "
                f"tracks.label({{{name!r}: None}})."
            )
    note_lookalikes(table.notes, names, "states")
    return np.array(names, dtype=object)[codes]


def _code_for_no_label(names: set[str]) -> str | None:
    """The only negative number, if it is -1 or -99. Among 0 and 1, -1 may be a direction."""
    negative = [name for name in names if re.fullmatch(r"-\d+", name)]
    if len(negative) != 1 or names <= {"-1", "0", "1"}:
        return None
    return negative[0] if re.fullmatch("-1|-99+", negative[0]) else None


def note_lookalikes(notes: Notes, names: Iterable[str], what: str) -> None:
    """Warn of names that differ only in case or a full stop, which is most often a slip."""
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        groups.setdefault(cells.folded(name).rstrip("."), []).append(name)
    if alike := [name for group in groups.values() if len(group) > 1 for name in group]:
        notes.warn(
            f"the {what} {listing(alike)} differ only in letter case, width or a full stop, and "
            "were kept apart. If they are the same, give them one spelling."
        )


def read_variable(table: Table, column: int) -> np.ndarray:
    """A column of numbers if most of its cells are numbers, and of categories otherwise."""
    values, other = table.try_numbers(column)
    texts, numbers = other.sum(), np.isfinite(values).sum()
    # Grades are one digit or one letter each, as Argos's classes are.
    are_grades = texts and all(len(text.strip()) < 2 for text in table.distinct(column)[1])
    if 10 * texts > numbers or are_grades:
        if texts < numbers and not are_grades:
            table.notes.warn(
                f"{table.place(np.argmax(other), column)} is not a number ({texts:,} such cells), "
                "so the whole column was read as categories."
            )
        text = table.text(column)
        return np.where(np.isin(text, ["", "NaN", "nan", "#N/A"]), None, text)  # pyright: ignore
    if other.any():
        table.notes.warn(
            f"{table.place(np.argmax(other), column)} is not a number, and counts as "
            f"missing ({other.sum():,} such cells)."
        )
    return table.without_codes(column, values)


def variable_name(table: Table, column: int) -> str:
    """A file's names are put in lower case. A DataFrame's are the user's own, and are kept."""
    name = " ".join(cells.name(table.names[column]).split())
    return name if table.notes.label == IN_MEMORY else name.lower()


def requested_variables(layout: Layout, vocabulary: Container[str]) -> dict[str, np.ndarray]:
    """Read the state, and the variables that `columns=` names."""
    named = {n: read_variable(layout.table, layout[n]) for n in layout.roles if n not in vocabulary}
    if "state" in layout:
        named["state"] = read_states(layout.table, layout["state"])
    return named


def other_variables(table: Table, columns: list[int]) -> dict[str, np.ndarray]:
    """Read these columns as variables."""
    variables = {}
    for column in columns:
        name = variable_name(table, column)
        if key(name).startswith(("unnamed", "indexlevel")) or table.is_empty(column).all():
            continue
        if name in (*RESERVED, "x", "y", "z", *variables):
            table.notes.warn(f"the column {name!r} was left out, as its name is taken.")
        else:
            variables[name] = read_variable(table, column)
    return variables
