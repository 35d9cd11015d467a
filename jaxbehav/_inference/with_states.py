"""Tracks with a state at each row, whichever way a model sees the states."""

from jaxtyping import PRNGKeyArray

from .._data.failed_fixes import FAILED_FIX, skipping_failed
from .._data.tracks import Tracks
from .._model.model import Model, is_hidden, rates_alone
from .choice import as_read_by
from .hmm import method as hmm
from .hmm.method import DECODED
from .kalman import method as kalman


def decoded(
    model: Model, tracks: Tracks, max_gap: float | None, key: PRNGKeyArray | None
) -> Tracks:
    # The fit passed over the failed fixes, so they get no state, though their rows stay.
    fixes = tracks._map(skipping_failed) if FAILED_FIX in tracks.variables else tracks
    if is_hidden(model):
        found = hmm.decoded(model, fixes, max_gap, key)
    else:
        found = kalman.labeled_by(kalman.sweep_over(model, fixes, max_gap), fixes, key)
    if fixes is not tracks:
        presence = (recording.present for recording in tracks.recordings)
        found = found._map(lambda recording: recording.replace(present=next(presence)))
    how = "the most probable path" if key is None else "a path drawn at random"
    notes = [note for note in tracks.notes if not note.startswith(DECODED)]
    notes.append(f"{DECODED} by a model: {how}. A fit to them as labels would be too sure.")
    return found.replace(notes=tuple(notes))


def as_labeled(
    model: Model, tracks: Tracks, max_gap: float | None, likelihood: str = "frames"
) -> tuple[Model, Tracks]:
    """For the work that needs a state at each row. Hidden ones are decoded."""
    if likelihood == "motion":
        return model, kalman.as_it_was_known(kalman.sweep_over(model, tracks, max_gap), tracks)
    if not is_hidden(model):
        return model, as_read_by(likelihood, tracks)
    return rates_alone(model), decoded(model, tracks, max_gap, None)
