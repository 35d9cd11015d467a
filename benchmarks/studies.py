"""Simulated studies whose truth is known, written as the files that a user would have.

Only NumPy and pandas make them. Animals rest and walk, at base rates of 0.1 and 0.2 a second.
Each study takes a generator and a folder, and gives the arguments for `jaxbehav analyze`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

STEP = 0.04
BASE = np.log([0.1, 0.2])
STATES = np.array(["rest", "walk"])


def spread(random, sd, *shape):
    """Chance differences in the two log rates, to be added over recordings × animals."""
    return random.normal(0, sd, (*shape, 2))


def on_starts(effect):
    """An effect on rest → walk alone."""
    return np.multiply.outer(effect, [1.0, 0.0])


def behave(random, offsets, duration, further=None):
    """States as steps × recordings × animals. `further(time, state, dwell)` adds to log rates."""
    state = (random.random(offsets.shape[:2]) < 1 / 3).astype(int)
    dwell, states = np.zeros(state.shape), []
    for step in range(round(duration / STEP)):
        states.append(state)
        log_rates = BASE + offsets + (further(step * STEP, state, dwell) if further else 0.0)
        rate = np.exp(np.where(state, log_rates[..., 1], log_rates[..., 0]))
        switches = random.random(state.shape) < -np.expm1(-rate * STEP)
        state, dwell = state ^ switches, np.where(switches, 0.0, dwell + STEP)
    return np.array(states)


def bouts_of(states, step=STEP, labels=None):
    """Times are whole steps. By default, all recordings reuse the animals' labels."""
    tables = []
    for recording, animal in np.ndindex(states.shape[1:]):
        own = states[:, recording, animal]
        first = np.flatnonzero(np.diff(own, prepend=-1))
        label = f"a{animal}" if labels is None else labels[recording][animal]
        columns = {"recording": f"r{recording}", "animal": label, "behavior": STATES[own[first]]}
        times = {"start": first * step, "end": np.r_[first[1:], len(own)] * step}
        tables.append(pd.DataFrame(columns | times).round(2))
    return pd.concat(tables, ignore_index=True)


def as_bouts(folder, states, labels=None, step=STEP):
    bouts_of(states, step, labels).to_csv(folder / "bouts.csv", index=False)
    return [folder / "bouts.csv"]


def as_frames(folder, states, every=5, **variables):
    """A row for each animal five times a second. Each variable is steps × recordings."""
    step, recording, animal = np.indices(states.shape)[:, ::every].reshape(3, -1)
    table = {"recording": np.char.add("r", recording.astype(str)), "time": (step * STEP).round(2)}
    table |= {"animal": animal, "state": STATES[states[step, recording, animal]]}
    table |= {name: values[step, recording].round(3) for name, values in variables.items()}
    pd.DataFrame(table).to_csv(folder / "frames.csv", index=False)
    return [folder / "frames.csv", "--time-unit", "s"]


def with_facts(folder, treated, **further):
    table = {"recording": [f"r{number}" for number in range(len(treated))]}
    table |= {"treatment": np.where(treated, "drug", "control")} | further
    pd.DataFrame(table).to_csv(folder / "facts.csv", index=False)
    return ["--facts", folder / "facts.csv"]


def unlike(random, cages, animals, between=0.3, within=0.3):
    return spread(random, between, cages, 1) + spread(random, within, cages, animals)


def cages_differ(random, folder):
    """12 cages of 4, with an sd of 0.6 between cages in one rate. Half get a useless drug."""
    states = behave(random, unlike(random, 12, 4, 0.6, 0.0) * [1, 0], 300)
    return as_bouts(folder, states) + with_facts(folder, np.arange(12) % 2)


def animals_differ(random, folder):
    """3 cages of 5, whose animals are of two kinds, five times as restless as each other."""
    kinds = random.choice([-0.8, 0.8], (3, 5, 1)) + spread(random, 0.2, 3, 5)
    return as_frames(folder, behave(random, kinds, 600))


