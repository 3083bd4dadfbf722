"""Slips with a daily table that would otherwise give a false winner in silence."""

import numpy as np
import pandas as pd
import pytest

import demoexp as dx

STUDY = dx.Study(["usual", "new"], control="usual", outcome="sales")
COUNTS = {"time": "day", "trials": "users"}


def daily(rng, rates, users=2000):
    """A table from rates of shape (days, 2)."""
    days = len(rates)
    table = pd.DataFrame({"day": np.arange(2 * days) // 2, "arm": STUDY.arms * days})
    table["users"] = np.broadcast_to(users, (days, 2)).ravel()
    return table.assign(sales=rng.binomial(table["users"], np.ravel(rates)))


def said(result):
    return " ".join(result.warnings)


def test_totals_without_trials_are_pointed_out():
    table = daily(np.random.default_rng(0), np.full((60, 2), 0.05), users=[600, 1400])
    assert "trials=" in said(STUDY.analyze(table, time="day"))
    units = table.drop(columns="users").assign(row=table.index)
    assert "trials=" not in said(STUDY.analyze(units, time="day"))


@pytest.mark.parametrize("missing", [[5], [0, 1, 2, 3, 4, 5]])
def test_a_gap_in_running_totals_is_not_an_effect(missing):
    rates = np.full((14, 2), 0.05)
    rates[missing] = 0.3
    table = daily(np.random.default_rng(0), rates)
    running = table.assign(**table.groupby("arm")[["users", "sales"]].cumsum())
    new = table["arm"] == "new"
    gappy = running[~(new & table["day"].isin(missing))]
    result = STUDY.analyze(gappy, cumulative=True, **COUNTS)
    dated = STUDY.analyze(table[~(new & table["day"].isin([*missing, 6]))], **COUNTS)
    assert result.pvalue == pytest.approx(dated.pvalue) and result.n == dated.n
    assert not result.winners and "cannot be dated" in said(result)


def test_copied_rows_are_pointed_out_within_strata_too():
    table = daily(np.random.default_rng(0), np.full((7, 2), 0.05))
    table = pd.concat([table.assign(site=site) for site in "AB"], ignore_index=True)
    study = dx.Study(STUDY.arms, control="usual", outcome="sales", strata="site")
    assert "copies" not in said(study.analyze(table, **COUNTS))
    assert "copies" in said(study.analyze(pd.concat([table, table]), **COUNTS))


def test_days_check_the_precision_that_totals_claim():
    rng = np.random.default_rng(0)
    season = 1 + 0.5 * np.sin(np.arange(30))[:, None]
    for rates in (season * [0.05, 0.07], season * 0.05 + [0, 0.02]):
        table = daily(rng, rates, users=200_000)
        assert not STUDY.analyze(table, **COUNTS).warnings
    table = daily(rng, np.tile([0.02, 0.04], (30, 1)))
    assert "squares=" in said(STUDY.analyze(table.assign(sales=6 * table["sales"]), **COUNTS))
    weekly = table.groupby("arm")[["users", "sales"]].rolling(7, min_periods=1).sum().droplevel(0)
    assert "rolling" in said(STUDY.analyze(table.assign(**weekly), **COUNTS))


def test_a_guardrail_passed_on_few_events_is_doubted():
    rng = np.random.default_rng(0)
    table = daily(rng, np.tile([0.1, 0.3], (10, 1)), users=100)
    costs = 20 + (rng.random((20, 100)) < 0.03) * rng.lognormal(3, 1, (20, 100))
    table = table.assign(cost=costs.sum(axis=1), cost2=(costs**2).sum(axis=1))
    cost = dx.Outcome("cost", alternative="less", threshold=-5)
    study = dx.Study(STUDY.arms, control="usual", outcome="sales", guardrails=[cost])
    result = study.analyze(table, squares={"cost": "cost2"}, **COUNTS)
    assert result.winners and "Guardrail 'cost'" in said(result)


def test_totals_with_rare_refunds_are_doubted():
    rng = np.random.default_rng(0)
    table = daily(rng, np.zeros((10, 2)), users=100)
    paid = rng.choice([-200, 0, 300], (20, 100), p=[0.005, 0.985, 0.01])
    paid[1::2] = rng.choice([0, 40], (10, 100))
    table = table.assign(sales=paid.sum(axis=1), squares=(paid**2).sum(axis=1))
    result = STUDY.analyze(table, squares="squares", **COUNTS)
    assert result.winners and "refunds" in said(result)
