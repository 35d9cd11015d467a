"""likelihood="motion" on simulated animals, from their noisy positions alone.

python benchmarks/through_laws.py fish|other_fish|rule|ants|bacteria|memoryless|scaling [NUMBER]

The first five set one recording against the truth, and NUMBER is its frame rate. `memoryless`
counts false effects of dwell, and intervals that miss, over NUMBER data sets. `scaling` gives the
time of a fit to NUMBER seconds of fish, and to ten times as many.
"""

import sys
import time
import warnings

import jax
import numpy as np
import pandas as pd

import jaxbehav as jb

PAIR = {"state": "passive", "x": [-3, 3], "y": 0, "speed": 5, "heading": [1, 2]}
NOISE = 0.02


def filmed(model, start, duration, fps, key):
    """The true tracks, and their positions with noise."""
    true = jb.simulate(model, start, duration=duration, dt=1 / fps, key=key, exact_times=False)
    axes = [axis for axis in "xyz" if axis in true.variables]
    seen = jb.Noise(tracking=dict.fromkeys(axes, NOISE)).added_to(true, key=key).recordings[0]
    return true, jb.Tracks.from_arrays(seen.time, **{axis: seen.variables[axis] for axis in axes})


def unknown(model):
    """The same terms without coefficients, and laws whose parameters are all half the truth."""
    motion = jax.tree.map(
        lambda value: 0.5 * value if np.asarray(value).dtype == float else value, model.motion
    )
    rates = {
        pair: sum((part.with_coef(0 * part.coef) for part in term.parts[1:]), jb.Intercept())
        for pair, term in model.rates.items()
    }
    return jb.Model(rates, motion=motion, arena=model.arena)


def coefficients(fit, model):
    """With the truth, moved to the reference tiles that the fit chose."""
    table, truth = fit.coefficients(), []
    for pair, own in table.groupby(["source", "target"], sort=False):
        parts = [np.ravel(part.coef).astype(float) for part in model.rates[pair].parts]
        for part, (_, rows) in zip(parts, own.groupby("term", sort=False), strict=True):
            reference = part[rows.std_error.to_numpy() == 0].sum()
            part -= reference
            parts[0] += reference
        truth += parts
    table = table.assign(truth=np.concatenate(truth)).query("std_error > 0")
    return table.assign(z=(table.estimate - table.truth) / table.std_error)


def laws(fit, model):
    table = fit.parameters()
    truth = [getattr(model.motion.get(s), name, np.nan) for s, name in table.to_numpy()[:, :2]]
    table = table.assign(truth=np.array(truth, float)).dropna(subset="truth")
    off = table.estimate - table.truth
    return table.iloc[:, :4].assign(percent=100 * off / table.truth, z=off / table.std_error)


def states_of(tracks):
    return tracks.to_dataframe()["state"].astype(str)


def recover(model, start, duration, fps):
    """The same rates are also fitted to the true switches, which shows what chance alone does."""
    true, seen = filmed(model, start, duration, fps, key=0)
    began = time.perf_counter()
    fit = jb.fit(unknown(model), seen, likelihood="motion", penalty=None)
    print(f"The fit took {time.perf_counter() - began:.0f} s.", *fit.notes, sep="\n")
    print(laws(fit, model).round(4).to_string(index=False))
    exact = jb.simulate(model, start, duration=duration, dt=1 / fps, key=0)
    best = coefficients(jb.fit(jb.Model(unknown(model).rates), exact, penalty=None), model)
    table = coefficients(fit, model).assign(z_with_true_states=best.z)
    print(table.round(3).to_string(index=False))
    found, known = states_of(jb.decode(fit, seen)), states_of(true)
    print(f"Frames in the right state: {(found == known).mean():.2%}")
    told = states_of(jb.decode(model.with_motion(model.motion, noise=fit.model.noise), seen))
    print(f"Decoded with the true rates and laws: {(told == known).mean():.2%}")
    turns = [own.isin(["left", "right"]) for own in (found, known)]
    print(f"With left and right as one: {((found == known) | turns[0] & turns[1]).mean():.2%}")


