"""Short views of what a reader gave."""

import warnings

import numpy as np
import pytest

import jaxbehav as jb

NAN = np.nan


def cast(tracks):
    return {recording.name: recording.animals for recording in tracks.recordings}


def x_of(tracks, recording=0):
    return tracks.recordings[recording].variables["x"].T


def times(tracks):
    return tracks.recordings[0].time


def warns(text):
    return pytest.warns(jb.JaxbehavWarning, match=text)


def read_quietly(source, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("error", jb.JaxbehavWarning)
        return jb.read_tracks(source, **arguments)
