"""The "Error rates" tab in a browser, through the installed entry point and each of TensorBoard's loaders."""

import csv
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from importlib.metadata import entry_points
from pathlib import Path
from urllib.parse import urlencode

import pytest
from browser import MISSING, chromium, open_tab, tensorboard, wait
from own_parts import small_link
from processes import skip_drawing
from selenium.webdriver import ActionChains, Keys
from support import tab_documents

from torchtwr import Receiver, load_results, simulate
from torchtwr.analysis.marks import Line, Mark
from torchtwr.reports import board
from torchtwr.reports.contents import Gain, columns_of
from torchtwr.reports.tab import data

TESTS = Path(__file__).parents[1]
SAMPLE = TESTS / "samples" / "tab-v1"
MARKUP = "<img src=x onerror=window.top.ran=1> <b>&amp;</b> $x$"
POINTS = [-1.25, 0.5, 30]  # the last has no errors
CROWD = 25  # so many that curves share traces
METRICS = [MARKUP, "__proto__", "name", "BER"]
PLOTS = "[...document.querySelectorAll('.plot')]"
# For what the page does alone.
one_loader = pytest.mark.parametrize("tab", ["Rust loader"], indirect=True)


def sweep(folder, points):
    link = small_link()
    receivers = {"plain": Receiver(link, iterations=5), MARKUP: Receiver(link, "xor", iterations=1)}
    with pytest.MonkeyPatch.context() as patch:
        skip_drawing(patch)
        simulate(link, receivers, points, folder, frames=64)


def with_metrics(series):
    """Its points lack the metrics, have one frame of them, and have an interval round 0."""
    rows = [replace(row, values={}) for row in series.rows]
    for number, name in enumerate(METRICS):
        rows[1].values.update(zip(columns_of(name), (number + 1, None, None), strict=True))
        rows[2].values.update(zip(columns_of(name), (0, -0.25, 0.5), strict=True))
    return replace(series, rows=rows)


def write_runs(logdir):
    shutil.copytree(SAMPLE, logdir / "stored")
    sweep(logdir / "fresh", POINTS)
    sweep(logdir / "growing", POINTS[:2])
    report = load_results(logdir / "fresh").report
    marked = replace(
        report,
        title=MARKUP,
        axis="snr_db",
        series=[report.series[0], replace(with_metrics(report.series[1]), name="labelled", label=MARKUP)],
        gains=[Gain("labelled", MARKUP, "fer", 0.1, 0.5, 0.25, 0.75)],
        lines=[Line(f"line {MARKUP}", "fer", [0, 1, 2], [float("inf"), 0.5, 0])],
        marks=[Mark(f"mark {MARKUP}", -3), Mark("far", None)],
    )
    board.add_tab(logdir / "marked", marked)
    copies = [replace(report.series[0], name=f"copy {number}") for number in range(CROWD)]
    board.add_tab(logdir / "crowd", replace(report, series=copies))
    for name, (key, value) in {"newer": ("VERSION", 2), "damaged": ("FORMAT", "other")}.items():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(data, key, value)
            board.add_tab(logdir / name, report)


class Tab:
    def __init__(self, browser, logdir):
        self.browser, self.logdir = browser, logdir

    def find(self, selector):
        return self.browser.find_element("css selector", selector)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map(each => each.textContent)"
        return self.browser.execute_script(script, selector)

    def show(self, words, metric="ber"):
        """All curves that match. Typing would draw once for each letter."""
        self.browser.execute_script("arguments[0].value = arguments[1]", self.find("#filter"), words)
        self.find("aside button").click()  # All
        self.find(f"#{metric}").click()

    def choose_mean(self, name):
        place = self.texts("#metrics label").index(f"Mean {name}") + 1
        self.find(f"#metrics label:nth-child({place}) input").click()

    def y_axis(self):
        return self.browser.execute_script(
            f"const {{type, range}} = {PLOTS}[0].layout.yaxis; return [type, range]"
        )

    def traces(self, kind):
        """As Plotly holds them, of all plots."""
        script = f"""return {PLOTS}.flatMap(plot => plot.data).filter(each => each.meta == arguments[0])
            .map(({{x, y}}) => [x, y])"""
        return self.browser.execute_script(script, kind)


@pytest.fixture(scope="module")
def browser():
    if MISSING:
        refuse = pytest.fail if os.environ.get("TORCHTWR_REQUIRE_BROWSER") else pytest.skip
        refuse(f"{' and '.join(MISSING)} not found; Debian's packages are chromium and chromium-driver")
    assert entry_points(group="tensorboard_plugins", name="torchtwr"), "Install torchtwr again."
    with chromium() as started:
        yield started


