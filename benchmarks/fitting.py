"""`fit` beside glum, mgcv and NumPy. Each case runs in a new process, for an honest first call."""

import sys

import jax
import mgcv
import numpy as np
from measure import DT, as_arrays, in_turns, log_rate, report, require, simulated_frames
from scipy.interpolate import BSpline

import jaxbehav as jb

SPLINES = jb.Model(sum(jb.Spline(name, 20, range=(0, 1)) for name in "xyz"))
X, Y, Z = (jb.Tiles(name, 20, range=(0, 1)) for name in "xyz")
TILES = jb.Model(X * Y * Z)
WORK = "`fit`, 2 million intervals, 3 splines"


def with_glum(covariates, state, switched):
    import glum

    knots, models = np.r_[0, 0, 0, np.linspace(0, 1, 18), 1, 1, 1], []
    for source in (0, 1):
        rows = np.flatnonzero(state == source)
        design = np.empty((len(rows), 57), order="F")
        for i, values in enumerate(covariates[rows].T):
            basis = BSpline.design_matrix(values, knots, 3, extrapolate=True)
            design[:, 19 * i : 19 * i + 19] = basis.toarray(order="F")[:, 1:]
        offset = np.full(len(rows), np.log(DT))
        model = glum.GeneralizedLinearRegressor(family="poisson", alpha=0, gradient_tol=1e-8)
        models.append((model.fit(design, switched[rows] * 1.0, offset=offset), design, rows))
    return models


def splines():
    tracks = simulated_frames(2_000_000)
    arrays = as_arrays(tracks)
    (first, warm, fit), (_, seconds, models) = in_turns(
        lambda: jb.fit(SPLINES, tracks, penalty=None), lambda: with_glum(*arrays)
    )
    etas = [(model.linear_predictor(design), arrays[2][rows]) for model, design, rows in models]
    gap = fit.log_likelihood - sum(eta[hit].sum() - DT * np.exp(eta).sum() for eta, hit in etas)
    require(fit.converged and abs(gap) < 1e-3, f"log-likelihoods differ by {gap}")
    accuracy = f"log-likelihoods differ by {abs(gap):.0e}"
    report(WORK, "glum, with its design", first, warm, seconds, "3; first call 1.5", accuracy)


def smooth():
    if not mgcv.is_installed():
        print(f"| {WORK}, smoothed | Not run: it needs R with mgcv |" + " |" * 7)
        return
    tracks = simulated_frames(2_000_000)
    covariates, state, switched = as_arrays(tracks)
    [(first, warm, fit)] = in_turns(lambda: jb.fit(SPLINES, tracks))
    grid = np.random.default_rng(1).random((5000, 3))
    terms = " + ".join(f's({name}, k = 20, bs = "cr")' for name in "xyz")
    formula = f"count ~ {terms} + offset(log(exposure))"
    call = f"bam({formula}, poisson, data, discrete = TRUE, nthreads = 2)"
    rows = np.column_stack([state, switched, np.full(len(state), DT), covariates])
    seconds, theirs = mgcv.fit_each(call, "xyz", rows, grid)
    ours = np.log(fit.rates(dict(zip("xyz", grid.T, strict=True))).rate.to_numpy().reshape(2, -1))
    errors = [np.sqrt(np.mean((found - log_rate(*grid.T)) ** 2)) for found in (ours, theirs)]
    require(fit.converged and errors[0] < 1.1 * errors[1], f"errors {errors}")
    accuracy = f"RMS error of the log rate: {errors[0]:.4f}, and {errors[1]:.4f}"
    report(f"{WORK}, smoothed", "mgcv `bam`", first, warm, seconds.sum(), "2", accuracy)


def with_histograms(covariates, state, switched):
    options = {"bins": 20, "range": [(0, 1)] * 3}
    counts = [np.histogramdd(covariates[switched & (state == s)], **options)[0] for s in (0, 1)]
    frames = [np.histogramdd(covariates[state == s], **options)[0] for s in (0, 1)]
    return np.ravel(counts), DT * np.ravel(frames)


def tiles():
    tracks = simulated_frames(10_000_000)
    arrays = as_arrays(tracks)
    (first, warm, fit), (_, seconds, (counts, exposures)) = in_turns(
        lambda: jb.fit(TILES, tracks, penalty=None), lambda: with_histograms(*arrays)
    )
    ours = fit.counts().query("term != 'intercept'")
    same = (ours.switches == counts).all() and np.allclose(ours.exposure, exposures)
    require(fit.converged and same, "counts or exposures differ")
    work = "`fit`, 10 million intervals, 8,000 tiles"
    report(work, "`numpy.histogramdd`", first, warm, seconds, "1", "the same counts and exposures")


def again():
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    counts = []
    for intervals in (100_000, 777_777):
        compiled.clear()
        jb.fit(SPLINES, simulated_frames(intervals))
        counts.append(sum(compiled))
    result = f"compilations: {counts[0]} for the first fit, {counts[1]} for the second"
    print("| A second `fit`, on data of another length |" + " |" * 6 + f" none | {result} |")


if __name__ == "__main__":
    {"splines": splines, "smooth": smooth, "tiles": tiles, "again": again}[sys.argv[1]]()
