"""Several devices and processes, other precisions and optimisers, CUDA, and Ctrl-C."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import one_process
import optax
import pandas as pd
import pytest
from builders import GAP, random_frames, two_states

import jaxbehav as jb
from jaxbehav._simulation import batch, loop

pytestmark = pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")


def launch(*arguments, **environment):
    command = [sys.executable, one_process.__file__, *map(str, arguments)]
    return subprocess.Popen(
        command,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(processes, timeout=300):
    try:
        return [
            (*process.communicate(timeout=timeout), process.returncode) for process in processes
        ]
    finally:
        for process in processes:
            process.kill()


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@pytest.fixture(scope="module")
def alone():
    return one_process.results(rank=0, size=1)


def assert_same(folder, ranks, alone):
    for name, expected in alone.items():
        tables = [pd.read_parquet(Path(folder, f"{name}{rank}")) for rank in ranks]
        if name == "events":
            tables = [pd.concat(tables).sort_values(["recording", "time"], ignore_index=True)]
        for table in tables:
            # Minibatches differ between the processes, and stop a little short of the optimum.
            slack = {"atol": 1e-4} if name == "pulled" else {}
            pd.testing.assert_frame_equal(table, expected, rtol=1e-6, **slack)


@pytest.mark.long
def test_four_devices_give_the_results_of_one(tmp_path, alone):
    flags = "--xla_force_host_platform_device_count=4"
    [(output, errors, code)] = finish([launch("devices", tmp_path, XLA_FLAGS=flags)])
    assert code == 0, errors
    assert "runs on 4 devices" in output and "rows on 4 devices" in output
    assert_same(tmp_path, [0], alone)


@pytest.mark.skipif(sys.platform != "linux", reason="its collectives are tried on Linux only")
@pytest.mark.long
def test_two_processes_give_the_results_of_one_and_a_loss_is_an_error(tmp_path, alone):
    port = free_port()
    (_, errors, code), _ = finish([launch("processes", tmp_path, port, rank) for rank in (0, 1)])
    assert code != 0 and "lost contact" in errors, errors
    assert_same(tmp_path, [0, 1], alone)


@pytest.fixture(scope="module")
def exact():
    model, tracks = jb.Model(jb.Spline("x", 6) + jb.Linear(GAP)), random_frames(0, 40000, 2)
    return model, tracks, jb.fit(model, tracks, penalty=None).coefficients()


@pytest.mark.parametrize(
    "options",
    [{"precision": "float32"}, {"optimizer": optax.adam(0.05)}, {"optimizer": optax.sgd(0.1)}],
    ids=["float32", "adam", "sgd"],
)
def test_other_precisions_and_optimisers_reach_the_same_optimum(exact, options):
    model, tracks, expected = exact
    fit = jb.fit(model, tracks, penalty=None, **options)
    miss = np.abs(fit.coefficients().estimate - expected.estimate)
    assert fit.converged
    assert (miss <= 1e-3 * expected.std_error).all() and miss.max() > 0


def assert_lowers_for_cuda(function, *arguments):
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    with jax.enable_x64(True):
        traced = jax.jit(lambda arrays: function(*eqx.combine(arrays, rest))).trace(arrays)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.exponential" in text and "callback" not in text
    return text


def first_call(monkeypatch, module, name, work):
    class Caught(Exception):
        pass

    def catch(*arguments):
        raise Caught(*arguments)

    monkeypatch.setattr(module, name, catch)
    with pytest.raises(Caught) as caught:
        work()
    monkeypatch.undo()
    return caught.value.args


@pytest.mark.parametrize("options", [{}, {"method": "stepped", "step": 0.01}])
def test_the_simulator_lowers_for_cuda_without_callbacks(monkeypatch, options):
    start = {"state": "passive", "x": [-3, 3], "y": 0, "speed": 5, "heading": 1}
    work = lambda: jb.simulate(jb.examples.fish(), start, duration=1, dt=1, key=0, **options)  # noqa: E731
    _, *arguments = first_call(monkeypatch, batch, "run_passes", work)
    assert "stablehlo.while" in assert_lowers_for_cuda(loop.loop, *arguments)


def test_the_gradient_lowers_for_cuda_without_callbacks():
    model = two_states(jb.Spline(GAP, range=(-3, 3), coef=np.ones(5)))
    tracks = random_frames(0, 99, 2)
    assert_lowers_for_cuda(eqx.filter_grad(jb.log_likelihood), model, tracks)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_simulation_that_would_take_hours():
    process = launch("endless")
    assert process.stdout.readline() == "running\n"
    process.send_signal(signal.SIGINT)
    [(_, errors, _)] = finish([process])
    assert "KeyboardInterrupt" in errors


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="it needs POSIX signals")
@pytest.mark.parametrize("work", ["simulation", "threads", "background"])
def test_ctrl_c_that_lands_on_another_thread_stops_the_work(work):
    [(_, errors, _)] = finish([launch("interrupted", work)], timeout=120)
    assert "KeyboardInterrupt" in errors
