"""The coverage of the bounds, the leader's bias, naming, and the follow-up's real power.

`main` runs every grid and saves it for nbs/studies/11_effects.ipynb, which also runs some of the
cells again.
"""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import demoexp as dx
from demoexp._method.core.logs import Log, make_log
from demoexp._method.estimation.bounds import normal_score
from demoexp._method.estimation.estimates import Estimates, doubtful, estimates
from demoexp._method.estimation.predictive import (
    NO_STOP,
    OWN_STOP,
    POOLED_STOP,
    discount,
    units_per_arm,
)
from demoexp._workflow.analysis.effects import other_variance
from demoexp._workflow.simulation.run import prepare
from studies import RESULTS

ALPHA, POWER = 0.05, 0.8
TESTS = {
    "pooled-predictable": dx.tests.PooledPredictable(),
    "pooled-sequential": dx.tests.PooledSequential(),
    "winner": dx.tests.Winner(),
}


def simulate(
    scenario: dx.Scenario, horizon: int, policy: str, waves: int | None, reps: int, key: object
) -> tuple[Log, np.ndarray, np.ndarray]:
    """Logs that run to the horizon, with each arm's true excess and sd. One wave is fixed."""
    run = prepare(scenario, horizon, policy, "winner", 1, ALPHA, waves=waves)
    log = run.logs(reps, np.random.SeedSequence(zlib.crc32(repr(key).encode())))
    truth = run.truth
    return log, truth.hypothesis.sign * (truth.source.means - truth.baseline), truth.source.sds


def _pvalues_at(log: Log, rows: np.ndarray) -> np.ndarray:
    """The arms' p-values from `winner`, as they stood when each replication stopped."""
    pvalues = np.ones((log.reps, log.design.k))
    for last in np.unique(rows):
        reps, batches = rows == last, log.ends <= last
        chances = None if log.probability is None else log.probability[reps, :last]
        parts = log.arm[reps, :last], log.outcome[reps, :last], log.ends[batches]
        cut = Log(log.design, *parts, log.elapsed[batches], chances)
        pvalues[reps] = TESTS["winner"].evaluate(cut).arm_pvalues
    return pvalues


def analyse(log: Log, test: str) -> tuple[Estimates, np.ndarray, np.ndarray]:
    """What a result would hold at the test's stop: the estimates, the verdict and the names."""
    stops = TESTS[test].stops(log)
    rows = np.where(stops > 0, stops, log.rounds)
    if test != "winner":
        found = estimates(log, rows)
        return found, stops > 0, (found.lower > 0) & (stops > 0)[:, None]
    holm = _pvalues_at(log, rows)
    return estimates(log, rows, by_period=True, holm=holm), stops > 0, holm <= ALPHA


# Coverage. A leading minus means that lower is better.
OUTCOMES = [
    "normal", "binary 0.3", "binary 0.05", "exponential", "-exponential", "log-normal",
    "-log-normal",
]  # fmt: skip
# Each design's policy, waves, arms on trial, horizon, tests and replications.
DESIGNS: dict[str, tuple[str, int | None, int, int, list[str], int]] = {
    "sn-moss": ("sn-moss", None, 10, 250, list(TESTS), 600),
    "randomized, drift": ("randomized", None, 4, 300, ["winner"], 500),
    "five waves, drift": ("randomized", 5, 4, 300, ["winner"], 1500),
    "fixed, one arm": ("round-robin", 1, 1, 40, [], 8000),
    "fixed, 20 an arm": ("round-robin", 1, 5, 120, [], 4000),
    "fixed, 100 an arm": ("round-robin", 1, 3, 400, [], 3000),
}


def world(outcome: str, arms: int, control: bool, graded: bool) -> dx.Scenario:
    """Arms at their threshold or control, or `graded` from there up to about half an sd above."""
    gain = np.linspace(0.5, 0, arms) * graded
    gain = np.append(0, gain) if control else gain
    name, _, rate = outcome.lstrip("-").partition(" ")
    asked: dict[str, Any] = {"labels": list(range(len(gain)))}
    asked["alternative"] = "less" if outcome.startswith("-") else "greater"
    if rate:
        level = float(rate)
        shapes = [stats.bernoulli(level + g * np.sqrt(level * (1 - level))) for g in gain]
    elif name == "normal":
        level, shapes = 0.0, [stats.norm(g) for g in gain]
    else:
        family = stats.expon if name == "exponential" else stats.lognorm
        form, sign = (1,) * (name == "log-normal"), -1 if outcome.startswith("-") else 1
        level, shapes = family(*form).mean(), [family(*form, scale=(1 + g) ** sign) for g in gain]
    asked |= {"control": 0} if control else {"threshold": level}
    return dx.Scenario.from_distributions(shapes, **asked)


