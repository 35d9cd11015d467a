"""What a new process imports, and the programs that the command keeps for the next one."""

import os
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

from jaxbehav._cli import cache
from jaxbehav._io.format_names import TRACK_FORMATS
from jaxbehav._io.formats import FORMATS

posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", *map(str, arguments)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip() for line in lines}


@pytest.fixture
def bouts(tmp_path):
    ends = np.cumsum(np.random.default_rng(0).exponential(2.0, 200))
    table = {"start": np.r_[0, ends[:-1]], "end": ends, "behavior": ["rest", "walk"] * 100}
    pd.DataFrame(table).to_csv(tmp_path / "bouts.csv", index=False)
    return tmp_path / "bouts.csv"


@pytest.mark.parametrize("verb", [[], ["analyze"]])
def test_help_imports_no_numerical_library(verb):
    modules = imported_by("-m", "jaxbehav", *verb, "--help")
    assert "argparse" in modules and not modules & {"jax", "numpy", "pandas"}


def test_info_does_not_import_jax(bouts):
    modules = imported_by("-m", "jaxbehav", "info", bouts)
    assert "pandas" in modules and "jax" not in modules


def test_the_verbs_leave_the_slow_parts_of_scipy_until_they_are_needed():
    modules = imported_by("-c", "from jaxbehav import fit, simulate")
    assert "jax" in modules and not modules & {"scipy.stats", "scipy.interpolate"}


def test_the_command_offers_every_format():
    assert set(TRACK_FORMATS) == set(FORMATS)


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """What `keeping_programs` sets, without setting it in this process."""
    changed = {}
    monkeypatch.setattr(jax.config, "update", changed.__setitem__)
    monkeypatch.setattr(type(jax.config), "values", {"jax_compilation_cache_dir": None})
    monkeypatch.setattr(cache, "folder", lambda: tmp_path / "cache")
    return changed


def test_the_cache_can_be_turned_off(settings):
    with cache.keeping_programs(False):
        assert settings == {"jax_enable_compilation_cache": False}
    assert not cache.folder().exists()


def test_a_folder_that_cannot_be_made_is_done_without(settings):
    cache.folder().write_text("a file in its place")
    with cache.keeping_programs(True):
        assert not settings


@posix
def test_a_folder_that_others_can_write_to_is_never_read(settings):
    cache.folder().mkdir()
    cache.folder().chmod(0o777)
    with cache.keeping_programs(True):
        assert not settings


def test_the_programs_that_were_used_last_are_kept(settings, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    with cache.keeping_programs(True):
        assert settings["jax_compilation_cache_dir"] == str(cache.folder())
        for name, used, written in (("a", 40, 10), ("b", 20, 20), ("c", 30, 30)):
            (cache.folder() / f"{name}-cache").write_bytes(bytes(100))
            os.utime(cache.folder() / f"{name}-cache", (used, written))
    assert sorted(file.name for file in cache.folder().iterdir()) == ["a-cache", "c-cache"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache by XDG_CACHE_HOME")
def test_a_cold_a_warm_and_a_broken_cache_give_the_same_report(bouts, tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path)

    def report():
        command = [sys.executable, "-m", "jaxbehav", "analyze", bouts, "--out", tmp_path / "out"]
        done = subprocess.run(command, env=environment, capture_output=True, check=True)
        return done.stdout, done.stderr, (tmp_path / "out" / "rates.csv").read_bytes()

    def programs():
        return {file: file.read_bytes() for file in tmp_path.glob("jaxbehav/compiled/*-cache")}

    cold, kept = report(), programs()
    assert kept and report() == cold and programs() == kept
    for file, content in kept.items():
        file.write_bytes(content[: len(content) // 2])
    assert report() == cold
