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


def as_bouts(folder, states, labels=None):
    """A table of bouts, with times in whole steps. By default, all recordings reuse the labels."""
    tables = []
    for recording, animal in np.ndindex(states.shape[1:]):
        own = states[:, recording, animal]
        first = np.flatnonzero(np.diff(own, prepend=-1))
        label = f"a{animal}" if labels is None else labels[recording][animal]
        columns = {"recording": f"r{recording}", "animal": label, "behavior": STATES[own[first]]}
        times = {"start": first * STEP, "end": np.r_[first[1:], len(own)] * STEP}
        tables.append(pd.DataFrame(columns | times).round(2))
    pd.concat(tables).to_csv(folder / "bouts.csv", index=False)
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
    # The variable that changes the rate of rest → walk. No other claim is true.
    cause: str | None = None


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
        *map(Study, (hidden_strides, hidden_pairs, fish_through_laws)),
        Study(hidden_stimulus, "light"),
    )
}
