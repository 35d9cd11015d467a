"""`compare`: rank models by their likelihood on held-out segments of time.

This is Monte Carlo cross-validation. The method of inference scores the splits, and the errors here
allow for the splits sharing data.
"""

import dataclasses
import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy

from .._data.recording import Recording, usual_step
from .._data.tracks import Tracks
from .._display import Result
from .._errors import InputError, require_count, require_positive, unknown, warn
from .._inference.choice import choose
from .._inference.method import MOST_SPLITS_AT_ONCE, Holdout, Method, method_for
from .._inference.options import Options
from .._inference.support import Feature, learned_parts, require_fittable
from .._keys import KeyLike, as_generator
from .._machine import computing
from .._model.bases import Linear
from .._model.categories import Random
from .._model.kernels import BY_PREPARE, require_untraced
from .._model.model import Model, terms_of, with_terms
from .._model.term import Intercept, Sum, Term, evolve, product_of, with_intercept
from .._processes import ALONE, Processes, processes_for
from .._regression.optimizer import compiling_meanwhile
from .._rows.dataset import Groups
from .._rows.identity import with_levels_by_label
from .._rows.plan import require_model_and_tracks

_MANY_TO_TRAIN = 50
_HELD_OUT = ("segment", "recording", "animal")
# With hidden states, the first rows of a segment are scored without knowing the state before.
_LEAST_ROWS = 20
_FEWEST, _MOST, _IN_A_RECORDING = 12, 400, 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """The result of `compare`. Log-likelihoods are per segment, so train and test are alike.

    With `by=`, they are per recording or animal.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> models = {"line": jb.Model(jb.Linear("z")), "steps": jb.Model(jb.Tiles("z", 2))}
        >>> ranking = jb.compare(models, tracks, splits=20, key=0)
    """

    notes: tuple[str, ...]
    _names: tuple[str, ...]
    # Both are models × splits. The last row is for the reference.
    _train: np.ndarray
    _test: np.ndarray
    _switches: float
    _segments: tuple[int, int]
    _held_out: str
    _reference: str
    _states: pd.DataFrame | None = None

    def _error(self, scores: np.ndarray) -> np.ndarray:
        """Nadeau and Bengio's (2003) correction: more splits of the same data add little."""
        train, test = self._segments
        return scores.std(axis=1, ddof=1) * np.sqrt(1 / scores.shape[1] + test / train)

    def _bits(self, nats: np.ndarray) -> np.ndarray:
        return nats / (np.log(2) * (self._switches or np.nan))

    def _ranked(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        table = pd.DataFrame({name: values[:-1] for name, values in columns.items()})
        table.index = pd.Index(self._names, name="model", tupleize_cols=False)
        return table.iloc[np.argsort(-self._test[:-1].mean(axis=1), kind="stable")]

    @property
    def table(self) -> pd.DataFrame:
        """By name, best first: train, test, test_se, and bits_per_event over the reference.

        That is constant rates, or the baseline if one was given.
        """
        train, test = self._train.mean(axis=1), self._test.mean(axis=1)
        bits = self._bits(test - test[-1])
        return self._ranked(
            dict(train=train, test=test, test_se=self._error(self._test), bits_per_event=bits)
        )

    @property
    def states(self) -> pd.DataFrame:
        """For hidden states: model, test, and each state with its share of the time and mean bout.

        They are from fits to all the data. A further state nearly always scores a little better,
        so judge it by these too.
        """
        if self._states is None:
            raise InputError("Only a comparison of models with hidden states has this table.")
        test = dict(zip(self._names, self._test.mean(axis=1), strict=False))
        table = self._states.assign(test=[test[name] for name in self._states["model"]])
        return table.reindex(columns=["model", "test", "state", "share", "bout"])

    @property
    def best(self) -> str:
        return self._names[int(np.argmax(self._test[:-1].mean(axis=1)))]

    def differences(self, versus: str | None = None) -> pd.DataFrame:
        """Each model's held-out gain over another, split by split, or else over the reference.

        The columns are bits_per_event, std_error, lower, upper (95%) and p_value. Judge models by
        these, as most of test_se is common to all of them.

        Examples:
            >>> gains = ranking.differences(versus="steps")
        """
        if versus is not None and versus not in self._names:
            raise InputError(unknown("model", versus, map(str, self._names)))
        gains = self._bits(
            self._test - self._test[-1 if versus is None else self._names.index(versus)]
        )
        gain, error = gains.mean(axis=1), self._error(gains)
        student = scipy.stats.t(min(gains.shape[1], sum(self._segments)) - 1)
        margin = student.ppf(0.975) * error
        p_value = 2 * student.sf(np.abs(gain) / np.maximum(error, 1e-12))
        return self._ranked(
            dict(
                bits_per_event=gain,
                std_error=error,
                lower=gain - margin,
                upper=gain + margin,
                p_value=p_value,
            )
        )

    def _summary(self) -> tuple[str, pd.DataFrame]:
        train, test = self._segments
        table = self.table
        if self._states is not None:
            by_model = self._states.groupby("model", sort=False)
            for name, form in (("share", "{:.0%}"), ("bout", "{:.3g}")):
                table[f"{name}s"] = by_model[name].agg(
                    lambda values, f=form: ", ".join(map(f.format, values))
                )
        return (
            f"Comparison over {self._test.shape[1]} splits into {train} training and {test} test "
            f"{self._held_out}s. Best: {self.best}"
        ), table


def _with_constant(term: Term) -> Term:
    if not isinstance(term, Term):
        raise InputError(f"subsets takes terms, such as jb.Spline('speed'), not {term!r}.")
    lacking = (any(isinstance(b, Linear | Random) for b in part.factors) for part in term.parts)
    return Intercept() + term if all(lacking) else term


def subsets(**terms: Term) -> dict[str, Model]:
    """A model for each non-empty product of the terms, named like "speed*wall".

    A product holds the effects of its members alone, as a product of tiles does. So a `Linear`
    term enters as `Intercept() + term`.

    Examples:
        >>> list(jb.subsets(speed=jb.Tiles("speed", 4), depth=jb.Tiles("depth", 4)))
        ['speed', 'depth', 'speed*depth']
    """
    if not terms:
        raise InputError("subsets needs named terms, as in subsets(speed=..., wall=...).")
    terms = {name: _with_constant(term) for name, term in terms.items()}
    sizes = range(1, len(terms) + 1)
    names = (chosen for size in sizes for chosen in itertools.combinations(terms, size))
    return {"*".join(chosen): Model(product_of(terms[name] for name in chosen)) for chosen in names}


def _with_baseline(model: Model, baseline: Term | None) -> Model:
    """Every transition gets the terms of the baseline that it lacks."""
    if baseline is None or not isinstance(model, Model):
        return model

    def extended(term: Term) -> Term:
        present = {repr(part) for part in term.parts}
        return with_intercept(
            Sum((*term.parts, *(p for p in baseline.parts if repr(p) not in present)))
        )

    if isinstance(model.rates, Term):
        return evolve(model, rates=extended(model.rates))
    return with_terms(model, {owner: extended(term) for owner, term in terms_of(model).items()})


def _check_options(
    models: object, penalty: object, test_fraction: float, baseline: object, by: str
) -> None:
    if not isinstance(models, Mapping) or not models:
        raise InputError("compare takes a dict from names to models, such as jb.subsets(...).")
    if penalty not in ("auto", None):
        raise InputError(f'In compare, penalty must be "auto" or None, not {penalty!r}.')
    if not 0 < test_fraction < 1:
        raise InputError(f"test_fraction must lie between 0 and 1, but it is {test_fraction!r}.")
    if baseline is not None and not isinstance(baseline, Term):
        raise InputError(f"baseline must be a term, such as jb.Random('animal'), not {baseline!r}.")
    if by not in _HELD_OUT:
        raise InputError(unknown("way to hold out data called", by, _HELD_OUT))


def _interval(recording: Recording, exact_times: bool) -> float:
    """The time between two measurements. Steps may each span several rows."""
    if "step" in recording.variables:
        recording = recording.replace(present=~np.isnan(recording.variables["step"]))
    elif exact_times:
        return 0.0
    return float(np.nan_to_num(usual_step(recording)))


def default_segment(tracks: Tracks, processes: Processes = ALONE) -> float:
    """10 units of time, or 250 frames, but at least 20 measurements.

    It is longer if that would give over 400 segments and over 8 in a recording, and shorter if it
    would give fewer than 12.
    """
    each = [(r.time[-1] - r.time[0], _interval(r, tracks.exact_times)) for r in tracks.recordings]
    durations, intervals = processes.joined(np.reshape(each, (-1, 2))).T
    usual = 250.0 if tracks.time_unit == "frames" else 10.0
    not_too_many = min(durations.sum() / _MOST, np.median(durations) / _IN_A_RECORDING)
    length = max(usual, _LEAST_ROWS * np.median(intervals), not_too_many)
    return float(f"{min(length, durations.sum() / _FEWEST):.2g}") or usual


def _groups(by: str, segment: float | None, tracks: Tracks, processes: Processes) -> Groups:
    if by != "segment":
        return Groups(by)
    if segment is None:
        require_model_and_tracks([], tracks, needs_labels=False)
        return Groups(default_segment(tracks, processes))
    return Groups(require_positive("segment", segment))


def _check_learning(
    method: Method, models: list[Model], holdout: Holdout, options: Options
) -> None:
    for model in models:
        require_fittable(method.supports, model, options)
        for name in learned_parts(model):
            method.supports.require(Feature.LEARNING_IN_COMPARE, name)
    if holdout.splits > _MANY_TO_TRAIN and (names := [n for m in models for n in learned_parts(m)]):
        warn(
            f"{names[0]!r} is learned afresh in each of the {holdout.splits} splits, which is "
            "slow. With splits=20 the errors are only about 7% larger."
        )


def compare(
    models: Mapping[str, Model],
    tracks: Tracks,
    *,
    segment: float | None = None,
    splits: int = 200,
    test_fraction: float = 0.25,
    key: KeyLike,
    penalty: str | None = "auto",
    max_gap: float | None = None,
    distributed: bool = False,
    baseline: Term | None = None,
    by: str = "segment",
    likelihood: str | None = None,
) -> Comparison:
    """Fit each model on random training segments, and score it on the others.

    All models see the same intervals and the same splits. Coefficients, smoothness, trainable
    covariates and networks are fitted afresh in each split. Models with hidden states may differ in
    their number, but must have the same measurements. Gains are then over the first model with
    constant rates. The draws of `on_entry` are scored along with the switches, so every model must
    draw the same variables.

    Args:
        segment: The length of a segment, in the tracks' unit of time. A segment holds all the
            animals of its recording. By default it is 10, or 250 frames, but at least 20
            measurements long. Very long and very short tracks get one in proportion.
        penalty: "auto" as in `fit`. None smooths nothing, but keeps a weak ridge (a standard
            deviation of 10 in the log rate) so that a tile without switches scores finitely.
        distributed: Pool the tracks that the processes of `jax.distributed` each hold.
        baseline: Terms that every model gets, such as `Random("animal") + Spline("time")`. Gains
            are then over these alone, and not over constant rates.
        by: "recording" or "animal" holds out whole ones in place of segments, to ask what carries
            over to new ones. Test a treatment this way.
        likelihood: As in `fit`. "gaps" integrates every split on its own, so ask for fewer.
            With "motion" the models share their laws, which are fitted once, to all the data.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> models = {"line": jb.Model(jb.Linear("z")), "steps": jb.Model(jb.Tiles("z", 2))}
        >>> jb.compare(models, tracks, splits=20, key=0).best
        'line'
    """
    _check_options(models, penalty, test_fraction, baseline, by)
    require_untraced("compare", (*models.values(), baseline), BY_PREPARE)
    rivals = {name: _with_baseline(model, baseline) for name, model in models.items()}
    processes = processes_for(distributed)
    likelihood, tracks, max_gap, why = choose(
        likelihood, list(rivals.values()), tracks, max_gap, processes
    )
    holdout = Holdout(
        _groups(by, segment, tracks, processes),
        require_count("splits", splits, 2),
        test_fraction,
        as_generator(key),
    )
    options = Options(penalty, likelihood, max_gap=max_gap, distributed=distributed)
    method = method_for(list(rivals.values()), likelihood)
    _check_learning(method, list(rivals.values()), holdout, options)
    with computing(), compiling_meanwhile(min(splits, MOST_SPLITS_AT_ONCE), 1):
        reference = with_levels_by_label(_with_baseline(method.reference(models), baseline), tracks)
        rivals = {name: with_levels_by_label(model, tracks) for name, model in rivals.items()}
        scores = method.held_out(rivals, reference, tracks, holdout, options)
    for note in scores.notes:
        warn(note)
    return Comparison(
        notes=(*scores.notes, *why),
        _names=tuple(models),
        _train=scores.train / scores.trained,
        _test=scores.test / scores.tested,
        _switches=scores.switches,
        _segments=(scores.trained, scores.tested),
        _held_out=by,
        _reference=scores.reference or ("constant rates" if baseline is None else "the baseline"),
        _states=scores.states,
    )
