"""`analyze`, which asks every usual question of some tracks, and `Analysis`, its result."""

import dataclasses
import html
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from ._analysis.attempts import handling_warnings
from ._analysis.claims import Claims, claims_of
from ._analysis.evidence import Effort, evidence_for
from ._analysis.findings import findings_of, findings_table
from ._analysis.held_out_gains import held_out
from ._analysis.methods import methods_of
from ._analysis.predictive_simulation import simulated_like_the_data
from ._analysis.preparation import study_of
from ._analysis.study import MOST_STATES, Request, Study, without_markers
from ._analysis.summary import Summary, summary_of, summary_without_states
from ._data.arenas import Arena
from ._data.tracks import Tracks
from ._errors import InputError, require_count, require_positive, warn
from ._evaluation.check import Check, check
from ._evaluation.compare import Comparison, default_segment
from ._inference.result import Fit
from ._keys import KeyLike, as_key
from ._machine import computing
from ._model.covariate import AnyCovariate, Covariate, PairCovariate
from ._report import csv_files, folder, report
from ._report.page import Provenance

_SPLITS = 40


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Analysis:
    """What `analyze` found. In a notebook it shows its findings, and what to bear in mind.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> result = jb.analyze(tracks)
    """

    _given: Tracks
    _study: Study
    # None if the tracks had no states, and none could be found.
    _claims: Claims | None
    _key: KeyLike
    # Those from preparing the tracks, and those from the fit and the tests.
    _warnings: tuple[list[str], list[str]]

    @property
    def findings(self) -> pd.DataFrame:
        """A row for each variable: variable, claimed, sentence, and what a claim `affects`.

        Variables that are too alike to be told apart also get a row together, as "a or b".
        """
        return findings_table([] if self._claims is None else findings_of(self._claims))

    @property
    def contrasts(self) -> pd.DataFrame:
        """The ratios of rates behind the findings: the rate at `at` over that at `versus`."""
        return csv_files.contrasts_table(self._tested())

    @property
    def fit(self) -> Fit:
        """The one model of all the variables, with the errors that the claims use."""
        return self._tested().fit

    @property
    def tracks(self) -> Tracks:
        """The tracks with their states, in the coordinates that they were given in."""
        return self._as_given(self._study.tracks)

    @property
    def notes(self) -> tuple[str, ...]:
        """All that was dropped, assumed or left untested."""
        cautions = self._summary().cautions
        of_fit = () if self._claims is None else self._claims.fit.notes
        warnings = (warning for stage in self._warnings for warning in stage)
        return tuple(dict.fromkeys((*cautions, *of_fit, *self._study.tracks.notes, *warnings)))

    @property
    def methods(self) -> str:
        """A paragraph for a paper: the data, the model, the tests and the references."""
        return methods_of(self._tested())

    def check(self) -> Check:
        """`jb.check` of the fit. It cannot change a claim.

        Examples:
            >>> p_value = result.check().p_value
        """
        claims = self._tested()
        with computing():
            return check(claims.fit, claims.as_fitted)

    def compare(self, *, segment: float | None = None, splits: int = _SPLITS) -> Comparison:
        """Held-out gains of each variable alone, of all, and of all but each, as in `jb.compare`.

        They rank the variables, and cannot change a claim.

        Examples:
            >>> ranking = result.compare(splits=10).table
        """
        claims = self._tested()
        with computing():
            segment = default_segment(self._study.tracks) if segment is None else segment
            return held_out(claims, segment, splits, self._key)

    def simulate(self, *, runs: int | None = None, key: KeyLike = 0) -> Tracks:
        """Tracks from the fit, in the data's units and with the tracker's noise.

        The runs take turns at the recordings, and by default there is one for each. A run starts
        as its recording does, and is as long. Its animals are typical ones: the random effects
        are left out, and so is the trend in time unless "time" was tested.

        Examples:
            >>> labels = jb.Tracks.from_dataframe(tracks.to_dataframe().drop(columns="z"))
            >>> len(jb.analyze(labels).simulate(runs=2).recordings)
            2
        """
        runs = len(self._study.tracks.recordings) if runs is None else runs
        with computing():
            return self._as_given(simulated_like_the_data(self._tested(), runs, key))

    def save(
        self,
        path: str | os.PathLike,
        *,
        segment: float | None = None,
        splits: int = _SPLITS,
        simulation: bool = True,
    ) -> None:
        """Write the report and its tables to a folder, as `jaxbehav analyze` does.

        That takes the check, the comparison and, unless `simulation` is False, a simulation of
        the fit. Only the unchanged files of an earlier report are replaced.

        Examples:
            >>> result.save("report", splits=10)
        """
        segment = None if segment is None else require_positive("segment", segment)
        effort = Effort(segment, require_count("splits", splits, 2), simulation)
        self._write(Path(path).expanduser(), effort, Provenance(self._given), lambda step: None)

    def _write(
        self, path: Path, effort: Effort, provenance: Provenance, announce: Callable[[str], None]
    ) -> Summary:
        folder.require_free(path)
        of_tracks, of_fit = self._warnings
        provenance = provenance._replace(warnings=(*provenance.warnings, *of_tracks))
        warnings = [*provenance.warnings, *of_fit]
        with handling_warnings(warnings.append), computing():
            if self._claims is None:
                summary, files = report.without_states(self._study, provenance)
            else:
                evidence = evidence_for(self._claims, effort, self._key, announce)
                announce("Drawing")
                summary, files = report.with_evidence(evidence, provenance, warnings)
        folder.write(path, files)
        return summary

    def _tested(self) -> Claims:
        if self._claims is None:
            raise InputError(" ".join(self._summary().cautions))
        return self._claims

    def _as_given(self, tracks: Tracks) -> Tracks:
        tracks = without_markers(tracks)
        return tracks.calibrate(flip_y=True) if self._study.negated else tracks

    def _summary(self) -> Summary:
        if self._claims is None:
            return summary_without_states(self._study)
        return summary_of(self._claims)

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        summary = self._summary()
        parts = [f"<p>{html.escape(summary.headline)}</p>"]
        for heading, sentences in summary.groups.items():
            items = "".join(f"<li>{html.escape(sentence)}</li>" for sentence in sentences)
            parts.append(f"<p><b>{heading}</b></p><ul>{items}</ul>")
        return "".join(parts)


