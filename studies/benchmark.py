"""Measure speed and memory, each beside a peer in the same run. Leave the machine idle meanwhile.

The figures go to studies/results, where nbs/studies/09_benchmarks.ipynb shows them. To measure only
some again, name them: python -m studies.benchmark plans throughput
The measure `studies` takes about two minutes, and needs neither an idle machine nor the peers.
"""

import itertools
import json
import multiprocessing
import os
import platform
import resource
import statistics
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import demoexp as dx
from studies import RESULTS

K = 10
HORIZON = 2000
REPS = 2000
Rows = Iterator[tuple[str, float]]
Clock = Callable[[], float]


def seconds(task: Callable[[], object], clock: Clock = time.perf_counter) -> float:
    start = clock()
    task()
    return clock() - start


def race(
    tasks: dict[str, Callable[[], object]], rounds: int = 5, clock: Clock = time.perf_counter
) -> dict[str, float]:
    """Each task's median time. They run alternately, so a slow spell hits them alike."""
    times = [{name: seconds(task, clock) for name, task in tasks.items()} for _ in range(rounds)]
    return {name: statistics.median(each[name] for each in times) for name in tasks}


def online(best: float = 0.024) -> dx.Scenario:
    """A control and five arms with rates of 2%, but for the best."""
    return dx.Scenario.bernoulli([0.02, best, 0.02, 0.02, 0.02, 0.02], control=0)


def plans() -> Rows:
    """Processor seconds for a plan with its comparisons, and the units that it asks for."""
    large = {"batch_size": 5000, "max_horizon": 10**7}
    cases: dict[str, tuple[dx.Scenario, dict[str, Any]]] = {
        "cash transfers": (dx.scenarios.cash_transfers(), {}),
        "online": (online(), {"batch_size": 5000}),
        "millions": (online(0.0205), large),
    }
    found: dict[str, list[int]] = {name: [] for name in cases}

    def plan(name: str) -> None:  # a new seed each time, since a search's length is random
        scenario, design = cases[name]
        seed = len(found[name])
        found[name].append(dx.plan(scenario, **design, seed=seed, progress=False).horizon)

    for name, taken in race(
        {name: partial(plan, name) for name in cases}, 5, time.process_time
    ).items():
        yield f"{name}|seconds", taken
        yield f"{name}|units", statistics.median(found[name])


def ours(reps: int = REPS, k: int = K, horizon: int = HORIZON, **options: Any) -> None:
    """UCB with the pooled and both max tests, unless `options` say otherwise."""
    options = {"policy": "ucb", "tests": ["pooled-plugin", "max-linear", "max-log"]} | options
    scenario = dx.scenarios.single_spike(k=k)
    dx.simulate(scenario, horizon=horizon, reps=reps, progress=False, **options)


def throughput() -> Rows:
    """Pulls per second of processor time."""
    from mabwiser.mab import MAB, LearningPolicy
    from xbandits.algo import ucb
    from xbandits.core.rollout import play

    rng = np.random.default_rng(0)
    means = dx.scenarios.single_spike(k=K).arms["mean"].to_numpy()

    def rewards() -> np.ndarray:
        table = rng.standard_normal((REPS, HORIZON, K))
        table += means
        return table

    def xbandits(table: np.ndarray) -> None:
        play(table, ucb.initialize, ucb.select_arm, ucb.update)

    def mabwiser() -> None:
        bandit = MAB(list(range(K)), LearningPolicy.UCB1())
        bandit.fit(list(range(K)), rng.normal(means))
        for _ in range(HORIZON):
            arm = bandit.predict()
            bandit.partial_fit([arm], [rng.normal(means[arm])])

    pulls = {"mabwiser": HORIZON}
    tasks = {
        "demoexp": ours,
        "demoexp, default policy and test": partial(ours, policy="sn-moss", tests=None),
        "xbandits": lambda: xbandits(rewards()),
        "xbandits, rewards drawn beforehand": partial(xbandits, rewards()),
        "mabwiser": mabwiser,
        "drawing the normals alone": lambda: rng.standard_normal(REPS * HORIZON),
    }
    for name, taken in race(tasks, 7, time.process_time).items():
        yield name, pulls.get(name, REPS * HORIZON) / taken


def growth() -> Rows:
    """Nanoseconds per pull as the design grows."""
    for k, horizon in ((10, 4000), (100, 4000), (1000, 4000), (10, 20_000), (10, 100_000)):
        yield f"{k} {horizon}", seconds(partial(ours, 1000, k, horizon)) / (1000 * horizon) * 1e9


