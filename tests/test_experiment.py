"""A live experiment's rules: what it assigns, what it accepts, and what its verdict is."""

import json
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import demoexp as dx
from demoexp._method.policies.rollout import rollout
from demoexp._method.registry import POLICIES, as_policy

ARMS = ["c", "a", "-10%"]
DESIGNS = {
    "default": {"threshold": 0.3},
    "sequential": {"threshold": {"c": 0.3, "a": 0.4, "-10%": 0.2}, "test": "pooled-sequential"},
    "less": {"threshold": 0.7, "alternative": "less", "test": "max-log", "alpha": 0.1},
    "betting": {"threshold": 0.3, "bounds": (0, 1), "test": "betting"},
    "control": {"control": "-10%", "threshold": -0.2, "test": "pooled-sequential"},
    "control, max": {"control": "c", "threshold": -0.4, "test": "max-log"},
    "control, betting": {"control": "c", "threshold": -0.5, "bounds": (0, 1), "test": "betting"},
}


def create(path=None, **design):
    defaults = {"arms": ARMS, "threshold": 0.0, "horizon": 200, "seed": 0}
    return dx.Experiment.create(path, **defaults | design)


def sheet(ids, outcomes):
    return pd.DataFrame({"id": ids, "outcome": outcomes})


def state(exp):
    """Everything that the tables hold."""
    with exp._store.transaction() as tables:
        return list(tables.connection.iterdump())


@pytest.fixture
def exp():
    """Unit 1 is recorded, 2 is lost, and 3 to 6 are pending."""
    exp = create(horizon=10, bounds=(-5, 5), control="c")
    exp.assign_batch(6)
    exp.record(1, 1.5)
    exp.mark_lost(2)
    return exp


# Assignment


@pytest.mark.parametrize("control", [None, "c"])
@pytest.mark.parametrize("policy", ["sn-moss", "sn-ucb", "ucb", "round-robin"])
def test_assigns_as_the_simulator_does(policy, control):
    outcomes = np.random.default_rng(0).normal([0.0, 0.5, 0.2], size=(80, 3))
    exp = create(policy=policy, horizon=80, control=control, alternative="less", threshold=0.1)
    for row in outcomes:
        unit = exp.assign()
        exp.record(unit.id, -row[ARMS.index(unit.arm)])
    rows, rng = iter(outcomes), np.random.default_rng(1)
    log = rollout(as_policy(policy), exp._protocol.design, lambda g, _: next(rows)[g], rng, reps=1)
    assert list(exp.log()["arm"]) == [ARMS[g] for g in log.arm[0]]


def test_a_blind_wave_is_even_and_shuffled():
    exp = create()
    wave = exp.assign_batch(60)
    assert list(wave) == ["id", "arm"] and list(wave["id"]) == list(range(1, 61))
    assert list(wave["arm"].value_counts()) == [20, 20, 20]
    assert wave["arm"][::3].nunique() == 3
    assert exp.assign().id == 61 and exp.remaining == 139
    assert list(exp.log()["batch"]) == [1] * 60 + [2]


def test_pending_units_count_in_allocation():
    exp = create(policy="ucb")
    first = exp.assign_batch(6)
    exp.record_batch(first.assign(outcome=0.1 * (first["arm"] == "a")))
    arms = [exp.assign().arm for _ in range(30)]
    assert arms[0] == "a" and min(map(arms.count, ARMS)) >= 5


@pytest.mark.parametrize("policy", sorted(set(POLICIES) - {"oracle"}))
def test_a_paused_arm_gets_no_units(policy):
    exp, rng = create(policy=policy), np.random.default_rng(0)
    exp.pause("a", reason="out of stock")
    exp.pause("a")
    for _ in range(2):
        wave = exp.assign_batch(15)
        assert "a" not in set(wave["arm"])
        exp.record_batch(wave.assign(outcome=rng.normal(size=15)))
    exp.resume("a")
    assert "a" in set(exp.assign_batch(15)["arm"])
    events = exp.history()[["event", "arm", "assigned", "reason"]].to_numpy().tolist()
    assert events == [["paused", "a", 0, "out of stock"], ["resumed", "a", 30, ""]]


def test_a_seed_is_drawn_and_kept():
    first, second = create(seed=None), create(seed=None)
    assert first.design["seed"] != second.design["seed"]
    twin = dx.Experiment.create(**first.design)
    assert_frame_equal(first.assign_batch(50), twin.assign_batch(50))


