"""Estimates, bounds, names and follow-ups, as `analyze` gives them."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import demoexp as dx
from studies import effects as study

TESTS = list(study.TESTS)
COLUMNS = ["lower_bound", "estimate", "upper_bound"]


def trial(seed=0, n=600, effects=(0, 0.1, 0.7)):
    rng = np.random.default_rng(seed)
    arm, x = rng.integers(len(effects), size=n), rng.normal(size=n)
    return pd.DataFrame(
        {
            "arm": arm,
            "outcome": 5 + np.array(effects)[arm] + x + rng.normal(size=n),
            "x": x,
            "site": rng.choice(["north", "south"], n),
            "wave": np.arange(n) * 5 // n,
        }
    )


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("name", ["one arm at 0.4", "against a control"])
def test_the_study_measures_what_a_result_shows(name, test):
    log, _, _ = study.simulate(study.SCENARIOS[name], 250, "sn-moss", None, 3, name)
    found, rejects, named = study.analyse(log, test)
    stops, treated = study.TESTS[test].stops(log), log.design.treated
    asked = {"threshold": 0} if log.design.control is None else {"control": 0}
    assert rejects.any()
    for at, stop in enumerate(stops):
        data = pd.DataFrame({"arm": log.arm[at], "outcome": log.outcome[at]})[: stop or None]
        result = dx.analyze(data, test=test, horizon=250, **asked)
        arms = result.arms.sort_index()
        expected = np.transpose([found.lower[at], found.estimate[at], found.upper[at]])
        assert_allclose(arms[COLUMNS][treated], expected[treated], atol=1e-9)
        assert result.winners == np.flatnonzero(named[at]).tolist()
        if result.reject:
            trial = result.follow_up()
            size = study.sizes(found, ([at], [trial.arm]), test).item()
            assert (trial.horizon or np.inf) == 2 * max(np.ceil(size), 10)


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("design", [{"design": "fixed"}, {"time": "wave"}, {}])
def test_names_and_bounds_agree_or_the_result_says_why(test, design):
    for seed in range(4):
        data = trial(seed, 300, effects=(0, 0.55, 0.55, -0.6 * (seed % 2)))
        result = dx.analyze(data, control=0, test=test, **design)
        clear, notes = set(result.arms.query("lower_bound > 0").index), " ".join(result.notes)
        assert ("is not named" in notes) == bool(clear - set(result.winners))
        assert ("is named, though" in notes) == bool(set(result.winners) - clear)
        assert ("No single arm" in notes) == (result.reject and not result.winners)
        assert result.reject or not result.winners


def test_a_margin_and_a_direction_move_no_bound():
    data, asked = trial(), {"control": 0, "design": "fixed"}
    plain = dx.analyze(data, **asked).arms
    lower = dx.analyze(
        data.assign(outcome=-data["outcome"]), alternative="less", threshold=0.2, **asked
    )
    assert_allclose(lower.arms[["upper_bound", "lower_bound"]], -plain[COLUMNS[::2]])
    assert lower.reference[2] == -0.2
    assert 0.85 < lower.follow_up().advantage / (-lower.arms.loc[2, "estimate"] - 0.2) < 1


def test_subgroups_and_outcomes_share_alpha():
    data, asked = (
        trial().assign(twice=lambda t: 2 * t["outcome"]),
        {"control": 0, "design": "fixed"},
    )
    both = dx.analyze(data, outcome=["outcome", "twice"], group="site", **asked)
    one = dx.analyze(data, group="site", alpha=0.025, **asked).arms
    assert_allclose(both.arms.xs("twice", level="outcome")[COLUMNS], 2 * one[COLUMNS])
    north = dx.analyze(data, where={"site": "north"}, alpha=1 - 0.975**0.5, **asked).arms
    assert_allclose(one.xs("north", level=1)["lower_bound"], north["lower_bound"], atol=0.002)
    assert both.follow_up(arm=(2, "south", "twice")).arm == (2, "south", "twice")


def test_adjusted_bounds_are_those_of_a_regression():
    data = trial(effects=(0, 0.4))
    result = dx.analyze(data, control=0, design="fixed", covariates=["x"], strata="site")
    fit = smf.ols("outcome ~ arm + x + site", data).fit(cov_type="HC2")
    assert_allclose(
        result.arms.loc[1, COLUMNS[::2]].astype(float), fit.conf_int(0.1).loc["arm"], atol=0.01
    )
    assert "adjusted for 'x'" in " ".join(result.notes) and "within-stratum" in " ".join(
        result.notes
    )
    unadjusted = dx.analyze(data, control=0, design="fixed")
    ours, theirs = (
        r.follow_up().horizon * r.follow_up().advantage ** 2 for r in (result, unadjusted)
    )
    assert 0.4 < ours / theirs < 0.6  # the baseline explains half of the variance


def test_clustered_bounds_and_follow_up_count_clusters():
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(40), rng.integers(10, 30, 40))
    outcome = 0.5 * (village % 2) + rng.normal(0, 0.5, 40)[village] + rng.normal(size=len(village))
    data = pd.DataFrame({"village": village, "arm": village % 2, "outcome": outcome})
    result = dx.analyze(data, control=0, design="fixed", cluster="village")
    fit = smf.ols("outcome ~ arm", data).fit(
        cov_type="cluster", cov_kwds={"groups": village}, use_t=True
    )
    low, high = fit.conf_int(0.1).loc["arm"]
    assert 1 <= np.ptp(result.arms.loc[1, COLUMNS].to_numpy(float)) / (high - low) < 1.15
    assert "clusters" in result.follow_up().summary and 30 <= result.follow_up().horizon < 400


def test_many_winners_are_counted_and_their_labels_kept_whole():
    labels = [f"A reminder that {'is very long ' * 8}and ends in {n}" for n in range(6)]
    counts = pd.DataFrame({"arm": labels, "outcome": 10_000 + 2000 * np.arange(6), "n": 100_000})
    result = dx.analyze(counts, trials="n", control=labels[0], design="fixed")
    assert "the 5 arms" in result.verdict and labels[2] not in result.verdict
    assert result.verdict.index(labels[5]) < result.verdict.index(labels[3])
    assert result.arms["lift"].max() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("test", TESTS)
def test_a_result_has_its_columns_before_any_outcome(test):
    experiment = dx.Experiment.create(arms=["a", "b"], control="a", horizon=100, test=test)
    result = experiment.result()
    assert result.arms.loc["b", "lower_bound"] == -np.inf and not result.winners
    json.dumps(result.to_dict(), allow_nan=False)
    with pytest.raises(dx.InputError, match="No arm has been measured"):
        result.follow_up()


def test_other_tests_keep_their_columns_and_can_be_followed_up():
    result = dx.analyze(trial(), threshold=5, test="max-log")
    assert not {"estimate", "upper_bound"} & set(result.arms) and not result.method
    assert result.follow_up().arm == 2 and result.follow_up().one_arm < result.follow_up().horizon


def test_a_heavy_tail_draws_a_warning_about_the_bound_that_it_threatens():
    outcome = np.random.default_rng(0).lognormal(size=600)
    data = pd.DataFrame({"arm": np.arange(600) % 6, "outcome": outcome})
    gains = dx.analyze(data, threshold=0.5, design="fixed")
    assert "upper bound may be too tight" in " ".join(gains.notes)
    assert "too tight" not in " ".join(gains.warnings) and "lower bound" not in " ".join(
        gains.notes
    )
    costs = dx.analyze(data, threshold=9, design="fixed", alternative="less")
    assert costs.winners and "upper bound may be too tight" in " ".join(costs.warnings)


def test_the_luckiest_of_many_useless_arms_earns_no_follow_up():
    outcome = np.random.default_rng(0).normal(size=(12, 1200))
    logs = [pd.DataFrame({"arm": np.arange(1200) % 300, "outcome": each}) for each in outcome]
    results = [dx.analyze(log, threshold=0) for log in logs]
    sized = [r.follow_up().horizon is not None for r in results if not r.reject]
    assert sum(sized) <= 5  # each has a chance of at most 1 - power


@pytest.mark.parametrize("test", ["winner", "pooled-sequential"])
def test_an_effect_that_reverses_after_the_crossing_draws_a_warning(test):
    arm, noise = np.arange(1000) % 2, np.random.default_rng(0).normal(size=1000)
    for later, warned in ((-0.8, True), (1.2, False)):
        outcome = noise + arm * np.where(np.arange(1000) < 200, 1.2, later)
        result = dx.analyze(pd.DataFrame({"arm": arm, "outcome": outcome}), control=0, test=test)
        assert result.reject and ("contradict" in " ".join(result.warnings)) == warned
        assert "do not exclude" not in " ".join(result.notes)


def test_a_lift_is_weighted_like_its_effect():
    counts = pd.DataFrame(
        {
            "arm": list("caca"),
            "s": [0, 0, 1, 1],
            "outcome": [20, 3, 100, 1500],
            "n": [2000, 200, 200, 2000],
        }
    )
    result = dx.analyze(counts, control="c", trials="n", strata="s", design="fixed")
    assert result.arms.loc["a", "lift"] == pytest.approx(0.5)


def test_each_outcome_is_printed_on_its_own_scale_and_named_in_words():
    data = trial().assign(cents=lambda t: 1e5 * t["x"])
    result = dx.analyze(data, outcome=["outcome", "cents"], control=0, design="fixed")
    assert f"{result.arms.loc[(2, 'outcome'), 'estimate']:.3f}" in str(result)
    assert "2 beats the control on 'outcome'" in result.verdict
    assert "'2 / outcome'" in result.follow_up().summary


@pytest.mark.parametrize(("alternative", "side"), [("less", "is below"), ("greater", "beats")])
def test_a_negative_margin_claims_only_that_an_arm_is_not_much_worse(alternative, side):
    asked = {"control": 0, "threshold": -0.6, "design": "fixed", "alternative": alternative}
    verdict = dx.analyze(trial(effects=(0, 0)), **asked).verdict
    assert verdict.startswith(f"Arm 1 {side} the control or comes within 0.6 of it")


def test_a_lack_of_evidence_is_not_evidence_against():
    zeros = pd.DataFrame({"arm": np.arange(600) % 3, "outcome": 0})
    follow_up = dx.analyze(zeros, threshold=0.001, alternative="less").follow_up()
    assert follow_up.horizon is None and follow_up.ceiling >= 0.5


@pytest.mark.parametrize("rate, threshold", [(0.0, 0.02), (0.004, 0.02), (0.1, 0.2), (0.3, 0.2)])
def test_a_trial_of_one_rate_has_the_power_that_it_promises(rate, threshold):
    def analyze(events, units):
        counts = pd.DataFrame({"arm": ["a"], "outcome": events, "units": units})
        side = "less" if rate < threshold else "greater"
        design = {"trials": "units", "design": "fixed"}
        return dx.analyze(counts, threshold=threshold, alternative=side, **design)

    units = analyze(round(2000 * rate), 2000).follow_up(power=0.8).one_arm
    chances = stats.binom.pmf(np.arange(units + 1), units, rate)
    assert sum(p * analyze(x, units).reject for x, p in enumerate(chances) if p > 1e-3) > 0.74


def test_a_follow_up_says_what_the_new_trial_must_be_like():
    design = {"control": 0, "design": "fixed", "threshold": 0.1, "covariates": "x"}
    results = (
        dx.analyze(trial(), group="site", alternative=x, **design) for x in ("greater", "less")
    )
    sized, weak = (" ".join(result.follow_up(arm=2).notes) for result in results)
    assert all(words in sized for words in ("same margin", "this subgroup", "same covariates"))
    assert "new trial" not in weak and "less power" not in weak


@pytest.mark.parametrize("design, lowest", [({"threshold": 0.5}, 0), ({"control": 0}, -1)])
def test_an_adjusted_rate_is_still_a_rate(design, lowest):
    log = trial(n=72).assign(outcome=lambda d: 1 * (d["outcome"] > 4), home=np.arange(72) // 2)
    log["arm"] = log["home"] % 3
    result = dx.analyze(log, cluster="home", covariates="x", test="winner", **design)
    values = result.arms[COLUMNS].to_numpy()
    assert lowest <= values[np.isfinite(values)].min() <= values[np.isfinite(values)].max() <= 1
    assert result.setting.binary == ("outcome",)


def test_a_follow_up_expects_a_cost_to_vary_more_at_its_threshold():
    cost = stats.expon.ppf((np.arange(4000) + 0.5) / 4000)
    log = pd.DataFrame({"arm": "a", "outcome": cost})
    lower, higher = (
        dx.analyze(log, threshold=threshold, alternative=side, design="fixed").ranking.iloc[0]
        for threshold, side in ((1.2, "less"), (0.8, "greater"))
    )
    assert_allclose(lower["control_sd"], 1.2, rtol=0.03)  # an exponential's sd is its mean
    assert higher["control_sd"] == higher["sd"]
