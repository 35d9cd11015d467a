"""With no likelihood named, rows that miss whole bouts get the gap likelihood."""

import numpy as np
import pandas as pd
import pytest

import jaxbehav as jb
from jaxbehav._inference.choice import as_scans

STATES = np.array(["rest", "walk"])
CONSTANT = jb.Model(jb.Intercept())


def switch_times(seed, duration, means=(10.0, 5.0), shape=1.0):
    """Of an animal that starts at rest."""
    count = 2 * int(3 * duration / sum(means))
    bouts = np.random.default_rng(seed).gamma(shape, np.resize(means, count) / shape)
    return np.cumsum(bouts)[np.cumsum(bouts) < duration]


def scans(seed, step, duration=6000, start=0.0, **options):
    time = np.arange(start, duration, step)
    state = np.searchsorted(switch_times(seed, duration, **options), time) % 2
    return pd.DataFrame({"time": time, "state": STATES[state], "animal": seed})


def as_bouts(table):
    """Only the rows at which an animal's state changes, and its last."""
    states = table.groupby("animal").state
    kept = (states.shift() != table.state) | states.shift(-1).isna()
    return jb.Tracks.from_dataframe(table[kept], exact_times=True)


@pytest.mark.parametrize("step", [1.0, 3.0, 5.0])
def test_scans_give_the_true_rates(step):
    fit = jb.fit(CONSTANT, jb.Tracks.from_dataframe(scans(0, step, 30_000)))
    rates = fit.rates()
    error = np.log(rates.upper / rates.lower) / 3.92
    assert fit.likelihood == "gaps"
    assert (np.abs(np.log(rates.rate / [0.1, 0.2])) < 3 * error).all()


def test_frames_when_named_count_the_switches_that_show():
    table = scans(0, 3.0)
    with pytest.warns(jb.JaxbehavWarning, match="coarse"):
        fit = jb.fit(CONSTANT, jb.Tracks.from_dataframe(table), likelihood="frames")
    rests = table.state[:-1] == "rest"
    leaves = (table.state.shift(-1)[:-1] == "walk")[rests]
    assert fit.rates().rate[0] == pytest.approx(leaves.mean() / 3.0, rel=1e-3)


@pytest.mark.parametrize("offset", [0.0, 1.7])
def test_scans_written_as_bouts_give_what_the_scans_do(offset):
    table = pd.concat([scans(0, 5.0), scans(1, 5.0, start=offset)], ignore_index=True)
    table["dose"] = 1.0 * table.animal
    frames, bouts = jb.Tracks.from_dataframe(table), as_bouts(table)
    model = jb.Model(jb.Linear("dose"))
    expected, fit = jb.fit(model, frames, likelihood="gaps"), jb.fit(model, bouts)
    pd.testing.assert_frame_equal(fit.coefficients(), expected.coefficients(), rtol=1e-5)
    assert jb.log_likelihood(fit.model, bouts) == pytest.approx(expected.log_likelihood)
    assert jb.check(fit, bouts).p_value == pytest.approx(jb.check(expected, frames).p_value, 1e-3)


def test_each_recording_may_have_a_grid_of_its_own():
    tables = [scans(0, 2.0), scans(1, 10 / 3).round(2)]
    found = as_scans(jb.Tracks.concat(map(as_bouts, tables)))
    for recording, table in zip(found.recordings, tables, strict=True):
        np.testing.assert_allclose(recording.time, table.time, atol=0.02)
        assert list(STATES[recording.state[:, 0]]) == list(table.state)


@pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
def test_a_covariate_of_scans_is_not_held_through_the_night():
    table = scans(0, 5.0).assign(heat=lambda rows: np.sin(rows.time / 300))
    tracks = jb.Tracks.from_dataframe(table[table.time % 600 < 300])
    assert "Dropped 2745 " in jb.fit(jb.Model(jb.Linear("heat")), tracks).notes[0]
    assert not any("Dropped" in note for note in jb.fit(CONSTANT, tracks).notes)


