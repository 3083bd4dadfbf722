"""Reports and plots, as a reader's browser and a user's program meet them."""

import re
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import sync_playwright

import demoexp as dx

ODD = [
    "<script>document.title = 'ran'</script>", '"><img src=x>', "{{ 7 * 7 }}", "$5 or $10",
    r"$\frac{$", "_pilot", "x" * 150,
]  # fmt: skip


def log_of(arms, each=30, effect=1.0):
    """A log in which the last arm alone works."""
    log = pd.DataFrame({"arm": list(arms) * each})
    noise = np.random.default_rng(0).normal(size=len(log))
    return log.assign(outcome=noise + effect * (log["arm"] == arms[-1]))


def page_of(subject, folder, **options):
    path = subject.report(folder / "report.html", **options)
    return BeautifulSoup(path.read_bytes(), "html.parser")


def cells(page):
    """The first table of effects, by arm and column."""
    header, *rows = (
        [cell.get_text().strip() for cell in row.find_all(["th", "td"])]
        for row in page.select_one("table.effects").select("tr")
    )
    return {row[0]: dict(zip(header, row, strict=False)) for row in rows}


def test_the_page_gives_the_results_numbers(tmp_path):
    result = dx.analyze(log_of("abc", 60), control="a", design="fixed")
    page = page_of(result, tmp_path)
    table, columns = (
        cells(page),
        {"Estimate": "estimate", "Lower bound": "lower_bound", "Mean": "mean"},
    )
    assert list(table) == ["c", "b", "a (control)"]
    for shown, column in columns.items():
        number = float(table["c"][shown].rstrip("*").replace("−", "-"))
        assert number == pytest.approx(result.arms.loc["c", column], abs=0.005)
    assert [row.th.get_text() for row in page.select("tr.winner")] == result.winners == ["c"]
    assert result.verdict in page.find(id="answer").get_text()
    assert result.follow_up().summary in page.find(id="follow-up").get_text()
    assert "Imbens" in page.select_one(".references").get_text()
    checks = page.find(id="reproduce").get_text()
    assert all(text and text in checks for text in (result.call, result.digest, dx.__version__))


@pytest.mark.parametrize(
    ("settings", "headline"),
    [
        ({"threshold": 3}, "Not shown"),
        ({"threshold": 0, "horizon": 999}, "No answer yet"),
        ({"threshold": 3, "alternative": "less", "test": "bonferroni"}, "Yes"),
        (
            {"control": "a", "group": "site", "outcome": ["outcome", "flat"], "design": "fixed"},
            "Yes",
        ),
        ({"control": "a", "cluster": "village", "covariates": ["age"], "design": "fixed"}, "Yes"),
    ],
)
def test_every_kind_of_result_has_a_page_and_plots(tmp_path, settings, headline):
    log = log_of("abc", 80)
    log = log.assign(site=log.index % 2, village=log.index % 60, age=np.cos(log.index))
    result = dx.analyze(log.assign(flat=np.sin(log.index)), **settings)
    page = page_of(result, tmp_path)
    assert page.select_one("#answer h2").get_text().startswith(headline)
    assert len(page.select("table.effects tbody tr")) == len(result.arms)
    assert [item.get_text() for item in page.select("#warnings li")] == result.warnings
    assert not {"nan", "inf", "None", "nan%"} & set(page.main.get_text().split())
    for kind in ("effects", "evidence", "allocation"):
        plt.close(result.plot(kind=kind).figure)


def test_in_a_browser_text_stays_text_and_nothing_is_loaded(tmp_path, chromium):
    log = log_of(ODD).rename(columns={"outcome": "<b>y</b>"})
    result = dx.analyze(log, outcome="<b>y</b>", control=ODD[0], test="pooled-sequential")
    path = result.report(tmp_path / "report.html", title="</title><i>A & B")
    with sync_playwright() as playwright:
        tab, asked = playwright.chromium.launch(executable_path=chromium).new_page(), []
        tab.on("request", lambda request: asked.append(request.url))
        tab.goto(path.as_uri())
        assert [url for url in asked if not url.startswith("data:")] == [path.as_uri()]
        assert tab.title() == "</title><i>A & B" and not tab.locator("script, b, i").count()
        assert set(tab.locator("table.effects bdi").all_text_contents()) == set(ODD)
        assert tab.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [1, 1]
        for media, width in (("screen", 380), ("print", 670)):  # a phone, and A4 within its margins
            tab.emulate_media(media=media)
            tab.set_viewport_size({"width": width, "height": 800})
            assert tab.evaluate("document.documentElement.scrollWidth") <= width, media


