"""What survey tools and statistics packages export gives the clean data's result, or a warning."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from babel.dates import format_datetime

import demoexp as dx
from demoexp._surface.cli.main import main
from demoexp._workflow.reading import files
from demoexp._workflow.reading import table as limits
from demoexp._workflow.reading.files import read_table
from demoexp._workflow.reading.table import Table
from demoexp._workflow.reading.times import parse_times

RNG = np.random.default_rng(0)
LOG = pd.DataFrame(
    {"arm": RNG.permutation(["call", "control", "sms"] * 20), "outcome": RNG.integers(1, 11, 60)}
)
ROWS = LOG.to_numpy().tolist()
BY_ARM = LOG.groupby("arm")["outcome"]
TOTAL, MEAN = int(LOG["outcome"].sum()), float(LOG["outcome"].mean())
HEADER = ["arm", "outcome"]
CSV = LOG.to_csv(index=False).encode()
# Around a change of clocks in Europe and in America, and a new year.
MINUTES = RNG.choice(2 * 365 * 24 * 60, 150, replace=False)
TIMES = pd.Timestamp("2023-06-01", tz="UTC") + pd.to_timedelta(MINUTES, unit="min")
for hour in ("2023-10-29 00:00", "2023-11-05 05:00"):
    TIMES = TIMES.append(pd.date_range(hour, periods=7, freq="17min", tz="UTC"))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def analyze(source, **options):
    return dx.analyze(source, control="control", design="fixed", test="bonferroni", **options)


def check(source, clean=LOG, says=None, **options):
    """Assert the units and means of `clean`, and either a warning that `says` something or none."""
    result = analyze(source, **options)
    assert result.n == len(clean)
    means = clean.groupby("arm")["outcome"].mean().to_dict()
    assert result.arms["mean"].to_dict() == pytest.approx(means)
    lost = [note for note in result.notes if "were dropped" in note]
    if says is None:
        assert set(result.warnings) <= set(analyze(clean).warnings)
    else:
        assert re.search(says, " ".join(result.warnings + lost))


def write(data, name="log"):
    with open(name, "wb") as file:
        file.write(data)
    return name


def csv(*rows):
    rows = [dict(enumerate(row)) for row in rows]
    return write(pd.DataFrame(rows, dtype=object).to_csv(index=False, header=False).encode())


def book(*rows, change=lambda sheet: None, **others):
    workbook = openpyxl.Workbook()
    for name, lines in {"Data": rows, **others}.items():
        sheet = workbook.create_sheet(name)
        for line in lines:
            sheet.append(line)
    change(workbook["Data"])
    workbook.save("log.xlsx")
    return "log.xlsx"


def zipped(**files):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def with_cells(cells, log=LOG, column="outcome"):
    """The log with its first cells replaced, and the log without those rows."""
    changed = log.assign(**{column: [*cells, *log[column][len(cells) :]]})
    return changed, log[len(cells) :]


# Missing values


@pytest.mark.parametrize("codes", [[-99], [-88, -99], [998, 999], [99], [-9], [9999], [-999.9]])
def test_codes_are_pointed_out_and_can_be_declared(codes):
    log, clean = with_cells(codes)
    path = csv(HEADER, *log.to_numpy())
    assert f"na_values={sorted(codes)}" in " ".join(analyze(path).warnings)
    for declared in (codes, [str(code) for code in codes], {"Outcome": codes}):
        for source in (path, log, log.astype({"outcome": "float32"})):
            check(source, clean, "dropped", na_values=declared, missing="drop")
    with pytest.raises(dx.InputError, match="missing"):
        analyze(path, na_values=codes)


@pytest.mark.parametrize(
    "values",
    [np.arange(40, 100), np.arange(-99, -39), np.arange(60) % 3 - 1, np.arange(60) * 111],
)
def test_values_among_the_rest_are_not_codes(values):
    assert "code" not in " ".join(analyze(LOG.assign(outcome=values)).warnings)


@pytest.mark.parametrize(
    "scale, codes",
    [
        ([0, 1], [-1, -1]),
        ([0, 1], [-2, -3]),
        ([0, 1], [9]),
        ([0, 1], ["N", "N"]),
        ([1, 2, 3, 4, 5], [8, 9, 9]),
        ([1, 2, 3, 4, 5], [-1]),
        (range(11), [-1, -1, -1]),
        ([0, 80.5, 1200, 3400], [-77]),
        (range(11), [9_999_999_999]),
    ],
)
def test_codes_that_lie_near_the_scale(scale, codes):
    clean = LOG.assign(outcome=np.resize(scale, len(LOG)))
    file = csv(HEADER, *clean.to_numpy(), *(["control", code] for code in codes))
    advice = re.search(r"pass na_values=(\[.*?\])", " ".join(analyze(file).warnings))
    assert set(json.loads(advice[1].replace("'", '"'))) == set(codes)
    check(file, clean, "dropped", na_values=codes, missing="drop")


@pytest.mark.parametrize("scale", [[-1, 0, 1], [-1, 1], range(-2, 9), range(1, 10)])
def test_a_scale_may_have_signs_and_nines(scale):
    assert "na_values" not in str(analyze(LOG.assign(outcome=np.resize(scale, 60))).warnings)


def test_words_for_no_answer():
    log, clean = with_cells(["Don't know", "refused ", ".a", ".Z"])
    with pytest.raises(dx.InputError, match="Don't know.*na_values"):
        analyze(csv(HEADER, *log.to_numpy()), missing="drop")
    check("log", clean, "dropped", missing="drop", na_values=["Don't know", "Refused"])


def test_a_code_does_not_empty_an_id_or_a_time():
    log = pd.DataFrame({"id": [98, 99], "y": [99, 1]})
    frame = read_table(log, columns=["id", "y"], keys=["id"], na_values=99).frame
    assert frame["id"].tolist() == [98, 99] and frame["y"].count() == 1 and log["y"].count() == 2
    with pytest.raises(dx.InputError, match="Did you mean 'outcome'"):
        analyze(LOG, na_values={"outcom": -99})


@pytest.mark.parametrize("label", ["NA", ".", "-99", "#N/A"])
def test_an_arm_that_may_be_a_missing_label(label):
    log, clean = with_cells([label] * 4, column="arm")
    assert "missing label" in " ".join(analyze(csv(HEADER, *log.to_numpy())).warnings)
    check("log", clean, "no arm", na_values=label, missing="drop")


def test_labelled_and_declared_codes():
    log, clean = with_cells([-99, 6.5])
    coded = log.assign(arm=log["arm"].map({"control": 0, "sms": 1, "call": 2}))
    labels = {"arm": {0: "control", 1: "sms", 2: "call"}, "outcome": {-99: "Refused"}}
    coded.to_stata("log.dta", value_labels=labels, write_index=False)
    pyreadstat.write_sav(coded, "log.sav", variable_value_labels=labels)
    for path in ("log.dta", "log.sav"):
        assert "-99 = Refused" in " ".join(analyze(path).warnings)
        check(path, clean, "dropped", na_values=["refused", 6.5], missing="drop")
    spans = {"outcome": [{"lo": -100, "hi": -1}, 6.5]}
    pyreadstat.write_sav(coded, "log.sav", variable_value_labels=labels, missing_ranges=spans)
    check("log.sav", clean, "declares.*Refused", missing="drop")
    extended = with_cells(["a", "b"])[0]
    pyreadstat.write_dta(extended, "log.dta", missing_user_values={"outcome": ["a", "b"]})
    check("log.dta", clean, r"declares '\.a', '\.b'", missing="drop")


@pytest.mark.parametrize(
    "form, zero", [(" {:,.2f} ", " -   "), (" {:.0f} ", " - "), ("{:,.2f}", "-"), ("{} €", "- €")]
)
def test_an_accounting_dash_is_zero(form, zero):
    clean = LOG.assign(outcome=(LOG["outcome"] - 4).clip(0) * 300)
    rows = [(arm, form.format(x) if x else zero) for arm, x in clean.to_numpy()]
    for missing in ("error", "drop"):
        check(csv(HEADER, *rows), clean, "" if "€" in zero else "read as zero", missing=missing)


@pytest.mark.parametrize("word", ["None", "-", "\u2014"])
def test_what_may_be_zero_is_never_dropped_in_silence(word):
    log, clean = with_cells([word] * 3)
    check(csv(HEADER, *log.to_numpy()), clean, "could mean zero", missing="drop")
    with pytest.raises(dx.InputError, match="could mean zero") as error:
        analyze("log")
    assert "drop" not in str(error.value)


@pytest.mark.parametrize("form", ["TZS {}", "{} XOF", "Rp{}", "TSh {}", "{}/=", "GH₵{}", "{} zł"])
def test_currencies(form):
    check(csv(HEADER, *((arm, form.format(x)) for arm, x in ROWS)))


@pytest.mark.parametrize("words", [("Checked", "Unchecked"), ("Selected", "Not selected")])
def test_ticked_boxes(words):
    clean = LOG.assign(outcome=LOG["outcome"] % 2)
    check(csv(HEADER, *((arm, words[1 - x]) for arm, x in clean.to_numpy())), clean, "")


def test_single_precision_does_not_break_a_bound_that_it_equals():
    log = LOG.assign(outcome=np.float32(np.where(LOG["outcome"] > 5, 1.1, 0.7)))
    assert dx.analyze(log, threshold=0.8, test="betting", bounds=(0.7, 1.1)).n == 60
    with pytest.raises(dx.InputError, match="outside the bounds"):
        dx.analyze(log, threshold=0.8, test="betting", bounds=(0.7, 1.09999))


def stored(path, old, new):
    """Rewrite a workbook's XML, as another program would have written it."""
    with zipfile.ZipFile(path) as archive:
        files = {name: re.sub(old, new, archive.read(name)) for name in archive.namelist()}
    return write(zipped(**files), path)


