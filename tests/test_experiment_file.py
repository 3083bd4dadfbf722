"""An experiment's file: reopening, copying, damage, and reading it with `analyze`."""

import errno
import json
import math
import os
import shutil
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import demoexp as dx
from demoexp._method.registry import POLICIES, TESTS
from demoexp._surface.cli.main import main
from demoexp._workflow.live import storage

DESIGN = {"arms": ["a", "b", "c"], "threshold": 0.25, "horizon": 200, "seed": 0}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("original") / "trial.db"
    exp = dx.Experiment.create(path, test="pooled-sequential", alpha=0.1, **DESIGN)
    exp.record_batch(exp.assign_batch(60).assign(outcome=np.sin(np.arange(60)) + 1))
    exp.correct(3, 0.5)
    exp.assign_batch(10)
    return path


@pytest.fixture
def path(original, tmp_path):
    return Path(shutil.copy(original, tmp_path))


def edit(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)


@pytest.mark.parametrize("policy", ["sn-moss", "murphy", "thompson", "uniform", "randomized"])
def test_reopening_changes_no_later_assignment(policy, tmp_path):
    def run(handle):
        rng = np.random.default_rng(0)
        for step in range(6):
            wave = handle().assign_batch(8).sample(6, random_state=step)
            handle().record_batch(wave.assign(outcome=rng.integers(2, size=6)))
            unit = handle().assign()
            handle().record(unit.id, 0.5 if step == 3 else 1)
            if step == 2:
                handle().pause("b")
                handle().correct(unit.id, 0)
        return handle().log().drop(columns=["assigned_at", "recorded_at"])

    design = DESIGN | {"policy": policy, "bounds": (0, 1)}
    steady = dx.Experiment.create(**design)
    dx.Experiment.create(tmp_path / "t.db", **design).close()
    assert_frame_equal(run(lambda: dx.Experiment.open(tmp_path / "t.db")), run(lambda: steady))
    assert steady.verify().checked == 54


def test_the_one_file_is_the_whole_experiment(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    exp = dx.Experiment.open("trial.db")
    monkeypatch.chdir(path.parent.parent)
    exp.record(exp.assign().id, 1.0)
    assert list(path.parent.iterdir()) == [path]
    copy = dx.Experiment.open(shutil.copy(path, path.with_name("a copy? #1 50%.é")))
    assert_frame_equal(copy.log(), exp.log())
    assert copy.assign() == exp.assign()


@pytest.mark.parametrize("content", [b"", b"precious", None])
def test_nothing_is_overwritten(path, content):
    exp = dx.Experiment.open(path)
    other = path.with_name("other")
    other.write_bytes(content := path.read_bytes() if content is None else content)
    pytest.raises(dx.InputError, dx.Experiment.create, other, **DESIGN).match("already exists")
    pytest.raises(dx.InputError, exp.to_csv, other)
    pytest.raises(dx.InputError, exp.to_csv, path, overwrite=True).match("never overwritten")
    assert other.read_bytes() == content and len(exp.log()) == 70


def test_a_path_that_cannot_be_used(tmp_path):
    for path in (tmp_path / "no" / "t.db", tmp_path, "", 3):
        pytest.raises(dx.InputError, dx.Experiment.create, path, **DESIGN)
        pytest.raises(dx.InputError, dx.Experiment.open, path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("PRAGMA user_version = 4", "newer release"),
        ("PRAGMA application_id = 0", "not an experiment"),
        ("DROP TABLE history", "damaged"),
        ("DELETE FROM design", "damaged"),
        ("UPDATE design SET json = replace(json, '0.1,', '0.5,')", "damaged"),
        ("DELETE FROM units WHERE id = 70", "damaged"),
        ("DELETE FROM arms WHERE arm = 1", "damaged"),
        ("UPDATE units SET outcome = 9 WHERE id = 5", "damaged"),
        ("UPDATE units SET outcome = 'x' WHERE id = 5", "damaged"),
        ("UPDATE units SET outcome = 1 WHERE id = 65", "damaged"),
        ("UPDATE units SET arm = 3 WHERE id = 65", "damaged"),
        ("UPDATE units SET status = 'done' WHERE id = 65", "damaged"),
        ("UPDATE units SET batch = 9 WHERE id = 5", "damaged"),
        ("UPDATE units SET status = 'lost' WHERE id = 65", "damaged"),
        ("UPDATE history SET time = 'then'", "damaged"),
        ("UPDATE calls SET time = 'then'", "damaged"),
        ("UPDATE outcomes SET outcome = 9 WHERE id = 5", "damaged"),
        ("ALTER TABLE units DROP COLUMN probability", "damaged"),
    ],
)
def test_an_altered_file_is_refused_and_left_alone(path, script, message):
    edit(path, script)
    before = path.read_bytes()
    for read in (dx.Experiment.open, dx.analyze):
        pytest.raises(dx.InputError, read, path).match(message)
    assert path.read_bytes() == before