@pytest.fixture(scope="module", params=["Rust loader", "Python loader"])
def tab(request, browser, tmp_path_factory):
    logdir = tmp_path_factory.mktemp("runs")
    write_runs(logdir)
    with tensorboard(logdir, logdir / "log", fast=request.param == "Rust loader") as address:
        open_tab(browser, address)
        wait(browser, "document.querySelectorAll('.run, #choices .problem').length == 8")
        wait(browser, f"document.querySelectorAll('.curve').length == {12 + CROWD}")
        yield Tab(browser, logdir)


@pytest.mark.parametrize("metric", ["ber", "fer"])
def test_curves_bands_and_upper_bounds_have_the_values_of_the_csv(tab, metric):
    tab.show("fresh", metric)
    rows = list(csv.DictReader((tab.logdir / "fresh" / "results.csv").read_text().splitlines()))
    rates, lows, highs = (
        [[float(row[column]) for row in rows if row["curve"] == name] for name in ("plain", MARKUP)]
        for column in (metric, f"{metric}_low", f"{metric}_high")
    )
    assert tab.traces("curve") == [[POINTS, [*each[:2], None]] for each in rates]
    assert tab.traces("upper bound") == [[[30, 30], [each[2] for each in highs]]]
    assert tab.traces("band") == [
        [[-1.25, 0.5, 0.5, -1.25, None], [*high[:2], low[1], low[0], None]]
        for low, high in zip(lows, highs, strict=True)
    ]
    assert tab.browser.execute_script(f"return {PLOTS}[0].layout.yaxis.type") == "log"
    assert (
        tab.texts(".ytitle") == [f"Message {metric.upper()}"] and len(tab.texts(".scatterlayer .point")) == 6
    )


@one_loader
def test_names_stay_text_beside_counts_gains_and_analytical_bounds(tab):
    tab.show("marked onerror", "fer")
    assert tab.texts(".curve") == [MARKUP] and tab.texts("#sweeps h2") == [MARKUP]
    assert tab.texts(".legendtext") == [
        MARKUP,
        "no errors: upper bound",
        f"line {MARKUP}",
        "far: never reached",
    ]
    assert tab.texts(".annotation-text") == [f"mark {MARKUP}"]
    assert tab.traces("bound") == [[[0, 1, 2], [None, 0.5, None]]]
    assert tab.texts("#gains td")[:5] == [MARKUP, MARKUP, "FER 1e-1", "0.50", "0.25 to 0.75"]
    ActionChains(tab.browser).move_to_element(tab.find(".scatterlayer .point")).perform()
    hover = wait(tab.browser, "document.querySelector('.hovertext')?.textContent")
    row = load_results(tab.logdir / "fresh").series[1].rows[0]
    assert hover.startswith(f"{MARKUP} at -1.25 dB") and f"{row.frame_errors} of 64 frames wrong" in hover
    assert tab.browser.execute_script("return [top.ran, document.querySelector('img, b')]") == [None, None]
    tab.find("#ber").click()
    assert not tab.traces("bound") and not tab.texts(".annotation-text") and not tab.texts("#gains td")


def test_a_metric_has_the_values_of_the_csv_also_without_errors(tab):
    tab.show("fresh plain")
    tab.choose_mean("iterations")
    rows = list(csv.DictReader((tab.logdir / "fresh" / "results.csv").read_text().splitlines()))
    means, lows, highs = (
        [float(row[column]) for row in rows if row["curve"] == "plain"] for column in columns_of("iterations")
    )
    assert tab.traces("curve") == [[POINTS, means]] and not tab.traces("upper bound")
    assert tab.traces("band") == [[[*POINTS, *POINTS[::-1], None], [*highs, *lows[::-1], None]]]
    scale, (bottom, top) = tab.y_axis()
    assert scale == "linear" and bottom <= min(lows) and max(highs) <= top
    tab.find("[data-title='Reset axes']").click()
    assert tab.y_axis() == [scale, pytest.approx([bottom, top])]


