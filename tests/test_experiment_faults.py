"""Real processes that are killed, or that share one file.

Workers are forked from a server that has imported demoexp once and has no threads of its own.
"""

import multiprocessing
import os
import shutil
import signal
import sqlite3
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from functools import partial

import numpy as np
import pandas as pd
import pytest

import demoexp as dx
from demoexp._workflow.live import storage
from studies import durability

DESIGN = {"arms": ["a", "b", "c"], "threshold": 0.0, "horizon": 100_000, "seed": 0}


@pytest.fixture(scope="module")
def context():
    if "forkserver" not in multiprocessing.get_all_start_methods():
        pytest.skip("this system cannot fork")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["demoexp", "pytest"])
    return context


def outcome(id):
    return np.asarray(id) % 17 / 4 - 2


def in_a_child(context, function, *arguments):
    with ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def test_twenty_kills_lose_nothing_that_was_acknowledged(context):
    """`python -m studies durability` makes a thousand."""
    found = pd.DataFrame(in_a_child(context, durability.kills, 20)).sum(axis=1)
    assert found["kills"] == 20 and found["calls that returned"] > 0
    assert found["lost"] == found["half done"] == 0


def kill_at_each_statement(path, original):
    """The format of the file after a first write that dies ever later."""

    def work(left, say):
        connect = sqlite3.connect

        def doomed(*arguments, **options):
            db = connect(*arguments, **options)
            db.execute("PRAGMA cache_size = 1")  # so that changes reach the file before the commit
            db.set_trace_callback(lambda _: left.pop() or signal.raise_signal(signal.SIGALRM))
            return db

        sqlite3.connect = doomed
        exp.record(id, 7.0)
        say("recorded")
        signal.raise_signal(signal.SIGALRM)

    exp = dx.Experiment.open(shutil.copy(original, path))
    id = exp.log().query("status == 'pending'")["id"].iloc[0]
    found = []
    while not found or not found[-1][0]:
        said = durability.killed(partial(work, [False] + [True] * len(found)), 60)
        torn = path.read_bytes() != original.read_bytes()
        with closing(sqlite3.connect(path)) as db:  # which undoes an unfinished transaction
            (version,) = db.execute("PRAGMA user_version").fetchone()
        found.append((bool(said), torn, version, path.read_bytes() == original.read_bytes()))
    assert exp.verify() and 7.0 in set(exp.log()["outcome"])
    return found


@pytest.mark.parametrize(("earlier", "original"), durability.EARLIER.items())
def test_a_migration_that_is_killed_anywhere_leaves_the_old_file(
    context, tmp_path, earlier, original
):
    *killed, finished = in_a_child(context, kill_at_each_statement, tmp_path / "old.db", original)
    assert len(killed) > 30 and any(torn for _, torn, _, _ in killed)
    assert {(version, intact) for _, _, version, intact in killed} == {(earlier, True)}
    assert finished == (True, True, storage.FORMAT, False)


def die_with_pages_half_written(path):
    db = sqlite3.connect(path)
    db.execute("PRAGMA cache_size = 1")  # so that changes reach the file before the commit
    db.execute("UPDATE units SET status = printf('%5000s', 'x')")
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_half_written_file_is_read_as_it_was_and_mended_by_open(context, tmp_path):
    path = tmp_path / "trial.db"
    dx.Experiment.create(path, **DESIGN).assign_batch(200)
    whole, before = path.read_bytes(), dx.analyze(path).to_dict()
    worker = context.Process(target=die_with_pages_half_written, args=(path,))
    worker.start()
    worker.join()
    broken = path.read_bytes()
    assert broken != whole
    assert dx.analyze(path).to_dict() == before
    assert path.read_bytes() == broken and path.with_name("trial.db-journal").exists()
    assert dx.Experiment.open(path).log()["status"].eq("pending").all()
    assert path.read_bytes() == whole


def work_to_the_horizon(exp, start):
    units = {}
    start.wait(60)
    while True:
        try:
            unit = exp.assign()
        except dx.InputError as error:
            assert "horizon" in str(error)
            return units
        exp.record(unit.id, float(outcome(unit.id)))
        units[unit.id] = unit.arm
        if len(units) % 10 == 0 and len(units) <= 30:
            start.wait(60)  # so that no worker finishes the job alone


def report_work(path, start, report):
    report.send(work_to_the_horizon(dx.Experiment.open(path), start))


def check_shares(exp, shares):
    log = exp.log()
    assert sorted(id for share in shares for id in share) == list(range(1, 161)) == list(log["id"])
    assert all(log["arm"][id - 1] == arm for share in shares for id, arm in share.items())
    assert np.array_equal(log["outcome"], outcome(log["id"])) and min(map(len, shares)) >= 30


def test_four_processes_share_a_file(context, tmp_path):
    path, start = tmp_path / "trial.db", context.Barrier(4)
    dx.Experiment.create(path, **DESIGN | {"horizon": 160})
    pipes = [context.Pipe(duplex=False) for _ in range(4)]
    for _, report in pipes:
        context.Process(target=report_work, args=(path, start, report), daemon=True).start()
        report.close()
    shares = [pipe.recv() for pipe, _ in pipes]
    check_shares(dx.Experiment.open(path), shares)


@pytest.mark.parametrize("name", [None, "trial.db"])
def test_four_threads_share_an_experiment(context, tmp_path, name):
    exp = dx.Experiment.create(name and tmp_path / name, **DESIGN | {"horizon": 160})
    with ThreadPoolExecutor(4) as pool:
        check_shares(exp, list(pool.map(work_to_the_horizon, [exp] * 4, [context.Barrier(4)] * 4)))


def test_threads_never_meet_at_sqlite_s_lock(tmp_path, monkeypatch):
    """So none is starved by the others. The study on durability measures the waits."""
    dx.Experiment.create(path := tmp_path / "trial.db", **DESIGN)
    handles, retries = [dx.Experiment.open(path) for _ in range(8)], []
    monkeypatch.setattr(storage.time, "sleep", retries.append)
    with ThreadPoolExecutor(8) as pool:
        ids = list(pool.map(lambda exp: [exp.assign().id for _ in range(10)], handles))
    assert sorted(np.ravel(ids)) == list(range(1, 81)) and not retries


def interrupt_a_wait(path):
    exp = dx.Experiment.open(path)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN EXCLUSIVE")
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
        start = time.monotonic()
        pytest.raises(KeyboardInterrupt, exp.assign)
    return time.monotonic() - start < storage.PATIENCE / 2, exp.assign().id


def test_ctrl_c_ends_a_wait_for_the_file(context, tmp_path):
    dx.Experiment.create(tmp_path / "trial.db", **DESIGN)
    assert in_a_child(context, interrupt_a_wait, tmp_path / "trial.db") == (True, 1)