def test_broken_bytes_are_refused(path):
    whole = path.read_bytes()
    holes = [whole[:at] + bytes(4096) + whole[at + 4096 :] for at in range(0, len(whole), 4096)]
    cuts = [whole[:size] for size in (0, 1, 50, 100, 4096, len(whole) // 2, len(whole) - 40)]
    for content in [*holes, *cuts, b"arm,outcome\n" + b"a,1\n" * 40]:
        path.write_bytes(content)
        pytest.raises(dx.InputError, dx.Experiment.open, path).match("damaged|empty")
        assert path.read_bytes() == content
    for content in holes + cuts:
        path.write_bytes(content)
        pytest.raises(dx.InputError, dx.analyze, path)


def test_a_file_that_was_moved_or_replaced_takes_no_outcome(path):
    exp = dx.Experiment.open(path)
    path.unlink()
    pytest.raises(dx.InputError, exp.record, 65, 1.0).match("still there")
    dx.Experiment.create(path, **DESIGN).assign_batch(70)
    pytest.raises(dx.InputError, exp.record, 65, 1.0).match("another experiment")


def test_a_locked_file_says_so(path, monkeypatch):
    monkeypatch.setattr(storage, "PATIENCE", 0.01)
    exp = dx.Experiment.open(path)
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN IMMEDIATE")
        pytest.raises(dx.InputError, exp.assign).match("locked")
    assert exp.assign().id == 71


def test_a_full_disk_loses_nothing(path, monkeypatch):
    connect, pages = sqlite3.connect, path.stat().st_size // 4096

    def cramped(*arguments, **options):
        db = connect(*arguments, **options)
        db.execute(f"PRAGMA max_page_count = {pages}")
        return db

    exp, before = dx.Experiment.open(path), path.read_bytes()
    monkeypatch.setattr(sqlite3, "connect", cramped)
    pytest.raises(dx.InputError, exp.mark_lost, range(61, 71), reason="x" * 999).match("is full")
    assert path.read_bytes() == before


@dataclass(frozen=True)
class Favourite(dx.policies.Policy):
    arm: int = 0
    limit: float = math.inf

    def index(self, arms, rng):
        if arms.t > self.limit:
            raise KeyboardInterrupt
        return np.tile(np.arange(arms.design.k) == self.arm, (len(arms.n), 1))


class Stricter(dx.tests.MaxLog):
    pass


def test_an_interrupted_wave_assigns_nothing(tmp_path):
    exp = dx.Experiment.create(tmp_path / "t.db", policy=Favourite(limit=10), **DESIGN)
    pytest.raises(KeyboardInterrupt, exp.assign_batch, 20)
    assert exp.assign().id == 1


def test_classes_of_your_own_are_passed_again(tmp_path):
    path, own = tmp_path / "t.db", {"policy": Favourite(2), "test": Stricter(floor=40)}
    exp = dx.Experiment.create(path, **DESIGN, **own)
    exp.record_batch(exp.assign_batch(9).assign(outcome=np.arange(9)))
    for change in ({"policy": None}, {"policy": Favourite(1)}, {"test": dx.tests.MaxLog(floor=40)}):
        pytest.raises(dx.InputError, dx.Experiment.open, path, **own | change)
    assert dx.Experiment.open(path, **own).assign().arm == "c"
    pytest.raises(dx.InputError, dx.analyze, path).match("test of your own")
    assert dx.analyze(path, test=own["test"]).to_dict() == exp.result().to_dict()


@pytest.mark.parametrize(
    "part",
    [{"policy": kind(control_share=0.5)} for name, kind in POLICIES.items() if name != "oracle"]
    + [
        {"test": kind()}
        for name, kind in TESTS.items()
        if "known" not in name and "oracle" not in name and not kind.staged
    ]
    + [{"test": dx.tests.MaxLinear(zeta=2, clock="authors")}],
    ids=lambda part: next(iter(part.values())).name,
)
def test_a_built_in_is_stored_whole(part, tmp_path):
    dx.Experiment.create(tmp_path / "t.db", bounds=(0, 1), **DESIGN, **part)
    ((role, given),) = part.items()
    exp = dx.Experiment.open(tmp_path / "t.db")
    stored = json.loads(exp._store.text, parse_constant=pytest.fail)[role]
    assert exp.design[role] == given and stored["parameters"].keys() == vars(given).keys()


def test_analyze_reads_the_stored_design_and_writes_nothing(path):
    expected, before = dx.Experiment.open(path).result().to_dict(), path.read_bytes()
    disguised = path.rename(path.with_suffix(".csv"))
    disguised.chmod(0o444)
    same = {"threshold": 0.25, "alpha": 0.1, "test": "pooled-sequential", "horizon": 200}
    for arguments in ({}, same, {"arm": "arm", "control": None, "missing": "drop"}):
        assert dx.analyze(disguised, **arguments).to_dict() == expected
    assert disguised.read_bytes() == before and list(path.parent.iterdir()) == [disguised]


@pytest.mark.parametrize(
    "argument",
    [
        {"alpha": 0.05},
        {"test": "pooled-predictable"},
        {"threshold": 0},
        {"control": "a"},
        {"alternative": "less"},
        {"horizon": 70},
        {"bounds": (0, 2)},
        {"design": "fixed"},
        {"outcome": "y"},
        {"group": "batch"},
    ],
)
def test_analyze_refuses_another_design(original, argument):
    pytest.raises(dx.InputError, dx.analyze, original, **argument).match(next(iter(argument)))


def test_the_command_line_reads_the_stored_design(path, capsys, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    assert main(["analyze", str(path), "--json", "--threshold", "0.25"]) == 0
    assert json.loads(capsys.readouterr().out) == dx.Experiment.open(path).result().to_dict()
    assert main(["analyze", str(path), "--alpha", "0.05"]) == 2


def test_a_backup_is_whole_and_takes_no_file_s_place(path):
    exp, copy = dx.Experiment.open(path), path.with_name("monday.db")
    exp.backup(copy)
    assert_frame_equal(dx.Experiment.open(copy).log(), exp.log())
    assert dx.Experiment.open(copy).assign() == exp.assign()
    path.with_name("tuesday.db-journal").write_bytes(b"left by a crash")
    for name in ("trial.db", "monday.db", "tuesday.db", "no/folder.db"):
        pytest.raises(dx.InputError, exp.backup, path.parent / name)
    assert len(list(path.parent.iterdir())) == 3


def test_the_advice_on_damage_is_to_restore_under_a_new_name(path):
    edit(path, "DELETE FROM units WHERE id = 5")
    pytest.raises(dx.InputError, dx.Experiment.open, path).match("under a new name")


@dataclass(frozen=True)
class Consulting(dx.policies.Policy):
    """A policy with a database of its own, which fails."""

    path: str = ""

    def index(self, arms, rng):
        with closing(sqlite3.connect(self.path)) as db:
            return db.execute("SELECT score FROM scores").fetchall()


@pytest.mark.parametrize("other", [":memory:", "no/such/folder.db"])
def test_an_error_in_a_policy_is_not_blamed_on_the_file(tmp_path, other):
    exp = dx.Experiment.create(tmp_path / "t.db", policy=Consulting(other), **DESIGN)
    pytest.raises(sqlite3.OperationalError, exp.assign_batch, 20)
    assert exp.remaining == 200


def test_an_unknown_error_is_not_called_damage(path):
    edit(
        path, "CREATE TRIGGER no BEFORE INSERT ON units BEGIN SELECT raise(ABORT, 'not today'); END"
    )
    error = pytest.raises(dx.InputError, dx.Experiment.open(path).assign)
    assert "not today" in str(error.value) and "damaged" not in str(error.value)


@pytest.mark.parametrize("name", ["sheet.csv", "sheet.xlsx"])
def test_a_failed_write_leaves_the_old_sheet(path, monkeypatch, name):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (old := path.with_name(name)).write_text("outcomes typed in by hand")
    monkeypatch.setattr(os, "fsync", full)
    pytest.raises(dx.InputError, dx.Experiment.open(path).to_csv, old, overwrite=True).match(
        "space"
    )
    assert old.read_text() == "outcomes typed in by hand" and len(list(path.parent.iterdir())) == 2
