"""Writing the report's folder. Only what an earlier report wrote, unchanged, is ever replaced."""

import hashlib
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from .._errors import InputError
from .page import GENERATOR

REPORT, FIT = "report.html", "fit.jaxbehav"
FILES = {
    "findings.csv": "the sentence on each variable, and whether it claims an effect",
    "budget.csv": "each state's share of the time and its mean bout",
    "variables.csv": "each variable's held-out gain, alone and added to the others",
    "comparison.csv": "the held-out scores of every model",
    "contrasts.csv": "the ratios of rates, with intervals",
    "rates.csv": "the curves of the plots",
    "coefficients.csv": "the estimates and their standard errors",
    "counts.csv": "the switches and the exposure",
    "bouts.csv": "every stay in a state",
    "check.csv": "the tests of goodness of fit",
    "interaction.csv": "the test for interaction, by transition",
    "motion.csv": "the parameters of the laws of motion",
    "resemblance.csv": "the data against the simulation",
    FIT: "the fit, for jb.load",
}
_ENTRY = re.compile(r'<meta name="jaxbehav-file" content="([\w.]+) (\w+)">')


class Report(NamedTuple):
    """What the terminal says, by heading, and the files by name."""

    summary: str
    sentences: dict[str, list[str]]
    files: dict[str, bytes]


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. An apostrophe stops that."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def as_csv(table: pd.DataFrame) -> bytes:
    safe = table.rename(columns=_as_text)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].astype(object).map(_as_text)
    return safe.to_csv(index=False, lineterminator="\r\n").encode(errors="replace")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def manifest(files: Mapping[str, bytes]) -> str:
    """Lines for the report's head, by which a later run knows the files that it may replace."""
    entry = '<meta name="jaxbehav-file" content="{} {}">'
    return "\n".join(entry.format(name, _digest(content)) for name, content in files.items())


def claim(folder: Path) -> list[Path]:
    """The files of an earlier report in the folder. Any other that is in the way is an error."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"--out must be a folder, but {existing} is a file.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"There is no permission to write in {existing}. Choose another --out.")
    head = ""
    if (folder / REPORT).is_file():
        with open(folder / REPORT, encoding="utf-8", errors="replace") as page:
            head = page.read(8192).partition("<title>")[0]
    digests = dict(_ENTRY.findall(head))
    present = [folder / name for name in (REPORT, *FILES) if os.path.lexists(folder / name)]
    for path in present:
        ours = path.is_file() and not path.is_symlink() and GENERATOR in head
        if not ours or (
            path.name != REPORT and digests.get(path.name) != _digest(path.read_bytes())
        ):
            raise InputError(
                f"{path} is in the way: it is not from an earlier report, or was changed since. "
                "Move it, or choose another --out."
            )
    return present


def write(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write everything aside first, so that a full disk leaves an earlier report whole."""
    earlier = claim(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".jaxbehav-") as aside:
        for name, content in files.items():
            Path(aside, name).write_bytes(content)
        for name in files:
            os.replace(Path(aside, name), folder / name)
    for path in earlier:
        if path.name not in files:
            path.unlink()
