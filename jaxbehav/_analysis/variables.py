"""The variables that are tested, their terms, and the values that are contrasted."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import covariates
from .._data.arenas import wall_depth
from .._data.edits import KINEMATIC
from .._data.facts import is_fact
from .._data.recording import FOCAL, TIME_OF_DAY, Recording
from .._data.tracks import Tracks
from .._errors import InputError, unknown
from .._model.animal import parse_memory
from .._model.bases import Linear, Spline, Tiles
from .._model.categories import Factor
from .._model.covariate import AnyCovariate, PairCovariate
from .._model.model import Model
from .._model.term import Basis
from .._rows.binding import bind
from .._rows.dataset import dataset_of
from .._rows.intervals import frames_of
from .._rows.plan import plan_cutting
from .experimental_design import Replicates
from .study import Study, focal_only
from .wording import figure, joined

_SIZE = 6
# Lights go on and off abruptly, and what the curve misses of that would pass for `dwell`.
_SIZE_OF_DAY = 16
_MOST_STATES_OF_NEIGHBORS = 3
_MOST_COLUMNS = 5
_MOST_UNASKED = 3
_MOST_PAIRS = 1_000_000
# Columns that tell of the animal's own movement, and of how well it was tracked.
_OF_MOVEMENT = re.compile(
    "original_|speed|veloc|accel|step|angle|turn|heading|orient|mov|mobil|activ|area|elong|"
    "^distance$",
    re.IGNORECASE,
)
_ON_A_MAP = re.compile("lon|lat|east|north", re.IGNORECASE)
_OF_TRACKING = re.compile("likel|confid|score|qual|error|accur|dop|^filled$", re.IGNORECASE)
MOVEMENT = ("step", "turn", "speed", "acceleration", "angular_velocity")
# If a variable is known for less of the time, the rest would be too great a loss.
_LEAST_KNOWN = 0.7
SHARED_CUE = "a shared cue that was not recorded"
_PASSING_CUE = "a cue that comes and goes and was not recorded"


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A term, and how to speak of it.

    Attributes:
        phrase: Its name in a sentence.
        poles: Two values to set against each other, each with its words. By default they are the
            90th and the 10th percentile in the source state.
        wording: The words around a value of it.
        social: Whether it reads the neighbours.
        fact: Whether it describes a whole animal or recording.
        cue: Whether it is a column of the file, which may be something that a whole group senses.
        barred: If it is only adjusted for, a sentence on why.
        source: The state whose exits it can change. By default, all.
        counted: The state in which it counts the neighbours, if it does.
        rival: Another cause of the same pattern, which these data cannot rule out.
        reads: For a covariate of the user's, the animal's own fields that it reads.
        members: The names of the collinear variables for which it stands, if it does.
    """

    term: Basis
    phrase: str
    poles: tuple[tuple[Any, str], tuple[Any, str]] | None = None
    wording: str | None = None
    social: bool = False
    fact: bool = False
    cue: bool = False
    barred: str | None = None
    source: str | None = None
    counted: str | None = None
    rival: str | None = None
    reads: frozenset[str] = frozenset()
    members: tuple[str, ...] = ()

    def acts_in(self, state: str) -> bool:
        return self.source in (None, state)

    @property
    def name(self) -> str:
        return " or ".join(self.members) or self.term.name


def together(group: Sequence[Candidate]) -> Candidate:
    """The first of some collinear variables, as it stands for them all."""
    either = joined([variable.phrase for variable in group], "or")
    rivals = list(dict.fromkeys(variable.rival for variable in group if variable.rival))
    return dataclasses.replace(
        group[0],
        phrase=f"{either}, which are too alike to be told apart and were tested together",
        members=tuple(variable.name for variable in group),
        rival=joined(rivals, "or") if rivals else None,
        counted=None,
    )


def _values_of(study: Study, name: str) -> np.ndarray:
    return np.concatenate([r.variables[name].ravel() for r in study.tracks.recordings])


