"""`expectation` and its gradient, against closed forms and the master equation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.special
from builders import two_states

import jaxbehav as jb
from jaxbehav.distributions import Normal, Poisson, VonMises

BATCHES = 24


def assert_unbiased(function, at, value, gradient, slack=0.0, precision=0.1):
    """`function(at, key)`, within four errors of the mean over keys. Those must be small."""
    each = jax.jit(jax.vmap(jax.value_and_grad(function), (None, 0)))
    result = np.column_stack(each(jnp.asarray(at), jnp.arange(BATCHES)))
    expected, error = np.r_[value, gradient], result.std(axis=0, ddof=1) / BATCHES**0.5
    assert (np.abs(result.mean(axis=0) - expected) < 4 * error + slack * np.abs(expected)).all()
    assert (error < precision * np.abs(expected)).all()


def by_differences(function, at, step=1e-3):
    steps = step * np.eye(len(at))
    return function(np.array(at)), [
        (function(at + s) - function(at - s)) / (2 * step) for s in steps
    ]


def share_in_b(log_rates, step, steps):
    """The mean chance of the second state, for a chain that may switch at the end of each step."""
    away, back = -np.expm1(-np.exp(log_rates) * step)
    return np.mean(away / (away + back) * (1 - (1 - away - back) ** np.arange(steps)))


def test_two_states_match_the_closed_form_of_a_coarse_step():
    def share(log_rates, key):
        model, outcome = two_states(*map(jb.Intercept, log_rates)), lambda me: me.is_in("b")
        return jb.expectation(
            model, outcome, {"state": "a"}, duration=5, step=0.5, runs=2000, key=key
        )

    exact = by_differences(lambda at: share_in_b(at, 0.5, 10), [0.2, -0.4])
    assert_unbiased(share, [0.2, -0.4], *exact, precision=0.01)


def test_an_animal_gets_credit_for_what_it_does_to_its_neighbour():
    """Against the chain of the pair's four states."""
    others = jb.covariates.neighbors_in_state("b")

    def share(at, key):
        model = two_states(jb.Intercept(at[0]) + jb.Linear(others, at[1]))
        start, outcome = {"state": ["a", "a"]}, lambda me: me.is_in("b")
        return jb.expectation(model, outcome, start, duration=6, step=0.25, runs=2000, key=key)

    def exact(at):
        def probabilities(own, other):
            leaving = -np.expm1(-0.25 * (1.0 if own else np.exp(at[0] + at[1] * other)))
            return np.roll([1 - leaving, leaving], own)

        moves = np.array(
            [np.kron(probabilities(a, b), probabilities(b, a)) for a in (0, 1) for b in (0, 1)]
        )
        return np.mean([np.linalg.matrix_power(moves, n)[0] @ [0, 0.5, 0.5, 1] for n in range(24)])

    assert_unbiased(share, [-1.5, 2.0], *by_differences(exact, [-1.5, 2.0]), precision=0.02)


def one_ant(at):
    """By its turning back, its starting to walk, and its speed."""
    leaving = {
        "stop": jb.Intercept(at[1]),
        "up": jb.Intercept(np.log(0.25)) + jb.Linear("z", at[0]),
        "down": jb.Intercept(np.log(0.25)) + jb.Linear("z", -at[0]),
    }
    return jb.Model(
        {(a, b): leaving[a] for a in leaving for b in leaving if a != b},
        motion={"up": lambda me: {"z": at[2]}, "down": lambda me: {"z": -at[2]}},
    )


@pytest.mark.long
def test_one_ant_matches_differences_of_the_master_equation():
    start, times = {"state": "stop", "z": 0.0}, np.arange(0.125, 6, 0.25)

    def exact(at):
        result = jb.density(one_ant(at), "z", range=(-7, 7), start=start, times=times, cells=1400)
        return (result.probability * result.z**2).sum() / len(times)

    def spread(at, key):
        outcome = lambda me: me.z**2  # noqa: E731
        return jb.expectation(
            one_ant(at), outcome, start, duration=6, step=0.01, runs=1000, key=key
        )

    at = [0.7, np.log(0.4), 1.0]
    # The slack is for the step, whose error is of the order of the step times the rates.
    assert_unbiased(spread, at, *by_differences(exact, at, 0.05), slack=0.01, precision=0.05)


@pytest.mark.long
def test_entries_noise_and_the_start_match_their_moments():
    """An animal switches once, after the first step, and draws all three."""

    def moment(at, key):
        drawn = {"u": Normal(at[0], at[1]), "count": Poisson(at[2]), "angle": VonMises(0.0, at[3])}
        noise = jb.Noise(motion={"b": {"w": at[4]}})
        model = jb.Model({("a", "b"): jb.Intercept(9.0)}, on_entry={"b": drawn}, noise=noise)
        start = {"state": "a", "u": 0, "count": 0, "angle": 0, "w": at[5]}

        def outcome(me):
            return (me.u**2 + me.count + 4 * jnp.cos(me.angle) + me.w**2) * me.is_in("b")

        return 2 * jb.expectation(model, outcome, start, duration=2, step=1, runs=4000, key=key)

    def exact(at):
        resultant = scipy.special.i1(at[3]) / scipy.special.i0(at[3])
        # In the middle of a step, half of its noise has been added.
        return at[0] ** 2 + at[1] ** 2 + at[2] + 4 * resultant + at[4] ** 2 / 4 + at[5] ** 2

    at = [0.5, 0.8, 1.5, 1.0, 0.9, 0.4]
    assert_unbiased(moment, at, *by_differences(exact, at))


