"""Animals simulated from the fit, beside the real ones."""

import numpy as np

from ... import plot
from ..._data.tracks import Tracks
from .. import cautions, pictures
from ..analysis import Analysis
from ..attempts import Skipped, attempt
from ..closed_loop import ClosedLoop
from ..exhibits import Picture, Table, picture, table
from ..movie import movie
from ..page import Section, section
from ..tables import resemblance_table

_TITLE = "Closed loop"


def _frames(tracks: Tracks) -> int:
    return sum(len(recording.time) for recording in tracks.recordings)


def _distances(closed: ClosedLoop) -> Table:
    shown = resemblance_table(closed).drop(columns="wasserstein")
    return table(shown.rename(columns=lambda c: c.replace("_", " ").replace("real", "data")))


def _bursts(analysis: Analysis) -> Picture | Skipped | None:
    fit = analysis.inquiry.fit
    caption = (
        "The turn that a burst to the left sets out to make, in radians, and its thrust. One to "
        "the right is its mirror image. The simulation uses these curves, and the report makes no "
        "claim of them."
    )
    return fit._draws and attempt(lambda: picture(plot.entries(fit), caption))


def loop(analysis: Analysis) -> Section:
    closed = analysis.loop
    if isinstance(closed, Skipped):
        return section(_TITLE, "skipped", result=closed)
    return section(
        _TITLE,
        "loop",
        fitted_frames=_frames(closed.real),
        frames=_frames(analysis.study.tracks),
        groups=len(closed.simulated.recordings),
        verdict=cautions.loop_verdict(analysis),
        paths=attempt(lambda: pictures.side_by_side(analysis.study, closed)),
        distributions=attempt(lambda: pictures.distributions(closed)),
        distances=_distances(closed),
        notes=closed.fitted.notes,
        laws=None if closed.laws is None else table(closed.laws),
        through_laws=analysis.study.swimmer is not None,
        bursts=_bursts(analysis),
        movie=attempt(lambda: movie(closed.real, closed.simulated, analysis.study.arena)),
        accuracy=None
        if np.isnan(accuracy := closed.fitted.classifier_accuracy)
        else f"{accuracy:.0%}",
    )
