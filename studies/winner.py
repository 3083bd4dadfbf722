"""How often `winner` names the right arm or a wrong one, and how soon.

`main` saves the tables that nbs/studies/10_winner.ipynb shows.
"""

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import demoexp as dx
from demoexp._workflow.simulation.scenario import truth_of
from studies import RESULTS
from studies.calibration import HELD_OUT, MAIN, POLICIES, Cell, scenario

Row = dict[str, Any]
TAILOR = [0.545, 0.178, 0.178, 0.178]
OUTCOMES = MAIN | HELD_OUT


def _seed(*key: object) -> int:
    return zlib.crc32(repr(key).encode())


def run(world: dx.Scenario, key: object, reps: int, futility: bool = False, **design: Any) -> Row:
    """The rates of naming by the stop, and the mean stop."""
    test = dx.tests.Winner(futility=futility)
    options = {"reps": reps, "seed": _seed(key), "n_jobs": 1, "progress": False}
    sim = dx.simulate(world, tests=[test], **options, **design)
    return {"reps": reps, **sim.naming.iloc[0], "units": float(sim.stops.iloc[:, 0].mean())}


def with_control(effects: list[float]) -> dx.Scenario:
    return dx.Scenario.normal([0, *effects], labels=range(len(effects) + 1), control=0)


def multi_stage(effects: list[float], upper: list[float], lower: list[float], size: int) -> Row:
    """A multi-arm multi-stage design with known variance, which drops arms below `lower`."""
    reps, k, rng = 200_000, len(effects), np.random.default_rng(_seed(effects, upper))
    total, alive = np.zeros((reps, k + 1)), np.ones((reps, k), bool)
    named, units = np.zeros((reps, k), bool), np.zeros(reps)
    for stage, (high, low) in enumerate(zip(upper, lower, strict=True), 1):
        units += size * (alive.sum(axis=1) + alive.any(axis=1))
        total += rng.normal(size * np.array([0, *effects]), np.sqrt(size), total.shape)
        z = (total[:, 1:] - total[:, :1]) / np.sqrt(2 * size * stage)
        named |= alive & (z >= high)
        alive &= (z > low) & ~named.any(axis=1, keepdims=True)
    good = np.array(effects) > 0
    rates = {"best": named[:, 0].mean() * good[0], "wrong": named[:, ~good].any(axis=1).mean()}
    return {"reps": reps, **rates, "units": units.mean()}


def _pair(alternative: Row, null: Row) -> Row:
    """A design's power beside its own false-positive rate."""
    return alternative | {"null_wrong": null["wrong"], "null_units": null["units"]}


def tailor() -> Iterator[Row]:
    """The standard test case, for our test and for the designs that it is compared with."""
    peers = {
        "one stage, Dunnett": (420, [2.16], [2.16], 84),
        "three stages, triangular": (540, [2.706, 2.392, 2.344], [0, 1.435, 2.344], 36),
    }
    for name, (most, *rule) in peers.items():
        pair = _pair(multi_stage(TAILOR, *rule), multi_stage([0.0] * 4, *rule))
        yield {"design": name, "most": most} | pair
    for name, size in {"unit by unit": 1, "ten waves": 54, "three waves": 180}.items():
        design = {"horizon": 540, "policy": "randomized", "batch_size": size, "futility": True}
        found = [run(with_control(e), (name, e), 4000, **design) for e in (TAILOR, [0.0] * 4)]
        yield {"design": f"winner, {name}", "most": 540} | _pair(*found)
    design = {"horizon": 420, "policy": "round-robin", "batch_size": 420}
    found = [run(with_control(e), ("fixed", e), 4000, **design) for e in (TAILOR, [0.0] * 4)]
    yield {"design": "winner, one look", "most": 420} | _pair(*found)