def repeated_recordings(random, folder):
    """6 mice, 8 recordings each, with an sd of 0.5 between mice. Half get a useless drug."""
    mouse = np.arange(48) // 8
    states = behave(random, spread(random, 0.5, 6, 1)[mouse] + spread(random, 0.2, 48, 1), 300)
    labels = [[f"mouse {number}"] for number in mouse]
    return as_bouts(folder, states, labels) + with_facts(folder, mouse % 2)


def repeated_cages(random, folder):
    """6 cages of 2, recorded 3 times each. Only a column of the facts names the cage."""
    cage = np.arange(18) // 3
    states = behave(random, unlike(random, 6, 2, 0.5)[cage] + spread(random, 0.1, 18, 1), 300)
    return as_bouts(folder, states) + with_facts(folder, cage % 2, cage=cage + 1)


def few_cages(random, folder):
    """4 cages of 4, with an sd of 0.6 between cages. Two get a useless drug."""
    states = behave(random, unlike(random, 4, 4, 0.6), 600)
    return as_bouts(folder, states) + with_facts(folder, np.arange(4) % 2)


def few_switches(random, folder):
    """8 pairs that are watched for a minute. Half get a useless drug."""
    states = behave(random, unlike(random, 8, 2, 0.4, 0.4), 60)
    return as_bouts(folder, states) + with_facts(folder, np.arange(8) % 2)


def habituation(random, folder):
    """4 cages of 4 that start to walk seven times as often at first, and settle within minutes."""
    offsets = unlike(random, 4, 4)
    states = behave(random, offsets, 600, lambda time, *_: on_starts(2 * np.exp(-time / 100)))
    return as_bouts(folder, states)


def drifts(random, folder):
    """4 cages of 3. Each cage and animal drifts in its own way, as does a useless temperature."""
    sizes = spread(random, 0.4, 2, 4, 1) + spread(random, 0.3, 2, 4, 3)

    def waves(time):
        return np.cos(np.pi * np.multiply.outer(time / 900, [1, 2]))

    offsets = unlike(random, 4, 3)
    states = behave(random, offsets, 900, lambda time, *_: np.tensordot(waves(time), sizes, 1))
    temperature = 22 + np.cumsum(random.normal(0, 0.01, states.shape[:2]), axis=0)
    return as_frames(folder, states, temperature=temperature)


def stimulus(random, folder):
    """6 cages of 3. A light, on for 20 s of each minute, makes them walk, some more than others."""
    response = np.log(4) + random.normal(0, 0.3, (6, 1)) + random.normal(0, 0.3, (6, 3))
    offsets = unlike(random, 6, 3)
    states = behave(random, offsets, 400, lambda time, *_: on_starts(response * (time % 60 < 20)))
    light = np.tile((np.arange(len(states)) * STEP % 60 < 20)[:, None], 6).astype(int)
    return [*as_frames(folder, states, light=light), "--variables", "light"]


def _drugged(random, folder, between, within):
    treated = np.arange(12) % 2
    offsets = unlike(random, 12, 4, between, within) + on_starts(np.log(3) * treated[:, None])
    return as_bouts(folder, behave(random, offsets, 300)) + with_facts(folder, treated)


def drug(random, folder):
    """12 cages of 4, with sds of 0.3 between and within cages. In half, a drug triples a rate."""
    return _drugged(random, folder, 0.3, 0.3)


def drug_in_unlike_cages(random, folder):
    """The same drug, with an sd of 0.6 between cages."""
    return _drugged(random, folder, 0.6, 0.0)


def neighbor(random, folder):
    """8 pairs. An animal starts to walk twice as often while its neighbour walks."""
    offsets = unlike(random, 8, 2)
    states = behave(random, offsets, 600, lambda _, s, __: on_starts(np.log(2) * s[:, ::-1]))
    return as_bouts(folder, states)


def weibull(random, folder):
    """8 pairs, whose rests have a Weibull law of shape 2."""
    offsets = unlike(random, 8, 2)
    states = behave(random, offsets, 300, lambda _, __, d: on_starts(np.log((d + STEP / 2) / 6)))
    return as_bouts(folder, states)


