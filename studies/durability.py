"""Kill programs that are writing to an experiment's file, and time the calls as the file grows.

Run it with `python -m studies durability`. It needs a system that can fork.
nbs/studies/15_durability.ipynb shows the results.
"""

import json
import os
import platform
import shutil
import signal
import sqlite3
import statistics
import tempfile
import time
import traceback
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import count, cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import demoexp as dx
from studies import RESULTS

DATA = Path(__file__).resolve().parents[1] / "tests" / "data"
EARLIER = {version: DATA / f"experiment-v{version}.db" for version in (1, 2)}
ARMS = ["usual", "a", "b", "c"]
HORIZON = 200_000
METHODS = ("sn-moss", "randomized", "drop-the-losers")
WAVE = 5
KILLS_A_FILE = 40
Say = Callable[..., None]


def _start(path: Path, method: str, strata: tuple[str, ...] = ("district",)) -> dx.Experiment:
    """An experiment under a policy, or in the first wave of a study with two outcomes."""
    study = dx.Study(ARMS, control="usual", horizon=HORIZON, strata=strata)
    if method == "drop-the-losers":
        study = replace(study, outcome=["outcome", "other"], waves=[HORIZON - 50_000, 50_000])
    else:
        study = replace(study, policy=method, test="winner")
    return study.start(path, seed=0)


def _measured(exp: dx.Experiment, value: Any) -> dict[Any, Any]:
    return {outcome.name: value for outcome in exp.study.outcomes}


def killed(work: Callable[[Say], None], seconds: float) -> list[list[Any]]:
    """Run `work` in a child that dies after `seconds`, and return what it said until then.

    An alarm without a handler ends a process as SIGKILL does, with no chance to tidy up, and its
    moment does not depend on when the parent gets to run.
    """
    heard, mouth = os.pipe()
    if (child := os.fork()) == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.setitimer(signal.ITIMER_REAL, seconds)
            work(lambda *words: os.write(mouth, f"{json.dumps(words)}\n".encode()))
            signal.pause()
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)
    os.close(mouth)
    with os.fdopen(heard) as lines:
        said = [json.loads(line) for line in lines]
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGALRM
    return said


def _outcome(id: str) -> float:
    return sum(id.encode()) % 17 / 4 - 2


def _roster(ids: list[str]) -> pd.DataFrame:
    return pd.DataFrame({"id": ids, "district": [f"d{at % 2}" for at in range(len(ids))]})


def _fieldwork(exp: dx.Experiment, prefix: str, say: Say) -> None:
    """Assign and record single units and waves, and say what is begun and what has returned."""
    for step in count():
        ids = [f"{prefix}-{step}-{at}" for at in range(WAVE if step % 2 else 1)]
        say("assign", ids)
        if len(ids) == 1:
            say("assigned", ids, [exp.assign(id=ids[0], district="d0").arm])
            say("record", ids)
            exp.record(ids[0], _measured(exp, _outcome(ids[0])))
        else:
            say("assigned", ids, list(exp.assign_batch(roster=_roster(ids))["arm"]))
            say("record", ids)
            exp.record_batch(pd.DataFrame({"id": ids} | _measured(exp, list(map(_outcome, ids)))))
        say("recorded", ids)


def _journal(path: Path) -> int | None:
    journal = Path(f"{path}-journal")
    return journal.stat().st_mtime_ns if journal.exists() else None


def _reopened(path: Path) -> dx.Experiment:
    """Open a crashed file. Reading it first must give the same verdict, and change nothing."""
    before = path.read_bytes()
    read = dx.analyze(path).to_dict() if _journal(path) else None
    assert path.read_bytes() == before
    exp = dx.Experiment.open(path)
    assert not exp._store.edit
    assert read in (None, exp.result().to_dict())
    return exp


def _faults(log: pd.DataFrame, said: list[list[Any]]) -> Counter[str]:
    """Count the calls that returned, those of them that the log lacks, and those half done."""
    arm = dict(zip(log["id"], log["arm"], strict=True))
    columns = [dict(zip(log["id"], log[x], strict=True)) for x in ("outcome", "other") if x in log]
    found = Counter[str]()
    for word, ids, *arms in said:
        there = [column.get(id) == _outcome(id) for id in ids for column in columns]
        if "assign" in word:
            there = [id in arm for id in ids]
        found["half done"] += any(there) != all(there)
        if word.endswith("ed"):
            found["lost"] += not all(there) or arms not in ([], [[arm[id] for id in ids]])
    return found