def coverage(
    outcome: str, design: str, control: bool, graded: bool, reps: int | None = None
) -> Iterator[dict[str, Any]]:
    """How often each side holds for all arms at once, at each test's stop."""
    policy, waves, arms, horizon, tests, usual = DESIGNS[design]
    scenario, key = world(outcome, arms, control, graded), (outcome, design, control, graded, reps)
    if "drift" in design and control:
        scenario = scenario.with_drift(0.2 if "binary" in outcome else 2.0)
    log, truth, _ = simulate(scenario, horizon, policy, waves, reps or usual, key)
    for test in tests or ["any"]:
        found = analyse(log, test)[0] if tests else estimates(log)
        row = {"outcome": outcome, "design": design, "control": control, "graded": graded}
        row |= {"test": test, "reps": log.reps}
        held = {"lower": found.lower <= truth + 1e-12, "upper": found.upper >= truth - 1e-12}
        warned = (doubtful(found, -1) | doubtful(found, 1)).any(axis=1)
        for side, holds in held.items():
            every = holds[:, log.design.treated].all(axis=1)
            row |= {side: every.mean(), f"{side}_or_warned": (every | warned).mean()}
        yield row | {"warned": warned.mean()}


# The leader. The prior and the discounts for luck were tuned on the first five.
SCENARIOS = {
    "cash transfers": dx.scenarios.cash_transfers(),
    "one arm at 0.4": dx.scenarios.single_spike(0.4),
    "one arm at 0.25": dx.scenarios.single_spike(0.25),
    "multi-scale": dx.scenarios.multi_scale(0.4),
    "all arms at 0.15": dx.Scenario.normal([0.15] * 10),
    "three of twenty at 0.3": dx.Scenario.normal([0.3] * 3 + [0] * 17),
    "rates, one at 0.45 for 0.3": dx.Scenario.bernoulli(
        [0.45, 0.35, 0.3, 0.3, 0.25, 0.2], threshold=0.3
    ),
    "skewed gains": world("exponential", 6, control=False, graded=True),
    "against a control": dx.Scenario.normal([0, 0.545, 0.178, 0.178, 0.178], control=0),
    "no effect": dx.scenarios.null(),
}


def _variance(found: Estimates, lead: Any) -> np.ndarray:
    """The variances of a follow-up's two arms, added up, as a result takes them."""
    parts = found.found
    both = parts.own.variance + other_variance(found)
    return both[lead] * (found.error[lead] / parts.error[lead]) ** 2


def sizes(found: Estimates, lead: Any, test: str) -> np.ndarray:
    """The units in each arm of the follow-up of the cells `lead`, after `test` has rejected."""
    luck = {"pooled-sequential": POOLED_STOP, "winner": OWN_STOP}.get(test, NO_STOP)
    effect, error = found.estimate[lead], found.error[lead]
    kept = discount(effect, error, luck)
    return units_per_arm(kept * effect, kept * error, _variance(found, lead), POWER, ALPHA)


def _follow_up(
    found: Estimates, lead: Any, test: str, effect: np.ndarray, sd: np.ndarray
) -> dict[str, float]:
    """The real power and the size of two-arm trials sized by us, and from the plain mean."""
    parts, level = found.found, stats.norm.isf(ALPHA)
    ours, variance = sizes(found, lead, test), _variance(found, lead)
    plain = units_per_arm(parts.value[lead], 0 * variance, variance, POWER, ALPHA)
    needed = units_per_arm(effect, 0 * effect, 2 * sd**2, POWER, ALPHA)
    sized = np.isfinite(ours)

    def power(n: np.ndarray) -> float:
        gain = effect * np.sqrt(np.where(sized, n - level**2 / 2, 0) / 2) / sd
        return float(stats.norm.cdf(gain - level)[sized].mean())

    return {
        "power": power(ours),
        "plain_power": power(np.minimum(plain, 1e12)),
        "too_weak": 1 - sized.mean(),
        "size": 2 * np.median(ours[sized]),
        "size_90": 2 * np.quantile(ours[sized], 0.9),
        "needed": 2 * np.median(needed[sized]),
    }


