"""Sentences give ordinary numbers without an exponent."""

import numpy as np
import pytest

import jaxbehav as jb
from jaxbehav._analysis.step_states import step_time


@pytest.mark.parametrize(
    ("lag", "words"),
    [(102, "102 s"), (12.5, "12.5 s"), (6600, "110 minutes"), (432e3, "120 hours")],
)
def test_the_time_of_a_step(lag, words):
    time = np.arange(300.0) * lag
    tracks = jb.Tracks.from_arrays(time, x=time, y=time, time_unit="s")
    assert step_time(tracks).why.startswith(f"Each step spans {words},")


def test_the_note_on_daily_steps():
    time = np.arange(5) * 86400
    tracks = jb.Tracks.from_arrays(time, x=time, y=time, time_unit="s")
    assert "spans 86400 s" in jb.steps(tracks).notes[0]
