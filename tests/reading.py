"""Short views of what a reader gave, and a walk to write into files."""

import ast
import re
import warnings

import numpy as np
import pytest

import jaxbehav as jb

NAN = np.nan
FRAMES = 120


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


def advice_in(error):
    """Each `columns=` in a message, as a user would paste it."""
    return [
        ast.literal_eval(text)
        for text in re.findall(r"columns=(\{[^{}]*\})", str(error))
        if "..." not in text
    ]


def walk(seed, frames=FRAMES):
    """The nose, middle and tail of an animal that wanders in a unit box: frames × 3 × 2."""
    random = np.random.default_rng(seed)
    heading = np.cumsum(random.normal(0, 0.3, frames)) + random.uniform(0, 6)
    direction = np.c_[np.cos(heading), np.sin(heading)]
    middle = np.abs((random.uniform(0, 1, 2) + 0.05 * np.cumsum(direction, axis=0)) % 2 - 1)
    body = middle[:, None] + np.array([0.05, 0, -0.05])[:, None] * direction[:, None]
    return 100 * (body + random.normal(0, 0.002, body.shape))
