"""Animals simulated from the fit, beside the real ones."""

from ..._data.tracks import Tracks
from .. import cautions, pictures
from ..analysis import Analysis
from ..attempts import Skipped
from ..closed_loop import ClosedLoop
from ..exhibits import Table, table
from ..page import Section, section
from ..pictures import drawn
from ..tables import resemblance_table

_TITLE = "Closed loop"


def _frames(tracks: Tracks) -> int:
    return sum(len(recording.time) for recording in tracks.recordings)


def _distances(closed: ClosedLoop) -> Table:
    shown = resemblance_table(closed).drop(columns="wasserstein")
    return table(shown.rename(columns=lambda c: c.replace("_", " ").replace("real", "data")))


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
        paths=drawn(analysis, lambda: pictures.side_by_side(analysis.study, closed)),
        distributions=drawn(analysis, lambda: pictures.distributions(closed)),
        distances=_distances(closed),
        notes=closed.fitted.notes,
        laws=table(closed.motion.table) if closed.motion else None,
    )