@pytest.mark.parametrize("top", [".30000001", "0.300000012", "0.300000011920929"])
def test_single_precision_exported_as_text(top):
    rows = [[arm, top if outcome > 5 else 0] for arm, outcome in ROWS]
    clean = LOG.assign(outcome=0.3 * (LOG["outcome"] > 5))
    check(csv(HEADER, *rows), clean, bounds=(0, 0.3))
    with pytest.raises(dx.InputError, match="outside the bounds"):
        analyze(csv(HEADER, *rows, ["sms", 0.3000001]), bounds=(0, 0.3))


def test_half_precision():
    check(LOG.astype({"outcome": "float16"}))


def test_a_formula_without_a_value_is_not_a_blank():
    rows, empty = [HEADER, *ROWS, ["sms", "=1+1"]], rb"(<f>1\+1</f>)<v ?/?>(</v>)?"
    for value in (rb"\1", rb"\1<v>0</v>"):  # the zero comes with a request to calculate
        with pytest.raises(dx.InputError, match="formulas with no stored values in row 62"):
            analyze(stored(book(*rows), empty, value), missing="drop")
    assert analyze(stored(book(*rows), empty, rb"\1<v>2</v>")).n == 61
    text = stored(book(*rows), rb"( t=\"n\")?>" + empty, rb' t="str">\2<v></v>')
    check(text, says="dropped", missing="drop")
    check(book([*HEADER, "twice"], *([*row, "=2*B2"] for row in ROWS)))


