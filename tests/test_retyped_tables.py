"""Rosters and sheets whose ids were retyped, or whose columns came back in another form."""

import numpy as np
import pandas as pd
import pytest

import demoexp as dx


def dates(form):
    return lambda cells: pd.to_datetime(cells).dt.strftime(form)


FORMS = {
    "Stata's dates": ("born", dates("%d%b%Y")),
    "long dates": ("born", dates("%A, %B %d, %Y")),
    "short dates": ("born", dates("%d.%m.%y")),
    "Stata's days": ("born", lambda cells: (pd.to_datetime(cells) - pd.Timestamp("1960")).dt.days),
    "whole amounts": ("income", lambda cells: cells.round().astype(int)),
    "currency": ("income", lambda cells: cells.map("${:,.2f}".format)),
    "a year on": ("age", lambda cells: cells + 1),
    "codes": ("sex", lambda cells: cells.map({"F": 1, "M": 2})),
}


def started(*columns):
    """An experiment, and its first wave with these columns."""
    rng = np.random.default_rng(0)
    days = pd.to_timedelta(rng.integers(15_000, size=80), "D")
    people = {
        "id": [f"HH-{number:04}" for number in range(80)],
        "name": [f"Person {number}" for number in rng.permutation(80)],
        "born": (pd.Timestamp("1960") + days).strftime("%Y-%m-%d"),
        "income": rng.uniform(500, 9000, 80).round(4),
        "age": rng.integers(18, 80, 80),
        "sex": rng.choice(["F", "M"], 80),
    }
    exp = dx.Experiment.create(arms=["a", "b"], control="a", horizon=500, seed=0)
    return exp, exp.assign_batch(roster=pd.DataFrame(people)[["id", *columns]])


@pytest.mark.filterwarnings("ignore:The ids in .* were assigned with other values")
@pytest.mark.parametrize(("column", "change"), FORMS.values(), ids=FORMS)
def test_a_column_in_another_form_is_accepted_only_beside_the_right_ids(column, change):
    exp, wave = started(column)
    sheet = wave.assign(outcome=1.0, **{column: change(wave[column])}).drop(columns="arm")
    with pytest.raises(dx.InputError, match="other people"):
        exp.record_batch(sheet.assign(id=np.roll(sheet["id"], 1)))
    assert exp.record_batch(sheet) == 80


@pytest.mark.parametrize(("column", "change"), FORMS.values(), ids=FORMS)
def test_it_does_not_hide_people_who_come_again_under_new_ids(column, change):
    exp, wave = started("name", column)
    again = wave.assign(id=range(80), **{column: change(wave[column])}).drop(columns="arm")
    with pytest.raises(dx.InputError, match="assigned before"):
        exp.assign_batch(roster=again.sample(frac=1, random_state=0))


def test_other_people_are_not_a_recoding_because_both_lists_are_sorted():
    exp = dx.Experiment.create(arms=["a", "b"], control="a", horizon=500, seed=0)
    ours, theirs = np.sort(np.random.default_rng(0).integers(10**8, 10**9, (2, 80)))
    wave = exp.assign_batch(roster=pd.DataFrame({"id": range(80), "phone": ours}))
    with pytest.raises(dx.InputError, match="other people"):
        exp.record_batch(wave.assign(phone=theirs, outcome=1.0).sample(frac=1, random_state=0))


@pytest.mark.parametrize("form", ["HH{:04}", "HH_{:04}", "HH\N{EN DASH}{:04}", "HH-{}"])
def test_retyped_ids_are_not_assigned_again(form):
    exp, _ = started()
    with pytest.raises(dx.InputError, match="look like known ones"):
        exp.assign_batch(roster=pd.DataFrame({"id": map(form.format, range(80))}))
    exp.assign_batch(roster=pd.DataFrame({"id": map(form.format, range(80, 160))}))
    assert len(exp.log()) == 160
