"""The states on the tracks, for the reader to judge."""

from typing import NamedTuple

import pandas as pd

from ..._data.tracks import Tracks
from .. import pictures
from ..analysis import Analysis
from ..attempts import Skipped, attempt
from ..clock import Clock, clock_of
from ..exhibits import Picture, Table, table
from ..page import Section, section


def _bouts(tracks: Tracks, clock: Clock) -> Table:
    durations = tracks.bouts().groupby("state", observed=True)["duration"]
    median = {f"median length ({clock.name})": durations.median() / clock.length}
    return table(pd.DataFrame({"bouts": durations.size()} | median).reset_index())


class Hidden(NamedTuple):
    laws: Picture | Skipped
    states: Table
    chances: Picture | Skipped


def _hidden(analysis: Analysis) -> Hidden | None:
    study, tracks, clock = analysis.study, analysis.study.tracks, clock_of(analysis.study)
    if study.inferred is None:
        return None
    names = {
        "share": "share of time (%)",
        "bout": f"mean bout ({clock.name})",
        "step": f"mean step ({tracks.length_unit})",
        "straightness": "mean cosine of the turn",
    }
    states = study.inferred.table
    states = states.assign(share=100 * states["share"], bout=states["bout"] / clock.length)
    return Hidden(
        attempt(lambda: pictures.hidden_states(study)),
        table(states.rename(columns=names)),
        attempt(lambda: pictures.chances(study)),
    )


def labels(analysis: Analysis) -> Section:
    study = analysis.study
    return section(
        "Labels",
        "labels",
        labeling=study.labeling,
        on_speed=attempt(lambda: pictures.labels(study)) if study.planar else None,
        hidden=_hidden(analysis),
        ethogram=attempt(lambda: pictures.ethogram(study)),
        bouts=_bouts(study.tracks, clock_of(study)),
        paths=attempt(lambda: pictures.paths(study)) if study.planar else None,
    )
