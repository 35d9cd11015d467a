"""GPX: the points of its tracks or else its waypoints, which are read as a table of fixes."""

import collections
import dataclasses
from xml.etree.ElementTree import Element

import pandas as pd

from ..._data.tracks import Tracks
from ..._errors import InputError, listing
from ..programs import Program
from ..source import Source
from ..tables.headers import OtherTable
from ..tables.sheets import FrameSheet
from . import table

_MEASURES = ("ele", "hdop", "vdop", "pdop", "sat", "speed", "course")
_PROGRAM = Program(
    "time animal longitude latitude",
    roles={role: role for role in ("time", "animal", "longitude", "latitude")},
)


def detect(source: Source) -> bool:
    return source.kind == "gpx"


def read(source: Source) -> Tracks:
    if not detect(source):
        raise InputError("It is not GPX. Leave out format= to detect it.")
    points = _track_points(source.content)
    if others := len(source.content.findall("{*}rte/{*}rtept")):
        source.notes.add(f"its {others:,} points of routes were not read.")
    waypoints = pd.DataFrame(map(_fields, source.content.iterfind("{*}wpt")))
    if "time" in points and len(waypoints):
        source.notes.add(f"its {len(waypoints):,} waypoints were not read.")
    if "time" not in points:
        if len(points) or "time" not in waypoints:
            raise OtherTable("It is GPX without times. Export the recorded track, with its times.")
        points = _with_animals(source, waypoints)
    sheet = FrameSheet(_fixes(source, points), source.options, source.notes)
    # The recording of a lone animal keeps the file's name.
    program = dataclasses.replace(_PROGRAM, own_clocks=points["animal"].nunique() > 1)
    return table.read(dataclasses.replace(source, kind="table", content=sheet), program)


def _fields(point: Element) -> dict[str, str | None]:
    fields = {child.tag.rpartition("}")[2]: (child.text or "").strip() for child in point}
    known = {name: fields[name] for name in ("time", "name", "fix", *_MEASURES) if fields.get(name)}
    return known | {"longitude": point.get("lon"), "latitude": point.get("lat")}


def _track_points(root: Element) -> pd.DataFrame:
    """Tracks of one name are one animal's, unless they overlap in time. Others have a number."""
    rows, spans = [], collections.defaultdict(list)
    for number, track in enumerate(root.iterfind("{*}trk")):
        animal = track.findtext("{*}name", "").strip() or str(number)
        if times := sorted(time.text or "" for time in track.iterfind("{*}trkseg/*/{*}time")):
            if any(start < times[-1] and times[0] < end for start, end in spans[animal]):
                animal = f"{animal} ({number})"
            spans[animal].append((times[0], times[-1]))
        for place, segment in enumerate(track.iterfind("{*}trkseg")):
            about = {"animal": animal, "segment": f"{number}/{place}"}
            rows += [_fields(point) | about for point in segment.iterfind("{*}trkpt")]
    return pd.DataFrame(rows)


def _with_animals(source: Source, waypoints: pd.DataFrame) -> pd.DataFrame:
    """Names that repeat are those of animals. Others only count the points."""
    names = waypoints["name"].dropna() if "name" in waypoints else pd.Series()
    if len(names) and 2 * names.nunique() <= len(names):
        source.notes.add("its waypoints were read as fixes, and their names as animals.")
        return waypoints.assign(animal=waypoints["name"].fillna("0"))
    source.notes.warn("its waypoints were read as the fixes of one animal.")
    return waypoints.assign(animal="0")


def _fixes(source: Source, points: pd.DataFrame) -> pd.DataFrame:
    points.index += 1
    if (untimed := points["time"].isna()).any():
        note = f"{untimed.sum():,} of {len(points):,} points have no time, and were dropped."
        if lost := sorted(set(points["animal"]) - set(points["animal"][~untimed])):
            note += f" That leaves nothing of {listing(lost)}."
        source.notes.warn(note)
        points = points.loc[~untimed]
    measures = [name for name in _MEASURES if name in points]
    fixes = points[["time", "animal", "longitude", "latitude", *measures]]
    fixes = fixes.rename(columns={"ele": "elevation"})
    if "fix" in points and (failed := points["fix"] == "none").any():
        source.notes.add(f"{failed.sum():,} points say that they have no fix, and are missing.")
        fixes.loc[failed, ["longitude", "latitude"]] = None
    if "segment" in points and points["segment"].nunique() > points["animal"].nunique():
        source.notes.add("an animal's segments were joined. The variable 'segment' counts them.")
        is_first = ~points["segment"].duplicated()
        fixes["segment"] = is_first.groupby(points["animal"]).cumsum() - 1
    return fixes
