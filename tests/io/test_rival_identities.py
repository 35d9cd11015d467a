"""Which of several columns names the animals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reading import cast
from rivals import (
    COUNT,
    COUNTER,
    WHEN,
    followed,
    in_tank,
    length,
    noise,
    path,
    route,
    spelt,
)

import jaxbehav as jb


def two_tags(in_turn=True, **identities):
    later = WHEN + pd.Timedelta(days=30 * in_turn)
    parts = ({"timestamp": WHEN, **route(0)}, {"timestamp": later, **route(1, east=-119.5)})
    table = pd.concat(map(pd.DataFrame, parts), ignore_index=True)
    return table.assign(**{name: np.repeat(pair, COUNT) for name, pair in identities.items()})


@pytest.mark.parametrize("in_turn", [True, False])
@pytest.mark.parametrize(
    "identities",
    [
        {"AnimalID": ["N/A", "N/A"], "CollarID": [7, 8]},
        {"individual-local-identifier": ["", ""], "tag-local-identifier": [7, 8]},
        {"node": [7, 8]},
        {"Device ID": [7, 8], "Device Name": ["left", "right"]},
        {"collar": [1, 1], "animal": [7, 8]},
        {"bird": [7, 8]},
    ],
)
def test_an_identity_that_varies_beats_a_blank_one(read, identities, in_turn):
    tracks = read(two_tags(in_turn, **identities))
    assert sum(cast(tracks).values(), ()) == ("7", "8")
    assert path(tracks) == pytest.approx(length(route(0)) + length(route(1, -119.5)), rel=1e-4)


def test_an_animal_may_change_its_collar_and_a_track_may_be_a_piece(read):
    table = {"timestamp": WHEN, "animal": "Ida", "CollarID": COUNTER // 20, "track": COUNTER // 8}
    assert list(cast(read(table | route())).values()) == [("Ida",)]


def test_tags_of_acceleration_keep_their_animals(read):
    table = two_tags(**{"tag-local-identifier": [7, 8]}).drop(columns=["lon", "lat"])
    tracks = read(table.assign(odba=noise(0, len(table))))
    assert sum(cast(tracks).values(), ()) == ("7", "8")


@pytest.mark.parametrize("name", [0, "bear"])
def test_the_advice_on_two_tags_under_one_name(read, name):
    by_tag, *_ = followed(read, two_tags(animal=[name, name], CollarID=[7, 8]))
    assert sum(cast(by_tag).values(), ()) == ("7", "8")


def test_labels_have_the_same_rule(write):
    table = {"time": COUNTER, "UTC_Date": spelt("%F"), "UTC_Time": spelt("%X"), "AnimalID": "N/A"}
    table |= {"CollarID": COUNTER // 20, "behaviour": np.where(COUNTER % 20 < 9, "rest", "run")}
    bouts = jb.read_labels(pd.DataFrame(table)).bouts().query("state == 'rest'")
    assert bouts["animal"].tolist() == ["0", "1"]
    assert_allclose(bouts["duration"], 9 * 5400, atol=2700)


@pytest.mark.parametrize("piece", ["object_id", "node_id", "device_id", "trajectory"])
def test_one_mouse_is_not_split_by_what_it_meets(read, piece):
    tracks = read(in_tank(time=COUNTER / 4, mouse="m1", **{piece: COUNTER // 10}))
    assert list(cast(tracks).values()) == [("m1",)]


def test_a_bird_has_several_tracks(read):
    tracks = read(two_tags(bird_id=[7, 8]).assign(track_id=np.arange(2 * COUNT) // 10))
    assert sum(cast(tracks).values(), ()) == ("7", "8")


@pytest.mark.parametrize("blank", ["n/a", "unknown", "-", "None"])
def test_a_makers_blank_names_give_way_to_the_collars(read, blank):
    table = two_tags(CollarID=[7, 8], AnimalID=[blank, blank], FixType=["3D", "3D"])
    when = table.pop("timestamp").dt
    table = table.rename(columns={"lon": "Longitude", "lat": "Latitude"})
    tracks = read(table.assign(UTC_Date=when.date, UTC_Time=when.time))
    assert sum(cast(tracks).values(), ()) == ("7", "8")