def test_a_report_never_replaces_the_data(tmp_path):
    log_of("ab").to_csv(file := tmp_path / "log.csv", index=False)
    before = file.read_bytes()
    with pytest.raises(dx.InputError, match=r"\.html"):
        dx.analyze(file, control="a").report(file)
    assert file.read_bytes() == before


def test_the_flu_texts_have_22_whole_labels_that_do_not_touch(shared_data):
    result = dx.analyze(
        shared_data / "flu_texts_counts.csv", arm="condition", outcome="vaccinated",
        trials="patients", control="Business As Usual Control", design="fixed",
    )  # fmt: skip
    ax = result.plot()
    ax.figure.draw_without_rendering()
    labels = ax.get_yticklabels()
    assert {" ".join(label.get_text().split()) for label in labels} == set(result.arms.index) - {
        "Business As Usual Control"
    }
    boxes = [label.get_window_extent() for label in labels]
    assert all(above.y0 > below.y1 for above, below in zip(boxes, boxes[1:], strict=False))
    assert min(box.x0 for box in boxes) >= 0 and ax.get_position().width > 0.4
    plt.close(ax.figure)


def test_no_plot_drops_an_arm():
    result = dx.analyze(log_of(range(400), 5), threshold=0, design="fixed", test="bonferroni")
    for kind in ("effects", "evidence"):
        ax = result.plot(kind=kind)
        assert sum(len(line.get_xdata()) for line in ax.lines if line.get_marker() in "oD") == 400
        assert "all 400 arms" in ax.get_ylabel()
        plt.close(ax.figure)


def test_threads_leave_the_global_settings_alone(tmp_path):
    result = dx.analyze(log_of(ODD), threshold=0)

    def work(number):
        figure = result.plot(kind="effects").figure
        figure.draw_without_rendering()
        return figure, result.report(tmp_path / f"{number}.html").read_bytes()

    plt.close(plt.figure())  # pyplot settles its backend on first use
    before = dict(matplotlib.rcParams.copy())
    with ThreadPoolExecutor(4) as pool:
        figures, pages = zip(*pool.map(work, range(4)), strict=True)
    plt.close("all")
    assert dict(matplotlib.rcParams.copy()) == before
    assert len(set(figures)) == 4 and len(set(pages)) == 1


def households(start, size):
    at = np.arange(start, start + size)
    columns = {"district": at % 2, "sex": np.where(at % 3, "F", "M"), "baseline": np.sin(at)}
    return pd.DataFrame({"id": [f"HH-{number:04}" for number in at], **columns})


def offers(count):
    return ["usual", *(f"offer {number}" for number in range(count))]


@pytest.mark.filterwarnings("ignore:Wave 3 was opened")
def test_3000_households_with_losses_print_on_three_pages_and_stay_anonymous(tmp_path, chromium):
    study = dx.Study(
        offers(8),
        control="usual",
        outcome="spent",
        waves=[1000] * 3,
        strata="district",
        covariates="baseline",
    )
    exp, rng = study.start(seed=0), np.random.default_rng(0)
    for start in (0, 1000, 2000):
        wave = exp.assign_batch(roster=households(start, 1000))
        wave["spent"] = rng.normal(wave["baseline"] + 0.16 * (wave["arm"] == "offer 3"))
        lost = rng.random(1000) < 0.1
        exp.record_batch(wave[~lost])
        exp.mark_lost(wave["id"][lost], reason=f"moved away, says {wave['id'][0]}")
    page = page_of(exp, tmp_path)
    assert "HH-" not in page.main.get_text() and "moved away" in page.main.get_text()
    log = exp.log()
    for row in page.select("#losses tbody tr"):
        arm, *_, total, _ = (cell.get_text() for cell in row.select("td"))
        status = log["status"][log["arm"] == arm]
        assert total == f"{(status == 'lost').sum():,} of {len(status):,}"
    assert len(page.select("#losses tbody tr")) == 9
    assert exp.verify().digest in page.find(id="reproduce").get_text()
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=chromium).new_page()
        tab.goto((tmp_path / "report.html").as_uri())
        for paper in ("A4", "Letter"):
            assert 1 < len(re.findall(rb"/Type\s*/Page\b", tab.pdf(format=paper))) <= 3


