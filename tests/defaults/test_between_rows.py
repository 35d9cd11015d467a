"""What happens between rows that stand only at switches, and clocks in simulations."""

from types import SimpleNamespace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxbehav as jb
from jaxbehav._analysis.predictive_simulation import predictive_check
from jaxbehav._analysis.study import StepStates, Study
from jaxbehav.distributions import Gamma, Normal, VonMises

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
STATES, RATIO = np.array(["move", "freeze"]), 19.4
START, STOP = ("move", "freeze"), ("freeze", "move")


def tone(time):
    return time % 60 < 2


def scored(starting, most, stopping, duration, seed=0, **options):
    """By thinning. Freezing starts at the rate `starting(time)`, which never exceeds `most`."""
    random, times, now = np.random.default_rng(seed), [0.0], 0.0
    while True:
        is_frozen = len(times) % 2 == 0
        now += random.exponential(1 / (stopping if is_frozen else most))
        if now >= duration:
            break
        if is_frozen or random.random() * most < starting(now):
            times.append(now)
    state = STATES[np.minimum(np.arange(len(times) + 1), len(times) - 1) % 2]
    return jb.Tracks.from_arrays([*times, duration], state, exact_times=True, **options)


@pytest.fixture(scope="module")
def bouts():
    return scored(lambda t: 0.02 * RATIO ** tone(t), 0.02 * RATIO, 0.1, 60_000, time_unit="s")


def integral(tracks, antiderivative):
    """Over the time spent moving."""
    moving = tracks.bouts().query("state == 'move'")
    return (antiderivative(moving.end) - antiderivative(moving.start)).sum()


def time_on(period, onset, length):
    return lambda t: t // period * length + np.clip(t % period - onset, 0, length)


def exposure_to(term, tracks):
    """The integral of exp(term) over the time spent moving, from the log-likelihood."""
    scores = [
        jb.log_likelihood(jb.Model({START: jb.Intercept(a) + term, STOP: jb.Intercept()}), tracks)
        for a in (0.0, np.log(2))
    ]
    return scores[0] - scores[1] + np.log(2) * (tracks.events().target == "freeze").sum()


def assert_ratios(term, tracks):
    table = jb.fit(jb.Model(term), tracks, penalty=None).coefficients()
    table = table.query("term != 'intercept' and std_error > 0").set_index("source")
    truth = pd.Series({"move": np.log(RATIO), "freeze": 0.0})[table.index]
    assert len(table) == 2 and ((table.estimate.abs() - truth).abs() < 3 * table.std_error).all()


@pytest.mark.parametrize(
    "rule",
    [
        lambda rows: tone(rows.time),
        lambda rows: np.where(tone(rows.time), "on", "off"),
        lambda rows: np.sin(rows.time / 20),
        lambda rows: rows.time % 600 < 300,
    ],
)
def test_a_variable_that_the_rows_do_not_follow_is_refused(bouts, rule):
    tracks = bouts.assign(cue=rule)
    term = jb.Factor("cue") if tracks.levels else jb.Linear("cue")
    with pytest.raises(jb.InputError, match="'cue' is known only at the rows.*me.time % 60"):
        jb.fit(jb.Model(term), tracks)


def test_rows_a_second_apart_do_not_follow_a_tone_of_two(bouts):
    frames = jb.Tracks.from_arrays(np.arange(60_001), x=np.zeros(60_001), time_unit="s")
    tracks = jb.attach_labels(frames, bouts).assign(tone=lambda rows: tone(rows.time))
    with pytest.raises(jb.InputError, match="'tone' is known only at the rows"):
        jb.fit(jb.Model(jb.Linear("tone")), tracks)


def test_a_variable_that_changes_slowly_is_followed(bouts):
    tracks = bouts.assign(warmth=lambda rows: np.sin(rows.time / 5000))
    warmth = jb.Covariate("warmth", lambda me: jnp.sin(me.time / 5000))
    by_rows, by_clock = (
        jb.fit(jb.Model(jb.Linear(own)), tracks).coefficients() for own in ("warmth", warmth)
    )
    assert ((by_rows.estimate - by_clock.estimate).abs() < 0.05 * by_clock.std_error).all()


