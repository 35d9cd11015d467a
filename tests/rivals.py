"""Simulated columns for tables in which several could play one role."""

import numpy as np
import pandas as pd
import pyproj
from reading import advice_in

import jaxbehav as jb

GEOD = pyproj.Geod(ellps="WGS84")
COUNT = 40
COUNTER = np.arange(COUNT)
WHEN = pd.date_range("2023-10-28 19:00", periods=COUNT, freq="90min")
SECONDS = 5400.0 * np.arange(COUNT)


def route(seed=0, east=-120.004, north=44.0):
    steps = np.random.default_rng(seed).normal(0, 0.002, (2, COUNT)).cumsum(axis=1)
    return {"lon": east + steps[0], "lat": north + steps[1]}


def length(degrees):
    return GEOD.line_length(*degrees.values())


def path(tracks):
    fixes = tracks.to_dataframe().dropna(subset="x").groupby(["recording", "animal"], observed=True)
    return sum(np.hypot(own["x"].diff(), own["y"].diff()).sum() for _, own in fixes)


def noise(seed, count=COUNT):
    return np.random.default_rng(seed).normal(size=count)


def spelt(form, when=WHEN):
    return when.strftime(form)


def in_tank(**columns):
    return {**columns, "x": 300 + noise(0).cumsum(), "y": 300 + noise(1).cumsum()}


def followed(read, table, columns=None, depth=0):
    """The tracks at the end of each chain of advice. Every piece of it must be usable."""
    assert depth < 4
    try:
        return [read(table, columns=columns)]
    except jb.InputError as error:
        assert "columns=:" not in str(error)
        ways = [way for way in advice_in(error) if way != columns]
        return [tracks for way in ways for tracks in followed(read, table, way, depth + 1)]
