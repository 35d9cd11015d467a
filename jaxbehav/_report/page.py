"""The report's page, from Jinja's templates, which escape all text.

Its parts are sections, tables and pictures, and the `Provenance` of the data.
"""

import base64
import functools
import hashlib
import io
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from .._analysis.attempts import Skipped
from .._data.overview import overview
from .._data.tracks import Tracks

if TYPE_CHECKING:
    from jinja2.environment import Environment
    from matplotlib.figure import Figure

_DPI = 130
_MOST_ROWS = 60


_OPTION = re.compile(r"(?<![\w-])(--[a-z][a-z-]*)")


class AsRead(NamedTuple):
    """The overview of some files before anything was changed, and a sentence on what then was."""

    caption: str
    phrases: dict[str, str]
    changes: str = ""


class Provenance(NamedTuple):
    """Where the data of a report came from. Only the command knows more than the tracks.

    Attributes:
        tracks: As they were read or given.
        labels_from: The files that held the labels.
        as_read: The overview of the tracks, and of the labels if they have files of their own.
        orientation: A sentence on the direction of y, if that was changed before the analysis.
        preface: What a reader must know before the findings.
        warnings: What was dropped or in doubt before the fit.
        reword: Puts the advice of a message into the terms that the reader works in.
    """

    tracks: Tracks
    title: str = "What makes these animals switch?"
    labels_from: str | None = None
    as_read: tuple[AsRead, ...] = ()
    orientation: str | None = None
    preface: str | None = None
    warnings: tuple[str, ...] = ()
    command: str = "jb.analyze"
    reword: Callable[[str], str] = str


class ShownTable(NamedTuple):
    """`rows` may be only the first of all `length`. `numeric` has an entry for each column."""

    names: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    length: int


class Picture(NamedTuple):
    base64: str
    width: int
    caption: str
    format: str = "png"


def _cell(value: object) -> str:
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if pd.isna([value])[0]:
        return "–"
    if isinstance(value, float):
        return (f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.3g}").replace("-", "−")
    return str(value)


def table(frame: pd.DataFrame) -> ShownTable:
    return ShownTable(
        names=[str(name) for name in frame],
        numeric=[pd.api.types.is_numeric_dtype(kind) for kind in frame.dtypes],
        rows=[list(map(_cell, row)) for row in frame[:_MOST_ROWS].itertuples(index=False)],
        length=len(frame),
    )


def by_transition(frame: pd.DataFrame) -> pd.DataFrame:
    rest = frame.drop(columns=["source", "target"])
    rest.insert(0, "transition", frame["source"] + " → " + frame["target"])
    return rest.rename(columns={"p_value": "p"})


def picture(figure: "Figure", caption: str) -> Picture:
    """The figure is closed afterwards."""
    import matplotlib.pyplot as plt

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, metadata={"Software": None})
    plt.close(figure)
    data = base64.b64encode(buffer.getvalue()).decode()
    return Picture(data, round(90 * figure.get_figwidth()), caption)


@functools.cache
def _templates(reword: Callable[[str], str] = str) -> "Environment":
    import jinja2

    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxbehav._report", encoding="utf-8"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["reworded"] = reword
    templates.filters["split_at_options"] = lambda text: _OPTION.split(str(text))
    templates.filters["thousands"] = "{:,}".format
    templates.tests["skipped"] = lambda result: isinstance(result, Skipped)
    return templates


class Section(NamedTuple):
    """`values` fill in the template of this name in `templates/sections`."""

    title: str
    template: str
    values: dict[str, object]

    @property
    def anchor(self) -> str:
        return self.title.lower().replace(" ", "-")


def filled(template: str, **values: object) -> str:
    return _templates().get_template(template).render(values)


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def document(
    summary: str, sections: Sequence[Section], files: Mapping[str, bytes], provenance: Provenance
) -> bytes:
    """A page that loads nothing and runs nothing. Its head lists the `files` beside it."""
    templates = _templates(provenance.reword)
    bodies = [
        templates.get_template(f"sections/{section.template}.html").make_module(section.values)
        for section in sections
    ]
    as_read = provenance.as_read or [
        AsRead("The tracks, as they were given", overview(provenance.tracks, files=1))
    ]
    text = templates.get_template("page.html").render(
        title=provenance.title,
        summary=summary,
        preface=provenance.preface,
        as_read=as_read,
        sections=sections,
        bodies=bodies,
        digests={name: digest(content) for name, content in files.items()},
    )
    return text.encode(errors="replace")
