"""The paragraph of methods for a paper. It names only what was done to these data."""

from collections.abc import Iterator

from .. import __version__
from .._data.overview import counted, duration
from .._notes import Kind, of_kind
from .attempts import Skipped
from .claims import LEAST_SWITCHES, Claims
from .multiple_testing import LEVEL
from .permutation_test import SURROGATES
from .step_states import in_words
from .study import Study
from .wording import figure, joined

_REFERENCES = {
    "Boďová et al. 2018": "Boďová, Mitchell, Harpaz, Schneidman and Tkačik (2018), Probabilistic "
    "models of individual and collective animal behavior, PLoS ONE 13, e0193049",
    "Cox 1972": "Cox (1972), Regression models and life-tables, Journal of the Royal Statistical "
    "Society B 34, 187–220",
    "Holm 1979": "Holm (1979), A simple sequentially rejective multiple test procedure, "
    "Scandinavian Journal of Statistics 6, 65–70",
    "Kalbfleisch and Lawless 1985": "Kalbfleisch and Lawless (1985), The analysis of panel data "
    "under a Markov assumption, Journal of the American Statistical Association 80, 863–871",
    "Meinshausen 2008": "Meinshausen (2008), Hierarchical testing of variable importance, "
    "Biometrika 95, 265–278",
}


class _Citations(list[str]):
    def __call__(self, work: str) -> str:
        self.append(_REFERENCES[work])
        return f"({work})"


def size_of(study: Study) -> str:
    tracks = study.tracks
    labels = [animal for recording in tracks.recordings for animal in recording.animals]
    count, animals = len(tracks.recordings), len(set(labels) if tracks.same_animals else labels)
    time = sum(recording.time[-1] - recording.time[0] for recording in tracks.recordings)
    bound = "Up to " if tracks.same_animals is None and len(set(labels)) < len(labels) else ""
    return (
        f"{bound}{counted(animals, 'animal')} in {counted(count, 'recording')}, "
        f"{duration(time, tracks.time_unit)} in all"
    )


def _data(claims: Claims) -> Iterator[str]:
    study, size = claims.study, size_of(claims.study)
    yield (
        f"We analysed {size[0].lower()}{size[1:]}, with {sum(claims.switches.values()):,} switches "
        f"between the states {joined(study.tracks.states)}."
    )
    if study.has_focal_animals:
        yield "Only the switches of the focal animals were modelled; the others were neighbours."
    if study.step_states:
        yield (
            "The states were those of a hidden Markov model of gamma-distributed step lengths and "
            "von Mises turning angles, with steps of "
            f"{in_words(study.step_states.interval, study.tracks.time_unit)}. They were inferred "
            "together with the rates."
        )
    elif study.swimmer:
        yield (
            "The states were inferred from the positions, together with the rates, by a switching "
            "Kalman filter with laws of burst-and-coast swimming."
        )
    elif study.bursts:
        yield "Each rise in speed was labelled as a burst, to the left or the right by its turn."
    if study.short_bouts_removed:
        yield "Bouts under a least duration were joined to the bout before them."
    if study.lag:
        lag = f"{figure(study.lag.longest)} {study.tracks.time_unit or 'time units'}"
        yield f"The labels lagged behind the movement, which was therefore read {lag} earlier."
    for note in of_kind(study.tracks.notes, Kind.STEPS_LOST) if study.step_states else ():
        yield f"For lack of positions, {note.data['percent']:g}% of the time had no step."
    if (dropped := sum((claims.fit._dropped or {}).values())) > 0:
        yield f"The fit left out {100 * dropped:.2g}% of the animals' time."


def _model(claims: Claims, cite: _Citations) -> Iterator[str]:
    yield (
        f"With jaxbehav {__version__}, we modelled the behaviour as switching between states in "
        f"continuous time {cite('Boďová et al. 2018')}."
    )
    if claims.fit.likelihood == "gaps":
        yield (
            "The likelihood allowed for any number of switches between two observations "
            f"{cite('Kalbfleisch and Lawless 1985')}."
        )
    if min(claims.switches.values()) < LEAST_SWITCHES:
        yield f"A transition with under {LEAST_SWITCHES} switches had a constant rate."
    if not claims.variables:
        return
    yield (
        "The logarithm of each rate was a sum of terms in "
        f"{joined([variable.phrase for variable in claims.variables])}, fitted by penalised "
        "likelihood. The smoothness of each spline was chosen by marginal likelihood, and each "
        "effect had a normal prior with a standard deviation of 2 on the log rate."
    )
    if barred := [variable.phrase for variable in claims.variables if variable.barred]:
        yield f"We only adjusted for {joined(barred)}, and tested no effect of that."
    if at_starts := [variable.phrase for variable in claims.variables if variable.source]:
        yield f"The terms in {joined(at_starts)} acted only on the start of a burst."
    if claims.study.drop:
        yield f"We left {joined(claims.study.drop)} out of the model."
    allowed = ["a smooth trend in time"]
    if units := list(dict.fromkeys(unit.plural for unit in claims.replicates.units)):
        allowed.append(f"random effects of the {joined(units)}")
    if claims.baseline.drift:
        allowed.append("random drifts over time")
    yield f"The model also had {joined(allowed)}."


def _tests(claims: Claims, cite: _Citations) -> Iterator[str]:
    if claims.contrasts.empty:
        return
    clusters = "recording" if claims.clusters_by_recording else "stretches of time"
    yield (
        "Each variable was tested in each transition given the others, both with the model's "
        f"errors and with errors clustered by {clusters}, and the larger p-value was taken."
    )
    if not isinstance(claims.interaction, Skipped):
        yield (
            "A variable of the neighbours also had to pass a permutation test against "
            f"{SURROGATES} sets of neighbours that were shifted in time."
        )
    if (claims.contrasts["p_risk_sets"] > 0).any():
        yield (
            "Time in the state also had to predict which animal of a group switched next, by the "
            f"score test of a partial likelihood {cite('Cox 1972')}."
        )
    for group in claims.collinear:
        yield (
            f"As {joined(group.members)} were collinear, they were first tested together "
            f"{cite('Meinshausen 2008')}."
        )
    yield (
        f"The family-wise error rate was held to {LEVEL:.0%} by a weighted Holm procedure "
        f"{cite('Holm 1979')}. Effects are given as ratios of rates. The 95% interval of a "
        "claimed one is not adjusted for the number of tests, but allows for the choice of its two "
        "values where they were picked from the curve. The range of any other is adjusted for both."
    )


def methods_of(claims: Claims) -> str:
    cite = _Citations()
    sentences = [*_data(claims), *_model(claims, cite), *_tests(claims, cite)]
    return f"{' '.join(sentences)} References: {'; '.join(sorted(set(cite)))}."
