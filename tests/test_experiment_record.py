"""Any edit to an experiment's file shows, and a deposited digest pins what came before it."""

import itertools
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import demoexp as dx
from demoexp._workflow.live import drawing, storage

DESIGN = {"arms": ["usual", "sms", "call"], "control": "usual", "horizon": 600, "test": "winner"}


def create(path=None, **design):
    return dx.Experiment.create(path, **DESIGN | {"policy": "randomized", "seed": 1} | design)


def roster(first, size):
    number = np.arange(first, first + size)
    return pd.DataFrame(
        {"hh": [f"H{n}" for n in number], "site": number % 2, "age": np.cos(number), "tel": number}
    )


def run_wave(exp, first, size=30):
    wave = exp.assign_batch(roster=roster(first, size), id="hh")
    exp.record_batch(wave.assign(outcome=np.sin(np.arange(size)) + (wave["arm"] == "call")))
    return wave


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("record") / "trial.db"
    exp = create(path, strata="site", covariates="age")
    run_wave(exp, 0)
    exp.correct("H3", 0.25, reason="typo")
    exp.pause("sms", reason="no signal")
    exp.assign_batch(roster=roster(30, 10), id="hh")
    exp.mark_lost("H31", reason="moved")
    return path


@pytest.fixture
def path(original, tmp_path):
    return Path(shutil.copy(original, tmp_path))


def edit(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)


def shows(path):
    try:
        return not dx.Experiment.open(path).verify()
    except dx.InputError as error:
        return bool(re.search("damaged", str(error)))


def test_a_change_to_any_column_shows_and_so_does_a_deleted_row(original, path):
    assert not shows(path)
    with closing(sqlite3.connect(original)) as db:
        columns = "SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c"
        cells = db.execute(f"{columns} WHERE t.type = 'table' AND t.name != 'waves'").fetchall()
    missed = []
    for table, column in cells:
        last = f"{column} IS (SELECT max({column}) FROM {table})"
        value = (
            f"CASE typeof({column}) WHEN 'null' THEN 1 WHEN 'text' THEN {column} || ' ' "
            f"WHEN 'integer' THEN {column} + 1 ELSE {column} + 1e-12 END"
        )
        edit(shutil.copyfile(original, path), f"UPDATE {table} SET {column} = {value} WHERE {last}")
        if not shows(path):
            missed.append((table, column))
    for table, column in dict(cells).items():
        last = f"{column} IS (SELECT max({column}) FROM {table})"
        edit(shutil.copyfile(original, path), f"DELETE FROM {table} WHERE {last}")
        if not shows(path):
            missed.append(table)
    assert len(cells) > 55 and not missed


def test_an_edited_covariate_is_told_wherever_the_result_is(path):
    head = dx.Experiment.open(path).status()["record_digest"]
    edit(path, "UPDATE units SET traits = json_set(traits, '$.age', 9) WHERE id = 35")
    exp = dx.Experiment.open(path)
    found = exp.verify()
    assert not found and found.first is None and "edited" in found.summary
    assert exp.status()["record_digest"] == found.digest != head
    assert all("edited" in result.warnings[-1] for result in (exp.result(), dx.analyze(path)))
    assert "edited" in exp.report(path.with_suffix(".html")).read_text()
    exp.record("H35", 1.0)
    assert not exp.verify()


@pytest.mark.parametrize(
    "script",
    [
        "UPDATE arms SET paused = 0",
        "UPDATE facts SET value = json_set(value, '$.units[1]', 3) WHERE fact LIKE 'sums%'",
        "INSERT INTO history (time, assigned, event, arm, reason, call) "
        "SELECT time, assigned, 'resumed', arm, '', 1 + max(call) FROM history",
    ],
)
def test_no_later_call_vouches_for_an_edit(path, script):
    edit(path, script)
    pytest.raises(dx.InputError, dx.Experiment.open(path).record, "H35", 1.0).match("edited")


def test_a_deposit_covers_its_past_and_says_so(path):
    exp = dx.Experiment.open(path)
    status = exp.status()
    exp.backup(before := path.with_name("before.db"))
    assert "whole record" in exp.verify(status["record_digest"]).summary
    exp.record("H35", 1.0)
    earlier = exp.verify(digest=f" {status['record_digest'].upper()}\n")
    assert earlier.deposited and "not for what came later" in earlier.summary
    assert exp.verify(status["design_digest"]) and exp.verify().deposited is None
    rolled_back = dx.Experiment.open(before)
    assert rolled_back.verify() and not rolled_back.verify(earlier.digest)
    for bad in ("", "abc", 7, "z" * 64):
        pytest.raises(dx.InputError, exp.verify, bad).match("64 letters")


def test_only_a_deposit_shows_a_chain_that_was_made_again(path):
    head = dx.Experiment.open(path).verify().digest
    edit(path, "UPDATE history SET reason = ''; UPDATE calls SET digest = NULL")
    with closing(storage.Tables("", path)) as tables:
        storage._seal(tables, tables.value("SELECT sha256 FROM design"), None)
    exp = dx.Experiment.open(path)
    assert exp.verify() and exp.verify(head).deposited is False and not exp.verify(head)


def test_a_changed_numpy_is_not_called_an_edit(path, monkeypatch):
    monkeypatch.setattr(np, "__version__", "9.0")
    assert dx.Experiment.open(path).verify()

    def other(seed=None):
        return np.random.Generator(np.random.Philox(seed))

    monkeypatch.setattr(np.random, "default_rng", other)
    found = dx.Experiment.open(path).verify()
    assert found.first is not None and not found.edit and "edited" not in found.summary
    assert "NumPy now draws other" in found.summary and "NumPy 9.0" in found.libraries


