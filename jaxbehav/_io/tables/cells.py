"""What one cell of text means: a number in any usual spelling, a missing value or a name."""

import re
import unicodedata
from collections.abc import Iterable

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "nat", "null", "none", "missing", "?", "."}
    | {"-", "--", "–", "—", "inf", "+inf", "-inf", "infinity", "+infinity", "-infinity", "∞"}
    | {"#n/a", "#na", "#nv", "#value!", "#div/0!", "#num!", "#ref!", "#name?", "#null!"}
)
NAMELESS = MISSING | {"unknown", "undefined", "unassigned"}
# No one calls a state by these names, whereas "NA" and "none" are real ones.
NEVER_A_NAME = frozenset({"", "nan", "<na>", "#n/a"})
DATE = r"\d{1,4}(?P<mark>[./-])\d\d?(?P=mark)\d{1,4}"
CLOCK = r"\d+:\d\d(:\d\d)?([.,]\d+)?( ?[AaPp][Mm])?"

_MARKS = frozenset(".,")
_PLAIN = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_WHOLE = re.compile(r"-?\d{1,15}[.,]0+|-?\d(?:\.\d+)?[eE]\+\d\d", re.ASCII)


def folded(cell: str) -> str:
    if cell.isascii():
        return cell.strip().lower()
    return unicodedata.normalize("NFKC", cell).strip().casefold().replace("−", "-")


def two_way_mark(cell: str) -> str | None:
    """The mark in a number such as 1,234, which may be a decimal or a thousands mark."""
    match = _EITHER.fullmatch(cell)
    return match[1] if match else None


def number(cell: str, decimal: str | None = None) -> float | None:
    """The value of a folded cell: NaN if it is missing, None if it is not a number."""
    if cell in MISSING:
        return float("nan")
    mark = two_way_mark(cell)
    if _PLAIN.fullmatch(cell) and (mark is None or decimal in (None, mark)):
        return float(cell.replace(",", "."))
    if match := _GROUPED.fullmatch(cell):
        return float(cell.replace(match[1], "").replace(",", "."))
    return {"true": 1.0, "false": 0.0}.get(cell)


def is_number(cell: str) -> bool:
    cell = folded(cell)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these folded cells show beyond doubt."""
    marks = set()
    for cell in cells:
        # Most cells can show nothing new, and this test is far quicker than the patterns.
        if _MARKS.intersection(cell) <= marks or two_way_mark(cell):
            continue
        if _PLAIN.fullmatch(cell):
            marks |= _MARKS.intersection(cell)
        elif (match := _GROUPED.fullmatch(cell)) and match[2]:
            marks.add(match[2])
    return marks


def shows_thousands(cells: list[str]) -> bool:
    """Whether a column has a number like 1,234.5, or counts up like 998, 999, 1,000."""
    if any(_GROUPED.fullmatch(cell) and not two_way_mark(cell) for cell in cells):
        return True
    return "999" in cells or sum(cell.isdecimal() and len(cell) == 3 for cell in cells) >= 3


def has_data(row: list[str]) -> bool:
    return any(re.match(r"[+-]?[ .,]?\d", folded(cell)) for cell in row)


def name(cell: str) -> str:
    """A label without padding, with one spelling for accents, spaces and whole numbers."""
    if not cell.isascii():
        cell = re.sub("[\u00a0\u2007\u202f]", " ", unicodedata.normalize("NFC", cell))
        cell = re.sub(r"−(?=\d)", "-", cell)
    cell = cell.strip()
    if _WHOLE.fullmatch(cell) and (value := float(cell.replace(",", "."))).is_integer():
        return str(int(value))
    return cell