def _three_days(random, recordings, animals, rhythm):
    """States, and the date at which each recording starts. A second of `behave` is four minutes."""
    hours = random.integers(0, 24 * 60, recordings) / 60

    def by_the_hour(time, *_):
        return on_starts(rhythm((hours + time / 15) % 24)[:, None])

    states = behave(random, unlike(random, recordings, animals), 3 * 24 * 15, by_the_hour)
    hours = hours + 24 * 4 * np.arange(recordings)
    return states, pd.Timestamp("2024-05-01") + pd.to_timedelta(hours, "h").round("s")


def daily_rhythm(random, folder):
    """8 lone animals, as dated bouts of three days from any hour. A rate swings ninefold a day."""
    states, dates = _three_days(random, 8, 1, lambda hour: 1.1 * np.cos(np.pi * (hour - 22) / 12))
    bouts = bouts_of(states, 240 * STEP)
    began = dates[bouts["recording"].str[1:].astype(int)]
    for edge in ("start", "end"):
        bouts[edge] = began + pd.to_timedelta(bouts[edge].to_numpy(), "s").round("s")
    bouts.to_csv(folder / "bouts.csv", index=False)
    return [folder / "bouts.csv"]


def nights(random, folder):
    """4 pairs, as a dated file of frames for each. A rate is six times as high from 19 to 7 h."""
    states, dates = _three_days(random, 4, 2, lambda hour: 0.9 * np.sign(abs(hour - 13) - 6))
    (folder / "days").mkdir()
    step, animal = np.indices(states.shape[::2])[:, ::5].reshape(2, -1)
    for recording, date in enumerate(dates):
        table = {"timestamp": date + pd.to_timedelta(48 * step // 5, "s"), "animal": animal}
        table["state"] = STATES[states[step, recording, animal]]
        pd.DataFrame(table).to_csv(folder / "days" / f"r{recording}.csv", index=False)
    return [folder / "days"]


def _scanned_drug(random):
    treated = np.arange(12) % 2
    offsets = unlike(random, 12, 4, 0.15, 0.15) + on_starts(np.log(3) * treated[:, None])
    return behave(random, offsets, 600), treated


def scans(random, folder):
    """12 cages of 4 that are scanned every 5 s. In half, a drug triples a rate."""
    states, treated = _scanned_drug(random)
    return as_frames(folder, states, every=125) + with_facts(folder, treated)


def scans_as_bouts(random, folder):
    """The same, written as bouts."""
    states, treated = _scanned_drug(random)
    return as_bouts(folder, states[::125], step=5) + with_facts(folder, treated)


def passer_by(random, folder):
    """6 groups of 4 independent animals. An unrecorded cue quadruples a rate for 15 s in 75."""
    phase = random.uniform(0, 75, (6, 1))

    def passing(time, *_):
        return on_starts(np.log(4) * ((time + phase) % 75 < 15))

    return as_bouts(folder, behave(random, unlike(random, 6, 4), 900, passing))


def contagion(random, folder):
    """2 groups of 20, in which each walking neighbour multiplies a rate by 1.16."""

    def by_neighbors(_, state, __):
        return on_starts(np.log(1.16) * (state.sum(axis=1, keepdims=True) - 7))

    return as_bouts(folder, behave(random, unlike(random, 2, 20, 0.1), 600, by_neighbors))


def _scored_walkers(random, folder, lag, effect=0.0):
    """Tracks of 4 lone animals, and their bouts, whose edges are keyed `lag(count)` s late.

    An animal's pace wavers over seconds. Each sd of it adds `effect` to the log rate of stopping.
    """
    count, kept = round(400 / STEP), np.exp(-STEP / 3)
    pace = np.empty((count, 4, 1))
    pace[0] = random.normal(size=(4, 1))
    for step in range(1, count):
        pace[step] = kept * pace[step - 1] + np.sqrt(1 - kept**2) * random.normal(size=(4, 1))

    def by_pace(time, *_):
        return np.multiply.outer(effect * pace[round(time / STEP)], [0.0, 1.0])

    states = behave(random, unlike(random, 4, 1), 400, by_pace)
    heading = np.cumsum(random.normal(0, 0.1, states.shape), axis=0)
    moves = STEP * states * 8 * np.exp(0.3 * pace + 1j * heading)
    place = np.cumsum(moves, axis=0) - moves + random.normal(0, 0.02, (*states.shape, 2)) @ [1, 1j]
    step, recording = np.indices(states.shape[:2]).reshape(2, -1)
    table = {"recording": np.char.add("r", recording.astype(str)), "time": step * STEP}
    table |= {"animal": "a0", "x": place.real.ravel(), "y": place.imag.ravel()}
    pd.DataFrame(table).round(3).to_csv(folder / "tracks.csv", index=False)
    bouts = bouts_of(states)
    # Keys are pressed in order, so one that is overtaken by the next loses its bout.
    keyed = (bouts["start"] + lag(len(bouts))).where(bouts["start"] > 0, 0.0).clip(0, 400)
    bouts["start"] = keyed.groupby(bouts["recording"]).cummax().round(3)
    bouts["end"] = bouts.groupby("recording")["start"].shift(-1, fill_value=400.0)
    bouts.query("end > start").to_csv(folder / "bouts.csv", index=False)
    return [folder / "tracks.csv", "--labels", folder / "bouts.csv", "--time-unit", "s", "--y-up"]


def late_labels(random, folder):
    """No rate depends on the speed, but an observer keys each switch 1 s late."""
    return _scored_walkers(random, folder, np.ones)


def wavering_labels(random, folder):
    """The same, with a lag that varies from switch to switch, by an sd of 0.3 s."""
    return _scored_walkers(random, folder, lambda count: random.gamma(11, 1 / 11, count))


def late_labels_and_pace(random, folder):
    """The labels are 1 s late, and fast walkers do stop sooner."""
    return _scored_walkers(random, folder, np.ones, effect=0.7)


def fish_in_one_tank(random, folder):
    """3 independent fish that kick and glide, most often near the wall. No arena is given."""
    count, radius, rows = 3, 25.0, []
    place = 15 * np.exp(2j * np.pi * random.random(count))
    heading, speed, turn = random.uniform(0, 2 * np.pi, count), np.full(count, 5.0), np.zeros(count)
    bursting, keen = np.zeros(count, bool), random.normal(0, 0.3, count)
    for _ in range(round(240 / STEP)):
        near, outward = np.exp((np.abs(place) - radius) / 5), np.angle(place) - heading
        rate = np.where(bursting, 5.0, np.exp(keen + 1.2 * near - 0.3))
        switches = random.random(count) < rate * STEP
        away = -2 * near * np.sign(np.sin(outward)) * (np.cos(outward) > 0)
        turn = np.where(switches & ~bursting, away + random.normal(0, 0.5, count), turn)
        bursting ^= switches
        speed += STEP * np.where(bursting, 4 * (18 - speed), -1.5 * speed)
        heading, turn = heading + 0.3 * turn * bursting, turn * (1 - 0.3 * bursting)
        place = place + STEP * speed * np.exp(1j * heading)
        place *= np.minimum(1, radius / np.abs(place))
        rows.append(place + random.normal(0, 0.02, (count, 2)) @ [1, 1j])
    step, animal = np.indices((len(rows), count)).reshape(2, -1)
    table = {"time": step * STEP, "animal": animal}
    table |= {"x": np.real(rows).ravel(), "y": np.imag(rows).ravel()}
    pd.DataFrame(table).round(3).to_csv(folder / "fish.csv", index=False)
    return [folder / "fish.csv", "--time-unit", "s", "--y-up", "--states", "bursts"]


def fish_through_laws(random, folder):
    """The same fish, whose bursts are inferred through laws that are not quite theirs."""
    return [*fish_in_one_tank(random, folder)[:-1], "laws"]


def as_paths(random, folder, states, stride, **variables):
    """Positions once a second in a box, with no labels. `stride` scales each one's steps."""
    states = states[::25]
    mean, shape = np.where(states, 3.0, 0.3) * stride, np.where(states, 5.0, 2.0)
    heading = np.cumsum(random.vonmises(0, np.where(states, 3.0, 0.1)), axis=0)
    moves = random.gamma(shape, mean / shape) * np.exp(1j * heading)
    place = (
        np.cumsum(moves, axis=0) - moves + random.uniform(0, 200, (*states.shape[1:], 2)) @ [1, 1j]
    )
    second, recording, animal = np.indices(states.shape).reshape(3, -1)
    table = {"recording": np.char.add("r", recording.astype(str)), "time": second, "animal": animal}
    for axis, values in (("x", place.real), ("y", place.imag)):
        table[axis] = np.abs((values.ravel() + 200) % 400 - 200).round(3)
    table |= {name: own[::25][second, recording].round(3) for name, own in variables.items()}
    pd.DataFrame(table).to_csv(folder / "paths.csv", index=False)
    return [folder / "paths.csv", "--time-unit", "s", "--y-up", "--different-animals"]


def hidden_strides(random, folder):
    """8 unlabelled animals that differ. A drug and warmth lengthen their steps, but no bout."""
    states, treated = behave(random, unlike(random, 8, 1), 250), np.arange(8) % 2
    time = np.arange(len(states))[:, None] * STEP
    warmth = 22 + 2 * np.sin(time / 15 + random.uniform(0, 7, 8))
    stride = np.exp(0.3 * treated + random.normal(0, 0.15, 8) + 0.1 * (warmth[::25] - 22))
    paths = as_paths(random, folder, states, stride[..., None], temperature=warmth)
    return paths + with_facts(folder, treated)


def hidden_pairs(random, folder):
    """3 unlabelled pairs, whose animals differ, settle down, and take no notice of each other."""
    states = behave(random, unlike(random, 3, 2), 330, lambda t, *_: on_starts(np.exp(-t / 100)))
    return as_paths(random, folder, states, np.exp(random.normal(0, 0.15, (3, 2))))


def hidden_stimulus(random, folder):
    """6 unlabelled animals. A light, on for 20 s of each minute, makes them walk."""
    states = behave(
        random, unlike(random, 6, 1), 330, lambda t, *_: on_starts(np.log(4) * (t % 60 < 20))
    )
    light = np.tile((np.arange(len(states)) * STEP % 60 < 20)[:, None], 6).astype(int)
    return [*as_paths(random, folder, states, 1.0, light=light), "--variables", "light"]


class Study(NamedTuple):
    write: object
    # The variable that raises the rate out of `source`. No other claim is true.
    cause: str | None = None
    source: str = "rest"
    # Whether an unrecorded cue makes the animals start together, which the report may then say.
    has_shared_cue: bool = False


STUDIES = {
    study.write.__name__: study
    for study in (
        *map(Study, (cages_differ, animals_differ, repeated_recordings, repeated_cages)),
        *map(Study, (few_cages, few_switches, habituation, drifts, fish_in_one_tank)),
        Study(stimulus, "light"),
        Study(drug, "treatment"),
        Study(drug_in_unlike_cages, "treatment"),
        Study(neighbor, "neighbors in walk"),
        Study(weibull, "dwell"),
        Study(daily_rhythm, "time_of_day"),
        Study(nights, "time_of_day"),
        Study(scans, "treatment"),
        Study(scans_as_bouts, "treatment"),
        *map(Study, (late_labels, wavering_labels)),
        Study(late_labels_and_pace, "speed", source="walk"),
        Study(passer_by, has_shared_cue=True),
        Study(contagion, "neighbors in walk"),
        *map(Study, (hidden_strides, hidden_pairs, fish_through_laws)),
        Study(hidden_stimulus, "light"),
    )
}
