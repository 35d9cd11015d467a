"""Two ants, 500 runs of duration 500, beside three other simulators."""

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
import optimistix
from measure import in_turns, report, require, timed
from scipy.integrate import solve_ivp

import jaxbehav as jb

RUNS, DURATION, TOLERANCE, SWITCHES = 500, 500.0, 1e-6, 862.2
SCIPY_RUNS = 10
VELOCITY, BASE = np.array([0.0, 1.0, -1.0]), np.array([0.8, 0.5, 0.5])


def ours():
    start = {"state": "stop", "z": [0.0, 0.0]}
    return jb.simulate(jb.examples.ants(), start, duration=DURATION, dt=1.0, runs=RUNS, key=0)


def exit_rates(xp, z, base, velocity):
    return base * xp.exp(0.7 * velocity * z + 0.5 * xp.exp(-((z[0] - z[1]) ** 2)))


@jax.jit
@jax.vmap
def with_diffeqsolve(key):
    """It keeps only the number of switches, and so does less work than the others."""

    def field(t, y, args):
        return jnp.append(args[1], exit_rates(jnp, y[:2], *args).sum())

    event = diffrax.Event(lambda t, y, args, **_: y[2], optimistix.Newton(TOLERANCE, TOLERANCE))

    def switch(carry):
        t, z, state, key, count = carry
        key, draw = jax.random.split(key)
        wait, who, where = jax.random.uniform(draw, (3,))
        args = jnp.asarray(BASE)[state], jnp.asarray(VELOCITY)[state]
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            t,
            DURATION,
            0.3,
            jnp.append(z, jnp.log(wait)),
            args,
            stepsize_controller=diffrax.PIDController(TOLERANCE, TOLERANCE),
            event=event,
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        t, z = solution.ts[-1], solution.ys[-1, :2]
        rates = exit_rates(jnp, z, *args)
        moved = jnp.arange(2) == (who * rates.sum() > rates[0])
        state = jnp.where(moved, (state + 1 + (where < 0.5)) % 3, state)
        return t, z, state, key, count + (t < DURATION)

    start = jnp.zeros(()), jnp.zeros(2), jnp.zeros(2, int), key, 0
    return jax.lax.while_loop(lambda carry: carry[0] < DURATION, switch, start)[-1]


def with_scipy(seed):
    random = np.random.default_rng(seed)

    def field(t, y, base, velocity):
        return velocity[0], velocity[1], exit_rates(np, y[:2], base, velocity).sum()

    def crossing(t, y, *args):
        return y[2]

    crossing.terminal = True
    t, z, state, count = 0.0, np.zeros(2), np.zeros(2, int), 0
    while True:
        args, start = (BASE[state], VELOCITY[state]), [*z, -random.exponential()]
        options = {"rtol": TOLERANCE, "atol": TOLERANCE, "first_step": min(0.3, DURATION - t)}
        path = solve_ivp(field, (t, DURATION), start, args=args, events=crossing, **options)
        if path.status == 0:
            return count
        t, z, count = path.t[-1], path.y[:2, -1], count + 1
        rates = exit_rates(np, z, *args)
        who = int(random.random() * rates.sum() > rates[0])
        state[who] = (state[who] + random.integers(1, 3)) % 3


@numba.njit(parallel=True, fastmath=True)
def with_numba(runs):
    rows, counts = np.empty((runs, 2000, 5)), np.zeros(runs, np.int64)
    for run in numba.prange(runs):
        np.random.seed(run)
        t, z0, z1, s0, s1, row, frame = 0.0, 0.0, 0.0, 0, 0, 0, 0.0
        while t < DURATION:
            v0, v1 = VELOCITY[s0], VELOCITY[s1]
            if t >= frame:
                rows[run, row] = t, z0, z1, float(s0), float(s1)
                row, frame = row + 1, frame + 1
            left = frame - t
            bound = BASE[s0] * np.exp(0.7 * v0 * (z0 + v0 * left) + 0.5)
            bound += BASE[s1] * np.exp(0.7 * v1 * (z1 + v1 * left) + 0.5)
            wait = min(np.random.exponential() / bound, left)
            z0, z1, t = z0 + v0 * wait, z1 + v1 * wait, frame if wait == left else t + wait
            if wait == left:
                continue
            near, ticket = 0.5 * np.exp(-((z0 - z1) ** 2)), np.random.random() * bound
            first = BASE[s0] * np.exp(0.7 * v0 * z0 + near)
            if ticket < first:
                s0 = (s0 + np.random.randint(1, 3)) % 3
            elif ticket < first + BASE[s1] * np.exp(0.7 * v1 * z1 + near):
                s1 = (s1 + np.random.randint(1, 3)) % 3
            else:
                continue
            rows[run, row] = t, z0, z1, float(s0), float(s1)
            row, counts[run] = row + 1, counts[run] + 1
    return counts


def checked(counts):
    mean, error = np.mean(counts), np.hypot(np.std(counts, ddof=1) / np.sqrt(len(counts)), 0.3)
    require(abs(mean - SWITCHES) < 4 * error, f"{mean} switches a run")
    return f"{mean:.0f} ± {error:.0f}"


def diffrax_counts():
    with jax.enable_x64(True):
        return np.asarray(with_diffeqsolve(jax.random.split(jax.random.key(0), RUNS)))


if __name__ == "__main__":
    (first, warm, tracks), by_diffrax, by_numba = in_turns(
        ours, diffrax_counts, lambda: with_numba(RUNS), repeats=9
    )
    own = checked([len(recording.time) - 501 for recording in tracks.recordings])
    seconds, counts = timed(lambda: [with_scipy(seed) for seed in range(SCIPY_RUNS)])
    peers = [
        ("`diffeqsolve` per switch", *by_diffrax[1:], "15"),
        (f"SciPy loop, from {SCIPY_RUNS} runs", seconds * RUNS / SCIPY_RUNS, counts, "500"),
        ("Numba thinning", *by_numba[1:], "0.5"),
    ]
    for name, seconds, counts, target in peers:
        accuracy = f"switches a run: {own}, and {checked(counts)}"
        report("`simulate`, two ants", name, first, warm, seconds, target, accuracy)
