"""The file format's one table: each class that a file can hold, by its stable name.

A name or a field here is never changed or removed, wherever its class moves and whatever it is
called in the code. A new field goes last, and has a default in its class for the older files.
"""

from typing import NamedTuple

from .. import covariates, distributions, examples, laws
from .._data import arenas
from .._evaluation import resemblance
from .._evaluation.check import Check
from .._evaluation.compare import Comparison
from .._evaluation.interaction import InteractionTest
from .._inference.result import Fit
from .._mcmc.sample import Samples
from .._model import bases, categories, covariate, draws, memory, model, network, own_frame, term
from .._model.model import Noise
from .._regression.penalties import UserPenalty
from .._regression.posterior import Posterior
from .._shooting.fit_motion import MotionFit
from .._tumble import tumble
from .._tumble.tumble import Tumble


class Saved(NamedTuple):
    """A class, and from the name of each field in a file to that of its attribute."""

    kind: type
    fields: dict[str, str]


def _saved(kind: type, fields: str = "", **renamed: str) -> Saved:
    return Saved(kind, {name: renamed.get(name, name) for name in fields.split()})


SAVED = {
    # Models and terms
    "model.Model": _saved(
        model.Model,
        "rates motion on_entry arena transitions link time_unit emissions initial measured states "
        "interval length_unit shares noise",
        measured="_measured",
        states="_named",
        interval="_interval",
        length_unit="_length_unit",
        shares="_shares",
    ),
    "model.Shared": _saved(model.Shared, "transition mirror"),
    "Draws": _saved(draws.Draws, "distributions mirror"),
    "Noise": _saved(Noise, "tracking motion wild lengthwise"),
    "term.Intercept": _saved(term.Intercept, "coef"),
    "term.Product": _saved(term.Product, "members coef"),
    "term.Sum": _saved(term.Sum, "members"),
    "bases.Bumps": _saved(bases.Bumps, "covariate centers width span count period coef"),
    "Hats": _saved(bases.Hats, "covariate count knots coef period"),
    "bases.Linear": _saved(bases.Linear, "covariate span coef"),
    "bases.Spline": _saved(bases.Spline, "covariate knots pieces count period coef"),
    "bases.Tiles": _saved(bases.Tiles, "covariate edges count period coef"),
    "categories.Factor": _saved(categories.Factor, "covariate levels same_animals coef"),
    "categories.Random": _saved(categories.Random, "covariate levels same_animals sd coef"),
    "Network": _saved(network.Network, "inputs layers coef"),
    "NetworkInput": _saved(network.Input, "covariate span center spread coef", spread="sd"),
    # Distributions
    "Categorical": _saved(distributions.Categorical, "levels chances"),
    "Displacement": _saved(distributions.Displacement, "mean sd df odd gait"),
    "Gamma": _saved(distributions.Gamma, "mean sd zero"),
    "LogNormal": _saved(distributions.LogNormal, "mean sd zero"),
    "Normal": _saved(distributions.Normal, "mean sd"),
    "Poisson": _saved(distributions.Poisson, "mean"),
    "StudentT": _saved(distributions.StudentT, "mean sd df"),
    "VonMises": _saved(distributions.VonMises, "mean concentration"),
    # Covariates
    "covariate.Covariate": _saved(covariate.Covariate, "name fn trainable"),
    "covariate.PairCovariate": _saved(covariate.PairCovariate, "name fn cutoff trainable"),
    "covariate.Variable": _saved(covariate.NamedVariable, "name"),
    "covariates.Bearing": _saved(covariates._Bearing),
    "covariates.AsGiven": _saved(covariate.AsGiven, "covariate negated shifted"),
    "covariates.HeadingByNearness": _saved(covariates._HeadingByNearness, "distance"),
    "covariates.Memory": _saved(memory.Memory, "state timescale number"),
    "covariates.Nearest": _saved(covariates._Nearest, "covariate"),
    "covariates.NeighborDistance": _saved(covariates._NeighborDistance, "signed"),
    "covariates.NeighborOffset": _saved(covariates._NeighborOffset, "direction"),
    "covariates.NeighborVelocity": _saved(covariates._NeighborVelocity, "direction"),
    "OwnFrameGroup": _saved(own_frame.Group, "aspect"),
    "OwnFrameHome": _saved(own_frame.Home, "aspect"),
    "OwnFrameMoves": _saved(own_frame.Own, "aspect"),
    "OwnFrameNeighbor": _saved(own_frame.Neighbor, "aspect"),
    "OwnFrameWall": _saved(own_frame.Wall, "arena aspect"),
    "covariates.WallBearing": _saved(covariates._WallBearing, "arena"),
    "covariates.NeighborSpeed": _saved(covariates._NeighborSpeed, ""),
    "covariates.NeighborsInState": _saved(covariates._NeighborsInState, "state cutoff"),
    "covariates.Previous": _saved(covariates._Previous, "variable"),
    "covariates.RelativeHeading": _saved(covariates._RelativeHeading),
    "covariates.WallDistance": _saved(covariates._WallDistance, "arena signed"),
    # Arenas
    "arenas.Circle": _saved(arenas.Circle, "center radius"),
    "arenas.Polygon": _saved(arenas.Polygon, "vertices"),
    "arenas.Rectangle": _saved(arenas.Rectangle, "x y"),
    "arenas.Ring": _saved(arenas.Ring, "center inner_radius outer_radius"),
    # Laws of motion, and the parts of the examples
    "laws.Burst": _saved(laws.Burst, "k0 k1 k2 turn turn_rate draws entry_speeds"),
    "laws.Coast": _saved(laws.Coast, "friction"),
    "hidden.Turn": _saved(tumble._TumbleTurn, "variable speed"),
    "ants.Closeness": _saved(examples._Closeness),
    "ants.Walk": _saved(examples._Walk, "velocity"),
    "bacteria.Downhill": _saved(examples._Downhill),
    "bacteria.Run": _saved(examples._Run, "speed"),
    "bacteria.Turn": _saved(examples._Turn, "angular_speed"),
    # Fits
    "result.Fit": _saved(
        Fit,
        "model log_likelihood converged notes length_unit likelihood max_gap _posteriors _samples "
        "_states _dropped _totals _usual _parameters _other_freedom _draws _penalty",
    ),
    "posterior.Posterior": _saved(
        Posterior,
        "leaders shift band free precision penalty freedom switches exposure expected_in_empty "
        "scores slope random_terms uncalibrated never_narrower",
        leaders="owners",
        freedom="dof",
        slope="gradient",
    ),
    "OwnPenalty": _saved(UserPenalty),
    "term.Sample": _saved(term.CovariateSample, "quantiles levels"),
    # The other results. Their fields have plain names, whether or not the attributes are private.
    "Check": _saved(
        Check,
        "p_value table tests counts notes covariates units states residuals autocorrelation",
        covariates="_covariates",
        units="_units",
        states="_states",
    ),
    "Comparison": _saved(
        Comparison,
        "notes names train test switches segments held_out reference states",
        names="_names",
        train="_train",
        test="_test",
        switches="_switches",
        segments="_segments",
        held_out="_held_out",
        reference="_reference",
        states="_states",
    ),
    "InteractionTest": _saved(InteractionTest, "p_value statistic surrogates table against notes"),
    "MotionFit": _saved(MotionFit, "model table converged notes"),
    "Resemblance": _saved(
        resemblance.Resemblance,
        "table real simulated notes classifier_accuracy classifier_yardstick",
    ),
    "Samples": _saved(
        Samples,
        "table notes fit values diverged",
        fit="_fit",
        values="_values",
        diverged="_diverged",
    ),
    "Tumble": _saved(
        Tumble, "reversal_rate angular_speed state variable reversal_rate_se angular_speed_se"
    ),
    "WeightedSample": _saved(resemblance.WeightedValues, "values weights"),
}
