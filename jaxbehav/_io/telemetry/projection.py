"""From longitude and latitude to metres."""

import contextlib
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._data.recording import Recording
from ..._data.tracks import Tracks
from ..._errors import InputError, listing, warn
from ..._notes import Note

# The unit of x and y between a reader and `projected`.
DEGREES = "degrees"
# The relative error that is allowed in any step. One plane keeps it within 1,500 km of its middle.
_TOLERANCE = 0.01
_WGS84 = "+datum=WGS84 +units=m"
_OUR_PLANE = re.compile(rf"\+proj=(aeqd|omerc)( \+(l\w+|alpha)=\S+)+ {re.escape(_WGS84)}")


METRES_IN_DEGREE = 111_200


def off_the_globe(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    return (longitude < -180) | (longitude > 360) | (np.abs(latitude) > 90)


def projected(tracks: Tracks, projection: str | None) -> Tracks:
    """The tracks in metres. All recordings share a plane, unless that would distort a step."""
    if tracks.length_unit != DEGREES:
        if projection is not None:
            raise InputError(
                "projection= is for longitude and latitude, and none were found. Name them with "
                "columns={'longitude': ..., 'latitude': ...}."
            )
        return tracks
    plane = projection or _plane_about(tracks.recordings)
    flat = _on_plane(tracks.recordings, plane)
    error = max(map(_distortion, tracks.recordings, flat))
    notes = [f"Longitude and latitude were projected to metres by {plane!r}."]
    if error > _TOLERANCE and projection is None:
        flat, notes = _one_by_one(tracks.recordings)
    elif error > _TOLERANCE:
        notes.append(
            f"The projection changes the length of a step by up to {error:.1%}. Leave out "
            "projection= to keep every step's length."
        )
        warn(notes[-1])
    return tracks.replace(
        recordings=tuple(flat), length_unit="m", y_up=True, notes=(*tracks.notes, *notes)
    )


def _one_by_one(recordings: Sequence[Recording]) -> tuple[list[Recording], list[str]]:
    """Put each recording on a plane of its own, or unroll it if none holds it, with notes."""
    flat, notes, unrolled, warnings = [], [], [], []
    for recording in recordings:
        for plane in _planes_for(recording):
            parts = _on_plane([recording], plane)
            if _distortion(recording, parts[0]) <= _TOLERANCE:
                text = f"Recording {recording.name!r} was projected to metres by {plane!r}."
                notes.append(Note(text, recording=recording.name))
                break
        else:
            parts = [_unrolled(recording)]
            if _distortion(recording, parts[0]) > _TOLERANCE:
                parts = [_unrolled(alone) for alone in _each_animal(recording)]
                warnings.append(
                    f"The animals of {recording.name!r} are too far apart for one map, so each is "
                    "a recording, without neighbours. To keep them together, at the cost of wrong "
                    f"lengths, give projection={_plane_about([recording])!r}."
                )
            unrolled += [part.name for part in parts]
        flat += parts
    if unrolled:
        warnings.append(
            f"No map keeps the length of every step of {listing(unrolled)}. So there x and y are "
            "the metres travelled east and north since the first fix, added up step by step. "
            "Speeds and headings are true, but a place that is visited twice may get two "
            "positions. For places use longitude and latitude, or give projection=."
        )
    if len(flat) > 1:
        warnings.append(
            "The recordings lie too far apart for one projection, so their x and y cannot be "
            "compared. For one plane, give projection=."
        )
    for warning in warnings:
        warn(warning)
    return flat, notes + warnings


def _middle(east: np.ndarray, north: np.ndarray) -> np.ndarray:
    """The longitude and latitude of the mean direction along the last axis, in degrees.

    Unlike the mean of the degrees, it knows no date line.
    """
    east, north = np.radians(east), np.radians(north)
    x, y, z = np.nansum(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1
    )
    return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def _plane_about(recordings: Sequence[Recording]) -> str:
    """The azimuthal equidistant plane about the middle of the positions."""
    longitude, latitude = _middle(
        *(np.concatenate([r.variables[axis].ravel() for r in recordings]) for axis in "xy")
    )
    return f"+proj=aeqd +lat_0={latitude:.3f} +lon_0={longitude:.3f} {_WGS84}"


def _planes_for(recording: Recording) -> Iterator[str]:
    """The usual plane, and then the oblique Mercator, which holds a long and narrow range."""
    yield (usual := _plane_about([recording]))
    x, y = (_on_plane([recording], usual)[0].variables[axis] for axis in "xy")
    longitude, latitude = _middle(*(recording.variables[axis].ravel() for axis in "xy"))
    azimuth = np.degrees(np.arctan2(np.nansum(2 * x * y), np.nansum(y**2 - x**2))) / 2
    # PROJ goes wrong at 90 degrees of either.
    latitude, azimuth = np.clip([latitude, azimuth], -89.9, 89.9)
    yield f"+proj=omerc +lat_0={latitude:.3f} +lonc={longitude:.3f} +alpha={azimuth:.3f} {_WGS84}"


@contextlib.contextmanager
def _offline() -> Iterator[None]:
    """PROJ may be set to download grids, which would make positions depend on the network."""
    from pyproj.network import is_network_enabled, set_network_enabled  # pyright: ignore

    was_enabled = is_network_enabled()
    set_network_enabled(False)
    try:
        yield
    finally:
        set_network_enabled(was_enabled)


def _to_metres(plane: str) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A function from degrees on WGS84 to x and y in metres, with the shift of datum."""
    from pyproj import CRS, Transformer
    from pyproj.exceptions import ProjError

    with contextlib.suppress(ProjError):
        if _OUR_PLANE.fullmatch(str(plane)):
            # It needs no shift of datum, and the search for one takes longer than a small file.
            pipeline = Transformer.from_pipeline(plane)
            return lambda east, north: np.array(pipeline.transform(east, north))
        if (target := CRS.from_user_input(plane)).is_projected:
            transformer = Transformer.from_crs("EPSG:4326", target, always_xy=True)
            axes = target.axis_info
            # Krovak's axes point south and then west, which would exchange left and right.
            order = -1 if [axis.direction for axis in axes] == ["south", "west"] else 1
            metres = axes[0].unit_conversion_factor
            return lambda east, north: (
                metres * np.array(transformer.transform(east, north))[::order]
            )
    raise InputError(f"projection={plane!r} is not a map projection, such as 'EPSG:32618'.")


def _on_plane(recordings: Sequence[Recording], plane: str) -> list[Recording]:
    flat = []
    with _offline():
        to_metres = _to_metres(plane)
        for recording in recordings:
            east, north = recording.variables["x"], recording.variables["y"]
            places = to_metres(east, north)
            if not np.isfinite(places[:, np.isfinite(east + north)]).all():
                raise InputError(
                    f"Some positions lie outside projection={plane!r}. Choose another."
                )
            flat.append(_at(recording, np.where(np.isfinite(places), places, np.nan)))
    return flat


def _at(recording: Recording, places: np.ndarray) -> Recording:
    return recording.replace(variables={**recording.variables, "x": places[0], "y": places[1]})


def _travel(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The metres east and north of a step with the length and first bearing of the geodesic."""
    import pyproj

    bearing, _, length = pyproj.Geod(ellps="WGS84").inv(start[0], start[1], end[0], end[1])
    return length * np.array([np.sin(np.radians(bearing)), np.cos(np.radians(bearing))])


def _unrolled(recording: Recording) -> Recording:
    """The steps of the animals' middle laid end to end, with each animal placed about it."""
    degrees = np.array([recording.variables[axis] for axis in "xy"])
    seen = np.isfinite(degrees.sum(axis=0)).any(axis=1)
    places, degrees = np.full(degrees.shape, np.nan), degrees[:, seen]
    middle = _middle(*degrees)
    before = np.concatenate([middle[:, :1], middle[:, :-1]], axis=1)
    route = _travel(before, middle).cumsum(axis=1)
    around = np.broadcast_to(middle[..., None], degrees.shape)
    places[:, seen] = route[..., None] + _travel(around, degrees)
    return _at(recording, places)


def _each_animal(recording: Recording) -> Iterator[Recording]:
    for index, animal in enumerate(recording.animals):
        alone = Recording(
            f"{recording.name}/{animal}",
            recording.time,
            (animal,),
            recording.state[:, [index]],
            {name: values[:, [index]] for name, values in recording.variables.items()},
        )
        yield alone if recording.present is None else alone.take(recording.present[:, index])


def _distortion(globe: Recording, flat: Recording) -> float:
    """The largest relative error in the length of a step. Those under a metre count as one."""
    import pyproj

    errors = [0.0]
    for animal in range(len(globe.animals)):
        seen = np.isfinite(flat.variables["x"][:, animal])
        east, north, x, y = (r.variables[a][seen, animal] for r in (globe, flat) for a in "xy")
        if len(x) > 1:
            true = np.asarray(pyproj.Geod(ellps="WGS84").line_lengths(east, north))
            error = np.abs(np.hypot(np.diff(x), np.diff(y)) - true)
            errors.append(np.max(error / np.maximum(true, 1)))
    return max(errors)
