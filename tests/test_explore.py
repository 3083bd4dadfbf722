"""The explorer: in Python, and in Chromium through Voilà."""

import html
import os
import re
import socket
import subprocess
import sys
import time

import matplotlib.pyplot as plt
import nbformat
import pytest
from matplotlib.figure import Figure
from playwright.sync_api import expect, sync_playwright

import demoexp as dx
from demoexp._surface.explorer import explore as explore_module

LABELS = ["<img src=x onerror=alert(1)>", "$5 or $x_{", "it's \\ {b}')", "_usual"]
ARMS = "arm,mean,sd\n" + "".join(f"{arm},{0.1 * at},{1 + at}\n" for at, arm in enumerate(LABELS))


@pytest.fixture
def explorer(monkeypatch):
    """The controls by their captions, the page, and every view that was drawn."""
    views, draw = [], explore_module._html
    monkeypatch.setattr(explore_module, "_html", lambda view: views.append(view) or draw(view))
    # Figures are slow, and the browser's test draws real ones.
    monkeypatch.setattr(explore_module.View, "figure", lambda view: Figure(figsize=(1, 1)))
    _, columns, page = dx.explore().children
    yield {w.description: w for box in columns.children for w in box.children}, page, views
    plt.close("all")


def test_the_code_reproduces_the_view(explorer):
    controls, page, views = explorer
    controls["Scenario"].value = "Single spike"
    changes = {"Horizon": 60, "Arms": ARMS, "Control": "_usual", "Better is": "less"}
    changes |= {"Effect size ×": 2.35, "Alpha": 0.1, "Policy": "thompson", "Batch size": 12}
    changes |= {"Test": "pooled-sequential", "Seed": 3, "Waves": 3}
    for caption, value in changes.items():
        before = page.value
        controls[caption].value = value
        assert page.value != before, caption

    names = {}
    exec(html.unescape(re.search(r"<pre[^>]*>(.*)</pre>", page.value, re.DOTALL)[1]), names)
    assert names["scenario"].arms.index.tolist() == LABELS
    assert names["scenario"].arms["mean"].iloc[0] == pytest.approx(0.3 - 2.35 * 0.3)
    for name in ("sim", "null"):
        rerun, shown = names[name], getattr(views[-1], name)
        assert rerun.stops.equals(shown.stops) and rerun.allocation.equals(shown.allocation)
        assert rerun.winners.equals(shown.winners)
        assert rerun.result().path.equals(shown.result().path)
    assert f"Power {names['sim'].power.iloc[0]:.2f}" in page.value
    assert f"false positives {names['null'].power.iloc[0]:.3f}" in page.value


def test_each_scenario_is_drawn_once(explorer):
    controls, page, views = explorer
    for count, name in enumerate(controls["Scenario"].options, 1):
        controls["Scenario"].value = name
        assert len(views) == count and "Power" in page.value


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with pytest.raises(ImportError, match=r"\[explore\]"):
        dx.explore()


@pytest.fixture
def address(root, tmp_path, chromium):
    """Voilà, serving the explorer on loopback."""
    cell = nbformat.v4.new_code_cell("import demoexp as dx\ndx.explore()")
    kernel = {"name": "python3", "display_name": "python3", "language": "python"}
    notebook = nbformat.v4.new_notebook(cells=[cell], metadata={"kernelspec": kernel})
    nbformat.write(notebook, tmp_path / "explorer.ipynb")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "voila", "explorer.ipynb", "--no-browser", f"--port={port}"]
    command += ["--Voila.ip=127.0.0.1", "--Voila.port_retries=0"]
    environment, log = os.environ | {"PYTHONPATH": str(root)}, tmp_path / "voila.log"
    with (
        log.open("wb") as file,
        subprocess.Popen(command, cwd=tmp_path, env=environment, stderr=file) as server,
    ):
        try:
            deadline = time.monotonic() + 120
            while b"is running at" not in log.read_bytes():
                assert server.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.2)
            yield f"http://127.0.0.1:{port}/"
        finally:
            server.terminate()


def test_in_a_browser(address, chromium):
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=chromium).new_page()
        tab.route(lambda url: not url.startswith(address), lambda route: route.abort())
        tab.set_default_timeout(120_000)
        tab.goto(address)
        headline, picture = tab.locator(".demoexp strong").first, tab.locator(".widget-html img")
        patient = {"timeout": 60_000}

        def power():
            return float(re.match(r"Power ([\d.]+) .* false positives", headline.inner_text())[1])

        adaptive, first_picture = power(), picture.get_attribute("src")
        assert picture.evaluate("image => image.decode().then(() => image.naturalWidth)") > 500

        expect(tab.locator(".widget-html table")).to_contain_text("chance of being named")

        tab.get_by_label("Policy").select_option("round-robin")
        expect(tab.locator(".widget-html pre")).to_contain_text("'round-robin'", **patient)
        assert power() < adaptive - 0.1 and picture.get_attribute("src") != first_picture

        tab.get_by_label("Alpha").fill("5")
        tab.keyboard.press("Tab")
        expect(tab.locator(".demoexp").first).to_contain_text("alpha must be", **patient)
        expect(picture).to_have_count(0)

        tab.get_by_label("Alpha").fill("0.05")
        tab.get_by_label("Control").fill("_usual")
        tab.get_by_label("Arms").fill(ARMS)
        tab.keyboard.press("Tab")
        expect(tab.locator(".widget-html pre")).to_contain_text(LABELS[0], **patient)
        expect(picture).to_have_count(1)  # the figure, and no image made of a label