# Corrections


def work_to_verify(units):
    exp = create(horizon=units + 10)
    exp.record_batch(exp.assign_batch(units).assign(outcome=np.sin(np.arange(units))))
    with exp._ledger(write=True) as ledger:
        for number in range(1, units, 100):
            old = ledger.entry(number)
            ledger.enter({old: old._replace(outcome=2.0)})
    exp.assign()
    rows = []
    run = storage.Tables.run

    def counted(*arguments):
        rows.append(len(found := run(*arguments)))
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(storage.Tables, "run", counted)
        assert exp.verify()
    return sum(rows)


def test_ten_times_the_corrections_take_ten_times_the_reading():
    assert work_to_verify(5000) < 11 * work_to_verify(500)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_typos_of_every_size_leave_the_sums_right(cluster):
    exp = dx.Experiment.create(arms=["a"], threshold=0, horizon=100, cluster=cluster)
    exp.assign_batch(roster=pd.DataFrame({"id": range(40), "site": np.arange(40) // 2}))
    right = np.sin(np.arange(40))
    typos = np.where(np.arange(40) < 30, 3.0 ** (30 - np.arange(40)), right)
    exp.record_batch(pd.DataFrame({"id": range(40), "outcome": typos}))
    with exp._ledger(write=True) as ledger:
        for number in range(1, 31):
            old = ledger.entry(number)
            ledger.enter({old: old._replace(outcome=right[number - 1])})
        arms = ledger.summaries()
    means = right.reshape(20, 2).mean(axis=1) if cluster else right
    assert_allclose([arms.mean[0, 0], arms.sd()[0, 0]], [means.mean(), means.std()], rtol=1e-9)
    assert exp.verify()


def test_outcomes_are_binary_again_once_the_odd_one_is_corrected():
    exp = dx.Experiment.create(arms=["a"], threshold=0.5, bounds=(0, 1), horizon=100)
    exp.record_batch(exp.assign_batch(6).assign(outcome=[0, 1, 0, 1, 0.1, 0.1]))
    for number, binary in ((5, False), (6, True)):
        exp.correct(number, 1)
        with exp._ledger() as ledger:
            assert ledger.summaries().binary == binary


# Misfits


@pytest.mark.parametrize("shares", [(0.5, 0.5), (0.35, 0.3, 0.2, 0.15), (0.9, 0, 0.1)])
def test_strata_and_totals_balance_and_every_unit_has_its_chances(shares):
    stratum = np.repeat(np.arange(14), [1, 1, 2, 2, 2, 3, 3, 3, 3, 5, 7, 2, 1, 11])
    shares = np.array(shares)
    reps = 400
    arms = [drawing.deal_shares(shares, stratum, seed=seed, first=1).arm for seed in range(reps)]
    got = np.array(arms)[..., None] == np.arange(len(shares))
    assert (np.abs(got.sum(axis=1) - len(stratum) * shares) < 1).all()
    for each in range(14):
        rows = stratum == each
        assert (np.abs(got[:, rows].sum(axis=1) - rows.sum() * shares) < 1).all()
    assert (np.abs(got.mean(axis=0) - shares) <= 4.5 * np.sqrt(shares * (1 - shares) / reps)).all()


def test_in_matched_pairs_every_arm_meets_every_other():
    pairs = drawing.deal_shares(np.full(4, 0.25), np.arange(1200) // 2, seed=0, first=1).arm
    met = pd.Series(map(tuple, np.sort(pairs.reshape(-1, 2)).tolist())).value_counts()
    assert set(met.index) == set(itertools.combinations(range(4), 2)) and met.min() > 60


def test_twenty_strata_of_three_split_thirty_to_thirty():
    people = pd.DataFrame({"id": range(60), "block": np.arange(60) // 3})
    for seed in range(4):
        exp = create(arms=["usual", "sms"], policy="round-robin", strata="block", seed=seed)
        assert list(exp.assign_batch(roster=people)["arm"].value_counts()) == [30, 30]


# What is said at the start


@pytest.mark.parametrize(
    ("policy", "told"),
    [("sn-moss", True), ("round-robin", True), ("thompson", True), ("randomized", False)],
)
def test_assignments_that_can_be_foreseen_are_warned_of(policy, told):
    exp = create(policy=policy)
    exp.assign()
    assert bool(exp.status()["foreseeable"]) == ("foresee" in repr(exp)) == told


@pytest.mark.parametrize("name", ["control", "Placebo", "business_as_usual"])
def test_a_forgotten_control_is_warned_of_at_once(name, recwarn):
    dx.Experiment.create(arms=[name, "sms"], control=name, horizon=10)
    dx.Experiment.create(arms=["controller", "sms"], horizon=10)
    assert not recwarn
    with pytest.warns(UserWarning, match=f"control='{name}'"):
        dx.Experiment.create(arms=[name, "sms"], horizon=10)


def test_sql_lives_with_the_storage_and_the_ledger():
    statement = re.compile(r"\b(SELECT|INSERT|UPDATE|DELETE FROM|PRAGMA) ")
    files = Path(dx.__file__).parent.rglob("*.py")
    holders = {file.stem for file in files if statement.search(file.read_text())}
    assert holders == {"storage", "ledger"}
