"""A user's test keeps the names that it gave to its own fields and methods."""

import shutil
from dataclasses import dataclass, make_dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import demoexp as dx

WORDS = ["describe", "description", "estimates", "exact", "judge", "pools", "rescaled", "scale"]
LOG = pd.DataFrame({"arm": ["a", "b"] * 50, "outcome": np.cos(np.arange(100)) + 0.3})


class Sum(dx.tests.Test):
    def evaluate(self, log):
        z = log.excess.sum(axis=1) / np.sqrt(log.rounds)
        return dx.tests.Evidence(statistic=z, pvalue=stats.norm.sf(z))


@pytest.mark.parametrize("word", WORDS)
def test_a_field_or_a_method_of_that_name_changes_no_result(word, tmp_path):
    expected = dx.analyze(LOG, threshold=0, test=Sum())
    with_field = make_dataclass("Mine", [(word, float), ("other", int)], bases=(Sum,), frozen=True)
    with_method = type("Mine", (Sum,), {word: lambda self: 3})
    for test in (with_field(2.0, 1), with_method()):
        result = dx.analyze(LOG, threshold=0, test=test)
        assert result.pvalue == expected.pvalue and result.arms.equals(expected.arms)
        assert result.report(tmp_path / "report.html").exists()


@pytest.mark.parametrize("word", WORDS)
def test_a_subclass_inherits_it(word):
    parent = type("Parent", (Sum,), {word: True})
    assert getattr(type("Child", (parent,), {"evaluate": Sum.evaluate}), word) is True


@dataclass(frozen=True)
class Mine(dx.tests.Winner):
    inner: dx.tests.Test = dx.tests.Winner()


def test_a_file_of_0_2_opens_with_a_test_that_extends_and_holds_one_of_ours(tmp_path):
    path = shutil.copy(Path(__file__).parent / "data" / "experiment-v2-own-test.db", tmp_path)
    exp = dx.Experiment.open(path, test=Mine())
    assert exp.assign().id == 11 and dx.Experiment.open(path, test=Mine()).verify()
    for other in (Mine(any_look=True), Mine(inner=dx.tests.Winner(any_look=True)), Mine(True)):
        with pytest.raises(dx.InputError, match="fixed at creation"):
            dx.Experiment.open(path, test=other)
