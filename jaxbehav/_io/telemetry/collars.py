"""The exports of collars and tags, as rows of the table of programs."""

import dataclasses
import itertools
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._data.long_table import as_name
from ..._errors import listing
from ..programs import Program
from ..source import Source
from ..tables import cells
from ..tables.headers import Layout, Vocabulary, key, position
from ..tables.sheets import FrameSheet
from ..tables.table import NoRows

_ROLES = {
    "animal": "animalid animal individual individualid subject subjectid trackid deployid id "
    "collarid collar deviceid ctn ptt platformidno platformid idcollar tagid tag devicename",
    "longitude": "longitude longitudedeg",
    "latitude": "latitude latitudedeg",
    **dict.fromkeys(("recording", "date", "frame", "state", "x", "y", "z", "keypoint"), ""),
}
_TRUE, _FALSE = "true|t|1", "false|f|0"


@dataclasses.dataclass(frozen=True)
class Collar(Program):
    """A table with a row for each fix, among rows of other kinds.

    Attributes:
        attempts: A column, and a pattern for its value in the rows that tried a fix.
        void: The same for the rows whose position the maker says not to use.
        undeployed: The same for the rows from before the tag was on the animal.
    """

    own_clocks: bool = True
    attempts: tuple[str, str] | None = None
    void: tuple[str, str] | None = None
    undeployed: tuple[str, str] | None = None

    def layout(self, source: Source, vocabulary: Vocabulary, header: int | None = None) -> Layout:
        """Its table, with only the rows that tried a fix on an animal."""
        layout = super().layout(source, vocabulary, header).without_empty_rows()
        if "x" in layout.asked:
            layout = layout.with_roles(longitude=None, latitude=None)
        if "animal" not in layout.asked:
            layout = self._with_animals(layout)
        layout = self._screened(_without_channels(layout))
        layout = _with_dates(layout, "date" if "date" in layout else "time")
        never_placed = ~_in_any_row(layout.series(), _is_placed(layout))
        return _without(layout, never_placed, "are of a tag that never had a position")

    def _with_animals(self, layout: Layout) -> Layout:
        """A row without the animal's name goes by the number of its collar."""
        columns = list(_filled(layout, self.roles["animal"]))
        vague = position(layout.table.names, "id")
        if vague in columns and layout.table.values(vague).is_unique:
            columns.remove(vague)
        if not columns:
            return layout.with_roles(animal=None)
        names = layout.table.text(columns[0])
        for column in columns[1:]:
            names = np.where(_is_nameless(names), layout.table.text(column), names)
        if len(columns) > 1:
            layout = layout.with_values({columns[0]: names})
        return layout.with_roles(animal=columns[:1])

    def _screened(self, layout: Layout) -> Layout:
        if self.attempts and position(layout.table.names, self.attempts[0]) is not None:
            others = ~_matches(layout, *self.attempts) & ~_is_placed(layout)
            layout = _without(layout, others, "hold other data than a fix")
        if self.undeployed:
            layout = _without(layout, _matches(layout, *self.undeployed), "precede the deployment")
        return _without_positions(layout, _matches(layout, *self.void)) if self.void else layout


@dataclasses.dataclass(frozen=True)
class Movebank(Collar):
    """A study's events, from all of its sensors and with its owner's marks."""

    def _with_animals(self, layout: Layout) -> Layout:
        """A study may have tags and no animals. A name is unique only within its study."""
        columns = list(itertools.islice(_filled(layout, self.roles["animal"]), 1))
        if not columns:
            return layout.with_roles(animal=None)
        nameless = _is_nameless(layout.table.text(columns[0]))
        layout = _without(layout.with_roles(animal=None), nameless, "belong to no animal")
        study = position(layout.table.names, "studyname")
        if study is not None and len(pd.unique(layout.table.text(study))) > 1:
            columns.insert(0, study)
        return layout.with_roles(animal=columns)

    def _screened(self, layout: Layout) -> Layout:
        hidden = _matches(layout, "visible", _FALSE)
        for source in ("manually", "algorithm", "import"):
            outliers = _matches(layout, f"{source}markedoutlier", _TRUE)
            hidden |= outliers & ~_matches(layout, "manuallymarkedvalid", _TRUE)
        hidden &= _is_placed(layout)
        layout = _without(layout, hidden, "are marked as outliers or as not visible")
        for name in ("sensortype", "sensortypeid"):
            if (column := position(layout.table.names, name)) is not None:
                return _of_best_sensor(layout, column)
        return layout