def test_a_returned_sheet_is_read_by_the_same_rules():
    with dx.Experiment.create("trial.db", arms=["a", "b"], threshold=0, horizon=200) as trial:
        ids = trial.assign_batch(100)["id"].tolist()
        rows = [["id", "outcome"], *([unit, 1] for unit in ids[2:])]
        with pytest.raises(dx.InputError, match="formulas"):
            trial.record_batch(book(*rows, [ids[0], "=1+1"]), blank="lost")
        with pytest.raises(dx.InputError, match="Refused"):  # a first row, but no header
            trial.record_batch(csv(rows[0], [ids[0], "Refused"], *rows[1:]))
        assert set(trial.log()["status"]) == {"pending"}
        sheet = book(*rows, [ids[0], 99], [ids[1], "Refused"], ["Jumla", 197])
        with pytest.warns(UserWarning, match="total or summary"):
            trial.record_batch(sheet, blank="lost", na_values=[99, "Refused"])
        assert trial.log()["status"].tolist() == ["lost"] * 2 + ["recorded"] * 98


# Layouts


@pytest.mark.parametrize("save", [csv, book])
@pytest.mark.parametrize(
    "extra",
    [
        [["arm", "How likely, from 1 to 10?"], ['{"ImportId":"arm"}', '{"ImportId":"QID1"}']],
        [["#group", "#indicator+num"]],
        [[None, "kg"]],
        [["Treatment", "Score"], [None, "(1-10)"]],
    ],
)
def test_extra_header_rows(save, extra):
    check(save(HEADER, *extra, *ROWS), says="header")


