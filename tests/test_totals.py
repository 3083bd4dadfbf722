"""Tables of totals give what their units give, and a study's table is read as it declares."""

import numpy as np
import pandas as pd
import pytest

import demoexp as dx

ARMS = ["usual", "b", "c"]
TOTALS = {"time": "day", "trials": "users", "squares": {"spent": "spent2"}}


def visits(seed=0, days=6, daily=900):
    """Arm b sells more to women. Each day has the same number in every arm and sex."""
    rng, units = np.random.default_rng(seed), days * daily
    log = pd.DataFrame({"day": np.arange(units) // daily, "arm": ARMS * (units // 3)})
    log["sex"] = np.where(log.index % 6 < 3, "F", "M")
    log["bought"] = 1 * (rng.random(units) < 0.1 + 0.12 * (log["arm"] + log["sex"] == "bF"))
    log["spent"] = log["bought"] * rng.lognormal(3, 0.8, units)
    log["score"] = rng.normal(0.2 * (log["arm"] == "b"))
    return log


def added_up(log, *keys):
    log = log.assign(users=1, spent2=log["spent"] ** 2, score2=log["score"] ** 2)
    return log.groupby(["day", "arm", *keys]).sum(numeric_only=True).reset_index()


def running(table, *keys):
    totals = table.columns.difference(["day", "arm", *keys])
    return table.assign(**table.groupby(["arm", *keys])[totals].cumsum())


def study(outcome, **design):
    return dx.Study(arms=ARMS, control="usual", outcome=outcome, **{"horizon": 5400} | design)


def said(result):
    return " ".join(result.warnings)


@pytest.mark.parametrize("waves", [1, 3, None])
def test_counts_and_sums_give_the_result_of_their_rows(waves):
    log = visits()
    groups = {"all": {}, "women": {"sex": "F"}}
    keep = [8, 8] if waves == 3 else None
    design = study(["bought", "spent"], group=groups, waves=waves, keep=keep)
    rows = design.analyze(log, time="day")
    totals = design.analyze(added_up(log, "sex"), **TOTALS)
    described = ["n", "mean", "sd"]
    assert np.allclose(rows.arms[described], totals.arms[described])
    assert ("b", "women", "bought") in totals.winners
    assert all("'spent'" in text for text in totals.warnings)  # its tail is taken to be long
    gaps = np.log(totals.arms["pvalue"] / rows.arms["pvalue"]).dropna()
    assert gaps.xs("bought", level=-1).abs().max() < 1e-6 and gaps.abs().max() < 0.7


def test_means_and_sums_are_the_same_totals():
    log = visits()
    means = log.groupby(["day", "arm"])["score"].agg(mean="mean", sd="std", n="size").reset_index()
    design = study("score")
    pvalue = design.analyze(added_up(log), time="day", trials="users", squares="score2").pvalue
    assert design.analyze(means, time="day").pvalue == pytest.approx(pvalue)
    assert design.analyze(log, time="day").pvalue == pytest.approx(pvalue, rel=0.2)


def test_running_totals_are_read_or_pointed_out():
    table, design = added_up(visits(), "sex"), study(["bought", "spent"], group="sex")
    so_far = running(table, "sex").sample(frac=1, random_state=0)
    read = design.analyze(so_far, cumulative=True, **TOTALS)
    pd.testing.assert_frame_equal(read.arms, design.analyze(table, **TOTALS).arms, rtol=1e-6)
    overall = study("spent", horizon=20_000)  # to which the sexes are just a finer split
    assert "cumulative=True" in said(overall.analyze(so_far, **TOTALS))
    added = overall.analyze(so_far, cumulative=True, **TOTALS)
    assert added.pvalue == pytest.approx(overall.analyze(added_up(visits()), **TOTALS).pvalue)
    with pytest.raises(dx.InputError, match="leave out cumulative=True"):
        design.analyze(table, cumulative=True, **TOTALS)
    counts = {"outcome": "bought", "trials": "users", "control": "usual", "design": "fixed"}
    for time in ("day", None):
        plain = added_up(visits())
        assert "cumulative=True" in said(dx.analyze(running(plain), time=time, **counts))
        assert not dx.analyze(plain, time=time, **counts).warnings


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d %b %Y", "%Y%m%d"])
def test_a_window_leaves_out_the_last_days(form):
    table, design = added_up(visits()), study("spent")
    expected = design.analyze(table[table["day"] < 4], **TOTALS)
    table.loc[table["day"] == 5, ["spent", "spent2"]] = np.nan
    if form:
        dates = pd.Timestamp("2024-02-25") + pd.to_timedelta(table["day"], unit="D")
        table["day"] = dates.dt.strftime(form)
    result = design.analyze(table, window=2, **TOTALS)
    assert (result.n, result.pvalue) == (3600, expected.pvalue)
    assert "left out the last 2 days" in " ".join(result.notes)


def test_the_first_mornings_have_a_split_and_no_verdict():
    table = added_up(visits())
    for rows, window in ((0, None), (9, 7)):
        wave = study("spent").next_wave(table[:rows], window=window, **TOTALS)
        assert not wave.stop and list(wave.shares.index) == ARMS


def test_totals_of_a_control_that_has_not_shown_its_tail_are_not_believed():
    spent = [
        np.append([30, 45, 60], np.zeros(497)),
        np.append(np.linspace(5, 35, 75), np.zeros(425)),
    ]
    means = pd.DataFrame({"arm": ["usual", "b"], "n": 500, "mean": np.mean(spent, axis=1)})
    means["sd"] = np.std(spent, axis=1, ddof=1)
    rows = pd.DataFrame({"arm": np.repeat(["usual", "b"], 500), "outcome": np.ravel(spent)})
    design = dx.Study(arms=["usual", "b"], control="usual", waves=1, alpha=0.01)
    assert not design.analyze(rows).reject and not design.analyze(means).reject
    assert not dx.analyze(means, control="usual", alpha=0.01, bounds=(0, None)).reject
    as_normal = dx.analyze(means, control="usual", alpha=0.01)
    assert as_normal.reject and "bounds=(0, None)" in said(as_normal)


def test_a_margin_that_was_meant_as_a_lift():
    table = added_up(visits())
    table["bought"] //= 4
    counts = {"time": "day", "trials": "users"}
    assert "lift=0.05" in said(study("bought", threshold=0.05).analyze(table, **counts))
    assert "lift=" not in said(study(dx.Outcome("bought", lift=0.05)).analyze(table, **counts))


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        ({"squares": None}, "pass squares="),
        ({"squares": "score2"}, "No units have the totals"),
        ({"squares": {"spend": "spent2"}}, "Did you mean 'spent'"),
        ({"trials": None}, "needs trials="),
        ({"window": -1}, "0 or more"),
        ({"window": "7d"}, "window must be"),
        ({"window": 2, "time": None}, "needs time="),
        ({"cumulative": "yes"}, "True or False"),
    ],
)
def test_totals_that_cannot_be_read(reading, message):
    with pytest.raises(dx.InputError, match=message):
        study("spent").analyze(added_up(visits()), **TOTALS | reading)