def _kill_fieldwork(
    path: Path, method: str, kills: int, rng: np.random.Generator
) -> Counter[tuple[str, str]]:
    exp = _start(path, method)
    tally = Counter[tuple[str, str]]()
    said = []
    start = time.perf_counter()
    first = exp.assign_batch(roster=_roster(list("vwxyz")))
    exp.record_batch(first.assign(**_measured(exp, 1.0)))
    span = 4 * (time.perf_counter() - start)  # time for a few calls of each kind
    for kill in range(kills):
        journal = _journal(path)
        while not (
            heard := killed(partial(_fieldwork, exp, f"k{kill}"), span * rng.random() + 1e-4)
        ):
            pass  # it died before its first call
        said += heard
        phase = heard[-1][0].removesuffix("ed")
        tally[phase, "kills"] += 1
        tally[phase, "during a write"] += _journal(path) not in (None, journal)
        for word, *_ in heard:
            tally[word.removesuffix("ed"), "calls that returned"] += word.endswith("ed")
        exp = _reopened(path)
        for fault, number in _faults(exp.log(), said).items():
            tally[phase, fault] += number
    found = exp.verify()
    assert found and found.checked == len(exp.log())
    return tally


def _first_write(exp: dx.Experiment, id: Any, say: Say) -> None:
    exp.record(id, 7.0)
    say("recorded")


def _kill_migrations(
    path: Path, earlier: int, kills: int, rng: np.random.Generator
) -> Counter[tuple[str, str]]:
    exp = dx.Experiment.open(shutil.copyfile(EARLIER[earlier], path))
    tally = Counter[str]()
    old = exp.log().drop(columns="recorded_at")
    write = partial(_first_write, exp, old["id"][old["status"] == "pending"].iloc[0])
    write(lambda word: None)
    new = exp.log().drop(columns="recorded_at")
    span = 1e-3

    def returns_within(seconds: float) -> bool:
        Path(f"{path}-journal").unlink(missing_ok=True)
        shutil.copyfile(EARLIER[earlier], path)
        return bool(killed(write, seconds))

    while not returns_within(span):  # timed in a child, which is slower than its parent
        span *= 1.2
    for _ in range(kills):
        returned = returns_within(1.5 * span * rng.random() + 1e-4)
        tally.update({"kills": 1, "calls that returned": returned})
        tally["during a write"] += _journal(path) is not None
        log = _reopened(path).log().drop(columns="recorded_at")
        with closing(sqlite3.connect(path)) as db:
            (version,) = db.execute("PRAGMA user_version").fetchone()
        tally["lost"] += returned and not log.equals(new)
        tally["half done"] += not log.equals({earlier: old, 3: new}.get(version))
    return Counter({(f"migrate from {earlier}", name): number for name, number in tally.items()})


