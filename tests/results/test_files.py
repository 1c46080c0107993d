"""What is written: tables that join back by name, and files that are replaced only when whole."""

import errno
import os
import shutil
import stat
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxpic
from jaxpic.cli import main
from jaxpic.cli.outputs import save_plot
from jaxpic.results.replace import replace_file
from jaxpic.results.tsv import write_parquet, write_tsv
from tests.second_release import CALLS, FOLDER

WRITERS = {
    "result.json": lambda path: jaxpic.load(FOLDER / "pic.json").save(path),
    "table.tsv": lambda path: write_tsv(path, {"a": [1]}),
    "table.parquet": lambda path: write_parquet(path, {"a": [1]}),
    "plot.png": lambda path: save_plot(plt.subplots(figsize=(1, 1))[1], path),
}
posix_only = pytest.mark.skipif(os.name != "posix", reason="It needs modes and links.")


@pytest.fixture
def umask():
    before = os.umask(0o027)
    yield
    os.umask(before)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def fill_disk(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)


@posix_only
@pytest.mark.parametrize("name", WRITERS)
def test_a_new_file_follows_the_umask_and_an_old_one_keeps_its_mode(name, tmp_path, umask):
    path = tmp_path / name
    WRITERS[name](path)
    assert mode(path) == 0o640
    for kept in 0o600, 0o664:
        path.chmod(kept)
        os.utime(path, (0, 0))
        WRITERS[name](path)
        assert mode(path) == kept
        assert path.stat().st_mtime > 0


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_leaves_the_old_file_and_names_it(name, tmp_path, monkeypatch):
    path = tmp_path / name
    path.write_bytes(b"old")
    fill_disk(monkeypatch)
    with pytest.raises(OSError, match=f"No space.*{name}"):
        WRITERS[name](path)
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_the_command_keeps_its_old_plot_on_a_full_disk(tmp_path, monkeypatch, capsys):
    call = CALLS["pic"]
    pd.DataFrame(call.X).add_prefix("x").assign(y=call.y).to_csv(tmp_path / "d.csv", index=False)
    plot = tmp_path / "plot.svg"
    plot.write_bytes(b"old")
    fill_disk(monkeypatch)
    flags = ["--target", "y", "--n-permutations", "99", "--no-cache", "--plot", str(plot)]
    assert main(["select", str(tmp_path / "d.csv"), *flags]) == 1
    assert "plot.svg" in capsys.readouterr().err
    assert plot.read_bytes() == b"old"


@posix_only
def test_a_link_stays_a_link_to_the_private_file(tmp_path):
    real = tmp_path / "real"
    real.write_bytes(b"old")
    real.chmod(0o600)
    link = tmp_path / "link"
    link.symlink_to("real")
    replace_file(link, b"new")
    assert link.readlink() == Path("real")
    assert (real.read_bytes(), mode(real)) == (b"new", 0o600)


@pytest.mark.skipif(os.name != "posix" or os.geteuid() != 0, reason="It gives a file away.")
def test_the_group_is_kept_or_else_no_other_gains_its_rights(tmp_path, monkeypatch):
    path = tmp_path / "shared"
    path.touch()
    path.chmod(0o660)
    os.chown(path, 1234, 4321)
    replace_file(path, b"new")
    assert (path.stat().st_uid, path.stat().st_gid, mode(path)) == (1234, 4321, 0o660)

    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "chown", refuse)
    replace_file(path, b"newer")
    assert mode(path) == 0o600


def test_a_read_only_file_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "final"
    path.write_bytes(b"old")
    monkeypatch.setattr(os, "access", lambda name, _: name != path)  # A superuser may write all.
    with pytest.raises(PermissionError, match="read-only"):
        replace_file(path, b"new")
    assert path.read_bytes() == b"old"


@pytest.mark.parametrize(
    ("method", "name", "message"),
    [
        ("pic", "pic.json", "is a saved result, and not the checkpoint of pic"),
        ("scan", "scan.json", "is a saved result, and not the checkpoint of a scan"),
        ("discover", "scan.checkpoint", "is the checkpoint of a scan, and not the checkpoint of"),
        ("scan", "pic.checkpoint", "is the checkpoint of pic or discover, and not"),
    ],
)
def test_another_kind_of_file_is_no_checkpoint(method, name, message, tmp_path):
    path = Path(shutil.copy(FOLDER / name, tmp_path))
    with pytest.raises(ValueError, match=message):
        CALLS[method].run(checkpoint=path)
    assert path.read_bytes() == (FOLDER / name).read_bytes()


@pytest.mark.parametrize("name", ["pic.checkpoint", "scan.checkpoint"])
def test_a_checkpoint_is_no_result(name):
    with pytest.raises(ValueError, match=r"is the checkpoint of .*, and not a saved result"):
        jaxpic.load(FOLDER / name)


def read_tsv(path):
    return pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)


def test_names_that_are_no_formula_come_back_as_they_were(tmp_path):
    names = ["1:100200", "7157", "007", "SEPT2", "1e5", "TRUE", "-", "-1.5", "+2", "'tis", "a=b"]
    names += ["größe", "no\xa0break", "two\nlines", "a\rb", "a\tb", '5" disc', '"=1"', "a\\b"]
    values = [np.nan, *range(1, len(names))]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        write_tsv(tmp_path / "t.tsv", {"name": np.array(names), "value": np.array(values)})
    table = read_tsv(tmp_path / "t.tsv")
    assert list(table["name"]) == names
    assert list(table["value"][:2]) == ["NA", "1"]


def test_a_formula_is_marked_as_text_with_a_note(tmp_path):
    names = ["=1+1", "+dox", "-log10_titre", "-1+1", "@SUM(A1)", " =1", "\t=1", "\uff1d1"]
    with pytest.warns(UserWarning, match=r"apostrophe in front of 8 names .*'=1\+1', '\+dox'"):
        write_tsv(tmp_path / "t.tsv", {"name": np.array(names), "value": [-1.5] * 8})
    table = read_tsv(tmp_path / "t.tsv")
    assert list(table["name"]) == [f"'{name}" for name in names]
    assert set(table["value"]) == {"-1.5"}
