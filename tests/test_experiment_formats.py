"""Files of every format open whole. The fixtures are never regenerated."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import demoexp as dx
from demoexp._workflow.live import storage

DATA = Path(__file__).parent / "data"
VERSION_1, VERSION_2, VERSION_3 = (DATA / f"experiment-v{version}.db" for version in (1, 2, 3))
UNRECORDED = ["probability", "assigned_at", "recorded_at"]


def query(path, text):
    with closing(sqlite3.connect(f"{Path(path).as_uri()}?mode=ro", uri=True)) as db:
        return db.execute(text).fetchall()


def test_the_tables_change_only_with_the_format(tmp_path):
    new, migrated = tmp_path / "new.db", shutil.copy(VERSION_1, tmp_path)
    dx.Experiment.create(new, arms=["a"], horizon=10)
    dx.Experiment.open(migrated).assign()
    fixture = DATA / f"experiment-v{storage.FORMAT}.db"
    columns = "SELECT t.name, c.* FROM sqlite_master t, pragma_table_info(t.name) c"
    keys = "SELECT key FROM design, json_each(design.json)"
    assert query(new, columns) == query(migrated, columns) == query(fixture, columns)
    assert query(new, keys) == query(fixture, keys)
    keys = "SELECT key FROM design, json_each(design.json, '$.study')"
    assert query(new, keys) == query(fixture, keys)


def test_a_file_of_format_1_can_be_continued(tmp_path):
    """The fixture is never regenerated: every later release has to read it as it is."""
    exp = dx.Experiment.open(shutil.copy(VERSION_1, tmp_path))
    assert exp.design == {
        "arms": ["control", 1, "1", "Café $20"],
        "horizon": 120,
        "threshold": {"control": 0.0, 1: 0.5, "1": 0.5, "Café $20": 0.5},
        "control": "control",
        "bounds": (0.0, 20.0),
        "alternative": "less",
        "alpha": 0.1,
        "policy": dx.policies.SNMOSS(exploration=0.5, prior=8.0, control_share=0.35),
        "test": dx.tests.PooledSequential(),
        "seed": 2024,
    }
    log = exp.log()
    assert log["status"].value_counts().to_dict() == {"recorded": 80, "pending": 8, "lost": 1}
    assert list(log["batch"].value_counts(sort=False)) == [40, 40, 1, 8]
    assert list(exp.history()["event"]) == ["lost", "lost", "found", "corrected", "paused"]
    assert exp.history()["old"][3] == 19.0

    result, counted = exp.result(), log[log["id"] <= 81]
    assert (result.n, result.dropped) == (80, 1)
    assert dx.analyze(VERSION_1).to_dict() == result.to_dict()
    assert_allclose(result.arms["mean"], counted.groupby("arm", observed=True)["outcome"].mean())
    wave = exp.assign_batch(31)
    assert wave["id"].iloc[0] == 90 and "1" not in set(wave["arm"]) and exp.remaining == 0
    assert exp.record_batch(pd.DataFrame({"id": range(82, 121), "outcome": 10})) == 39


def test_only_a_change_migrates_a_file(tmp_path):
    path = Path(shutil.copy(VERSION_1, tmp_path))
    exp = dx.Experiment.open(path)
    log = exp.log()
    for read in (exp.result, exp.status, exp.history, exp.verify, exp.__repr__):
        read()
    exp.report(tmp_path / "report.html")
    exp.backup(tmp_path / "copy.db")
    dx.analyze(path)
    dx.Scenario.from_data(path)
    exp.record(2, log["outcome"][1])
    pytest.raises(dx.InputError, exp.assign_batch, 99)
    pytest.raises(dx.InputError, exp.assign, id="HH-1").match("never mixes")
    assert path.read_bytes() == VERSION_1.read_bytes()
    assert query(tmp_path / "copy.db", "PRAGMA user_version") == [(1,)]


def test_migration_keeps_everything_and_invents_nothing(tmp_path):
    exp = dx.Experiment.open(path := shutil.copy(VERSION_1, tmp_path))
    log, history, status = exp.log(), exp.history(), exp.status()
    assert log[UNRECORDED].isna().all(axis=None)
    unit = exp.assign()
    assert query(path, "PRAGMA user_version") == [(3,)]
    exp = dx.Experiment.open(path)
    assert_frame_equal(exp.log()[:-1], log)
    assert_frame_equal(exp.history(), history)
    assert all(exp.status()[key] == status[key] for key in ("pvalue", "n", "design_digest"))
    exp.record(unit.id, 3)
    exp.record(82, 4)
    exp.correct(1, 5)
    exp.assign_batch(10)
    times = exp.log().set_index("id")[UNRECORDED[1:]].notna()
    assert times.loc[[2, 82, 90]].to_numpy().tolist() == [[0, 0], [0, 1], [1, 1]]
    found = exp.verify()
    assert found and (found.checked, found.unchecked) == (11, 89) and "89 cannot" in found.summary


def test_a_file_of_format_2_can_be_continued(tmp_path):
    exp = dx.Experiment.open(shutil.copy(VERSION_2, tmp_path))
    roles = {"strata": "district", "covariates": ["baseline", "roof"], "cluster": "village"}
    assert exp.design.items() >= (roles | {"group": "zone", "bounds": (0, None)}).items()
    log = exp.log()
    assert list(log["id"][:2]) == ["0001", "0002"] and log["assigned_at"].notna().all()
    assert log["status"].value_counts().to_dict() == {"recorded": 71, "pending": 24, "lost": 1}
    assert list(exp.history()["event"]) == ["lost", "corrected", "paused"]
    assert exp.remaining == 52 and dx.analyze(VERSION_2).to_dict() == exp.result().to_dict()
    assert exp.verify().checked == 96
    assert exp.assign(id="0096").arm == log["arm"][95]
    people = {"district": "North", "zone": "rural", "baseline": 1.0, "roof": "tin"}
    roster = pd.DataFrame({"household": range(97, 105), "village": range(100, 108), **people})
    arms = exp.assign_batch(roster=roster, id="household")["arm"]
    assert "".join(arm[0] for arm in arms) == "ccuuuccc"


@pytest.mark.parametrize("original", [VERSION_1, VERSION_2])
def test_digests_from_before_a_migration_still_verify(original, tmp_path):
    exp = dx.Experiment.open(path := shutil.copy(original, tmp_path))
    before = exp.status()
    assert [(before["design_digest"],)] == query(original, "SELECT sha256 FROM design")
    assert exp.verify().digest == before["record_digest"]
    exp.mark_lost(exp.log().query("status == 'pending'")["id"])
    assert query(path, "PRAGMA user_version") == [(3,)]
    assert exp.status()["record_digest"] != before["record_digest"]
    assert exp.verify(before["record_digest"]) and exp.verify(before["design_digest"])
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("DELETE FROM history WHERE step = 1")
    assert not exp.verify()


def test_a_file_of_format_3_can_be_continued(tmp_path):
    exp = dx.Experiment.open(shutil.copy(VERSION_3, tmp_path))
    assert exp.study == dx.Study(
        ["usual", "sms", "call", "Café $20", 7],
        control="usual",
        outcome=[dx.Outcome("outcome", cost=1), dx.Outcome("other", alternative="less", cost=1)],
        guardrails=[dx.Outcome("left", alternative="less", threshold=-0.6)],
        group={"all": {}, "women": {"sex": "F"}},
        strata="area",
        covariates="age",
        waves=[150, 100, 100],
        keep=[3, 2],
        alpha=0.1,
    )
    assert exp.design["test"].weights == (0.322, 0.3085, 0.3695)
    log = exp.log()
    assert log["status"].value_counts().to_dict() == {"recorded": 169, "pending": 20, "lost": 1}
    assert log["status_other"].eq("unmeasured").sum() == 60 and exp.remaining == 140
    assert set(exp.history()["event"]) == {"closed", "lost", "corrected", "kept", "dropped"}
    head = "0cefd7c610a248cd8d1b35b6c6c7c47fbeeb210a8eeca1b7ff82344e5858ba9d"
    assert exp.verify(head).checked == 190 and exp.status()["record_digest"] == head
    assert exp.result().n + exp.result().dropped == 130
    number = np.arange(2000, 2040)
    people = {"sex": "F", "area": np.array(["R", "U", "U"])[number // 2 % 3], "age": np.cos(number)}
    arms = exp.assign_batch(roster=pd.DataFrame({"id": number, **people}))["arm"]
    assert "".join(arm[0] for arm in arms) == "sucssuuuscuuuuuucuuscuucsccscscccusssusc"
    assert exp.verify(head) and exp.next_wave().size == 0
