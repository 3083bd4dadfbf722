"""A field team's experiment: its ids, rosters and designs, and the record that it leaves."""

import re
import sqlite3
from contextlib import closing
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import demoexp as dx

ARMS = ["usual", "sms", "call"]
ROLES = {"strata": "district", "covariates": ["baseline", "roof"]}


def create(path=None, **design):
    defaults = {"arms": ARMS, "control": "usual", "horizon": 400, "seed": 0, "test": "winner"}
    return dx.Experiment.create(path, **defaults | {"policy": "randomized"} | design)


def people(start=0, stop=60):
    at = np.arange(start, stop)
    columns = {
        "household": [f"{number:04}" for number in at],
        "Name": [f"=Person {number}" for number in at],
        "village": at // 3,
        "district": np.array(["North", "South", "East"])[at // 6 % 3],
        "zone": np.where(at // 3 % 2, "rural", "urban"),
        "baseline": np.where(at % 11 == 5, np.nan, np.sin(at).round(3)),
        "roof": np.where(at % 4, "tin", "thatch"),
    }
    return pd.DataFrame(columns, index=at)


def survey(wave, rng):
    lift = 0.5 * (wave["arm"] == "call") + wave["baseline"].fillna(0)
    return wave.assign(outcome=rng.normal(lift))


def state(exp):
    with exp._store.transaction() as tables:
        return list(tables.connection.iterdump())


# Ids


def test_an_id_is_known_by_how_it_is_written(tmp_path):
    exp = create(tmp_path / "t.db")
    ids = ["HH-0017", 17, 2.5, "+254700", "é'; DROP TABLE units; --", 10**20]
    units = [exp.assign(id=id) for id in ids]
    exp, before = dx.Experiment.open(tmp_path / "t.db"), state(exp)
    for same, unit in zip([" HH-0017", "17", "2.5", *ids[3:]], units, strict=True):
        assert exp.assign(id=same).arm == unit.arm
    assert state(exp) == before and list(exp.log()["id"]) == [str(id) for id in ids]
    exp.record(17.0, 1)
    with pytest.warns(UserWarning, match="looks like the known id 17"):
        assert exp.assign(id="017").id == "017"
    exp.mark_lost("017")
    assert list(exp.log()["status"][[1, 6]]) == ["recorded", "lost"]
    assert list(exp.history()["id"]) == ["017"]
    exp.to_csv(tmp_path / "sheet.csv", ids=["+254700", "HH-0017"])
    sheet = pd.read_csv(tmp_path / "sheet.csv", dtype=str)
    assert exp.record_batch(sheet.assign(outcome=[3, 4])) == 2


def test_their_ids_and_ours_never_mix():
    ours, theirs = create(), create()
    ours.assign()
    theirs.assign(id=5)
    for call in (
        lambda: ours.assign(id=2),
        lambda: ours.assign_batch(roster=people(), id="household"),
        theirs.assign,
        lambda: theirs.assign_batch(3),
        lambda: theirs.assign_batch(roster=people(), id=None),
    ):
        pytest.raises(dx.InputError, call).match("never mixes")
    pytest.raises(dx.InputError, theirs.record, 1, 0.5).match("your own ids")
    assert list(ours.assign_batch(roster=people(0, 2), id=None)["id"]) == [2, 3]


def test_household_numbers_that_overlap_ours_reach_the_right_units():
    exp, numbers = create(), np.random.default_rng(0).permutation(60) + 1
    wave = exp.assign_batch(roster=pd.DataFrame({"household": numbers}), id="household")
    exp.record_batch(pd.DataFrame({"household": range(1, 61), "outcome": range(1, 61)}))
    log = exp.log()
    assert list(log["id"]) == list(log["outcome"]) == list(numbers)
    assert list(log["arm"]) == list(wave["arm"])


@pytest.mark.parametrize(
    ("id", "wrong"), [(None, "household"), (None, "id"), ("id", "household"), ("household", "id")]
)
def test_a_roster_s_other_numbers_are_not_taken_for_the_ids(id, wrong):
    exp, rng = create(), np.random.default_rng(0)
    roster = pd.DataFrame({name: rng.permutation(60) + 1 for name in ("id", "household")})
    wave, before = exp.assign_batch(roster=roster, id=id), state(exp)
    for rows in (roster, roster[:1]):
        with pytest.raises(dx.InputError, match="wrong units"):
            exp.record_batch(rows[[wrong]].assign(outcome=1.0), id=wrong)
    assert state(exp) == before
    assert exp.record_batch(wave[["id", "arm"]].assign(outcome=range(60))) == 60


def test_other_numbers_that_cannot_be_mistaken_for_the_ids_do_no_harm():
    exp = create()
    wave = exp.assign_batch(roster=people().assign(id=range(100, 160)), id="household")
    assert exp.record_batch(wave[["id"]].assign(outcome=range(60))) == 60


def test_a_roster_sent_again_with_one_id_stripped_of_its_zero_is_refused():
    exp, roster = create(), pd.DataFrame({"id": ["099", "100", "101"]})
    exp.assign_batch(roster=roster)
    pytest.raises(dx.InputError, exp.assign_batch, roster=roster.astype(int)).match("leading zeros")


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_roster_goes_out_as_a_sheet_and_comes_back(tmp_path, suffix):
    exp, roster, sheet = create(**ROLES), tmp_path / "wave.csv", tmp_path / f"sheet.{suffix}"
    people().assign(status="married", id=range(60)).to_csv(roster, index=False)
    wave, before = exp.assign_batch(roster=roster, id="household"), state(exp)
    assert_frame_equal(exp.assign_batch(roster=roster, id="household"), wave)
    assert state(exp) == before
    assert_allclose(wave["baseline"], people()["baseline"])
    exp.to_csv(sheet, ids=wave["id"])
    if suffix == "csv":
        filled = pd.read_csv(sheet, dtype=str)
        filled.assign(outcome=range(60)).to_csv(sheet, index=False)
    else:
        filled = pd.read_excel(sheet, dtype=str, engine="openpyxl")
        book = openpyxl.load_workbook(sheet)
        assert {cell.data_type for cell in book.active["D"]} == {"s"}
        for outcome, row in enumerate(book.active.iter_rows(min_row=2)):
            row[-1].value = outcome
        book.save(sheet)
    assert list(filled) == ["id", "arm", *people(), "roster_status", "roster_id", "outcome"]
    assert filled["id"][7] == filled["household"][7] == "0007" and "=Person 7" in filled["Name"][7]
    assert exp.record_batch(sheet) == 60 and list(exp.log()["outcome"]) == list(range(60))
    assert "Name" not in exp.log()


def test_a_roster_that_has_grown_assigns_only_its_new_rows():
    exp = create(horizon=60, **ROLES)
    first = exp.assign_batch(roster=people(10, 40), id="household")
    whole = exp.assign_batch(roster=people(), id="household")
    assert_frame_equal(whole[10:40], first)
    assert exp.remaining == 0 and list(exp.log()["batch"]) == [1] * 30 + [2] * 30
    with pytest.warns(UserWarning, match="other values of 'Name'"):
        exp.assign_batch(roster=people().assign(Name="another"), id="household")


def changed(column, value, row=31):
    roster = people(24, 36).astype({column: object})
    roster.loc[row, column] = value
    return roster


@pytest.mark.parametrize(
    ("roster", "message"),
    [
        (people().drop(columns="district"), "no column 'district'"),
        (people().drop(columns="household"), "no column 'household'"),
        (changed("household", None), "no id in row 31"),
        (changed("household", "0032"), "rows 31 and 32"),
        (changed("household", "1.2E+17"), "row 31 .* lost its last digits"),
        (changed("district", None), "row 31"),
        (changed("district", "north"), "row 31 .* looks like 'North'"),
        (changed("district", "West"), "rows? 31.* cluster 10"),
        (changed("village", 2), "row 31 .* cluster 2"),
        (changed("village", "010"), "row 31 .* looks like"),
        (changed("baseline", "unknown"), "row 31"),
        (changed("baseline", 9.0, row=25), "row 25 .* was assigned with baseline"),
        (people().assign(household=range(60)), "leading zeros"),
        (people(0, 99), "Only 10 more"),
        (list(people()["household"]), "DataFrame"),
    ],
)
def test_a_bad_roster_is_refused_whole(roster, message):
    exp = create(horizon=20, cluster="village", **ROLES)
    exp.assign_batch(roster=people(0, 30), id="household")
    before = state(exp)
    with pytest.raises(dx.InputError, match=message):
        exp.assign_batch(roster=roster, id="household")
    assert state(exp) == before


def test_one_unit_needs_its_traits():
    exp = create(**ROLES)
    unit = exp.assign(id="a", district="North", baseline=None, roof="tin")
    assert exp.assign(id="a") == unit
    pytest.raises(dx.InputError, exp.assign, id="b", district="North").match("'baseline', 'roof'")
    pytest.raises(dx.InputError, exp.assign, id="b", distrct="North").match("cannot take")
    pytest.raises(dx.InputError, exp.assign, id="a", district="South").match("someone else")
    pytest.raises(dx.InputError, create(**ROLES).assign_batch, 5).match("roster")
    pytest.raises(dx.InputError, create, test="max-log", **ROLES).match("cannot take")


def test_a_covariate_cannot_outgrow_the_analysis():
    exp = create(covariates=["Name"])
    exp.assign_batch(roster=people(0, 150), id="household")
    with pytest.raises(dx.InputError, match="different labels"):
        exp.assign_batch(roster=people(150, 300), id="household")


def test_a_returned_sheet_with_doubtful_ids_is_refused():
    exp = create()
    sheet = exp.assign_batch(roster=people(1, 7), id="household").assign(outcome=1.0)
    stripped = sheet.assign(id=range(1, 7))
    pytest.raises(dx.InputError, exp.record_batch, stripped).match("Did you mean '0001'")
    crossed = sheet.assign(household=sheet["household"].to_numpy()[::-1])
    pytest.raises(dx.InputError, exp.record_batch, crossed).match("different units")


# Codes for missing values


def test_codes_are_never_taken_for_values_unannounced():
    exp, rng = create(**ROLES), np.random.default_rng(0)
    roster = people().fillna({"baseline": -99})
    with pytest.warns(UserWarning, match="-99"):
        create(**ROLES).assign_batch(roster=roster, id="household")
    wave = exp.assign_batch(roster=roster, id="household", na_values=[-99])
    assert exp.log()["baseline"].isna().sum() == 5
    sheet = wave.assign(outcome=np.where(np.arange(60) < 3, -99, rng.integers(2, size=60)))
    pytest.raises(dx.InputError, exp.record_batch, sheet, na_values=-99).match("blank='lost'")
    assert exp.record_batch(sheet, na_values=-99, blank="lost") == 57
    with pytest.warns(UserWarning, match="-99"):
        exp.record_batch(sheet)
    assert any("-99" in warning for warning in exp.result().warnings)


def test_a_formula_with_no_stored_value_marks_nobody_lost(tmp_path):
    exp, book = create(), openpyxl.Workbook()
    exp.assign_batch(3)
    for row in (["id", "outcome"], [1, 2.5], [2, "=1+1"], [3, "=B2*2"]):
        book.active.append(row)
    book.save(tmp_path / "back.xlsx")
    with pytest.raises(dx.InputError, match="formula"):
        exp.record_batch(tmp_path / "back.xlsx", blank="lost")
    assert set(exp.log()["status"]) == {"pending"}


# Designs


@pytest.mark.parametrize("policy", ["randomized", "sn-moss"])
def test_waves_are_balanced_within_strata(policy):
    exp, rng = create(policy=policy, **ROLES), np.random.default_rng(0)
    for start in (0, 100):
        wave = exp.assign_batch(roster=people(start, start + 100), id="household")
        exp.record_batch(survey(wave, rng))
        log = exp.log()[start:]
        share = log.groupby("arm", observed=False)["probability"].first().fillna(0)
        counts = pd.crosstab(log["district"], log["arm"], dropna=False)
        assert_allclose(share.sum(), 1)
        assert (abs(counts - np.outer(counts.sum(axis=1), share)) < 1).all(axis=None)


DESIGNS = {
    "strata and covariates": ROLES,
    "clusters": {"cluster": "village", **ROLES},
    "clusters by two columns": {"cluster": ["district", "village"], "policy": "sn-moss"},
    "subgroups": {"group": "zone", "strata": ["district", "roof"]},
    "subgroups of clusters": {"group": "zone", "cluster": "village", "test": "pooled-sequential"},
    "thresholds by subgroup": {
        "control": None,
        "group": "zone",
        "policy": "thompson",
        "threshold": dict.fromkeys(ARMS, 0.1) | {("sms", "rural"): 0.3},
    },
}


@pytest.mark.parametrize("name", DESIGNS)
def test_the_result_is_that_of_the_log(name, tmp_path):
    exp, rng = create(tmp_path / "t.db", **DESIGNS[name]), np.random.default_rng(0)
    design = {x: value for x, value in exp.design.items() if x not in ("arms", "policy", "seed")}
    assert exp.result().n == 0
    for start, stop in [(0, 1), (1, 100), (100, 200), (200, 230)]:  # some villages straddle two
        wave = survey(exp.assign_batch(roster=people(start, stop), id="household"), rng)
        exp.record_batch(wave[2:] if start == 200 else wave[wave["id"] != "0050"])
        if start == 100:
            exp.mark_lost("0050")
            exp.correct("0007", 0.25)
        result, parsed = exp.result().to_dict(), dx.analyze(exp.log(), **design).to_dict()
        result["warnings"] = [text for text in result["warnings"] if "corrected" not in text]
        if start and "cluster" in design:
            assert "joined a cluster" in result["warnings"].pop()
        assert result == parsed
    assert dx.analyze(tmp_path / "t.db", **design).to_dict() == exp.result().to_dict()
    exp.to_csv(tmp_path / "log.csv")
    assert_allclose(dx.analyze(tmp_path / "log.csv", **design).pvalue, result["pvalue"], rtol=1e-9)
    assert exp.verify().checked == 230 and result["n"] > 30
    assert f"{400 - exp.remaining} of 400" in repr(exp)


def test_a_cluster_has_one_arm_and_counts_once():
    exp = create(cluster="village", horizon=10)
    exp.assign_batch(roster=people(0, 29), id="household")
    exp.pause(arm := next(arm for arm in exp.log()["arm"][::-1] if arm != "usual"))
    village = exp.log().query("arm == @arm")["village"].iloc[0]
    assert exp.remaining == 0 and exp.assign(id="late", village=str(village)).arm == arm
    assert (exp.log().groupby("village")[["arm", "batch"]].nunique() == 1).all(axis=None)
    pytest.raises(dx.InputError, exp.assign, id="new", village=99).match("10 clusters")


def test_the_policy_learns_each_subgroup_on_its_own():
    exp, rng = create(group="zone"), np.random.default_rng(0)
    wave = exp.assign_batch(roster=people(0, 200), id="household")
    best = wave["zone"].map({"rural": "sms", "urban": "call"})
    exp.record_batch(wave.assign(outcome=rng.normal(2.0 * (wave["arm"] == best))))
    wave = exp.assign_batch(roster=people(200, 300), id="household")
    counts = pd.crosstab(wave["zone"], wave["arm"])
    assert list(counts["sms"] > 2 * counts["call"]) == [True, False]
    assert set(exp.result().winners) == {("sms", "rural"), ("call", "urban")}
    assert "joined" not in repr(exp)
    with pytest.warns(UserWarning, match="raise the bar"):
        exp.assign(id="late", zone="nomadic")
    assert any("subgroups 'nomadic' joined" in text for text in exp.result().warnings)


def test_a_member_who_joins_a_cluster_with_outcomes_draws_a_lasting_warning():
    exp, rng = create(cluster="village"), np.random.default_rng(0)
    exp.assign_batch(roster=people(0, 118), id="household")
    wave = exp.assign_batch(roster=people(0, 120), id="household")  # before any outcome
    exp.record_batch(wave.assign(outcome=rng.normal(3.0 * (wave["arm"] == "call"))))
    assert exp.result().reject and "joined" not in repr(exp)
    exp.assign(id="late", village=0)
    for reject in (False, True):
        result = exp.result()
        assert result.reject == reject
        assert any("1 of the units joined a cluster" in text for text in result.warnings)
        exp.record("late", 0)


# The record


@pytest.mark.parametrize("policy", ["sn-moss", "thompson", "murphy", "ucb-v"])
@pytest.mark.parametrize("design", [{}, {"control": None, "threshold": 0.5, "bounds": (0, 1)}])
def test_a_single_unit_keeps_its_probability_while_others_are_pending(policy, design):
    exp, rng = create(policy=policy, **design), np.random.default_rng(0)
    for number in range(1, 41):
        exp.assign()
        if number > 5:
            exp.record(number - 5, rng.integers(2))
    probability = exp.log()["probability"]
    assert probability.between(0.001, 1).all() and probability.min() < 0.9 and exp.verify()


def test_the_log_has_times_and_every_arm_s_probability():
    exp, start = create(), pd.Timestamp.now("UTC")
    exp.record_batch(exp.assign_batch(30).assign(outcome=np.arange(30.0)))
    exp.pause("sms")
    exp.assign()
    log = exp.log()
    chances = log[[f"probability_{arm}" for arm in ARMS]].to_numpy()
    assert_allclose(chances.sum(axis=1), 1)
    assert_allclose(log["probability"], chances[np.arange(31), log["arm"].cat.codes])
    assert chances[30, 1] == 0 < chances[:30].min()
    times = [start, log["assigned_at"][0], log["recorded_at"][0], log["assigned_at"][30]]
    assert times == sorted(set(times)) and pd.isna(log["recorded_at"][30])


@pytest.mark.parametrize(
    ("script", "first"),
    [
        ("UPDATE units SET arm = 3 - arm WHERE id IN (:sms, :call)", "either"),
        ("UPDATE units SET probability = 0.5 WHERE id = 65", "0064"),
        ("UPDATE outcomes SET outcome = 0.1 WHERE outcome = 50", "0060"),
        ("UPDATE units SET assigned = NULL WHERE id = 65", "0064"),
    ],
)
def test_verify_names_the_first_assignment_that_differs(tmp_path, script, first):
    exp, rng = create(tmp_path / "t.db"), np.random.default_rng(0)
    wave = survey(exp.assign_batch(roster=people(), id="household"), rng)
    exp.record_batch(wave.assign(outcome=wave["outcome"].where(wave["id"] != "0003", 50)))
    wave = exp.assign_batch(roster=people(60, 90), id="household")  # it sees the typo
    exp.correct("0003", 0.5)
    assert exp.verify().checked == 90
    rows = {arm: int(wave["arm"].eq(arm).idxmax()) + 1 for arm in ("sms", "call")}
    with closing(sqlite3.connect(tmp_path / "t.db")) as db, db:
        db.execute(script, rows)
    found = dx.Experiment.open(tmp_path / "t.db").verify()
    first = f"{min(rows.values()) - 1:04}" if first == "either" else first
    assert not found and found.first == first and first in repr(found)


def test_an_edit_that_breaks_the_counts_is_named_on_opening(tmp_path):
    create(tmp_path / "t.db").assign_batch(roster=people(), id="household")
    with closing(sqlite3.connect(tmp_path / "t.db")) as db, db:
        db.execute("UPDATE units SET arm = (arm + 1) % 3 WHERE name = '0017'")
    pytest.raises(dx.InputError, dx.Experiment.open, tmp_path / "t.db").match("unit '0017'")


def test_the_report_is_a_preregistration_and_then_the_whole_record(tmp_path):
    exp, page = create(tmp_path / "t.db", seed=918273645, **ROLES), tmp_path / "t.html"
    digest = exp.status()["design_digest"]
    wave = survey(exp.assign_batch(roster=people(), id="household"), np.random.default_rng(0))
    before = exp.report(page).read_text()
    assert re.search("pre-?regist", before, re.IGNORECASE)
    exp.record_batch(wave[:10])
    exp.mark_lost(wave["id"][10:], reason="<b>flood</b>")
    exp.correct("0003", 12.75)
    exp.pause("sms", reason="no signal")
    after = exp.report(page).read_text()
    for text in (before, after):
        assert all(word in text for word in (digest, "Stopping rule", "district", "baseline"))
        assert "918273645" not in text + str(exp.status()) and "Person" not in text
    assert "12.75" in after and "no signal" in after
    words = set(re.findall(r"[\w.]+", after[after.index("<main>") :]))
    assert words.isdisjoint(wave["id"])
    assert "flood" in after and "<b>flood" not in after


def test_the_digest_cannot_be_used_to_try_seeds():
    first, second = create(seed=1), create(seed=1)
    assert first.status()["design_digest"] != second.status()["design_digest"]
    assert_frame_equal(first.assign_batch(30), second.assign_batch(30))


def test_an_arm_whose_outcomes_are_nearly_all_lost_draws_advice():
    exp = create()
    wave = exp.assign_batch(90).assign(outcome=np.sin(np.arange(90)))
    exp.record_batch(wave[wave["arm"] != "sms"])
    exp.mark_lost(wave.query("arm == 'sms'")["id"][:7])
    assert "pause(" not in repr(exp)
    exp.mark_lost(wave.query("arm == 'sms'")["id"][:-2])
    assert "pause('sms')" in repr(exp) and "pause('sms')" in exp.result().warnings[-1]
    exp.pause("sms")
    assert "pause(" not in repr(exp)


def test_futility_is_only_advice():
    exp, rng = create(test=dx.tests.Winner(futility=True), horizon=600), np.random.default_rng(0)
    while not exp.result().finished:
        wave = exp.assign_batch(60)
        exp.record_batch(wave.assign(outcome=rng.normal(-1.0 * (wave["arm"] != "usual"))))
    assert exp.result().futile < 600 and "may go on" in " ".join(repr(exp).split())
    assert len(exp.assign_batch(exp.remaining))


def test_revenue_needs_only_its_lower_bound(tmp_path):
    design = {"control": None, "threshold": 5, "bounds": (0, None), "test": "betting"}
    create(tmp_path / "t.db", **design)
    exp = dx.Experiment.open(tmp_path / "t.db")
    wave = exp.assign_batch(60)
    pytest.raises(dx.InputError, exp.record, 1, -1).match("outside the bounds")
    exp.record_batch(wave.assign(outcome=np.random.default_rng(0).exponential(30, 60)))
    assert exp.design["bounds"] == (0, None) and exp.result().reject


@pytest.mark.parametrize("cluster", [None, "village"])
@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_the_policy_is_not_fooled_by_a_baseline(cluster, alternative):
    """The arm 'call' works, and 'sms' looks better only because its households were richer."""
    sign, chances = 1 if alternative == "greater" else -1, {}
    for covariates in (None, ["baseline", "roof"]):
        exp = create(covariates=covariates, cluster=cluster, alternative=alternative, horizon=900)
        roster = people(0, 270)
        arm = create(cluster=cluster).assign_batch(roster=roster, id="household")["arm"].to_numpy()
        roster["baseline"] = roster["baseline"].fillna(0) + 1.0 * (arm == "sms")
        wave = exp.assign_batch(roster=roster, id="household")
        assert list(wave["arm"]) == list(arm)
        noise = np.random.default_rng(0).normal(0, 0.1, 270)
        wave["outcome"] = sign * (2 * wave["baseline"] + 0.5 * (arm == "call") + noise)
        for part in (wave[::2], wave[1::2]):
            exp.record_batch(part)
        exp.assign_batch(roster=people(270, 273), id="household")
        exp.correct("0007", 1e12)
        exp.correct("0007", wave["outcome"].iloc[7])
        exp.assign_batch(roster=people(273, 276), id="household")
        before, after = exp.log()["probability_call"].iloc[[270, 273]]
        assert before == pytest.approx(after) and exp.verify()
        chances[bool(covariates)] = after
    assert chances[False] < 0.1 and chances[True] > 0.2


# Who a row is

DAMAGE = {
    "a lost plus": ("+2547000{:05}".format, "2547000{:05}".format),
    "a 16th digit": ("40001234123{:04}7".format, "40001234123{:04}0".format),
    "an accent": ("Zoë {}".format, "Zo? {}".format),
    "thousands": ("1{:03}".format, "1,{:03}".format),
    "a closing zero": ("{}.10".format, "{}.1".format),
    "a date": (
        lambda n: f"{n % 12 + 1}-{n // 12 + 20}",
        lambda n: f"{n % 12 + 1}/{n // 12 + 20}/2025",
    ),
}


def named(ids, names=range(30)):
    return pd.DataFrame({"id": list(ids), "name": [f"Person {number}" for number in names]})


@pytest.mark.parametrize("columns", [["id"], ["id", "name"]])
@pytest.mark.parametrize("kind", DAMAGE)
def test_a_roster_whose_ids_a_spreadsheet_changed_is_refused(kind, columns):
    exp = create()
    first, again = (named(map(spell, range(30)))[columns] for spell in DAMAGE[kind])
    exp.assign_batch(roster=first)
    pytest.raises(dx.InputError, exp.assign_batch, roster=again).match("spreadsheet")
    assert len(exp.log()) == 30


def test_people_are_known_by_their_cells_under_any_id(tmp_path):
    exp, rng = create(horizon=5000), np.random.default_rng(0)
    roster = named(range(30)).assign(
        phone=[f"+2547{n}" for n in rng.integers(10**7, 10**8, 30)],
        born=pd.date_range("1990-01-01", periods=30, freq="97D"),
        latitude=rng.normal(size=30),
        exported="Monday",
    )
    exp.assign_batch(roster=roster)
    exp.assign_batch(roster=named(range(100, 3100), range(100, 3100)))
    again = roster.assign(
        id=[f"X{n}" for n in range(30)],
        name=roster["name"].str.upper(),
        phone=roster["phone"].map(lambda phone: f"{int(phone):.5E}"),
        born=roster["born"].dt.strftime("%d/%m/%y"),
        latitude=roster["latitude"].round(3),
        exported="Friday",
    )
    again.sample(frac=1, random_state=0).to_csv(tmp_path / "again.csv", index=False)
    with pytest.raises(dx.InputError, match="assigned before"):
        exp.assign_batch(roster=tmp_path / "again.csv")


def test_common_values_are_personal_only_together():
    exp, rng = create(), np.random.default_rng(0)
    roster = pd.DataFrame(rng.integers(30, size=(150, 3)), columns=["first", "last", "village"])
    exp.assign_batch(roster=roster.assign(id=range(150)))
    again = roster.assign(id=range(500, 650))
    pytest.raises(dx.InputError, exp.assign_batch, roster=again).match("assigned before")


def test_a_list_of_common_values_is_known_by_its_order():
    exp, rng = create(cluster="village"), np.random.default_rng(0)
    roster = pd.DataFrame({"village": np.arange(600) // 30, "age": rng.integers(6, 13, 600)})
    exp.assign_batch(roster=roster.assign(id=[f"C{number}" for number in range(600)]))
    again = roster.assign(id=range(600))
    pytest.raises(dx.InputError, exp.assign_batch, roster=again).match("assigned before")
    exp.assign_batch(roster=again.assign(age=rng.integers(6, 13, 600)))


@pytest.mark.filterwarnings("error")
def test_different_people_may_share_a_village_a_sex_and_a_line_number():
    exp, at = create(), np.arange(30)
    cells = {"line": at + 1, "village": at // 2, "code": at // 2 * 7, "sex": at % 2}
    for wave in "abc":
        sheet = exp.assign_batch(roster=pd.DataFrame({"id": [f"{wave}{n}" for n in at], **cells}))
        assert exp.record_batch(sheet.assign(outcome=np.sin(at))) == 30


def test_a_namesake_and_ids_that_only_coincide_are_assigned():
    exp = create()
    exp.assign_batch(roster=named(f"{n}.10" for n in range(30)))
    with pytest.warns(UserWarning, match="another unit"):
        exp.assign_batch(roster=named((f"{n}.1" for n in range(30)), range(29, 59)))
    assert len(exp.log()) == 60


def test_a_sheet_of_other_people_is_refused_and_mended_names_are_not():
    exp = create()
    roster = named(range(30)).drop(columns="id").assign(line=range(30))
    sheet = exp.assign_batch(roster=roster, id=None).assign(outcome=np.sin(range(30)))
    swapped = sheet["name"].to_numpy()[[1, 0, *range(2, 30)]]
    for names in (named(range(30), range(50, 80))["name"], swapped):
        with pytest.raises(dx.InputError, match="other people"):
            exp.record_batch(sheet.assign(name=names))
    sheet.loc[[3, 4, 5], "name"] = ["Persson 3", "Pearson 4", "Mama Njeri"]
    with pytest.warns(UserWarning, match="other values of 'name'"):
        assert exp.record_batch(sheet) == 30


@pytest.mark.parametrize(
    ("other", "meant"),
    [("7.1", "7.10"), ("254", "+254"), ("4000123412340010", "4000123412340017")],
)
def test_an_id_that_became_another_s_does_not_give_them_its_outcome(other, meant):
    exp = create()
    exp.assign_batch(roster=named([other, meant], range(2)))
    sheet = pd.DataFrame({"id": pd.to_numeric([other]), "outcome": 5})
    pytest.raises(dx.InputError, exp.record_batch, sheet).match("could also be")
    assert exp.record_batch(sheet.assign(name="Person 0")) == 1


@pytest.mark.parametrize(("labels", "meant"), [(["11", "12"], [11, 12]), (["Ann", "Bo"], [1, 2])])
def test_labelled_ids_are_read_as_the_numbers_that_they_show(tmp_path, labels, meant):
    exp, sheet = create(), pd.DataFrame({"id": [1, 2], "outcome": [0.5, 1.5]})
    exp.assign_batch(20)
    names = {"id": dict(zip([1, 2], labels, strict=True))}
    sheet.to_stata(tmp_path / "back.dta", write_index=False, value_labels=names)
    exp.record_batch(tmp_path / "back.dta")
    assert list(exp.log().dropna(subset="outcome")["id"]) == meant


def test_a_restored_backup_does_not_draw_a_wave_again(tmp_path):
    exp = create()
    exp.assign_batch(roster=named(range(30)))
    exp.backup(tmp_path / "backup.db")
    sheet = exp.assign_batch(roster=named(range(30, 60), range(30, 60)))
    restored = dx.Experiment.open(tmp_path / "backup.db")
    pytest.raises(dx.InputError, restored.assign_batch, roster=sheet).match("recover")
    pytest.raises(dx.InputError, restored.record_batch, sheet.assign(outcome=1)).match("recover")
    assert len(restored.log()) == 30
    with pytest.warns(UserWarning, match="'treatment' holds this experiment's arms"):
        restored.assign_batch(roster=sheet.rename(columns={"arm": "treatment"}))


def test_a_measurement_that_was_not_sent_is_mentioned():
    exp = create()
    wave = exp.assign_batch(roster=people(), id="household")
    sheet = wave.assign(outcome=1.0, q7=np.sin(range(60)), remark="fine", line=range(60))
    with pytest.warns(UserWarning, match="measurements in 'q7', which"):
        exp.record_batch(sheet)


# Ordinary files


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta"])
def test_awkward_cells_survive_a_sheet(tmp_path, suffix):
    exp, sheet = create(strata="offer", covariates="km"), tmp_path / f"sheet.{suffix}"
    (tmp_path / "roster.csv").write_text(
        "id,offer,km,GPS latitude,note\nA_x0041_,-10%,-2.5,-1.2921,=1+1\n007,-10%,3,-1.3,-A1\n"
    )
    wave = exp.assign_batch(roster=tmp_path / "roster.csv")
    exp.to_csv(sheet, ids=wave["id"])
    read_excel = partial(pd.read_excel, engine="openpyxl")
    back = {"csv": pd.read_csv, "xlsx": read_excel, "dta": pd.read_stata}[suffix](sheet)
    assert list(back.iloc[:, 4]) == [-1.2921, -1.3]
    assert back["note"][0] == ("'=1+1" if suffix == "csv" else "=1+1")
    assert list(exp.assign_batch(roster=sheet)["arm"]) == list(wave["arm"])
    exp.record_batch(sheet, blank="lost")
    assert list(exp.log()["status"]) == ["lost", "lost"]


def test_a_log_goes_to_stata_and_back(tmp_path):
    exp = create(**ROLES)
    wave = exp.assign_batch(roster=people(), id="household")
    exp.record_batch(survey(wave, np.random.default_rng(0))[1:])
    exp.mark_lost("0000")
    exp.to_csv(tmp_path / "log.dta")
    result = dx.analyze(tmp_path / "log.dta", control="usual", test="winner", horizon=400, **ROLES)
    assert result.pvalue == pytest.approx(exp.result().pvalue)


def test_numbers_as_r_and_stata_write_them(tmp_path):
    exp = create()
    exp.assign_batch(roster=pd.DataFrame({"id": [99999, 100000]}))
    (tmp_path / "r.csv").write_text('"","id","outcome"\n"1",99999,0.3\n"2",1e+05,1.7\n')
    assert exp.record_batch(tmp_path / "r.csv") == 2
    single = exp.log()[["id", "outcome"]].astype("float32")
    assert exp.record_batch(single) == exp.record_batch(single.astype(float)) == 0
    pytest.raises(dx.InputError, exp.record, 100000, 1.7001).match("conflicts")


@pytest.mark.parametrize(("first", "second"), [("North", "North."), ("St. John,", "St John")])
def test_a_stratum_with_stray_punctuation_is_refused(first, second):
    exp = create(strata="district")
    for id, district in enumerate([first, "A+", "A-", "A", "1.1", "11"]):
        exp.assign(id=id, district=district)
    pytest.raises(dx.InputError, exp.assign, id="new", district=second).match("looks like")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta"])
def test_a_full_disk_is_named_and_leaves_nothing(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    exp = create()
    exp.assign_batch(300)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        refusal = pytest.raises(dx.InputError, exp.to_csv, tmp_path / f"log.{suffix}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "Free some space" in str(refusal.value) and not list(tmp_path.iterdir())


# Several outcomes


def start(**design):
    measures = {"outcome": ["paid", "spent ($)"], "guardrails": [dx.Outcome("left")]}
    return dx.Study(ARMS, control="usual", horizon=90, **measures | design).start(seed=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta"])
def test_outcomes_arrive_and_are_lost_one_by_one(tmp_path, suffix):
    exp, file, values = start(), tmp_path / f"sheet.{suffix}", np.sin(range(30)).round(3)
    wave = exp.assign_batch(roster=named(range(30)).assign(paid="last year"))
    assert exp.record_batch(wave.assign(paid=values, left=np.nan), blank="lost") == 30
    exp.mark_lost(wave["id"][:5], outcome="left")
    exp.record(7, {"spent ($)": 2.5})
    exp.to_csv(file, ids=wave["id"])
    assert exp.record_batch(file, blank="pending") == 0
    later = pd.DataFrame({"id": range(10, 30), "q7": values[10:]})
    assert exp.record_batch(later, outcome={"spent ($)": "q7"}) == 20
    exp.mark_lost(6)
    log = exp.log()
    assert list(log["paid"]) == list(values) and log["spent ($)"].count() == 21
    assert list(np.flatnonzero(log["status_left"] == "lost")) == [0, 1, 2, 3, 4, 6]
    assert list(np.flatnonzero(log["status_spent ($)"] == "lost")) == [6]


def test_a_value_must_say_which_outcome_it_is():
    exp = start()
    wave = exp.assign_batch(30)
    pytest.raises(dx.InputError, exp.record, 1, 2.5).match("Say which")
    pytest.raises(dx.InputError, exp.record, 1, {"payed": 1}).match("'paid'")
    pytest.raises(dx.InputError, exp.record_batch, wave.assign(outcome=1)).match("no column")
    exp.record(1, {"paid": 1, "left": 0})
    pytest.raises(dx.InputError, exp.record, 1, {"left": 1}).match(r"correct\(1, {'left': 1.0}\)")


def test_a_dropped_outcome_leaves_the_sheet_and_is_not_waited_for(tmp_path):
    costly = [dx.Outcome(name, cost=1) for name in ("paid", "spent")]
    exp = start(outcome=costly, guardrails=(), waves=[60, 30], keep=[1])
    wave, rng = exp.assign_batch(60), np.random.default_rng(0)
    paid = rng.normal(0.7 * (wave["arm"] == "call"))
    exp.record_batch(wave.assign(paid=paid, spent=rng.normal(-2.0 * (wave["arm"] != "usual"))))
    wave = exp.assign_batch(30)
    exp.to_csv(tmp_path / "sheet.csv", ids=wave["id"])
    assert list(pd.read_csv(tmp_path / "sheet.csv")) == ["id", "arm", "paid"]
    assert exp.record_batch(wave.assign(paid=rng.normal(size=30), spent=np.nan)) == 30
    assert exp.result().finished


@pytest.mark.parametrize("id", ["id", None])
def test_a_wave_is_recovered_from_its_sheet(tmp_path, id):
    exp = create()
    first, second = (named(range(n, n + 30), range(n, n + 30)) for n in (0, 30))
    columns = ["id", "name"] if id else ["name"]
    exp.assign_batch(roster=first[columns], id=id)
    exp.backup(tmp_path / "backup.db")
    exp.to_csv(tmp_path / "sheet.xlsx", ids=exp.assign_batch(roster=second[columns], id=id)["id"])
    restored = dx.Experiment.open(tmp_path / "backup.db")
    restored.recover(tmp_path / "sheet.xlsx")
    assert_frame_equal(restored.log()[["id", "arm"]], exp.log()[["id", "arm"]])
    assert restored.verify()