def test_the_page_gives_guardrails_and_the_lift_with_its_bounds(tmp_path):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"arm": ["usual", "kind", "pushy"] * 2000})
    log["spent"] = rng.normal(50 + 5 * (log["arm"] != "usual"), 10)
    log["left"] = rng.random(6000) < 0.02 + 0.1 * (log["arm"] == "pushy")
    guardrail = dx.Outcome("left", alternative="less", threshold=-0.03)
    design = {"outcome": "spent", "lift": 0.02, "guardrails": [guardrail], "waves": 1}
    result = dx.Study(["usual", "kind", "pushy"], control="usual", **design).analyze(log)
    table = cells(page_of(result, tmp_path))
    assert [table[arm]["Guardrails"] for arm in ("kind", "pushy")] == ["passed", "failed"]
    shown = [float(number) / 100 for number in re.findall(r"[\d.]+", table["kind"]["Lift"])]
    lifts = result.arms.loc["kind", ["lift", "lift_lower", "lift_upper"]]
    assert shown == pytest.approx(list(lifts), abs=5e-4)


def test_two_hundred_hypotheses_are_all_drawn_and_few_are_printed(tmp_path):
    groups = {"all": {}, "women": {"sex": "F"}, "men": {"sex": "M"}, "north": {"district": 0}}
    outcomes = list("vwxyz")
    study = dx.Study(offers(10), control="usual", outcome=outcomes, group=groups, waves=[3300] * 2)
    rng = np.random.default_rng(0)
    log = households(0, 3300).assign(wave=1, arm=rng.permutation(study.arms * 300))
    log[outcomes] = rng.normal(size=(3300, 5))
    log["x"] += 1.5 * ((log["arm"] == "offer 3") & (log["sex"] == "M"))
    result = study.analyze(log, time="wave")
    ax = result.plot()
    drawn = [
        line.get_ydata()[1]
        for line in ax.lines
        if line.get_marker() == "o" and len(line.get_ydata()) == 2
    ]
    assert sorted(drawn) == sorted(result.waves["z"]) and len(drawn) == 200
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert all(box.count_overlaps(boxes) == 1 and box.x1 < ax.figure.bbox.x1 for box in boxes)
    plt.close(ax.figure)
    page = page_of(result, tmp_path)
    assert "“offer 3”, for the subgroup “men”, on “x”" in page.find(id="answer").get_text()
    rows = page.select("table.effects tbody tr")
    printed = [row for row in rows if not row.find_parent("details")]
    assert len(rows) == len(result.arms) and len(printed) <= 30
    assert sum("winner" in row.get("class", ()) for row in printed) == len(result.winners)


@pytest.mark.parametrize(("policy", "promised"), [("randomized", True), ("sn-moss", False)])
def test_only_a_lottery_is_said_to_be_unforeseeable(tmp_path, policy, promised):
    exp = dx.Experiment.create(arms=offers(2), control="usual", horizon=99, policy=policy)
    assert ("nobody can foresee" in page_of(exp, tmp_path).get_text()) == promised


def test_a_study_registers_its_outcome_waves_and_caps(tmp_path):
    study = dx.Study(offers(9), control="usual", outcome="paid", waves=[810, 640], keep=[4])
    plan = page_of(study, tmp_path).find(id="plan").get_text()
    assert all(text in plan for text in ("'paid'", "810, 640", "At most 4", "power calculation"))
