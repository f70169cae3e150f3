// Plotly's traces and layout for some curves. A curve is {name, prefix, style, series, source}: `series` is its
// part of the document `source`, and `prefix` names its run where there are several.
// `metric` is the column to plot: "ber", "fer", or "mean" for the mean of the metric called `meanOf`.

const AXES = {
  ebn0_db: "<i>E</i><sub>b</sub>/<i>N</i><sub>0</sub> (dB)",
  esn0_db: "<i>E</i><sub>s</sub>/<i>N</i><sub>0</sub> (dB)",
  snr_db: "SNR (dB)",
};
const COUNTS = { message: "Message", codeword: "Codeword", "end-to-end": "End-to-end" };
const CROWD = 24; // more curves get neither a legend nor markers
const UPPER_BOUND = { symbol: "triangle-down", size: 10 };
const FRAME = { showline: true, mirror: "ticks", ticks: "inside", linecolor: "#444", gridcolor: "#ccc", zeroline: false };

// Plotly reads tags and entities in every text.
const plain = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const whole = (count) => String(count).replace(/\B(?=(\d{3})+$)/g, ",");
const rate = (value) => value.toExponential(2);
const rounded = (value) => +value.toPrecision(5);
// A logarithmic axis has no place for a rate of 0.
const isDrawn = (series, metric, at) => (metric === "mean" ? series.mean[at] !== null : series.frame_errors[at] > 0);

// `extent` lists the series that the axes must hold, which for a training are those of all steps.
export function figure(curves, extent, { metric, meanOf, bands, bounds }) {
  const prefixes = new Map(curves.map(({ source, prefix }) => [source, prefix]));
  const sources = [...prefixes.keys()];
  const named = (kind) =>
    sources.flatMap((source) => source[kind].map((each) => ({ ...each, name: prefixes.get(source) + each.name })));
  const counts = new Set(sources.map((source) => source.count));
  if (counts.size > 1) curves = curves.map((curve) => ({ ...curve, name: `${curve.name}, ${curve.source.count}` }));
  const lines = bounds ? named("lines").filter((line) => line.metric === metric) : [];
  const marks = bounds && metric === "fer" ? named("marks") : []; // capacity bounds the FER only
  const isCrowded = curves.length > CROWD;
  const reached = marks.filter((mark) => mark.db !== null);
  const data = [
    ...(bands ? bandTraces(curves, metric) : []),
    ...(isCrowded ? crowdTraces(curves, metric) : curves.map((curve) => curveTrace(curve, metric))),
    ...(metric === "mean" ? [] : upperBoundTraces(curves, metric)),
    ...lines.map(lineTrace),
    ...marks.filter((mark) => mark.db === null).map((mark) => legendEntry(`${plain(mark.name)}: never reached`)),
  ];
  const count = counts.size === 1 ? (COUNTS[sources[0].count] ?? plain(sources[0].count)) : "";
  const layout = {
    uirevision: metric, // a zoom outlasts an update
    font: { family: "Helvetica, Arial, sans-serif", size: 13, color: "#212121" },
    margin: { l: 80, r: 20, t: 28, b: 50 },
    hovermode: "closest",
    hoverlabel: { bgcolor: "white", align: "left", font: { color: "#212121" } },
    showlegend: !isCrowded,
    legend: { itemclick: false, itemdoubleclick: false, itemwidth: 45 },
    xaxis: { ...FRAME, type: "linear", title: { text: AXES[sources[0].axis] ?? plain(sources[0].axis) } },
    yaxis: {
      ...FRAME,
      exponentformat: "power",
      ...(metric === "mean" ? meanAxis(extent, meanOf) : rateAxis(extent, metric, count)),
    },
    shapes: reached.map(({ db }) => ({
      type: "line", x0: db, x1: db, yref: "paper", y0: 0, y1: 1, line: { color: "#555", dash: "dot", width: 1 },
    })),
    annotations: reached.map(({ name, db }) => ({
      text: plain(name), x: db, xanchor: "left", yref: "paper", y: 0.02, textangle: -90, showarrow: false,
    })),
  };
  return { data, layout };
}

function rateAxis(extent, metric, count) {
  return {
    type: "log",
    title: { text: `${count} ${metric.toUpperCase()}`.trim(), standoff: 14 },
    range: decades(extent, metric),
    dtick: 1,
    minor: { dtick: "D1", showgrid: true, gridcolor: "#eee" },
  };
}

function meanAxis(extent, name) {
  const values = extent.flatMap((series) => [...series.mean, ...series.mean_low, ...series.mean_high]);
  return {
    type: "linear",
    title: { text: `Mean ${plain(name)}`, standoff: 14 },
    autorangeoptions: { include: values.filter((value) => value !== null) },
  };
}

// Whole decades round the simulated rates: a wide band or a computed line does not stretch them.
function decades(extent, metric) {
  let [lowest, highest] = [1, 0];
  for (const series of extent) {
    series[`${metric}_high`].forEach((high, at) => {
      lowest = Math.min(lowest, series[metric][at] || high);
      highest = Math.max(highest, high);
    });
  }
  const top = Math.ceil(Math.log10(highest || 1));
  return [Math.min(top - 1, Math.floor(Math.log10(lowest / 1.5))), top + 0.1];
}

