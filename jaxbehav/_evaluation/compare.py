"""`compare`: rank models by their likelihood on held-out segments of time."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping

import numpy as np

from .._data.tracks import Tracks
from .._errors import InputError, quietly, require_count, require_positive, unknown, warn
from .._inference import fit_notes
from .._inference.choice import choose
from .._inference.fit import Options, note_on_differences, with_estimated_parameters
from .._inference.kalman.likelihood import THROUGH_LAWS
from .._inference.labeled.entry_values import Sightings, unseen_note
from .._inference.likelihood import Likelihood, likelihood_named
from .._inference.options import learned_parts, require_learnable
from .._keys import KeyLike, as_generator
from .._machine import computing
from .._model.bases import Linear
from .._model.categories import ANIMAL, Categorical, Random
from .._model.kernels import BY_PREPARE, require_untraced
from .._model.model import (
    Model,
    bases_of,
    is_hidden,
    terms_of,
    with_terms,
)
from .._model.term import Intercept, Sum, Term, evolve, product_of, with_intercept
from .._processes import Processes, processes_for
from .._regression.optimizer import compiling_meanwhile
from .._rows.binding import Bound, bind
from .._rows.dataset import Dataset, Groups
from .._rows.plan import as_tracks_say, doubt_note, require_model_and_tracks
from .compare_entries import sighted, with_draws, with_plain_draws_of
from .compare_hidden import compared_hidden, with_constant_rates
from .compare_motion import scored_through_laws
from .comparison import Comparison
from .held_out import MOST_SPLITS_AT_ONCE, Holdout, Scores, Splits, held_out_scores
from .segments import default_segment

_FEW_SWITCHES, _MANY_TO_TRAIN = 100, 50
_HELD_OUT = ("segment", "recording", "animal")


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
        own = {repr(part) for part in term.parts}
        return with_intercept(
            Sum((*term.parts, *(p for p in baseline.parts if repr(p) not in own)))
        )

    if isinstance(model.rates, Term):
        return evolve(model, rates=extended(model.rates))
    return with_terms(model, {owner: extended(term) for owner, term in terms_of(model).items()})


def _reference(models: Mapping[str, Model], likelihood: Likelihood) -> Model:
    """Constant rates. Where switches are missed, the data do not show which transitions exist."""
    known = [model for model in models.values() if isinstance(model, Model)]
    reference = Model(Intercept())
    if known and not likelihood.sees_every_switch:
        pairs = list(dict.fromkeys(pair for model in known for pair in model.transitions))
        # A baseline may read what the laws move.
        reference = evolve(Model(Intercept(), transitions=pairs or None), motion=known[0].motion)
    if known and not likelihood.needs_labels:
        reference = evolve(reference, arena=known[0].arena, _named=known[0].states)
    return with_plain_draws_of(known[0], reference) if known else reference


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


def _groups(by: str, segment: float | None, tracks: Tracks, processes: Processes) -> Groups:
    if by != "segment":
        return Groups(by)
    if segment is None:
        require_model_and_tracks([], tracks, needs_labels=False)
        return Groups(default_segment(tracks, processes))
    return Groups(require_positive("segment", segment))


def _check_learning(models: list[Model], holdout: Holdout, options: Options) -> None:
    for model in models:
        require_learnable(model, options)
        for name in learned_parts(model.rates) if is_hidden(model) else ():
            raise InputError(
                f"With hidden states, compare cannot learn {name!r} afresh in each split. Fit each "
                "model to some tracks, and score it on others with jb.log_likelihood."
            )
    if holdout.splits > _MANY_TO_TRAIN and (found := [n for m in models for n in learned_parts(m)]):
        warn(
            f"{found[0]!r} is learned afresh in each of the {holdout.splits} splits, which is "
            "slow. With splits=20 the errors are only about 7% larger."
        )


def _notes(names: Iterable[str], failures: np.ndarray, data: Dataset) -> list[str]:
    notes = data.totals.dropped_note(data.tracks.time_unit) + [
        f"The fit of {name!r} did not converge in {np.count_nonzero(failed)} of {len(failed)} "
        "splits."
        for name, failed in zip(names, failures, strict=False)
        if failed.any()
    ]
    if (switches := data.totals.switches.total()) < _FEW_SWITCHES:
        notes.append(
            f"With only {switches} switches, the held-out scores are noisy, and a Linear term can "
            "extrapolate wildly in a few splits. Read differences(), and keep the models small."
        )
    return notes + fit_notes.flicker(data.totals, data.names)


def _differences_note(best: Model, tracks: Tracks, data: Dataset, options: Options) -> list[str]:
    """What a fit of the best model says of animals that differ, if they could have misled it."""
    bases = bases_of(best)
    identities = {basis.name for basis in bases if isinstance(basis, Categorical)}
    is_alone = len(tracks.recordings) == 1 and len(tracks.recordings[0].animals) == 1
    if ANIMAL in identities or (is_alone and not options.distributed):
        return []
    if not fit_notes.misleading_covariates(bases, data.names):
        return []
    with quietly():
        notes = note_on_differences(best, tracks, options)
    return [f"{note} Give the terms as baseline=." for note in notes]


def _switches_tested(scores: Scores, reference: Model, splits: Splits) -> float:
    """In a group, on average. Changes that no single transition explains are shared out evenly."""
    counts = splits.data.totals.by_name(splits.data.names)
    direct = sum(counts.get(pair, 0) for pair in reference.transitions)
    indirect = splits.data.totals.switches.total() - direct
    return scores.switches[-1].mean() / splits.tested + indirect / (splits.trained + splits.tested)


def _read(
    rivals: list[Model], tracks: Tracks, holdout: Holdout, options: Options
) -> tuple[Splits, list[Sightings]]:
    likelihood, processes = likelihood_named(options.likelihood), processes_for(options.distributed)
    cutting = likelihood.cutting(rivals, tracks, options.max_gap, holdout.groups, processes)
    data = likelihood.dataset(rivals, cutting)
    data.totals.require_switches(data.tracks, data.names)
    draws, smooth = sighted(rivals, tracks, holdout.groups, options), options.penalty == "auto"
    return Splits(likelihood, data, *holdout.drawn(data.cutting), smooth=smooth), draws


def _bound(model: Model, splits: Splits) -> Bound:
    data = splits.data
    bound = bind(model, data)
    splits.likelihood.require_possible(bound.model, data.tracks, data.names, data.totals)
    return bound


def _scored_on_labels(
    rivals: list[Model], tracks: Tracks, holdout: Holdout, options: Options
) -> tuple[Scores, Splits, list[str]]:
    rivals = [with_estimated_parameters(model, tracks, options) for model in rivals]
    splits, draws = _read(rivals, tracks, holdout, options)
    scores, notes = held_out_scores(splits, [_bound(model, splits) for model in rivals])
    scores = with_draws(scores, splits, draws)
    notes += [note for own in draws for note in own.notes] + unseen_note(rivals[0], tracks)
    best = rivals[int(np.argmax(scores.test.mean(axis=1)))]
    notes += _differences_note(best, tracks, splits.data, options._replace(penalty="auto"))
    return scores, splits, notes


def _compared(
    models: Mapping[str, Model],
    baseline: Term | None,
    tracks: Tracks,
    holdout: Holdout,
    options: Options,
) -> Comparison:
    rivals = (*models.values(), _reference(models, likelihood_named(options.likelihood)))
    rivals = [as_tracks_say(_with_baseline(model, baseline), tracks) for model in rivals]
    if options.likelihood == THROUGH_LAWS.name:
        named = dict(zip(models, rivals, strict=False))
        scores, splits, notes = scored_through_laws(named, rivals[-1], tracks, holdout, options)
    else:
        scores, splits, notes = _scored_on_labels(rivals, tracks, holdout, options)
    notes = _notes(models, scores.failures, splits.data) + notes
    return Comparison(
        notes=(*notes, *doubt_note(rivals, tracks, holdout.groups.by)),
        _names=tuple(models),
        _train=scores.train / splits.trained,
        _test=scores.test / splits.tested,
        _switches=float(_switches_tested(scores, bind(rivals[-1], splits.data).model, splits)),
        _segments=(splits.trained, splits.tested),
        _held_out=holdout.groups.by if isinstance(holdout.groups.by, str) else "segment",
        _reference="constant rates" if baseline is None else "the baseline",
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
    _check_learning(list(rivals.values()), holdout, options)
    with computing(), compiling_meanwhile(min(splits, MOST_SPLITS_AT_ONCE), 1):
        if any(map(is_hidden, models.values())):
            reference = _with_baseline(with_constant_rates(models), baseline)
            comparison = compared_hidden(rivals, reference, tracks, holdout, options)
        else:
            comparison = _compared(models, baseline, tracks, holdout, options)
    for note in comparison.notes:
        warn(note)
    return dataclasses.replace(comparison, notes=(*comparison.notes, *why))