def test_an_extra_header_row_above_strata_and_times():
    rows = [[*row, "NS"[at % 2], f"2024-03-{at // 6 + 1:02}"] for at, row in enumerate(ROWS)]
    path = csv([*HEADER, "site", "day"], ["Group", "Score 1-10", "Where?", "Start Date"], *rows)
    assert dx.analyze(path, control="control", strata="site", time="day").n == 60


@pytest.mark.parametrize("line", ['"{0}","{1}",{2}', '"hh{0}" "{1}" {2}', "{0},{1},{2}"])
def test_row_names(line):
    header = (
        line.replace("{2}", '"outcome"').format("", "arm").split(" " if " " in line else ",", 1)[1]
    )
    lines = [header, *(line.format(at, *row) for at, row in enumerate(ROWS, 1))]
    check(write("\n".join(lines).encode()))


@pytest.mark.parametrize("separator", [" ", ","])
def test_quotes_as_r_escapes_them(separator):
    rows = [
        [f'"{at}"', r'"said \"no\", twice"', f'"{arm}"', str(outcome)]
        for at, (arm, outcome) in enumerate(ROWS, 1)
    ]
    lines = map(separator.join, [['"note"', '"arm"', '"outcome"'], *rows])
    check(write("\n".join(lines).encode()))


def test_row_names_beside_a_few_empty_last_cells():
    notes = LOG.assign(note=["", "late", "away"] * 20)
    check(write(notes.to_csv(sep="\t", index_label=False).encode()))


def test_decimal_commas_are_not_taken_for_row_names():
    lines = ["id,arm,outcome", *(f"{at},{arm},{x},5" for at, (arm, x) in enumerate(ROWS, 1))]
    with pytest.raises(dx.InputError, match="number of values differs"):
        analyze(write("\n".join(lines).encode()))


def test_merged_cells():
    def merge(sheet):
        for top in (2, 22, 42):
            sheet.merge_cells(f"A{top}:A{top + 19}")

    check(book(HEADER, *sorted(ROWS), change=merge), says="")
    with pytest.raises(dx.InputError, match="once for a block"):
        rows = [[None if at % 20 else arm, x] for at, (arm, x) in enumerate(sorted(ROWS))]
        analyze(book(HEADER, *rows), missing="drop")


def test_rows_that_are_not_units():
    rows = [[*row, at] for at, row in enumerate(ROWS)]
    check(csv([*HEADER, "id"], *rows[:9], [None, None, 77], *rows[9:]), says="neither")
    long = [line for at, (arm, x) in enumerate(ROWS) for line in ([arm, None, at], [None, x, at])]
    with pytest.raises(dx.InputError, match="different rows of a record"):
        analyze(csv([*HEADER, "record_id"], *long), missing="drop")


def per_arm(statistic):
    return [[arm, round(x, 2)] for arm, x in BY_ARM.agg(statistic).items()]


