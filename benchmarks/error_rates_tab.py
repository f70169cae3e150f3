"""How long TensorBoard's tab takes to open 200 curves: python benchmarks/error_rates_tab.py

It needs Debian's chromium and chromium-driver. The time runs from the click on the tab to the first frame
that is painted with all curves, with an empty cache. The curves are made up, in 20 runs.
The CPU time of the page's thread is given too, since it depends less on what else the machine does.
"""

import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from torchtwr.measure.intervals import fer_interval
from torchtwr.reports.board import write_board
from torchtwr.reports.contents import Report, Row, Series

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from browser import chromium, tensorboard, wait

RUNS, CURVES, POINTS, FRAMES, REPEATS = 20, 10, 10, 100_000, 3
_TAB = "document.querySelector('.plugin-name[data-plugin-id=torchtwr]')"
_OPEN = f"""
const [curves, done] = arguments, start = performance.now();
{_TAB}.click();
(function check() {{
  const plot = document.querySelector("iframe[src$=torchtwr]")?.contentDocument.querySelector(".plot");
  const lines = plot?.querySelectorAll(".scatterlayer .js-line") ?? [];
  const isCurve = (line) => line.parentNode.__data__[0].trace.meta == "curve";
  const drawn = [...lines].filter(isCurve).length >= curves;
  if (drawn) requestAnimationFrame(() => setTimeout(() => done(performance.now() - start)));
  else setTimeout(check, 20);
}})();
"""


def series(name: str, shift: float) -> Series:
    rows = []
    for db in range(POINTS):
        wrong = round(FRAMES * 10 ** -((db / (3 + shift)) ** 2))
        rate = wrong / FRAMES, *fer_interval(wrong, FRAMES)
        rows.append(Row(name, "ebn0_db", db, FRAMES, wrong, FRAMES, wrong, *rate, *rate, 1.0, True, {}))
    return Series(name, None, rows)


def open_once(browser: Any, address: str) -> tuple[float, float]:
    """Seconds on the clock, and of CPU."""

    def cpu_seconds() -> float:
        metrics = browser.execute_cdp_cmd("Performance.getMetrics", {})["metrics"]
        return next(each["value"] for each in metrics if each["name"] == "ThreadTime")

    browser.get("about:blank")
    browser.execute_cdp_cmd("Network.clearBrowserCache", {})
    browser.get(f"{address}#text")
    browser.execute_cdp_cmd("Performance.enable", {})
    wait(
        browser, f"fetch('data/plugin/torchtwr/runs').then(a => a.json()).then(a => a.runs.length == {RUNS})"
    )
    wait(browser, _TAB)
    before = -1.0
    while (now := cpu_seconds()) - before > 0.05:  # until TensorBoard's own page has settled
        before = now
        time.sleep(1)
    return browser.execute_async_script(_OPEN, RUNS * CURVES) / 1e3, cpu_seconds() - now


def main() -> None:
    with tempfile.TemporaryDirectory() as place, chromium() as browser:
        logdir = Path(place)
        for run in range(RUNS):
            curves = [series(f"curve {each}", run / RUNS + each / CURVES) for each in range(CURVES)]
            write_board(
                logdir / f"run {run}", Report("", "ebn0_db", "message", curves, [], [], [], {}), {}, ""
            )
        for loader in ("Rust", "Python"):
            with tensorboard(logdir, logdir / "log", fast=loader == "Rust", reload_seconds=5) as address:
                seconds, cpu = zip(*(open_once(browser, address) for _ in range(REPEATS)), strict=True)
            print(
                f"{loader} loader: {RUNS * CURVES} curves in {statistics.median(seconds):.2f} s "
                f"({min(seconds):.2f} to {max(seconds):.2f}), {statistics.median(cpu):.2f} s of CPU",
                flush=True,
            )


if __name__ == "__main__":
    main()
