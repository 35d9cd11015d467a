"""Hidden states: a fit beside the same model on dynamax's filter, and the cost of more rows.

python benchmarks/hidden.py [speed | rows]
"""

import resource
import subprocess
import sys

import numpy as np
from measure import in_turns, report, require, timed
from walkers import LAWS, walker

import jaxbehav as jb
from jaxbehav.distributions import Gamma, VonMises

MODEL = jb.Model(jb.Linear("cover"), states=2, emissions={"step": Gamma(), "turn": VonMises()})


def on_dynamax(tracks, optimum):
    """SciPy's L-BFGS from one good start: within a fifth of the truth, and with no slopes.

    It is stopped as soon as it is within 0.01 of the optimum, which it could not know by itself.
    """
    import jax
    import jax.numpy as jnp
    import scipy.optimize
    from dynamax.hidden_markov_model import hmm_filter

    def loss(coef, cover, step, turn):
        up, down = jnp.exp(coef[:2, None] + coef[2:4, None] * cover[:-1])
        moved = -jnp.expm1(-up - down) / (up + down)
        chances = jnp.array([[1 - up * moved, up * moved], [down * moved, 1 - down * moved]])
        mean, sd, concentration = jnp.exp(coef[4:10].reshape(3, 2))
        fits = jax.scipy.stats.gamma.logpdf(step[:, None], (mean / sd) ** 2, scale=sd**2 / mean)
        fits += jax.scipy.stats.vonmises.logpdf(turn[:, None] - coef[10:12], concentration)
        initial = jax.nn.softmax(jnp.array([0, coef[12]]))
        return -hmm_filter(initial, chances.transpose(2, 0, 1), fits).marginal_loglik

    gradient = jax.jit(jax.value_and_grad(loss))
    laws = np.log(LAWS[:2, [0, 1, 3]].T.ravel()) + 0.2 * (-1) ** np.arange(6)
    start = np.r_[-1.8, -1.7, 0, 0, laws, LAWS[:2, 2] + 0.1, 0]

    def stop_when_near(intermediate_result):
        if intermediate_result.fun < 0.01 - optimum:
            raise StopIteration

    def fit():
        with jax.enable_x64(True):
            own = tracks.recordings[0].variables
            data = [jnp.asarray(own[name][:, 0]) for name in ("cover", "step", "turn")]
            return scipy.optimize.minimize(
                lambda coef: jax.device_get(gradient(coef, *data)),
                start,
                jac=True,
                method="L-BFGS-B",
                callback=stop_when_near,
                options={"ftol": 0},
            )

    return fit


def with_errors(tracks):
    fit = jb.fit(MODEL, tracks)
    return fit, fit.coefficients(), fit.parameters()


def speed():
    tracks = walker(100_000)[0]
    first, (fit, *_) = timed(lambda: with_errors(tracks))
    ours, theirs = in_turns(lambda: with_errors(tracks), on_dynamax(tracks, fit.log_likelihood))
    gain = ours[2][0].log_likelihood + theirs[2].fun
    require(-0.001 < gain < 0.011, f"the log-likelihoods differ by {gain:.3g}")
    accuracy = f"log L {gain:+.2g} over theirs, after {theirs[2].nfev} gradients"
    report(
        "Hidden states, 100,000 rows", "dynamax", first, ours[1], theirs[1], "3; aim 10", accuracy
    )


def one_size(rows):
    """In one recording. It prints the seconds of a warm fit, and the peak memory."""
    with_errors(walker(100_000)[0])
    tracks = walker(int(rows))[0]
    seconds, (fit, table, _) = timed(lambda: with_errors(tracks))
    errors = (table["estimate"] - [-2.0, -0.5, -1.5, 0.8]) / table["std_error"]
    require(fit.converged and errors.abs().max() < 4, "the true rates did not come back")
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)


def rows():
    runs = ([sys.executable, __file__, "one_size", str(count)] for count in (10**6, 10**7))
    (few, _), (many, memory) = (map(float, subprocess.check_output(run).split()) for run in runs)
    print(
        f"| Hidden states, 10 million rows against 1 million | {many:.1f} s against {few:.1f} s, "
        f"in {memory:.2f} GB | {many / few:.1f} | 12, and 2 GB |"
    )


if __name__ == "__main__":
    {"speed": speed, "rows": rows, "one_size": one_size}[sys.argv[1]](*sys.argv[2:])
