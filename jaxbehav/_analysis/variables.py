"""Which variables are tested, and which of those the way that the labels were made bars."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .. import covariates
from .._data.arenas import wall_depth
from .._data.edits import KINEMATIC
from .._data.facts import is_fact
from .._data.recording import MARKERS, TIME_OF_DAY
from .._data.tracks import Tracks
from .._errors import InputError, unknown
from .._model.animal import PREVIOUS, parse_memory
from .._model.bases import Linear, Spline, Tiles
from .._model.categories import Factor
from .._model.covariate import AnyCovariate, AsGiven, Covariate, PairCovariate, as_covariate
from .._model.model import Model
from .._model.term import Basis
from .._rows.binding import bind
from .._rows.dataset import dataset_of
from .._rows.plan import plan_cutting
from .candidate import SPLINE_SIZE, Candidate, values_of
from .column_kinds import MOVEMENT, of_movement
from .experimental_design import Replicates
from .neighbor_variables import is_in_groups, social_variables
from .study import Study
from .wording import figure, joined

# Lights go on and off abruptly, and what the curve misses of that would pass for `dwell`.
_SIZE_OF_DAY = 16
_MOST_COLUMNS = 5
SHARED_CUE = "a shared cue that was not recorded"
_PASSING_CUE = "a cue that comes and goes and was not recorded"


def _wall(study: Study) -> Candidate:
    assert study.arena is not None
    wall = covariates.wall_distance(study.arena, signed=study.turns)
    if not study.turns:
        return Candidate(
            Spline(wall, SPLINE_SIZE), "distance to the wall", wording="{} from the wall"
        )
    # The signed distance jumps from one side to the other at zero, which no smooth curve can do.
    x, y = (values_of(study, axis) for axis in "xy")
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


def _hour(study: Study, hours: np.ndarray) -> Candidate:
    day = Spline(
        TIME_OF_DAY, SPLINE_SIZE if study.is_hidden else _SIZE_OF_DAY, range=(0, 24), period=24
    )
    hour = Candidate(day, "the hour on the file's clock (UTC, for Movebank)", wording="at {} h")
    if len(np.unique(np.floor(hours[np.isfinite(hours)]))) > 2:
        return hour
    barred = "No claim is made of the hour, because the data cover too little of the day."
    return dataclasses.replace(hour, barred=barred)


def _as_given(study: Study, covariate: AnyCovariate, fields: set[str]) -> AnyCovariate:
    """The user wrote it for their own y and their own clock. `fields` are all that it reads."""
    names = {field.removeprefix(PREVIOUS) for field in fields}
    shifted = "time" in fields and any(r.time[0] != 0 for r in study.tracks.recordings)
    if not shifted and names.isdisjoint(study.negated):
        return covariate
    function = AsGiven(covariate, study.negated, shifted)
    if isinstance(covariate, PairCovariate):
        return PairCovariate(covariate.name, function, cutoff=covariate.cutoff)
    return Covariate(covariate.name, function)


def _column(study: Study, name: str, notes: list[str], fact: bool = False) -> Iterator[Candidate]:
    values, column = values_of(study, name), _as_given(study, as_covariate(name), {name})
    distinct = len(np.unique(values[np.isfinite(values)]))
    if distinct < 2:
        notes.append(f"{name} was not tested, because it never varies.")
    elif name in study.tracks.levels:
        yield Candidate(Factor(name), name, fact=fact)
    elif name == TIME_OF_DAY and not fact:
        yield _hour(study, values)
    elif fact or distinct < SPLINE_SIZE:
        yield Candidate(Linear(column), name, fact=fact)
    else:
        yield Candidate(Spline(column, SPLINE_SIZE), name)


def tiled(study: Study, term: Basis) -> Basis:
    """Tiles in place of a spline. Their rows merge, so that many splits are quick to fit."""
    if not isinstance(term, Spline):
        return term
    if term.name == "speed":
        # Equal shares of time would spend most tiles on rest, where few switches happen.
        speed = values_of(study, "speed")
        shares = np.nanquantile(speed, np.linspace(0, 0.99, SPLINE_SIZE + 1))
        cuts = (shares + np.linspace(0, shares[-1], SPLINE_SIZE + 1))[1:-1] / 2
    elif term.name == "dwell":
        # States can differ a hundredfold in length, and even the shortest needs a few tiles.
        lengths = study.tracks.bouts()["duration"].to_numpy()
        short, long = np.quantile(lengths[lengths > 0], [0.1, 0.9])
        cuts = np.unique([0.51 * short, *np.geomspace(0.76 * short, long, SPLINE_SIZE - 1)])
    else:
        return Tiles(term.covariate, 4 if term.period else SPLINE_SIZE - 1, period=term.period)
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
    if "dwell" not in notes and study.short_bouts_removed:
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
    skipped = (*study.facts, *study.drop, TIME_OF_DAY, *MARKERS)
    columns = [name for name in study.tracks.variables if name not in skipped]
    if left := ", ".join(columns[_MOST_COLUMNS:]):
        notes.append(f"These columns were not tested: {left}. Choose with variables=.")
    return columns[:_MOST_COLUMNS]


def _dwell(study: Study) -> Candidate:
    """In a group its claim is tested against a shared cue. A lone animal has no such test."""
    phrase = "time already spent in the state"
    dwell = Candidate(Spline("dwell", SPLINE_SIZE), phrase, wording="after {}")
    if is_in_groups(study) and not study.is_hidden:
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
    covariate = _as_given(study, covariate, reads.all)
    # A memory of the animal's own states has all the rivals of `dwell`.
    fields = frozenset("dwell" if parse_memory(field) else field for field in reads.own)
    if (study.step_states or study.scanned) and "dwell" in fields:
        notes.append(f"{name} was not tested, because it needs labels that show every bout.")
    elif study.step_states and fields & {*MOVEMENT, *KINEMATIC} - {"heading"}:
        notes.append(f"{name} was not tested, because the states are made of what it reads.")
    elif (distinct := _distinct_values(covariate, tracks)) < 2:
        notes.append(f"{name} was not tested, because it hardly ever varies.")
    else:
        term = Linear(covariate) if distinct < SPLINE_SIZE else Spline(covariate, SPLINE_SIZE)
        social = reads.reach > 0
        cue = not social and bool(fields - {*of_movement(tracks), "dwell", "state"})
        yield Candidate(term, name, social=social, cue=cue, reads=fields)


def _built_in(study: Study, trend: Basis, notes: list[str]) -> list[Candidate]:
    variables = []
    if not study.planar:
        notes.append("Speed, walls and distances were not tested. They need tracks with x and y.")
    else:
        if not study.step_states:
            variables += _column(study, "speed", notes)
        if study.arena is not None:
            variables.append(_wall(study))
        elif "longitude" not in study.tracks.variables:
            notes.append("If there was a wall, it can pass for other effects. Give arena=.")
    variables += social_variables(study, notes)
    if not (study.step_states or study.scanned):
        variables.append(_dwell(study))
    if "time" in study.columns:
        variables.append(Candidate(trend, "time in the recording", None, "after {}"))
    return variables


def _from_columns(study: Study, taken: set[str], notes: list[str]) -> Iterator[Candidate]:
    # Animals keep hours, so a model without them would credit the rhythm to something else.
    hours = {TIME_OF_DAY} & set(study.tracks.variables) - set(study.facts)
    for name in dict.fromkeys((*_columns(study, notes), *hours, *study.made_from)):
        if study.step_states and name in MOVEMENT:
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
    known = {*study.facts, *study.drop, *of_movement(tracks), TIME_OF_DAY, *MARKERS}
    names = [
        name
        for name in tracks.variables
        if name not in known and is_fact(tracks, name) and _varies(values_of(study, name))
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
    if study.drop:
        notes.append(
            f"You left {joined(study.drop)} out of the model, so other variables may have the "
            "credit for that."
        )
    variables = [_with_rival(study, variable) for variable in _as_delayed(study, variables, notes)]
    return _as_labeling_allows(study, variables, notes), notes
