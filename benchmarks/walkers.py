"""Simulated walkers with hidden states, made with NumPy and SciPy alone."""

import numpy as np
import scipy.linalg

import jaxbehav as jb

# Of each state: the mean and sd of its gamma steps, and the mean and concentration of its turns.
LAWS = np.array([[0.4, 0.35, 3.0, 0.6], [2.0, 1.2, 0.0, 1.5], [7.0, 2.5, 0.0, 6.0]])


def measured(random, state, laws=LAWS):
    mean, sd, direction, concentration = np.moveaxis(laws[state], -1, 0)
    step = random.gamma((mean / sd) ** 2, sd**2 / mean)
    return {"step": step, "turn": random.vonmises(direction, concentration)}


def next_states(random, state, rates):
    """Exactly, by expm. `rates` is animals × source × target, for an interval of one."""
    generator = rates * (1 - np.eye(rates.shape[-1]))
    generator -= np.eye(rates.shape[-1]) * generator.sum(axis=-1, keepdims=True)
    chances = scipy.linalg.expm(generator)[np.arange(len(state)), state]
    return (random.random((len(state), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)


def two_states(random, log_rates):
    """A path for the rates 1 → 2 and 2 → 1 in each interval of one, as 2 × rows."""
    rates = np.exp(log_rates)
    total, rows = rates.sum(axis=0), np.arange(rates.shape[1])
    # The chain forgets its state at the total rate, and then draws one afresh.
    forgets = np.r_[True, (random.random(len(total)) < -np.expm1(-total))[:-1]]
    drawn = np.r_[0, (random.random(len(total)) < rates[0] / total)[:-1]].astype(np.int8)
    return drawn[np.maximum.accumulate(rows * forgets)]


def log_rates(cover):
    return np.array([-2.0 - 0.5 * cover, -1.5 + 0.8 * cover])


def walker(rows, seed=0, name="0"):
    """One animal whose rates depend on `cover`. Also its true states."""
    random = np.random.default_rng(seed)
    cover = np.sqrt(2) * np.sin(np.cumsum(random.normal(0, 0.3, rows)))
    state = two_states(random, log_rates(cover))
    time, variables = np.arange(rows, dtype=float), measured(random, state)
    return jb.Tracks.from_arrays(time, recording=name, cover=cover, **variables), state


def pairs(random, count, rows, log_rates_at, states):
    """Pairs that wander in a plane. `log_rates_at(distance, neighbor's state)` gives the rates.

    Where they are does not depend on their states. Also the true states, as rows × animals.
    """
    place = np.cumsum(random.normal(0, 0.25, (2, rows, 2 * count)), axis=1)
    x, y = 2 * np.sin(place + random.uniform(0, 7, (2, 1, 2 * count)))
    partner = np.arange(2 * count) ^ 1
    distance, path = np.hypot(x - x[:, partner], y - y[:, partner]), []
    state = random.integers(states, size=2 * count)
    for row in distance:
        path.append(state)
        state = next_states(random, state, np.exp(log_rates_at(row, state[partner])))
    path = np.array(path)
    variables = {"x": x, "y": y, **measured(random, path)}
    tracks = [
        jb.Tracks.from_arrays(
            np.arange(rows, dtype=float),
            recording=str(pair),
            **{name: values[:, 2 * pair : 2 * pair + 2] for name, values in variables.items()},
        )
        for pair in range(count)
    ]
    return jb.Tracks.concat(tracks), path


# Source × target: the log rate, and its slope in the neighbour's distance.
THREE = np.array([[0, -2.2, -3.0], [-2.0, 0, -2.4], [-2.8, -1.8, 0]])
SLOPES = np.array([[0, -0.3, 0.0], [0.2, 0, -0.2], [0.0, 0.15, 0]])


def three_in_pairs(random, count=8, rows=400):
    return pairs(random, count, rows, lambda d, _: THREE + SLOPES * d[:, None, None], 3)[0]