def _wall(study: Study) -> Candidate:
    assert study.arena is not None
    wall = covariates.wall_distance(study.arena, signed=study.turns)
    if not study.turns:
        return Candidate(Spline(wall, _SIZE), "distance to the wall", wording="{} from the wall")
    # The signed distance jumps from one side to the other at zero, which no smooth curve can do.
    x, y = (_values_of(study, axis) for axis in "xy")
    every = 1 + len(x) // 50_000
    depth = wall_depth(study.arena, x[::every], y[::every])
    depth = np.maximum(depth[np.isfinite(depth)], 0.005 * study.arena.size)
    cuts = np.unique([float(f"{cut:.2g}") for cut in np.quantile(depth, [0.25, 0.6])])
    edges = np.array([*cuts, max(1.05 * depth.max(), 1.2 * cuts[-1])])
    near = f"within {cuts[0]:g} {study.tracks.length_unit}"
    poles = (
        (cuts[0] / 2, f"with the wall {near} on the right"),
        (-cuts[0] / 2, f"with the wall {near} on the left"),
    )
    return Candidate(Tiles(wall, [*-edges[::-1], 0, *edges]), "the wall", poles)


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
    yield Candidate(Spline(distance, _SIZE), phrase, None, wording, social=True)
    if study.swimmer:
        speed = covariates.nearest(covariates.neighbor_speed(), name="neighbor_speed")
        wording = "with the neighbour at {}"
        yield Candidate(Spline(speed, _SIZE), "the neighbour's speed", None, wording, social=True)
    angles = (np.pi / 2, -np.pi / 2) if study.turns else (0.0, np.pi)
    places = ("on the left", "on the right") if study.turns else ("ahead", "behind")
    ways = ("to the left", "to the right") if study.turns else ("the same way", "the opposite way")
    for pair, phrase, words in (
        (covariates.bearing(), "the neighbour's direction", places),
        (covariates.relative_heading(), "the neighbour's heading", [f"heading {w}" for w in ways]),
    ):
        term = Spline(covariates.nearest(pair, name=pair.name), _SIZE, period=2 * np.pi)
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
        if _most_neighbors_in(study, state) >= _SIZE:
            term, poles = Spline(count, _SIZE), None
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


def _is_in_groups(study: Study) -> bool:
    """Whether the labelled animals mostly have a labelled neighbour."""
    recordings = focal_only(study.tracks).recordings
    labeled = [r.state.max(axis=0, keepdims=True) >= 0 for r in recordings]
    return _share_in_groups(labeled) >= _LEAST_KNOWN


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
    if not variables or (share := _share_with_neighbors_seen(study, variables[0])) >= _LEAST_KNOWN:
        return variables
    notes.append(
        f"The neighbours' {what} were not tested, because they are known for only {share:.0%} of "
        "the time. Analyse that time apart, or use the library."
    )
    return []


def _social(study: Study, notes: list[str]) -> Iterator[Candidate]:
    recordings = study.tracks.recordings
    if all(len(recording.animals) == 1 for recording in recordings):
        notes.append("Neighbours were not tested, because each recording has one animal.")
        return
    if study.planar:
        share = _share_in_groups([np.isfinite(r.variables["x"]) for r in recordings])
        if share >= _LEAST_KNOWN:
            yield from _if_seen(study, list(_neighbor(study)), notes, "positions")
        else:
            notes.append(
                f"The neighbour's position was not tested, because an animal has a neighbour only "
                f"{share:.0%} of the time. Analyse the groups apart from the lone animals."
            )
    if not study.turns:
        if any(((r.state >= 0).any(axis=0)).sum() > 1 for r in recordings):
            yield from _if_seen(study, list(_neighbor_states(study, notes)), notes, "states")
        else:
            notes.append(
                "The neighbours' states were not tested: only one animal has labels. Label the "
                "others too."
            )


def _hour(study: Study, hours: np.ndarray) -> Candidate:
    day = Spline(TIME_OF_DAY, _SIZE if study.is_hidden else _SIZE_OF_DAY, range=(0, 24), period=24)
    hour = Candidate(day, "the hour on the file's clock (UTC, for Movebank)", wording="at {} h")
    if len(np.unique(np.floor(hours[np.isfinite(hours)]))) > 2:
        return hour
    barred = "No claim is made of the hour, because the data cover too little of the day."
    return dataclasses.replace(hour, barred=barred)