def stopping() -> Iterator[Row]:
    """Power and the mean stop, in scenarios that were tuned on and in others."""
    cash, spike = dx.scenarios.cash_transfers(), dx.scenarios.single_spike
    rates = dx.Scenario.bernoulli([0.05, 0.08, 0.06, 0.05, 0.05, 0.05], labels=range(6), control=0)
    costs = dx.Scenario.from_distributions(
        [stats.expon(scale=0.7), *[stats.expon()] * 5], threshold=1, alternative="less"
    )
    graded = with_control(list(np.linspace(-0.3, 0.45, 24)))
    twenty, many = (with_control([0.5] + [0] * (k - 1)) for k in (20, 48))
    cases = [  # name, tuned on, scenario, horizon, policy, waves
        ("cash transfers", True, cash, 500, "sn-moss", 500),
        ("cash transfers", True, cash, 2000, "sn-moss", 2000),
        ("one of 10 at 1 sd", True, spike(1.0), 2000, "sn-moss", 2000),
        ("one of 10 at 0.4 sd", True, spike(0.4), 300, "sn-moss", 300),
        ("one of 10 at 0.4 sd", True, spike(0.4), 300, "randomized", 300),
        ("one of 20 at 0.5 sd, control", True, twenty, 1000, "randomized", 10),
        ("one of 40 at 0.6 sd", False, spike(0.6, k=40), 800, "sn-moss", 800),
        ("one of 40 at 0.6 sd", False, spike(0.6, k=40), 800, "randomized", 8),
        ("one of 48 at 0.5 sd, control", False, many, 2400, "randomized", 12),
        ("24 graded arms, control", False, graded, 1500, "randomized", 6),
        ("multi-scale", False, dx.scenarios.multi_scale(), 1000, "sn-moss", 1000),
        ("8% against 5%, control", False, rates, 8000, "randomized", 16),
        ("exponential costs, 30% lower", False, costs, 600, "sn-moss", 600),
    ]  # fmt: skip
    for name, tuned, world, horizon, policy, waves in cases:
        design = {"horizon": horizon, "policy": policy, "waves": waves}
        found = run(world, (name, design), 1500, **design)
        null = run(world.null(), (name, design, 0), 600, **design)
        yield {"scenario": name, "tuned": tuned, **design} | _pair(found, null)


def futility() -> Iterator[Row]:
    """What the advice to give up costs when one arm works, and what it saves when none does."""
    sizes = {4: (540, 0.4), 8: (1000, 0.3), 20: (2400, 0.3), 50: (2400, 0.4)}
    for arms, (horizon, effect) in sizes.items():
        world = with_control([effect] + [0] * (arms - 1))
        for waves in (2, 3, 5, 10, horizon):
            design = {"horizon": horizon, "policy": "randomized", "waves": waves}
            reps = 1000 if waves < horizon else 300
            patient, advised = (run(world, design, reps, up, **design) for up in (False, True))
            null = run(world.null(), (design, 0), 200, True, **design)
            yield {
                "arms": arms,
                "horizon": horizon,
                "waves": waves,
                "reps": reps,
                "good": patient["good"],
                "cost": patient["good"] - advised["good"],
                "saved": 1 - null["units"] / horizon,
            }


def _one_good(null: dx.Scenario, arm: int) -> dx.Scenario:
    """The same arms with one of them 0.3 sd better, or as near as the bounds allow."""
    mean, sd = (null.arms[column].to_numpy() for column in ("mean", "sd"))
    sign = -1 if truth_of(null).hypothesis.sign < 0 else 1
    room = np.inf if null.bounds is None else abs(null.bounds[sign > 0] - mean[arm]) / 2
    return null.with_means(mean + sign * min(0.3 * sd[arm], room) * (np.arange(len(mean)) == arm))