def test_scans_between_the_rows_of_bouts_get_only_values_that_are_known():
    table = scans(0, 5.0).assign(
        time_of_day=lambda rows: (23.5 + rows.time / 3600) % 24,
        phase=lambda rows: 1.0 * (rows.time > 3000),
        tone=lambda rows: 1.0 * (rows.time % 60 < 2),
    )
    found = as_scans(as_bouts(table).replace(time_unit="s")).to_dataframe()
    np.testing.assert_allclose(
        np.cos(found.time_of_day * np.pi / 12), np.cos(table.time_of_day * np.pi / 12)
    )
    for name in ("phase", "tone"):
        assert ((found[name] == table[name]) | found[name].isna()).all()
    assert found.phase.isna().mean() < 0.02 and found.tone.notna().any()


@pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
@pytest.mark.parametrize("spread", [1, 3])
def test_scans_warn_of_animals_that_differ_beyond_a_treatment(spread):
    rests = np.repeat([30.0, 10.0], 6) * np.resize([1, spread], 12)
    tables = [scans(n, 5.0, means=(rest, 5.0)).assign(drug=n // 6) for n, rest in enumerate(rests)]
    fit = jb.fit(jb.Model(jb.Linear("drug")), jb.Tracks.from_dataframe(pd.concat(tables)))
    assert any("animals differ" in note for note in fit.notes) == (spread > 1)


@pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
def test_scans_drop_the_time_in_which_the_partner_is_unseen():
    table = pd.concat([scans(0, 5.0), scans(1, 5.0)], ignore_index=True)
    table["x"] = np.random.default_rng(0).normal(size=len(table))
    table.loc[(table.animal == 1) & (table.time % 50 == 25), "x"] = np.nan
    gap = jb.PairCovariate("gap", lambda me, other: abs(other.x - me.x))
    fit = jb.fit(jb.Model(jb.Linear(gap)), jb.Tracks.from_dataframe(table))
    assert fit.likelihood == "gaps" and "600 with a neighbour unseen" in fit.notes[0]


def test_compare_scores_scans_by_the_gap_likelihood():
    bouts, models = as_bouts(scans(0, 5.0)), {"constant": CONSTANT}
    options = {"splits": 3, "segment": 500, "key": 0}
    named = jb.compare(models, as_scans(bouts), likelihood="gaps", **options)
    pd.testing.assert_frame_equal(jb.compare(models, bouts, **options).table, named.table)


def test_a_model_that_reads_the_past_of_scans_is_refused():
    with pytest.raises(jb.InputError, match=r'cannot use dwell.*likelihood="frames"'):
        jb.fit(jb.Model(jb.Spline("dwell")), as_bouts(scans(0, 5.0)))


def test_video_and_rounded_times_are_no_scans():
    video = scans(0, 0.04, 2000, means=(2.0, 0.6))
    flickering = video.assign(state=np.where(video.index % 97 == 0, "walk", video.state))
    bursts = scans(0, 0.04, 2000, means=(0.4, 0.15), shape=8.0)
    for table in (video, flickering, bursts):
        assert as_scans(jb.Tracks.from_dataframe(table)) is None
    for table in (video, bursts, scans(0, 0.1)):
        assert as_scans(as_bouts(table)) is None
    time = switch_times(0, 6000)
    exact = jb.Tracks.from_arrays(time, np.resize(STATES, len(time)), exact_times=True)
    assert as_scans(exact) is None


def test_a_misspelt_likelihood_is_an_error_with_hidden_states_too():
    tracks = jb.Tracks.from_arrays(range(50), y=np.random.default_rng(0).normal(size=50))
    model = jb.Model(jb.Intercept(), states=2, emissions={"y": jb.distributions.Normal()})
    with pytest.raises(jb.InputError, match="gaps"):
        jb.fit(model, tracks, likelihood="gapz")
    with pytest.raises(jb.InputError, match="gaps"):
        jb.compare({"two": model}, tracks, likelihood="gapz", splits=2, key=0)


def two_states(random, count, animals, step, start=lambda time: 0.1):
    """At each step, with a rate of stopping of 0.2."""
    states = np.zeros((count, animals), int)
    for row in range(1, count):
        rate = np.where(states[row - 1], 0.2, start((row - 0.5) * step))
        states[row] = states[row - 1] ^ (random.random(animals) < rate * step)
    return states


@pytest.mark.parametrize("form", ["pause", "late keys"])
def test_scans_on_an_imperfect_grid_are_still_scans(form):
    random, tables = np.random.default_rng(0), []
    for animal, state in enumerate(two_states(random, 20_000, 12, 0.05)[::100].T):
        time = 5.0 * np.arange(201)
        time += 7.3 * (time > 500) if form == "pause" else random.uniform(0, 0.4, 201)
        first = np.flatnonzero(np.diff(state, prepend=-1))
        columns = {"recording": animal, "state": np.array(["a", "b"])[state[first]]}
        tables.append(pd.DataFrame(columns | {"start": time[first], "end": time[[*first[1:], -1]]}))
    fit = jb.fit(jb.Model(jb.Intercept()), jb.read_labels(pd.concat(tables)))
    found = fit.coefficients()
    assert (np.abs(found.estimate - np.log([0.1, 0.2])) < 3 * found.std_error).all()


def test_stereotyped_bouts_are_no_scans():
    lengths = np.random.default_rng(0).normal(np.resize([1.0, 3.0], 400), 0.05)
    tracks = jb.Tracks.from_arrays(lengths.cumsum(), np.resize(["a", "b"], 400), exact_times=True)
    assert as_scans(tracks) is None


@pytest.mark.long
def test_a_tone_that_falls_between_frames_has_its_true_effect():
    random, state, states = np.random.default_rng(0), np.zeros(60, int), []
    for time in np.arange(0, 3000, 0.25):
        states.append(state)
        rate = np.where(state, 0.01, 0.005 * (19.4 if time % 60 < 2 else 1))
        state = state ^ (random.random(60) < rate * 0.25)
    tracks = jb.Tracks.from_arrays(np.arange(0, 3000, 5), np.array(["a", "b"])[states[::20]])
    tone = jb.Linear(jb.Covariate("tone", lambda me: me.time % 60 < 2))
    found = jb.fit(jb.Model(tone), tracks).coefficients().query("term == 'tone'").iloc[0]
    assert abs(found.estimate - np.log(19.4)) < 3 * found.std_error < 0.4


def test_a_stepped_simulation_misses_no_bout_but_a_slow_camera_on_it_does(tmp_path):
    rates = {("a", "b"): jb.Intercept(0.0), ("b", "a"): jb.Intercept(1.0)}
    options = {"duration": 300, "dt": 0.2, "method": "stepped", "step": 0.2, "key": 0}
    jb.save(tmp_path / "file", jb.simulate(jb.Model(rates), {"state": "a"}, **options))
    tracks = jb.load(tmp_path / "file")
    assert as_scans(tracks) is None and as_scans(tracks.thin(0.4)) is not None
    assert as_scans(tracks.replace(shows_every_switch=False)) is not None


def test_scans_of_a_large_group_that_laws_move_are_refused_at_once():
    random = np.random.default_rng(0)
    state = STATES[random.integers(2, size=(50, 40))]
    tracks = jb.Tracks.from_arrays(np.arange(50), state, x=random.normal(size=(50, 40)))
    near = jb.Linear(jb.covariates.neighbor_distance(cutoff=1))
    with pytest.raises(jb.InputError, match="every pair of these 40"):
        jb.fit(jb.Model(near, motion={"walk": lambda me: {"x": 1.0}}), tracks)
