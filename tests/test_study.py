"""A study is stated once, survives its file, and refuses what it cannot mean."""

import copy
import json
import pickle
from dataclasses import FrozenInstanceError, dataclass, replace

import numpy as np
import pytest

import demoexp as dx
from demoexp._workflow.design.study import Calculation

ARMS = ["usual", "letter", "call"]
HOSTILE = ['a "b"\n[x]', "=1+1", "<script>", "naïve 名", "1", "1.0", "a.b", "\\", "\x7f\x1b"]
STUDIES = {
    "plain": dict(arms=ARMS, control="usual"),
    "threshold 0": dict(arms=ARMS, threshold=0),
    "by arm": dict(arms=ARMS[1:], threshold={"letter": 0.1, "call": 1 / 3}, alternative="less"),
    "numbers": dict(
        arms=np.arange(3), control=0, threshold={1: 0.5, 2: 1}, costs={0: 1, 1: 2, 2: 3}
    ),
    "mixed labels": dict(arms=[0, "0.5", 1.5, True], control=0),
    "hostile": dict(arms=HOSTILE, control="1", outcome=HOSTILE[0], costs=dict.fromkeys(HOSTILE, 1)),
    "by subgroup": dict(
        arms=ARMS,
        control="usual",
        group="sex",
        threshold={"letter": 0, "call": 1, ("call", "F"): 2},
    ),
    "own method": dict(
        arms=ARMS, control="usual", test=dx.tests.Winner(futility=True), policy="thompson"
    ),
    "infinite option": dict(arms=ARMS, threshold=1, test=dx.tests.Pooled(lam=np.inf, rho=3)),
    "daily": dict(arms=ARMS, control="usual", lift=0.05, bounds=(0, None), batch_size=5000),
    "everything": dict(
        arms=ARMS,
        control="usual",
        outcome=["paid", dx.Outcome("spent", lift=0.05, bounds=(0, None), cost=3)],
        guardrails=[dx.Outcome("left", "less", -0.004), dx.Outcome("late", "less")],
        waves=[800, 1000, 600],
        keep=[6, 2],
        group={"all": {}, "women": {"sex": "F"}, "poor": {"fifth": [1, 2], "area": "R"}},
        recruit=True,
        costs={"usual": 2, "letter": 3.5, "call": 20},
        cluster="village",
        covariates=["age", "income"],
        strata="district",
        alpha=0.025,
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_is_itself_after_any_round_trip(name, tmp_path):
    study = dx.Study(**STUDIES[name])
    study.save(tmp_path / "study.toml")
    copies = [
        dx.Study.load(tmp_path / "study.toml"),
        dx.Study.from_dict(json.loads(json.dumps(study.to_dict(), allow_nan=False))),
        pickle.loads(pickle.dumps(study)),
        copy.deepcopy(study),
        replace(study),
    ]
    for other in copies:
        assert other == study and hash(other) == hash(study)
        assert [type(arm) for arm in other.arms] == [type(arm) for arm in study.arms]
        assert [each.stated for each in other.measured] == [each.stated for each in study.measured]
        assert repr(other) == repr(study)
    assert "<script>" not in study._repr_html_()


def test_a_study_cannot_be_changed():
    arms, costs = list(ARMS), dict.fromkeys(ARMS, 1)
    study = dx.Study(arms=arms, control="usual", costs=costs)
    arms.append("text")
    costs["call"] = 9
    assert study.arms == tuple(ARMS) and study.costs["call"] == 1
    with pytest.raises(FrozenInstanceError):
        study.alpha = 0.5
    with pytest.raises(TypeError):
        study.costs["call"] = 9


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("horizn = 500", "Did you mean 'horizon'"),
        ('horizon = "500"', "horizon must be"),
        ("alpha = 5", "alpha must be"),
        ('alternative = "lower"', "alternative 'lower'"),
        ('recruit = "yes"', "recruit must be"),
        ('waves = "three"', "waves must be"),
        ("waves = true", "waves must be"),
        ("waves = [100, 200]\nhorizon = 500", "add up to 300"),
        ("waves = 3\nkeep = [2]", "keep needs"),
        ('test = "winer"', "Did you mean 'winner'"),
        ('test = {name = "winner", futile = true}', "'futile'"),
        ('policy = {name = "randomized", floor = "x"}', "floor must be"),
        ('outcome = {name = "paid", lfit = 0.1}', "'lfit'"),
        ('outcome = {name = "paid", lift = "5%"}', "lift must be"),
        ("outcome = 2026-01-01", "outcome"),
        ('guardrails = ["left"]', "guardrails must be"),
        ("bounds = {lo = 0}", "'lo'"),
        ("bounds = [0]", "bounds must be"),
        ("costs = {usual = 1, leter = 2, call = 3}", "Did you mean 'letter'"),
        ("costs = [1, 2, 3]", "costs must be"),
        ("threshold = {letter = 1, call = 1, txt = 1}", "'txt'"),
        ("threshold = 2026-01-01", "threshold must be"),
        ('group = {women = "F"}', "'women'"),
        ("cluster = {a = 1}", "cluster"),
        ("calculation = {power = 0.8}", "calculation needs"),
        ("format = 2", "newer release"),
        ("horizon = 1,000", "line 3"),
        ("outcome = “paid”", "straight"),
    ],
)
def test_a_mistake_in_the_file_is_named(line, named, tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(f'arms = ["usual", "letter", "call"]\ncontrol = "usual"\n{line}\n', "utf-8")
    with pytest.raises(dx.InputError, match="study.toml") as refusal:
        dx.Study.load(path)
    assert named in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_typed_file_is_read_as_editors_save_it(encoding, tmp_path):
    text = "arms = [0, 1]\r\ncontrol = 0\r\nbounds = [0, inf]\r\n[costs]\r\n0 = 1\r\n1 = 4\r\n"
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    wanted = dx.Study(arms=[0, 1], control=0, bounds=(0, None), costs={0: 1, 1: 4})
    assert dx.Study.load(tmp_path / "study.toml") == wanted


def test_saving_loses_no_other_file(tmp_path):
    (log := tmp_path / "log.csv").write_text("arm,outcome")
    with pytest.raises(dx.InputError, match="left as it is"):
        dx.Study(**STUDIES["plain"]).save(log)
    assert log.read_text() == "arm,outcome"


def test_a_class_of_ones_own_is_not_saved(tmp_path):
    @dataclass(frozen=True)
    class Mine(dx.tests.Winner):
        pass

    with pytest.raises(dx.InputError, match="holds no code"):
        dx.Study(arms=ARMS, control="usual", test=Mine()).save(tmp_path / "study.toml")
    assert not list(tmp_path.iterdir())


def test_a_power_calculation_lasts_only_as_long_as_its_design(tmp_path):
    found = Calculation(scenario="", target=0.8, power=0.81, false_positive_rate=0.04, reps=100)
    study = dx.Study(arms=ARMS, control="usual", waves=1, horizon=900, calculation=found)
    study.save(path := tmp_path / "study.toml")
    assert dx.Study.load(path).calculation.power == 0.81
    assert replace(study, horizon=300).calculation is None
    path.write_text(path.read_text().replace("900", "300"))
    assert dx.Study.load(path).calculation is None


def test_an_outcome_states_its_own_question_or_takes_the_studys():
    own = [dx.Outcome("cost", "less", 2), dx.Outcome("spent", lift=0.1), dx.Outcome("rated")]
    study = dx.Study(ARMS, control="usual", outcome=["paid", *own], threshold=0.5)
    found = [(each.sign, each.threshold, each.lift) for each in study.outcomes]
    assert found == [(1, 0.5, None), (-1, 2, None), (1, 0, 0.1), (1, 0.5, None)]
    with pytest.raises(dx.InputError, match="'rated' says higher"):
        replace(study, outcome=own[2], alternative="less")


def test_waves_share_the_horizon_out_whole():
    assert dx.Study(ARMS, control="usual", waves=3, horizon=100).sizes == (34, 33, 33)
    assert dx.Study(ARMS, control="usual", waves=[10, 20]).horizon == 30


def test_caps_may_count_subgroups_that_have_not_been_seen_yet():
    study = dx.Study([0, 1], control=0, group="site", recruit=True, waves=[90] * 3, keep=[3, 1])
    assert study.next_wave().size == study.start().next_wave().size == 90
    assert study.staged_test(6).keep == (3, 1) and study.staged_test(2).keep == (2, 1)
