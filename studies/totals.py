"""What is lost when a log is added up: `winner` on daily totals, beside the same units as rows.

Every experiment has one arm, a control or a threshold, and a fixed split. `main` saves the rates
for nbs/studies/16_totals.ipynb.
"""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from tqdm import tqdm

import demoexp as dx
from demoexp._method.core.logs import make_log
from demoexp._workflow.records.totals import Totals, apparent_limits, matching_units
from studies import RESULTS
from studies.nulls import NULLS, Null, Spending, log_normal

REPS = 500
UNITS = 4200
# The number of days, and the control's share.
LAYOUTS = {"one look": (1, 0.5), "14 days": (14, 0.5), "3 days, small control": (3, 0.2)}
# The nulls that were looked at while the made-up shape was chosen, and some that were not.
TUNED = [
    "revenue, log-sd 1",
    "revenue, price lists",
    "revenue, log-normal against normal",
    "revenue, base fee",
    "costs, log-sd 1, threshold",
]
FRESH = [
    "revenue, log-sd 1, 10% against 40%",
    "revenue, one price, 2% against 40%",
    "revenue, counts",
    "revenue, log-sd 2",
    "costs, log-sd 0.5",
    "costs, log-sd 1, 1% against 10%",
    "costs, declared cap",
    "costs, counts, threshold",
]
WORKING = {
    "normal": Null(stats.norm(5.08, 1), stats.norm(5, 1)),
    "normal, near zero": Null(stats.norm(0.18, 1), stats.norm(0.1, 1)),
    "waiting times": Null(stats.expon(scale=0.92), stats.expon(), "less"),
    "log-normal": Null(log_normal(1.12, 1), log_normal(1, 1)),
    "revenue, more buyers": Null(*(Spending(rate, log_normal(50, 1)) for rate in (0.09, 0.05))),
    "revenue, larger baskets": Null(*(Spending(0.2, log_normal(size, 1)) for size in (65, 50))),
    "costs, fewer claims": Null(*(Spending(x, log_normal(50, 1)) for x in (0.05, 0.09)), "less"),
}


def from_totals(drawn: list[np.ndarray], bounds: Any) -> np.ndarray:
    """The units that totals give, from each arm's outcomes by experiment, day and unit."""
    reps = len(drawn[0])
    cells = [(np.full(y.shape[:2], y.shape[2]), y.mean(2), y.std(2, ddof=1)) for y in drawn]
    totals = np.stack(cells, axis=-1).reshape(3, reps, -1)
    limits = [bounds or apparent_limits(Totals(*totals[:, at])) for at in range(reps)]
    units = np.empty((reps, UNITS))
    for each in set(limits):
        alike = [limit == each for limit in limits]
        _, values, counts = matching_units(Totals(*totals[:, alike].reshape(3, -1)), each)
        units[alike] = np.repeat(values, counts.astype(int)).reshape(-1, UNITS)
    return units


def compare(name: str, case: Null, layout: str, reps: int = REPS) -> dict[str, Any]:
    """How often each form names the arm, and by how much their scores differ near the boundary."""
    rng = np.random.default_rng(zlib.crc32(f"{name} {layout}".encode()))
    days, share = LAYOUTS[layout]
    daily = UNITS // days
    laws, sizes = [case.arm], [daily]
    asked: dict[str, Any] = {"threshold": case.arm.mean()}
    if case.control is not None:
        laws, sizes = [case.control, case.arm], [round(share * daily), round((1 - share) * daily)]
        asked = {"threshold": 0.0, "control": np.zeros(2, dtype=int)}
    drawn = [
        law.rvs(size=reps * days * n, random_state=rng).reshape(reps, days, n).astype(float)
        for law, n in zip(laws, sizes, strict=True)
    ]
    bounds = case.bounds and (case.bounds[0], case.bounds[1] or np.inf)
    forms = {
        "rows": np.concatenate(drawn, axis=2).reshape(reps, -1),
        "totals": from_totals(drawn, bounds),
    }
    sign = 1 if case.alternative == "greater" else -1
    asked |= {"threshold": sign * asked["threshold"], "fixed": days == 1, "batch_size": daily}
    asked["bounds"] = bounds and tuple(sorted(sign * bound for bound in bounds))
    arm = np.tile(np.repeat(range(len(sizes)), sizes), days)
    pvalues = {
        form: dx.tests.Winner().evaluate(make_log(arm, sign * y, **asked)).pvalue
        for form, y in forms.items()
    }
    rows, totals = (-special.ndtri(p.clip(1e-12, 0.5)) for p in pvalues.values())
    gap = (totals - rows)[(np.maximum(rows, totals) > 1) & (np.minimum(rows, totals) < 3)]
    return {
        **{form: np.mean(p <= 0.05) for form, p in pvalues.items()},
        "disagree": np.mean((pvalues["rows"] <= 0.05) != (pvalues["totals"] <= 0.05)),
        "z": gap.mean() if len(gap) else 0.0,
    }


def undeclared_floor(days: int, reps: int = 200) -> dict[str, Any]:
    """False winners through `Study.analyze` for a fixed fee of 20 with rare extras."""
    rng, null, daily = np.random.default_rng(days), NULLS["revenue, base fee"], UNITS // days // 2
    laws = [replace(law, noise=0.0) for law in (null.control, null.arm)]
    table = pd.DataFrame({"arm": np.repeat([0, 1], days), "day": np.tile(range(days), 2)})
    found = []
    for _ in range(reps):
        y = np.vstack([law.rvs(days * daily, rng).reshape(days, daily) for law in laws])
        table = table.assign(n=daily, mean=y.mean(axis=1), sd=y.std(axis=1, ddof=1))
        plain, floored = (
            dx.Study(
                arms=[0, 1], control=0, outcome=dx.Outcome("y", bounds=bounds), horizon=UNITS
            ).analyze(table, time="day")
            for bounds in (None, (20, None))
        )
        found.append((plain.reject, plain.reject and not plain.warnings, floored.reject))
    rates = dict(zip(("yes", "unwarned", "floored"), np.mean(found, axis=0), strict=True))
    return {"days": days, "reps": reps, **rates}


def main() -> None:
    """Compare the two forms on nulls and on arms that work, and save the rates."""
    nulls = {name: NULLS[name] for name in TUNED + FRESH}
    cells = [
        (kind, name, case, layout)
        for kind, cases in (("null", nulls), ("works", WORKING))
        for name, case in cases.items()
        for layout in LAYOUTS
    ]
    rows = [
        {"kind": kind, "case": name, "fresh": name in FRESH, "layout": layout, "reps": REPS}
        | compare(name, case, layout)
        for kind, name, case, layout in tqdm(cells, "totals")
    ]
    pd.DataFrame(rows).to_csv(RESULTS / "totals.csv", index=False, float_format="%.4g")
    floors = pd.DataFrame([undeclared_floor(14)])
    floors.to_csv(RESULTS / "totals_floor.csv", index=False, float_format="%.4g")
