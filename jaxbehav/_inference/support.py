"""What each method of inference supports, and what it tells a user who asks for more.

docs/fitting.md shows this table, and a test keeps the two alike.
"""

import dataclasses
import enum
from collections.abc import Mapping

from .._errors import InputError, listing
from .._model.model import Model, bases_of
from .._model.network import networks_in
from .._model.trainable import flat_names, trainable_in, with_floats
from .._processes import Processes, processes_for
from .options import Options


class Feature(enum.Enum):
    """Each value names a row of the table in the docs."""

    NO_EMISSIONS = "a model without `emissions=`"
    EMISSIONS = "a model with `emissions=`"
    EXACT_TIMES = "tracks with exact times"
    COVARIATES = "covariates"
    DWELL = "rates that read `dwell`"
    MEMORY = "rates that read a memory"
    LEARNING = "trainable covariates and networks"
    LEARNING_IN_FLOAT32 = 'learning with `precision="float32"`'
    LEARNING_IN_COMPARE = "learning in `compare`"
    OPTIONS = "`cluster=`, `optimizer=`, `precision=` and a function as `penalty=`"
    DISTRIBUTED = "`distributed=`"
    DECODE = "`decode`, and tracks without labels"
    DRAWN_PATHS = "`decode` with a `key`"
    PLOT_EMISSIONS = "`plot.emissions`"
    PREPARE = "`prepare` and `log_likelihood`"
    SAMPLE = "`sample`"
    SAMPLE_TRAINABLE = "`sample` with trainable covariates"


@dataclasses.dataclass(frozen=True)
class Support:
    """A method supports each feature for which it has no refusal.

    A refusal may leave room for the `{name}` of a covariate. None stands for a plain one.
    """

    refusals: Mapping[Feature, str | None]

    def __contains__(self, feature: Feature) -> bool:
        return feature not in self.refusals

    def without(self, *features: Feature) -> "Support":
        return Support({**self.refusals, **dict.fromkeys(features)})

    def refusal(self, feature: Feature, name: str | None = None) -> str:
        plain = f"This likelihood does not support {feature.value}. Choose another likelihood=."
        return (self.refusals[feature] or plain.replace("`", "")).format(name=name)

    def require(self, feature: Feature, name: str | None = None) -> None:
        if feature not in self:
            raise InputError(self.refusal(feature, name))


_NO_EMISSIONS_TO_PLOT = "plot.emissions takes a model that has emissions=, or its fit, and tracks."
_NO_PAST = (
    'likelihood="gaps" cannot use {name}: if switches can be missed, the rows no longer tell an '
    "animal's past. Leave it out."
)

FRAMES = Support(
    {
        Feature.EMISSIONS: None,
        Feature.DECODE: (
            'decode takes a model that has emissions= or was fitted with likelihood="motion", or '
            "its fit, and then tracks."
        ),
        Feature.DRAWN_PATHS: None,
        Feature.PLOT_EMISSIONS: _NO_EMISSIONS_TO_PLOT,
    }
)
GAPS = Support(
    {
        **FRAMES.refusals,
        Feature.EXACT_TIMES: (
            'likelihood="gaps" is for camera frames or visits, but these tracks have exact times, '
            "so no switch was missed. Leave it out, or take frames with tracks.thin(dt)."
        ),
        Feature.DWELL: _NO_PAST,
        Feature.MEMORY: _NO_PAST,
    }
)
HIDDEN = Support(
    {
        Feature.NO_EMISSIONS: 'likelihood="hidden" needs a model with emissions=.',
        Feature.MEMORY: (
            "With hidden states, a covariate cannot read memory, or a neighbour's dwell, as they "
            "depend on the whole hidden path. It can read dwell, and a neighbour's state."
        ),
        Feature.LEARNING_IN_FLOAT32: (
            "With hidden states, learning {name!r} needs the default precision."
        ),
        Feature.LEARNING_IN_COMPARE: (
            "With hidden states, compare cannot learn {name!r} afresh in each split. Fit each "
            "model to some tracks, and score it on others with jb.log_likelihood."
        ),
        Feature.SAMPLE_TRAINABLE: (
            "With hidden states, sample cannot draw the parameters of {name!r}. Use jb.prepare in "
            "NumPyro."
        ),
    }
)
MOTION = Support(
    {
        Feature.EMISSIONS: (
            'likelihood="motion" sees the states through the laws. Leave out emissions=.'
        ),
        Feature.LEARNING: (
            'likelihood="motion" cannot learn {name!r}. Fit the model without it, and learn it on '
            "jb.decode(fit, tracks, key=0), whose intervals will be too narrow."
        ),
        Feature.LEARNING_IN_FLOAT32: None,
        Feature.LEARNING_IN_COMPARE: None,
        Feature.DISTRIBUTED: 'likelihood="motion" works in one process. Leave out distributed=.',
        Feature.PLOT_EMISSIONS: _NO_EMISSIONS_TO_PLOT,
        Feature.SAMPLE: (
            'The filter of likelihood="motion" is approximate, and its posterior would have biased '
            "rates. Take the intervals of the fit."
        ),
        Feature.SAMPLE_TRAINABLE: None,
    }
)


def learned_parts(tree: object) -> list[str]:
    """The names of the trainable covariates and the networks."""
    return [*trainable_in(tree), *dict.fromkeys(network.label for network in networks_in(tree))]


def require_processes(supports: Support, processes: Processes) -> None:
    if processes.size > 1:
        supports.require(Feature.DISTRIBUTED)


def _require_gradients(model: Model) -> None:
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


def _require_learnable(supports: Support, model: Model, options: Options) -> None:
    """Refuse the trainable covariates and networks that a fit would leave as they are."""
    if names := learned_parts((model.emissions, model.on_entry, model.motion)):
        raise InputError(
            f"Trainable covariates and networks are fitted only in the rates, but {listing(names)} "
            "is in emissions, on_entry or a law. jb.prepare gives the gradient by any of them."
        )
    for name in learned_parts(model.rates):
        supports.require(Feature.LEARNING, name)
        if options.precision != "float64":
            supports.require(Feature.LEARNING_IN_FLOAT32, name)
    if networks_in(model.rates) and options.distributed:
        raise InputError("A Network is trained in one process. Leave out distributed=.")
    _require_gradients(model)


def require_fittable(supports: Support, model: Model, options: Options) -> None:
    """Refuse what can be told from the model and the options, before any row is cut."""
    require_processes(supports, processes_for(options.distributed))
    is_plain = options.cluster is None and options.optimizer is None
    if not is_plain or options.precision != "float64" or callable(options.penalty):
        supports.require(Feature.OPTIONS)
    if isinstance(model, Model):
        _require_learnable(supports, model, options)