def test_labels_keep_their_type(tmp_path):
    labels = [1, "1", 2.5, "é'; DROP TABLE units; --", np.int64(7), False]
    create(tmp_path / "t.db", arms=labels, threshold=dict(zip(labels, range(6), strict=True)))
    exp = dx.Experiment.open(tmp_path / "t.db")
    kinds = [int, str, float, str, int, bool]
    assert [type(exp.assign().arm) for _ in labels] == kinds
    assert [type(arm) for arm in exp.log()["arm"].cat.categories] == kinds
    wave = exp.assign_batch(6)
    assert exp.record_batch(wave.assign(outcome=1)) == 6
    assert list(exp.result().arms["threshold"]) == list(range(6))
    exp.pause("1")
    assert list(exp.history()["arm"]) == ["1"] and "paused" in repr(exp)


# Recording


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.record(1, 2.5), "conflicts"),
        (lambda e: e.record(7, 1.0), "no unit with the id 7"),
        (lambda e: e.record(0, 1.0), "no unit"),
        (lambda e: e.record(10**30, 1.0), "no unit"),
        (lambda e: e.record("3", 1.0), "whole number"),
        (lambda e: e.record(True, 1.5), "whole number"),
        (lambda e: e.record(3, np.nan), "mark_lost"),
        (lambda e: e.record(3, None), "mark_lost"),
        (lambda e: e.record(3, pd.NA), "finite number"),
        (lambda e: e.record(3, np.inf), "finite number"),
        (lambda e: e.record(3, 10**200), "outside"),
        (lambda e: e.record(3, "1.5"), "finite number"),
        (lambda e: e.record(3, 6), "outside the bounds"),
        (lambda e: e.assign_batch(5), "Only 4 more"),
        (lambda e: e.assign_batch(0), "whole number"),
        (lambda e: e.mark_lost([3, 1]), "not lost"),
        (lambda e: e.mark_lost([3, 99]), "no unit"),
        (lambda e: e.mark_lost(3, reason=None), "must be text"),
        (lambda e: e.correct(3, 1.0), "no outcome to correct"),
        (lambda e: e.correct(1, np.nan), "mark_lost"),
        (lambda e: e.pause("c"), "control"),
        (lambda e: e.pause("z"), "not among"),
        (lambda e: e.record_batch(sheet([3, 1], [1, 2])), "row 1 .* conflicts"),
        (lambda e: e.record_batch(sheet([3, 99], [1, 2])), "no unit"),
        (lambda e: e.record_batch(sheet([3, 3], [1, 2])), "listed twice"),
        (lambda e: e.record_batch(sheet([3, 4], [1, None])), "blank"),
        (lambda e: e.record_batch(sheet([3, 4], [1, np.inf]), blank="lost"), "finite"),
        (lambda e: e.record_batch(sheet([3, 1], [1, None]), blank="lost"), "not lost"),
        (lambda e: e.record_batch(sheet([3, 99], [1, None]), blank="pending"), "no unit"),
        (lambda e: e.record_batch(sheet([3, 4], [1, "moved"])), "not numbers"),
        (lambda e: e.record_batch(sheet([3, 4, 5], 1).assign(arm="a")), "not the assigned"),
        (lambda e: e.record_batch(sheet([3], 1), outcome="y"), "no column"),
        (lambda e: e.record_batch([(3, 1.0)]), "DataFrame"),
    ],
)
def test_an_error_changes_nothing(exp, call, message):
    before = state(exp)
    with pytest.raises(dx.InputError, match=message):
        call(exp)
    assert state(exp) == before


@pytest.mark.parametrize(
    "design",
    [
        {"test": "betting"},
        {"test": "pooled-known"},
        {"test": "pooled-plugin", "control": "c"},
        {"policy": "oracle"},
        {"horizon": 5},
        {"alpha": 5},
        {"seed": -1},
        {"control": "z"},
        {"threshold": {"a": 1}},
        {"threshold": None, "bounds": (0, 1)},
        {"alternative": "two-sided"},
    ],
)
def test_a_bad_design_leaves_no_file(tmp_path, design):
    with pytest.raises(dx.InputError):
        create(tmp_path / "t.db", **design)
    assert not list(tmp_path.iterdir())


def test_the_horizon_and_the_last_arm_are_guarded(exp):
    exp.pause("a")
    pytest.raises(dx.InputError, exp.pause, "-10%").match("last arm")
    exp.assign_batch(4)
    pytest.raises(dx.InputError, exp.assign).match("horizon of 10")


def test_repeating_is_harmless(exp):
    exp.record(3, 2 / 3)
    before = state(exp)
    exp.record(np.int64(1), Decimal("1.5"))
    exp.record(3.0, 0.666666666666667)  # as a spreadsheet returns it
    exp.mark_lost(2)
    exp.correct(1, 1.5)
    assert exp.record_batch(sheet([1, 1, 2], [1.5, 1.5, None]), blank="lost") == 0
    assert exp.record_batch(sheet([], [])) == 0
    assert state(exp) == before


