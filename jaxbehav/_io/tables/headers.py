"""`Layout`: the header of a table, and the role of each column by its name.

In a wide table, names such as x1 or nose_x also hold an animal or a keypoint.
"""

import dataclasses
import functools
import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ..._errors import InputError, listing, unknown
from ..options import AS_LABELS, FRAME_UNITS, LENGTH_UNITS, SECONDS_IN, Column, ReadingOptions
from . import cells
from .sheets import FrameSheet, Sheet
from .table import NoRows, Table

# For each role, the usual names, best first. They are compared as `key` leaves them.
Vocabulary = Mapping[str, str]
# The columns of each role. With none, a role is taken away.
Roles = dict[str, list[int]]
IDENTITIES = {
    "recording": "recording recordingid observationid video videoid videoname trial trialid "
    "session sessionid file filename",
    "animal": "animal animalid individual individualid individuals subject subjectid trackid "
    "track trackname identity fish fishid mouse mouseid ant antid fly flyid particle actor "
    "trajectory objectid id",
}
STATE = {"state": "state behavior behaviour behaviorname behaviourname syllable label activity"}
CLOCK = {
    "time": "time t trialtime recordingtime elapsedtime elapsed seconds sec timestamp datetime",
    "frame": "frame frames frameidx frameindex framenumber framenum frameno framenr frameid",
    "date": "date",
}
_BRACKETS = re.compile(r"[(\[（［]([^()\[\]]{0,30})[)\]）］]$")
_COORDINATE = re.compile(
    r"(?i)^[xy][\W_\d]|[\W_\d][xy]$|(\b|_)(lat|long?|lng)(\b|_)|latitude|longitude"
)
_SUFFIXES = {*SECONDS_IN, *FRAME_UNITS, *LENGTH_UNITS} - {"m", "d", "h"}
# In "time_of_day" and "steps per min", the last word is not the unit.
_NO_UNIT = re.compile(r"(?i)[ _./](of|the|per|since)[ _./][^\W_]+$")

_WIDE_NAMES = (
    r"(?i)(?P<axis>[xyz])[ _.-]?(?P<owner>\d+)",
    r"(?i)(?P<owner>.+)[ _.-](?P<axis>[xyz])",
    r"(?i)(?P<axis>[xyz])[ _.-](?P<owner>.+)",
    r"(?i)(?P<owner>.*\d)(?P<axis>[xyz])",
    r"(?P<owner>.*[a-z])(?P<axis>[XYZ])",
    r"(?P<axis>[xyz])(?P<owner>[A-Z][a-z].*)",
)
# "v", "a" and "d" are not among them, since they name animals as often as derivatives.
_NOT_POSITIONS = {"vel", "velocity", "speed", "acc", "accel", "acceleration", "delta", "magnetic"}
_CONFIDENCE = ("likelihood", "confidence", "score", "p", "prob", "probability")


class OtherTable(InputError):
    """A table lacks the columns that were looked for, so it may be about something else."""


