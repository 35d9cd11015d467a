"""The variables that read the neighbours: their places, headings and states."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import covariates
from .._data.recording import Recording
from .._model.bases import Linear, Spline, Tiles
from .._model.covariate import PairCovariate
from .._model.model import Model
from .._rows.intervals import frames_of
from .._rows.plan import plan_cutting
from .candidate import LEAST_KNOWN, SPLINE_SIZE, Candidate
from .study import Study, focal_only

_MOST_STATES_OF_NEIGHBORS = 3
_MOST_PAIRS = 1_000_000


def _nearest_distances(recording: Recording) -> np.ndarray:
    every = 1 + recording.state.size * len(recording.animals) // _MOST_PAIRS
    place = recording.variables["x"][::every] + 1j * recording.variables["y"][::every]
    apart = np.abs(place[:, :, None] - place[:, None])
    nearest = np.where(apart > 0, apart, np.inf).min(axis=2)
    return nearest[np.isfinite(nearest)]


def _alignment_range(study: Study) -> Candidate:
    """Aligning more with a near neighbour raises one side's rate and lowers the other's.

    So it hardly shows in a curve of the distance alone.
    """
    distances = np.concatenate([_nearest_distances(r) for r in study.tracks.recordings])
    near, usual, far = (float(f"{d:.2g}") for d in np.quantile(distances, [0.1, 0.5, 0.9]))
    product, unit = covariates._HeadingByNearness(usual), study.tracks.length_unit or ""
    near_words, far_words = (f"{distance:,g} {unit}".strip() for distance in (near, far))
    poles = (
        (product.nearness(near), f"with a neighbour {near_words} away that heads left"),
        (product.nearness(far), f"with a neighbour {far_words} away that heads left"),
    )
    pair = PairCovariate("alignment_range", product)
    term = Linear(covariates.nearest(pair, name=pair.name))
    return Candidate(term, "the neighbour's heading and nearness together", poles, social=True)


def _neighbor(study: Study) -> Iterator[Candidate]:
    distance = covariates.nearest(covariates.neighbor_distance(), name="neighbor_distance")
    wording = "with the neighbour {} away"
    phrase = "the neighbour's distance by itself" if study.swimmer else "the neighbour's distance"
    yield Candidate(Spline(distance, SPLINE_SIZE), phrase, None, wording, social=True)
    if study.swimmer:
        speed = covariates.nearest(covariates.neighbor_speed(), name="neighbor_speed")
        wording = "with the neighbour at {}"
        yield Candidate(
            Spline(speed, SPLINE_SIZE), "the neighbour's speed", None, wording, social=True
        )
    angles = (np.pi / 2, -np.pi / 2) if study.turns else (0.0, np.pi)
    places = ("on the left", "on the right") if study.turns else ("ahead", "behind")
    ways = ("to the left", "to the right") if study.turns else ("the same way", "the opposite way")
    for pair, phrase, words in (
        (covariates.bearing(), "the neighbour's direction", places),
        (covariates.relative_heading(), "the neighbour's heading", [f"heading {w}" for w in ways]),
    ):
        term = Spline(covariates.nearest(pair, name=pair.name), SPLINE_SIZE, period=2 * np.pi)
        first, second = (f"with the neighbour {word}" for word in words)
        yield Candidate(term, phrase, ((angles[0], first), (angles[1], second)), social=True)
    if study.swimmer:
        yield _alignment_range(study)


def _neighbor_states(study: Study, notes: list[str]) -> Iterator[Candidate]:
    """The commonest state is left out, because the others' counts imply it."""
    times: Any = study.tracks.bouts().groupby("state")["duration"].sum()
    states = list(times.sort_values(ascending=False, kind="stable").index[1:])
    if len(states) > _MOST_STATES_OF_NEIGHBORS:
        left = ", ".join(states[_MOST_STATES_OF_NEIGHBORS:])
        notes.append(f"Neighbours in these rarer states were not tested: {left}. Use the library.")
    most = max(len(recording.animals) for recording in study.tracks.recordings) - 1
    for state in states[:_MOST_STATES_OF_NEIGHBORS]:
        count = covariates.neighbors_in_state(state, name=f"neighbors in {state}")
        phrase = f"the number of neighbours in {state}"
        wording = f"with {{}} of the neighbours in {state}"
        if _most_neighbors_in(study, state) >= SPLINE_SIZE:
            term, poles = Spline(count, SPLINE_SIZE), None
        else:
            term = Tiles(count, [-0.5, 0.5, 1.5][: min(most, 2) + 1] + [most + 0.5])
            poles = (1.0, f"with one neighbour in {state}"), (0.0, f"with no neighbour in {state}")
        yield Candidate(term, phrase, poles, wording, social=True, counted=state)


