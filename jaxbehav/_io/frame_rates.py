"""The times of frames, and the frame rate behind time stamps that a tracker rounded."""

from collections.abc import Iterator

import numpy as np

from .source import Source

# A short file fits many rates, so those that cameras offer are tried first.
_CAMERA_RATES = (30, 25, 60, 50, 24, 20, 15, 10, 120, 100, 90, 200, 240, 250, 500)
_MILLISECOND_SLACK = 6e-4


def frame_times(
    source: Source, frames: np.ndarray, stated: float | None = None
) -> tuple[np.ndarray, str]:
    """The times of frames, and their unit. The user's frame rate wins over the file's."""
    fps = source.options.fps
    if fps and stated and abs(fps / stated - 1) > 1e-3:
        source.notes.add(f"it states {stated:g} frames a second, but fps={fps:g} was used.")
    if rate := fps or stated:
        return frames / rate, "s"
    source.notes.lacks_frame_rate()
    return frames.astype(np.float64), "frames"


def stamped_times(
    source: Source, frames: np.ndarray, seconds: np.ndarray
) -> tuple[np.ndarray, str]:
    """The times of frames that carry stamps.

    A steady rate replaces stamps that round it to 2 or 3 decimals. Uneven stamps are kept.
    """
    rate = steady_rate(frames, seconds)
    if rate and not source.options.fps:
        frames = frames + frames_ahead(frames, seconds, rate)
        if np.nanmax(np.abs(frames / rate - seconds)) > 1e-4:
            source.notes.add(f"its times are rounded, so {rate:g} frames a second replace them.")
    if rate or source.options.fps or not np.isfinite(seconds).all():
        return frame_times(source, frames, rate)
    return seconds, "s"


def note_cut_rate(source: Source, rate: float | None, tracker: str) -> None:
    """Warn of a rate that is what remains of 29.97 or its kin without the decimals."""
    if rate in (23, 29, 59, 119) and not source.options.fps:
        true = f"{(rate + 1) / 1.001:.3f}"
        source.notes.warn(
            f"its rate of {rate:g} frames a second was used, but {tracker} may have cut {true} to "
            f"a whole number. Look at the video, and give fps={true} or fps={rate:g}."
        )


def fit_stamps(frames: np.ndarray, seconds: np.ndarray, rate: float) -> bool:
    """Whether the stamps are frame over rate, but for rounding."""
    known = np.isfinite(seconds) & np.isfinite(frames)
    return _within(frames[known], seconds[known], rate, _slack(seconds[known]))


def steady_rate(frames: np.ndarray, seconds: np.ndarray) -> float | None:
    """The rate that gives every stamp, if frames may be counted from another start."""
    known = np.isfinite(seconds) & np.isfinite(frames)
    frames, seconds = frames[known], seconds[known]
    if len(frames) == 0:
        return None
    first, last = np.argmin(frames), np.argmax(frames)
    # A sample of the rows rules out most rates cheaply.
    stride = len(frames) // 200 + 1
    parts = ((frames[::stride], seconds[::stride]), (frames, seconds))
    with np.errstate(all="ignore"):
        for rate, slack in _candidates(frames, seconds, frames[last], seconds[last]):
            if all(_within(f, s, rate, slack) for f, s in parts):
                return rate
        span = frames[last] - frames[first], seconds[last] - seconds[first]
        for rate, slack in _candidates(frames, seconds, *span) if len(frames) > 2 else ():
            if all(_within(f + frames_ahead(f, s, rate), s, rate, slack) for f, s in parts):
                return rate
    return None


def even_times(rounded: np.ndarray, fps: float | None) -> Iterator[tuple[float, np.ndarray]]:
    """Propose rates for sorted stamps without frame numbers, plainest first, with their times."""
    steps = np.diff(rounded)
    # Rounding can double a short step, so that it looks like a lost frame.
    for rate in (fps, round(1 / steps[steps < 2.05 * np.median(steps)].mean())):
        if rate and np.median(np.diff(np.round(rounded * rate))) == 1:
            yield rate, np.round(rounded * rate) / rate
    step = steps[steps < 1.45 * np.median(steps)].mean()
    frames = np.append(0, np.cumsum(np.round(steps / step)))
    step, start = np.polyfit(frames, rounded, 1)
    for rate in (round(1 / step), round(1.001 / step) / 1.001):
        if rate:
            yield rate, (frames + np.round(start * rate)) / rate
    yield 1 / step, start + step * frames


def frames_ahead(frames: np.ndarray, seconds: np.ndarray, rate: float) -> float:
    """Count the frames by which the stamps are ahead of the frame numbers."""
    return float(np.round(np.nanmedian(seconds * rate - frames)))


def _within(frames: np.ndarray, seconds: np.ndarray, rate: float, slack: float) -> bool:
    # The second term allows for stamps in single precision.
    with np.errstate(all="ignore"):
        return bool((np.abs(frames / rate - seconds) <= slack + 2e-7 * np.abs(seconds)).all())


def _has_decimals(seconds: np.ndarray, decimals: int) -> bool:
    with np.errstate(all="ignore"):
        return bool((np.abs(seconds - seconds.round(decimals)) <= 1e-9).all())


def _slack(seconds: np.ndarray) -> float:
    return 5.001e-3 if _has_decimals(seconds, 2) else _MILLISECOND_SLACK


def _candidates(
    frames: np.ndarray, seconds: np.ndarray, count: float, span: float
) -> Iterator[tuple[float, float]]:
    """Propose rates near `count` frames in `span` seconds, plainest first, with their slack."""
    rough = count / span
    if not (span > 0 and 0 < rough < np.inf):
        return
    usual = (np.round(rough), np.round(rough * 1.001) / 1.001, np.round(rough, 2))
    exact = np.ptp(frames) > 0 and np.ptp(seconds - frames / rough) < 1e-9
    if exact or not _has_decimals(seconds, 3):
        yield from ((float(rate), _MILLISECOND_SLACK) for rate in usual if rate > 0)
        return
    slack = _slack(seconds)
    odd = _odd_rates(rough, 2 * slack / span) if len(np.unique(frames)) > 20 else ()
    yield from ((float(rate), slack) for rate in (*_CAMERA_RATES, *usual, *odd) if rate > 0)


def _odd_rates(rough: float, error: float) -> list[float]:
    """List rates within a relative error of a rough one, with the fewest decimals first."""
    near = rough * (1 + error * np.linspace(-1, 1, 81))
    return list(dict.fromkeys(rate for places in range(1, 7) for rate in near.round(places)))
