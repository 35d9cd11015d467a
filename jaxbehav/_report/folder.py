"""Writing the report's folder. Only what an earlier report wrote, unchanged, is ever replaced."""

import contextlib
import itertools
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path

from .._errors import InputError
from .page import digest

REPORT, FIT = "report.html", "fit.jaxbehav"
FILES = {
    "findings.csv": "the sentence on each variable, and whether it claims an effect",
    "budget.csv": "each state's share of the time and its mean bout",
    "variables.csv": "each variable's held-out gain, alone and added to the others",
    "comparison.csv": "the held-out scores of every model",
    "contrasts.csv": "the ratios of rates, with intervals",
    "rates.csv": "the curves of the plots",
    "coefficients.csv": "the estimates and their standard errors",
    "states.csv": "each hidden state's share of the time, mean bout, mean step and straightness",
    "parameters.csv": "the hidden states' steps and turns, or the swimmers' laws, bursts and noise",
    "counts.csv": "the switches and the exposure",
    "bouts.csv": "every stay in a state",
    "decoded.csv": "each row of the data, with the state that was found for it",
    "check.csv": "the tests of goodness of fit",
    "interaction.csv": "the test for interaction, by transition",
    "motion.csv": "the parameters of the laws of motion",
    "resemblance.csv": "the data against the simulation",
    FIT: "the fit, for jb.load",
}
# What templates/page.html writes in the head.
_MARK = re.compile(r'<meta name="([\w-]+)" content="([^"]*)">')


def _listed_digests(report: Path) -> dict[str, str] | None:
    """What the head of an earlier report says of its files, or None if this is no report."""
    if not report.is_file():
        return None
    with _unless_in_use(report), open(report, encoding="utf-8", errors="replace") as page:
        marks = _MARK.findall(page.read(8192).partition("<title>")[0])
    if ("generator", "jaxbehav") not in marks:
        return None
    entries = (content.partition(" ") for name, content in marks if name == "jaxbehav-file")
    return {name: listed for name, _, listed in entries}


@contextlib.contextmanager
def _unless_in_use(path: Path) -> Iterator[None]:
    """Windows does not let a file be replaced, or at times read, while a program has it open."""
    try:
        yield
    except PermissionError:
        raise InputError(
            f"{path} cannot be replaced: it is open in another program, such as Excel, or is "
            "protected. Close it, or choose another folder."
        ) from None


def _require_folder(folder: Path) -> None:
    places = (folder, *folder.absolute().parents)
    existing = next((path for path in places if os.path.lexists(path)), None)
    if existing is None:
        raise InputError(f"The drive of {folder} does not exist. Choose another folder.")
    if not existing.is_dir():
        raise InputError(f"The report needs a folder, but {existing} is a file.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"There is no permission to write in {existing}. Choose another folder.")


def require_free(folder: Path) -> list[Path]:
    """The files of an earlier report in the folder. Any other that is in the way is an error."""
    _require_folder(folder)
    report = folder / REPORT
    digests = _listed_digests(report)
    present = [folder / name for name in (REPORT, *FILES) if os.path.lexists(folder / name)]
    for path in present:
        plain = path.is_file() and not path.is_symlink()
        with _unless_in_use(path):
            if (
                digests is None
                or not plain
                or (path != report and digests.get(path.name) != digest(path.read_bytes()))
            ):
                raise InputError(
                    f"{path} is in the way: it is not from an earlier report, or was changed "
                    "since. Move it, or choose another folder."
                )
            # This changes nothing, and fails on Windows if the file is open.
            os.replace(path, path)
    return present


def write(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write everything aside first, so that a full disk leaves an earlier report whole."""
    _require_folder(folder)
    # The folders of `tempfile` are private, and on Windows a file that leaves one stays so.
    aside = folder / f".jaxbehav-{uuid.uuid4().hex[:8]}"
    aside.mkdir(parents=True)
    try:
        for name, content in files.items():
            (aside / name).write_bytes(content)
        _exchange(folder, aside, list(files))
    except InputError as error:
        kept = _keep(folder, files)
        raise InputError(
            f"{error} Nothing was replaced, and the new report is in {kept}."
        ) from None
    finally:
        shutil.rmtree(aside, ignore_errors=True)


def _exchange(folder: Path, aside: Path, names: list[str]) -> None:
    """Move all the earlier files out and all the new ones in, or else put everything back."""
    earlier = aside.with_name(f"{aside.name}-earlier")
    moves = [(path, earlier / path.name) for path in require_free(folder)]
    moves += [(aside / name, folder / name) for name in names]
    earlier.mkdir()
    done = []
    try:
        for origin, target in moves:
            with _unless_in_use(folder / origin.name):
                os.replace(origin, target)
            done.append((origin, target))
    except BaseException:
        # Should this fail too, the earlier files stay in their folder, which its error names.
        for origin, target in reversed(done):
            os.replace(target, origin)
        earlier.rmdir()
        raise
    shutil.rmtree(earlier, ignore_errors=True)


def _keep(folder: Path, files: Mapping[str, bytes]) -> Path:
    """A finished report may have taken hours, so it gets a folder of its own."""
    places = (folder / f"new-report-{number}" for number in itertools.count(1))
    kept = next(place for place in places if not os.path.lexists(place))
    kept.mkdir()
    for name, content in files.items():
        (kept / name).write_bytes(content)
    return kept
