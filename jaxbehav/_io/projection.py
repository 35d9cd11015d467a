"""From longitude and latitude to metres."""

import contextlib
from collections.abc import Sequence

import numpy as np

from .._data.recording import Recording
from .._data.tracks import Tracks
from .._errors import InputError, warn

# The unit of x and y between a reader and `projected`.
DEGREES = "degrees"
_TOLERANCE = 0.005


def projected(tracks: Tracks, projection: str | None) -> Tracks:
    """The tracks in metres. All recordings share a plane, unless that would distort their paths."""
    if tracks.length_unit != DEGREES:
        if projection is not None:
            raise InputError(
                "projection= is for longitude and latitude, and none were found. Name them with "
                "columns={'longitude': ..., 'latitude': ...}."
            )
        return tracks
    plane = projection or _plane_about(tracks.recordings)
    flat = [_on_plane(recording, plane) for recording in tracks.recordings]
    error = max(map(_distortion, tracks.recordings, flat))
    notes = [f"Longitude and latitude were projected to metres by {plane!r}."]
    if error > _TOLERANCE and projection is None and len(flat) > 1:
        planes = [_plane_about([recording]) for recording in tracks.recordings]
        flat = list(map(_on_plane, tracks.recordings, planes))
        error = max(map(_distortion, tracks.recordings, flat))
        notes = [
            f"Recording {recording.name!r} was projected to metres by {own!r}."
            for recording, own in zip(flat, planes, strict=True)
        ]
        notes.append(
            "The recordings lie too far apart for one projection, so their x and y cannot be "
            "compared. For one plane, give projection=."
        )
        warn(notes[-1])
    if error > _TOLERANCE:
        notes.append(
            f"The projection changes the length of a path by {error:.1%}. Analyse smaller regions "
            "one at a time, or give a projection= that suits the route."
        )
        warn(notes[-1])
    return tracks.replace(
        recordings=tuple(flat), length_unit="m", y_up=True, notes=(*tracks.notes, *notes)
    )


def _plane_about(recordings: Sequence[Recording]) -> str:
    """The azimuthal equidistant plane about the mean direction, which knows no date line."""
    east, north = (
        np.radians(np.concatenate([r.variables[axis].ravel() for r in recordings])) for axis in "xy"
    )
    x, y, z = np.nansum(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=1
    )
    longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return f"+proj=aeqd +lat_0={latitude:.3f} +lon_0={longitude:.3f} +datum=WGS84 +units=m"


def _on_plane(recording: Recording, plane: str) -> Recording:
    from pyproj import CRS, Proj
    from pyproj.exceptions import CRSError

    project = None
    with contextlib.suppress(CRSError):
        if (target := CRS.from_user_input(plane)).is_projected:
            project = Proj(target, preserve_units=False)
    if project is None:
        raise InputError(f"projection={plane!r} is not a map projection, such as 'EPSG:32618'.")
    east, north = recording.variables["x"], recording.variables["y"]
    flat = np.array(project(east, north))
    if not np.isfinite(flat[:, np.isfinite(east + north)]).all():
        raise InputError(f"Some positions lie outside projection={plane!r}. Choose another.")
    x, y = np.where(np.isfinite(flat), flat, np.nan)
    return recording.replace(variables={**recording.variables, "x": x, "y": y})


def _distortion(globe: Recording, flat: Recording) -> float:
    """The largest relative error in the length of an animal's path."""
    import pyproj

    errors = [0.0]
    for animal in range(len(globe.animals)):
        seen = np.isfinite(flat.variables["x"][:, animal])
        east, north, x, y = (r.variables[a][seen, animal] for r in (globe, flat) for a in "xy")
        if len(x) > 1 and (true := pyproj.Geod(ellps="WGS84").line_length(east, north)):
            errors.append(abs(np.hypot(np.diff(x), np.diff(y)).sum() / true - 1))
    return max(errors)
