"""What a CPU can show of containers, clusters and GPUs."""

import re
import types

import jax
import jax.numpy as jnp
import psutil
import pytest
import watch_kernels
from builders import random_frames, two_states

import jaxbehav as jb
from jaxbehav import _machine
from jaxbehav._simulation import loop

SLURM = "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """It has 512 GB. The function that is given writes its control groups."""
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(total=512e9))
    monkeypatch.setattr(_machine, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(_machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(_machine, "host_memory", _machine.host_memory.__wrapped__)
    for name in SLURM:
        monkeypatch.delenv(name, raising=False)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def assert_may_use(gigabytes):
    _machine.require_memory(0.6e9 * gigabytes, "It", "")
    with pytest.raises(jb.InputError, match=rf"this process may use {gigabytes} GB in all\. Less"):
        _machine.require_memory(0.8e9 * gigabytes, "It", "Less")


CONTROL_GROUPS = {
    "none, as on Windows": ({}, 512.0),
    "a container": ({"own": "0::/", "memory.max": 4 * 10**9}, 4.0),
    "a step of a job": (
        {"own": "0::/job/step", "job/memory.max": 8 * 10**9, "job/step/memory.max": "max"},
        8.0,
    ),
    "version 1, which hides its path": (
        {"own": "5:cpu:/a\n4:memory:/docker/a\n0::/", "memory/memory.limit_in_bytes": 2 * 10**9},
        2.0,
    ),
    "version 1, unlimited": ({"own": "4:memory:/", "memory/memory.limit_in_bytes": 2**63}, 512.0),
}


@pytest.mark.parametrize("kind", CONTROL_GROUPS)
def test_the_memory_guard_sees_control_groups(machine, kind):
    files, gigabytes = CONTROL_GROUPS[kind]
    machine(files)
    assert_may_use(gigabytes)


@pytest.mark.parametrize(
    ("values", "gigabytes"),
    [(("4096", "", "8"), 4.3), (("", "1024", "8"), 8.6), (("0", "", "8"), 512.0)],
)
def test_the_memory_guard_sees_slurm(machine, monkeypatch, values, gigabytes):
    for name, value in zip(SLURM, values, strict=True):
        monkeypatch.setenv(name, value)
    assert_may_use(gigabytes)


def test_a_small_card_limits_only_what_it_must_hold(machine, monkeypatch):
    card = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 3e9})
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [card, card])
    _machine.require_memory(100e9, "It", "", on_device=4e9)
    with pytest.raises(jb.InputError, match="5.0 GB of memory, and JAX on the device may use 6.0"):
        _machine.require_memory(10e9, "It", "", on_device=5e9)


@pytest.mark.parametrize(("backend", "has_options"), [("cpu", True), ("gpu", False)])
def test_only_a_cpu_gets_the_options_for_it(monkeypatch, backend, has_options):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(loop, "kernel", lambda _, compiler_options: compiler_options)
    for name in ("compiler_options", "quick_to_compile"):
        monkeypatch.setattr(loop, name, getattr(_machine, name).__wrapped__)
    assert bool(loop._jitted.__wrapped__(True, True)) == has_options


def float32_products(traced):
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    return re.findall(r"stablehlo\.dot_general.*f32>", text)


@pytest.mark.filterwarnings("ignore::jaxbehav.JaxbehavWarning")
@pytest.mark.parametrize("hidden", [False, True], ids=["network", "hidden states"])
def test_a_fit_in_float32_asks_a_gpu_for_full_products(hidden):
    products = {}

    def lower(kernel, arguments):
        if (name := watch_kernels.name_of(kernel)) not in products:
            products[name] = float32_products(kernel.jitted.trace(*arguments))
        return kernel.jitted(*arguments)

    tracks, model = random_frames(0, 500), jb.Model(jb.Network("x", width=2))
    if hidden:
        tracks = tracks.label(lambda rows: [None] * len(rows))
        model = jb.Model(jb.Intercept(), states=2, emissions={"x": jb.distributions.Normal()})
    with watch_kernels.device_path(), watch_kernels.watching(lower):
        jb.fit(model, tracks, precision="float32")
    found = [product for own in products.values() for product in own]
    assert found and all("precision = [HIGHEST, HIGHEST]" in product for product in found)


def score(coef):
    tracks = random_frames(0, 50)
    tilt = jb.Covariate("tilt", lambda me: coef @ jnp.stack([me.x, me.x**2]))
    return jb.log_likelihood(two_states(jb.Linear(tilt, coef=1.0)), tracks)


def score_by_coefficients(coef):
    tilt = jb.Covariate("tilt", lambda me: jnp.ones(2) @ jnp.stack([me.x, me.x**2]))
    return jb.log_likelihood(two_states(jb.Linear(tilt, coef=coef[0])), random_frames(0, 50))


def outcome(coef):
    model, start = two_states(jb.Intercept(0.0)), {"state": "a", "x": 1.0}
    options = {"duration": 1, "step": 0.5, "runs": 2, "key": 0}
    return jb.expectation(model, lambda me: coef @ jnp.stack([me.x, me.x**2]), start, **options)


@pytest.mark.parametrize("function", [score, score_by_coefficients, outcome])
def test_a_users_gradient_asks_a_gpu_for_full_products(function):
    found = float32_products(jax.jit(jax.grad(function)).trace(jnp.ones(2)))
    assert found and all("precision = [HIGHEST, HIGHEST]" in product for product in found)


def test_prepare_refuses_rows_that_the_card_cannot_hold(monkeypatch):
    monkeypatch.setattr(_machine, "device_memory", lambda: 1000)
    with pytest.raises(jb.InputError, match="JAX on the device may use"):
        jb.prepare(jb.Model(jb.Linear("x")), random_frames(0, 500))
