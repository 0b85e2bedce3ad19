// Curves over time, with their bands, levels and alerts. Dragging across it zooms in.

import { Chart, key, line, timeTicks } from "./chart.js";
import { html, svg } from "./dom.js";
import { moment, significant } from "./format.js";
import { STATES } from "./states.js";

// The band reaches this many standard deviations beyond the extremes.
const BAND_SIGMAS = 2;
// A limit is drawn if it lies within this many times the curves' own range, and named at the edge otherwise.
const NEAR_RANGES = 0.75;
// Room above and below, as a share of the range.
const MARGIN = 0.12;
// A shorter drag is a click.
const LEAST_DRAG_PX = 8;
// The height of a line of labels, and the width of a letter.
const LABEL_PX = { height: 14, letter: 7.5 };

export class TimeChart {
  #curves = [];
  #stepS = 0;
  #options;
  #chart;

  // `format` writes a value without its `unit`. `empty` is said in place of a chart with no points.
  constructor(options, onZoom) {
    this.#options = options;
    this.#chart = new Chart(options.label, (t) => this.#describe(t));
    this.element = this.#chart.element;
    this.element.classList.toggle("low", Boolean(options.low));
    const shade = this.element.appendChild(html("div", { class: "drag", hidden: "" }));
    let first = null;
    const end = () => ([first, shade.hidden] = [null, true]);
    this.element.classList.add("zoomable");
    this.element.addEventListener("pointerdown", (event) => {
      if (!this.#chart.drawn || event.button) return;
      first = { x: this.#chart.pixelOf(event), t: this.#chart.valueAt(event) };
      this.element.setPointerCapture(event.pointerId);
    });
    this.element.addEventListener("pointermove", (event) => {
      if (!first) return;
      const x = this.#chart.pixelOf(event);
      Object.assign(shade.style, { left: `${Math.min(x, first.x)}px`, width: `${Math.abs(x - first.x)}px` });
      shade.hidden = false;
    });
    this.element.addEventListener("pointercancel", end);
    this.element.addEventListener("pointerup", (event) => {
      if (first && this.#chart.drawn && Math.abs(this.#chart.pixelOf(event) - first.x) >= LEAST_DRAG_PX) {
        onZoom(...[first.t, this.#chart.valueAt(event)].sort((a, b) => a - b));
      }
      end();
    });
  }

  // `current` is a dot at the right edge, which the curves have yet to reach. `leastRange(highest)` bounds the scale.
  update(history, { curves, levels = [], current = null, leastRange }) {
    const { unit, format, empty } = this.#options;
    if (!history) return this.#chart.say("Loading…");
    [this.#curves, this.#stepS] = [curves, history.step_s];
    const points = curves.flatMap((curve) => curve.points);
    const values = [...points.flatMap((point) => [lowest(point), highest(point)]), ...(current === null ? [] : [current])];
    if (!values.length) return this.#chart.say(empty);
    const yRange = range(values, levels, leastRange);
    this.#chart.draw({ xRange: [history.start, history.end], yRange, xTicks: timeTicks, unit }, (frame) => {
      const marks = levelMarks(levels, yRange, frame, format);
      return {
        inside: [
          svg("g", {}, history.alerts.map((alert) => episode(alert, frame, history.end))),
          svg("g", {}, marks.map((mark) => mark.line)),
          ...curves.flatMap((curve) => paths(curve, history.step_s, frame)),
          svg("path", { class: "doubt", d: degraded(points, frame) }),
          svg("g", {}, marks.map((mark) => mark.label)),
        ],
        over: [...episodeLabels(history.alerts, frame), current !== null && svg("circle", { class: "now", cx: frame.right, cy: frame.y(current), r: 4 })],
      };
    });
  }

  #describe(t) {
    const { unit, format } = this.#options;
    const found = this.#curves
      .map(({ label, points }) => ({ label, ...points.find((each) => t < each.end + this.#stepS / 2) }))
      .filter((point) => t >= point.start - 2 * this.#stepS);
    const lines = found.flatMap(({ label, mean, min, max, std, degraded }) => [
      `${label ? `${label} ` : ""}${format(mean)}${std ? ` ± ${significant(std, 2)}` : ""} ${unit}${degraded ? ", degraded" : ""}`,
      ...(max > min ? [`lowest ${format(min)}, highest ${format(max)}`] : []),
    ]);
    return found.length ? [moment(found[0].start), ...lines] : null;
  }
}

// A curve from the API's `points`, whose columns end in this `unit`.
export function banded(columns, unit) {
  const points = columns.start.map((start, index) => {
    const [min, mean, max, std] = ["min", "mean", "max", "std"].map((name) => columns[`${name}_${unit}`][index]);
    return { start, end: columns.end[index], min, mean, max, std, degraded: columns.degraded_fraction[index] };
  });
  return { style: "mean", band: true, points };
}

export const bandLegend = () => html("p", { class: "legend" }, key("mean", "mean"), key("band wide", "extremes ± 2σ"), key("doubt", "degraded"), html("span", {}, "● current"), html("span", {}, "Drag to zoom"));

// A curve from one column of the API's `points`.
export function plain(columns, name, style, label) {
  const points = columns[name].map((mean, index) => ({ start: columns.start[index], end: columns.end[index], min: mean, mean, max: mean, std: 0 }));
  return { style, label, points: points.filter((point) => point.mean !== null) };
}

// The levels of a reference and of the `limits` in percent on both its sides. All are kept in the scale.
export function aroundReference(reference, limits) {
  if (reference == null) return [];
  const sides = Object.entries(limits).flatMap(([name, percent]) => {
    const [word, tone] = name.includes("warning") ? ["Warning", "warning"] : ["Limit", "critical"];
    return [["+", 1], ["−", -1]].map(([sign, side]) => ({ label: `${word} ${sign}${percent}%:`, tone, kept: true, value: reference * (1 + (side * percent) / 100) }));
  });
  return [{ label: "Reference", tone: "unknown", kept: true, value: reference }, ...sides];
}

const lowest = (point) => point.min - BAND_SIGMAS * point.std;
const highest = (point) => point.max + BAND_SIGMAS * point.std;

function range(values, levels, leastRange) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const size = Math.max(high - low, leastRange(high));
  const near = levels.filter(({ kept, value }) => kept || (value > low - NEAR_RANGES * size && value < high + NEAR_RANGES * size)).map((level) => level.value);
  const [from, to] = [Math.min((low + high - size) / 2, ...near), Math.max((low + high + size) / 2, ...near)];
  return [from - MARGIN * (to - from), to + MARGIN * (to - from)];
}

function paths({ style, band, points }, stepS, frame) {
  // A trend's point counts its good seconds alone, so it is shorter than the time since the one before.
  const runs = unbroken(points, (point) => Math.max(stepS / 2, band ? 0 : point.end - point.start));
  return [
    band && svg("path", { class: "band", d: runs.map((run) => `${line([...trace(run, highest, frame), ...trace(run, lowest, frame).reverse()])}Z`).join("") }),
    svg("path", { class: style, d: runs.map((run) => line(trace(run, (point) => point.mean, frame))).join("") }),
  ];
}

// A gap stays a gap: no line crosses a time with no value.
function unbroken(points, gapS) {
  const runs = [];
  points.forEach((point, index) => {
    if (!index || point.start - points[index - 1].end > gapS(point)) runs.push([]);
    runs.at(-1).push(point);
  });
  return runs;
}

// From the run's start to its end, and a pixel wide at least, so that a lone burst shows.
function trace(run, level, { x, y }) {
  const [first, last] = [run[0], run.at(-1)];
  const middles = run.map((point) => [x((point.start + point.end) / 2), y(level(point))]);
  return [[x(first.start) - 0.5, y(level(first))], ...middles, [x(last.end) + 0.5, y(level(last))]];
}

function degraded(points, { x, bottom }) {
  const doubted = points.filter((point) => point.degraded >= 0.5);
  return doubted.map((point) => `M${x(point.start)},${bottom - 2}H${x(point.end) + 1}`).join("");
}

function episode(alert, { x, top, bottom, left, right }, end) {
  const [from, to] = [Math.max(x(alert.since), left), Math.min(x(alert.resolved ?? end), right)];
  return svg("rect", { class: "episode", "data-tone": alert.severity, x: from, width: Math.max(2, to - from), y: top, height: bottom - top });
}

function episodeLabels(alerts, { x, left, right, top }) {
  let free = Infinity;
  return alerts.map((alert) => {
    const text = `${STATES[alert.severity].mark} ${alert.rule}`;
    const width = LABEL_PX.letter * (text.length + 1);
    const at = Math.min(Math.max(x(alert.since), left), right - width + LABEL_PX.letter);
    if (at + width > free) return null;
    free = at;
    return svg("text", { class: "label", "data-tone": alert.severity, x: at, y: top - 6 }, text);
  });
}

// A level beyond the scale has no line, and is named at the edge. No label covers the one above it.
function levelMarks(levels, [from, to], { x, y, left, right, top, bottom }, format) {
  let free = top;
  return levels.toSorted((a, b) => b.value - a.value).map(({ label, tone, value, since }, index) => {
    const arrow = value > to ? "↑ " : value < from ? "↓ " : "";
    const lowestAt = bottom - 8 - LABEL_PX.height * (levels.length - 1 - index);
    free = Math.max(free + LABEL_PX.height, Math.min(y(value) - 5, lowestAt));
    const x1 = since ? Math.max(left, x(since)) : left;
    const text = `${arrow}${label} ${format(value)}`;
    const start = Math.max(left, Math.min(x1, right - LABEL_PX.letter * (text.length + 1)));
    return {
      line: !arrow && svg("line", { class: "level", "data-tone": tone, x1, x2: right, y1: y(value), y2: y(value) }),
      label: svg("text", { class: "label", "data-tone": tone, x: start + 6, y: free }, text),
    };
  });
}