def _controlled(outcome: str, k: int) -> dx.Scenario:
    shape, labels = OUTCOMES[outcome], {"labels": range(k + 1), "control": 0}
    if shape is None:
        sds = np.roll(np.geomspace(0.3, 3, k + 1), k // 2) if "unequal" in outcome else 1.0
        return dx.Scenario.normal(np.zeros(k + 1), sds, **labels)
    alternative = "less" if outcome.startswith("-") else "greater"
    return dx.Scenario.from_distributions([shape] * (k + 1), alternative=alternative, **labels)


def _drifting(null: dx.Scenario) -> dx.Scenario:
    """A drift of 2 sd, or for a bounded outcome as much as its bounds allow."""
    mean, sd = null.arms["mean"].iloc[0], null.arms["sd"].iloc[0]
    if null.bounds == (0, 1) and np.isclose(sd * sd, mean * (1 - mean)):
        return null.with_drift(min(2 * sd, 0.4) * (1 if mean <= 0.5 else -1))
    return null.with_drift(2 * sd)


def _nulls(outcome: str) -> Iterator[tuple[str, dx.Scenario, Row]]:
    """The designs in which `outcome` is tried."""
    ten, fifty = (scenario(Cell(outcome, k, 0, "")) for k in (10, 50))
    yield "10 arms", ten, {"horizon": 250}
    yield "10 arms, greedy", ten, {"horizon": 250, "policy": POLICIES["greedy"]}
    yield "10 arms, one good", _one_good(ten, 0), {"horizon": 300}
    yield "10 arms, five waves", ten, {"horizon": 500, "policy": "randomized", "waves": 5}
    yield "10 arms, one look", ten, {"horizon": 250, "policy": "round-robin", "waves": 1}
    yield "50 arms", fifty, {"horizon": 500}
    four, drawn = _controlled(outcome, 4), {"horizon": 300, "policy": "randomized"}
    yield "control", four, drawn
    yield "control, one good", _one_good(four, 1), drawn | {"waves": 5}
    yield "control, one look", four, drawn | {"waves": 1}
    try:
        drifting = _drifting(four)
    except dx.InputError:  # the outcome has bounds that a drift would break
        return
    yield "drift", drifting, drawn
    yield "drift, five waves", drifting, drawn | {"waves": 5}
    yield "drift, sn-moss", drifting, {"horizon": 300}


def calibration() -> Iterator[Row]:
    """The family-wise error under global and partial nulls."""
    for outcome in OUTCOMES:
        for name, world, design in _nulls(outcome):
            wrong = run(world, (outcome, name), 1000, **design)["wrong"]
            yield {"outcome": outcome, "design": name, "reps": 1000, "wrong": wrong}


def _largest_power(z: np.ndarray, k: int, shared: float) -> float:
    """How often the largest of `k` normals, with the correlation `shared`, is significant."""
    x, weight = np.polynomial.hermite_e.hermegauss(60)

    def size(c: float) -> float:
        below = special.ndtr((c - np.sqrt(shared) * x) / np.sqrt(1 - shared)) ** k
        return 1 - below @ weight / weight.sum() - 0.05

    return float((z.max(axis=1) > optimize.brentq(size, 1, 5)).mean())


def one_look() -> Iterator[Row]:
    """A fixed design's power, beside Dunnett's test with known variance and the pooled test."""
    size, reps = 100, 4000
    for control in (True, False):
        for k in (5, 20):
            for working, count in {"none": 0, "one": 1, "half": k // 2, "all": k}.items():
                # The effect at which the better test has a power of about 0.7.
                spread, reach = np.sqrt((1 + control) / size), {"one": 2.9, "half": 2.0, "all": 1.6}
                shrink = 1 if control or count < 2 else 1.5 / count**0.5 * (k / count) ** 0.25
                effects = spread * reach.get(working, 0) * min(shrink, 1) * (np.arange(k) < count)
                world = with_control(list(effects)) if control else dx.Scenario.normal(effects)
                sim = dx.simulate(
                    world,
                    horizon=size * (k + control),
                    policy=dx.policies.Randomized(control_share=1 / (k + 1)),
                    tests=["winner", "pooled-predictable"],
                    waves=1,
                    reps=reps,
                    seed=_seed(control, k, working),
                    n_jobs=1,
                    progress=False,
                )
                means = np.random.default_rng(k).normal(0, size**-0.5, (100_000, k + 1))
                z = (means[:, 1:] + effects - control * means[:, :1]) / spread
                case = {"control": control, "arms": k, "working": working, "reps": reps}
                yield case | dict(sim.power) | {"dunnett": _largest_power(z, k, control / 2)}


def save(table: Any) -> None:
    found = pd.DataFrame(table())
    found.round(4).to_csv(RESULTS / f"winner_{table.__name__}.csv", index=False)
    print(found.round(3).to_string(), flush=True)


def main() -> None:
    for table in (tailor, stopping, futility, one_look, calibration):
        save(table)
