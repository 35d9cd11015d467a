"""Simulate the tutorials' files, without jaxbehav: python docs/tutorials/make_files.py"""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).with_name("files")
WATCHED, FPS, PIXELS_A_CM, BOX = 600.0, 10, 10.0, 40.0


def scored_bouts(random, is_drugged):
    """The drug doubles the rate at which grooming starts. Each mouse has rates of its own."""
    own = np.exp(0.25 * random.normal(size=4))
    starts, ends = own[:2] * [(1 + is_drugged) / 40, 1 / 25], own[2:] * [1 / 8, 1 / 3]
    time = random.exponential(1 / starts.sum())
    while time < WATCHED:
        kind = random.choice(2, p=starts / starts.sum())
        end = min(time + random.exponential(1 / ends[kind]), WATCHED)
        yield ("groom", "rear")[kind], round(time, 3), round(end, 3)
        time = end + random.exponential(1 / starts.sum())


def write_boris(random):
    facts = pd.DataFrame({"recording": [f"mouse{i:02}" for i in range(1, 17)]})
    facts["treatment"] = ["control", "drug"] * 8
    rows = [
        (name, "simulated", f"{name}.mp4", WATCHED, 25.0, "mouse", kind, "STATE", start, stop)
        for name, treatment in facts.to_numpy()
        for kind, start, stop in scored_bouts(random, treatment == "drug")
    ]
    columns = ["Observation id", "Description", "Media file", "Total length", "FPS", "Subject"]
    columns += ["Behavior", "Behavior type", "Start (s)", "Stop (s)"]
    pd.DataFrame(rows, columns=columns).to_csv(FOLDER / "scored.csv", index=False)
    facts.to_csv(FOLDER / "treatments.csv", index=False)


def open_field_path(random, frames=3000):
    """Within 5 cm of a wall, a walk ends three times as soon. Yields x, y and heading."""
    place, heading, walks = np.full(2, BOX / 2), 0.0, True
    speed, own = 8 * np.exp(0.1 * random.normal()), np.exp(0.15 * random.normal(size=2))
    for _ in range(frames):
        yield *place, heading
        is_near = min(*place, *(BOX - place)) < 5
        if walks:
            heading += 0.2 * random.normal()
            step = random.gamma(4, speed / 4) / FPS * np.array([np.cos(heading), np.sin(heading)])
            step *= np.where(np.abs(place + step - BOX / 2) > BOX / 2 - 2, -1, 1)
            place, heading = place + step, np.arctan2(step[1], step[0])
        rate = own[0] * (0.3 if is_near else 0.1) if walks else own[1] * 0.25
        walks ^= random.random() < rate / FPS


def write_deeplabcut(random):
    (FOLDER / "open_field").mkdir(exist_ok=True)
    names = [["simulated"], ["nose", "body"], ["x", "y", "likelihood"]]
    columns = pd.MultiIndex.from_product(names, names=["scorer", "bodyparts", "coords"])
    for number in range(1, 5):
        x, y, heading = np.array(list(open_field_path(random))).T
        parts = []
        for ahead in (2.0, 0.0):
            place = np.c_[x + ahead * np.cos(heading), y + ahead * np.sin(heading)]
            is_lost = random.random(len(x)) < 0.02
            error = random.normal(size=place.shape) * np.where(is_lost, 40, 0.5)[:, None]
            parts += [(50 + PIXELS_A_CM * place + error).round(1), np.where(is_lost, 0.2, 1)]
        table = pd.DataFrame(np.column_stack(parts), columns=columns)
        table.to_csv(FOLDER / "open_field" / f"mouse{number}.csv")


def deer_fixes(random, name, hours=600):
    """They set off at dawn and at dusk. The temperature follows the sun, and does nothing."""
    hour, own = np.arange(hours) % 24, np.exp(0.15 * random.normal(size=3))
    leaving = np.c_[0.15 * np.exp(-1.2 * np.cos(np.pi * hour / 6)), np.full(hours, 0.3)] * own[:2]
    state, heading, steps = 0, 0.0, []
    for rates in leaving:
        heading += random.vonmises(0, (0.1, 2.0)[state])
        length = random.gamma(2, (20, 200)[state] * own[2])
        steps.append(length * np.array([np.cos(heading), np.sin(heading)]))
        state ^= random.random() < rates[state] / rates.sum() * -np.expm1(-rates.sum())
    east, north = (np.cumsum(steps, axis=0) - steps).T
    weather = np.repeat(3 * random.normal(size=hours // 24), 24) + random.normal(size=hours)
    fixes = {
        "timestamp": pd.date_range("2024-04-01", periods=hours, freq="h"),
        "location-long": (east / 71_700).round(6),
        "location-lat": (50 + north / 111_200).round(6),
        "external-temperature": (10 - 5 * np.cos(np.pi * (hour - 3) / 12) + weather).round(1),
        "individual-local-identifier": name,
    }
    return pd.DataFrame(fixes)[random.random(hours) > 0.03]


def write_movebank(random):
    herd = pd.concat(deer_fixes(random, f"deer{number}") for number in range(1, 6))
    herd.to_csv(FOLDER / "deer.csv", index=False)


if __name__ == "__main__":
    for seed, write in enumerate((write_boris, write_deeplabcut, write_movebank)):
        write(np.random.default_rng(seed))
