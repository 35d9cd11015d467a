"""Refuse the trainable covariates and networks that a fit would leave as they are."""

from .._errors import InputError, listing
from .._likelihoods.motion.likelihood import THROUGH_LAWS
from .._model.law_parameters import flat_names, with_floats
from .._model.model import Model, bases_of, is_hidden
from .._model.network import networks_in
from .._model.trainable import trainable_in
from .options import Options


def learned_parts(tree: object) -> list[str]:
    return [*trainable_in(tree), *dict.fromkeys(own.label for own in networks_in(tree))]


def _require_slopes(model: Model) -> None:
    for name, covariate in trainable_in(model.rates).items():
        if not flat_names(with_floats(covariate.fn)):
            raise InputError(
                f"{name!r} is trainable, but its function holds no float. Write 2.0 for 2, in a "
                "field that is not static."
            )
    for basis in (b for b in bases_of(model) if b.is_discrete and trainable_in(b)):
        raise InputError(
            f"{basis!r} changes in steps, so it gives the parameters of {basis.name!r} no slope to "
            "follow. Use jb.Linear or jb.Spline for a trainable covariate."
        )


def require_learnable(model: Model, options: Options) -> None:
    if not isinstance(model, Model):
        return
    if found := learned_parts((model.emissions, model.on_entry, model.motion)):
        raise InputError(
            f"Trainable covariates and networks are fitted only in the rates, but {listing(found)} "
            "is in emissions, on_entry or a law. jb.prepare gives the gradient by any of them."
        )
    for name in learned_parts(model.rates):
        if options.likelihood == THROUGH_LAWS.name:
            raise InputError(
                f'likelihood="motion" cannot learn {name!r}. Fit the model without it, and learn '
                "it on jb.decode(fit, tracks, key=0), whose intervals will be too narrow."
            )
        if is_hidden(model) and options.precision != "float64":
            raise InputError(f"With hidden states, learning {name!r} needs the default precision.")
    if networks_in(model.rates) and options.distributed:
        raise InputError("A Network is trained in one process. Leave out distributed=.")
    _require_slopes(model)
