"""False winners among equal means of different shapes, and what their cure costs in power.

`main` saves the tables that nbs/studies/06_calibration.ipynb shows. The logs are rolled out here,
and not by `simulate`, so that each false verdict can be checked for a warning.
"""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import demoexp as dx
from demoexp._method.core.logs import Design, Log
from demoexp._method.estimation.estimates import doubtful, estimates
from demoexp._method.policies.rollout import rollout
from demoexp._method.registry import as_test
from studies import RESULTS
from studies.nulls import NULLS, Null, Spending, log_normal

Row = dict[str, Any]
Season = Callable[[float], float]
OURS = ["winner", "pooled-sequential", "pooled-predictable", "betting"]
TESTS = [*OURS, "max-log", "bonferroni"]
_UNITS_AT_ONCE = 1_000_000


class Setup(NamedTuple):
    """A way to run an experiment with `randomized`, and how often to simulate it."""

    arms: int
    horizon: int
    waves: int
    reps: int = 1000


SETUPS = {
    "short, unit by unit": Setup(1, 300, 300),
    "unit by unit": Setup(1, 1000, 1000),
    "three waves": Setup(4, 1000, 3),
    "small waves": Setup(12, 1200, 10),
    "one look": Setup(1, 3000, 1),
    "long": Setup(2, 15_000, 15, reps=500),
}


def _design(null: Null, setup: Setup) -> Design:
    sign = 1 if null.alternative == "greater" else -1
    bounds = None
    if null.bounds is not None:
        low, high = null.bounds
        ends = sign * np.array([-np.inf if low is None else low, np.inf if high is None else high])
        bounds = (ends.min(), ends.max())
    common: dict[str, Any] = {"bounds": bounds, "fixed": setup.waves == 1}
    if null.control is None:
        return Design(np.full(setup.arms, sign * null.arm.mean()), setup.horizon, **common)
    k = setup.arms + 1
    return Design(np.zeros(k), setup.horizon, control=np.zeros(k, np.intp), **common)