def test_the_remedy_of_dense_rows_works(bouts):
    time = np.arange(0, 60_000.01, 0.1)
    log = jb.Tracks.from_arrays(time, tone=tone(time), time_unit="s")
    assert_ratios(jb.Linear("tone"), jb.attach_labels(log, bouts))


def test_the_remedy_of_a_row_an_instant_before_works(bouts):
    rows = bouts.to_dataframe().assign(cue=lambda rows: rows.index // 2 % 2)
    before = rows[:-1].assign(time=rows.time[1:].to_numpy() - 1e-6)
    tracks = jb.Tracks.from_dataframe(pd.concat([rows, before]), exact_times=True)
    moving = bouts.bouts().query("state == 'move'").duration.to_numpy()
    truth = moving[::2].sum() + np.e * moving[1::2].sum()
    assert exposure_to(jb.Linear("cue", coef=1.0), tracks) == pytest.approx(truth)


@pytest.mark.parametrize("kind", [jb.Linear, lambda own: jb.Tiles(own, [-0.5, 0.5, 1.5])])
def test_a_tone_that_is_a_covariate_of_time_has_its_true_effect(bouts, kind):
    assert_ratios(kind(jb.Covariate("tone", lambda me: me.time % 60 < 2)), bouts)


def pulses(period, onset, length):
    phase = lambda me: me.time % period  # noqa: E731
    return jb.Covariate("on", lambda me: (phase(me) >= onset) & (phase(me) < onset + length))


ONSETS, COEF = np.arange(0, 60_000, 600.0), [0.0, 1.0, 0.0]
PULSES = {
    "usual": (jb.Linear(pulses(60, 0, 2), coef=1.0), (60, 0, 2)),
    "brief": (jb.Linear(pulses(977, 400, 0.003), coef=1.0), (977, 400, 0.003)),
    "rapid": (jb.Linear(pulses(1.5, 0.2, 0.1), coef=1.0), (1.5, 0.2, 0.1)),
    "periodic tiles": (jb.Tiles("time", [0, 5, 7, 60], period=60, coef=COEF), (60, 5, 2)),
    "tiles of a phase": (
        jb.Tiles(jb.Covariate("phase", lambda me: me.time % 60), [0, 5, 7, 60], coef=COEF),
        (60, 5, 2),
    ),
    "listed": (
        jb.Linear(
            jb.Covariate("on", lambda me: (jnp.abs(me.time - ONSETS - 9) < 1).any()), coef=1.0
        ),
        (600, 8, 2),
    ),
    "by a fact": (
        jb.Linear(jb.Covariate("on", lambda me: (me.time - me.onset) % 60 < 2), coef=1.0),
        (60, 13, 2),
    ),
}


@pytest.mark.parametrize("form", PULSES)
def test_the_exposure_to_pulses_is_exact(bouts, form):
    term, shape = PULSES[form]
    found = exposure_to(term, bouts.assign(onset=lambda rows: 13 + 0 * rows.time))
    extra = found - integral(bouts, lambda t: t)
    assert extra / (np.e - 1) == pytest.approx(integral(bouts, time_on(*shape)), rel=1e-4)


def test_a_fitted_tone_scores_alike_under_jit_and_when_prepared(bouts):
    tracks, cue = bouts.select(end=3000), jb.Covariate("tone", lambda me: tone(me.time))
    fit = jb.fit(jb.Model(jb.Linear(cue)), tracks, penalty=None)
    jitted = eqx.filter_jit(lambda model: jb.log_likelihood(model, tracks))(fit.model)
    assert jitted == pytest.approx(fit.log_likelihood, rel=1e-3)
    assert jb.prepare(fit.model, tracks)(fit.model) == pytest.approx(fit.log_likelihood)


def test_a_smooth_covariate_of_time_is_followed_through_many_periods(bouts):
    wave = jb.Covariate("wave", lambda me: jnp.log(1.2 + jnp.cos(me.time / 3)))
    truth = integral(bouts, lambda t: 1.2 * t + 3 * np.sin(t / 3))
    assert exposure_to(jb.Linear(wave, coef=1.0), bouts) == pytest.approx(truth, rel=1e-4)


def test_a_step_in_dwell_has_its_exact_exposure(bouts):
    late = jb.Covariate("late", lambda me: me.dwell > 17)
    lengths = bouts.bouts().query("state == 'move'").duration
    truth = lengths.sum() + (np.e - 1) * (lengths - 17).clip(lower=0).sum()
    assert exposure_to(jb.Linear(late, coef=1.0), bouts) == pytest.approx(truth, rel=1e-8)


@pytest.mark.parametrize("unit", ["s", None])
def test_the_hour_is_followed_through_long_bouts_and_midnight(unit):
    hour = lambda time: (17 + time / 3600) % 24  # noqa: E731
    rhythm = lambda hours: np.exp(1.5 * np.cos(2 * np.pi * hours / 24)) / 40_000  # noqa: E731
    tracks = scored(lambda t: rhythm(hour(t)), rhythm(0), 1 / 10_000, 4e7, time_unit=unit)
    tracks = tracks.assign(time_of_day=lambda rows: hour(rows.time))
    night = jb.Tiles("time_of_day", [0, 5.1, 24], coef=[1.0, 0.0])
    extra = exposure_to(night, tracks) - integral(tracks, lambda t: t)
    truth = integral(tracks, time_on(86_400, 7 * 3600, 5.1 * 3600))
    assert extra / (np.e - 1) == pytest.approx(truth, rel=1e-6)

    fit = jb.fit(jb.Model(jb.Spline("time_of_day", period=24)), tracks)
    rates = fit.rates({"time_of_day": [0, 6, 12, 18]})
    truth = np.where(rates.source == "move", rhythm(rates.time_of_day), 1 / 10_000)
    assert (np.abs(np.log(rates.rate / truth)) < 0.8 * np.log(rates.upper / rates.lower)).all()


def test_labels_that_are_attached_across_midnight_get_the_right_hour():
    tracks = jb.Tracks.from_arrays([0, 3600, 7200], time_of_day=[22.5, 23.5, 0.5], time_unit="s")
    labels = jb.Tracks.from_arrays([0, 6300, 7200], ["a", "b", "b"], exact_times=True)
    hours = jb.attach_labels(tracks, labels).to_dataframe().time_of_day
    assert hours.tolist() == pytest.approx([22.5, 23.5, 0.25, 0.5])


@pytest.mark.parametrize("form", ["exact", "stepped", "hidden"])
def test_the_clock_runs_in_a_simulation(form):
    """Freezing starts at a rate that rises all day and drops at midnight. Bouts are short."""
    rising = jb.Spline("time_of_day", range=(0, 24), coef=[-2, -2 / 3, 2 / 3, 2])
    measured = {"emissions": {"v": {"move": Normal(0.0, 1.0), "freeze": Normal(1.0, 1.0)}}}
    model = jb.Model(
        {START: jb.Intercept(-2.0) + rising, STOP: jb.Intercept(-2.0)},
        **(measured if form == "hidden" else {}),
    )
    start = jb.Tracks.from_arrays([0], ["move"], time_of_day=[20.0], time_unit="min")
    options = {"method": "stepped", "step": 0.1} if form == "stepped" else {}
    made = jb.simulate(model, start, duration=14_400, dt=1, key=0, exact_times=False, **options)
    rows = made.to_dataframe()
    assert np.abs((rows.time_of_day - 20 - rows.time / 60 + 12) % 24 - 12).max() < 1e-6
    rows["truth"] = 1 / (1 + np.exp(2 - rows.time_of_day / 6))
    halves = (rows.state.eq("freeze") - rows.truth).groupby(rows.time_of_day > 12).mean()
    # Each half has 7,200 minutes, and the state is forgotten within 7.4.
    assert halves.abs().max() < 3 * np.sqrt(0.25 * 2 * 7.4 / 7200)


def test_a_clock_without_a_unit_is_refused():
    model = jb.Model({START: jb.Linear("time_of_day", coef=0.1), STOP: jb.Intercept()})
    with pytest.raises(jb.InputError, match="length of an hour is not known"):
        jb.simulate(model, {"state": "move", "time_of_day": 6}, duration=1, dt=1, key=0)


def test_a_variable_that_nothing_moves_is_not_frozen_in_silence():
    model = jb.Model({START: jb.Linear("light", coef=1.0), STOP: jb.Intercept()})
    start = jb.Tracks.from_arrays([0, 1], ["move", "move"], light=[0, 1])
    with pytest.raises(jb.InputError, match="'light', which changes.*nothing moves it"):
        jb.simulate(model, start, duration=1, dt=1, key=0)


def test_a_simulation_does_not_step_over_a_tone():
    cue = jb.Linear(jb.Covariate("tone", lambda me: tone(me.time)), coef=np.log(RATIO))
    model = jb.Model({START: jb.Intercept(np.log(0.002)) + cue, STOP: jb.Intercept(-2.0)})
    made = jb.simulate(model, {"state": "move"}, duration=300_000, dt=1000, key=0)
    expected = 0.002 * RATIO * integral(made, time_on(60, 0, 2))
    in_tone = tone(made.events().query("target == 'freeze'").time).sum()
    assert abs(in_tone - expected) < 3 * np.sqrt(expected)


def test_a_scan_within_a_bout_has_its_hour():
    time = np.arange(0, 48.0, 3)
    hours = np.where(np.isin(time, [0, 3, 27]), time % 24, np.nan)
    scans = jb.Tracks.from_arrays(time, ["move"] * 16, time_of_day=hours, time_unit="h")
    model = jb.Model({START: jb.Linear("time_of_day", coef=0.1)})
    assert jb.log_likelihood(model, scans) == pytest.approx(-3 * np.exp(time[:-1] % 24 / 10).sum())


def test_the_clock_runs_in_the_closed_loop_of_a_report():
    """Hourly fixes, from midnight, of an animal that travels by day."""
    random, hour, state = np.random.default_rng(0), np.arange(2400) % 24, [0]
    for now in hour[:-1]:
        rise = np.exp(-1.5 * np.cos(2 * np.pi * now / 24))
        state.append(state[-1] ^ (random.random() < (0.2 if state[-1] else 0.08 * rise)))
    step = random.gamma(4, np.where(state, 100, 5))
    path = (step * np.exp(1j * random.vonmises(0, 1, len(step)).cumsum())).cumsum()
    fixes = dict(x=path.real, y=path.imag, time_of_day=hour, time_unit="s")
    tracks = jb.steps(jb.Tracks.from_arrays(np.arange(2400) * 3600, **fixes))
    constant, daily = (
        jb.fit(jb.Model(term, states=2, emissions={"step": Gamma(), "turn": VonMises()}), tracks)
        for term in (jb.Intercept(), jb.Spline("time_of_day", 6, period=24))
    )
    inferred = StepStates(constant.model, 3600.0, pd.DataFrame(), [])
    study = Study(jb.decode(constant, tracks), step_states=inferred, columns=("time_of_day",))
    loop = predictive_check(SimpleNamespace(study=study, fit=daily, variables=[]), 0)
    share = (loop.simulated.to_dataframe().speed > 100 / 3600).mean()
    # The state is forgotten within about four hours, and the runs are three times as long.
    assert abs(share - np.mean(state)) < 3 * np.sqrt(0.25 * 2 * 4 / 2400 * 4 / 3)