def kills(total: int = 1000, seed: int = 0) -> dict[str, dict[str, int]]:
    """What became of the calls, by the kind of call that was running at the kill."""
    rng = np.random.default_rng(seed)
    tally = Counter[tuple[str, str]]()
    migrations = total // 6
    fieldwork = total - len(EARLIER) * migrations
    each = min(KILLS_A_FILE, fieldwork // len(METHODS))
    with tempfile.TemporaryDirectory() as folder:
        for version in EARLIER:
            tally.update(_kill_migrations(Path(folder, f"v{version}.db"), version, migrations, rng))
        for left, method in zip(range(fieldwork, 0, -each), cycle(METHODS)):
            tally.update(_kill_fieldwork(Path(folder, f"{left}.db"), method, min(left, each), rng))
    names = ("kills", "during a write", "calls that returned", "lost", "half done")
    calls = ("assign", "record", *(f"migrate from {version}" for version in EARLIER))
    return {call: {name: int(tally[call, name]) for name in names} for call in calls}


def _seconds(task: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    start = clock()
    task()
    return clock() - start


def _race(tasks: dict[str, Callable[[], object]], clock: Callable[[], float]) -> dict[str, float]:
    """Each task's median time. They take turns, so that a slow spell hits them alike."""
    times = [{x: _seconds(task, clock) for x, task in tasks.items()} for _ in range(200)]
    return {name: statistics.median(each[name] for each in times) for name in tasks}


def steps(folder: str) -> dict[str, dict[str, float]]:
    """Seconds to assign and record one unit on disk, by the number of units in the file."""
    rng = np.random.default_rng(0)
    found = {}

    def step(exp: dx.Experiment, own: bool) -> None:
        unit = exp.assign(id=rng.bytes(8).hex(), district="d0") if own else exp.assign()
        exp.record(unit.id, _measured(exp, rng.normal()))

    for method in METHODS:
        own = method != "sn-moss"
        tasks: dict[str, Callable[[], object]] = {}
        for rows in (1000, 100_000):
            exp = _start(Path(folder, f"{method}{rows}.db"), method, ("district",) if own else ())
            for size in [rows // 10] * 10:
                ids = [rng.bytes(8).hex() for _ in range(size)]
                wave = exp.assign_batch(roster=_roster(ids)) if own else exp.assign_batch(size)
                exp.record_batch(wave.assign(**_measured(exp, rng.normal(size=size))))
            tasks[str(rows)] = partial(step, exp, own)
        title = f"{method} with ids and strata" if own else method
        for name, clock in (("elapsed", time.perf_counter), ("processor", time.process_time)):
            found[f"{title}|{name}"] = _race(tasks, clock)
    return found


def corrections() -> dict[str, float]:
    """Processor seconds to verify an experiment in which 1% of the outcomes were corrected."""
    rng = np.random.default_rng(0)
    found = {}
    for rows in (2000, 20_000):
        exp = dx.Experiment.create(arms=ARMS, control="usual", horizon=HORIZON, policy="randomized")
        for _ in range(4):
            wave = exp.assign_batch(rows // 4)
            exp.record_batch(wave.assign(outcome=rng.normal(size=len(wave))))
            for id in wave["id"][::100]:
                exp.correct(id, rng.normal())
        found[str(rows)] = min(_seconds(exp.verify, time.process_time) for _ in range(3))
    return found


def waves(folder: str, size: int = 50_000) -> dict[str, float]:
    """Processor seconds to assign a large wave on disk, after a small one whose outcomes are in."""
    rng = np.random.default_rng(0)
    people = _roster([f"HH-{at:06}" for at in range(size + 200)])
    times: dict[str, list[float]] = {}
    for turn in range(3):
        for name in ("sn-moss", "randomized", "randomized, from a roster with strata"):
            own = "roster" in name
            strata = ("district",) if own else ()
            exp = _start(Path(folder, f"{name}{turn}.db"), name.partition(",")[0], strata)
            first = exp.assign_batch(roster=people[size:]) if own else exp.assign_batch(200)
            exp.record_batch(first.assign(outcome=rng.normal(size=200)))
            wave = partial(exp.assign_batch, **{"roster": people[:size]} if own else {"n": size})
            times.setdefault(name, []).append(_seconds(wave, time.process_time))
    return {name: statistics.median(taken) for name, taken in times.items()}


def threads(folder: str, workers: int = 8, calls: int = 250) -> dict[str, float]:
    """Seconds for a call when several threads assign without a break."""
    path = Path(folder, "threads.db")
    _start(path, "sn-moss", ())

    def work(exp: dx.Experiment) -> list[float]:
        return [_seconds(exp.assign) for _ in range(calls)]

    with ThreadPoolExecutor(workers) as pool:
        taken = np.concatenate(list(pool.map(work, map(dx.Experiment.open, [path] * workers))))
    return {
        "threads": workers,
        "calls": len(taken),
        "median": np.median(taken),
        "worst": taken.max(),
    }


def main() -> None:
    found: dict[str, Any] = {"kills": kills(), "corrections": corrections()}
    with tempfile.TemporaryDirectory() as folder:
        found |= {measure.__name__: measure(folder) for measure in (steps, waves, threads)}
    found["machine"] = {
        "system": f"{platform.system()} on {platform.machine()}", "cores": os.cpu_count(),
        "python": platform.python_version(), "sqlite": sqlite3.sqlite_version,
    }  # fmt: skip
    text = json.dumps(found, indent=2)
    (RESULTS / "durability.json").write_text(f"{text}\n")
    print(text)
    assert not any(row["lost"] or row["half done"] for row in found["kills"].values())