FEET = {
    "sum": [["Jumla", TOTAL]],
    "mean": [["Moyenne", round(MEAN, 2)]],
    "no label": [[None, TOTAL]],
    "several": [["Σ", TOTAL], ["Ø", MEAN], ["SD", LOG["outcome"].std()], ["N", 60], ["Max", 10]],
    "stale": [["Total", TOTAL - 3]],
    "pivot": [[], [], HEADER, *per_arm("sum"), ["Grand Total", TOTAL]],
    "captioned": [[], ["Summary by arm"], ["group", "average"], *per_arm("mean")],
    "no gap": per_arm("mean"),
    "two blocks": [[], *per_arm("mean"), [], *per_arm("std")],
    "counts": [[], *per_arm("count")],
    "named": [[f"Promedio {arm}", x] for arm, x in per_arm("mean")],
    "footnote": [["Overall", TOTAL], [], ["Source: our survey"]],
}


@pytest.mark.parametrize("save", [csv, book])
@pytest.mark.parametrize("name", FEET)
def test_summaries_are_not_units(save, name):
    check(save(HEADER, *ROWS, *FEET[name]), says="Left out")


def test_subtotals_and_a_total_on_top():
    for caption, statistic in [("{} Ergebnis", "sum"), ("Média", "mean")]:
        blocks = [
            [*(row for row in ROWS if row[0] == arm), [caption.format(arm), x]]
            for arm, x in per_arm(statistic)
        ]
        check(csv(HEADER, *sum(blocks, []), ["Alle", TOTAL]), says="Left out")
    check(csv(HEADER, ["All", TOTAL], *ROWS), says="Left out row 2 ")


@pytest.mark.parametrize("figure", ["sum", "mean", "count"])
@pytest.mark.parametrize("label", ["{}", "{} Ergebnis"])
def test_a_summary_at_the_end_of_each_arm(figure, label):
    rows = []
    for arm, part in LOG.groupby("arm"):
        rows += [*part.to_numpy(), [label.format(arm), part["outcome"].agg(figure)]]
    check(csv(HEADER, *rows), says="rows 22, 43 and 64 .* summary")


def test_a_block_that_starts_with_a_value_of_the_data():
    low, high = LOG["outcome"].agg(["min", "max"])
    check(csv(HEADER, *ROWS, ["Chini", low], ["Juu", high], ["Wastani", MEAN]), says="summary")
    assert "stands apart" in str(analyze(csv(HEADER, *ROWS, ["Juu", high])).warnings)


def test_several_summaries_under_ids():
    rows = [[1000 + at, outcome] for at, outcome in enumerate(LOG["outcome"])]
    file = csv(["id", "outcome"], *rows, ["Jumla", TOTAL], ["Wastani", MEAN])
    assert len(read_table(file, columns=["id", "outcome"], keys=["id"]).frame) == len(LOG)


@pytest.mark.parametrize("row", [["sms", 1], [None, 1], ["Total", 1]])
def test_a_sheet_of_one_row(row):
    assert len(read_table(csv(HEADER, row), columns=HEADER, text=["arm"]).frame) == 1


def test_a_mean_counts_accounting_dashes():
    clean = LOG.assign(outcome=LOG["outcome"] - 1)
    rows = [[arm, outcome or " -   "] for arm, outcome in clean.to_numpy()]
    check(csv(HEADER, *rows, ["Wastani", MEAN - 1]), clean, "summary")


def test_means_rounded_to_look_like_outcomes():
    means = [[arm, round(x)] for arm, x in per_arm("mean")]
    with pytest.raises(dx.InputError, match="rows 63, 64 and 65"):
        analyze(csv(HEADER, *ROWS, [], *means))
    assert "stands apart" in " ".join(analyze(csv(HEADER, *ROWS, ["Snitt", round(MEAN)])).warnings)


def test_a_total_under_counts():
    rows = [["control", 10, 100], ["sms", 14, 100], ["call", 19, 120], ["Everyone", 43, 320]]
    assert analyze(csv([*HEADER, "n"], *rows), trials="n").n == 320


