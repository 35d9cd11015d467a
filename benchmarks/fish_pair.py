"""One pair of fish for an hour, beside a simulator that is written in Numba for this one model."""

import numba
import numpy as np
from measure import in_turns, report, require

import jaxbehav as jb

DURATION, DT, RADIUS = 3600.0, 0.04, 25.0
PASSIVE, LEFT, RIGHT = range(3)
# The peer's longest Runge–Kutta step, near the one that our tolerance leads to.
LONGEST_STEP = 0.02


def ours():
    start = {"state": "passive", "x": [-3, 3], "y": 0, "speed": 5, "heading": [1, 2]}
    return jb.simulate(jb.examples.fish(), start, duration=DURATION, dt=DT, key=0)


@numba.njit(fastmath=True)
def velocity(state, speed, heading, turn):
    vx, vy = speed * np.cos(heading), speed * np.sin(heading)
    if state == PASSIVE:
        return vx, vy, -2 * speed, 0.0
    return vx, vy, 40 + 8 * speed - 0.4 * speed**2, 15 * turn


@numba.njit(fastmath=True)
def swim(fish, state, h):
    """A fish is x, y, speed, heading and the turn still to be made."""
    v, a, turn = fish[2], fish[3], fish[4]
    k1 = velocity(state, v, a, turn)
    k2 = velocity(state, v + h / 2 * k1[2], a + h / 2 * k1[3], turn - h / 2 * k1[3])
    k3 = velocity(state, v + h / 2 * k2[2], a + h / 2 * k2[3], turn - h / 2 * k2[3])
    k4 = velocity(state, v + h * k3[2], a + h * k3[3], turn - h * k3[3])
    for i in range(4):
        fish[i] += h / 6 * (k1[i] + 2 * k2[i] + 2 * k3[i] + k4[i])
    fish[4] -= fish[3] - a
    distance = np.hypot(fish[0], fish[1])
    if distance > RADIUS:
        outward = np.arctan2(fish[1], fish[0])
        inward = 2 * RADIUS / distance - 1
        fish[0], fish[1] = inward * fish[0], inward * fish[1]
        if np.cos(fish[3] - outward) > 0:
            fish[3] = 2 * outward + np.pi - fish[3]


@numba.njit(fastmath=True)
def leftward(me, other):
    """What the wall and the neighbour add to the log rate of a left burst."""
    cos, sin, dx, dy = np.cos(me[3]), np.sin(me[3]), other[0] - me[0], other[1] - me[1]
    wall = 1.5 * np.sign(me[0] * sin - me[1] * cos) * (np.hypot(me[0], me[1]) > RADIUS - 5)
    aligning = np.sign(np.sin(other[3] - me[3])) * (0.9 if np.hypot(dx, dy) < 8 else 0.4)
    return wall + aligning + 0.5 * np.sign(cos * dy - sin * dx)


@numba.njit(fastmath=True)
def bound_on_rate(state, speed):
    """Within a step, a coast loses under 5% of its speed, and a burst gains under 2 cm/s."""
    if state == PASSIVE:
        return 2 * np.cosh(2.9) * np.exp(1.9 - 0.35 * 0.95 * speed)
    return np.exp(-2 + 0.27 * (speed + 2))


@numba.njit(fastmath=True)
def state_after(state, me, other, ticket):
    if state != PASSIVE:
        return PASSIVE if ticket < np.exp(-2 + 0.27 * me[2]) else state
    base, side = np.exp(1.9 - 0.35 * me[2]), np.exp(leftward(me, other))
    return LEFT if ticket < base * side else RIGHT if ticket < base * (side + 1 / side) else state


@numba.njit(fastmath=True)
def with_numba():
    """By thinning. It keeps the frames, and the time of each switch."""
    np.random.seed(0)
    fish, states = np.array([[-3.0, 0, 5, 1, 0], [3.0, 0, 5, 2, 0]]), np.zeros(2, np.int64)
    rows, switches, time = np.empty((round(DURATION / DT), 2, 5)), [], 0.0
    for frame in range(len(rows)):
        end = (frame + 1) * DT
        while time < end - 1e-12:
            first = bound_on_rate(states[0], fish[0, 2])
            bound = first + bound_on_rate(states[1], fish[1, 2])
            wait = np.random.exponential() / bound
            step = min(wait, end - time, LONGEST_STEP)
            swim(fish[0], states[0], step)
            swim(fish[1], states[1], step)
            time += step
            if step == wait:
                ticket = np.random.random() * bound
                who = int(ticket >= first)
                new = state_after(states[who], fish[who], fish[1 - who], ticket - who * first)
                if new != states[who]:
                    states[who], fish[who, 4] = new, (0.0, 0.7, -0.7)[new]
                    switches.append(time)
        rows[frame] = fish
    return np.array(switches), rows


def per_minute(times):
    counts = np.histogram(times, np.arange(0, DURATION + 1, 60))[0]
    return counts.mean(), counts.std(ddof=1) / np.sqrt(len(counts))


if __name__ == "__main__":
    (first, warm, tracks), (_, theirs, (switches, _)) = in_turns(ours, with_numba)
    own, peer = per_minute(tracks.events().time), per_minute(switches)
    accuracy = "switches a minute: {:.1f} ± {:.1f}, and {:.1f} ± {:.1f}".format(*own, *peer)
    require(abs(own[0] - peer[0]) < 4 * np.hypot(own[1], peer[1]), accuracy)
    report("`simulate`, a pair of fish for an hour", "Numba", first, warm, theirs, "", accuracy)
