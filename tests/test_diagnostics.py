"""A few logs of each kind in studies/diagnostics.py, and real files that should draw no warning."""

import re

import numpy as np
import pandas as pd
import pytest

import demoexp as dx
from studies.diagnostics import CLEAN, FAULTY, FOOLING, runs, typo

# These draw their warning in nearly every log, so two misses in three would be a fault.
MILD = ("ramp-up, rates from 10% to 14%", "ramp-up of 100 villages")
PLAIN = [name for name in FOOLING if name not in MILD]
REPS = 3


@pytest.mark.parametrize(
    ("kind", "name"), [("fooling", name) for name in PLAIN] + [("faulty", name) for name in FAULTY]
)
def test_a_fault_is_named_and_its_cure_silences_it(kind, name):
    found = runs(kind, name, REPS)
    assert found["named"].sum() >= REPS - 1, found["said"].tolist()
    if "cured_said" in found:
        assert found["cured_warned"].sum() <= 1, found["cured_said"].tolist()


def test_clean_logs_are_quiet():
    found = pd.concat(runs("clean", name, REPS) for name in CLEAN)
    # At a rate of 3%, more than five of these 69 logs warn with probability 0.017.
    assert found["warned"].sum() <= 5, found["said"][found["warned"]].tolist()


def test_the_deciding_row_has_its_number_in_the_file(tmp_path):
    log = typo(np.random.default_rng(0))
    log["day"] = log.index[::-1] // 50  # the analysis reorders the rows
    log.to_csv(path := tmp_path / "log.csv", index=False)
    line = next(at for at, text in enumerate(path.read_text().splitlines(), 1) if ",270.0," in text)
    design = {"control": 0, "design": "fixed", "time": "day"}
    spoilt = dx.analyze(path, **design)
    assert not spoilt.reject and f"row {line} of the file" in " ".join(spoilt.warnings)
    assert "na_values=[270]" in " ".join(spoilt.warnings)
    assert dx.analyze(path, na_values=[270], missing="drop", **design).reject


def test_a_test_that_refuses_clusters_is_told_what_to_use():
    log = pd.DataFrame({"id": range(100), "arm": [0, 1] * 50, "outcome": range(100)})
    twice = pd.concat([log, log]).sample(frac=1, random_state=0)
    said = " ".join(dx.analyze(twice, control=0, test="max-log").warnings)
    assert "cluster='id'" in said and "also pass test='winner'" in said


BALLOT = {"outcome": "support", "threshold": 0.8}
ADAPTIVE = {
    "ballot_minimum_wage.csv": (BALLOT, "batch"),
    "ballot_right_to_work.csv": (BALLOT, "batch"),
    "odisha_calls.csv": ({"arm": "treatment", "control": 1}, "date"),
}
OTHERS = {
    "open_bandit_clicks.csv": {
        "arm": "item_id", "outcome": "click", "time": "timestamp", "threshold": 0.005,
    },
    "hillstrom_email.csv": {
        "arm": "segment", "outcome": "spend", "control": "No E-Mail", "design": "fixed",
    },
    "effort_task.dta": {
        "arm": "treatment", "outcome": "buttonpresses", "control": "1.3", "design": "fixed",
    },
    "flu_texts_counts.csv": {
        "arm": "condition", "outcome": "vaccinated", "trials": "patients", "design": "fixed",
        "control": "Business As Usual Control",
    },
}  # fmt: skip


@pytest.mark.parametrize("file", ADAPTIVE)
def test_real_adaptive_trials_warn_only_if_called_fixed(shared_data, file):
    arguments, time = ADAPTIVE[file]
    assert not dx.analyze(shared_data / file, time=time, **arguments).warnings
    said = " ".join(dx.analyze(shared_data / file, design="fixed", **arguments).warnings)
    assert f"design='adaptive' and time={time!r}" in said


@pytest.mark.parametrize("file", OTHERS)
def test_other_real_trials_are_quiet(shared_data, file):
    assert not dx.analyze(shared_data / file, **OTHERS[file]).warnings


def advice(result):
    """The columns that the warnings say to pass, by argument."""
    return dict(re.findall(r"(cluster|strata|time)='(\w+)'", " ".join(result.warnings)))


@pytest.mark.parametrize(
    ("name", "values", "advised"),
    [("village", 40, {"cluster": "village"}), ("region", 4, {}), ("user", 8, {}), ("id", 2, {})],
)
def test_clusters_are_advised_only_if_enough_would_be_left(name, values, advised):
    rng, unit = np.random.default_rng(0), np.arange(80) % values
    log = pd.DataFrame({name: unit, "arm": unit % 2, "outcome": rng.normal(size=80)})
    assert advice(dx.analyze(log, control=0, design="fixed")) == advised


@pytest.mark.parametrize("design", ["fixed", "adaptive"])
@pytest.mark.parametrize("overlap", [True, False])
def test_a_time_is_advised_only_if_every_arm_would_keep_a_control(design, overlap):
    rng, day = np.random.default_rng(0), np.arange(1200) // 300
    arm = np.where(day < 2, rng.integers(2, size=1200), rng.integers(2 - 2 * overlap, 3, 1200))
    log = pd.DataFrame({"day": day, "arm": arm, "outcome": rng.normal(day / 4)})
    result = dx.analyze(log, control=0, design=design)
    assert result.warnings and advice(result) == ({"time": "day"} if overlap else {})