def _column(study: Study, name: str, notes: list[str], fact: bool = False) -> Iterator[Candidate]:
    values = _values_of(study, name)
    distinct = len(np.unique(values[np.isfinite(values)]))
    if distinct < 2:
        notes.append(f"{name} was not tested, because it never varies.")
    elif name in study.tracks.levels:
        yield Candidate(Factor(name), name, fact=fact)
    elif name == TIME_OF_DAY and not fact:
        yield _hour(study, values)
    elif fact or distinct < _SIZE:
        yield Candidate(Linear(name), name, fact=fact)
    else:
        yield Candidate(Spline(name, _SIZE), name)


def tiled(study: Study, term: Basis) -> Basis:
    """Tiles in place of a spline. Their rows merge, so that many splits are quick to fit."""
    if not isinstance(term, Spline):
        return term
    if term.name == "speed":
        # Equal shares of time would spend most tiles on rest, where few switches happen.
        speed = _values_of(study, "speed")
        shares = np.nanquantile(speed, np.linspace(0, 0.99, _SIZE + 1))
        cuts = (shares + np.linspace(0, shares[-1], _SIZE + 1))[1:-1] / 2
    elif term.name == "dwell":
        # States can differ a hundredfold in length, and even the shortest needs a few tiles.
        lengths = study.tracks.bouts()["duration"].to_numpy()
        short, long = np.quantile(lengths[lengths > 0], [0.1, 0.9])
        cuts = np.unique([0.51 * short, *np.geomspace(0.76 * short, long, _SIZE - 1)])
    else:
        return Tiles(term.covariate, 4 if term.period else _SIZE - 1, period=term.period)
    return Tiles(term.covariate, [-np.inf, *np.unique(cuts), np.inf])


def _rule_notes(study: Study) -> dict[str, str]:
    """For each variable that the making of the labels could lend an effect, what to say of it."""
    if study.bursts:
        cause, remedy = "a rule made the states from the speed", "Give labels made otherwise."
    else:
        cause = f"the states follow from {' and '.join(study.made_from)}, as if by a rule"
        remedy = "If no rule made them, give labeled_from=[]."
    made = (*study.made_from, "dwell") if study.made_from else ()
    notes: dict[str, tuple[str, str]] = dict.fromkeys(made, (cause, remedy))
    if "dwell" not in notes and study.least_bout:
        notes["dwell"] = "min_duration= changed the bouts", "Give labels that do not need it."
    if "dwell" not in notes and study.flickers:
        notes["dwell"] = "the labels flicker", "Give labels without bouts of a single frame."
    return {
        name: f"because {cause}, which can make such an effect by itself. {remedy}"
        for name, (cause, remedy) in notes.items()
    }


def _as_labeling_allows(
    study: Study, variables: list[Candidate], notes: list[str]
) -> list[Candidate]:
    reasons, allowed, are_bursts = _rule_notes(study), [], study.bursts or study.swimmer
    for variable in variables:
        if causes := sorted({variable.name, *variable.reads} & set(reasons)):
            barred = f"No claim is made of {variable.phrase}, {reasons[causes[0]]}"
            variable = dataclasses.replace(variable, barred=barred)
        elif are_bursts and (
            variable.social or variable.name == "wall_distance" or "heading" in variable.reads
        ):
            # These read the heading, whose change tells how far a burst has gone.
            variable = dataclasses.replace(variable, source="passive")
        allowed.append(variable)
    if any(variable.source for variable in allowed):
        tested = "Wall and neighbours were tested for the start of a burst, and not for its end"
        notes.append(
            f"{tested}, which the rule decides. To ask that too, give labels made otherwise."
            if study.bursts
            else f"{tested}. To ask that too, use the library."
        )
    return allowed


def _columns(study: Study, notes: list[str]) -> list[str]:
    """Without coordinates, the file's first few columns are tested unasked."""
    if study.planar or study.columns:
        return list(study.columns)
    skipped = (*study.facts, *study.drop, TIME_OF_DAY, FOCAL)
    columns = [name for name in study.tracks.variables if name not in skipped]
    if left := ", ".join(columns[_MOST_COLUMNS:]):
        notes.append(f"These columns were not tested: {left}. Choose with variables=.")
    return columns[:_MOST_COLUMNS]