function hoverText({ name, series }, at, metric) {
  const heading = `<b>${plain(name)}</b> at ${series.db[at]} dB${series.finished[at] ? "" : ", not finished"}`;
  const values = ["", "_low", "_high"].map((end) => series[metric + end][at]);
  return [heading, ...(metric === "mean" ? meanLines(...values) : rateLines(series, at, metric, values))].join("<br>");
}

function meanLines(mean, low, high) {
  if (mean === null) return [];
  return [`Mean ${rounded(mean)} (${low === null ? "one frame, no interval" : `95%: ${rounded(low)} to ${rounded(high)}`})`];
}

function rateLines(series, at, metric, values) {
  const [value, low, high] = values.map(rate);
  return [
    `${metric.toUpperCase()} ${series.frame_errors[at] ? `${value} (95%: ${low} to ${high})` : `below ${high} (95%)`}`,
    `${whole(series.frame_errors[at])} of ${whole(series.frames[at])} frames wrong`,
    `${whole(series.bit_errors[at])} of ${whole(series.bits[at])} bits wrong`,
  ];
}

function curveTrace(curve, metric) {
  const { series, style } = curve;
  return {
    meta: "curve",
    name: plain(curve.name),
    mode: "lines+markers",
    x: series.db,
    y: series[metric].map((value, at) => (isDrawn(series, metric, at) ? value : null)), // null breaks the line
    line: { color: style.colour, dash: style.dash, width: 1.8 },
    marker: { symbol: `${style.marker}-open`, size: 8, line: { width: 1.5 } },
    hoverinfo: "text",
    hovertext: series.db.map((_, at) => hoverText(curve, at, metric)),
  };
}

// Plotly's time goes with the number of traces and markers, so the curves that look alike share a trace.
function crowdTraces(curves, metric) {
  const hasLonePoint = ({ series }) => stretches(series, metric).some((stretch) => stretch.length === 1);
  const alike = Map.groupBy(curves, (curve) => `${curve.style.colour} ${curve.style.dash} ${hasLonePoint(curve)}`);
  return [...alike.values()].map((group) => {
    const traces = group.map((curve) => curveTrace(curve, metric));
    const [x, y, hovertext] = ["x", "y", "hovertext"].map((key) => traces.flatMap((trace) => [...trace[key], null]));
    return { ...traces[0], x, y, hovertext, mode: hasLonePoint(group[0]) ? "lines+markers" : "lines" };
  });
}

// So do the bands of one colour.
function bandTraces(curves, metric) {
  const floor = metric === "mean" ? -Infinity : 1e-20;
  const byColour = new Map();
  for (const { series, style } of curves) {
    if (!byColour.has(style.colour)) byColour.set(style.colour, { x: [], y: [] });
    const { x, y } = byColour.get(style.colour);
    for (const stretch of stretches(series, metric, "_low")) {
      const back = [...stretch].reverse();
      x.push(...[...stretch, ...back].map((at) => series.db[at]), null);
      y.push(...stretch.map((at) => series[`${metric}_high`][at]));
      y.push(...back.map((at) => Math.max(series[`${metric}_low`][at], floor)), null);
    }
  }
  return [...byColour].map(([colour, outline]) => ({
    ...outline,
    meta: "band",
    mode: "lines",
    fill: "toself",
    fillcolor: `${colour}26`,
    line: { color: `${colour}66`, width: 0.6 }, // which is all that a lone point has
    hoverinfo: "skip",
    showlegend: false,
  }));
}

// The indices of neighbouring points that are drawn and have a value in the column with this suffix.
function stretches(series, metric, suffix = "") {
  const found = [[]];
  series[metric + suffix].forEach((value, at) =>
    value !== null && isDrawn(series, metric, at) ? found.at(-1).push(at) : found.push([]),
  );
  return found.filter((stretch) => stretch.length);
}

function upperBoundTraces(curves, metric) {
  const points = curves.flatMap((curve) => curve.series.frame_errors.flatMap((errors, at) => (errors ? [] : [[curve, at]])));
  if (!points.length) return [];
  const trace = {
    meta: "upper bound",
    mode: "markers",
    x: points.map(([{ series }, at]) => series.db[at]),
    y: points.map(([{ series }, at]) => series[`${metric}_high`][at]),
    marker: { ...UPPER_BOUND, color: points.map(([{ style }]) => style.colour) },
    hoverinfo: "text",
    hovertext: points.map(([curve, at]) => hoverText(curve, at, metric)),
    showlegend: false,
  };
  return [trace, legendEntry("no errors: upper bound", { ...UPPER_BOUND, color: "#555" })];
}

function lineTrace({ name, db, values }, index) {
  return {
    meta: "bound",
    name: plain(name),
    mode: "lines",
    x: db,
    y: values.map((value) => value || null),
    line: { color: "black", width: 1.2, dash: ["dashdot", "dot", "dash"][index % 3] },
    hoverinfo: "text",
    hovertext: values.map((value, at) => `${plain(name)} at ${+db[at].toFixed(3)} dB: ${rate(value ?? 0)}`),
  };
}

function legendEntry(name, marker = { opacity: 0 }) {
  return { name, mode: "markers", x: [null], y: [null], marker, hoverinfo: "skip" };
}