def leader(name: str, reps: int) -> Iterator[dict[str, Any]]:
    """The leading arm of the default design at 250 units, given that each test rejects."""
    log, truth, sds = simulate(SCENARIOS[name], 250, "sn-moss", None, reps, (name, reps))
    arms = int(log.design.treated.sum())
    for test in TESTS:
        found, rejects, named = analyse(log, test)
        best = np.where(named, found.estimate, -np.inf).argmax(axis=1)
        arm = np.where(named.any(axis=1), best, normal_score(found.found).argmax(axis=1))[rejects]
        lead, effect, sd = (np.flatnonzero(rejects), arm), truth[arm], sds[arm]
        row = {"scenario": name, "test": test, "reps": reps, "rejects": rejects.mean()}
        row["names"] = named[rejects].any(axis=1).mean()
        row["wrong_name"] = (named & (truth <= 0)).any(axis=1).mean()
        row["named_unbounded"] = (named & (found.lower <= 0))[rejects].any(axis=1).mean()
        for label, value in (("plain", found.found.value), ("our", found.estimate)):
            error = (value[lead] - effect) / sd
            row |= {f"{label}_bias": error.mean(), f"{label}_rmse": np.sqrt((error**2).mean())}
        # A fixed trial shares the same units equally, or gives this arm as many as it had.
        width, fixed = (found.upper - found.lower)[lead] / sd, 2 * stats.norm.isf(ALPHA / arms)
        each = found.found.own.n.sum(axis=1)[rejects] / arms
        if log.design.control is not None:
            each = (each * arms + found.found.control.n.max(axis=1)[rejects]) / (arms + 1) / 2
        row["width"], row["fixed_width"] = np.median(width), np.median(fixed / np.sqrt(each))
        row["same_n_width"] = np.median(fixed / np.sqrt(found.found.information[lead]))
        yield row | _follow_up(found, lead, test, effect, sd)


def beside_dunnett(outcome: str, arms: int, n: int, reps: int) -> dict[str, Any]:
    """The distance from the effect to our lower bound in a fixed design, over SciPy's."""
    rng = np.random.default_rng(zlib.crc32(repr((outcome, arms, n)).encode()))
    shape = {"normal": stats.norm(), "binary 0.3": stats.bernoulli(0.3)}.get(outcome, stats.expon())
    x = shape.rvs(size=(reps, n, arms + 1), random_state=rng).astype(float)
    log = make_log(np.arange(x[0].size) % (arms + 1), x.reshape(reps, -1), batch_size=x[0].size)
    design = replace(log.design, control=np.zeros(arms + 1, int), fixed=True)
    found = estimates(replace(log, design=design))
    ours = (found.found.value - found.lower)[:, 1:].mean(axis=1)
    # SciPy's distance is the same multiple of the pooled sd in every replication.
    pooled = np.sqrt(x.var(axis=1, ddof=1).mean(axis=1))
    first = stats.dunnett(*x[0].T[1:], control=x[0, :, 0], alternative="greater")
    theirs = (found.found.value[0, 1] - first.confidence_interval().low[0]) * pooled / pooled[0]
    return {"outcome": outcome, "arms": arms, "n": n, "reps": reps, "ratio": np.mean(ours / theirs)}


def main() -> None:
    """Run the three grids and save them."""
    cells = [(o, d, c, g) for o in OUTCOMES for d in DESIGNS for c in (0, 1) for g in (0, 1)]
    sizes = [(arms, n) for arms in (1, 5, 20) for n in (15, 200)]
    tables = {
        "leader": [row for name in SCENARIOS for row in leader(name, 4000)],
        "coverage": [row for o, d, c, g in cells for row in coverage(o, d, bool(c), bool(g))],
        "dunnett": [
            beside_dunnett(outcome, *size, reps=200)
            for outcome in ("normal", "binary 0.3", "exponential")
            for size in sizes
        ],
    }
    for name, rows in tables.items():
        pd.DataFrame(rows).to_csv(RESULTS / f"effects_{name}.csv", index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