@pytest.mark.parametrize("blank", ["pending", "lost"])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_sheet_goes_out_and_comes_back(exp, tmp_path, blank, suffix):
    exp.to_csv(tmp_path / "out.csv", ids=[6, 5, 4, 3, 2])
    filled = pd.read_csv(tmp_path / "out.csv")
    assert list(filled) == ["id", "arm", "outcome"] and "'-10%" in set(filled["arm"])
    filled["outcome"] = [0.6, None, 0.4, 0.3, 0.2]
    back = tmp_path / f"back.{suffix}"
    if suffix == "csv":
        filled.to_csv(back, index=False, sep=";", decimal=",")
    else:
        filled.to_excel(back, index=False)
    assert exp.record_batch(back, blank=blank) == 4
    assert_allclose(exp.log()["outcome"], [1.5, 0.2, 0.3, 0.4, np.nan, 0.6])
    assert list(exp.log()["status"]) == ["recorded"] * 4 + [blank, "recorded"]


def test_what_the_reader_assumed_is_said(exp):
    with pytest.warns(UserWarning, match="fractions"):
        exp.record_batch(sheet([3], ["50%"]))
    assert exp.log()["outcome"][2] == 0.5


def test_a_corrected_typo_leaves_no_trace_in_allocation():
    outcomes = np.random.default_rng(0).normal(size=30)
    right, wrong = create(), create()
    for exp in (right, wrong):
        exp.assign_batch(30)
    right.record_batch(sheet(range(1, 31), outcomes))
    wrong.record_batch(sheet(range(1, 31), [1e17, *outcomes[1:]]))
    wrong.correct(1, outcomes[0], reason="typo")
    assert_frame_equal(right.assign_batch(50), wrong.assign_batch(50))
    (change,) = wrong.history().itertuples()
    assert (change.id, change.old, change.new, change.reason) == (1, 1e17, outcomes[0], "typo")


def test_an_outcome_under_the_wrong_id_can_be_taken_back(exp):
    exp.correct(1, None)
    assert exp.log()["status"][0] == "pending" and exp.history()["old"].iloc[-1] == 1.5
    exp.record(1, 2.5)


# The verdict


def field_work(exp, rng, outcome):
    """Step through waves and single units whose outcomes come late, out of order, or never."""
    waiting = []
    while exp.remaining or waiting:
        if exp.remaining and rng.random() < 0.5:
            waiting += list(exp.assign_batch(min(rng.integers(2, 25), exp.remaining))["id"])
        else:
            waiting += [exp.assign().id for _ in range(min(rng.integers(25), exp.remaining))]
        for id in rng.permutation(waiting)[: max(len(waiting) - 2, 1)]:
            waiting.remove(id)
            exp.mark_lost(id) if rng.random() < 0.05 else exp.record(id, outcome(id))
        yield


@pytest.mark.parametrize("name", DESIGNS)
def test_the_log_gives_the_result(name):
    design, rng = DESIGNS[name] | {"horizon": 120}, np.random.default_rng(0)
    exp = create(**design)
    for step, _ in enumerate(field_work(exp, rng, lambda id: rng.random())):
        if step % 3:
            continue
        assert dx.analyze(exp.log(), **design).to_dict() == exp.result().to_dict()
    result = exp.result()
    assert result.finished and result.dropped == (exp.log()["status"] == "lost").sum() > 0
    assert any("were dropped" in text for text in result.warnings + result.notes)
    assert dx.analyze(exp.log(), **design).to_dict() == result.to_dict()


@pytest.mark.parametrize("name", DESIGNS)
def test_the_log_gives_the_result_after_a_trip_through_csv(name, tmp_path):
    design, rng = DESIGNS[name] | {"horizon": 150}, np.random.default_rng(1)
    exp = create(**design)
    for returned in (50, 47, 30 if "test" in design else 50):
        exp.mark_lost(exp.log().query("status == 'pending'")["id"])
        wave = exp.assign_batch(50).head(returned)
        exp.record_batch(wave.assign(outcome=rng.random(returned)))
    exp.to_csv(tmp_path / "ours.csv")
    exp.log().sample(frac=1, random_state=0).to_csv(tmp_path / "shuffled.csv", index=False)
    result = exp.result()
    for file in ("ours.csv", "shuffled.csv"):
        read = dx.analyze(tmp_path / file, **design)
        assert (read.reject, read.n, read.stop) == (result.reject, result.n, result.stop)
        assert_allclose(read.pvalue, result.pvalue, rtol=1e-9)
        assert_allclose(read.arms.loc[ARMS].astype(float), result.arms.astype(float), rtol=1e-7)


