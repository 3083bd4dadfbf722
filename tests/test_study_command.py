"""A study goes from pilot to report in the shell, with its design typed once."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import demoexp as dx
from demoexp._surface.cli.main import main

EFFECTS = {"usual": 0.0, "letter": 0.0, "text": 0.05, "call": 0.6}
DESIGN = """
arms = ["usual", "letter", "text", "call"]
control = "usual"
outcome = "paid"
waves = 2
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text(DESIGN)

    def command(line, status=0):
        code, printed = main(line.split()), capsys.readouterr()
        assert code == status, printed.err
        return printed.err if status == 2 else printed.out

    return command


def outcomes(arms, rng):
    return rng.normal(pd.Series(arms).map(EFFECTS))


def test_from_pilot_to_report(run):
    rng, arms = np.random.default_rng(0), np.repeat(list(EFFECTS), 200)
    pd.DataFrame({"arm": arms, "paid": outcomes(arms, rng)}).to_csv("pilot.csv", index=False)
    planning = "--power 0.99 --reps 300 --no-compare --no-progress --json"
    plan = json.loads(run(f"plan pilot.csv --study study.toml --out planned.toml {planning}"))
    planned = dx.Study.load("planned.toml")
    assert planned.horizon == plan["horizon"] and planned.calculation.power == plan["power"]
    assert "drop-the-losers" in run("study planned.toml --report design.html")

    run("experiment create trial.db --study planned.toml --seed 1")
    assert dx.Experiment.open("trial.db").study == planned
    while not (wave := json.loads(run("experiment next trial.db --json")))["stop"]:
        assert wave["size"] == planned.sizes[wave["number"] - 1]
        run(f"experiment assign trial.db --n {wave['size']} --out sheet.csv --overwrite")
        sheet = pd.read_csv("sheet.csv")
        assert set(sheet["arm"]) == {arm for arm, share in wave["shares"].items() if share}
        sheet.assign(paid=outcomes(sheet["arm"], rng)).to_csv("back.csv", index=False)
        run("experiment record trial.db back.csv")
    assert wave["result"]["winners"] == ["call"]

    run("experiment export trial.db --out log.csv")
    again = json.loads(run("analyze log.csv --study planned.toml --json --report report.html"))
    assert again["pvalue"] == pytest.approx(wave["result"]["pvalue"])
    assert "paid" in Path("report.html").read_text()
    assert json.loads(run("next log.csv --study planned.toml --json"))["reason"] == "won"

    digest = json.loads(run("experiment status trial.db --json"))["record_digest"]
    run(f"experiment verify trial.db --digest {digest}")
    run(f"experiment verify trial.db --digest {'0' * len(digest)}", status=1)


def test_the_team_steers_and_records_several_outcomes(run):
    study = dx.Study(list(EFFECTS), control="usual", outcome=["a", "b"], waves=[100, 40], keep=[2])
    study.save("study.toml")
    run("experiment create trial.db --study study.toml --seed 1")
    run("experiment assign trial.db --n 95 --out sheet.csv")
    run("experiment close-wave trial.db --reason rain")
    assert "2 new outcomes" in run("experiment record trial.db --id 1 --outcome a=1 --outcome b=2")
    run("experiment correct trial.db --id 1 --outcome b=3")
    run("experiment lost trial.db --ids 2 --outcome a")
    sheet = pd.read_csv("sheet.csv")[1:]
    sheet[["a", "b"]] = np.random.default_rng(0).normal(size=(94, 2))
    sheet.to_csv("back.csv", index=False)
    run("experiment record trial.db back.csv")
    assert dx.Experiment.open("trial.db").log().loc[0, ["a", "b"]].tolist() == [1, 3]
    run("experiment keep trial.db --arms text")
    shares = json.loads(run("experiment next trial.db --json"))["shares"]
    assert {arm for arm, share in shares.items() if share} == {"usual", "text"}


def test_a_morning_from_daily_totals(run):
    study = dx.Study(["old", "new", "bold"], control="old", outcome="spent", lift=0.05)
    study.save("study.toml")
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"day": rng.integers(10, size=9000), "arm": rng.choice(study.arms, 9000)})
    rows["spent"] = rng.exponential(np.where(rows["arm"] == "new", 10.5, 10))
    daily = rows.assign(users=1, spent2=rows["spent"] ** 2).groupby(["day", "arm"]).sum()
    daily.to_csv("daily.csv")
    reading = "--time day --trials users --squares spent=spent2 --window 2"
    printed = json.loads(run(f"next daily.csv --study study.toml {reading} --json"))
    wave = study.next_wave(
        daily.reset_index(), time="day", trials="users", squares={"spent": "spent2"}, window=2
    )
    assert printed["shares"] == pytest.approx(wave.shares.to_dict())
    assert printed["result"]["n"] == (rows["day"] < 8).sum()
    first = json.loads(run("next --study study.toml --json"))
    assert first["shares"]["new"] == first["shares"]["bold"] > 0


def test_a_table_of_arms_and_a_budget(run):
    Path("arms.csv").write_text("arm,rate\nusual,0.2\nletter,0.2\ntext,0.2\ncall,0.4\n")
    Path("study.toml").write_text(f"{DESIGN}costs = {{usual = 1, letter = 2, text = 2, call = 9}}")
    quick = "--study study.toml --reps 200 --no-progress --json"
    assert json.loads(run(f"plan arms.csv {quick} --no-compare"))["cost"] > 0
    less, more = (
        json.loads(run(f"detectable arms.csv {quick} --budget {money}"))["scale"]
        for money in (2000, 20000)
    )
    assert more < less / 2


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("analyze log.csv --study study.toml --alpha 0.2", "--alpha does not go with --study"),
        ("plan log.csv --study study.toml --waves 4", "--waves does not go with --study"),
        ("experiment create t.db --study study.toml --futility", "--futility does not go"),
        ("experiment create t.db --study study.toml", "plan"),
        ("experiment create t.db", "--study FILE"),
        ("plan log.csv --out planned.toml", "needs --study"),
        ("plan log.csv --study study.toml --out log.csv", "is the input"),
        ("next --study absent.toml", "absent.toml"),
    ],
)
def test_a_design_is_stated_once(run, line, said):
    Path("log.csv").write_text("arm,paid\nusual,1\n")
    assert said in run(line, status=2)
    assert not Path("t.db").exists()
