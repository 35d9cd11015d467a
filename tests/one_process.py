"""What one process does in the tests of several devices and processes."""

import os
import signal
import sys
import threading
import time
from pathlib import Path

import jax
import optax
import pandas as pd
from builders import GAP, random_frames

import jaxbehav as jb
from jaxbehav._machine import in_background, in_threads
from jaxbehav._regression import poisson
from jaxbehav._simulation import batch

START = {"state": "stop", "z": [0.0, 0.0]}


def own_tracks(rank, size):
    parts = [random_frames(i, 400 + 150 * i, 2, i).assign(kind="pq"[i % 2]) for i in range(6)]
    return jb.Tracks.concat(parts[rank::size])


def pull(model):
    return 5 * (model.rates["a", "b"].parts[1].coef - 1) ** 2


def results(rank, size):
    tracks, options = own_tracks(rank, size), {"distributed": size > 1}
    model = jb.Model(jb.Spline("x") + jb.Linear(GAP) + jb.Factor("kind") + jb.Random("animal"))
    fit = jb.fit(model, tracks, cluster="animal", **options)
    visits = jb.Model(jb.Linear("x"))
    gaps = jb.fit(visits, tracks, likelihood="gaps", cluster="animal", **options)
    pulled = jb.fit(visits, tracks, penalty=pull, optimizer=optax.sgd(0.1), **options)
    measured = {"x": jb.distributions.Normal()}
    hidden = jb.fit(
        jb.Model(jb.Intercept(), emissions=measured), tracks, cluster="animal", **options
    )
    runs = jb.simulate(jb.examples.ants(), START, duration=20, dt=1, runs=7, key=0, **options)
    return {
        "rates": fit.rates({"x": [-1, 1], "gap": 0, "kind": ["p", "q"]}),
        "ranking": jb.compare(
            jb.subsets(x=jb.Tiles("x", 4)), tracks, splits=8, key=0, **options
        ).table,
        "score": pd.DataFrame({"score": [jb.log_likelihood(fit.model, tracks, **options)]}),
        "gaps": gaps.coefficients()[["estimate", "std_error"]],
        "hidden": hidden.coefficients()[["estimate", "std_error"]],
        "pulled": pulled.coefficients()[["estimate"]],
        "events": runs.events(),
    }


def watch(module, name, describe):
    original = getattr(module, name)

    def watched(*arguments):
        # One write, as `print` makes two, between which another thread can get in.
        os.write(sys.stdout.fileno(), f"{describe(*arguments)}\n".encode())
        return original(*arguments)

    setattr(module, name, watched)


def write(folder, rank, size):
    for name, table in results(rank, size).items():
        table.to_parquet(Path(folder, f"{name}{rank}"))


def devices_holding(array):
    """How many hold a share of it. Copies count as one."""
    return 1 if array.is_fully_replicated else len(array.addressable_shards)


def devices(folder):
    watch(
        batch,
        "run_passes",
        lambda *a: f"runs on {devices_holding(a[4].time)} devices",
    )
    watch(poisson, "add_pass", lambda *a: f"rows on {devices_holding(a[-1].heights)} devices")
    write(folder, 0, 1)


def processes(folder, port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        coordinator_bind_address=address,
        heartbeat_timeout_seconds=20,
        shutdown_timeout_seconds=2,
    )
    write(folder, int(rank), 2)
    if rank == "1":
        watch(poisson, "add_pass", lambda *_: os._exit(1))
    jb.fit(jb.Model(jb.Linear("x")), own_tracks(int(rank), 2), distributed=True)


def endless(each_chunk=lambda *_: "running"):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    watch(batch, "read_log", each_chunk)
    jb.simulate(jb.examples.ants(), START, duration=1e7, dt=1e7, runs=64, key=0, exact_times=False)


def interrupted(work):
    """Endless work, whose own thread gets the signal while the main one waits for it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    first = threading.Lock()

    def interrupt(*_):
        time.sleep(0.1)
        if first.acquire(blocking=False):
            signal.pthread_kill(threading.get_ident(), signal.SIGINT)

    def forever(_=None, report=lambda: None):
        while True:
            interrupt()
            report()

    if work == "simulation":
        endless(interrupt)
    elif work == "threads":
        in_threads(forever, [0, 1], lambda: None, together=False)
    else:
        in_background(forever)()


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (devices, processes, endless, interrupted)}
    jobs[sys.argv[1]](*sys.argv[2:])