def test_a_fixed_horizon_test_waits():
    exp = create(horizon=60)
    exp.record_batch(exp.assign_batch(59).assign(outcome=np.linspace(1, 2, 59)))
    last = exp.assign()
    early = exp.result()
    assert not early.reject and not early.finished and np.isnan(early.pvalue) and early.path.empty
    exp.record(last.id, 1.0)
    assert exp.result().reject


@pytest.mark.parametrize("name", [name for name in DESIGNS if name != "default"])
def test_a_rejection_stands(name):
    """Every arm is good at first and bad later, so the evidence rises and then falls."""
    design, rng = DESIGNS[name] | {"horizon": 300}, np.random.default_rng(2)
    exp = create(**design)

    def outcome(id):
        with exp._ledger() as ledger:
            control = ARMS[ledger.entry(int(id)).arm] == design.get("control")
        good = (id < 170) != control
        return 0.4 * rng.random() + 0.6 * (good != ("alternative" in design))

    verdicts = [exp.result().reject for _ in field_work(exp, rng, outcome)]
    assert verdicts == sorted(verdicts) and sum(verdicts) > 5


def rejected_on(outcomes, lost=0):
    exp = create(arms=["a"], test="pooled-sequential", horizon=100)
    exp.assign_batch(len(outcomes))
    exp.mark_lost(range(len(outcomes) - lost + 1, len(outcomes) + 1))
    exp.record_batch(sheet(range(1, len(outcomes) + 1), outcomes).head(len(outcomes) - lost))
    assert exp.result().reject
    return exp


def withdrawn(exp):
    return [warning for warning in exp.result().warnings if "withdrawn" in warning]


def test_a_correction_withdraws_a_rejection_aloud():
    exp = rejected_on(np.linspace(0.5, 1.5, 40))
    exp.correct(1, 0.6)
    assert exp.result().reject and not withdrawn(exp)
    assert "1 outcome was corrected" in exp.result().warnings[-1]
    exp.correct(2, -100)
    assert not exp.result().reject and "corrected" in withdrawn(exp)[0]
    exp.correct(2, 1)
    assert exp.result().reject and not withdrawn(exp)


def test_found_outcomes_withdraw_a_rejection_aloud():
    exp = rejected_on(np.linspace(0.5, 1.5, 80), lost=40)
    exp.record_batch(sheet(range(41, 81), -np.linspace(0.5, 1.5, 40)))
    assert exp.result().dropped == 0 and not exp.result().reject
    assert "marked lost" in withdrawn(exp)[0]


@pytest.mark.parametrize("bounds", [None, (0, 50), (0, 1)])
def test_live_outcomes_are_binary_only_if_declared(bounds):
    design = {"threshold": 0.5, "alternative": "less", "test": "pooled-sequential"}
    exp = create(arms=["a"], horizon=100, bounds=bounds, **design)
    for _ in range(40):
        exp.record(exp.assign().id, False)
    assert exp.result().reject == (bounds == (0, 1))


def test_a_forgotten_threshold_is_warned_of():
    exp = create(threshold=None)
    exp.record_batch(exp.assign_batch(30).assign(outcome=np.arange(30.0)))
    assert "no threshold was given" in exp.result().warnings[0]
    assert dx.analyze(exp.log(), horizon=200).to_dict() == exp.result().to_dict()


def test_a_new_experiment_has_a_result():
    result = create(control="c", test="max-log").result()
    assert json.dumps(result.to_dict(), allow_nan=False) and list(result.arms.index) == ARMS
    assert (result.n, result.reject, result.finished) == (0, False, False)


# Cost


def test_the_work_of_a_step_does_not_grow_with_the_log():
    """Counts SQLite's instructions and the test's runs. The benchmark measures time."""
    runs, work = [], []

    @dataclass(frozen=True)
    class Watched(dx.tests.PooledSequential):
        def evaluate(self, log):
            runs.append(log)
            return super().evaluate(log)

    exp = create(horizon=5000, test=Watched())
    for size in (30, 3000):
        exp.record_batch(exp.assign_batch(size).assign(outcome=np.sin(np.arange(size))))
        steps = []
        exp._store._memory.connection.set_progress_handler(lambda steps=steps: steps.append(1), 1)
        exp.record(exp.assign().id, 0.5)
        exp._store._memory.connection.set_progress_handler(None, 1)
        work.append(len(steps))
    assert 0 < work[1] <= 1.1 * work[0] and not runs
