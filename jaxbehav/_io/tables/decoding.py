"""From bytes to text. Every text file is decoded here."""

import re

import charset_normalizer

from ..._errors import InputError
from ..options import Notes

# With more code pages to choose from, tables of numbers are often garbled.
_NARROW = ["utf_8", "cp1252"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_NOT_TEXT = (
    "It is neither text nor a binary format that jaxbehav reads. If it is text, name its code "
    "page with encoding=, such as 'cp1250', 'cp1251', 'gbk' or 'shift_jis', or save it as UTF-8."
)


def decode(data: bytes, encoding: str | None, notes: Notes) -> str:
    """The text of a file, with "\\n" for every kind of line end."""
    try:
        text = data.decode(encoding) if encoding else _detected(data, notes)
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"It is not valid {encoding} text ({error}). It may be cut short; otherwise name its "
            "code page with encoding=."
        ) from None
    if re.search(r"[\x01-\x08\x0e-\x19]", text[:2000]):
        raise InputError(_NOT_TEXT)
    text = text.replace("\ufeff", "").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return _without_padding(text, notes) if "\0" in text else text


def _detected(data: bytes, notes: Notes) -> str:
    if bytes(16) in data:  # Shorten a block of NULs, so that the text around it decides.
        data = re.sub(rb"(?:\0{4}){2,}", bytes(8), data)
    # Almost any bytes are valid UTF-16, but a table in it has zeros among them.
    allowed = _NARROW + _WIDE if 0 in data else _NARROW
    matches = charset_normalizer.from_bytes(data, cp_isolation=allowed, threshold=1)
    # The library's best is the one most like prose, which would turn "a→b" into "aâ†’b".
    match = next((m for m in matches if m.encoding == "utf_8"), matches.best())
    if match is None:
        raise InputError(_NOT_TEXT)
    if match.encoding == "cp1252":
        _require_one_encoding(data)
    if match.encoding != "utf_8":
        name = match.encoding.replace("cp", "Windows-").replace("utf", "UTF").replace("_", "-")
        notes.add(f"it was read as {name}. If names look wrong, give encoding=.")
    return str(match)


def _require_one_encoding(data: bytes) -> None:
    """Files that were joined may spell one name in two ways, which would make two states of it."""
    for number, line in enumerate(data.splitlines(), start=1):
        if not line.isascii() and "\ufffd" not in line.decode("utf-8", "replace"):
            raise InputError(
                f"Line {number} is UTF-8, but other lines are not. Save all of it as UTF-8, or if "
                "it has one code page, name that, as in encoding='cp1252'."
            )


def _without_padding(text: str, notes: Notes) -> str:
    """A logger may fill its file with NULs after the last line. Elsewhere they hide lost text."""
    before, _, after = text.partition("\0")
    line = before.count("\n") + 1
    if after.strip("\0\n") or not before.endswith("\n"):
        raise InputError(
            f"Line {line} holds NUL bytes, as a bad copy leaves in place of text. Copy or export "
            "the file again, or delete the damaged lines."
        )
    notes.warn(f"from line {line} on it holds only NUL bytes, so it may be cut short.")
    return before