def logs(null: Null, setup: Setup, key: object, season: Season | None = None) -> Iterator[Log]:
    """The replications, some at a time. `season` is the chance of keeping an outcome, not a 0."""
    rng = np.random.default_rng(zlib.crc32(repr(key).encode()))
    design = _design(null, setup)

    def draw(arm: np.ndarray, progress: float) -> np.ndarray:
        outcome = np.empty(arm.shape)
        for law, rows in ((null.arm, design.treated[arm]), (null.control, ~design.treated[arm])):
            if rows.any():
                outcome[rows] = law.rvs(size=rows.sum(), random_state=rng)
        if season is not None:
            outcome *= rng.random(arm.shape) < season(progress)
        return outcome if null.alternative == "greater" else -outcome

    size = -(-setup.horizon // setup.waves)
    step = max(_UNITS_AT_ONCE // setup.horizon, 1)
    for done in range(0, setup.reps, step):
        reps = min(step, setup.reps - done)
        yield rollout(dx.policies.Randomized(), design, draw, rng, reps=reps, batch_size=size)


def _warned(test: dx.tests.Test, log: Log, rep: int, rows: int) -> bool:
    """Whether the test warns of one replication, as it stood when it stopped."""
    batches = log.ends <= rows
    so_far = Log(
        log.design,
        log.arm[[rep], :rows],
        log.outcome[[rep], :rows],
        log.ends[batches],
        log.elapsed[batches],
        None if log.probability is None else log.probability[[rep], :rows],
    )
    return any(test.diagnose(so_far, test.evaluate(so_far), range(log.design.k)))


def measure(name: str, setup: str, seed: int = 0, reps: int | None = None) -> list[Row]:
    """Each test's false verdicts, and those with no warning; and the lower bounds' failures."""
    null = NULLS[name]
    how = SETUPS[setup]._replace(reps=reps or SETUPS[setup].reps)
    bounded = _design(null, how).finite_bounds is not None
    tests = [as_test(test) for test in TESTS if test != "betting" or bounded]
    counts = {test: np.zeros(2) for test in [*(test.name for test in tests), "bounds"]}
    for log in logs(null, how, (name, setup, seed)):
        for test in tests:
            stops = test.stops(log)
            for rep in np.flatnonzero(stops):
                counts[test.name] += 1, not _warned(test, log, rep, stops[rep])
        found = estimates(log, by_period=True)
        wrong = found.lower > 0
        counts["bounds"] += [
            each.any(axis=1).sum() for each in (wrong, wrong & ~doubtful(found, -1))
        ]
    cell = {"null": name, "setup": setup, "reps": how.reps}
    return [
        cell | {"test": test, "wrong": wrong / how.reps, "unwarned": unwarned / how.reps}
        for test, (wrong, unwarned) in counts.items()
    ]


def grid() -> Iterator[Row]:
    """Every null in every setup."""
    for name in NULLS:
        for setup in SETUPS:
            yield from measure(name, setup)


def long_run() -> Iterator[Row]:
    """Fresh replications where the long setup put `winner` above 0.06, on money up to log-sd 1."""
    test = dx.tests.Winner()
    setup = SETUPS["long"]._replace(reps=1500)
    saved = pd.read_csv(RESULTS / "shapes_grid.csv")
    for name in saved.query("setup == 'long' and test == 'winner' and wrong > 0.06")["null"]:
        if not NULLS[name].heavy:
            wrong = [test.stops(log) > 0 for log in logs(NULLS[name], setup, (name, "long run"))]
            yield {"null": name, "reps": setup.reps, "wrong": np.concatenate(wrong).mean()}


def _week_and_trend(progress: float) -> float:
    """A weekly swing of a quarter, on a trend that rises by half over the year."""
    return float((1 + 0.25 * np.sin(2 * np.pi * progress * 365 / 7)) * (1 + progress / 2) / 1.875)


def year() -> Iterator[Row]:
    """A look on each of 365 days, with 100 units a day in four arms and a control."""
    test = dx.tests.Winner(any_look=True)
    setup = Setup(4, 36_500, 365, reps=1000)
    conversions = stats.bernoulli(0.08)
    nulls = {"conversions": Null(conversions, conversions, bounds=(0, 1))}
    nulls |= {name: NULLS[name] for name in ("revenue, one shape", "revenue, log-sd 1")}
    for name, null in nulls.items():
        wrong = [test.stops(log) > 0 for log in logs(null, setup, name, _week_and_trend)]
        yield {"null": name, "reps": setup.reps, "wrong": np.concatenate(wrong).mean()}


def power() -> Iterator[Row]:
    """The power of `winner` on revenue, with and without the discount, on the same logs."""
    test = dx.tests.Winner()
    for rates, horizon in (((0.08, 0.05), 6000), ((0.08, 0.05), 2000), ((0.2, 0.1), 1000)):
        for log_sd in (0.5, 1.0):
            for waves in (1, 3, 30):
                sides = Null(*(Spending(rate, log_normal(50, log_sd)) for rate in rates))
                setup = Setup(1, horizon, waves)
                found = np.zeros(2)
                for log in logs(sides, setup, (rates, log_sd, setup)):
                    plain = replace(log, design=replace(log.design, was_binary=True))
                    found += [(test.stops(each) > 0).sum() / setup.reps for each in (plain, log)]
                buying = f"{rates[1]:.0%} against {rates[0]:.0%}"
                cell = {"buying": buying, "horizon": horizon, "log_sd": log_sd, "waves": waves}
                yield cell | {"reps": setup.reps, "undiscounted": found[0], "power": found[1]}


def save(table: Callable[[], Iterator[Row]]) -> None:
    found = pd.DataFrame(table())
    found.round(4).to_csv(RESULTS / f"shapes_{table.__name__}.csv", index=False)


def main() -> None:
    for table in (power, year, grid, long_run):
        save(table)
