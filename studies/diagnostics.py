"""How often the diagnostics speak: on logs that fool a test, on other faults, and on clean logs.

Every log goes through `demoexp.analyze`, as a user's would. `main` saves the rates for
nbs/studies/13_diagnostics.ipynb, and tests/test_diagnostics.py runs a few logs of each kind.
"""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from tqdm import tqdm

import demoexp as dx
from demoexp._method.core.logs import Design
from demoexp._method.policies.rollout import rollout
from demoexp._method.registry import as_policy
from studies import RESULTS

REPS = {"fooling": 200, "faulty": 50, "clean": 150}
CURED = 50  # how many logs of each kind are analysed again with the cure
Logs = Callable[[Generator, int], Iterator[pd.DataFrame]]
Outcomes = Callable[[Generator, Any], Any]  # from each unit's effect in sds


@dataclass(frozen=True)
class Case:
    """A kind of log, how it is analysed, and what to change if it draws the warning `sign`."""

    logs: Logs
    arguments: dict[str, Any]
    sign: str = ""
    cure: dict[str, Any] = field(default_factory=dict)
    mend: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame.copy


def each(make: Callable[..., pd.DataFrame], **options: Any) -> Logs:
    """Logs that are drawn one at a time."""
    return lambda rng, reps: (make(rng, **options) for _ in range(reps))


def normal(rng: Generator, effect: Any) -> Any:
    return rng.normal(effect)


def binary(rng: Generator, effect: Any) -> Any:
    return 1.0 * (rng.random(np.shape(effect)) < 0.3 + 0.46 * effect)


def skewed(rng: Generator, effect: Any) -> Any:
    return rng.lognormal(effect)


def spending(rng: Generator, effect: Any) -> Any:
    return (rng.random(np.shape(effect)) < 0.1) * rng.lognormal(3 + effect)


def with_extras(rng: Generator, log: pd.DataFrame) -> pd.DataFrame:
    """The log with an id and the ordinary columns of a survey."""
    n = len(log)
    return log.assign(
        respondent=rng.permutation(n) + 1000,
        age=rng.integers(18, 80, n),
        sex=rng.choice(["f", "m"], n),
        region=rng.choice([f"R{at}" for at in range(12)], n),
        children=rng.poisson(2, n),
        income=rng.lognormal(9, 0.7, n).round(),
        tenure=rng.integers(365, size=n),
        bmi=rng.normal(25, 4, n).round(1),
    )


def adaptive(
    policy: str, effects: list[float], units: int, outcomes: Outcomes = normal, *,
    threshold: float | None = None, wave: int = 1, drift: float = 0.0,
) -> Logs:  # fmt: skip
    """Logs of one of our policies. Without a threshold, arm 0 is the control."""

    def logs(rng: Generator, reps: int) -> Iterator[pd.DataFrame]:
        k, means = len(effects), np.array(effects)
        design = Design(
            np.full(k, threshold or 0.0),
            units,
            bounds=(0, 1) if outcomes is binary else None,
            control=np.zeros(k, dtype=int) if threshold is None else None,
        )
        log = rollout(
            as_policy(policy), design, lambda arm, gone: outcomes(rng, means[arm] + drift * gone),
            rng, reps=reps, batch_size=wave,
        )  # fmt: skip
        for at in range(reps):
            frame = pd.DataFrame({"arm": log.arm[at], "outcome": log.outcome[at]})
            if wave > 1:
                frame["wave"] = log.batch
            if log.probability is not None:
                frame[[f"probability_{arm}" for arm in range(k)]] = log.probability[at]
            yield with_extras(rng, frame)

    return logs


def trial(
    rng: Generator, shares: list[float], units: int, outcomes: Outcomes = normal,
    effect: float = 0.0, drift: float = 0.0,
) -> pd.DataFrame:  # fmt: skip
    """A fixed design whose last arm has the effect."""
    arm = rng.choice(len(shares), units, p=shares)
    shift = effect * (arm == len(shares) - 1) + drift * np.linspace(0, 1, units)
    return with_extras(rng, pd.DataFrame({"arm": arm, "outcome": outcomes(rng, shift)}))


@cache
def survey() -> pd.DataFrame:
    """The 44 largest villages of Thornton (2008), and who collected a test result."""
    from causaldata import thornton_hiv

    people = thornton_hiv.load_pandas().data.dropna(subset=["got", "villnum"])
    largest = people["villnum"].value_counts().index[:44]
    people = people[people["villnum"].isin(largest)]
    return people.rename(columns={"got": "outcome"}).reset_index(drop=True)


