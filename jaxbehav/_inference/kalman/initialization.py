"""The start of a fit through the laws, with constant rates.

The first sweep has ample noise, and the likeliest of several sizes of the laws. Each round then
takes an EM step of the rates, and a step of Fisher scoring of the laws with a line search.
"""

import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from ..._model.animal import Animal, Probe
from ..._model.calls import defaults_of
from ..._model.design import inverse_link
from ..._model.distribution import from_link
from ..._model.entry_terms import draws_of, entry_parameters, with_entry_parameters
from ..._model.model import Law, Model, Noise, Transition
from ..._model.term import Intercept, Term, evolve, with_intercept
from ..._model.trainable import parameters_of, with_parameters
from ...laws import Burst, Coast
from .e_step import Expected
from .fisher_scoring import FisherScoring, gain
from .parameters import MotionUnknowns
from .series import Scales
from .state_space import Space
from .sweeps import Course, Sweep, SweepStart, swept

_FRAMES_A_BOUT = 15
_FACTORS = (1 / 30, 1 / 10, 1 / 3, 3, 10, 30)
# The lengths of a burst that are tried, in frames.
_BURSTS = (3, 6, 12, 24)
_MOST_HALVINGS, _FURTHER = 5, (2.0, 4.0, 8.0)
# A round that loses less log-likelihood than this is taken, since EM is not bound to gain any.
_SLACK = 3.0


def with_constant_rates(model: Model, rates: dict[Transition, float]) -> Model:
    etas = {pair: inverse_link(model.link, np.array(rate)) for pair, rate in rates.items()}
    return evolve(model, rates={pair: with_intercept(Intercept(eta)) for pair, eta in etas.items()})


def _size_of(space: Space, scales: Scales, variable: str) -> float:
    """Return the size of a large change in a variable."""
    if variable in space.hidden:
        return 1.0 if variable == "heading" else scales.speed
    return float(scales.change[space.index(variable)])


def _ample_noise(model: Model, space: Space, scales: Scales) -> Noise:
    """It lets poor laws follow the animals, and is still small enough to tell the states apart."""
    moved = (name for name in space.variables if name not in defaults_of(*model.motion.values()))
    sizes = {name: 0.1 * _size_of(space, scales, name) / scales.step**0.5 for name in moved}
    tracking = dict(zip(space.variables, scales.jitter, strict=False))
    motion, lengthwise = dict.fromkeys(model.states, sizes), space.steers * scales.jitter[0] / 2
    return Noise(tracking=tracking, motion=motion, wild=0.002, lengthwise=lengthwise)


def _usual_draw(model: Model, course: Course, state: str, variable: str) -> np.ndarray:
    """Return two values, about what the law itself sets, or else about the variable's size."""
    law, size = model.motion.get(state), _size_of(course.space, course.layout.scales, variable)
    set_by_law = dict(getattr(law, "defaults", {}))
    if entry := getattr(law, "on_entry", None):
        me = Animal(Probe(np.ones(())), course.plan.names, Probe(np.ones(())), np.ones(1, bool))  # pyright: ignore
        set_by_law |= entry(me, jax.random.key(0))
    if isinstance(law, Burst) and law.k0 is None:
        set_by_law["burst_k0"] = course.layout.scales.speed * max(law.turn_rate / 5, 1e-9)
    is_angle = "heading" in variable or "turn" in variable
    usual = float(set_by_law.get(variable, 0.0))
    if usual:
        return usual * np.array([0.5, 1.5])
    return (1.0 if is_angle else size) * np.array([0.01, 1.0])


def with_plain_draws(model: Model, course: Course) -> Model:
    """Give every parameter a number. A term gives its intercept, if it was given one."""
    numbers = {}
    for channel, given in entry_parameters(model).items():
        if isinstance(given, Term):
            level = given.parts[0].coef
            given = np.array(from_link(channel.link, level), float) if level else None
        if given is None:
            distribution = draws_of(model)[channel.state][channel.variable]
            values = _usual_draw(model, course, channel.state, channel.variable)
            given = np.array(distribution.guess(values, np.ones(2))[channel.name] or 0.01)
        numbers[channel] = given
    return with_entry_parameters(model, numbers)


