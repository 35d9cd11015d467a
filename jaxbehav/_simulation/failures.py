"""Why a run cannot go on, in the user's terms."""

import numpy as np

from .._errors import SimulationError
from .flow import velocity
from .loop import BAD_MOTION, RUNNING, Runs, Settings
from .start import Start
from .system import Fields, System

# A run that would need more passes than this is given up.
MOST_PASSES = 1e8


def failure(
    system: System, settings: Settings, runs: Runs, column: int, start: Start, number: int
) -> SimulationError:
    """The error for the run in this column of the batch."""
    status = int(runs.status[column])
    fields = {key: value[:, column : column + 1] for key, value in runs.fields.items()}
    # What has gone wrong shows a moment later, where the last step tried to go.
    moment = 2 * max(float(runs.step[column]), 1e-12 * float(settings.duration))
    if status == RUNNING:
        animal, cause = _too_slow(system, fields)
    elif status == BAD_MOTION:
        animal, cause = _bad_motion(system, fields, _later(system, fields, moment))
    else:
        animal, cause = _bad_rate(system, _later(system, fields, moment))
    values = ", ".join(f"{k}={float(fields[k][animal, 0]):.6g}" for k in system.names.variables)
    return SimulationError(
        f"Run {number} stopped at time {float(runs.time[column]):.6g}: for animal "
        f"{start.animals[animal]!r} ({values}), {cause}."
    )


def _later(system: System, fields: Fields, moment: float) -> Fields:
    moved = {key: fields[key] + moment * move for key, move in velocity(system, fields).items()}
    clocks = {key: fields[key] + moment for key in ("time", "dwell") if key in fields}
    return fields | moved | clocks


def _largest(sizes: np.ndarray) -> tuple[int, int, float]:
    """The row, the animal and the size of the largest entry. NaN counts as infinite."""
    sizes = np.where(np.isnan(sizes), np.inf, sizes)
    row, animal = np.unravel_index(np.argmax(sizes), sizes.shape)
    return int(row), int(animal), float(sizes[row, animal])


def _largest_rate(system: System, fields: Fields) -> tuple[int, str, float]:
    """Its animal, its name and its size."""
    rates = system.rates(fields["state"], system.covariates(fields))
    slot, animal, size = _largest(np.array(rates)[..., 0])
    source, states = int(fields["state"][animal, 0]), system.names.states
    return animal, f"the rate of {states[source]} → {states[system.exits[source, slot]]}", size


def _too_slow(system: System, fields: Fields) -> tuple[int, str]:
    animal, rate, size = _largest_rate(system, fields)
    return animal, (
        f"the run would need more than {MOST_PASSES:.0e} further steps; {rate} is "
        f"{size:.3g}. Either a rate explodes, or a law is stiff or flips back and "
        "forth. If the model is as meant, use more runs of a shorter duration"
    )


def _bad_rate(system: System, fields: Fields) -> tuple[int, str]:
    animal, rate, _ = _largest_rate(system, fields)
    return animal, f"{rate} is NaN or infinite. Check its covariates and coefficients"


def _bad_motion(system: System, fields: Fields, later: Fields) -> tuple[int, str]:
    before, after = velocity(system, fields), velocity(system, later)
    speeds = np.array([np.abs(before[key]) + np.abs(after[key]) for key in system.moved])
    row, animal, _ = _largest(speeds[..., 0])
    state = system.names.states[int(fields["state"][animal, 0])]
    return animal, f"the law of motion for {state!r} makes {system.moved[row]!r} NaN or infinite"
