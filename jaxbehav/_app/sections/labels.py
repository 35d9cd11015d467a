"""The states on the tracks, for the reader to judge."""

import pandas as pd

from ..._data.tracks import Tracks
from .. import pictures
from ..analysis import Analysis
from ..exhibits import Table, table
from ..page import Section, section
from ..pictures import drawn


def _bouts(tracks: Tracks) -> Table:
    durations = tracks.bouts().groupby("state", observed=True)["duration"]
    unit = tracks.time_unit or "time units"
    columns = {"bouts": durations.size(), f"median length ({unit})": durations.median()}
    return table(pd.DataFrame(columns).reset_index())


def labels(analysis: Analysis) -> Section:
    study = analysis.study
    return section(
        "Labels",
        "labels",
        labeling=study.labeling,
        on_speed=drawn(analysis, lambda: pictures.labels(study)) if study.planar else None,
        ethogram=drawn(analysis, lambda: pictures.ethogram(study)),
        bouts=_bouts(study.tracks),
        paths=drawn(analysis, lambda: pictures.paths(study)) if study.planar else None,
    )
