"""A live study: its waves, subgroups, outcomes and guardrails, and the team's decisions."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import demoexp as dx
from demoexp._workflow.design.study import Calculation

ARMS = ["usual", "a", "b", "c", "d"]
STUDY = dx.Study(ARMS, control="usual", waves=[200, 150, 150], keep=[2, 1])
GROUPS = {"all": {}, "women": {"sex": "F"}, "rural": {"area": "R"}}
HARM = dx.Outcome("left", alternative="less", threshold=-0.6)
COSTLY = [dx.Outcome("outcome", cost=1), dx.Outcome("other", cost=1)]


def roster(first, size, groups=None):
    """People in pairs from a village, recruited from some subgroups."""
    number = np.arange(first, first + 6 * size)
    people = pd.DataFrame(
        {
            "id": [f"P{n}" for n in number],
            "sex": np.array(["F", "M"])[number // 2 % 2],
            "area": np.array(["R", "U", "U"])[number // 2 % 3],
            "village": number // 2,
            "age": np.cos(number),
        }
    )
    if groups is not None:
        people = people[groups(people)]
    return people[:size]


def survey(sheet, names, rng, effect=0.25):
    """'a' works on the first outcome, and 'b' too, but it drives people away."""
    shift = {"outcome": effect * sheet["arm"].isin(["a", "b"]), "left": 2 * (sheet["arm"] == "b")}
    return sheet.assign(**{x: rng.normal(shift.get(x, 0), size=len(sheet)) for x in names})


def run_wave(exp, rng, wave=None):
    """Follow the advice with two rosters, and return it."""
    study = exp.study
    wave = wave or exp.next_wave()

    def recruited(people):
        members = study.members(people)
        return np.any([members[name] for name in wave.groups], axis=0)

    each = 2 if study.cluster else 1
    size = wave.size if study.waves else min(100, exp.remaining)
    people = roster(10_000 * len(exp.log()), size * each, recruited if wave.groups else None)
    parts = np.split(np.arange(len(people)), [40] if study.waves else [])
    for rows in parts:
        sheet = exp.assign_batch(roster=people.iloc[rows])
        if study.group_column is None and not study.cluster:
            got = sheet["arm"].value_counts().reindex(wave.shares.index, fill_value=0)
            assert (np.abs(got - len(sheet) * wave.shares) < 1).all()
        exp.record_batch(survey(sheet, wave.outcomes, rng))
    return wave


def same(first, second):
    assert (first.reject, first.n, first.winners) == (second.reject, second.n, second.winners)
    assert_allclose(first.pvalue, second.pvalue, rtol=1e-9)
    numbers = [result.arms.select_dtypes("number") for result in (first, second)]
    assert_allclose(*numbers, rtol=1e-7)


CHANGES = {
    "plain": {},
    "threshold": {"control": None, "arms": ARMS[1:], "threshold": 0},
    "adjusted": {"cluster": "village", "strata": "area", "covariates": "age"},
    "named subgroups": {"group": GROUPS, "keep": [4, 2]},
    "recruiting": {"group": {"women": {"sex": "F"}, "rural": {"area": "R"}}, "recruit": True},
    "a column": {"group": "sex", "recruit": True},
    "costly outcomes": {"outcome": COSTLY},
    "guardrail": {"guardrails": [HARM]},
    "one wave": {"waves": 1, "keep": None, "outcome": ["outcome", "other"]},
    "many waves": {"waves": 7, "keep": None, "horizon": 700},
    "no waves": {"waves": None, "keep": None, "guardrails": [HARM], "group": GROUPS},
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_study_runs_as_advised_and_its_log_gives_its_result(name, tmp_path):
    study = replace(STUDY, **CHANGES[name])
    exp = study.start(tmp_path / "t.db", seed=0)
    rng = np.random.default_rng(0)
    run_wave(exp, rng)
    exp = dx.Experiment.open(tmp_path / "t.db")
    exp.to_csv(tmp_path / "log.csv")
    advice = study.next_wave(tmp_path / "log.csv")
    wave = exp.next_wave()
    same(wave.result, advice.result)
    assert_allclose(wave.shares, advice.shares)
    assert (wave.groups, wave.outcomes) == (advice.groups, advice.outcomes)
    if not wave.stop:
        run_wave(exp, rng, wave)
        same(study.analyze(tmp_path / "t.db"), study.analyze(exp.log()))
    assert exp.study == study and exp.verify().checked == len(exp.log())


def test_nothing_stored_depends_on_a_default(tmp_path, monkeypatch):
    study = replace(STUDY, keep=None, outcome=dx.Outcome("paid"))
    before = study.start(tmp_path / "t.db")
    stored = json.loads(before._store.text)
    assert stored["study"]["alpha"] == 0.05 and stored["study"]["outcome"]["alternative"]
    other = replace(study, keep=[4, 4]).method
    monkeypatch.setattr(
        "demoexp._workflow.design.study._choose_method",
        lambda study: other._replace(test=study.test or other.test),
    )
    exp = dx.Experiment.open(tmp_path / "t.db")
    assert exp.design["test"] == before.design["test"] == exp.result().study.test != other.test


def test_the_power_calculation_is_kept(tmp_path):
    planned = Calculation(
        scenario="Flat.", target=0.8, power=0.81, false_positive_rate=0.04, reps=9
    )
    study = replace(STUDY, costs=dict.fromkeys(ARMS, 2) | {"a": 9}, calculation=planned)
    exp = study.start(tmp_path / "t.db")
    assert dx.Experiment.open(tmp_path / "t.db").study == study and exp.study.calculation
    assert "0.81, for a target of 0.80" in exp.report(tmp_path / "r.html").read_text()


def test_half_a_wave_gives_no_verdict_and_the_next_wave_waits():
    exp, rng = STUDY.start(seed=0), np.random.default_rng(0)
    exp.record_batch(survey(exp.assign_batch(150), ["outcome"], rng, effect=5))
    assert not exp.result().reject and exp.result().n == 0 and exp.next_wave().size == 50
    pytest.raises(dx.InputError, exp.assign_batch, 51).match("room for 50")
    rest = exp.assign_batch()
    exp.record_batch(survey(rest[1:], ["outcome"], rng, effect=5))
    assert json.loads(json.dumps(exp.status(), allow_nan=False))["out"]["back"] == 199
    assert "199 are back" in repr(exp)
    assert (exp.next_wave().size, exp.next_wave().stop) == (0, False)
    pytest.raises(dx.InputError, exp.assign).match("depends on wave 1")
    exp.mark_lost(rest["id"][0])
    assert exp.result().reject and exp.next_wave().stop
    with pytest.warns(UserWarning, match="could have stopped"):
        assert not {"a", "b"} & set(exp.assign_batch()["arm"])


def test_a_wave_of_single_units_counts():
    exp = replace(STUDY, waves=[100, 100], keep=[2], horizon=None).start(seed=0)
    rng = np.random.default_rng(0)
    for _ in range(100):
        unit = exp.assign()
        exp.record(unit.id, rng.normal(3.0 * (unit.arm == "c")))
    assert exp.result().winners == ["c"] and not exp.status()["foreseeable"]


@pytest.mark.parametrize("outcomes_first", [False, True])
def test_a_short_wave_can_be_closed(outcomes_first):
    exp, rng = STUDY.start(seed=0), np.random.default_rng(1)
    pytest.raises(dx.InputError, exp.close_wave).match("No wave has begun")
    sheet = survey(exp.assign_batch(120), ["outcome"], rng)
    if outcomes_first:
        exp.record_batch(sheet)
    exp.close_wave(reason="floods")
    exp.close_wave()
    exp.record_batch(sheet)
    assert exp.result().n == 120 and list(exp.history()["event"]) == ["closed"]
    assert any("closed short" in text for text in exp.result().warnings) == outcomes_first
    same(exp.result(), STUDY.analyze(exp.log()))
    assert len(exp.assign_batch()) == 150 == exp.remaining and exp.verify()


def test_the_team_overrules_within_the_cap(tmp_path):
    exp, rng = STUDY.start(seed=0), np.random.default_rng(1)
    pytest.raises(dx.InputError, exp.keep, "a").match("between waves")
    run_wave(exp, rng)
    shares = exp.next_wave().shares
    outsider = shares.index[shares == 0][0]
    pytest.raises(dx.InputError, exp.keep, ["a", "b", "c"]).match("2")
    exp.keep(outsider, reason="cheapest to scale")
    assert set(run_wave(exp, rng).shares.loc[lambda x: x > 0].index) == {"usual", outsider}
    history = exp.history().set_index("arm")["event"]
    assert history[outsider] == "kept" and set(history.drop(outsider)) == {"dropped"}
    pytest.raises(dx.InputError, exp.keep, history.drop(outsider).index[0]).match("sat out")
    assert "cheapest to scale" in exp.report(tmp_path / "r.html").read_text() and exp.verify()
    same(exp.result(), STUDY.analyze(exp.log()))


@pytest.mark.parametrize("group", ["sex", {"F": {"sex": "F"}, "M": {"sex": "M"}}])
def test_people_who_are_no_longer_recruited_are_named(group):
    study = replace(STUDY, group=group, recruit=True, keep=[1, 1])
    exp, rng = study.start(seed=0), np.random.default_rng(1)
    run_wave(exp, rng)
    (wanted,) = exp.next_wave().groups
    people = roster(10**6, 4).assign(sex=[wanted, wanted, {"F": "M", "M": "F"}[wanted], wanted])
    pytest.raises(dx.InputError, exp.assign_batch, roster=people).match("row 2 .*recruits only")
    pytest.raises(dx.InputError, exp.assign_batch, roster=people.assign(sex="X"))
    assert exp.remaining == 300


def test_outcomes_arrive_are_lost_and_are_corrected_separately():
    exp = replace(STUDY, outcome=["paid", "calls"]).start(seed=0)
    exp.assign_batch(3)
    exp.record(1, {"paid": 1.0})
    exp.record(2, {"calls": 2.0, "paid": 3.0})
    exp.record(3, {"calls": 4.0})
    exp.mark_lost(3, outcome="paid")
    exp.correct(2, {"calls": 5.0}, reason="typo")
    pytest.raises(dx.InputError, exp.record, 1, 1.0).match("calls")
    log = exp.log()
    assert_allclose(log[["paid", "calls"]], [[1, np.nan], [3, 5], [np.nan, 4]])
    assert log[["status", "status_paid", "status_calls"]].to_numpy().tolist() == [
        ["pending", "recorded", "pending"],
        ["recorded", "recorded", "recorded"],
        ["recorded", "lost", "recorded"],
    ]
    assert list(exp.history()["outcome"]) == ["paid", "calls"] and exp.verify()
    assert log["recorded_at"].notna().all()


def test_a_dropped_outcome_is_not_waited_for():
    exp = replace(STUDY, outcome=COSTLY, keep=[1, 1]).start(seed=0)
    rng = np.random.default_rng(1)
    run_wave(exp, rng)
    (measured,) = run_wave(exp, rng).outcomes
    other = {"outcome": "other", "other": "outcome"}[measured]
    assert set(exp.log().query("wave == 2")[f"status_{other}"]) == {"unmeasured"}
    assert exp.result().n == 350 and exp.result().dropped == 0


@pytest.mark.parametrize("singly", [False, True])
def test_a_harmful_arm_loses_its_traffic(singly):
    study = dx.Study(ARMS, control="usual", guardrails=[HARM], horizon=5000)
    exp, rng = study.start(seed=0), np.random.default_rng(0)
    exp.record_batch(survey(exp.assign_batch(500), ["outcome", "left"], rng, effect=0))
    arms = [exp.assign().arm for _ in range(30)] if singly else exp.assign_batch(300)["arm"]
    assert exp.next_wave().shares["b"] == 0 and "b" not in set(arms) and exp.verify()


def test_one_treatment_gets_half():
    for waves in (None, 1, 3, 10):
        exp = dx.Study(["usual", "new"], control="usual", waves=waves, horizon=600).start()
        assert list(exp.assign_batch(60)["arm"].value_counts()) == [30, 30]


@pytest.mark.parametrize("waves", [None, [200, 150, 150]])
def test_a_wave_in_the_field_is_recovered_and_never_drawn_twice(waves, tmp_path):
    study = dx.Study(ARMS, control="usual", waves=waves, horizon=500, strata="area")
    exp, rng = study.start(tmp_path / "t.db", seed=0), np.random.default_rng(1)
    first = survey(exp.assign_batch(roster=roster(0, 200)), ["outcome"], rng)
    exp.backup(tmp_path / "old.db")
    exp.record_batch(first)
    sheet = exp.assign_batch(roster=roster(5000, 100))

    old = dx.Experiment.open(tmp_path / "old.db")
    pytest.raises(dx.InputError, old.assign_batch, roster=sheet).match("recover")
    pytest.raises(dx.InputError, old.recover, sheet).match("outcome")
    old.record_batch(first)
    trusting = dx.Experiment.open(shutil.copy(tmp_path / "old.db", tmp_path / "other.db"))
    old.recover(sheet, reason="laptop stolen")
    assert old.log()["arm"].equals(exp.log()["arm"]) and old.verify().checked == 300
    assert list(old.history()["event"]) == ["recovered"]

    shuffled = sheet.sample(frac=1, random_state=0)
    pytest.raises(dx.InputError, trusting.recover, shuffled).match("trust=True")
    trusting.recover(shuffled, trust=True)
    trusting.record_batch(survey(sheet, ["outcome"], rng))
    found = trusting.verify()
    assert found and (found.checked, found.unchecked) == (200, 100)
    assert list(trusting.log()["arm"][200:]) == list(shuffled["arm"])
    assert any("on trust" in text for text in trusting.result().warnings)