@one_loader
def test_a_metric_of_any_name_shows_the_curves_and_points_that_have_it(tab):
    tab.show("marked")
    assert tab.texts("#metrics label") == [f"Mean {name}" for name in ("iterations", *METRICS)]
    for number, name in enumerate(METRICS):
        tab.choose_mean(name)
        assert tab.traces("curve") == [[POINTS, [None, number + 1, 0]]]
        assert tab.texts(".ytitle") == [f"Mean {name}"] and tab.texts(".legendtext") == [MARKUP]
    assert tab.traces("band") == [[[30, 30, None], [0.5, -0.25, None]]]
    assert not tab.texts(".annotation-text") and not tab.texts("#gains td")
    hover = tab.browser.execute_script(f"return {PLOTS}[0].data.find(a => a.meta == 'curve').hovertext")
    assert [text.partition("<br>")[2] for text in hover[1:]] == [
        "Mean 4 (one frame, no interval)",
        "Mean 0 (95%: -0.25 to 0.5)",
    ]
    assert tab.browser.execute_script("return [top.ran, document.querySelector('img, b')]") == [None, None]
    tab.find(".curve input").click()  # the curve without it
    assert tab.texts(".ytitle") == ["Mean BER"]
    tab.find("#filter").send_keys(Keys.CONTROL, "a", Keys.NULL, "stored/sweep")
    assert not tab.texts("#metrics label") and tab.texts(".ytitle") == ["Message BER"]


@one_loader
def test_curves_are_chosen_across_runs_and_axes_stay_apart(tab):
    tab.show("plai")
    tab.find("#filter").send_keys("n")
    assert sorted(tab.texts(".xtitle")) == ["E\u200bb\u200b/N\u200b0\u200b (dB)", "SNR (dB)"]
    assert tab.texts(".legendtext")[:2] == ["fresh: plain", "growing: plain"]
    colours = tab.browser.execute_script(
        "return [...document.querySelectorAll('.swatch')].map(a => a.style.background)"
    )
    assert colours[0] != colours[1]
    tab.find(".curve input").click()
    assert len(tab.traces("curve")) == 2
    tab.find(".run button").click()  # only
    assert tab.texts(".legendtext") == ["plain", "no errors: upper bound"]


@one_loader
def test_a_crowd_keeps_every_curve_apart_and_named(tab):
    tab.show("crowd")
    rates = [row.ber or None for row in load_results(tab.logdir / "fresh").series[0].rows]
    x, y = ([value for each in part for value in each] for part in zip(*tab.traces("curve"), strict=True))
    assert x == [*POINTS, None] * CROWD and y == [*rates, None] * CROWD
    script = f"return {PLOTS}[0].data.filter(a => a.meta == 'curve').flatMap(a => a.hovertext)"
    named = {text.partition(" dB")[0] for text in tab.browser.execute_script(script)[1::4]}
    assert named == {f"<b>copy {number}</b> at 0.5" for number in range(CROWD)}


def test_an_open_tab_follows_a_run_and_the_scalars_stand_once(tab):
    tab.show("growing plain")
    for more in ([1], [1.5]):
        sweep(tab.logdir / "growing", more)
    wait(tab.browser, f"{PLOTS}[0].data.find(each => each.meta == 'curve').x.join() == '-1.25,0.5,1,1.5'")
    query = urlencode({"run": "growing/tensorboard/plain", "tag": "rates/BER vs EbN0 (1,000 = 1 dB)"})
    steps = f"fetch('../scalars/scalars?{query}').then(a => a.json()).then(a => a.map(event => event[1]))"
    assert wait(tab.browser, f"{steps}.then(a => a.includes(1500) && a)") == [-1250, 500, 1000, 1500]


def test_the_slider_has_every_step_of_a_stored_training_beside_its_baselines(tab):
    tab.show("stored/training")
    stored = tab_documents(SAMPLE / "training")
    steps = sorted(each["step"] for each in stored.values() if each["step"] is not None)
    assert len(steps) > 10  # more than the Python loader keeps of a tag
    assert tab.texts(".legendtext")[:4] == ["weighted", "unweighted", "constant", "tuned"]
    for keys, step in ((Keys.HOME, 0), (Keys.RIGHT * 10, steps[10]), (Keys.END, steps[-1])):
        tab.find("#step").send_keys(keys)
        wanted = [stored[tag]["series"][0] for tag in (f"step {step}", "classical", "constant", "tuned")]
        assert tab.traces("curve") == [[each["db"], each["ber"]] for each in wanted]
        assert tab.texts("#slider output") == [f"Training step {step}"]


def test_a_stored_sweep_opens_and_a_run_that_cannot_says_why(tab):
    tab.show("stored/sweep")
    rows = load_results(TESTS / "samples" / "run-v1").series[0].rows
    assert tab.traces("curve")[0] == [[row.db for row in rows], [row.ber or None for row in rows]]
    damaged, newer = tab.texts("#choices .problem")
    assert "are damaged" in damaged and "Upgrade" in newer


def test_tensorboard_loads_the_plugin_without_torch():
    subprocess.run([sys.executable, TESTS / "check_plugin.py"], check=True)