@functools.lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A column name without case, padding or punctuation."""
    return re.sub(r"[\W_]", "", cells.folded(name))


def words(name: str) -> list[re.Match[str]]:
    """The words and numbers of a name such as "leftEar_2"."""
    return list(re.finditer(r"[A-Z]+(?![^\W\d_A-Z])|[A-Z]?[^\W\d_A-Z]+|\d+", name[:200]))


@functools.lru_cache(maxsize=4096)
def split_unit(name: str) -> tuple[str, str | None]:
    """A name such as "X (cm)" or "time_ms" as the name proper and its unit."""
    if match := _BRACKETS.search(name):
        return name[: match.start()].strip(), cells.folded(match[1])
    match = re.search(r"(?<=.)[ _./]([^\W_]{1,12})$", name)
    if match and cells.folded(match[1]) in _SUFFIXES and not _NO_UNIT.search(name):
        return name[: match.start()].strip(), cells.folded(match[1])
    return name, None


def bare(name: str) -> str:
    """The `key` of a name without its unit."""
    return key(split_unit(name)[0])


def lower_words(name: str) -> list[str]:
    return [word[0].lower() for word in words(name)]


def columns_by_key(names: list[str]) -> dict[str, int]:
    return {key(name): column for column, name in enumerate(names)}


def position(names: list[str], wanted: Column) -> int | None:
    """Find the column that the user called `wanted`, by name or by number from 0."""
    if isinstance(wanted, int | np.integer):
        return int(wanted) if 0 <= wanted < len(names) else None
    for simplify in (str.strip, key, bare):
        spellings = [simplify(name) for name in names]
        if (target := simplify(str(wanted))) and target in spellings:
            return spellings.index(target)
    return None


@dataclasses.dataclass(frozen=True)
class Layout:
    """A table, the columns that play each role or that the user named, and each column's unit.

    `asked` holds the roles that `columns=` settled, which no guess may change. `outdoors` says
    that the positions are on a map.
    """

    table: Table
    roles: Roles
    units: list[str | None]
    asked: frozenset[str]
    outdoors: bool = False

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def __getitem__(self, role: str) -> int:
        if len(self.roles[role]) > 1:
            raise InputError(f"columns= gives several columns for {role!r}, which takes one.")
        return self.roles[role][0]

    def with_table(self, table: Table) -> "Layout":
        return dataclasses.replace(self, table=table)

    def with_names(self, names: list[str]) -> "Layout":
        return self.with_table(dataclasses.replace(self.table, names=names))

    def with_values(self, changes: Mapping[int, np.ndarray]) -> "Layout":
        """Put these values, one for each row that is kept, in these columns."""
        table, columns = self.table, list(self.table.columns)
        for column, values in changes.items():
            columns[column] = pd.Series(values, table.rows).reindex(range(len(columns[column])))
        return self.with_table(dataclasses.replace(table, columns=columns))

    def with_roles(self, **changes: list[int] | None) -> "Layout":
        """Give these roles other columns. None takes a role away."""
        roles = {role: columns for role, columns in (self.roles | changes).items() if columns}
        return dataclasses.replace(self, roles=roles)

    def unused(self) -> list[int]:
        used = {column for columns in self.roles.values() for column in columns}
        return [i for i, name in enumerate(self.table.names) if key(name) and i not in used]

    def free(self) -> list[int]:
        """The columns to which `columns=` gave no role."""
        taken = {column for role in self.asked for column in self.roles.get(role, ())}
        return [column for column in range(len(self.table.names)) if column not in taken]

    def named(self, names: str) -> list[int]:
        """The free columns that have one of these names, in the order of the names."""
        places = _places(self.table.names, self.free())
        return list(dict.fromkeys(c for name in names.split() for c in places.get(name, ())))

    def advice(self, **roles: list[int] | None) -> str:
        """The `columns=` that gives these roles, together with those that the user gave."""
        names, columns = self.table.names, {}
        given = [role for role in self.roles if role in self.asked]
        given += sorted(self.asked - self.roles.keys())
        for role, chosen in ({role: self.roles.get(role) for role in given} | roles).items():
            spelt = [names[c] if position(names, names[c]) == c else c for c in chosen or ()]
            columns[role] = spelt[0] if len(spelt) == 1 else spelt or None
        return f"columns={columns}"

    def describe(self, roles: Iterable[str]) -> str:
        names = {r: [self.table.names[c] or c for c in self.roles[r]] for r in roles if r in self}
        return "; ".join(f"{role} = {listing(spelt)}" for role, spelt in names.items())

    def without_empty_rows(self) -> "Layout":
        return self.with_table(self.table.without_empty_rows())

    def identities(self, role: str, default: str) -> np.ndarray:
        """The animal or the recording of each row. Several columns are joined with "/"."""
        table, columns = self.table, self.roles.get(role, ())
        if not any(any(table.labels(column)[1]) for column in columns):
            return np.array([default], dtype=object).repeat(len(table))
        parts = [table.complete(column, table.text(column)) for column in columns]
        return functools.reduce(lambda names, part: names + "/" + part, parts)

    def series(self) -> np.ndarray:
        """For each row, a number that is shared by the rows of one point in one recording."""
        roles = (*IDENTITIES, "keypoint")
        return self.table.groups(tuple(c for role in roles for c in self.roles.get(role, ())))

    def varies(self, values: np.ndarray | pd.Series) -> bool:
        """Whether the values, one for each row, change within some series."""
        return bool(pd.Series(values).groupby(self.series()).nunique().max() > 1)


def requests(options: ReadingOptions, vocabulary: Vocabulary) -> dict[str, list[Column]]:
    """`columns=` as a list of the file's columns for each role. It may be written either way."""
    if not isinstance(options.columns, Mapping):
        return {}
    asked = {}
    for role, wanted in options.columns.items():
        if role not in vocabulary and isinstance(wanted, str) and wanted in vocabulary:
            role, wanted = wanted, role
        if isinstance(wanted, list | tuple):
            asked[str(role)] = list(wanted)
        else:
            asked[str(role)] = [] if wanted is None else [wanted]
    return asked


