"""Where the content cannot choose a column, the advice of the refusal leads to the right one."""

import numpy as np
import pandas as pd
import pytest
from reading import advice_in, cast
from rivals import (
    COUNT,
    COUNTER,
    WHEN,
    followed,
    noise,
)

import jaxbehav as jb


def plain(**changes):
    """Two animals in a tank, with some columns added, or renamed by giving the old name."""
    table = pd.DataFrame({"time": np.tile(COUNTER / 4, 2), "id": np.repeat(["a", "b"], COUNT)})
    table["x"], table["y"] = (noise(seed, (2, COUNT)).cumsum(axis=1).ravel() for seed in (0, 1))
    table["x"] += 10 * (table["id"] == "b")
    table["state"] = np.where(table.index % 16 < 8, "rest", "swim")
    renamed = {old: new for new, old in changes.items() if isinstance(old, str)}
    added = {new: values for new, values in changes.items() if not isinstance(values, str)}
    return table.rename(columns=renamed).assign(**added)


ROWS = np.arange(2 * COUNT)
DOUBTS = {
    "two clocks": plain(elapsed=ROWS**1.5),
    "two dates": plain().drop(columns="time").assign(
        sent_time=WHEN.append(WHEN),
        fix_time=pd.Timestamp("2023-10-01") + pd.to_timedelta(plain()["time"], "s"),
    ),
    "two planes": plain(pos_x=noise(2, 2 * COUNT), pos_y=noise(3, 2 * COUNT)),
    "two identities": plain(track=ROWS % COUNT // 10),
    "two states": plain(behavior=np.where(ROWS % 10 < 5, "seen", "guessed")),
    "an unknown name for the time": plain(Zeit="time"),
    "an unknown name for the animal": plain(Tier="id"),
    "both": plain(Zeit="time", Tier="id"),
    "all at once": plain(Tier="id", elapsed=ROWS**1.5, behaviour=ROWS // 7 % 3),
    "a name that is hard to spell": plain(**{"it's a \"Tier\" (no.)": "id"}),
}  # fmt: skip


@pytest.mark.parametrize("doubt", DOUBTS)
def test_the_advice_of_a_refusal_leads_to_the_right_tracks(read, doubt):
    with pytest.raises(jb.InputError, match="columns={"):
        read(DOUBTS[doubt])
    names = ["time", "animal", "x", "y", "state"]
    true = read(plain()).to_dataframe()[names].to_numpy().tolist()
    tables = (tracks.to_dataframe() for tracks in followed(read, DOUBTS[doubt]))
    assert true in [table[names].to_numpy().tolist() for table in tables]


def test_a_repeated_time_is_refused_with_its_line(read):
    table = plain().iloc[[0, 1, 2, 2, 3]].assign(x=range(5))
    with pytest.raises(jb.InputError, match="Line 5 repeats the time"):
        read(table)


def test_the_advice_on_bouts_keeps_the_users_own_columns():
    lengths = np.array([3, 9, 4, 12, 5, 7.0])
    table = pd.DataFrame(
        {"at": np.cumsum(lengths) - lengths, "state": list("ababab"), "secs": lengths}
    )
    with pytest.raises(jb.InputError, match="how long each row lasts") as refusal:
        jb.read_tracks(table.assign(who="Bo"), columns={"animal": "who", "time": "at"})
    as_bouts, as_frames = advice_in(refusal.value)
    bouts = jb.read_labels(table.assign(who="Bo"), columns=as_bouts).bouts()
    assert list(bouts["duration"]) == list(lengths) and set(bouts["animal"]) == {"Bo"}
    assert cast(jb.read_tracks(table.assign(who="Bo"), columns=as_frames)) == {"0": ("Bo",)}