@pytest.mark.parametrize("gap", [[], [[]]])
@pytest.mark.parametrize("value", [TOTAL, MEAN, int(BY_ARM.sum()["sms"]), BY_ARM.mean()["sms"]])
def test_a_real_last_row_stays_whatever_it_equals(gap, value):
    assert analyze(csv(HEADER, *ROWS, *gap, ["sms", value])).n == 61


@pytest.mark.parametrize("level", [36.6, 1e4, 1e9, 1e12, 1e15])
@pytest.mark.parametrize("places", [1, 15])
def test_outcomes_that_hardly_vary_are_not_their_own_means(level, places):
    noise = np.random.default_rng(0).normal(size=120).round(places)
    log = pd.DataFrame({"arm": list("abc") * 40, "outcome": level + noise})
    assert len(read_table(log, columns=HEADER, text=["arm"]).frame) == 120


def test_blocks_of_real_rows_stay():
    rows = sorted(ROWS)
    rows[-1] = ["sms", BY_ARM.mean()["call"]]
    assert analyze(csv(HEADER, *rows[:20], [], *rows[20:40], [], *rows[40:])).n == 60
    zeros = [[arm, x % 2] for arm, x in ROWS]
    assert analyze(csv(HEADER, *zeros, [], ["call", 0], ["control", 1], ["sms", 1])).n == 63


@pytest.mark.parametrize("save", [csv, book])
def test_a_roster_keeps_all_its_columns_and_rows(save):
    rows = [["Name", "Plot", "Name"], ["Ana Lima", "007", "x"], ["Bo Chen", "7", "y"]]
    frame = read_table(save(*rows), columns=[], rest=True).frame
    assert list(frame) == ["Name", "Plot", "Name (3)"] and frame["Plot"].tolist() == ["007", "7"]
    names = [row[:1] for row in rows]
    for asked in ([], ["Name"]):
        assert (
            len(read_table(save(*names), columns=asked, text=asked, keys=asked, rest=True).frame)
            == 2
        )


def test_sheets():
    def hide(sheet):
        sheet.parent["Old"].sheet_state = "hidden"

    check(book(HEADER, *ROWS, Old=[HEADER, *ROWS[:9]], change=hide), says="hidden sheet 'Old'")
    for name in ("outcome (score)", "points"):
        check(book(HEADER, *ROWS, Late=[["arm", name], *ROWS]), says="'Data'.*'Late'")
    codebook = [["variable", "meaning"], ["arm", "Treatment"], ["outcome", "Score"]]
    check(book(HEADER, *ROWS, Codebook=codebook, Arms=[["arm", "cost"], ["sms", 1], ["call", 5]]))


@pytest.mark.parametrize("corner", [(1_000_000, 16_000), (1_048_576, 1), (20_000, 6_000)])
def test_a_stray_cell_cannot_exhaust_the_memory(corner):
    with pytest.raises(dx.InputError, match=f"{corner[0]:,} rows.*stray cells"):
        analyze(book(HEADER, *ROWS, change=lambda sheet: sheet.cell(*corner, "x")))


def test_the_size_that_a_sheet_declares_is_not_trusted():
    size = rb'dimension ref="[^"]*"'
    check(stored(book(HEADER, *ROWS), size, b'dimension ref="A1:XFD1048576"'))
    stray = book(HEADER, *ROWS, change=lambda sheet: sheet.cell(1_048_576, 9_000, "x"))
    with pytest.raises(dx.InputError, match="stray cells"):
        analyze(stored(stray, size, b'dimension ref="A1:B2"'))


@pytest.mark.parametrize(
    ("written", "meant"),
    [("A_x005F_x0041_", "A_x0041_"), ("A_x0041_", "AA"), ("_xD83D__xDE00_", "\U0001f600")]
    + [("\uf8ff0041", "\uf8ff0041")],
)
def test_a_workbooks_escapes_are_undone_once(written, meant):
    file = stored(book(HEADER, *ROWS), b">sms<", f">{written}<".encode())
    check(file, LOG.replace("sms", meant))


def test_a_label_with_stray_punctuation_is_pointed_out():
    site = np.where(LOG.index < 30, "North", "North.")
    result = dx.analyze(LOG.assign(site=site), control="control", strata="site", design="fixed")
    assert "'North', 'North.'" in " ".join(result.warnings)
    grades = LOG.replace({"sms": "A+", "call": "A-"})
    check(grades, grades)


