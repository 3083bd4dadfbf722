"""A study's analysis and next wave, from the tables that users have."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import demoexp as dx

ARMS = ["usual", "a", "b", "c"]
TOTALS = {"time": "day", "trials": "users"}
GROUPS = {"all": {}, "women": {"sex": "F"}, "men": {"sex": "M"}}
LEFT = dx.Outcome("left", alternative="less", threshold=-0.01)


def people(n=1200, effect=0.0, seed=0, arms=ARMS):
    rng = np.random.default_rng(seed)
    log = pd.DataFrame({"arm": rng.permutation(np.resize(arms, n)), "sex": rng.choice([*"FM"], n)})
    return log.assign(outcome=rng.normal(10 + effect * (log["arm"] == "a")))


def days(count, bought, left=(0.02,) * 4, users=1000, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"day": np.repeat(range(count), 4), "arm": ARMS * count, "users": users})
    rates = {"bought": bought, "left": left}
    return table.assign(**{x: rng.binomial(users, np.tile(rates[x], count)) for x in rates})


def said(result):
    return " ".join(result.warnings + result.notes)


@pytest.mark.parametrize("test", [None, "winner"])
def test_half_a_wave_gives_no_verdict(test):
    study = dx.Study(ARMS, control="usual", waves=[800, 800], test=test)
    log = people(800, effect=1).assign(day=np.arange(800) // 200)
    half = study.next_wave(log[:400], time="day")
    assert not half.stop and not half.result.reject and (half.number, half.size) == (1, 400)
    assert "waves=[400, 800]" in said(half.result)
    whole = study.analyze(log, time="day")
    assert whole.winners == ["a"] and whole.stop == 800 and not whole.warnings


def test_the_advised_cure_for_a_short_last_wave_gives_a_verdict():
    study = dx.Study(ARMS, control="usual", waves=[400, 800], keep=[1])
    second = people(700, 0.3, arms=ARMS[:2]).assign(wave=2)
    log = pd.concat([people(400, 0.3, seed=2).assign(wave=1), second])
    short = study.analyze(log, time="wave")
    assert not short.finished and "waves=[400, 700]" in said(short) and "keep=[1]" in said(short)
    declared = dataclasses.replace(study, waves=[400, 700], horizon=None)
    assert declared.analyze(log, time="wave").winners == ["a"]


def test_waves_that_ran_over_do_not_eat_the_last_one():
    study = dx.Study(ARMS, control="usual", waves=[400, 400], keep=[3])
    wave = study.next_wave(people(900, seed=1).assign(wave=1), time="wave")
    assert wave.reason != "spent" and wave.number == 2


def test_a_log_that_broke_its_caps_is_refused():
    study = dx.Study(ARMS, control="usual", waves=[400, 400], keep=[1])
    with pytest.raises(dx.InputError, match="Wave 2"):
        study.analyze(people(800))


def test_a_covariate_sharpens_the_first_wave_too():
    log = people(800)
    log["before"] = log["outcome"] + people(800, seed=1)["outcome"] / 3
    log["outcome"] += 0.25 * (log["arm"] == "a")
    study = dx.Study(ARMS, control="usual", waves=[800, 800], covariates="before")
    assert study.analyze(log).winners == ["a"]
    assert not dataclasses.replace(study, covariates=()).analyze(log).reject


def test_a_drift_between_the_rosters_of_a_wave_is_no_effect():
    early = people(400, arms=["usual"] * 5 + ARMS[1:]).assign(day=1)
    late = people(400, arms=["a"] * 4 + ARMS, seed=1).assign(day=2)
    log = pd.concat([early, late.assign(outcome=late["outcome"] + 5)])
    for test in (None, "winner"):
        result = dx.Study(ARMS, control="usual", waves=[800, 800], test=test).analyze(
            log, time="day"
        )
        assert result.n == 800 and not result.reject and abs(result.arms.loc["a", "effect"]) < 0.4


@pytest.mark.parametrize("waves", [1, [2400, 600], None])
def test_a_winner_is_an_arm_in_a_subgroup_on_an_outcome(waves):
    log = people(2400)
    log["saved"] = people(2400, seed=1)["outcome"] + log.eval("arm == 'b' and sex == 'F'")
    log.loc[::5, "outcome"] = np.nan
    study = dx.Study(ARMS, control="usual", outcome=["outcome", "saved"], group=GROUPS, waves=waves)
    result = study.analyze(log, missing="drop")
    assert {("b", "women", "saved")} <= set(result.winners)
    assert set(result.winners) <= {("b", "women", "saved"), ("b", "all", "saved")}
    assert "'b' beats the control in the subgroup 'women' on 'saved'" in result.verdict
    women = log[log["sex"] == "F"].groupby("arm")
    for name in ("outcome", "saved"):
        table = result.arms.xs(("women", name), level=(1, 2)).sort_index()
        assert_allclose(table[["n", "mean"]], women[name].agg(["count", "mean"]))


def test_subgroups_share_alpha():
    log = people(effect=0.25)
    alone = dx.Study(ARMS, control="usual", waves=1).analyze(log)
    among = dx.Study(ARMS, control="usual", waves=1, group=GROUPS).analyze(log)
    assert_allclose(among.arms.loc[("a", "all"), "pvalue"], 3 * alone.arms.loc["a", "pvalue"])


def test_guardrails_pass_fail_or_stay_undecided():
    table = days(30, bought=(0.1, 0.13, 0.13, 0.13), left=(0.02, 0.02, 0.03, 0.08))
    wave = dx.Study(ARMS, control="usual", outcome="bought", guardrails=LEFT).next_wave(
        table, **TOTALS
    )
    result = wave.result
    assert result.arms["guardrails"].tolist() == ["", "passed", "undecided", "failed"]
    assert result.winners == ["a"] and "'c' failed" in result.verdict
    assert wave.shares["c"] == 0 and wave.shares.sum() == pytest.approx(1)
    assert json.loads(json.dumps(wave.to_dict(), allow_nan=False))["reason"] == "won"


def test_without_a_margin_only_evident_harm_blocks_and_it_does_so_in_hindsight():
    harm = dx.Outcome("left", alternative="less")
    study = dx.Study(ARMS, control="usual", outcome="bought", guardrails=harm)
    table = days(40, bought=(0.1, 0.2, 0.2, 0.1), left=(0.02, 0.02, 0.027, 0.02))
    assert study.analyze(table[:4], **TOTALS).winners == ["a", "b"]
    assert study.analyze(table, **TOTALS).winners == ["a"]


def test_a_study_whose_arms_all_do_harm_is_hopeless():
    table = days(8, bought=(0.1, 0.2, 0.2, 0.2), left=(0.02, 0.08, 0.08, 0.08))
    wave = dx.Study(ARMS, control="usual", outcome="bought", guardrails=LEFT).next_wave(
        table, **TOTALS
    )
    assert wave.reason == "hopeless" and wave.shares["usual"] == 1 and not wave.result.reject


@pytest.mark.parametrize(
    ("alternative", "effect", "factor"), [("greater", 0.7, 1.05), ("less", -0.7, 0.95)]
)
def test_a_lift_is_a_contrast_with_the_scaled_control(alternative, effect, factor):
    log = people(800, effect, arms=ARMS[:2])
    study = dx.Study(ARMS[:2], control="usual", lift=0.05, alternative=alternative, waves=1)
    row = study.analyze(log).arms.loc["a"]
    own, control = (log.loc[log["arm"] == arm, "outcome"] for arm in ("a", "usual"))
    welch = stats.ttest_ind(own, factor * control, equal_var=False, alternative=alternative)
    assert_allclose(stats.norm.isf(row["pvalue"]), abs(welch.statistic), rtol=0.02)
    assert_allclose(row["effect"], own.mean() - control.mean())
    for bound, side in ((row["lift_lower"], "greater"), (row["lift_upper"], "less")):
        at_bound = stats.ttest_ind(own, (1 + bound) * control, equal_var=False, alternative=side)
        assert 0.035 < at_bound.pvalue < 0.055


def test_arms_that_do_nothing_show_no_lift():
    study = dx.Study(ARMS, control="usual", outcome="bought", lift=0.2)
    assert study.analyze(days(30, (0.1,) * 4), **TOTALS).arms["lift"].abs().max() < 0.06


def test_a_study_with_no_horizon_keeps_its_past_and_is_never_spent():
    study = dx.Study(ARMS, control="usual", outcome="bought")
    table = days(30, (0.1, 0.104, 0.1, 0.1))
    early, late = (study.next_wave(rows, **TOTALS) for rows in (table[:40], table))
    assert not early.stop and early.size == 4000 and "no horizon" in early.result.guarantee
    assert_allclose(late.result.path[:10], early.result.path)
    assert (
        late.to_dict() == study.next_wave(table.sample(frac=1, random_state=0), **TOTALS).to_dict()
    )


def test_the_day_that_passes_the_horizon_is_the_last():
    study = dx.Study(ARMS, control="usual", outcome="bought", horizon=10_000)
    wave = study.next_wave(days(5, (0.1,) * 4), **TOTALS)
    assert (wave.reason, wave.result.n) == ("spent", 12_000) and "8,000" in wave.result.warnings[-1]


def test_a_narrow_verdict_with_no_horizon_says_that_it_was_the_final_look():
    narrow, clear = (people(effect=effect) for effect in (0.15, 1))
    asked = {"control": "usual", "test": "winner"}
    assert "final look" in dx.analyze(narrow, **asked).warnings[0]
    assert not dx.analyze(narrow, horizon=1200, **asked).warnings
    assert not dx.analyze(clear, **asked).warnings


def test_even_attrition_is_a_note_and_uneven_attrition_has_lees_bounds():
    study = dx.Study(ARMS[:2], control="usual", waves=1)
    log = people(1000, 0.3, arms=ARMS[:2])
    rank = log.sample(frac=1, random_state=0).groupby("arm").cumcount().sort_index()
    even = study.analyze(log.assign(outcome=log["outcome"].where(rank >= 50)), missing="drop")
    assert not even.warnings and "no more than chance" in said(even)
    log.loc[rank < np.where(log["arm"] == "a", 150, 50), "outcome"] = np.nan
    own, control = (np.sort(log.loc[log["arm"] == x, "outcome"].dropna()) for x in ("a", "usual"))
    low, high = (own.mean() - part.mean() for part in (control[100:], control[:350]))
    (warning,) = study.analyze(log, missing="drop").warnings
    assert f"from {low:.3g} to {high:.3g}" in warning and "could explain" in warning


def test_a_test_that_delegates_keeps_the_estimates():
    class Mine(dx.tests.Test):
        sequential = takes_control = True

        def evaluate(self, log):
            return dx.tests.Winner().evaluate(log)

    log = people(effect=0.5)
    ours, mine = (dx.analyze(log, control="usual", test=test) for test in ("winner", Mine()))
    pd.testing.assert_frame_equal(mine.arms, ours.arms)


def test_a_follow_up_shows_the_range_of_sizes():
    result = dx.Study(ARMS, control="usual", waves=1).analyze(people(effect=0.4))
    table = result.follow_up().table
    assert table.loc["at the estimate", "horizon"] < table.loc["cautious", "horizon"]
    assert_allclose(
        table["effect"][1:], result.arms.loc["a", ["estimate", "lower_bound"]].astype(float)
    )
    with pytest.raises(dx.InputError, match="as an improvement"):
        result.follow_up(effect=-0.2)