def _places(names: list[str], columns: Iterable[int]) -> dict[str, list[int]]:
    """The columns under each name, with and without its unit."""
    places: dict[str, list[int]] = {}
    for column in columns:
        for spelling in {key(names[column]), bare(names[column])}:
            places.setdefault(spelling, []).append(column)
    return places


def _header_row(sheet: Sheet, vocabulary: Vocabulary, asked: dict[str, list[Column]]) -> int | None:
    """The row above the data that holds the most known names. None if there is no header."""
    wanted = {key(name) for names in asked.values() for name in names if isinstance(name, str)}
    usual = [names.split() for names in vocabulary.values()]
    best, best_score, data_rows = None, (0, 0), 0
    for index, row in enumerate(sheet.head):
        numeric = sum(map(cells.is_number, row[:50]))
        if 2 * numeric > len(row[:50]):
            data_rows += 1
            if data_rows > 10:
                break
            continue
        keys = set(map(key, row))
        spellings = keys.union(map(bare, row))
        known = sum(not spellings.isdisjoint(names) for names in usual) + len(wanted & keys)
        known += sum(bool(_COORDINATE.search(cell)) for cell in row)
        # A row that holds numbers is more likely data, in which a value may be spelled "X".
        if known > max(bool(numeric), best_score[0]) or (
            known and not numeric and (known, len(row)) > best_score
        ):
            best, best_score = index, (known, len(row))
    return best


def find_layout(
    sheet: Sheet, options: ReadingOptions, vocabulary: Vocabulary, header: int | None = None
) -> Layout:
    """The table below the header, with its columns recognised."""
    if not sheet.head:
        raise NoRows("It is empty.")
    asked = requests(options, vocabulary)
    first_data = next((i for i, row in enumerate(sheet.head) if cells.has_data(row)), 0)
    by_number = any(isinstance(c, int | np.integer) for wanted in asked.values() for c in wanted)
    if isinstance(options.columns, list | tuple):
        names = [str(name or "") for name in options.columns]
        skip = first_data if len(names) > 1 else 0
    elif isinstance(sheet, FrameSheet):
        names, skip = sheet.head[0], 1
    elif by_number:
        skip = first_data
        names = sheet.head[skip - 1] if skip else [""] * max(map(len, sheet.head))
    else:
        header = _header_row(sheet, vocabulary, asked) if header is None else header
        if header is None:
            raise _no_header(sheet, vocabulary)
        names, skip = sheet.head[header], header + 1
    stated = dict(zip(names, sheet.units_row(skip), strict=False))
    table = sheet.table(list(names), skip)
    units = [
        split_unit(name)[1] or cells.folded(stated.get(name, "")).strip("()[]") or None
        for name in table.names
    ]
    asked = dict(_either_way(*pair, table.names, vocabulary) for pair in asked.items())
    return Layout(table, _roles(table.names, vocabulary, asked), units, frozenset(asked))


