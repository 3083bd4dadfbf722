"""Drop-the-losers on logs that are built by hand: each way to break its bound, and its guards."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import demoexp as dx
from demoexp._method.core.logs import Design, Log
from demoexp.tests import DropTheLosers

TEST = DropTheLosers(sizes=[500, 300, 200], keep=[2, 1], weights=[0.3, 0.3, 0.4])


def log_of(*waves, k=5, n=100, threshold=0.0, control=True, **design):
    """A log whose waves map each arm to its exact mean. Every arm has the same noise."""
    noise = np.resize([1.0, -1.0, 0.5, -0.5, 1.5, -1.5, 0.2, -0.2, 1.1, -1.1], n)
    arm = np.concatenate([np.repeat(list(wave), n) for wave in waves])
    y = np.concatenate([mean + noise for wave in waves for mean in wave.values()])
    ends = np.cumsum([n * len(wave) for wave in waves])
    margins = np.where(np.arange(k) > 0 if control else np.ones(k), threshold, 0.0)
    controls = np.zeros(k, int) if control else None
    return Log(Design(margins, 1000, control=controls, **design), arm[None], y[None], ends, ends)


FIRST = {0: 0.0, 1: 0.3, 2: 0.2, 3: 0.1, 4: -0.1}


def test_the_team_may_overrule_within_the_cap():
    found = TEST.evaluate(log_of(FIRST, {0: 0, 1: 0.1, 3: 0.7}))
    assert found.status[0].tolist() == [
        ["", "kept", "dropped", "kept", "dropped"],
        ["", "kept", "", "named", ""],
    ]
    assert np.flatnonzero(found.overruled[0, 1]).tolist() == [2, 3]


def test_a_log_that_broke_its_caps_is_refused_with_the_wave_named():
    with pytest.raises(dx.InputError, match="Wave 3 ran 2 arms"):
        TEST.evaluate(log_of(FIRST, {0: 0, 1: 0, 2: 0}, {0: 0, 1: 0, 2: 0}))
    with pytest.raises(dx.InputError, match=r"Wave 3 .* cannot return"):
        TEST.evaluate(log_of(FIRST, {0: 0, 1: 0, 2: 0}, {0: 0, 4: 1}))
    with pytest.raises(dx.InputError, match="wave 4"):
        TEST.evaluate(log_of(FIRST, *[{0: 0, 1: 0}] * 3))


def test_a_tie_does_not_exceed_the_cap():
    assert TEST.evaluate(log_of(dict.fromkeys(range(5), 0.0))).next.kept.sum() == 2


def test_a_named_arm_is_frozen_and_needs_no_place():
    first = FIRST | {1: 1.0}
    early = TEST.evaluate(log_of(first))
    late = TEST.evaluate(log_of(first, {0: 0, 1: 3.0, 2: 0, 3: 0}))
    assert early.next.stop.tolist() == ["won"] and late.named_at[0].tolist() == [0, 1, 0, 0, 0]
    assert late.arm_pvalues[0, 1] == early.arm_pvalues[0, 1]
    assert_allclose(late.effects().lower[0, 1], early.effects().lower[0, 1])


def test_strays_are_ignored():
    log = log_of(FIRST, {0: 0, 1: 0.1, 2: 0.1})
    more = np.array([0, 2])
    strays = replace(
        log,
        arm=np.hstack([log.arm, [[3, 4]]]),
        outcome=np.hstack([log.outcome, [[9.0, 9.0]]]),
        ends=log.ends + more,
        elapsed=log.ends + more,
    )
    assert_allclose(TEST.evaluate(strays).z, TEST.evaluate(log).z)


@pytest.mark.parametrize("control", [True, False])
def test_a_bound_is_the_margin_at_which_the_verdict_turns(control):
    waves = FIRST, {0: 0, 1: 0.2, 2: 0.1} if control else {1: 0.2, 2: 0.1}
    test = replace(TEST, shape=0.9)  # nothing is named in the first wave, whatever the margin
    lower = test.evaluate(log_of(*waves, control=control)).effects().lower[0, 1]
    for nudge in (-1e-4, 1e-4):
        found = test.evaluate(log_of(*waves, control=control, threshold=lower + nudge))
        assert (found.arm_pvalues[0, 1] <= 0.05) == (nudge < 0)


def test_a_guardrail_with_a_margin_must_be_passed_while_the_arm_holds_a_place():
    test = replace(TEST, margins=[True])
    outcome = [FIRST | {1: 1.0}, {0: 0, 1: 0.0, 2: 0}, {0: 0, 1: 0.0}]
    harmless = [dict.fromkeys(wave, 0.0) for wave in outcome]

    def judge(waves):
        return test.judge([log_of(*outcome[:waves])], [log_of(*harmless[:waves], threshold=-0.25)])

    waiting = judge(1)
    assert waiting.pvalue > 0.05 and waiting.next.kept[0, 1] and waiting.effects().lower[0, 1] > 0
    assert waiting.guardrails[0, 0, 1] == "undecided"
    assert judge(3).named_at[0, 1] == 3 and judge(3).guardrails[0, 0, 1] == "passed"
    outcome[1] = harmless[1] = {0: 0, 1: 0, 2: 0, 3: 0}
    with pytest.raises(dx.InputError, match="Wave 2 ran 3 arms"):
        judge(2)


def test_evident_harm_blocks_an_arm_and_drops_it():
    harm = dict.fromkeys(FIRST, 0.0) | {1: -0.5}
    found = replace(TEST, margins=[False]).judge([log_of(FIRST | {1: 1.0})], [log_of(harm)])
    assert found.pvalue > 0.05 and found.status[0, 0, 1] == "blocked"
    assert found.guardrails[0, 0, 1] == "failed"
    assert np.flatnonzero(found.next.shares).tolist() == [0, 2, 3]


def test_cells_and_separate_logs_give_the_same_evidence():
    test = replace(TEST, arms=3, subgroups=2, recruit=True)
    women = {0: 0.0, 1: 0.3, 2: 0.2}
    men = {0: 5.0, 1: 5.1, 2: 4.9}
    apart = test.judge([log_of(women, k=3), log_of(men, k=3)])
    cells = log_of(
        {2 * a + g: means[a] for g, means in enumerate([women, men]) for a in means}, k=6
    )
    together = test.evaluate(replace(cells, design=replace(cells.design, control=np.arange(6) % 2)))
    assert_allclose(together.z.reshape(3, 2).T.ravel(), apart.z.ravel())
    assert np.flatnonzero(together.next.kept).tolist() == [2, 4]
    assert together.next.groups.tolist() == apart.next.groups.tolist() == [[True, False]]


def test_people_recruited_for_one_subgroup_do_not_speak_for_another():
    test = DropTheLosers([400, 400], [2], floors=[0.5], arms=2, subgroups=2, recruit=True)
    recruited = {0: 0.0, 1: 1.0}
    everyone = log_of({0: 0.0, 1: 0.0}, recruited, k=2)
    women = log_of({0: 0.0, 1: 0.3}, recruited, k=2)
    assert test.judge([everyone, women]).named_at[0].tolist() == [0, 0, 0, 2]


def test_nothing_is_dropped_where_that_frees_nothing():
    test = DropTheLosers([200, 200], [2], floors=[0.0], free=[True, True])
    logs = [log_of({0: 0.0, 1: mean}, k=2) for mean in (0.2, -0.2)]
    assert test.judge(logs).next.outcomes.tolist() == [[True, True]]
    costly = replace(test, free=[False, False])
    assert costly.judge(logs).next.outcomes.tolist() == [[True, False]]


@pytest.mark.parametrize("control", [True, False])
def test_upper_bounds_hold_on_rare_events(control):
    reps, k, n = 2000, 10, 150
    y = (np.random.default_rng(0).random((reps, k * n)) < 0.01).astype(float)
    controls = np.zeros(k, int) if control else None
    design = Design(np.full(k, 0.0 if control else 0.01), k * n, bounds=(0, 1), control=controls)
    ends = np.array([k * n])
    log = Log(design, np.broadcast_to(np.arange(k * n) % k, y.shape), y, ends, ends)
    effects = DropTheLosers([k * n], []).evaluate(log).effects()
    assert (effects.upper < 0).any(axis=1).mean() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / reps)


def warnings_of(log):
    return " ".join(TEST.diagnose(log, TEST.evaluate(log), range(5)))


def test_a_small_wave_draws_a_warning():
    assert "Wave 1 gives an arm as few as 10 units" in warnings_of(log_of(FIRST, n=10))
    assert not warnings_of(log_of(FIRST))


@pytest.mark.parametrize(
    ("arms", "control", "warned"), [(-1, 0, True), (0, 1, True), (-1, -1, False)]
)
def test_a_winner_draws_a_warning_if_only_one_side_has_a_tail(arms, control, warned):
    log = log_of(FIRST | {1: 3.0})
    tail = 8.0 * (np.arange(500) % 25 == 0) * np.where(log.arm > 0, arms, control)
    assert ("rare bad outcomes" in warnings_of(replace(log, outcome=log.outcome + tail))) == warned


@pytest.mark.parametrize("amount", [1.0, 37.5])
def test_too_few_events_do_not_show_that_an_arm_is_within_a_margin(amount):
    reps, n = 1000, 1000
    arm = np.broadcast_to(np.arange(n) % 5, (reps, n))
    lost = np.random.default_rng(0).random(arm.shape) < np.where(arm > 0, 0.006, 0.002)
    design = Design(amount * np.array([0, *[-0.004] * 4]), n, control=np.zeros(5, int))
    ends = np.array([500, 1000])
    found = DropTheLosers([500, 500], [4]).evaluate(Log(design, arm, -amount * lost, ends, ends))
    assert (found.pvalue <= 0.05).mean() < 0.05 + 3 * np.sqrt(0.05 * 0.95 / reps)


def test_the_test_survives_json():
    assert DropTheLosers(**json.loads(json.dumps(asdict(TEST)))) == TEST


@pytest.mark.parametrize(
    "fields",
    [
        {"keep": [2]},
        {"keep": [1, 2]},
        {"keep": [0, 0]},
        {"weights": [0.5, 0.5, 0.5]},
        {"sizes": 3},
        {"sizes": [], "keep": []},
        {"floors": [float("nan"), 0]},
        {"shape": 2},
    ],
)
def test_fields_that_make_no_design_are_refused(fields):
    with pytest.raises(dx.InputError):
        replace(TEST, **fields)
