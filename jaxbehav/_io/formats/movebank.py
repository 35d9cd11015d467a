"""Movebank's CSV, from its site or its API."""

import dataclasses

import numpy as np
import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..programs import Program
from ..source import Source
from ..tables import cells
from ..tables.headers import Layout, key, split_unit
from ..tables.table import NoRows
from . import table as tables

_PROGRAM = Program(
    "timestamp locationlong locationlat",
    roles={
        "time": "timestamp",
        "animal": "individuallocalidentifier individualid taglocalidentifier tagid deploymentid",
        "longitude": "locationlong",
        "latitude": "locationlat",
        **dict.fromkeys(("recording", "date", "state", "x", "y"), ""),
    },
    own_clocks=True,
)
_OUTLIERS = ("manuallymarkedoutlier", "algorithmmarkedoutlier", "importmarkedoutlier")


def detect(source: Source) -> bool:
    header = _PROGRAM.header(source)
    marks = {"eventid", *_PROGRAM.roles["animal"].split()}
    return header is not None and not marks.isdisjoint(map(key, source.head[header]))


def read(source: Source) -> Tracks:
    if _PROGRAM.header(source) is None:
        raise InputError("It lacks Movebank's columns timestamp, location-long and location-lat.")
    layout = _PROGRAM.layout(source, tables.VOCABULARY).without_empty_rows()
    if "animal" not in layout.asked:
        layout = layout.with_roles(animal=_identity(layout))
    layout = _without(layout, _failed(layout), "have no position, as when a fix failed")
    outliers = np.any([_is(layout, name, "true") for name in _OUTLIERS], axis=0)
    hidden = _is(layout, "visible", "false") | outliers & ~_is(
        layout, "manuallymarkedvalid", "true"
    )
    layout = _without(layout, hidden, "are marked as outliers or as not visible")
    if "animal" in layout:
        nameless = np.isin(layout.table.text(layout.roles["animal"][0]), ["", "NA"])
        layout = _without(layout, nameless & ~nameless.all(), "belong to no animal")
        layout = _with_studies(layout)
    when = pd.DataFrame({"series": layout.series(), "time": layout.table.text(layout["time"])})
    layout = _without(layout, when.duplicated().to_numpy(), "repeat the time of an earlier row")
    return tables.read_layout(source, layout, _PROGRAM)


def _column(layout: Layout, name: str) -> int | None:
    return next(
        (c for c, found in enumerate(layout.table.names) if key(split_unit(found)[0]) == name), None
    )


def _identity(layout: Layout) -> list[int]:
    """The best column of names that is filled in. A study may have tags and no animals."""
    columns = (_column(layout, name) for name in _PROGRAM.roles["animal"].split())
    return [c for c in columns if c is not None and set(layout.table.text(c)) - {"", "NA"}][:1]


def _is(layout: Layout, name: str, truth: str) -> np.ndarray:
    """The rows in which a column of true and false, if there is one, has this value."""
    if (column := _column(layout, name)) is None:
        return np.zeros(len(layout.table), bool)
    codes, texts = layout.table.distinct(column)
    spellings = (truth, truth[0], str(int(truth == "true")))
    return np.array([cells.folded(cells.name(text)) in spellings for text in texts])[codes]


def _failed(layout: Layout) -> np.ndarray:
    columns = (_column(layout, name) for name in ("locationlong", "locationlat"))
    return np.isnan(sum(layout.table.numbers(c) for c in columns if c is not None))


def _without(layout: Layout, dropped: np.ndarray, why: str) -> Layout:
    if not dropped.any():
        return layout
    if dropped.all():
        raise NoRows(f"All of its rows {why}.")
    note = f"{dropped.sum():,} of {len(dropped):,} rows {why}, and were dropped."
    if "animal" in layout:
        animals = layout.table.text(layout.roles["animal"][0])
        if lost := sorted(set(animals) - set(animals[~dropped]) - {"", "NA"}):
            note += f" That leaves nothing of {listing(lost)}."
    layout.table.notes.add(note, loud=True)
    return dataclasses.replace(layout, table=layout.table.take(~dropped))


def _with_studies(layout: Layout) -> Layout:
    """An animal's name is unique only within its study."""
    study = _column(layout, "studyname")
    if study is None or "animal" in layout.asked or len(layout.table.distinct(study)[1]) < 2:
        return layout
    return layout.with_roles(animal=[study, *layout.roles["animal"]])