def workers() -> Rows:
    """Seconds for a long run. The first on two workers includes starting them."""
    long = partial(ours, 50 * REPS)
    yield "two, starting them", seconds(partial(long, n_jobs=2))
    yield from race({"two": partial(long, n_jobs=2), "one": partial(long, n_jobs=1)}, 3).items()


def _peak(reps: int) -> float:
    ours(reps)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def memory() -> Rows:
    """A fresh process's peak megabytes."""
    for reps in (REPS, 10 * REPS):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
            yield str(reps), pool.submit(_peak, reps).result()


def _write_log(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    arms = np.array([f"arm {g}" for g in range(K)], dtype=object)[rng.integers(K, size=rows)]
    columns = {"wave": np.arange(rows) * 100 // rows, "arm": arms}
    pd.DataFrame(columns | {"outcome": rng.random(rows).round(4)}).to_csv(path, index=False)


ANALYSES: dict[str, dict[str, Any]] = {
    "default": {"threshold": 0.5},
    "default, in waves": {"threshold": 0.5, "time": "wave"},
    "default, with a control": {"control": "arm 0"},
    "default, with a control, in waves": {"control": "arm 0", "time": "wave"},
    "pooled-sequential": {"threshold": 0.5, "test": "pooled-sequential"},
    "max-log": {"threshold": 0.5, "test": "max-log"},
    "betting": {"threshold": 0.5, "test": "betting", "bounds": (0, 1)},
}


def analysis() -> Rows:
    """Processor seconds, and megabytes allocated at the peak, for a log of each size."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        task = partial(dx.analyze, path, **ANALYSES["default"])
        for rows in (10**5, 10**6, 10**7):
            _write_log(path, rows)
            yield f"default|{rows}|seconds", race({"": task}, 3, time.process_time)[""]
            tracemalloc.start()
            task()
            yield f"default|{rows}|megabytes", tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()


def _wide_study() -> tuple[dx.Study, dx.Scenario]:
    """Ten arms in five overlapping subgroups on four outcomes: 200 hypotheses, in three waves."""
    groups = {"all": {}, "women": {"sex": "F"}, "men": {"sex": "M"}}
    groups |= {"rural": {"area": "R"}, "urban": {"area": "U"}}
    flat = dx.Scenario.normal([0] * 11)
    people = dx.Scenario.joint(dict.fromkeys("abcd", flat), correlation=0.2)
    people = people.with_traits({"sex": ["F", "M"], "area": ["R", "U"]})
    study = dx.Study(
        range(11), control=0, outcome=list("abcd"), group=groups, recruit=True, waves=3
    )
    return study, people.with_effect(1, 0.3, outcome="a", where={"sex": "F"})


def _daily_table(variants: int, days: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    day, arm = np.divmod(np.arange(variants * days), variants)
    users = rng.poisson(2000, len(day))
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(day, unit="D")
    return pd.DataFrame(
        {"day": dates, "arm": arm, "users": users, "bought": rng.binomial(users, 0.03)}
    )


def _planning_tasks() -> dict[str, Callable[[], object]]:
    seeds = itertools.count()  # a new one each time, since a search's length is random
    twenty = dx.Scenario.normal([0, 0.3] + [0] * 19)
    wide, people = _wide_study()
    daily = dx.Study(range(50), control=0, outcome="bought", bounds=(0, 1))
    table = _daily_table(50, 365)

    def planned(study: dx.Study, scenario: dx.Scenario) -> Callable[[], object]:
        return lambda: study.plan(scenario, seed=next(seeds), progress=False)

    return {
        "cash": lambda: dx.plan(dx.scenarios.cash_transfers(), seed=next(seeds), progress=False),
        "plan one of 20 arms in two waves": planned(
            dx.Study(range(21), control=0, waves=2), twenty
        ),
        "plan one of 20 arms in three waves": planned(
            dx.Study(range(21), control=0, waves=3), twenty
        ),
        "plan 200 hypotheses in three waves": planned(wide, people),
        "a morning's call on 50 variants and 365 days": partial(
            daily.next_wave, table, time="day", trials="users"
        ),
    }


def _four_waves(units: int, as_study: bool) -> None:
    scenario = online(0.02 + 0.004 * (80_000 / units) ** 0.5)  # about the same power at any size
    if as_study:
        dx.Study(range(6), control=0, waves=4, horizon=units).simulate(scenario, 4000)
    else:
        dx.simulate(
            scenario, horizon=units, waves=4, policy="randomized", tests="winner", reps=4000
        )


def studies() -> Rows:
    """A task's processor time over that of its peer, which follows the bar."""
    taken = race(_planning_tasks(), 3, time.process_time)
    cash = taken.pop("cash")
    for name, each in taken.items():
        yield f"{name}|the cash-transfer plan", each / cash
    for name, as_study in (("simulate", False), ("Study.simulate", True)):
        sizes = {str(units): partial(_four_waves, units, as_study) for units in (10**4, 10**6)}
        small, large = race(sizes, 5, time.process_time).values()
        yield f"{name} a million 0/1 outcomes in four waves|10,000 of them", large / small
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        _write_log(path, 10**6)
        tasks = {name: partial(dx.analyze, path, **options) for name, options in ANALYSES.items()}
        taken = race(tasks | {"read_csv": partial(pd.read_csv, path)}, 3, time.process_time)
    reading = taken.pop("read_csv")
    for name, each in taken.items():
        yield f"analyze a million rows: {name}|read_csv", each / reading


def live() -> Rows:
    """Milliseconds for one assign-and-record on disk."""
    rng = np.random.default_rng(0)

    def step(exp: dx.Experiment) -> None:
        exp.record(exp.assign().id, rng.normal())

    with tempfile.TemporaryDirectory() as folder:
        steps = {}
        for rows in (1000, 100_000):
            path = Path(folder, f"{rows}.db")
            exp = dx.Experiment.create(path, arms=range(K), threshold=0, horizon=200_000, seed=0)
            for _ in range(10):
                wave = exp.assign_batch(rows // 10)
                exp.record_batch(wave.assign(outcome=rng.normal(size=len(wave))))
            steps[str(rows)] = partial(step, exp)
        for rows, taken in race(steps, 200).items():
            yield rows, taken * 1000


def waiting() -> Rows:
    """Seconds that a user waits."""
    from demoexp._surface.paper.reproduce import reproduce

    with tempfile.TemporaryDirectory() as folder:
        yield "reproduce", seconds(partial(reproduce, folder, n_jobs=-1))


def ratios(planned: dict[str, float], speed: dict[str, float]) -> dict[str, float]:
    """The figures that are compared from one machine to another."""
    found = {
        f"the {name} plan's time, in cash-transfer plans": planned[f"{key}|seconds"]
        / planned["cash transfers|seconds"]
        for name, key in (("online", "online"), ("five-million", "millions"))
    }
    default = speed["demoexp, default policy and test"]
    found["pulls a second over xbandits': default policy and test"] = default / speed["xbandits"]
    return {name: round(value, 2) for name, value in found.items()}


def machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    processor = platform.processor()
    for line in info.read_text().splitlines() if info.exists() else []:
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    wanted = ("numpy", "pandas", "xbandits", "mabwiser")
    packages = {name: version(name) for name in wanted if find_spec(name)}
    system = {"system": platform.system(), "python": platform.python_version()}
    return {"processor": processor, "cores": os.cpu_count(), **system, **packages}


def main(names: Sequence[str] = ()) -> None:
    every = (memory, studies, throughput, plans, growth, workers, analysis, live, waiting)
    measures = {each.__name__: each for each in every}
    path = RESULTS / "benchmarks.json"
    if unknown := set(names) - set(measures):
        sys.exit(f"There is no measure {sorted(unknown)[0]!r}. Choose from {', '.join(measures)}.")
    found: dict[str, Any] = json.loads(path.read_text()) if names else {}
    found["machine"] = found.get("machine", {}) | machine()
    for name in names or measures:
        print(measures[name].__doc__, flush=True)
        found[name] = {row: float(f"{value:.4g}") for row, value in measures[name]()}
        print(pd.Series(found[name]).to_string(float_format="{:,.2f}".format), "\n")
    found["ratios"] = ratios(found["plans"], found["throughput"])
    print(pd.Series(found["ratios"]).to_string())
    path.write_text(json.dumps(found, indent=2) + "\n")
    print("Saved. Redraw the page with: make outputs NBS=nbs/studies/09_benchmarks.ipynb")


if __name__ == "__main__":
    main(sys.argv[1:])
