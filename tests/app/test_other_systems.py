"""What differs on Windows and macOS, with mocks that follow their rules."""

import builtins
import os
import sys
import types
import zipfile
from pathlib import Path

import numpy as np
import pytest
from command import empty_page

import jaxbehav as jb
from jaxbehav._cli.command import main
from jaxbehav._data import archive
from jaxbehav._report import folder as output

OLD = {"rates.csv": b"old", "bouts.csv": b"old", "motion.csv": b"old"}
NEW = {"rates.csv": b"new", "bouts.csv": b"new", "counts.csv": b"new"}


class Drive:
    """A Windows drive: a file that we or Excel have open is not replaced, renamed or deleted."""

    def __init__(self, monkeypatch):
        self.ours, self.in_excel = [], set()
        real_open = open

        def tracked(path, *arguments, **options):
            self.ours.append(real_open(path, *arguments, **options))
            return self.ours[-1]

        monkeypatch.setattr(builtins, "open", tracked)
        monkeypatch.setattr("io.open", tracked)
        for name in ("replace", "rename", "unlink", "remove"):
            monkeypatch.setattr(os, name, self.guarded(getattr(os, name)))

    def is_open(self, path):
        names = [*self.in_excel, *(file.name for file in self.ours if not file.closed)]
        return str(path) in map(str, names)

    def guarded(self, change):
        def guard(*paths, **options):
            if any(map(self.is_open, paths)):
                raise PermissionError(13, "Access is denied", str(paths[0]))
            return change(*paths, **options)

        return guard


@pytest.fixture
def drive(monkeypatch):
    return Drive(monkeypatch)


@pytest.fixture
def windows(drive, monkeypatch):
    monkeypatch.setattr(archive, "sys", types.SimpleNamespace(platform="win32"))
    return drive


def report(files):
    return files | {"report.html": empty_page(files)}


def content(folder):
    return {p.name: p.read_bytes() if p.is_file() else content(p) for p in folder.iterdir()}


def test_an_open_table_stops_the_command_before_it_reads(tmp_path, drive, capsys):
    output.write(tmp_path, report(OLD))
    drive.in_excel.add(tmp_path / "bouts.csv")
    assert main(["analyze", "absent.csv", "--out", str(tmp_path)]) == 1
    assert "bouts.csv cannot be replaced: it is open" in capsys.readouterr().err
    assert content(tmp_path) == report(OLD)


def test_a_table_that_cannot_even_be_read(tmp_path, monkeypatch):
    def refuse(path):
        raise PermissionError(13, "Permission denied")

    output.write(tmp_path, report(OLD))
    monkeypatch.setattr(Path, "read_bytes", refuse)
    with pytest.raises(jb.InputError, match="rates.csv cannot be replaced.*Close it"):
        output.require_free(tmp_path)


@pytest.mark.parametrize("name", [*OLD, "report.html", "counts.csv"])
def test_a_late_failure_leaves_both_reports_whole(tmp_path, drive, monkeypatch, name):
    def then_open(folder, claim=output.require_free):
        earlier = claim(folder)
        drive.in_excel.add(tmp_path / name)
        return earlier

    output.write(tmp_path, report(OLD))
    with monkeypatch.context() as patch:
        patch.setattr(output, "require_free", then_open)
        with pytest.raises(jb.InputError, match=f"{name} cannot be replaced.*new-report-1"):
            output.write(tmp_path, report(NEW))
    assert content(tmp_path) == report(OLD) | {"new-report-1": report(NEW)}
    drive.in_excel.clear()
    output.write(tmp_path, report(NEW))
    assert content(tmp_path) == report(NEW) | {"new-report-1": report(NEW)}


def tracks(x):
    return jb.Tracks.from_arrays(np.arange(3.0), x=np.full(3, float(x)), time_unit="s")


def x_of(found):
    return found.recordings[0].variables["x"].flat[0]


def lazy(path, x):
    jb.save(path, tracks(x))
    return jb.load(path, lazy=True)


@pytest.mark.parametrize("system", ["windows", "drive"])
def test_lazy_tracks_outlive_a_save_to_their_file(tmp_path, request, system):
    request.getfixturevalue(system)
    path = tmp_path / "a"
    first, twin = lazy(path, 1), jb.load(path, lazy=True)
    jb.save(path, first)
    second = lazy(path, 2)
    third = lazy(path, 3)
    assert list(map(x_of, (first, twin, second, third))) == [1, 1, 2, 3]
    assert list(tmp_path.iterdir()) == [path]


def test_on_windows_lazy_tracks_block_nothing_and_read_no_other_file(
    tmp_path, windows, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    first = lazy("a", 1)
    monkeypatch.chdir(tmp_path.parent)
    assert x_of(first) == 1
    jb.save(tmp_path / "b", tracks(2))
    for change in (lambda path: os.replace(tmp_path / "b", path), os.remove):
        change(tmp_path / "a")
        with pytest.raises(jb.InputError, match="replaced, moved or deleted.*Load it again"):
            x_of(first)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot replace an open file")
def test_elsewhere_lazy_tracks_outlive_their_file(tmp_path):
    first = lazy(tmp_path / "a", 1)
    (tmp_path / "a").unlink()
    assert x_of(first) == 1


def test_many_lazy_files_stay_under_the_limit_of_macos(tmp_path, drive, monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda name: 256, raising=False)
    jb.save(tmp_path / "a", tracks(1))
    loaded = [jb.load(tmp_path / "a", lazy=True) for _ in range(300)]
    assert sum(not file.closed for file in drive.ours) <= 128
    assert x_of(loaded[-1]) == 1


def test_a_lazy_read_does_not_read_the_index_again(tmp_path, windows, monkeypatch):
    first = lazy(tmp_path / "a", 1)
    monkeypatch.delattr(zipfile, "ZipFile")
    assert x_of(first) == 1


def test_an_eager_or_failed_load_leaves_nothing_open(tmp_path, drive):
    path = tmp_path / "a"
    for item in (tracks(1), jb.examples.ants()):
        jb.save(path, item)
        whole = path.read_bytes()
        assert isinstance(jb.load(path), type(item)) and not drive.is_open(path)
        for data in (whole[:-30], whole.replace(b"NUMPY", b"LUMPY")):
            path.write_bytes(data)
            with pytest.raises(jb.InputError) as kept:
                jb.load(path)
            assert not drive.is_open(path) and "damaged" in str(kept.value)


def test_a_save_over_a_file_that_is_open_elsewhere(tmp_path, windows):
    first = lazy(tmp_path / "a", 1)
    windows.in_excel.add(tmp_path / "a")
    with pytest.raises(jb.InputError, match="Close any program"):
        jb.save(tmp_path / "a", tracks(2))
    assert x_of(first) == x_of(jb.load(tmp_path / "a")) == 1 and len(content(tmp_path)) == 1