def _most_neighbors_in(study: Study, state: str) -> int:
    code = study.tracks.states.index(state)
    return max((r.state == code).sum(axis=1).max() for r in study.tracks.recordings) - 1


def _share_in_groups(masks: list[np.ndarray]) -> float:
    """The share of the marked cells that have another marked in their row."""
    together = sum(mask[mask.sum(axis=1) > 1].sum() for mask in masks)
    return together / max(sum(mask.sum() for mask in masks), 1)


def is_in_groups(study: Study) -> bool:
    """Whether the labelled animals mostly have a labelled neighbour."""
    recordings = focal_only(study.tracks).recordings
    labeled = [r.state.max(axis=0, keepdims=True) >= 0 for r in recordings]
    return _share_in_groups(labeled) >= LEAST_KNOWN


def _share_with_neighbors_seen(study: Study, variable: Candidate) -> float:
    """The share of the labelled time in which this variable has the neighbours that it needs."""
    tracks, times = study.causal or study.tracks, np.zeros(2)
    plan = plan_cutting([Model(variable.term)], tracks, None)
    for recording in tracks.recordings:
        frames = frames_of(recording, plan, tracks.exact_times)
        state, steps = frames.recording.state, np.diff(frames.recording.time)
        seen = np.isfinite(sum(frames.weights.values(), np.zeros(state.size))).reshape(state.shape)
        times += [steps @ mask[:-1].sum(axis=1) for mask in (seen & (state >= 0), state >= 0)]
    return times[0] / times[1]


def _if_seen(
    study: Study, variables: list[Candidate], notes: list[str], what: str
) -> list[Candidate]:
    """Variables that need the same of the neighbours. They must not cost the others their data."""
    if not variables or (share := _share_with_neighbors_seen(study, variables[0])) >= LEAST_KNOWN:
        return variables
    notes.append(
        f"The neighbours' {what} were not tested, because they are known for only {share:.0%} of "
        "the time. Analyse that time apart, or use the library."
    )
    return []


def social_variables(study: Study, notes: list[str]) -> Iterator[Candidate]:
    recordings = study.tracks.recordings
    if all(len(recording.animals) == 1 for recording in recordings):
        notes.append("Neighbours were not tested, because each recording has one animal.")
        return
    if study.planar:
        share = _share_in_groups([np.isfinite(r.variables["x"]) for r in recordings])
        if share >= LEAST_KNOWN:
            yield from _if_seen(study, list(_neighbor(study)), notes, "positions")
        else:
            notes.append(
                f"The neighbour's position was not tested, because an animal has a neighbour only "
                f"{share:.0%} of the time. Analyse the groups apart from the lone animals."
            )
    if not study.turns:
        if any(((r.state >= 0).any(axis=0)).sum() > 1 for r in recordings):
            yield from _if_seen(study, list(_neighbor_states(study, notes)), notes, "states")
        elif study.is_hidden:
            notes.append("The neighbours' states were not tested: only one animal has any.")
        else:
            notes.append(
                "The neighbours' states were not tested: only one animal has labels. Label the "
                "others too."
            )