def _no_header(sheet: Sheet, vocabulary: Vocabulary) -> OtherTable:
    problem = (
        "No row holds column names that jaxbehav knows. The first row is "
        f"{listing([cell[:30] for cell in sheet.head[0]], 8)}. Name the columns with "
        "columns={'time': ..., 'animal': ...}, or with a list of names if there is no header."
    )
    if "x" in vocabulary:
        problem += f" For bare columns of x y pairs, give format='xy'. Read bouts {AS_LABELS}."
    return OtherTable(problem)


def _either_way(
    role: str, wanted: list[Column], names: list[str], vocabulary: Vocabulary
) -> tuple[str, list[Column]]:
    """In {"longitude": "x"} both are roles, so the one that is a column tells which is which."""
    turned = len(wanted) == 1 and wanted[0] in vocabulary and position(names, wanted[0]) is None
    if turned and position(names, role) is not None:
        return str(wanted[0]), [role]
    return role, wanted


def _roles(names: list[str], vocabulary: Vocabulary, asked: dict[str, list[Column]]) -> Roles:
    roles: Roles = {}
    for role, wanted in asked.items():
        for name in wanted:
            if (column := position(names, name)) is None:
                raise OtherTable(f"columns=: {unknown('column', name, filter(None, names))}")
            roles.setdefault(role, []).append(column)
    taken = {column for columns in roles.values() for column in columns}
    places = _places(names, (column for column in range(len(names)) if column not in taken))
    for role, usual in vocabulary.items():
        columns = next((places[name] for name in usual.split() if name in places), None)
        if role in asked or not columns:
            continue
        spellings = [key(names[column]) for column in columns]
        if spellings.count(spellings[0]) > 1 and role != "frame":
            raise InputError(
                f"More than one column is called {names[columns[0]]!r}. Rename them, or choose "
                f"one by its number from 0, as in columns={{{role!r}: {columns[0]}}}."
            )
        roles[role] = columns[:1]
    return roles


def wide_points(layout: Layout, pattern: str | None = None) -> dict[str, dict[str, int]]:
    """For each name that has an x and a y column, its columns by what they hold.

    A program's own `pattern` for such names replaces the usual ones.
    """
    patterns = _WIDE_NAMES if pattern is None else (f"(?i){pattern}",)
    spellings, points = {}, {}
    for column in layout.unused():
        name = split_unit(layout.table.names[column])[0][:200]
        if pattern is None and "x" not in layout:
            name = re.sub("(?i)northing", "Y", re.sub("(?i)easting", "X", name))
        if match := next(filter(None, (re.fullmatch(p, name) for p in patterns)), None):
            owner = key(match["owner"])
            spellings.setdefault(owner, match["owner"].strip())
            if points.setdefault(owner, {}).setdefault(match["axis"].lower(), column) != column:
                raise InputError(f"More than one column is called {name!r}. Rename them.")
    points = {
        owner: fields
        for owner, fields in points.items()
        if {"x", "y"} <= fields.keys() and _NOT_POSITIONS.isdisjoint(lower_words(spellings[owner]))
    }
    # A program's other columns keep their names, as a zone may be called like a point.
    if pattern is None and points:
        _add_other_fields(layout, points)
    return {spellings[owner]: fields for owner, fields in points.items()}


def _add_other_fields(layout: Layout, points: dict[str, dict[str, int]]) -> None:
    """Give each point the columns that are named after it, such as nose_score."""
    taken = {column for fields in points.values() for column in fields.values()}
    for column in sorted(set(layout.unused()) - taken):
        name = layout.table.names[column][:200]
        for cut in re.finditer(r"[ _.-]|(?<=\D)(?=\d+$)", name):
            before, after = name[: cut.start()], name[cut.end() :]
            owner, field = (before, after) if key(before) in points else (after, before)
            if key(owner) in points and key(field):
                field = "confidence" if key(field) in _CONFIDENCE else field.strip().lower()
                points[key(owner)].setdefault(field, column)
                break