# Times


def ranks(texts, **options):
    return parse_times(Table(pd.DataFrame({"t": list(texts)})), "t", **options).tolist()


ORDER = np.unique(TIMES.tz_localize(None), return_inverse=True)[1].tolist()


@pytest.mark.parametrize(
    "form, zone",
    [
        ("%Y/%m/%d %I:%M:%S %p %Z", "America/New_York"),
        ("%d.%m.%Y %H:%M %Z", "Europe/Berlin"),
        ("%a %b %d %H:%M:%S %Z %Y", "Europe/London"),
        ("%a %b %d %Y %H:%M:%S GMT%z (Central Time)", "America/Chicago"),
        ("%Y-%m-%dT%H:%M:%S.%f%z", "Europe/Lisbon"),
        ("%d%b%Y:%H:%M:%S", "UTC"),
        ("%d%b%y:%H:%M:%S.000", "UTC"),
        ("%b %d, %Y %I:%M:%S %p", "UTC"),
        ("%d/%m/%Y %Hh%M", "UTC"),
    ],
)
def test_forms_of_time(form, zone):
    assert ranks(TIMES.tz_convert(zone).strftime(form)) == ORDER


@pytest.mark.parametrize(
    "language", ["fr", "es_CO", "pt", "de", "sw", "pl", "hr", "ru", "hi", "ko", "vi", "ar", "ca"]
)
def test_times_in_other_languages(language):
    assert ranks(format_datetime(time, "medium", locale=language) for time in TIMES) == ORDER


@pytest.mark.parametrize(
    "texts, problem",
    [
        (["01/02/2024 1:00 p. m.", "02/01/2024 1:00 a. m."], "dayfirst"),
        (["2024-03-06 10:00 EST", "2024-03-06 10:30 IST"], "time zone"),
        (["2024-03-06 10:00 EST", "2024-03-06 10:30"], "time zone"),
        (["30 févr. 2024", "6 mars 2024"], "invalid"),
        (["2024-03-06 13:00 pm", "2024-03-06 11:00 am"], "invalid"),
    ],
)
def test_times_in_doubt_are_refused(texts, problem):
    with pytest.raises(dx.InputError, match=problem):
        ranks(texts)


def test_a_unit_without_an_outcome_needs_no_time():
    log = with_cells([None])[0].assign(t=["[not completed]", *TIMES[:59].astype(str)])
    assert dx.analyze(log, control="control", time="t", missing="drop").n == 59
    with pytest.raises(dx.InputError, match="not completed"):
        dx.analyze(log.fillna(1), control="control", time="t", missing="drop")


# Formats


def saved(method, **options):
    getattr(LOG, method)(data := io.BytesIO(), **options)
    return data.getvalue()


FILES = {
    "bz2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped(**{"data/log.csv": CSV, "__MACOSX/data/._log.csv": b"\0"}),
    "zipped Stata": lambda: zipped(log=saved("to_stata")),
    "zipped workbook": lambda: zipped(log=saved("to_excel", engine="openpyxl")),
    "Feather": lambda: saved("to_feather"),
    "gzipped Parquet": lambda: gzip.compress(saved("to_parquet")),
    "JSON Lines": lambda: saved("to_json", orient="records", lines=True),
    "JSON": lambda: saved("to_json", orient="records", indent=2),
}


@pytest.mark.parametrize("name", FILES)
def test_formats_from_a_file_and_from_standard_input(name, monkeypatch):
    check(write(FILES[name]()))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FILES[name]())))
    check("-")
    with pytest.raises(dx.InputError):
        analyze(write(FILES[name]()[:101]))


def test_arrow_tables_and_parquet_folders():
    check(pa.table(LOG))
    LOG.to_parquet("parts", partition_cols=["arm"])
    write(b"", "parts/_SUCCESS")
    check("parts", says="")
    write(CSV, "parts/log.csv")
    with pytest.raises(dx.InputError, match="directory"):
        analyze("parts")