def _of_best_sensor(layout: Layout, column: int) -> Layout:
    """Errors of kilometres would swamp a path of GPS fixes, whose number in the API is 653."""
    if (placed := _is_placed(layout)).any():
        others = ~_in_any_row(layout.table.labels(column)[0], placed)
        layout = _without(layout, others, "hold other data than a fix")
    is_gps = _matches(layout, layout.table.names[column], "gps|gnss|653")
    coarse = _in_any_row(layout.series(), is_gps & _is_placed(layout)) & ~is_gps
    return _without(
        layout, coarse, "are coarser fixes of an animal that has GPS (format='table' keeps them)"
    )


@dataclasses.dataclass(frozen=True)
class PathTrack(Collar):
    """A .pos file, whose columns have no names."""

    _NAMES = "satellites latitude longitude altitude clock_offset residual battery"

    def header(self, source: Source) -> int | None:
        """The first row of fixes. With no banner, its clock must agree with its seventh cell."""
        head = source.head[:30]
        if any("trackingsystemresultsfile" in key("".join(row[:10])) for row in head):
            starts = (index for index, row in enumerate(head) if cells.is_number(row[0]))
            return next(starts, len(head))
        first = head[0] if head else []
        if len(first) < 14 or not all(re.fullmatch(r"\d\d?", cell) for cell in first[:6]):
            return None
        hour, minute, second, total = (cells.number(cell) or 0 for cell in first[3:7])
        return 0 if total and abs(3600 * hour + 60 * minute + second - total) <= 1 else None

    def layout(self, source: Source, vocabulary: Vocabulary, header: int | None = None) -> Layout:
        width = max(14, *map(len, source.head))
        table = source.sheet.table([""] * width, self.header(source) or 0)
        table = table.without_empty_rows()
        day, month, year, hour, minute, second = (
            table.complete(column, table.numbers(column)) for column in range(6)
        )
        days = pd.DataFrame({"year": 2000 + year % 100, "month": month, "day": day})
        # A fix just before midnight may be written as -5 seconds of the next day.
        seconds = pd.to_timedelta(3600 * hour + 60 * minute + second, unit="s")
        fixes = pd.DataFrame({"time": pd.to_datetime(days, errors="coerce") + seconds})
        for column, name in enumerate(self._NAMES.split(), start=7):
            fixes[name] = table.numbers(column)
        fixes = fixes.replace(9999.999, np.nan).set_axis(table.rows + 1)
        sheet = FrameSheet(fixes, source.options, source.notes)
        return super().layout(dataclasses.replace(source, content=sheet), vocabulary, 0)


def _in_any_row(groups: np.ndarray, holds: np.ndarray) -> np.ndarray:
    """For each row, whether something holds in any row of its group."""
    return np.isin(groups, groups[holds])


def _filled(layout: Layout, names: str) -> Iterator[int]:
    """The columns of these names that name something."""
    for name in names.split():
        column = position(layout.table.names, name)
        if column is not None and not _is_nameless(layout.table.text(column)).all():
            yield column


