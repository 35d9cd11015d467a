"""Models under jit, vmap and grad."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import Near, intervals, random_frames, table, two_states
from hypothesis import given
from hypothesis import strategies as st

import jaxbehav as jb
from jaxbehav.distributions import Gamma, Normal, VonMises

# These place a term. They are no parameters, and their gradient is zero.
PLACING = {"span", "knots", "pieces", "edges", "center"}


class Drift(eqx.Module):
    speed: np.ndarray
    pull: np.ndarray

    def __call__(self, me):
        return {"x": self.speed - self.pull * me.x}


class Bend(eqx.Module):
    scale: np.ndarray

    def __call__(self, me):
        return jnp.tanh(me.x / self.scale)


def drift(speed, pull):
    return Drift(np.array(speed), np.array(pull))


BEND = jb.Covariate("bend", Bend(np.array(1.3)))
NEAR = jb.PairCovariate("near", Near(np.array(0.8)))


def sometimes_alone():
    rows = random_frames(0, 300, 2).to_dataframe()
    rows.loc[(rows.animal == "1") & rows.time.between(10, 20), "x"] = np.nan
    return jb.Tracks.from_dataframe(rows)


def slope_by_differences(function, at, step=1e-5):
    return (function(at + step) - function(at - step)) / (2 * step)


def assert_each_leaf_matches_differences(model, tracks, kinds, likelihood="frames", rel=1e-5):
    prepared, random = jb.prepare(model, tracks, likelihood=likelihood), np.random.default_rng(0)
    model, moved = prepared.model, set()
    with jax.enable_x64(True):
        gradient = eqx.filter_jit(eqx.filter_grad(lambda model, data: data(model)))(model, prepared)
    slopes, (leaves, structure) = dict(jax.tree.leaves_with_path(gradient)), jax.tree.flatten(model)
    for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(model)):
        names = [key.name for key in path if hasattr(key, "name")]
        places = names[-1] in PLACING or names[-2:] == ["inputs", "sd"]
        if path not in slopes or places or not np.any(leaf):
            continue
        direction = random.uniform(0.5, 1, np.shape(leaf)) * random.choice([-1, 1], np.shape(leaf))

        def value(step, index=index, direction=direction):
            nudged = [*leaves[:index], leaves[index] + step * direction, *leaves[index + 1 :]]
            return prepared(structure.unflatten(nudged))

        actual, expected = (
            np.sum(np.asarray(slopes[path]) * direction),
            slope_by_differences(value, 0.0, 1e-6),
        )
        assert actual == pytest.approx(expected, rel=rel, abs=1e-5), jax.tree_util.keystr(path)
        moved |= {names[-1]} if abs(expected) > 1e-3 else set()
    assert moved >= set(kinds.split())


@pytest.mark.parametrize("exact_times", [False, True])
def test_every_leaf_of_the_frame_likelihood(exact_times):
    own, other = jb.covariates.memory("a", 2.0), jb.covariates.neighbor_memory("b", 0.7)
    network = jb.Network("x", NEAR, width=3).with_coef([0.3, -0.2, 0.5])
    model = two_states(
        jb.Intercept(-0.3) + jb.Spline(BEND, coef=[0.1, 0.5, -0.3, 0.2]) + jb.Linear(own, 0.6),
        jb.Linear(other, -0.5) + network,
    )
    tracks = random_frames(0, 200, 3).replace(exact_times=exact_times)
    assert_each_leaf_matches_differences(model, tracks, "coef scale range timescale layers")


@pytest.mark.long
def test_every_leaf_of_the_gap_likelihood(compilations):
    rate = jb.Intercept(-0.3) + jb.Linear(BEND, 0.7) + jb.Linear(NEAR, 0.4)
    model = two_states(rate, motion={"a": drift(2.0, 0.5)})
    kinds = "coef scale range speed pull"
    assert_each_leaf_matches_differences(model, random_frames(0, 60, 2), kinds, "gaps")
    assert sum("summed" in own["fun_name"] for own in compilations) == 1


@pytest.mark.long
def test_every_leaf_of_hidden_states():
    random = np.random.default_rng(0)
    x = np.where(random.random(200) < 0.1, np.nan, random.normal(size=200))
    tracks = table(
        time=np.arange(200), x=x, step=random.gamma(2, size=200), turn=random.normal(size=200)
    )
    steps = {"a": Gamma(jb.Linear(BEND, 0.4), 1.0), "b": Gamma(3.0, 2.0)}
    model = two_states(
        jb.Intercept(-1.0) + jb.Linear(BEND, 0.7),
        emissions={"step": steps, "turn": VonMises(0.3, 1.5)},
        initial={"a": 0.3, "b": 0.7},
    )
    with pytest.warns(jb.JaxbehavWarning, match="Dropped"):
        assert_each_leaf_matches_differences(
            model, tracks, "coef scale mean sd concentration initial"
        )


@pytest.mark.slow
def test_every_leaf_of_fish_that_bounce_off_a_wall():
    fish = jb.examples.fish()
    start = {"state": "passive", "x": [-22, 3], "y": 0, "speed": 9, "heading": [3, 2]}
    swaying = {"passive": {"heading": 0.2, "speed": 0.5}}
    noise = jb.Noise(tracking={"x": 0.03, "y": 0.03}, motion=swaying, wild=0.01, lengthwise=0.02)
    tracks = jb.simulate(fish, start, duration=8, dt=0.04, key=0, exact_times=False)
    rows = noise.added_to(tracks, key=0).to_dataframe()[["time", "animal", "x", "y"]]
    model, kinds = fish.with_motion(fish.motion, noise=noise), "coef friction k0 turn lengthwise"
    assert_each_leaf_matches_differences(
        model, jb.Tracks.from_dataframe(rows), kinds, "motion", 1e-4
    )


@pytest.mark.long
def test_every_leaf_of_states_from_the_laws():
    class Push(eqx.Module):
        friction: np.ndarray
        defaults = property(lambda self: {"v": 0.0})

        def __call__(self, me):
            return {"x": me.v, "v": -self.friction * me.v}

    model = two_states(
        jb.Intercept(0.2) + jb.Linear(BEND, 0.5) + jb.Linear(jb.covariates.memory("b", 1.5), 0.8),
        jb.Intercept(0.5),
        motion={"a": Push(np.array(2.0)), "b": Push(np.array(0.5))},
        on_entry={"b": {"v": Normal(jb.Linear("x", -0.5), 1.2)}},
        noise=jb.Noise(tracking={"x": 0.05}, motion={"a": {"v": 0.3}}, wild=0.01),
    )
    x = np.sin(np.arange(80) / 8) + 0.05 * np.random.default_rng(0).normal(size=80)
    kinds = "coef scale timescale friction sd tracking motion wild"
    tracks = table(time=np.arange(80) / 10, x=x)
    assert_each_leaf_matches_differences(model, tracks, kinds, "motion", rel=1e-4)


@pytest.mark.parametrize(
    "function",
    [
        lambda me, scale: jnp.exp(-me.nearest(lambda me, other: me.distance(other)) / scale),
        lambda me, scale: (
            jnp.nan_to_num(jnp.exp(-me.nearest(type(me).distance) / scale)) + me.x * scale
        ),
        lambda me, scale: jnp.nansum(
            jnp.tanh(me.each_other(type(me).distance)[:, None] @ jnp.array([scale]))
        ),
        lambda me, scale: me.sum_others(lambda me, other: jnp.sqrt((other.x - me.x) ** 2 * scale)),
    ],
    ids=["dropped", "filled", "multiplied", "root of no distance"],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_missing_neighbour_leaves_the_gradient_finite(function):
    """The scale is closed over, and the last recording has one animal."""
    tracks = jb.Tracks.concat([sometimes_alone(), random_frames(1, 50, recording="alone")])

    def value(scale):
        covariate = jb.Covariate("near", lambda me: function(me, scale))
        return jb.log_likelihood(two_states(jb.Linear(covariate, 0.7)), tracks)

    assert jax.grad(value)(1.5) == pytest.approx(slope_by_differences(value, 1.5), rel=1e-4)


def test_a_model_is_built_inside_jit_and_vmap():
    tracks = random_frames(0, 500)

    def model(scale):
        bend = jb.Covariate("bend", Bend(scale))
        bumps = jb.Bumps("x", [0.0], width=scale, coef=0.2)
        return two_states(jb.Linear(bend, 0.7) + jb.Linear(bend, 0.1) * jb.Linear("x") + bumps)

    def by_hand(scale):
        rows = intervals(tracks)
        eta = np.tanh(rows.x / scale) * (0.7 + 0.1 * rows.x) + 0.2 * np.exp(
            -((rows.x / scale) ** 2) / 2
        )
        eta = np.where(rows.state == "a", eta, 0)
        return ((rows.state != rows.target) * eta - rows.dt * np.exp(eta)).sum()

    prepared = jb.prepare(model(1.0), tracks)
    each = jax.jit(jax.vmap(lambda scale: prepared(model(scale))))(jnp.array([0.5, 2.0]))
    assert each == pytest.approx([by_hand(0.5), by_hand(2.0)], rel=1e-5)
    actual = jax.jit(lambda scale: jb.log_likelihood(model(scale), tracks))(0.5)
    assert actual == pytest.approx(by_hand(0.5), rel=1e-5)


def test_one_function_can_close_over_a_new_tracer_each_time():
    tracks, now = random_frames(0, 300), {"scale": 1.0}
    model = two_states(
        jb.Linear(jb.Covariate("bend", lambda me: jnp.tanh(me.x / now["scale"])), 0.7)
    )
    prepared = jb.prepare(model, tracks)

    def value(scale):
        now["scale"] = scale
        return prepared(model)

    for scale in (0.5, 2.0):
        assert jax.grad(value)(scale) == pytest.approx(slope_by_differences(value, scale), rel=1e-4)


def remembering(timescale):
    own, other = jb.covariates.memory("a", timescale), jb.covariates.neighbor_memory("b", timescale)
    return two_states(jb.Linear(own, 0.9), jb.Linear(other, -0.6))


@pytest.fixture(scope="module")
def ragged():
    """With unknown states, a hole, and two recordings."""
    rows = random_frames(0, 300, 2).to_dataframe()
    rows.loc[(rows.animal == "1") & rows.time.between(5, 7), "state"] = None
    rows = rows[~rows.time.between(15, 19)]
    return jb.Tracks.concat([jb.Tracks.from_dataframe(rows), random_frames(1, 99, 2, "other")])


@pytest.mark.filterwarnings("ignore:Dropped")
def test_prepared_tracks_serve_any_timescale_without_compiling(ragged, compilations):
    prepared = jb.prepare(remembering(1.0), ragged)
    prepared(prepared.model)

    @given(st.floats(0.01, 100))
    def same(timescale):
        before, actual = len(compilations), prepared(remembering(timescale))
        assert len(compilations) == before
        assert actual == pytest.approx(by_hand(timescale), rel=1e-10)

    def by_hand(timescale):
        total = 0.0
        for recording in ragged.recordings:
            memory = np.zeros((2, 2))
            for step, now, then in zip(
                np.diff(recording.time), recording.state, recording.state[1:], strict=False
            ):
                seen = (now >= 0) & (step < 1)
                eta = np.where(now == 0, 0.9 * memory[0], -0.6 * memory[1, ::-1])
                # An animal whose state is unknown is an unseen neighbour to the other.
                counts = seen.all() * (then >= 0)
                total += (counts * ((now != then) * eta - step * np.exp(eta))).sum()
                memory += seen * (now == [[0], [1]]) * -np.expm1(
                    -step / timescale
                ) + seen * memory * np.expm1(-step / timescale)
        return total

    same()


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("exact_times", [False, True])
def test_the_gradient_by_a_timescale_needs_no_preparing(ragged, exact_times):
    def value(timescale):
        return jb.log_likelihood(remembering(timescale), ragged.replace(exact_times=exact_times))

    assert jax.grad(value)(2.0) == pytest.approx(slope_by_differences(value, 2.0, 1e-3), rel=1e-3)


def test_a_traced_timescale_in_a_function_names_the_covariate_that_takes_one():
    def value(timescale):
        recent = jb.Covariate("recent", lambda me: me.memory("a", timescale))
        return jb.log_likelihood(two_states(jb.Linear(recent, 1.0)), random_frames(0, 50))

    with pytest.raises(jb.InputError, match="jb.covariates.memory"):
        jax.grad(value)(2.0)


def closing_over(speed):
    return jb.examples.ants().with_motion({"up": lambda me: {"z": speed}})


START = {"state": "stop", "z": 0.0}


@pytest.mark.parametrize(
    "transform", [jax.jit, jax.grad, lambda f: lambda x: jax.vmap(f)(jnp.array([x]))]
)
@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (
            lambda x: jb.simulate(jb.examples.ants(interaction=x), START, duration=1, dt=1, key=0),
            "expectation",
        ),
        (lambda x: jb.simulate(closing_over(x), START, duration=1, dt=1, key=0), "expectation"),
        (
            lambda x: jb.simulate(closing_over(1.0), START | {"z": x}, duration=1, dt=1, key=0),
            "expectation",
        ),
        (lambda x: jb.density(jb.examples.ants(interaction=x), "z", range=(-1, 1)), "expectation"),
        (lambda x: jb.fit(jb.Model(jb.Linear("x", x)), random_frames(0, 50)), "prepare"),
    ],
)
def test_what_cannot_be_transformed_names_what_can(transform, call, remedy):
    with pytest.raises(jb.InputError, match=f"cannot run under jit, vmap or grad. jb.{remedy}"):
        transform(call)(0.5)
