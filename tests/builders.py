"""Small data sets and models that several test files use."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxbehav as jb

GAP = jb.PairCovariate("gap", lambda me, other: other.x - me.x)


def table(exact_times=False, **columns):
    return jb.Tracks.from_dataframe(pd.DataFrame(columns), exact_times=exact_times)


def two_states(forward, back=None, **options):
    back = jb.Intercept(0.0) if back is None else back
    return jb.Model({("a", "b"): forward, ("b", "a"): back}, **options)


def random_frames(seed, rows, animals=1, recording="0", dt=0.1, slope=1.0):
    """Camera frames made without the simulator: x is noise, and switches grow likelier with it."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, animals))
    flips = random.random((rows, animals)) < dt * np.exp(slope * np.clip(x, -2, 2)) * 0.7
    state = np.roll(flips, 1, axis=0).cumsum(axis=0) % 2
    return jb.Tracks.from_arrays(
        np.arange(rows) * dt, np.array(["a", "b"])[state], x=x, recording=recording
    )


def intervals(tracks):
    """The frame intervals as a table, by pandas alone."""
    rows = tracks.to_dataframe()
    following = rows.groupby(["recording", "animal"])[["time", "state"]].shift(-1)
    rows = rows.assign(dt=following.time - rows.time, target=following.state)
    return rows.dropna(subset="dt")


def rates_of(fit, at=None, source="a"):
    rates = fit.rates(at)
    return rates[rates.source == source].reset_index(drop=True)


def frames_at(seed, chance, dt=0.1, recording="0", **variables):
    """Camera frames made without the simulator, from each row's chance of a switch."""
    flips = np.random.default_rng(seed).random(np.shape(chance)) < chance
    state = np.array(["a", "b"])[np.roll(flips, 1, axis=0).cumsum(axis=0) % 2]
    return jb.Tracks.from_arrays(
        np.arange(len(flips)) * dt, state, recording=recording, **variables
    )


class Near(eqx.Module):
    range: float

    def __call__(self, me, other):
        return jnp.exp(-me.distance(other) / self.range)


class Dash(eqx.Module):
    @property
    def defaults(self):
        return {"pace": 0.0}

    def __call__(self, me):
        return {"x": me.pace}
