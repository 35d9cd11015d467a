"""`decode`: from a fit with hidden states to labelled tracks."""

from .._data.tracks import Tracks
from .._errors import InputError
from .._keys import KeyLike, as_key
from .._machine import computing
from .._model.kernels import BY_PREPARE, require_untraced
from .._model.model import Model, is_hidden, is_tracked
from .result import Fit
from .with_states import decoded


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
    is_fit = isinstance(model_or_fit, Fit)
    model, max_gap = (model_or_fit.model, model_or_fit.max_gap) if is_fit else (model_or_fit, None)
    require_untraced("decode", (model, key), BY_PREPARE)
    if not (is_hidden(model) or is_tracked(model)):
        raise InputError(
            'decode takes a model that has emissions= or was fitted with likelihood="motion", or '
            "its fit, and then tracks."
        )
    with computing():
        return decoded(model, tracks, max_gap, None if key is None else as_key(key))
