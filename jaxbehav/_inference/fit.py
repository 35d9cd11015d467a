"""`fit`, from a model and tracks to a `Fit`, and `decode`, from that to labelled tracks."""

import dataclasses

import optax

from .._data.tracks import Tracks
from .._errors import warn
from .._keys import KeyLike, as_key
from .._machine import computing
from .._model.kernels import BY_PREPARE, require_untraced
from .._model.model import Model
from .._model.network import networks_in
from .._processes import processes_for
from .._regression.networks import NETWORK_NOTE
from .._regression.penalties import Penalty, UserPenalty
from .._rows.identity import with_levels_by_label
from .choice import choose
from .method import decoded_note, decoder_for, method_for
from .options import Options, check_options
from .result import Fit, fit_from
from .support import Feature, require_fittable


def fit_with(model: Model, tracks: Tracks, options: Options) -> Fit:
    """`fit`, once the likelihood is named and the options are checked."""
    model = with_levels_by_label(model, tracks)
    method = method_for([model], options.likelihood)
    require_fittable(method.supports, model, options)
    estimated = method.fit(model, tracks, options)
    for note in estimated.notes:
        warn(note)
    return fit_from(estimated, method.name, tracks.length_unit, options.max_gap)


def fit(
    model: Model,
    tracks: Tracks,
    *,
    penalty: str | Penalty | None = "auto",
    likelihood: str | None = None,
    cluster: str | None = None,
    max_gap: float | None = None,
    precision: str = "float64",
    optimizer: optax.GradientTransformation | None = None,
    distributed: bool = False,
) -> Fit:
    """Fit the rates of switching, and with hidden states the distributions too.

    A model with `emissions` needs no starting values. It has a likelihood of its own, which allows
    for any number of switches between rows, as "gaps" does. The distributions of `on_entry` are
    fitted too: to the first row of each bout, or with "motion" to the movement that follows.
    So are the parameters of trainable covariates, and the layers of a `Network`.

    Args:
        penalty: "auto" picks each term's smoothness by marginal likelihood. None is plain maximum
            likelihood. A function of the model, written with jax.numpy, is subtracted from the
            log-likelihood. `Random` terms have their variances estimated in every case.
        likelihood: "frames" assumes at most one switch between rows. "gaps" allows for any
            number, and follows the model's laws of motion between the rows. "motion" needs only
            positions. It infers the states from the model's laws, and fits those and the noise too.
            By default it is "frames", or "gaps" where whole bouts fall between the rows, as with
            scans. Bouts whose times lie on so coarse a grid count as scans.
        cluster: "animal" or "recording", for errors that allow for dependence within each.
            `tracks.same_animals` says whether an animal can be in several recordings.
        max_gap: A longer step between rows is a hole, and adds nothing. By default, ten times the
            usual step for camera frames, and no limit for exact times or with likelihood="gaps".
            For scans and hidden states it is 3.5 usual steps if a covariate changes, and else none.
        precision: "float32" works on each row in float32, and still sums in float64.
        optimizer: An optax optimiser to run on minibatches, in place of L-BFGS.
        distributed: Pool the tracks that the processes of `jax.distributed` each hold.

    Examples:
        >>> pair = {"state": "stop", "z": [0.0, 1.0]}
        >>> tracks = jb.simulate(jb.examples.ants(), pair, duration=2000, dt=0.1, key=0)
        >>> fit = jb.fit(jb.Model(jb.Linear("z")), tracks)
        >>> fit.rates({"z": 0}).query("source == 'stop'").round(2)
           z source target  rate  lower  upper
        0  0   stop     up  0.48   0.44   0.52
        1  0   stop   down  0.46   0.42   0.50
    """
    require_untraced("fit", model, BY_PREPARE)
    processes = processes_for(distributed)
    likelihood, tracks, max_gap, why = choose(likelihood, [model], tracks, max_gap, processes)
    options = Options(penalty, likelihood, cluster, max_gap, precision, optimizer, distributed)
    check_options(options)
    fitted, notes = fit_with(model, tracks, options), decoded_note(tracks)
    for note in notes:
        warn(note)
    notes += [*fitted.notes, *why]
    if networks_in(fitted.model.rates):
        notes.append(NETWORK_NOTE)
    users_penalty = UserPenalty(penalty) if callable(penalty) else None
    return dataclasses.replace(fitted, notes=tuple(notes), _penalty=users_penalty)


def model_and_options(model_or_fit: Model | Fit) -> tuple[Model, Options]:
    """For the verbs that take either. A fit also tells its likelihood and its `max_gap`."""
    if not isinstance(model_or_fit, Fit):
        return model_or_fit, Options()
    fitted = model_or_fit
    return fitted.model, Options(likelihood=fitted.likelihood, max_gap=fitted.max_gap)


def decode(model_or_fit: Model | Fit, tracks: Tracks, key: KeyLike | None = None) -> Tracks:
    """The tracks with the most probable path of the states, and a variable p_STATE for each.

    That is the state's chance at the row, given all the rows. Labels that were known are kept.
    After a fit with likelihood="motion", the variables of the laws come without their noise, and
    those that were hidden, such as speed and heading, are added.

    Args:
        key: With one, the path is drawn at random, given the data. The most probable path has too
            few short bouts, so count bouts on draws.

    Examples:
        >>> from jaxbehav.distributions import Gamma
        >>> steps = {"step": {"rest": Gamma(mean=0.4, sd=0.3), "walk": Gamma(mean=3, sd=1.5)}}
        >>> model = jb.Model(jb.Intercept(-2.0), emissions=steps)
        >>> tracks = jb.Tracks.from_arrays(range(6), step=[0.2, 0.5, 2.5, 4.0, 3.1, 0.3])
        >>> jb.decode(model, tracks).to_dataframe().state.tolist()
        ['rest', 'rest', 'walk', 'walk', 'walk', 'rest']
    """
    model, options = model_and_options(model_or_fit)
    require_untraced("decode", (model, key), BY_PREPARE)
    method = decoder_for(model, options.likelihood)
    method.supports.require(Feature.DECODE)
    if key is not None:
        method.supports.require(Feature.DRAWN_PATHS)
    with computing():
        return method.decoded(model, tracks, options.max_gap, None if key is None else as_key(key))