def test_a_timescale_matches_the_closed_form():
    def remembered(timescale):
        memory = jb.covariates.memory("a", timescale)
        model = two_states(jb.Intercept(-50.0))
        return jb.expectation(model, memory, {"state": "a"}, duration=3, step=0.01, runs=1, key=0)

    def exact(timescale):
        return 1 + timescale / 3 * jnp.expm1(-3 / timescale)

    assert jax.grad(remembered)(2.0) == pytest.approx(float(jax.grad(exact)(2.0)), rel=1e-3)


def test_the_runs_are_those_of_the_stepped_simulator():
    start = {"state": "passive", "x": [-20, 3], "y": 0, "speed": 5, "heading": [3, 2]}
    options = {"duration": 4, "step": 0.02, "runs": 3, "key": 5}
    result = jb.expectation(
        jb.examples.fish(), lambda me: [me.x, me.is_in("left")], start, **options
    )
    rows = jb.simulate(
        jb.examples.fish(), start, dt=0.01, method="stepped", exact_times=False, **options
    )
    rows = rows.to_dataframe().loc[lambda table: (table["time"] * 100).round() % 2 == 1]
    assert result == pytest.approx([rows.x.mean(), (rows.state == "left").mean()], rel=1e-9)


def test_optax_tunes_a_rule_until_the_outcome_is_reached():
    def share(model, key):
        outcome = lambda me: me.is_in("b")  # noqa: E731
        return jb.expectation(
            model, outcome, {"state": "a"}, duration=5, step=0.25, runs=500, key=key
        )

    @eqx.filter_jit
    def improved(model, state, key):
        gradient = eqx.filter_grad(lambda model: (share(model, key) - 0.7) ** 2)(model)
        change, state = optimizer.update(gradient, state)
        return eqx.apply_updates(model, change), state

    model, optimizer = two_states(jb.Intercept(-1.0)), optax.sgd(5.0)
    state = optimizer.init(model)
    for key in jax.random.split(jax.random.key(0), 60):
        model, state = improved(model, state, key)
    log_rates = [model.rates[pair].parts[0].coef for pair in model.transitions]
    assert share_in_b(np.array(log_rates), 0.25, 20) == pytest.approx(0.7, abs=0.02)


def test_the_memory_of_the_gradient_grows_as_the_root_of_the_duration():
    def memory(duration):
        def spread(at):
            start, outcome = {"state": "stop", "z": 0.0}, lambda me: me.z**2
            return jb.expectation(
                one_ant(at), outcome, start, duration=duration, step=0.1, runs=256, key=0
            )

        return (
            jax.jit(jax.grad(spread))
            .lower(jnp.ones(3))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert memory(10_000) < 11 * memory(100)


def test_a_gradient_that_jumps_would_bias_is_warned_of(recwarn):
    def spread(speed, coef):
        turning = jb.Tiles("z", [-9, 1, 9], coef=[0.0, coef])
        model = two_states(turning, motion={"a": lambda me: {"z": speed}})
        return jb.expectation(
            model, lambda me: me.z, {"state": "a", "z": 0}, duration=2, step=0.5, runs=2, key=0
        )

    jax.make_jaxpr(jax.grad(spread, 1))(1.0, 1.0)
    assert not recwarn.list
    with pytest.warns(jb.JaxbehavWarning, match=r"jumps at Tiles\('z'\)"):
        jax.make_jaxpr(jax.grad(spread, 0))(1.0, 1.0)


def test_a_rate_that_is_not_finite_is_an_error():
    model = two_states(jb.Linear(jb.covariates.nearest(jb.covariates.neighbor_distance()), 1.0))
    with pytest.raises(jb.SimulationError, match="not finite"):
        jb.expectation(
            model, lambda me: me.x, {"state": "a", "x": 0}, duration=1, step=0.1, runs=2, key=0
        )


@pytest.mark.parametrize(
    ("outcome", "problem"),
    [
        ("x", "must be a function"),
        (lambda me: me.y, "outcome cannot be used. There is no variable 'y'"),
        (lambda me: me.x, "draws no measurements"),
    ],
)
def test_an_outcome_that_cannot_be_followed_is_refused(outcome, problem):
    model = two_states(jb.Intercept(), emissions={"x": Normal(0.0, 1.0)})
    with pytest.raises(jb.InputError, match=problem):
        jb.expectation(model, outcome, {"state": "a", "x": 0}, duration=1, step=0.1, runs=2, key=0)
