"""The promises of release 0.2.0: its names, its numbers and its stored experiments.

`data/release-0.2.0` holds what the functions below returned at commit b5984ab, and experiments
that were begun there. It is never regenerated: a later release adds a folder of its own.
"""

import argparse
import contextlib
import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from test_release import DESIGNS, example_log, interface

import demoexp as dx

FOLDER = Path(__file__).parent / "data" / "release-0.2.0"
PINNED = json.loads((FOLDER / "pinned.json").read_text())


def flags():
    """The flags of every command, and of the commands under it."""
    from demoexp.__main__ import main

    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        with contextlib.suppress(SystemExit):
            main([])
    found, waiting = {}, [("demoexp", parse.call_args[0][0])]
    while waiting:
        name, parser = waiting.pop()
        found[name] = sorted(parser._option_string_actions)
        for action in parser._actions:
            if isinstance(action.choices, dict):
                waiting += [(f"{name} {word}", under) for word, under in action.choices.items()]
    return found


def richer_log():
    """The log of 0.1's pin, with villages, a baseline and the chances of the arms."""
    log, rng = example_log(), np.random.RandomState(2)
    log["positive"] = 10 + 2 * log["normal"]
    log["baseline"] = log["normal"] + rng.standard_normal(600)
    log["village"] = log["round"].astype(str) + log["arm"] + rng.choice(["x", "y"], 600)
    return log


CHANCES = {"usual": 0.35, "a": 0.15, "b": 0.2, "c": 0.3}
OUTCOMES = {
    "normal": {"outcome": "normal"},
    "bounded normal": {"outcome": "normal", "bounds": (-4, 4)},
    "binary": {"outcome": "binary"},
    "declared binary": {"outcome": "binary", "bounds": (0, 1)},
    "both": {"outcome": ["normal", "binary"]},
}
TIMINGS = {"": {}, " in waves": {"time": "round"}, " fixed": {"design": "fixed"}}
ADJUSTMENTS = {
    "clusters": {"control": "usual", "cluster": "village"},
    "clusters against a threshold": {"threshold": 0.27, "cluster": "village"},
    "covariates": {"control": "usual", "covariates": "baseline"},
    "strata": {"control": "usual", "strata": "site"},
}


def cases():
    """Each kind of design, with its table and the arguments of `analyze`."""
    log = richer_log()
    drawn = log.assign(**{f"probability_{arm}": chance for arm, chance in CHANCES.items()})
    counts = log.groupby(["round", "arm"])["binary"].agg(outcome="sum", n="size").reset_index()
    means = log.groupby("arm")["normal"].agg(mean="mean", sd="std", n="size").reset_index()
    for outcome, measured in OUTCOMES.items():
        for design, arguments in DESIGNS.items():
            yield f"{outcome}, {design}", log, measured | arguments
    for outcome in ("normal", "binary"):
        yield f"{outcome}, known chances", drawn, {"outcome": outcome, "control": "usual"}
        for design, arguments in ADJUSTMENTS.items():
            for timing, timed in TIMINGS.items():
                yield f"{outcome}, {design}{timing}", log, {"outcome": outcome} | arguments | timed
    for timing, timed in TIMINGS.items():
        for asked in ({"control": "usual"}, {"threshold": 10.1}):
            yield f"positive, {asked}{timing}", log, {"outcome": "positive"} | asked | timed
    for design in ("threshold in waves", "threshold fixed", "control in waves", "control fixed"):
        yield f"counts, {design}", counts, {"trials": "n"} | DESIGNS[design]
    for design in ("threshold fixed", "control fixed"):
        yield f"means, {design}", means, DESIGNS[design]


def numbers(result):
    found = [result.pvalue, result.statistic, result.critical, result.stop, result.finished]
    for column in ("pvalue", "estimate", "lower_bound", "upper_bound"):
        found += list(result.arms.get(column, []))
    return [np.nan if value is None else float(value) for value in found]


def analyses(test):
    return {name: numbers(dx.analyze(log, test=test, **how)) for name, log, how in cases()}


def roster(first, size):
    """People who come in threes from a village, which lies in one site and one area."""
    number = np.arange(first, first + size)
    village = number // 3
    return pd.DataFrame(
        {
            "id": [f"P-{each}" for each in number],
            "village": [f"V{each}" for each in village],
            "site": np.array(["north", "south", "east"])[village % 3],
            "area": np.array(["rural", "urban"])[village % 2],
            "baseline": np.cos(number * 7.7).round(4),
        }
    )


def run_wave(experiment, first, size):
    """Assign a roster, record its outcomes, and return its arms."""
    wave = experiment.assign_batch(roster=roster(first, size))
    number = np.arange(first, first + size)
    outcome = np.sin(number * 12.9898) + np.cos(number * 7.7) / 2 + 0.5 * (wave["arm"] == "c")
    experiment.record_batch(wave.assign(outcome=outcome.round(6)))
    return list(wave["arm"])


def carry_on(experiment):
    """Go on with two waves, the second with an arm paused. Return their arms and the verdict."""
    waiting = experiment.log().query("status == 'pending'")
    experiment.record_batch(pd.DataFrame({"id": waiting["id"], "outcome": 0.25}))
    arms = run_wave(experiment, 300, 48)
    experiment.pause("b")
    arms += run_wave(experiment, 348, 24)
    return {"arms": "".join(arms), "numbers": numbers(experiment.result())}


def test_every_public_name_takes_the_arguments_that_it_took():
    now = interface()
    assert not PINNED["interface"].keys() - now.keys()
    for name, before in PINNED["interface"].items():
        after = {parameter: rest for parameter, *rest in now[name]}
        by_position = [parameter for parameter, kind, _ in before if kind.startswith("POSITIONAL")]
        assert list(after)[: len(by_position)] == by_position, name
        for parameter, kind, default in before:
            assert after[parameter][0] in (kind, "POSITIONAL_OR_KEYWORD"), (name, parameter)
            assert default is None or after[parameter][1] == default, (name, parameter)
            del after[parameter]
        for parameter, (kind, default) in after.items():
            assert default is not None or kind.startswith("VAR"), f"{name} now needs {parameter}"


def test_every_command_takes_the_flags_that_it_took():
    now = flags()
    for command, before in PINNED["flags"].items():
        assert not set(before) - set(now[command]), command


@pytest.mark.parametrize("test", PINNED["analyses"])
def test_a_named_test_keeps_its_numbers(test):
    now = analyses(test)
    for case, before in PINNED["analyses"][test].items():
        np.testing.assert_allclose(now[case], before, rtol=1e-7, atol=1e-12, err_msg=case)


@pytest.mark.parametrize("name", PINNED["experiments"])
def test_a_stored_experiment_carries_on_as_it_would_have(name, tmp_path):
    before = PINNED["experiments"][name]
    with dx.Experiment.open(shutil.copy(FOLDER / name, tmp_path)) as experiment:
        assert experiment.verify().ok
        now = carry_on(experiment)
        assert experiment.verify().ok
    assert now["arms"] == before["arms"]
    np.testing.assert_allclose(now["numbers"], before["numbers"], rtol=1e-7, atol=1e-12)
