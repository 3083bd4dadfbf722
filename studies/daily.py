"""A year of daily looks at a table of totals: wrong names at a null and at the edge of a margin."""

import zlib
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import demoexp as dx
from demoexp._method.core.logs import make_log
from demoexp._method.core.summaries import no_outcomes
from demoexp._workflow.analysis.next_wave import next_shares
from studies import RESULTS

ARMS = ["usual", "a", "b", "c", "d"]
DAYS = 365
VISITORS = 1000  # a day
REPS = 1000


@dataclass(frozen=True)
class Year:
    """A truth, and the study that watches it. Each tuple has an entry for each arm."""

    outcome: dx.Outcome
    buying: tuple[float, ...]
    price: tuple[float, ...] | None = None  # the mean of a log-normal with a log-sd of 1
    leaving: tuple[float, ...] = (0.01,) * 5  # the season moves these up and down together
    guardrail: dx.Outcome | None = None
    good: tuple[str, ...] = ()
    horizon: int | None = DAYS * VISITORS


def years() -> dict[str, Year]:
    bought = dx.Outcome("bought")
    spent = dx.Outcome("spent", bounds=(0, None))
    left = dx.Outcome("left", alternative="less", threshold=-0.004)
    null = Year(bought, (0.03,) * 5)
    winner = Year(bought, (0.03, 0.034, 0.03, 0.03, 0.03), good=("a",))
    shapes = Year(spent, (0.01, 0.05, 0.05, 0.02, 0.01), price=(100, 20, 20, 50, 100))
    return {
        "conversions, null": null,
        "conversions, null, no horizon": replace(null, horizon=None),
        "revenue of different shapes, null": shapes,
        "conversions at the edge of a 5% lift": Year(
            replace(bought, lift=0.05), (0.03, *[0.0315] * 4)
        ),
        "revenue at the edge of a 5% lift": replace(
            shapes, outcome=replace(spent, lift=0.05), price=(100, 21, 21, 52.5, 105)
        ),
        "all arms sell more, at the edge of a guardrail": Year(
            bought, (0.03, *[0.045] * 4), leaving=(0.01, *[0.014] * 4), guardrail=left
        ),
        "two arms at that edge, two harmless and useless": Year(
            bought,
            (0.03, 0.045, 0.045, 0.03, 0.03),
            leaving=(0.01, 0.014, 0.014, 0.01, 0.01),
            guardrail=left,
        ),
        "one arm converts 3.4% against 3%": winner,
        "the same, no horizon": replace(winner, horizon=None),
    }


def traffic(year: Year, study: dx.Study, reps: int, rng: np.random.Generator) -> pd.DataFrame:
    """Daily totals under the study's own shares, rounded to whole per cents."""
    design = study.hypothesis(year.outcome).design(DAYS * VISITORS, study.alpha)
    seen = no_outcomes(design, reps, instant=True)
    shape = seen.n.shape
    sums = np.zeros((2, *shape))
    days = []
    for day in range(DAYS):
        season = (1 + 0.3 * np.sin(2 * np.pi * day / 7)) * (1 + 0.5 * day / DAYS)
        shares = next_shares(study.method.policy, [seen], np.ones(shape, dtype=bool)).round(2)
        users = rng.multinomial(VISITORS, shares / shares.sum(axis=1, keepdims=True))
        bought = rng.binomial(users, season * np.array(year.buying))
        left = rng.binomial(users, np.array(year.leaving) + 0.005 * (season - 1))
        today = np.array([bought, bought], dtype=float)
        if year.price is not None:
            cell = np.repeat(np.arange(bought.size), bought.ravel())
            paid = np.array(year.price)[cell % len(ARMS)] * rng.lognormal(-0.5, 1, len(cell))
            today = np.array([np.bincount(cell, paid**p, bought.size) for p in (1, 2)])
            today = today.reshape(2, *shape)
        sums += today
        seen.n += users
        seen.mean[:] = sums[0] / seen.n
        seen.squares[:] = sums[1] - seen.n * seen.mean**2
        columns = {"users": users, "left": left, year.outcome.name: today[0], "squares": today[1]}
        table = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        days.append(table.assign(rep=table.index // len(ARMS), day=day, arm=ARMS * reps))
    return pd.concat(days, ignore_index=True)


def watch(name: str, year: Year, reps: int) -> dict[str, object]:
    """The last day's result covers every look before it, since a name is never taken back."""
    guardrails = [year.guardrail] if year.guardrail else []
    study = dx.Study(
        ARMS, control="usual", outcome=year.outcome, guardrails=guardrails, horizon=year.horizon
    )
    tables = traffic(year, study, reps, np.random.default_rng(zlib.crc32(name.encode())))
    columns = ["day", "arm", "users", *(outcome.name for outcome in study.measured)]
    squares = {"spent": "squares"} if year.price else None
    results = [
        study.analyze(
            table[[*columns, *(squares or {}).values()]],
            time="day",
            trials="users",
            squares=squares,
        )
        for _, table in tables.groupby("rep")
    ]
    stops = [result.stop or DAYS * VISITORS for result in results]
    return {
        "scenario": name,
        "reps": reps,
        "wrong": np.mean([bool(set(result.winners) - set(year.good)) for result in results]),
        "good": np.mean([bool(set(result.winners) & set(year.good)) for result in results]),
        "days": np.mean(stops) / VISITORS,
    }


def within_days(reps: int) -> dict[str, object]:
    """Three long days of normal outcomes, looked at seven times in each."""
    rng = np.random.default_rng(0)
    test = dx.Study(ARMS[:2], control="usual", horizon=2100).method.test
    outcome = rng.normal(size=(reps, 2100))
    wrong = np.zeros(reps, dtype=bool)
    for rows in range(100, 2101, 100):
        design = {"control": np.zeros(2, dtype=int), "horizon": 2100, "batch_size": 700}
        log = make_log(np.arange(rows) % 2, outcome[:, :rows], **design)
        wrong |= test.evaluate(log).pvalue <= 0.05
    return {"scenario": "null, seven looks within each day", "reps": reps, "wrong": wrong.mean()}


def main() -> None:
    rows = [within_days(4 * REPS)]
    for name, year in years().items():
        rows.append(watch(name, year, REPS // 4 if year.good else REPS))
        print(rows[-1], flush=True)
    pd.DataFrame(rows).round(4).to_csv(RESULTS / "daily.csv", index=False)
