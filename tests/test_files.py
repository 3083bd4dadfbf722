"""A log as people save it gives the result of the clean one, or names its ambiguity."""

import csv
import gzip
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import demoexp as dx
from demoexp._workflow.reading import files, rows, summaries, table, workbooks
from demoexp._workflow.records import columns

ARGUMENTS = {"control": "NA", "time": "day", "test": "max-log"}


@pytest.fixture(scope="module")
def clean():
    rng = np.random.default_rng(0)
    arm = np.array(["NA", "1.1", "1.10", "Zürich"])[rng.integers(4, size=240)]
    outcome = (1500 + 300 * rng.normal(arm == "1.10")).round(2)
    day = pd.Timestamp(2024, 1, 29) + pd.to_timedelta(np.arange(240) // 40, unit="D")
    return pd.DataFrame({"arm": arm, "outcome": outcome, "day": day})


def text(change=lambda text: text, encoding="utf-8", **options):
    def save(frame, path):
        path.write_bytes(change(frame.to_csv(index=False, **options)).encode(encoding))

    return save


def dollars(frame, path):
    frame.assign(outcome=frame["outcome"].map("${:,.2f}".format)).to_csv(path, index=False)


FORMS = {
    "plain.csv": text(),
    "bom.csv": text(encoding="utf-8-sig"),
    "utf16.txt": text(encoding="utf-16", sep="\t"),
    "windows.csv": text(encoding="cp1252", lineterminator="\r\n"),
    "german.csv": text(sep=";", decimal=",", date_format="%d.%m.%Y"),
    "american.csv": text(date_format="%m/%d/%Y"),
    "spaces.txt": text(sep=" "),
    "printed.txt": lambda frame, path: path.write_text(frame.to_string(), encoding="utf-8"),
    "title.csv": text(lambda t: f"Spring trial\nExported on Monday\n\n{t}\n\n"),
    "blank.csv": text(lambda t: t.replace("\n", "\n\n,,\n", 5)),
    "padded.csv": text(lambda t: t.replace(",", " , ")),
    "capitals.csv": text(lambda t: t.replace("arm,outcome,day", "ARM,Outcome,Day")),
    "dollars.csv": dollars,
    "backwards.csv": lambda frame, path: frame[::-1].to_csv(path),
    "packed.csv.gz": lambda frame, path: path.write_bytes(gzip.compress(frame.to_csv().encode())),
    "book.xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2),
    "table.parquet": lambda frame, path: frame.to_parquet(path),
    "data.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
}


def agree(found, expected):
    assert found.pvalue == pytest.approx(expected.pvalue) and found.winners == ["1.10"]
    pd.testing.assert_frame_equal(found.arms, expected.arms)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_result(clean, tmp_path, name):
    FORMS[name](clean, tmp_path / name)
    agree(dx.analyze(tmp_path / name, **ARGUMENTS), dx.analyze(clean, **ARGUMENTS))


def test_polars(clean):
    frame = pl.from_pandas(clean)
    for source in (frame, frame.lazy()):
        agree(dx.analyze(source, **ARGUMENTS), dx.analyze(clean, **ARGUMENTS))


@pytest.mark.parametrize("words", [("yes", "no"), ("TRUE", "FALSE"), ("Y", " n ")])
def test_words_for_one_and_zero(clean, tmp_path, words):
    high = clean["outcome"] > 1600
    clean.assign(outcome=np.where(high, *words)).to_csv(tmp_path / "log.csv")
    found = dx.analyze(tmp_path / "log.csv", **ARGUMENTS)
    assert found.arms["mean"].to_dict() == pytest.approx(
        high.groupby(clean["arm"]).mean().to_dict()
    )


@pytest.mark.parametrize("spelling", ["", "NA", "n/a", ".", "#N/A", "#DIV/0!", "null", "inf"])
def test_missing_outcomes_are_located_and_counted(clean, tmp_path, spelling):
    outcome = clean["outcome"].astype(str).mask(clean.index == 8, spelling)
    clean.assign(outcome=outcome).to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(dx.InputError, match="row 10"):
        dx.analyze(tmp_path / "log.csv", **ARGUMENTS)
    result = dx.analyze(tmp_path / "log.csv", missing="drop", **ARGUMENTS)
    assert (result.n, result.dropped) == (239, 1)


def test_day_and_month_in_doubt(clean):
    days = np.where(clean.index < 120, "01/02/2024", "02/01/2024")
    with pytest.raises(dx.InputError, match="dayfirst"):
        dx.analyze(clean.assign(day=days), **ARGUMENTS)
    found = dx.analyze(clean.assign(day=days), dayfirst=False, **ARGUMENTS)
    assert found.pvalue == dx.analyze(clean.assign(day=clean.index // 120), **ARGUMENTS).pvalue


def test_labels_that_nearly_match(clean, tmp_path):
    arm = clean["arm"].replace({"1.1": "1", "1.10": "zürich"})
    clean.assign(arm=arm).to_csv(tmp_path / "log.csv")
    result = dx.analyze(tmp_path / "log.csv", control=1, design="fixed")
    assert result.arms.loc["1", "effect"] == 0 and "case or spacing" in " ".join(result.warnings)


@pytest.mark.parametrize("dtype", ["int16", "uint8", "bool", "float32", "Int64"])
def test_narrow_columns(dtype):
    values = np.random.default_rng(0).integers(2 if dtype == "bool" else 250, size=400)
    log = pd.DataFrame({"arm": np.arange(400) % 2, "outcome": values})
    found = dx.analyze(log.astype({"outcome": dtype}), threshold=0.5).arms["sd"]
    np.testing.assert_allclose(found, log.groupby("arm")["outcome"].std())


@pytest.mark.parametrize("stray", [" NA", "NA "])
def test_stray_spaces_around_a_label_are_pointed_out(clean, tmp_path, stray):
    arm = clean["arm"].mask((clean["arm"] == "NA") & (clean.index > 100), stray)
    clean.assign(arm=arm).to_csv(tmp_path / "log.csv")
    found = dx.analyze(tmp_path / "log.csv", **ARGUMENTS)
    agree(found, dx.analyze(clean, **ARGUMENTS))
    assert "outer spacing" in " ".join(found.warnings)


def test_whole_dollars_with_thousands_and_a_dash_for_zero(tmp_path):
    (tmp_path / "log.csv").write_text('arm,outcome\na,"$1,200"\na,$900\na, $ -   \n')
    found = dx.analyze(tmp_path / "log.csv", threshold=1)
    assert found.arms.loc["a", "mean"] == pytest.approx(700) and "thousands" in found.warnings[0]


def test_stata_codes_that_share_a_label(tmp_path):
    log = pd.DataFrame({"arm": np.arange(60) % 3, "outcome": np.arange(60.0) % 7})
    log.to_stata(tmp_path / "log.dta", value_labels={"arm": {0: "none", 1: "cash", 2: "cash"}})
    found = dx.analyze(tmp_path / "log.dta", control=0, design="fixed")
    assert list(found.arms.index) == [0, 1, 2] and "share a label" in found.warnings[0]


def test_columns_that_were_not_asked_for_warn_but_never_refuse(clean):
    log = clean.drop(columns="day").replace("1.10", "Bern")  # beside "1.1" it earns a warning

    def warnings(log):
        return " ".join(dx.analyze(log, control="NA").warnings)

    assert not warnings(log.assign(ID=range(240), Id=0, Date=range(240), DATE=0))
    assert "time='created_at'" in warnings(log.assign(created_at=range(240, 0, -1)))
    assert "repeats an earlier id" in warnings(pd.concat([log.assign(id=range(240))] * 2))


def test_where_takes_lists_and_points_out_near_misses(clean):
    log = clean.assign(site=["north", "south", "east", "North", None, "west"] * 40)
    found = dx.analyze(log, where={"site": ["north", "east"]}, **ARGUMENTS)
    assert found.pvalue == dx.analyze(log[np.isin(log.index % 6, [0, 2])], **ARGUMENTS).pvalue
    for sites in (log["site"][[0, 2]], pd.array(["north", "east"]), pl.Series(["north", "east"])):
        assert dx.analyze(log, where={"site": sites}, **ARGUMENTS).pvalue == found.pvalue
    assert "is blank in rows 4, 10" in found.warnings[0] and "'North'" in found.warnings[1]


def test_rearranged_rows_get_a_warning():
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"arm": rng.integers(3, size=600), "outcome": rng.normal(size=600)})
    assert not dx.analyze(log, test="max-log").warnings
    blocks = log.assign(site=log.index // 30).sort_values(["site", "outcome"])
    assert "long runs" in dx.analyze(blocks, test="max-log").warnings[0]
    renumbered = log.sort_values("outcome").assign(row=range(600))
    assert "long runs" in dx.analyze(renumbered, time="row", test="max-log").warnings[0]


def test_arguments_may_be_arrays_and_series(clean):
    log, names = clean.assign(cost=clean["outcome"][::-1].to_numpy()), ["outcome", "cost"]
    lists = {"threshold": [1600, 1400], "alternative": ["greater", "less"]}
    lists["bounds"] = [(0, 4000), (0, 5000)]
    expected = dx.analyze(log, outcome=names, test="betting", **lists)
    for convert in (np.array, lambda values: pd.Series(values, names)[::-1]):
        converted = {name: convert(values) for name, values in lists.items()}
        found = dx.analyze(log, outcome=pd.Index(names), test="betting", **converted)
        pd.testing.assert_frame_equal(found.arms, expected.arms)
    log = pd.DataFrame({"arm": [1, 2] * 5, 1: 0.5, 2: 1.5})
    with pytest.raises(dx.InputError, match="both outcomes and arms"):
        dx.analyze(log, outcome=[1, 2], threshold={1: 0, 2: 1})


def test_the_guide_states_the_readers_limits():
    guide = json.loads((Path(__file__).parents[1] / "nbs/guides/07_files.ipynb").read_text("utf-8"))
    page = "".join("".join(cell["source"]) for cell in guide["cells"])
    limits = {
        "rows of a log": table.MAX_ROWS,
        "GiB in a file": table.MAX_BYTES // 2**30,
        "times its own size": files.MAX_EXPANSION,
        "layers of packing": files.MAX_LAYERS,
        "cells of a sheet": workbooks.MAX_CELLS,
        "characters in a cell": csv.field_size_limit(),
        "labels of a covariate": columns.MAX_LEVELS,
        "first rows searched": table.HEAD_ROWS,
        "extra header rows": rows.MAX_HEADERS,
        "last rows searched": summaries.MAX_SUMMARIES,
        "unused columns": table.MAX_CLUES,
    }
    for what, limit in limits.items():
        assert re.search(rf"\| {what}[^|]*\| {limit:,} \|", page), what
