"""What a user should be told about a fit through the laws."""

import numpy as np

from ..._errors import listing
from ..._likelihoods.frames import Frames
from ..._model.entry_terms import draws_of, with_all_terms
from ..._model.law_parameters import whole_numbers
from ..._model.model import Model
from ..._rows.identity import doubt_note
from .. import cautions, differences
from .solve import CLOSE, Solved, Task

_MANY_WILD = 0.02
_FEW_ENTRIES = 5
# A bout of fewer frames than this shows next to nothing of its law.
SHORT_BOUT = 2.0


def _on_convergence(solved: Solved) -> list[str]:
    left = solved.motion_distance
    held = [
        f"The search for the laws stopped gaining {left:.1f} standard errors for each parameter "
        "from where their slope points, as it does when they only approximate the animals. Their "
        "errors were widened by as much."
    ] * (solved.is_held and left > CLOSE)
    return held + [
        f"The fit did not converge: its last step was still {solved.distance:.2g} standard errors "
        "for each parameter. The laws may not suit these animals, or two states may move alike. "
        "Try fewer states, or start the laws nearer to the truth."
    ] * (not solved.distance < CLOSE)


def _on_laws(task: Task, rows: list[tuple]) -> list[str]:
    untold = [f"{name} in {state}" for state, name, _, error, *_ in rows if np.isinf(error)]
    notes = [
        f"The tracks cannot tell {', '.join(untold)}: each changes nothing, or only what other "
        "parameters can change too. Their values are arbitrary. Fix some, or leave them out."
    ] * bool(untold)
    held = sorted({name for law in task.model.motion.values() for name in whole_numbers(law)})
    return notes + [
        f"{listing(held)} were whole numbers, and so held fixed. Write 1.0 for 1 to fit one."
    ] * bool(held)


def _on_wild_frames(solved: Solved) -> list[str]:
    noise = solved.expected.sweep.model.noise
    share = float(noise.wild) if noise else 0.0
    return [
        f"{share:.0%} of the frames were taken for wild points of the tracker. If it is better "
        "than that, the animals make moves that no law allows, and the model needs another state."
    ] * (share > _MANY_WILD)


def frames_a_bout(model: Model, state: str, exposed: float) -> float:
    """A bout that begins with a draw is not `exposed` to any switch in its first half frame."""
    return exposed + 0.5 * (state in draws_of(model))


def _on_states(solved: Solved) -> list[str]:
    sweep, totals, notes = solved.expected.sweep, solved.totals, []
    for code, state in enumerate(sweep.model.states):
        entries = sum(count for (_, target), count in totals.switches.items() if target == code)
        exits = sum(count for (source, _), count in totals.switches.items() if source == code)
        step = sweep.course.layout.scales.step
        frames = frames_a_bout(sweep.model, state, totals.exposure[code] / max(exits, 1) / step)
        if max(entries, exits) < _FEW_ENTRIES:
            notes.append(
                f"The animals were seen to enter or leave {state!r} under {_FEW_ENTRIES} times, so "
                "its rates are hardly known. Leave it out, or start its law nearer to the truth."
            )
        elif frames < SHORT_BOUT:
            notes.append(
                f"A bout of {state!r} lasts {frames:.1f} frames on average, which is too short to "
                "show its law or its rates well. It may only be soaking up the tracker's errors."
            )
    return notes


def on_fit(task: Task, solved: Solved, rows: list[tuple]) -> list[str]:
    """`rows` are those of the laws and the noise in `Fit.parameters`."""
    tracks, rates = task.cutting.tracks, solved.rates
    notes = solved.totals.dropped_note(tracks.time_unit)
    notes += doubt_note([with_all_terms(task.model)], tracks, task.options.cluster)
    if rates:
        notes += cautions.beyond_edges(rates.bound) + _on_states(solved) + rates.estimate.notes
        notes += cautions.unreplicated(rates.columns, rates.estimate)
    return notes + _on_laws(task, rows) + _on_wild_frames(solved) + _on_convergence(solved)


def on_animals(solved: Solved, misleading: list[str]) -> list[str]:
    """Whether they differ by more than the model allows. The rows are tagged by animal."""
    if not (misleading and solved.rates):
        return []
    data, bound, columns, estimate = solved.rates
    totals, spreads = Frames().objective(columns, data, True).group_totals(estimate.coef[None]), {}
    for owner, (seen, expected) in totals.items():
        if any(basis.name in misleading for basis in bound.model.rates[owner].bases):
            spreads[owner] = differences.unexplained_spread(seen, expected, len(totals))
    spreads = {owner: spread for owner, spread in spreads.items() if spread}
    return [differences.differences_note(spreads, misleading)] if spreads else []