def placebo(rng: Generator, by_village: bool) -> pd.DataFrame:
    people = survey()
    unit = pd.factorize(people["villnum"])[0] if by_village else np.arange(len(people))
    return people.assign(arm=rng.permutation(unit.max() + 1)[unit] % 2)


def ramp(rng: Generator, rise: float = 0.1, start: float = 0.1) -> pd.DataFrame:
    late = np.arange(2000) >= 1000
    return pd.DataFrame({
        "timestamp": pd.date_range("2024-03-04", periods=2000, freq="604800ms"),
        "arm": 1 * (rng.random(2000) < np.where(late, 0.5, start)),
        "outcome": 1 * (rng.random(2000) < 0.1 + rise * late),
        "phase": 1 * late,
    })  # fmt: skip


def village_ramp(rng: Generator, rise: float = 1.0, effect: float = 0.0) -> pd.DataFrame:
    """A hundred villages of five, with a ramp from 10% to 50%. The rise is in village sds."""
    phase, village = np.arange(100) // 50, np.arange(500) // 5
    arm = 1 * (rng.random(100) < 0.1 + 0.4 * phase)
    outcome = rng.normal(rng.normal(rise * phase + effect * arm)[village])
    return pd.DataFrame(
        {"village": village, "arm": arm[village], "outcome": outcome, "phase": phase[village]}
    )


def shuffled_ramp(rng: Generator) -> pd.DataFrame:
    return ramp(rng).sample(frac=1, random_state=rng)


def late_arm(rng: Generator, step: float = 0.5, order: int = 1) -> pd.DataFrame:
    """A third arm is there for the second half only, or with `order` -1 for the first."""
    phase = np.arange(600) // 300
    present = phase[::order]
    outcome = rng.normal(step * present)
    return pd.DataFrame({"arm": rng.integers(2 + present), "outcome": outcome, "phase": phase})


def listed_thrice(rng: Generator, column: str = "user_id", arms: int = 2) -> pd.DataFrame:
    users = pd.DataFrame({column: rng.choice(10**5, 400, replace=False)})
    users = users.assign(arm=rng.integers(arms, size=400), outcome=rng.normal(size=400))
    return pd.concat([users] * 3, ignore_index=True).sample(frac=1, random_state=rng)


def sessions(rng: Generator, differ: bool = True) -> pd.DataFrame:
    trials = rng.geometric(0.1, 400)
    clicks = rng.binomial(trials, rng.beta(1, 4, 400) if differ else 0.2)
    users = pd.DataFrame({"arm": rng.integers(2, size=400), "clicks": clicks, "sessions": trials})
    return with_extras(rng, users)


def daily_counts(
    rng: Generator, days: int = 14, growth: float = 1.0, running: bool = False
) -> pd.DataFrame:
    """Three arms' visitors and buyers by day, with a weekly cycle in the rate."""
    day = np.arange(days)
    users = rng.poisson(500 * growth**day, (3, days))
    bought = rng.binomial(users, 0.1 + 0.01 * np.sin(2 * np.pi * day / 7))
    if running:
        users, bought = users.cumsum(axis=1), bought.cumsum(axis=1)
    table = pd.DataFrame({"day": np.tile(day, 3), "arm": np.repeat(range(3), days)})
    return table.assign(users=users.ravel(), outcome=bought.ravel())


def rounding(rng: Generator) -> pd.DataFrame:
    return pd.DataFrame({"arm": 0, "outcome": rng.permutation([0.1 + 0.2, 0.3] * 15)})


def switcher(rng: Generator) -> pd.DataFrame:
    log = trial(rng, [0.5, 0.5], 400).rename(columns={"respondent": "x"})
    again = log.sample(3, random_state=rng)
    return pd.concat([log, again.assign(arm=1 - again["arm"])], ignore_index=True)


def typo(rng: Generator) -> pd.DataFrame:
    log = trial(rng, [0.5, 0.5], 200, effect=0.8)
    log.loc[rng.choice(np.flatnonzero(log["arm"] == 0)), "outcome"] = 270.0
    return log


def holdout(rng: Generator) -> pd.DataFrame:
    arm = 1 * (rng.random(2000) > 0.1)
    spent = (rng.random(2000) < 0.05) * rng.lognormal(3, 1.5, 2000)
    return pd.DataFrame({"arm": arm, "outcome": spent * 10.0**arm})