def _to_scale(law: Law, top: float, duration: float) -> Law:
    """Scale a built-in law to a fish that nears this speed in bursts of this length."""
    pace, size = 0.25 / duration, top / 24
    if type(law) is Coast:
        return Coast(2 * pace)
    if isinstance(law, Burst) and law.draws is None:
        thrust = {
            "k0": 40 * size * pace,
            "k1": 8 * pace,
            "k2": 0.4 * pace / size,
            "turn_rate": 15 * pace,
        }
        fitted = {name: np.array(v) for name, v in thrust.items() if getattr(law, name) is not None}
        return evolve(law, **fitted)
    return law


def _with_laws(model: Model, change: object) -> Model:
    laws = {id(law): change(law) for law in model.motion.values()}  # pyright: ignore
    return evolve(model, motion={state: laws[id(law)] for state, law in model.motion.items()})


def _times(law: Law, factor: float) -> Law:
    return with_parameters(law, (factor * np.asarray(v) for v in parameters_of(law).values()))


def _rescaled(model: Model, scales: Scales) -> Iterator[Model]:
    """The built-in laws take the data's units. Any others are tried at several sizes."""
    if any(type(law) in (Coast, Burst) for law in model.motion.values()):
        for top, frames in itertools.product((1.5, 3.0), _BURSTS):
            sizes = top * scales.speed, frames * scales.step
            yield _with_laws(model, lambda law, sizes=sizes: _to_scale(law, *sizes))
    else:
        yield from (_with_laws(model, lambda law, f=f: _times(law, f)) for f in _FACTORS)


def with_usual_rates(model: Model, scales: Scales) -> Model:
    exits, bout = [source for source, _ in model.transitions], _FRAMES_A_BOUT * scales.step
    rates = {pair: 1 / (bout * exits.count(pair[0])) for pair in model.transitions}
    return evolve(with_constant_rates(model, rates), _shares=None)


def first_sweep(model: Model, course: Course) -> Sweep:
    """A model that has its noise, as after a fit, is also tried with that."""
    scales = course.layout.scales
    plain = evolve(with_usual_rates(model, scales), _interval=None)
    noisy = evolve(plain, noise=_ample_noise(model, course.space, scales))
    models = [noisy, *_rescaled(noisy, scales)]
    measured = course.space.variables[: course.space.measured]
    if model.noise and set(measured) <= set(model.noise.tracking):
        models.append(plain)
    return max(
        (swept(course, with_plain_draws(candidate, course), SweepStart()) for candidate in models),
        key=lambda sweep: sweep.log_likelihood,
    )


def with_shares(model: Model, expected: Expected) -> Model:
    """The states' shares of the time are their probabilities at the start of a track."""
    shares = expected.probabilities.mean(axis=1)
    return evolve(model, _shares=dict(zip(model.states, map(np.array, shares), strict=True)))


def with_mean_rates(expected: Expected) -> Model:
    model, (switches, exposure) = expected.sweep.model, expected.totals()
    number, least = model.states.index, expected.sweep.course.layout.scales.step
    rates = {
        (a, b): (switches[number(a), number(b)] + 0.1) / (exposure[number(a)] + 10 * least)
        for a, b in model.transitions
    }
    return with_shares(with_constant_rates(model, rates), expected)


def _stepped(sweep: Sweep, unknowns: MotionUnknowns, step: np.ndarray) -> Sweep:
    """Take as much of the step as does no harm, and more while that gains.

    Real tracks have heavy tails, which inflate the information and so shorten the step.
    """
    model, vector = with_mean_rates(Expected(sweep)), unknowns.vector_of(sweep.model)
    has_labels = not np.all(sweep.course.layout.series.allowed)

    def after(share: float) -> Sweep:
        moved = unknowns.model_at(model, vector + share * step)
        moved = moved if has_labels else unknowns.facing_like(moved, model)
        return swept(sweep.course, moved, sweep.following)

    for halvings in range(_MOST_HALVINGS):
        if gain(best := after(0.5**halvings), sweep) > -_SLACK:
            break
    else:
        return after(0.0)
    for share in () if halvings else _FURTHER:
        if gain(further := after(share), best) < _SLACK:
            break
        best = further
    return best


def optimized(
    sweep: Sweep, unknowns: MotionUnknowns, most: int, report: Callable[[], object]
) -> Sweep:
    """Take rounds until one gains about as little as noise alone would."""
    scorer, gains = FisherScoring(unknowns), []
    for _ in range(most):
        move = scorer.move(sweep)
        last, sweep = sweep, _stepped(sweep, unknowns, move.step)
        gains.append(gain(sweep, last))
        report()
        if max(gains[-2:]) < len(unknowns) / 2 or max(gains[-1], move.length**2) < len(unknowns):
            break
    return sweep
