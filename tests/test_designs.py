"""Clusters, covariates, strata, totals and probabilities, as `analyze` takes them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import demoexp as dx
from studies import designs

TESTS = designs.TESTS
FIXED = {"control": "usual", "design": "fixed"}


@pytest.fixture(scope="module")
def people():
    """90 villages of uneven size in three waves and two districts. The arm 'sms' adds 0.6."""
    rng = np.random.default_rng(0)
    village = np.repeat(np.arange(90), rng.integers(4, 40, 90))
    arm = rng.permutation(np.resize(["usual", "sms", "call"], 90))[village]
    baseline = 0.6 * rng.normal(size=90)[village] + rng.normal(size=len(village))
    outcome = 0.6 * (arm == "sms") + baseline + 0.2 * rng.normal(size=90)[village]
    return pd.DataFrame(
        {
            "village": village,
            "arm": arm,
            "outcome": outcome + rng.normal(size=len(village)),
            "baseline": np.where(rng.random(len(village)) < 0.05, np.nan, baseline),
            "sex": rng.choice(["F", "M", None], len(village)),
            "district": np.array(["north", "south"])[village % 2],
            "round": village // 30,
        }
    )


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("design", [{"design": "fixed"}, {"time": "round"}, {}])
def test_the_whole_design_at_once(people, test, design):
    design = {"cluster": "village", "strata": "district", "control": "usual"} | design
    result = dx.analyze(people, test=test, covariates=["baseline", "sex"], horizon=90, **design)
    assert result.reject and "call" not in result.winners and not result.warnings
    assert (result.n, result.horizon) == (90, 90) and "weighted equally" in " ".join(result.notes)
    by_arm = people.groupby("arm")["outcome"].agg(["size", "mean", "std"])
    assert_allclose(result.arms[["n", "mean", "sd"]], by_arm)
    assert list(result.arms["clusters"]) == [30, 30, 30]
    assert result.arms.loc["sms", "lower_bound"] < 0.6 < result.arms.loc["sms", "upper_bound"]
    assert result.pvalue < dx.analyze(people, test=test, **design).pvalue


@pytest.mark.parametrize("design", ["fixed", "adaptive"])
def test_listing_everyone_three_times_changes_nothing(people, design):
    once = people[::5].rename_axis("user").reset_index()
    thrice = dx.analyze(pd.concat([once] * 3), control="usual", cluster="user", design=design)
    assert thrice.pvalue == pytest.approx(dx.analyze(once, control="usual", design=design).pvalue)


def test_clusters_as_people_as_totals_and_as_means(people):
    villages = people.groupby(["village", "arm"])["outcome"].agg(["sum", "mean", "size"])
    expected = dx.analyze(people.sample(frac=1, random_state=0), cluster="village", **FIXED)
    for columns in ({"outcome": "sum", "trials": "size"}, {"outcome": "mean", "n": "size"}):
        found = dx.analyze(villages.reset_index(), cluster="village", **columns, **FIXED)
        assert found.pvalue == pytest.approx(expected.pvalue)
        assert_allclose(found.arms[["n", "mean", "effect"]], expected.arms[["n", "mean", "effect"]])
    fit = smf.ols("outcome ~ C(arm, Treatment('usual'))", people).fit()
    assert_allclose(expected.arms["effect"][["call", "sms"]], fit.params.iloc[1:])


def test_a_treatment_may_change_the_denominator_of_a_ratio():
    rng, treated = np.random.default_rng(1), np.arange(4000) % 2
    sessions = rng.poisson(3 + 3 * treated)
    clicks = rng.binomial(sessions, rng.beta(1, 3, 4000))
    users = pd.DataFrame({"user": range(4000), "arm": treated, "outcome": clicks, "n": sessions})
    for design in ("fixed", "adaptive"):
        arms = dx.analyze(users, control=0, cluster="user", trials="n", design=design).arms
        assert arms.loc[1, "mean"] == pytest.approx(clicks[1::2].sum() / sessions[1::2].sum())
        assert abs(arms.loc[1, "z"]) < 3


@pytest.mark.parametrize("test", ["pooled-sequential", "winner"])
@pytest.mark.parametrize("cluster", [None, "village"])
def test_the_evidence_so_far_never_changes(people, test, cluster):
    log = people.sample(frac=1, random_state=0) if cluster is None else people
    early, horizon = (log[:900], len(log)) if cluster is None else (log.query("village < 60"), 90)
    design = {"control": "usual", "covariates": ["baseline", "sex"], "cluster": cluster}
    short, long = (dx.analyze(x, test=test, horizon=horizon, **design).path for x in (early, log))
    assert len(short) > 1
    assert_allclose(short, long[short.index], atol=1e-9)


@pytest.mark.parametrize("test", TESTS)
def test_strata_undo_simpsons_paradox(test):
    rng = np.random.default_rng(2)
    rich = rng.random(2000) < 0.5
    treated = rng.random(2000) < np.where(rich, 0.8, 0.2)
    log = pd.DataFrame(
        {"arm": np.where(treated, "sms", "usual"), "outcome": rng.normal(rich), "rich": rich}
    )
    for design in ("fixed", "adaptive"):
        assert dx.analyze(log, control="usual", test=test, design=design).pvalue < 1e-6
        result = dx.analyze(log, control="usual", test=test, design=design, strata="rich")
        assert result.pvalue > 0.001 and abs(result.arms.loc["sms", "estimate"]) < 0.2


def test_what_cannot_be_trusted_or_used_is_said(people):
    five = people.drop_duplicates("village").groupby("arm").head(2)["village"][:5]
    few = dx.analyze(people.query("village < 29"), cluster="village", **FIXED)
    assert "only 29 clusters" in " ".join(few.warnings)
    counted = dx.analyze(people, cluster="village", horizon=len(people), **FIXED)
    assert "should count clusters" in counted.warnings[0]
    with pytest.raises(dx.InputError, match="5 clusters for 3 arms"):
        dx.analyze(people[people["village"].isin(five)], cluster="village", **FIXED)
    later = people.assign(attended=people["baseline"] + (people["arm"] == "sms"))
    (warning,) = dx.analyze(later, cluster="village", covariates="attended", **FIXED).warnings
    assert "'attended'" in warning and "after treatment" in warning
    adjusted, plain = (dx.analyze(people, threshold=0, covariates=x) for x in ("baseline", None))
    assert adjusted.pvalue == plain.pvalue and "nothing to gain" in " ".join(adjusted.notes)


@pytest.mark.parametrize("test", ["max-log", "betting", "pooled-plugin"])
@pytest.mark.parametrize(
    "given", [{"cluster": "village"}, {"covariates": "sex"}, {"strata": "round"}]
)
def test_other_tests_refuse_by_name(people, test, given):
    control = {} if test == "pooled-plugin" else {"control": "usual"}
    with pytest.raises(dx.InputError, match=f"'{test}' cannot take {next(iter(given))}="):
        dx.analyze(people, test=test, bounds=(-20, 20), **control, **given)


@pytest.mark.parametrize(
    "cell", [c for c in designs.cluster_cells() if c[0::3] == (30, "very uneven")], ids=str
)
def test_false_positives_with_thirty_uneven_clusters(cell):
    rates = designs.false_positives(cell, 2000)
    assert max(rates[test] for test in TESTS) <= 0.065 + 2 * np.sqrt(0.05 * 0.95 / 2000)


@pytest.mark.parametrize("test", TESTS)
def test_a_table_of_means_is_a_fixed_design(test):
    table = pd.DataFrame(
        {"arm": ["usual", "sms"], "mean": [4.1, 4.6], "sd": [2, 2.2], "n": [301, 280]}
    )
    result = dx.analyze(table, control="usual", test=test)
    assert_allclose(result.arms.loc[table["arm"], ["mean", "sd", "n"]], table[["mean", "sd", "n"]])
    welch = stats.ttest_ind_from_stats(4.6, 2.2, 280, 4.1, 2, 301, equal_var=False)
    assert result.arms.loc["sms", "z"] == pytest.approx(welch.statistic, rel=0.02)
    renamed = table.set_axis(["arm", "spend", "s", "users"], axis=1)
    named = dx.analyze(renamed, outcome="spend", sd="s", n="users", control="usual", test=test)
    assert result.reject and named.pvalue == result.pvalue
    with pytest.raises(dx.InputError, match="fixed design"):
        dx.analyze(table, control="usual", test=test, design="adaptive")


@pytest.mark.parametrize("test", [None, *TESTS, "bonferroni"])
def test_counts_are_not_expanded(test):
    counts = pd.DataFrame({"arm": ["usual", "sms"], "outcome": [600_000, 603_000], "n": 30_000_000})
    result = dx.analyze(counts, trials="n", test=test, **FIXED)
    z = 1e-4 / np.sqrt(2 * 0.02005 * 0.97995 / 30e6)
    assert result.n == 60_000_000 and result.arms.loc["sms", "z"] == pytest.approx(z, rel=1e-3)
    assert result.pvalue == pytest.approx(
        stats.norm.sf(z) * (1 + (test == "pooled-sequential")), rel=0.05
    )


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("design", [{"design": "fixed"}, {"time": "round"}])
def test_counts_agree_with_their_rows(people, test, design):
    rows = people.assign(outcome=people["outcome"] > 1, sex=people["sex"].fillna("?"))
    keys = ["round", "district", "sex", "arm"]
    counts = rows.groupby(keys)["outcome"].agg(outcome="sum", n="size").reset_index()
    for more in (
        {"threshold": 0.33},
        {"control": "usual", "strata": "district", "covariates": "sex"},
    ):
        expected = dx.analyze(rows, test=test, **design, **more)
        found = dx.analyze(counts, trials="n", test=test, **design, **more)
        assert found.pvalue == pytest.approx(expected.pvalue) and found.stop == expected.stop
        pd.testing.assert_frame_equal(found.arms, expected.arms, rtol=1e-5)


def test_poor_arms_do_not_hide_a_winner_in_a_fixed_design():
    counts = pd.DataFrame(
        {"arm": ["usual", *"abcde"], "outcome": [200, 300] + [170] * 4, "n": 2000}
    )
    result = dx.analyze(counts, trials="n", **FIXED)
    assert result.test == "winner" and result.winners == ["a"] and result.pvalue < 1e-5
    assert not dx.analyze(counts, trials="n", test="pooled-predictable", **FIXED).reject


def test_probabilities_are_used_if_every_arm_has_them():
    rng = np.random.default_rng(3)
    chance = np.linspace(0.2, 0.8, 600)
    treated = rng.random(600) < chance
    log = pd.DataFrame(
        {"arm": np.where(treated, "SMS", "usual"), "outcome": rng.normal(0.2 * treated)}
    )
    given = log.assign(probability_SMS=chance, probability_usual=1 - chance)
    plain, known, partial, wrong = (
        dx.analyze(x, control="usual", test="winner")
        for x in (
            log,
            given,
            given.drop(columns="probability_usual"),
            given.assign(probability_SMS=0.9),
        )
    )
    assert known.pvalue != plain.pvalue == partial.pvalue == wrong.pvalue
    assert "were not used as assignment probabilities" in wrong.warnings[0]


def test_futility_ends_the_experiment_but_does_not_bind():
    rng, unit = np.random.default_rng(4), np.arange(1000)
    log = pd.DataFrame({"arm": "a", "outcome": rng.normal(np.where(unit < 400, -0.2, 0.8))})
    early, late = (
        dx.analyze(rows, threshold=0, test=dx.tests.Winner(futility=True), horizon=1000)
        for rows in (log[:400], log)
    )
    assert early.finished and not early.reject and early.futile <= 400
    assert late.reject and late.winners == ["a"] and late.futile == early.futile


def test_the_call_gives_the_result_again(people):
    result = dx.analyze(
        people, control="usual", cluster=np.array(["village"]), bounds=(-np.inf, 50),
        threshold=pd.Series({"sms": 0.1, "call": 0}), test=dx.tests.Winner(futility=True),
    )  # fmt: skip
    again = eval(result.call, {"dx": dx, "log": people})
    assert again.to_dict() == result.to_dict() and again.digest == result.digest


def test_real_trials_agree_with_statsmodels():
    for name, log, outcome, design in designs.comparisons():
        found = designs.beside_statsmodels(log, outcome, **design)
        assert abs(found["effect"] - found["statsmodels effect"]) < 0.5 * found["se"], name
        assert 0.95 < found["se"] / found["statsmodels se"] < 1.25, name


def test_placebo_villages_win_only_if_clusters_are_ignored():
    runs = pd.DataFrame(designs.placebos(150))
    for (_, given), alike in runs.groupby([runs["placebo"].str.split(",").str[0], "given"]):
        limit = 0.05 + 3 * np.sqrt(0.05 * 0.95 / alike["reps"].sum())
        assert (alike["false positives"].mean() > limit) == (given == "nothing")


def test_doubtful_tables_of_means_are_warned_of():
    sites = pd.DataFrame({"arm": ["usual", "sms"] * 2, "site": [0, 0, 1, 1], "mean": [1, 1, 3, 3]})
    sites = sites.assign(sd=1.0, n=[400, 100, 100, 400])
    for named in ({}, {"outcome": "mean", "sd": "sd", "n": "n"}):
        assert "were pooled" in dx.analyze(sites, **named, **FIXED).warnings[0]
        within = dx.analyze(sites, strata="site", **named, **FIXED)
        assert not within.reject and not within.warnings
    as_units = dx.analyze(sites, outcome="mean", **FIXED)
    assert as_units.n == 4 and "pass sd= and n=" in as_units.warnings[0]
    assert "'sd' is 0" in dx.analyze(sites[1:3].assign(sd=0), **FIXED).warnings[0]


def test_the_outcome_with_gaps_is_named(people):
    result = dx.analyze(people, outcome=["outcome", "baseline"], missing="drop", **FIXED)
    assert "A gap in 'baseline' drops the unit from every outcome" in " ".join(result.warnings)


@pytest.mark.parametrize("tie", [0.0, -0.9])
def test_uneven_clusters_whose_size_goes_with_the_outcome_are_warned_of(tie):
    rng = np.random.default_rng(0)
    luck, other = rng.normal(size=(2, 40))
    size = np.ceil(20 * np.exp(1.2 * (tie * luck + np.sqrt(1 - tie**2) * other))).astype(int)
    village = np.repeat(np.arange(40), size)
    log = pd.DataFrame(
        {"village": village, "arm": village % 2, "outcome": rng.normal(luck[village])}
    )
    for question, warned in (({"threshold": 0}, bool(tie)), ({"control": 0}, False)):
        result = dx.analyze(log, cluster="village", design="fixed", **question)
        assert ("goes with their size" in " ".join(result.warnings)) == warned


def test_what_counts_clusters_does_not_call_them_units(people):
    gaps = people.assign(outcome=-people["outcome"].mask(people.index == 3))
    test = dx.tests.Winner(futility=True)
    result = dx.analyze(
        gaps, control="usual", cluster="village", missing="drop", test=test, horizon=120,
        threshold=1,
    )  # fmt: skip
    text = " ".join(str(result).split())
    assert "0.05, 90 clusters." in text and "The horizon is 120 clusters." in text
    assert f"After {result.futile} clusters" in text and f"1 of {len(people):,} rows" in text


@pytest.mark.parametrize(
    "mean, sd, n, warned",
    [
        ([0.005, 0.015], [0.071, 0.122], [200, 20_000], True),  # a rare event
        ([0.995, 0.985], [0.071, 0.122], [20_000, 200], True),  # a rare failure
        ([0.4, 1.2], [5, 15], [500, 10_000], True),  # revenue
        ([0.005, 0.015], [0.071, 0.122], [2000, 2000], False),  # the skews cancel
        ([0.005, 0.015], [0.071, 0.122], [20_000, 200_000], False),
        ([40, 42], [10, 10], [20, 200], False),
        ([-0.05, 0.1], [1, 1], [50, 500], False),
    ],
)
def test_a_table_of_means_warns_of_the_skew_that_it_hides(mean, sd, n, warned):
    table = pd.DataFrame({"arm": ["usual", "sms"], "mean": mean, "sd": sd, "n": n})
    assert any("skewed" in text for text in dx.analyze(table, control="usual").warnings) == warned


def test_counts_are_not_said_to_be_only_0_or_1():
    counts = pd.DataFrame({"arm": ["usual", "sms"], "outcome": [200, 300], "users": 2000})
    result = dx.analyze(counts, trials="users", **FIXED)
    assert not result.notes and result.setting.binary == ("outcome",)


def test_a_table_that_only_looks_like_an_experiments_log_draws_a_warning(people):
    status = np.where(people.index % 9 == 8, "lost", "recorded")
    orders = people[["arm", "outcome"]].assign(id=people.index, batch=1, status=status)
    assert "rename it" in dx.analyze(orders, **FIXED).warnings[0]
    exported = orders.assign(outcome=orders["outcome"].mask(status == "lost"))
    assert not any("rename it" in text for text in dx.analyze(exported, **FIXED).warnings)
