"""Which column holds the states, and which of its values are no label."""

import numpy as np
import pytest
from reading import warns
from rivals import (
    COUNT,
    COUNTER,
    WHEN,
    followed,
    in_tank,
    route,
)


def test_a_state_that_changes_beats_one_that_does_not(read):
    table = {"time": WHEN, "state": "Oregon", "behaviour": np.where(COUNTER < 9, "rest", "run")}
    assert read(table | route()).states == ("rest", "run")


@pytest.mark.parametrize("labels", [(3, 2), (0, 2), ("sit", "fly")])
@pytest.mark.parametrize("none", [-1, "−1", -99])
def test_minus_one_is_no_label(read, labels, none):
    state = np.repeat([*labels, labels[0], none, labels[1]], 8)
    with warns("read as no label"):
        tracks = read({"time": WHEN, "behaviour": state, **route()})
    assert (len(tracks.states), len(tracks.events())) == (2, 2)


@pytest.mark.parametrize("labels", [(-1, 1), (-2, -1, 0, 1, 2)])
def test_minus_one_is_a_state_among_directions(read, labels):
    tracks = read({"time": WHEN, "state": np.resize(np.repeat(labels, 4), COUNT), **route()})
    assert set(tracks.states) == set(map(str, labels))


def test_the_advice_on_minus_one_among_zeros_and_ones(read):
    (tracks,) = followed(read, {"time": WHEN, "state": COUNTER // 5 % 3 - 1, **route()})
    assert set(tracks.states) == {"-1", "0", "1"}
    assert tracks.label({"-1": None}).states == ("0", "1")


def test_an_animal_may_rest_throughout(read):
    table = in_tank(time=COUNTER / 4, behavior="rest", label=np.where(COUNTER < 9, "dark", "light"))
    assert read(table).states == ("rest",)