def in_periods(log: pd.DataFrame) -> pd.DataFrame:
    return log.assign(period=np.arange(len(log)) * 20 // len(log))


CONTROL, FIXED = {"control": 0}, {"control": 0, "design": "fixed"}
TIMED, PHASES, WINNER = {"time": "timestamp"}, {"time": "phase"}, {"test": "winner"}
POOLED = FIXED | {"test": "pooled-predictable"}
VILLAGES = FIXED | {"cluster": "village"}
COUNTS = FIXED | {"outcome": "clicks", "trials": "sessions"}
DAILY = FIXED | {"trials": "users", "time": "day"}
RUNNING = partial(Case, arguments=DAILY, sign="cumulative=True", cure={"cumulative": True})
HALVES, NULL, SPIKE = [0.5, 0.5], [0.0] * 5, [0, 0, 0, 0, 0.3]
DRIFTING = adaptive("sn-moss", [-0.1 / 0.46] * 5, 1000, binary, drift=0.3 / 0.46)

# No arm works in any of these.
FOOLING = {
    "placebo by village": Case(
        each(placebo, by_village=True), FIXED, "cluster='villnum'", {"cluster": "villnum"}
    ),
    "ramp-up": Case(each(ramp), CONTROL | TIMED, "drift", PHASES),
    "ramp-up, fixed": Case(each(ramp), POOLED | TIMED, "drift", {"strata": "phase"}),
    "ramp-up, fixed, rows shuffled": Case(each(shuffled_ramp), FIXED, "drift", TIMED | WINNER),
    "ramp-up from 35%": Case(each(ramp, start=0.35), POOLED | TIMED, "drift", PHASES),
    "ramp-up, rates from 10% to 14%": Case(each(ramp, rise=0.04), POOLED | TIMED, "drift", PHASES),
    "ramp-up of 100 villages": Case(each(village_ramp), VILLAGES, "drift", PHASES),
    "third arm joins": Case(each(late_arm), CONTROL, "joined late", WINNER),
    "third arm joins, max-log": Case(
        each(late_arm), CONTROL | {"test": "max-log"}, "joined late", PHASES
    ),
    "third arm leaves, max-log": Case(
        each(late_arm, order=-1), CONTROL | {"test": "max-log"}, "drift", PHASES
    ),
    "users listed three times": Case(
        each(listed_thrice), CONTROL, "cluster='user_id'", {"cluster": "user_id"}
    ),
    "the same, one arm, column `x`": Case(
        each(listed_thrice, column="x", arms=1), {"threshold": 0}, "cluster='x'", {"cluster": "x"}
    ),
    "clicks of users who differ": Case(
        each(sessions), COUNTS, "cluster='respondent'", {"cluster": "respondent"}
    ),
    "running totals": RUNNING(each(daily_counts, running=True)),
    "running totals of four days": RUNNING(each(daily_counts, days=4, running=True)),
    "sn-moss under drift, betting": Case(
        DRIFTING, CONTROL | {"test": "betting"}, "drift", {"time": "period"}, in_periods
    ),
    **{
        f"rounding error, {test}": Case(
            each(rounding), {"threshold": 0.3, "test": test}, "rounding"
        )
        for test in ("pooled-plugin", "bonferroni")
    },
}

FOLLOWED = partial(Case, sign="followed the outcomes", cure={"design": "adaptive"})
FAULTY = {
    "sn-moss called fixed": FOLLOWED(adaptive("sn-moss", NULL, 500), FIXED),
    "the same, one arm works": FOLLOWED(
        adaptive("sn-moss", SPIKE, 500, threshold=0), {"threshold": 0, "design": "fixed"}
    ),
    "thompson in ten waves called fixed": FOLLOWED(
        adaptive("thompson", SPIKE, 1000, binary, wave=100), FIXED | {"time": "wave"}
    ),
    "ucb called fixed": FOLLOWED(adaptive("ucb", SPIKE, 500), FIXED),
    "45% of 2,000 where half were planned": Case(
        each(trial, shares=[0.55, 0.45], units=2000), FIXED | {"shares": {0: 1, 1: 1}},
        "shares=", {"shares": {0: 55, 1: 45}},
    ),
    "three ids of 400 in both arms": Case(
        each(switcher), FIXED, "two arms", mend=lambda log: log.drop_duplicates("x")
    ),
    "a typo hides an effect": Case(
        each(typo), FIXED, "One row decides", mend=lambda log: log[log["outcome"] != 270]
    ),
    "tenfold spending, ten control events": Case(each(holdout), CONTROL, "too few events"),
}  # fmt: skip

CLEAN = {
    "sn-moss, threshold": Case(adaptive("sn-moss", SPIKE * 2, 500, threshold=0), {"threshold": 0}),
    "sn-moss, control": Case(adaptive("sn-moss", NULL, 500), CONTROL),
    "sn-moss, control, 20 arms": Case(adaptive("sn-moss", SPIKE * 4, 1000), CONTROL),
    "sn-moss, control, binary": Case(adaptive("sn-moss", SPIKE, 1000, binary), CONTROL),
    "sn-moss, control, betting": Case(
        adaptive("sn-moss", NULL, 1000, binary), CONTROL | {"test": "betting"}
    ),
    "sn-moss, control, log-normal": Case(adaptive("sn-moss", SPIKE, 500, skewed), CONTROL),
    "sn-moss in waves": Case(adaptive("sn-moss", SPIKE, 500, wave=50), CONTROL | {"time": "wave"}),
    "sn-ucb, max-log": Case(adaptive("sn-ucb", SPIKE, 500), CONTROL | {"test": "max-log"}),
    "thompson, binary": Case(adaptive("thompson", SPIKE, 500, binary), CONTROL),
    "randomized and winner, under drift": Case(
        adaptive("randomized", SPIKE, 400, drift=1), CONTROL | WINNER | {"horizon": 400}
    ),
    "fixed, 60 units": Case(each(trial, shares=HALVES, units=60, effect=0.5), FIXED),
    "fixed, binary, planned shares": Case(
        each(trial, shares=[0.4, 0.3, 0.3], units=1000, outcomes=binary, effect=0.15),
        FIXED | {"shares": {0: 0.4, 1: 0.3, 2: 0.3}},
    ),
    "fixed, log-normal": Case(
        each(trial, shares=HALVES, units=200, outcomes=skewed, effect=0.3), FIXED
    ),
    "fixed, spending that is 90% zero": Case(
        each(trial, shares=HALVES, units=1000, outcomes=spending, effect=0.4), FIXED
    ),
    "fixed, steady shares under drift": Case(
        each(trial, shares=[0.25] * 4, units=1000, drift=1), FIXED
    ),
    "ramp-up without drift": Case(each(ramp, rise=0), POOLED | TIMED),
    "ramp-up of villages with an effect": Case(each(village_ramp, rise=0, effect=0.6), VILLAGES),
    "steady shares under drift, with an effect": Case(
        each(trial, shares=HALVES, units=200, effect=0.35, drift=2), FIXED
    ),
    "binomial counts": Case(each(sessions, differ=False), COUNTS),
    "daily counts": Case(each(daily_counts), DAILY),
    "daily counts that grow by 30% a day": Case(each(daily_counts, growth=1.3), DAILY),
    "three days that double": Case(each(daily_counts, days=3, growth=2), DAILY),
    "placebo by person": Case(each(placebo, by_village=False), FIXED),
}
CASES = {"fooling": FOOLING, "faulty": FAULTY, "clean": CLEAN}


def runs(kind: str, name: str, reps: int, seed: int = 0) -> pd.DataFrame:
    """For each log: the verdict and the warnings, and both again after the cure if there is one."""
    case, rows = CASES[kind][name], []
    rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
    for log in case.logs(rng, reps):
        result = dx.analyze(log, **case.arguments)
        said = " ".join(result.warnings)
        row = {"yes": result.reject, "warned": bool(said), "said": said}
        if case.sign:
            row |= {"named": case.sign in said, "unwarned_yes": result.reject and not said}
            row |= {"unwarned_no": not (result.reject or said)}
        if len(rows) < CURED and (case.cure or case.mend is not pd.DataFrame.copy):
            cured = dx.analyze(case.mend(log), **case.arguments | case.cure)
            row |= {"cured_yes": 1.0 * cured.reject, "cured_warned": 1.0 * bool(cured.warnings)}
            row |= {"cured_said": " ".join(cured.warnings)}
        rows.append(row)
    return pd.DataFrame(rows)


def main() -> None:
    """Measure every case on logs that no check was tried on, and save the rates."""
    cells = [(kind, name, REPS[kind]) for kind, cases in CASES.items() for name in cases]
    rates = [runs(*cell, seed=2).mean(numeric_only=True) for cell in tqdm(cells, "diagnostics")]
    table = pd.DataFrame(cells, columns=["kind", "log", "reps"]).join(pd.DataFrame(rates))
    table.to_csv(RESULTS / "diagnostics.csv", index=False, float_format="%.4g")