def _is_surroundings(study: Study, name: str) -> bool:
    """Whether a column looks measured: not a code, a count, a fact, or a copy of time or place."""
    tracks, values = study.tracks, _values_of(study, name)
    seen = np.isfinite(values) & np.isfinite(_values_of(study, "x"))
    if name in tracks.levels or not (values[seen] % 1).any() or is_fact(tracks, name):
        return False
    time = np.concatenate([np.repeat(r.time, len(r.animals)) for r in tracks.recordings])
    known = (time, *(_values_of(study, other) for other in ("x", "y", "speed")))
    frame = pd.DataFrame(np.column_stack([values, *known]))
    is_complete = seen.sum() > _LEAST_KNOWN * np.isfinite(known[1]).sum()
    return bool(is_complete and not (frame.corr().iloc[0, 1:].abs() > 0.95).any())


def of_place(tracks: Tracks) -> set[str]:
    """The variables that tell where the animal is."""
    ours = {*"xyz", *(f"{point}_{axis}" for point in tracks.keypoints for axis in "xyz")}
    return {name for name in tracks.variables if name in ours or _ON_A_MAP.match(name)}


def of_movement(tracks: Tracks) -> list[str]:
    """The variables that tell where the animal is, or how it moves."""
    known = {*KINEMATIC, *MOVEMENT, *of_place(tracks)}
    return [name for name in tracks.variables if name in known or _OF_MOVEMENT.search(name)]


def surroundings(study: Study) -> tuple[str, ...]:
    """The columns that are tested unasked when the states are hidden."""
    tracks = study.tracks
    ours = {*of_movement(tracks), TIME_OF_DAY, *(f"p_{state}" for state in tracks.states)}
    others = (n for n in tracks.variables if n not in ours and not _OF_TRACKING.search(n))
    return tuple(name for name in others if _is_surroundings(study, name))[:_MOST_UNASKED]


def _dwell(study: Study) -> Candidate:
    """In a group its claim is tested against a shared cue. A lone animal has no such test."""
    phrase = "time already spent in the state"
    dwell = Candidate(Spline("dwell", _SIZE), phrase, wording="after {}")
    if _is_in_groups(study) and not study.is_hidden:
        return dwell
    return dataclasses.replace(dwell, rival=_PASSING_CUE)


def _with_rival(study: Study, variable: Candidate) -> Candidate:
    if variable.social:
        return dataclasses.replace(variable, rival=SHARED_CUE)
    if "dwell" in variable.reads:
        return dataclasses.replace(variable, rival=_PASSING_CUE)
    if {variable.name, *variable.reads} & set(study.anticipating):
        return dataclasses.replace(variable, rival="labels that come late")
    return variable


def _as_delayed(study: Study, variables: list[Candidate], notes: list[str]) -> list[Candidate]:
    if study.lag is None:
        return variables
    usual, longest = (f"{figure(time)} {study.tracks.time_unit or 'units'}" for time in study.lag)
    notes.append(
        f"The movement changes about {usual} before the labels do, as when an observer keys them "
        f"late. So positions and movement were read from {longest} before each label."
    )
    delayed = set(of_movement(study.tracks)) - set(study.facts)
    return [
        dataclasses.replace(v, phrase=f"{v.phrase} {longest} earlier") if v.name in delayed else v
        for v in variables
    ]


def _distinct_values(covariate: AnyCovariate, tracks: Tracks) -> int:
    """The number of distinct quantiles, which is small only for a count or a flag."""
    model = Model(Tiles(covariate, [-np.inf, np.inf]))
    samples = bind(model, dataset_of(model, tracks, None)).samples.values()
    return len(np.unique(np.concatenate([each[covariate.name].quantiles for each in samples])))