def fish(fps=25):
    recover(jb.examples.fish(), PAIR, 900, fps)


def other_fish(fps=50):
    """They glide less far, and turn harder."""
    laws = jb.laws.burst_and_coast(friction=3.0, k0=70, k1=4, k2=0.3, turn=1.1, turn_rate=9)
    recover(jb.examples.fish().with_motion(laws), PAIR, 900, fps)


def rule(fps=25):
    """The same fish as labelled by `label_bursts`, and by their true states."""
    true, seen = filmed(jb.examples.fish(), PAIR, 900, fps, key=0)
    labelled = jb.label_bursts(jb.kinematics(seen))
    print(f"Frames in the right state: {(states_of(labelled) == states_of(true)).mean():.2%}")
    for tracks in (labelled, true):
        fit = jb.fit(jb.Model(jb.Linear("speed") + jb.Linear("dwell")), tracks, penalty=None)
        print(fit.coefficients().query("source == 'left' and target == 'passive'").round(3))


def ants(fps=10):
    recover(jb.examples.ants(), {"state": "stop", "z": [-1, 0, 1]}, 1000, fps)


def bacteria(fps=10):
    start = {"state": "run", "x": 0, "y": 0, "heading": [0, 2, 4]}
    recover(jb.examples.bacteria(), start, 1000, fps)


def memoryless(sets=50):
    """One fish for 160 s in each. Its rates depend on its speed, and are the same to both sides."""

    def model(start, end):
        rates = {("passive", "left"): start, ("left", "passive"): end}
        rates["passive", "right"] = jb.Shared(("passive", "left"))
        rates["right", "passive"] = jb.Shared(("left", "passive"))
        return jb.Model(rates, motion=jb.laws.burst_and_coast(), arena=jb.examples.fish().arena)

    def term(intercept, slope):
        return jb.Intercept(intercept) + jb.Linear("speed", coef=slope) + jb.Linear("dwell", coef=0)

    true, tables = model(term(2.2, -0.35), term(-2.0, 0.27)), []
    for key in range(sets):
        seen = filmed(true, PAIR | {"x": 0, "heading": 1}, 160, 25, key)[1]
        fit = jb.fit(model(term(0, 0), term(0, 0)), seen, likelihood="motion", penalty=None)
        rates, own = coefficients(fit, true), laws(fit, true).query("state != 'right'")
        rates = rates.assign(state=rates.source, name=rates.term)
        tables.append(pd.concat([rates, own])[["state", "name", "z"]])
        print(key, fit.converged, tables[-1].z.round(1).tolist(), file=sys.stderr, flush=True)
    z = pd.concat(tables).groupby(["state", "name"], sort=False).z
    missed = z.agg(lambda own: (own.abs() > 1.96).sum())
    print(pd.DataFrame({"mean z": z.mean(), "sd of z": z.std(), f"misses of {sets}": missed}))


def scaling(duration=200):
    """The first fit compiles what the others use."""
    model, seconds = jb.examples.fish(), []
    for length in (duration, duration, 10 * duration):
        seen, began = filmed(model, PAIR, length, 25, key=0)[1], time.perf_counter()
        jb.fit(unknown(model), seen, likelihood="motion", penalty=None)
        seconds.append(time.perf_counter() - began)
    first, few, many = seconds
    print(
        f"| States from the laws, {10 * duration:,} s of a pair against {duration:,} s | "
        f"{many:.0f} s against {few:.0f} s; a first call {first:.0f} s | {many / few:.1f} | 12 |"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jb.JaxbehavWarning)
    cases = fish, other_fish, rule, ants, bacteria, memoryless, scaling
    {case.__name__: case for case in cases}[sys.argv[1]](*map(int, sys.argv[2:]))
