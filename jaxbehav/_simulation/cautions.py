"""Models that run, but probably not as their author meant."""

from .._data.edits import KINEMATIC
from .._errors import did_you_mean, warn
from .._model.animal import Reads
from .._model.calls import motion_reads
from .start import Start
from .system import System


def warn_of_mistakes(system: System, starts: list[Start]) -> list[str]:
    """Give each caution as a warning, and return them as notes."""
    notes = unreachable_states(system, starts) + frozen_kinematics(system)
    for note in notes:
        warn(note)
    return notes


def unreachable_states(system: System, starts: list[Start]) -> list[str]:
    """A misspelt source is a state that nothing enters, beside one that nothing leaves."""
    states, pairs = system.names.states, system.model.transitions
    idle = [state for state in states if all(state != target for _, target in pairs)]
    if not idle:
        return []
    begun = {states[int(code)] for start in starts for code in set(start.fields["state"])}
    notes = []
    for state in (state for state in idle if state not in begun):
        guess = did_you_mean(state, (other for other in states if other != state))
        notes.append(f"No animal starts in {state!r}, and no transition leads to it.{guess}")
    return notes


def frozen_kinematics(system: System) -> list[str]:
    """A speed that neither drives the motion nor follows it."""
    frozen = set(system.read) & set(KINEMATIC) - {*system.moved, *system.entered}
    if not frozen or not set(system.names.axes) & set(system.moved):
        return []
    motion_reads(system.model, system.names, driving := Reads())
    return [
        f"{name!r} keeps its starting value while the animals move, because no law names it. Give "
        "it a law, or use a jb.Covariate that works it out from the variables that do move."
        for name in sorted(frozen - driving.all)
    ]