def _listed(argument: str, given: Any, kinds: tuple[type, ...], wanted: str) -> tuple:
    """One item may stand for a list of it."""
    is_single = isinstance(given, kinds) or not isinstance(given, Iterable)
    items = (given,) if is_single else tuple(given)
    for item in items:
        if not isinstance(item, kinds):
            raise InputError(f"{argument}= takes {wanted}, not a {type(item).__name__}.")
    return items


def _names(argument: str, given: Any) -> tuple[str, ...]:
    names = _listed(argument, () if given is None else given, (str,), "names of variables")
    return tuple(dict.fromkeys(names))


def _split_variables(given: Any) -> tuple[tuple[str, ...], tuple[AnyCovariate, ...]]:
    wanted = 'names of columns, and covariates such as jb.Covariate("name", fn)'
    kinds = (str, Covariate, PairCovariate)
    items = _listed("variables", () if given is None else given, kinds, wanted)
    covariates = tuple(item for item in items if not isinstance(item, str))
    for covariate in covariates:
        if covariate.trainable:
            raise InputError(
                f"{covariate.name!r} is trainable, and so could be fitted to chance. Give it "
                "fixed parameters, or rank it with jb.compare."
            )
    return _names("variables", [item for item in items if isinstance(item, str)]), covariates


def _checked_states(states: object) -> str | int | None:
    if states in (None, "auto"):
        return None
    if states in ("laws", "bursts"):
        return str(states)
    if states in range(2, MOST_STATES + 1):
        return int(states)  # pyright: ignore
    raise InputError(
        f'states must be "auto", "laws", "bursts" or a number from 2 to {MOST_STATES}, but it is '
        f"{states!r}."
    )


def analyze(
    tracks: Tracks,
    *,
    arena: Arena | None = None,
    facts: Iterable[str] | None = None,
    variables: Iterable[str | Covariate | PairCovariate] | None = None,
    drop: Iterable[str] | None = None,
    focal: Any = None,
    states: str | int = "auto",
    labeled_from: Iterable[str] | None = None,
    min_duration: float | None = None,
    min_gain: float | None = None,
    window: float | None = None,
    max_speed: float | None = None,
    key: KeyLike = 0,
) -> Analysis:
    """Find what makes these animals switch, with a 5% chance of any false claim.

    One model holds the speed, the wall, the neighbours, the time in the state, the hour, and
    whatever you add, as far as the tracks allow. It allows for animals and recordings that differ,
    and for drifts in time. Tracks without states get them from their movement.

    Args:
        arena: The walls, in the tracks' coordinates.
        facts: Variables that describe a whole animal or recording, as from `attach_facts`. They
            are tested between the replicates. Tracks without x and y need not name theirs.
        variables: Further columns to test, "time", or covariates of your own. A pair covariate is
            summed over the neighbours; `covariates.nearest` takes the nearest alone.
        drop: Variables to leave out of the model, by their names in `findings`.
        focal: The animals whose switches are asked about: a label, or a list of labels or of
            (recording, label). The others are still their neighbours.
        states: For tracks without labels: "laws" or "bursts" for swimmers that kick and glide, or
            a number of hidden states. "auto" chooses by how the animals move.
        labeled_from: The variables from which a rule of yours made the states, which then cannot
            be claimed. By default they are looked for, and an empty list says that there are none.
        min_duration: A shorter bout joins the one before it.
        min_gain: As in `label_bursts`.
        window: As in `kinematics`.
        max_speed: As in `kinematics`.
        key: A JAX key or a whole number, for the permutations, the splits and the simulation.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> gap = jb.PairCovariate("gap", lambda me, other: abs(other.z - me.z))
        >>> result = jb.analyze(tracks, variables=["z", gap])
        >>> result.findings.query("claimed").variable.tolist()
        ['z', 'gap']
    """
    if not isinstance(tracks, Tracks):
        raise InputError(
            f"analyze takes Tracks, not a {type(tracks).__name__}. Read a file or a DataFrame "
            "with jb.read_tracks or jb.read_labels."
        )
    if not isinstance(arena, Arena | None):
        raise InputError(f"arena must be an arena, such as jb.Circle((0, 0), 25), not {arena!r}.")
    as_key(key)
    columns, covariates = _split_variables(variables)
    request = Request(
        arena=arena,
        facts=_names("facts", facts),
        columns=columns,
        covariates=covariates,
        drop=_names("drop", drop),
        focal=focal,
        states=_checked_states(states),
        labeled_from=None if labeled_from is None else _names("labeled_from", labeled_from),
        min_duration=min_duration,
        min_gain=min_gain,
        window=window,
        max_speed=max_speed,
    )
    of_tracks, of_fit = [], []
    with handling_warnings(of_tracks.append), computing():
        study = study_of(tracks, request)
    for warning in dict.fromkeys(of_tracks):
        warn(warning)
    # The fit's own warnings are in the library's terms, so the findings tell of them instead.
    with handling_warnings(of_fit.append), computing():
        claims = claims_of(study, key) if study.tracks.states else None
    return Analysis(tracks, study, claims, key, (of_tracks, of_fit))
