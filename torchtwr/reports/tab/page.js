// The "Error rates" tab. Names reach the page only as text nodes.

import { figure } from "./figure.js";

const POLL_MILLISECONDS = 2000;
const PLOT_OPTIONS = {
  displaylogo: false,
  doubleClick: "reset",
  modeBarButtons: [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
  toImageButtonOptions: { format: "svg", filename: "error-rates" },
};
const GAIN_COLUMNS = ["Curve", "Over", "At", "Gain (dB)", "95% interval", "ms a frame", "Baseline's ms"];

let runs = [];
let palette = [];
let steps = []; // at which any shown training was validated
let chosenStep = Infinity;
const unticked = new Set();
const panels = new Map();

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const byId = (id) => document.getElementById(id);
const input = (text, properties) => element("label", {}, element("input", { onchange: draw, ...properties }), text);

export async function render() {
  const loaded = (tag, properties) =>
    new Promise((onload, onerror) => document.head.append(element(tag, { ...properties, onload, onerror })));
  const ready = Promise.all([loaded("script", { src: "plotly.js" }), loaded("link", { rel: "stylesheet", href: "page.css" })]);
  document.body.append(...skeleton());
  let stamp = "";
  for (;;) {
    try {
      const response = await fetch(`runs?stamp=${stamp}`);
      if (!response.ok) throw new Error(`TensorBoard answered ${response.status}`);
      if (response.status !== 204) {
        const content = await response.json();
        await ready.catch(() => Promise.reject(new Error("Plotly did not load. Is the package plotly installed?")));
        runs = content.runs.map(readRun);
        palette = content.colours;
        choose();
        stamp = content.stamp;
      }
      byId("status").textContent = "";
    } catch (error) {
      byId("status").textContent = `Not up to date: ${error.message}`;
    }
    await new Promise((wake) => setTimeout(wake, POLL_MILLISECONDS));
  }
}

function skeleton() {
  const row = (...children) => element("div", { className: "row" }, ...children);
  const tickAll = (text, on) => element("button", { onclick: () => tick(runs.flatMap(matching), on) }, text);
  const slide = ({ target }) => {
    chosenStep = target.value === target.max ? Infinity : steps[target.value]; // at its end it follows the training
    draw();
  };
  const aside = element("aside", {},
    row(
      input("BER", { type: "radio", name: "metric", id: "ber", checked: true }),
      input("FER", { type: "radio", name: "metric", id: "fer" }),
    ),
    element("div", { id: "metrics" }),
    row(
      input("95% bands", { type: "checkbox", id: "bands", checked: true }),
      input("Analytical bounds", { type: "checkbox", id: "bounds", checked: true }),
    ),
    row(
      element("input", { type: "search", id: "filter", placeholder: "Filter runs and curves", oninput: choose }),
      tickAll("All", true),
      tickAll("None", false),
    ),
    element("div", { id: "choices" }),
  );
  const slider = element("label", { id: "slider", className: "row", hidden: true },
    element("output", {}),
    element("input", { type: "range", id: "step", min: 0, oninput: slide }),
  );
  const main = element("main", {},
    element("p", { id: "status", className: "problem" }),
    element("p", { id: "empty", className: "note" }, "Loading…"),
    element("div", { id: "sweeps" }),
    element("section", { id: "gains", hidden: true }),
    slider,
    element("div", { id: "trainings" }),
  );
  return [aside, main];
}

// A curve has a version for each step of its training. A sweep's or a baseline's only version has no step.
function readRun({ name, documents, styles, problem }) {
  const folder = name.replace(/(^|[/\\])tensorboard$|^\.$/, "");
  const run = { name: folder || documents[0]?.title || name, problem };
  const curves = new Map();
  for (const source of documents) {
    for (const series of source.series) {
      const key = JSON.stringify([name, series.name]);
      if (!curves.has(key)) curves.set(key, { key, run, label: series.label, style: styles[series.name], versions: [] });
      curves.get(key).versions.push({ series, source });
    }
  }
  return Object.assign(run, { curves: [...curves.values()], isTraining: documents.some(({ step }) => step !== null) });
}

function matching(run) {
  const words = byId("filter").value.toLowerCase().split(/\s+/);
  const text = ({ label, versions }) => `${run.name} ${label} ${versions[0].series.name}`.toLowerCase();
  return run.curves.filter((curve) => words.every((word) => text(curve).includes(word)));
}

const shownCurves = () => runs.flatMap(matching).filter(({ key }) => !unticked.has(key));
const metricsOf = ({ series }) => series.metrics ?? [];
const chosenMetric = () => byId("metrics").querySelector(":checked")?.metricName;

function tick(curves, on) {
  for (const { key } of curves) unticked[on ? "delete" : "add"](key);
  choose();
}

// Lists the curves that pass the filter, and draws those that are ticked.
function choose() {
  const box = (curves) => {
    const ticked = curves.filter(({ key }) => !unticked.has(key)).length;
    const onchange = ({ target }) => tick(curves, target.checked);
    return element("input", { type: "checkbox", checked: ticked > 0, indeterminate: ticked % curves.length > 0, onchange });
  };
  const only = (curves) => () => {
    for (const { key } of runs.flatMap((run) => run.curves)) unticked.add(key);
    tick(curves, true);
  };
  const entries = runs.flatMap((run) => {
    if (run.problem) return [element("p", { className: "problem" }, `${run.name}: ${run.problem}`)];
    const curves = matching(run);
    const heading = element("div", { className: "run" },
      element("label", {}, box(curves), run.name),
      element("button", { onclick: only(curves) }, "only"),
    );
    const lines = curves.map((curve) => {
      curve.swatch = element("span", { className: "swatch" });
      return element("label", { className: "curve" }, box([curve]), curve.swatch, curve.label);
    });
    return curves.length ? [heading, ...lines] : [];
  });
  byId("choices").replaceChildren(...entries);
  offerMetrics(shownCurves());
  draw();
}

function offerMetrics(curves) {
  if (!curves.length) return; // the choice outlasts "None"
  const chosen = chosenMetric();
  const names = new Set(curves.flatMap(({ versions }) => versions.flatMap(metricsOf)).map(({ name }) => name));
  const choice = (name) => input(`Mean ${name}`, { type: "radio", name: "metric", metricName: name, checked: name === chosen });
  byId("metrics").replaceChildren(...[...names].map(choice));
  if (chosen !== undefined && !names.has(chosen)) byId("ber").checked = true;
}

// The curves that have this metric, with its columns among those of their series.
function withMetric(curves, name) {
  return curves.flatMap((curve) => {
    const versions = curve.versions.flatMap((version) => {
      const found = metricsOf(version).find((metric) => metric.name === name);
      return found ? [{ ...version, series: { ...found, ...version.series } }] : [];
    });
    return versions.length ? [{ ...curve, versions }] : [];
  });
}

function draw() {
  const meanOf = chosenMetric();
  const metric = ["ber", "fer"].find((id) => byId(id).checked) ?? "mean";
  const options = { metric, meanOf, bands: byId("bands").checked, bounds: byId("bounds").checked };
  const shown = metric === "mean" ? withMetric(shownCurves(), meanOf) : shownCurves();
  const step = placeSlider(shown);
  // Curves on different axes never share a plot. Nor do metrics, since a double click goes back to a plot's first range.
  const groups = Map.groupBy(shown, ({ run, versions }) => `${run.isTraining} ${versions[0].source.axis} ${metric} ${meanOf}`);
  for (const [key, { section, plot, sizes }] of panels) {
    if (groups.has(key)) continue;
    sizes.disconnect();
    Plotly.purge(plot);
    section.remove();
    panels.delete(key);
  }
  for (const [key, curves] of groups) drawPanel(key, curves, step, options);
  showGains(shown.filter(({ run }) => !run.isTraining), options.metric);
  byId("empty").hidden = shown.length > 0;
  byId("empty").textContent = runs.some((run) => run.curves.length)
    ? "No curve is chosen."
    : "No error rates yet. A sweep writes them once a minute, and `torchtwr plot DIR` adds them to an older run.";
}

function placeSlider(curves) {
  const all = curves.flatMap(({ versions }) => versions.map(({ source }) => source.step));
  steps = [...new Set(all)].filter((step) => step !== null).sort((a, b) => a - b);
  const index = Math.max(0, steps.findLastIndex((step) => step <= chosenStep));
  byId("slider").hidden = !steps.length;
  Object.assign(byId("step"), { max: steps.length - 1, value: index });
  byId("slider").firstChild.textContent = `Training step ${steps[index]}`;
  return steps[index];
}

function drawPanel(key, curves, step, options) {
  const ofRuns = Map.groupBy(curves, ({ run }) => run);
  const { isTraining, name } = curves[0].run;
  if (!panels.has(key)) {
    const plot = element("div", { className: "plot" });
    const section = element("section", { key }, element("h2", {}), plot);
    const sizes = new ResizeObserver(() => fit(plot));
    const parent = byId(isTraining ? "trainings" : "sweeps");
    parent.insertBefore(section, [...parent.children].find((other) => other.key > key) ?? null);
    plot.fittedTo = sizeOf(plot);
    sizes.observe(plot);
    panels.set(key, { section, plot, sizes });
  }
  const { section, plot } = panels.get(key);
  const title = ofRuns.size > 1 ? `${ofRuns.size} runs` : curves[0].versions[0].source.title || name;
  section.firstChild.textContent = isTraining ? `Validation: ${ofRuns.size > 1 ? title : name}` : title;
  const styles = distinctStyles(ofRuns);
  const drawn = curves.flatMap((curve) => {
    const version = curve.versions.findLast(({ source }) => source.step === null || source.step <= step);
    curve.swatch.style.background = styles.get(curve).colour;
    if (!version) return [];
    const prefix = ofRuns.size > 1 ? `${curve.run.name}: ` : "";
    const earlier = (version.source.step ?? step) === step ? "" : ` (step ${version.source.step})`;
    return [{ ...version, prefix, name: prefix + curve.label + earlier, style: styles.get(curve) }];
  });
  const extent = curves.flatMap(({ versions }) => versions.map(({ series }) => series));
  section.hidden = !drawn.length;
  if (drawn.length) Plotly.react(plot, { ...figure(drawn, extent, options), config: PLOT_OPTIONS });
}

const sizeOf = (plot) => `${plot.offsetWidth} ${plot.offsetHeight}`;

// A plot has no size while another of TensorBoard's tabs is open.
function fit(plot) {
  if (sizeOf(plot) === plot.fittedTo) return;
  plot.fittedTo = sizeOf(plot);
  if (plot.offsetWidth && plot.data) Plotly.Plots.resize(plot);
}

// A run keeps the colours of its own plots, but for those that an earlier run on the same axes has taken.
function distinctStyles(ofRuns) {
  const styles = new Map();
  const taken = new Set();
  for (const [run, curves] of ofRuns) {
    const own = new Set(run.curves.map(({ style }) => style.colour));
    const free = palette.filter((colour) => !taken.has(colour) && !own.has(colour));
    const colours = new Map();
    for (const curve of curves) {
      const { colour } = curve.style;
      if (!colours.has(colour)) colours.set(colour, (taken.has(colour) && free.shift()) || colour);
      styles.set(curve, { ...curve.style, colour: colours.get(colour) });
    }
    for (const colour of colours.values()) taken.add(colour);
  }
  return styles;
}

function showGains(curves, metric) {
  const severalRuns = new Set(curves.map(({ run }) => run)).size > 1;
  const time = (milliseconds) => (milliseconds === null ? "" : `${+milliseconds.toPrecision(3)}`);
  const rows = curves.flatMap(({ run, label, versions: [{ series, source }] }) =>
    source.gains
      .filter((gain) => gain.curve === series.name && gain.metric === metric)
      .map((gain) => [
        severalRuns ? `${run.name}: ${label}` : label,
        gain.over,
        `${metric.toUpperCase()} ${gain.level.toExponential(0)}`,
        gain.gain_db.toFixed(2),
        `${gain.gain_low.toFixed(2)} to ${gain.gain_high.toFixed(2)}`,
        time(gain.ms_per_frame),
        time(gain.over_ms_per_frame),
      ]),
  );
  const line = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const table = element("table", {}, line("th", GAIN_COLUMNS), ...rows.map((cells) => line("td", cells)));
  byId("gains").hidden = !rows.length;
  byId("gains").replaceChildren(element("h2", {}, "Gains over the baselines"), table);
}
