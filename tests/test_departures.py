"""A winner from waves that departed from their plan draws a warning, and others do not."""

import numpy as np
import pandas as pd
import pytest

import demoexp as dx

ARMS = ["usual", "a", "b", "c", "d"]
STUDY = dx.Study(ARMS, control="usual", waves=[600, 400], keep=[1])
GROUPS = {"all": {}, "women": {"sex": "F"}, "men": {"sex": "M"}}


def two_waves(first, second):
    """A log in which "a" is named in the second wave."""
    rng = np.random.default_rng(0)
    arm = np.concatenate([np.resize(ARMS, first), np.resize(ARMS[:2], second)])
    wave = np.repeat([1, 2], [first, second])
    outcome = rng.normal(1.0 * (arm == "a") * (wave == 2))
    return pd.DataFrame({"arm": arm, "wave": wave, "outcome": outcome, "at": range(len(arm))})


@pytest.mark.parametrize(
    ("sizes", "reading", "words"),
    [
        ((600, 400), {"time": "wave"}, None),
        ((600, 400), {"time": "at"}, None),
        ((500, 500), {"wave": "wave"}, None),
        ((500, 500), {}, "counting rows"),
        ((500, 500), {"time": "at"}, "lacks some of its arms"),
        ((600, 900), {"time": "wave"}, "Wave 2 has 900 units"),
        ((600, 900), {"wave": "wave", "time": "at"}, "Wave 2 has 900 units"),
    ],
)
def test_waves_off_their_sizes(sizes, reading, words):
    log = two_waves(*sizes)[["arm", "outcome", *reading.values()]]
    result = STUDY.analyze(log, **reading)
    assert result.winners == ["a"]
    assert words in " ".join(result.warnings) if words else not result.warnings


@pytest.mark.parametrize("sexes", ["F", "FM"])
def test_a_live_roster_of_women_does_not_stand_for_everyone(sexes):
    rng = np.random.default_rng(0)
    study = dx.Study(ARMS[:2], control="usual", waves=[400, 600], group=GROUPS)
    experiment = study.start(seed=0)
    for ids, among, effect in ((range(400), "FM", 0), (range(400, 1000), sexes, 1)):
        roster = pd.DataFrame({"id": ids, "sex": np.resize([*among], len(ids))})
        units = experiment.assign_batch(roster=roster)
        units["outcome"] = rng.normal(effect * (units["arm"] == "a"))
        experiment.record_batch(units[["id", "outcome"]])
    result = experiment.result()
    assert ("a", "all") in result.winners
    assert any("changed mix" in text for text in result.warnings) == (sexes == "F")


def test_a_subgroup_that_joins_late_is_said_to_be_untested():
    study = dx.Study(ARMS, control="usual", waves=[600, 400], group="site")
    log = two_waves(600, 400)
    log["site"] = np.where(log["at"] < 800, "north", "east")
    assert any("nobody from 'east'" in text for text in study.analyze(log, wave="wave").warnings)


@pytest.mark.parametrize(("block", "words"), [(2, "too few units of each arm"), (20, "rare bad")])
def test_strata_do_not_mask_a_tail_that_only_the_arm_has(block, words):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"arm": ARMS[:2] * 40, "site": np.arange(80) // block, "wave": 1})
    treated = 5 - 10 * (np.arange(80) % 20 == 1)
    log["outcome"] = rng.normal(100 * log["site"] + treated * (log["arm"] == "a"), 0.3)
    study = dx.Study(ARMS[:2], control="usual", waves=[80, 80], strata="site")
    result = study.analyze(log, wave="wave")
    assert result.winners == ["a"] and words in " ".join(result.warnings)