@pytest.mark.parametrize("first", [bool, int, object])
def test_parquet_parts_of_different_types(first, tmp_path):
    clean = LOG.assign(outcome=np.r_[[0, 1] * 10, LOG["outcome"][20:] + 0.5])
    (folder := tmp_path / "parts" / "site=north").mkdir(parents=True)
    clean[:20].astype({"outcome": first}).to_parquet(folder / "1.parquet")
    clean[20:].rename(columns=str.title).to_parquet(folder / "2.parquet")
    check("parts", clean, where={"site": "north"})
    clean[20:].rename(columns={"outcome": "y"}).to_parquet(folder / "2.parquet")
    with pytest.raises(dx.InputError, match="no column 'outcome' in .*2.parquet"):
        analyze("parts", missing="drop")


def test_the_shell_takes_codes_and_standard_input(monkeypatch, capsys):
    data = with_cells([-99, "Refused"])[0].to_csv().encode()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    flags = "--control control --design fixed --missing drop --json --na-values -99 Refused"
    assert main(["analyze", "-", *flags.split()]) == 0
    assert json.loads(capsys.readouterr().out)["n"] == 58


@pytest.mark.parametrize(
    "data, name",
    [
        (gzip.compress(b"X\n\0\0\0\3\0\4\3\1", mtime=0), r"\.rds.*write\.csv"),
        (lzma.compress(b"RDX3\nX\n\0\0\0\3"), r"\.RData.*write\.csv"),
        (b"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n\0\0", "PDF"),
        (bytes(12) + b"\xc2\xea\x81\x60" + bytes(99), "SAS.*read_sas"),
        (pickle.dumps([1]), "pickle"),
        (b"<html>\n<table></table></html>", "HTML"),
        (zipped(a=CSV, b=CSV), "holds 'a', 'b'"),
        (b'{"results": [{"arm": "a", "outcome": 1}]}', "list of records"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_refused_by_name(data, name):
    with pytest.raises(dx.InputError, match=name):
        analyze(write(data))


def test_a_missing_library_names_its_install_command(monkeypatch):
    pyreadstat.write_sav(LOG, "log.sav")
    check("log.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(dx.InputError, match="pip install pyreadstat"):
        analyze("log.sav")


def test_a_file_that_unpacks_beyond_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 2000)
    with pytest.raises(dx.InputError, match="the most that demoexp reads"):
        analyze(write(bz2.compress(CSV * 100)))


def zip_bzip2(data):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("log.csv", data)
    return file.getvalue()


@pytest.mark.parametrize("pack", [lzma.compress, gzip.compress, zip_bzip2])
def test_a_small_file_that_unpacks_out_of_all_proportion(monkeypatch, pack):
    monkeypatch.setattr(files, "_HARMLESS", 10**5)
    check(write(pack(CSV)))
    with pytest.raises(dx.InputError, match="500 times its size"):
        analyze(write(pack(CSV + b"\n" * 10**6)))


def test_running_out_of_memory_is_explained(monkeypatch):
    monkeypatch.setattr(files, "read_delimited", lambda *_: np.empty(2**60, dtype=bool))
    with pytest.raises(dx.InputError, match="not enough memory to read 'log'"):
        analyze(write(CSV))


@pytest.mark.parametrize("name", ["sheet.csv", "sheet.xlsx"])
def test_a_formulas_error_loses_no_unit_silently(tmp_path, name):
    exp = dx.Experiment.create(arms=["a", "b"], threshold=0, horizon=20)
    sheet = exp.assign_batch(3).assign(outcome=[1.5, "#REF!", 2.5])
    (sheet.to_csv if name.endswith("csv") else sheet.to_excel)(tmp_path / name, index=False)
    with pytest.raises(dx.InputError, match="Mend the formula"):
        exp.record_batch(tmp_path / name)
    with pytest.warns(UserWarning, match="'#REF!' .* formula's error"):
        exp.record_batch(tmp_path / name, blank="lost")
