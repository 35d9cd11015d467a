"""The usual mistakes each get one clear message."""

import math

import numpy as np
import pytest
from builders import random_frames, two_states

import jaxbehav as jb

TRACKS = random_frames(0, 200, 2).assign(kind="p")


def fit(term, **options):
    return jb.fit(jb.Model(term, **options), TRACKS)


def own(fn):
    return fit(jb.Linear(jb.Covariate("mine", fn)))


def simulate(model, **start):
    return jb.simulate(model, {"state": "a", "x": 0.0} | start, duration=1, dt=1, key=0)


MISTAKES = {
    "no variable 'xx'. Did you mean 'x'": lambda: fit(jb.Linear("xx")),
    "jb.kinematics": lambda: fit(jb.Linear("speed")),
    "no state 'bb'. Did you mean 'b'": lambda: fit(
        jb.Intercept(), transitions=[("a", "bb"), ("bb", "a")]
    ),
    "'mine'.*no state 'c'": lambda: own(lambda me: me.is_in("c")),
    "'mine'.*Python `if`.*jnp.where": lambda: own(lambda me: 1.0 if me.x > 0 else 0.0),
    "'mine'.*NumPy.*jax.numpy": lambda: own(lambda me: np.exp(me.x)),
    "`math`": lambda: own(lambda me: math.exp(me.x)),
    "PairCovariate takes": lambda: own(lambda me, other: other.x),
    "give numbers": lambda: own(lambda me: None),
    "one number": lambda: own(lambda me: [me.x, me.x]),
    "holds text.*Factor": lambda: fit(jb.Linear("kind")),
    "needs 3 coefficient.*has 2": lambda: jb.Tiles("x", [0, 1, 2, 3], coef=[1, 2]),
    "rising": lambda: jb.Tiles("x", [0, 2, 1]),
    "Wrap a function": lambda: jb.Linear(lambda me: me.x),
    "Only terms combine": lambda: jb.Linear("x") + "y",
    "A rate is a term": lambda: two_states(0.5),
    "Two different covariates": lambda: jb.Model(
        jb.Linear("x") + jb.Linear(jb.Covariate("x", abs))
    ),
    "no states": lambda: jb.fit(jb.Model(jb.Intercept()), jb.Tracks.from_arrays([0, 1], x=[0, 1])),
    "Expected Tracks": lambda: jb.fit(jb.Model(jb.Intercept()), TRACKS.to_dataframe()),
    r"jb.Model\(term\)": lambda: jb.fit(jb.Linear("x"), TRACKS),
    "at needs a column 'x'": lambda: fit(jb.Linear("x")).rates({"y": 1}),
    "law of motion for 'a'.*no variable 'z'": lambda: simulate(
        two_states(jb.Intercept(), motion={"a": lambda me: {"z": 1}})
    ),
    "no state 'walk'": lambda: two_states(jb.Intercept(), motion={"walk": lambda me: {}}),
    "start: .*no state 'c'": lambda: simulate(two_states(jb.Intercept()), state="c"),
    "cannot be simulated yet": lambda: simulate(two_states(jb.Spline("x"))),
    "same units as x and y": lambda: simulate(
        two_states(jb.Intercept(), arena=jb.Circle((0, 0), 25)), x=1000, y=500
    ),
    "outside the arena.*units": lambda: jb.fit(
        jb.Model(jb.Linear(jb.covariates.wall_distance(jb.Circle((1000, 500), 480)))),
        TRACKS.assign(y=0.0),
    ),
    "two or more animals": lambda: jb.fit(
        jb.Model(jb.Linear(jb.covariates.neighbor_distance())), random_frames(0, 99)
    ),
    "give a dict by variable.*not an array": lambda: simulate(
        two_states(jb.Intercept(), motion={"a": lambda me: me.x})
    ),
    "path comes first": lambda: jb.save(TRACKS, "a.jaxbehav"),
    "shorter segment": lambda: jb.compare(
        {"m": jb.Model(jb.Intercept())}, TRACKS, segment=10, key=0
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_gets_its_message(message):
    with pytest.raises(jb.InputError, match=message):
        MISTAKES[message]()


def test_a_forgotten_fps_is_warned_of(tmp_path):
    (tmp_path / "a.csv").write_text("frame,x,y\n0,1,2\n1,2,3\n")
    with pytest.warns(jb.JaxbehavWarning, match="times are frames.*fps="):
        assert jb.read_tracks(tmp_path / "a.csv").time_unit == "frames"


def test_a_misspelt_source_is_warned_of_in_a_simulation():
    with pytest.warns(jb.JaxbehavWarning, match="starts in 'bb'.*Did you mean 'b'"):
        simulate(jb.Model({("a", "b"): jb.Intercept(), ("bb", "a"): jb.Intercept()}))


def test_a_speed_that_no_law_keeps_up_is_warned_of():
    rate = jb.Linear("speed", 0.1)
    with pytest.warns(jb.JaxbehavWarning, match="'speed' keeps its starting value"):
        simulate(two_states(rate, motion={"a": lambda me: {"x": -me.x}}), speed=1.0)
    assert not simulate(two_states(rate, motion={"a": lambda me: {"x": me.speed}}), speed=1.0).notes


def test_transitions_that_slow_frames_invent_are_named():
    cycle = jb.Model(jb.Intercept(), transitions=[("a", "b"), ("b", "c"), ("c", "a")])
    frames = jb.simulate(cycle, {"state": "a"}, duration=2000, dt=0.1, key=0, exact_times=False)
    with pytest.warns(jb.JaxbehavWarning, match="^a → c, b → a, c → b: seen about as often"):
        jb.fit(jb.Model(jb.Intercept()), frames)


@pytest.mark.parametrize("transitions", [("a", "b"), [("a", "b")]])
def test_a_contrast_of_transitions_takes_two(transitions):
    fit = jb.fit(jb.Model(jb.Intercept()), random_frames(0, 400))
    with pytest.raises(jb.InputError, match="so it takes two"):
        fit.contrast(transitions=transitions)