def _is_nameless(names: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(names)
    return np.array([cells.folded(name) in cells.NAMELESS for name in distinct])[codes]


def _matches(layout: Layout, name: str, pattern: str) -> np.ndarray:
    """The rows in which a column, if there is one, has such a value."""
    if (column := position(layout.table.names, name)) is None:
        return np.zeros(len(layout.table), bool)
    values = layout.table.values(column)
    wanted = [v for v in values.dropna().unique() if re.fullmatch(pattern, key(as_name(v)))]
    return values.isin(wanted).to_numpy(copy=True)


def _places(layout: Layout) -> list[int]:
    return [layout[role] for role in ("longitude", "latitude", "x", "y") if role in layout][:2]


def _is_placed(layout: Layout) -> np.ndarray:
    """The rows with a position. If the user took the positions away, all count."""
    if len(columns := _places(layout)) < 2:
        return np.ones(len(layout.table), bool)
    x, y = map(layout.table.numbers, columns)
    return np.hypot(x, y) > 0


def _without(layout: Layout, dropped: np.ndarray, why: str) -> Layout:
    if not dropped.any():
        return layout
    if dropped.all():
        raise NoRows(f"All of its rows {why}.")
    note = f"{dropped.sum():,} of {len(dropped):,} rows {why}, and were dropped."
    if "animal" in layout:
        animals = layout.table.text(layout.roles["animal"][-1])
        if lost := sorted(set(animals) - set(animals[~dropped])):
            note += f" That leaves nothing of {listing(lost)}."
    layout.table.notes.warn(note)
    return layout.with_table(layout.table.take(~dropped))


def _without_positions(layout: Layout, void: np.ndarray) -> Layout:
    if count := (void & _is_placed(layout)).sum():
        layout.table.notes.warn(
            f"{count:,} positions are marked as invalid or unresolved, and count as failed fixes."
        )
        for column in _places(layout):
            values = np.where(void, np.nan, layout.table.numbers(column))
            layout = layout.with_values({column: values})
    return layout


def _with_dates(layout: Layout, role: str) -> Layout:
    """Lotek's web service writes its times as a spreadsheet's days, as may a spreadsheet."""
    table = layout.table
    if len(layout.roles.get(role, ())) != 1 or table.options.time_unit:
        return layout
    if not cells.is_number(str(table.values(layout[role]).iloc[0])):
        return layout
    days = table.try_numbers(layout[role])[0]
    if not ((days > 20_000) & (days < 80_000)).all():
        return layout
    dates = pd.to_datetime(days, unit="D", origin="1899-12-30").round("s")
    return layout.with_values({layout[role]: dates.to_numpy()})


def _without_channels(layout: Layout) -> Layout:
    """Hide the columns for each of the receiver's channels, which all have the same names."""
    names = ["" if key(name) in ("sat", "cn") else name for name in layout.table.names]
    return layout.with_names(names)


def _roles(**names: str) -> Vocabulary:
    return _ROLES | names


_PREDEPLOYMENT = ("predeploymentdata", "yes")
_ARGOS_CLASS = "[0-3abzg]"
# The first word is the name for `format=`. Of several clocks, UTC comes first.
COLLARS: dict[str, Program] = {
    "movebank": Movebank(
        "timestamp locationlong locationlat "
        "eventid|(individual|tag)(localidentifier|id)|deploymentid",
        _roles(
            time="timestamp",
            animal="individuallocalidentifier individualid taglocalidentifier tagid deploymentid",
            longitude="locationlong",
            latitude="locationlat",
        ),
    ),
    "lotek": Collar(
        r"datetimegmt|recdatetime fixstatus|rxstatus|date.&.time.\[gmt\] latitude longitude",
        _roles(time="datetimegmt recdatetime"),
    ),
    "lotek download": Collar("gmttime latitude longitude duration dop", _roles(time="gmttime")),
    "lotek gps plus": Collar(
        "(gmt)?date(gmt)? (gmt)?time(gmt)? latitude longitude dop nav(igation)? validated",
        _roles(date="gmtdate dategmt", time="gmttime timegmt"),
    ),
    "vectronic": Collar(
        "collarid utcdate utctime latitude(deg)? longitude(deg)? fixtype|origin",
        _roles(date="utcdate", time="utctime"),
    ),
    "vectronic local": Collar(
        "collarid lmtdate lmttime latitude(deg)? longitude(deg)? fixtype|origin",
        _roles(date="lmtdate", time="lmttime"),
    ),
    "vectronic web": Collar(
        "collarid|idcollar acqtime(utc)?|acquisitiontime latitude(deg)? longitude(deg)?",
        _roles(time="acqtimeutc acquisitiontime acqtime"),
    ),
    "telonics": Collar(
        "acquisitiontime gpsfixattempt gpslatitude gpslongitude",
        _roles(time="acquisitiontime", longitude="gpslongitude", latitude="gpslatitude"),
        attempts=("gpsfixattempt", "(?!na$).+"),
        void=("gpsfixattempt", "failed|unresolvedqfp"),
        undeployed=_PREDEPLOYMENT,
    ),
    "telonics argos": Collar(
        "acquisitiontime argoslocationclass argoslatitude argoslongitude",
        _roles(time="acquisitiontime", longitude="argoslongitude", latitude="argoslatitude"),
        attempts=("argoslocationclass", _ARGOS_CLASS),
        void=("argoslocationclass", "z"),
        undeployed=_PREDEPLOYMENT,
    ),
    "ornitela": Collar(
        "deviceid utc(date)?time datatype latitude longitude",
        _roles(date="utcdate", time="utctime utcdatetime"),
        attempts=("datatype", "gps.*"),
    ),
    "pathtrack": PathTrack("", _roles(time="time")),
    "argos": Collar(
        "platformid(no)? locdate.* locquality latitude longitude",
        _roles(time="locdate locdateyyyymmddhhmmss"),
        attempts=("locquality", _ARGOS_CLASS),
        void=("locquality", "z"),
    ),
    "argos web": Collar(
        "platformid locationdate locationclass latitude longitude",
        # What it calls HDOP is in metres per hertz.
        _roles(time="locationdate", gdop="hdop"),
        attempts=("locationclass", _ARGOS_CLASS),
        void=("locationclass", "z"),
    ),
    "argos wildlife computers": Collar(
        "deployid ptt date type quality latitude longitude",
        _roles(time="date"),
        void=("quality", "z"),
    ),
}