def _users_variable(study: Study, covariate: AnyCovariate, notes: list[str]) -> Iterator[Candidate]:
    """What a covariate reads decides which tests it must pass, as for the built-in variables."""
    tracks, name = study.causal or study.tracks, covariate.name
    reads = plan_cutting([Model(Linear(covariate))], tracks, None).reads
    # A memory of the animal's own states has all the rivals of `dwell`.
    fields = frozenset("dwell" if parse_memory(field) else field for field in reads.own)
    if (study.inferred or study.scanned) and "dwell" in fields:
        notes.append(f"{name} was not tested, because it needs labels that show every bout.")
    elif study.inferred and fields & {*MOVEMENT, *KINEMATIC} - {"heading"}:
        notes.append(f"{name} was not tested, because the states are made of what it reads.")
    elif (distinct := _distinct_values(covariate, tracks)) < 2:
        notes.append(f"{name} was not tested, because it hardly ever varies.")
    else:
        term = Linear(covariate) if distinct < _SIZE else Spline(covariate, _SIZE)
        social = reads.reach > 0
        cue = not social and bool(fields - {*of_movement(tracks), "dwell", "state"})
        yield Candidate(term, name, social=social, cue=cue, reads=fields)


def _built_in(study: Study, trend: Basis, notes: list[str]) -> list[Candidate]:
    variables = []
    if not study.planar:
        notes.append("Speed, walls and distances were not tested. They need tracks with x and y.")
    else:
        if not study.inferred:
            variables += _column(study, "speed", notes)
        if study.arena is not None:
            variables.append(_wall(study))
        elif "longitude" not in study.tracks.variables:
            notes.append("If there was a wall, it can pass for other effects. Give arena=.")
    variables += _social(study, notes)
    if not (study.inferred or study.scanned):
        variables.append(_dwell(study))
    if "time" in study.columns:
        variables.append(Candidate(trend, "time in the recording", None, "after {}"))
    return variables


def _from_columns(study: Study, taken: set[str], notes: list[str]) -> Iterator[Candidate]:
    # Animals keep hours, so a model without them would credit the rhythm to something else.
    hours = {TIME_OF_DAY} & set(study.tracks.variables) - set(study.facts)
    for name in dict.fromkeys((*_columns(study, notes), *hours, *study.made_from)):
        if study.inferred and name in MOVEMENT:
            if name != "speed":
                notes.append(f"{name} was not tested, because the states are made of it.")
        elif name not in taken:
            yield from (dataclasses.replace(v, cue=True) for v in _column(study, name, notes))


def _without_dropped(study: Study, variables: list[Candidate]) -> list[Candidate]:
    names = [variable.name for variable in variables]
    for name in study.drop:
        if name not in (*names, *study.tracks.variables, "dwell"):
            raise InputError(
                f"drop= names what would be tested. {unknown('variable', name, names)}"
            )
    return [variable for variable in variables if variable.name not in study.drop]


def _untested_facts(study: Study) -> list[str]:
    """A column that tells the animals apart may be a treatment that the user forgot to name."""
    tracks = study.tracks
    known = {*study.facts, *study.drop, *of_movement(tracks), TIME_OF_DAY, FOCAL}
    names = [
        name
        for name in tracks.variables
        if name not in known and is_fact(tracks, name) and _varies(_values_of(study, name))
    ]
    if not names:
        return []
    return [
        "These columns differ only between animals or recordings, and were not tested: "
        f"{', '.join(names)}. To test one, name it in variables=."
    ]


def _varies(values: np.ndarray) -> bool:
    return bool(np.fmin.reduce(values) < np.fmax.reduce(values))


def candidates_of(
    study: Study, replicates: Replicates, trend: Basis
) -> tuple[list[Candidate], list[str]]:
    """The variables, and a sentence for each that these data do not allow."""
    notes: list[str] = []
    variables = _built_in(study, trend, notes)
    variables += _from_columns(study, {variable.name for variable in variables}, notes)
    for name in (*replicates.tested, *replicates.allowed_for):
        facts = _column(study, name, notes, fact=True)
        variables += [dataclasses.replace(v, barred=replicates.barred.get(name)) for v in facts]
    variables = _without_dropped(study, variables)
    for covariate in study.covariates:
        if covariate.name in ("dwell", "time", *(variable.name for variable in variables)):
            raise InputError(
                f"There is a variable {covariate.name!r} already. Give yours another name."
            )
        variables += _users_variable(study, covariate, notes)
    notes += _untested_facts(study)
    variables = [_with_rival(study, variable) for variable in _as_delayed(study, variables, notes)]
    return _as_labeling_allows(study, variables, notes), notes
