"""The times of events that were scored on images, which BORIS numbers from 1."""

import numpy as np
import pandas as pd

from ..._errors import listing
from .boris_watched import Observation

UNTIMED = (
    "Give fps=, the images per second, or in BORIS give the observation a time lapse or EXIF dates."
)


def timed(events: pd.DataFrame, seen: Observation, fps: float | None) -> np.ndarray | None:
    """The times of an observation's events, if any are known. What they show is added to `seen`.

    `events` has the columns time, image, path, animal and is_point.
    """
    times, image = events["time"].to_numpy(float), events["image"].to_numpy(float)
    if not np.nan_to_num(times).any():
        if not fps or np.isnan(image).all():
            return None
        seen.remarks.append(f"its images have no times, so they were timed by fps={fps:g}.")
        seen.first_image = round(1 / fps, 3)
        return np.round(image / fps, 3)
    dated = np.flatnonzero(np.isfinite(times + image))
    dated = dated[np.argsort(image[dated], kind="stable")]
    if not len(dated):
        return times
    seen.first_image = _first_image(times[dated], image[dated])
    if len(undated := events[np.isnan(times) & np.isfinite(image)]):
        _mark_unknown(undated, times[dated], image[dated], seen)
    # An interpolated time lies in unknown time, and serves only to keep the events in order.
    return np.where(np.isnan(times), np.interp(image, image[dated], times[dated]), times)


def _mark_unknown(
    undated: pd.DataFrame, times: np.ndarray, image: np.ndarray, seen: Observation
) -> None:
    bounds, names = np.r_[-np.inf, times, np.inf], []
    for number, path, animal, is_point in undated[["image", "path", "animal", "is_point"]].values:
        names.append(path or f"image {number:.0f}")
        if not is_point:
            start, end = sorted(bounds[np.searchsorted(image, number) :][:2])
            seen.unknown.append((animal, start, end))
    seen.remarks.append(
        f"BORIS found no date in {listing(dict.fromkeys(names))}. Where a bout starts or stops in "
        "such an image, the state is unknown from the dated event before it to the one after."
    )


def _first_image(times: np.ndarray, image: np.ndarray) -> float:
    """EXIF dates count from the first image, but a time lapse puts it one lapse after 0."""
    if image[0] < 1 or image[0] == image[-1] > 1:
        return 0.0
    lapse = times[-1] / image[-1]
    return round(lapse, 3) if np.allclose(times, lapse * image, rtol=0, atol=0.002) else 0.0