def test_a_study_knows_its_arms_and_subgroups():
    log = visits(days=2)
    with pytest.raises(dx.InputError, match="'B' in rows 1, 4, .* does not declare"):
        study("bought").analyze(log.replace({"arm": {"b": "B"}}), time="day")
    absent = study("bought").analyze(log[log["arm"] != "b"], time="day")
    assert absent.arms["n"].to_dict() == {"usual": 600, "b": 0, "c": 600}
    typo = study("bought", group={"all": {}, "women": {"sex": ["F", "W"]}})
    assert "asks for 'W'" in said(typo.analyze(log, time="day"))


def test_outcomes_are_lost_separately_only_in_a_study():
    log, outcomes = visits(days=2), ["bought", "score"]
    log.loc[log["day"] == 1, "score"] = np.nan
    n = study(outcomes).analyze(log, time="day").arms["n"]["b"]
    assert n.to_dict() == {"bought": 600, "score": 300}
    whole = dx.analyze(log, outcome=outcomes, control="usual", time="day", missing="drop")
    assert whole.arms["n"]["b"].tolist() == [300, 300]
    log.loc[7, "score"] = np.nan
    with pytest.raises(dx.InputError, match="missing or infinite outcome in row 7 "):
        study(outcomes).analyze(log, time="day")


def test_sums_that_no_units_within_the_bounds_could_give():
    with pytest.raises(dx.InputError, match="outside the bounds"):
        study(dx.Outcome("spent", bounds=(0, 20))).analyze(added_up(visits()), **TOTALS)
