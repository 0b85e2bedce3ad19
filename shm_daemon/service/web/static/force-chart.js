// A cable's force over time, with its band, limits and alerts. Dragging across it zooms in.

import { Chart, line, timeTicks } from "./chart.js";
import { html, svg } from "./dom.js";
import { kn, moment, significant } from "./format.js";
import { LIMITS } from "./gauge.js";
import { STATES } from "./states.js";

// The band reaches this many standard deviations beyond the extremes.
const BAND_SIGMAS = 2;
// A limit is drawn if it lies within this many times the force's own range, and named at the edge otherwise.
const NEAR_RANGES = 0.75;
// The least range as a share of the force, so that noise does not look like an event.
const LEAST_RANGE = 0.03;
// Room above and below, as a share of the range.
const MARGIN = 0.12;
// A shorter drag is a click.
const LEAST_DRAG_PX = 8;
// The height of a line of labels, and the width of an alert's.
const LABEL_PX = { height: 14, width: 120 };

export class ForceChart {
  #points = [];
  #stepS = 0;
  #chart = new Chart("Force over time", (t) => this.#describe(t));
  element = this.#chart.element;

  constructor(onZoom) {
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

  // A view that `follows` the present gets a dot for the current force, which the series has yet to reach.
  update(history, cable, follows) {
    if (!history) return this.#chart.say("Loading…");
    const columns = Object.entries(history.points);
    const points = history.points.start.map((_, index) => Object.fromEntries(columns.map(([key, values]) => [key, values[index]])));
    [this.#points, this.#stepS] = [points, history.step_s];
    const current = follows && !cable.stale && cable.force_kn !== null ? cable : null;
    const values = [...points.flatMap((point) => [lowest(point), highest(point)]), ...(current ? [current.force_kn] : [])];
    if (!values.length) return this.#chart.say("No force is known for this time.");
    const levels = Object.entries(cable.limits).map(([key, value]) => ({ ...LIMITS[key], value }));
    if (cable.design_force_kn) levels.push({ label: "Design", tone: "unknown", value: cable.design_force_kn });
    const yRange = range(values, levels);
    const runs = unbroken(points, history.step_s);
    this.#chart.draw({ xRange: [history.start, history.end], yRange, xTicks: timeTicks, unit: "kN" }, (frame) => ({
      inside: [
        svg("g", {}, history.alerts.map((alert) => episode(alert, frame, history.end))),
        svg("g", {}, levelLines(levels, yRange, frame)),
        svg("path", { class: "band", d: runs.map((run) => `${line([...trace(run, highest, frame), ...trace(run, lowest, frame).reverse()])}Z`).join("") }),
        svg("path", { class: "mean", d: runs.map((run) => line(trace(run, (point) => point.mean_kn, frame))).join("") }),
        svg("path", { class: "doubt", d: degraded(points, frame) }),
      ],
      over: [
        ...episodeLabels(history.alerts, frame),
        current && svg("circle", { class: "now", cx: frame.right, cy: frame.y(current.force_kn), r: 4 }),
      ],
    }));
  }

  #describe(t) {
    const point = this.#points.find((each) => t < each.end + this.#stepS / 2);
    if (!point || t < point.start - 2 * this.#stepS) return null;
    return [
      moment(point.start),
      `${kn(point.mean_kn)} ± ${significant(point.std_kn, 2)} kN${point.degraded_fraction ? ", degraded" : ""}`,
      ...(point.max_kn > point.min_kn ? [`lowest ${kn(point.min_kn)}, highest ${kn(point.max_kn)}`] : []),
    ];
  }
}

const lowest = (point) => point.min_kn - BAND_SIGMAS * point.std_kn;
const highest = (point) => point.max_kn + BAND_SIGMAS * point.std_kn;

function range(values, levels) {
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const size = Math.max(high - low, LEAST_RANGE * high);
  const near = levels.map((level) => level.value).filter((value) => value > low - NEAR_RANGES * size && value < high + NEAR_RANGES * size);
  const [from, to] = [Math.min((low + high - size) / 2, ...near), Math.max((low + high + size) / 2, ...near)];
  return [from - MARGIN * (to - from), to + MARGIN * (to - from)];
}

// A gap stays a gap: no line crosses a time with no force.
function unbroken(points, stepS) {
  const runs = [];
  points.forEach((point, index) => {
    if (!index || point.start - points[index - 1].end > stepS / 2) runs.push([]);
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
  const doubted = points.filter((point) => point.degraded_fraction >= 0.5);
  return doubted.map((point) => `M${x(point.start)},${bottom - 2}H${x(point.end) + 1}`).join("");
}

function episode(alert, { x, top, bottom, left, right }, end) {
  const [from, to] = [Math.max(x(alert.since), left), Math.min(x(alert.resolved ?? end), right)];
  return svg("rect", { class: "episode", "data-tone": alert.severity, x: from, width: Math.max(2, to - from), y: top, height: bottom - top });
}

function episodeLabels(alerts, { x, left, right, top }) {
  let free = Infinity;
  return alerts.map((alert) => {
    const at = Math.min(Math.max(x(alert.since), left), right - LABEL_PX.width * 0.7);
    if (at + LABEL_PX.width > free) return null;
    free = at;
    return svg("text", { class: "label", "data-tone": alert.severity, x: at, y: top - 6 }, `${STATES[alert.severity].mark} ${alert.rule}`);
  });
}

function levelLines(levels, [from, to], { y, left, right, top, bottom }) {
  let [above, below] = [0, 0];
  return levels.sort((a, b) => b.value - a.value).map(({ label, tone, value }) => {
    const text = (at, arrow = "") => svg("text", { class: "label", x: left + 6, y: at }, `${arrow}${label} ${kn(value)}`);
    const beneath = levels.filter((level) => level.value < from).length;
    if (value > to) return svg("g", { "data-tone": tone }, text(top + LABEL_PX.height * ++above, "↑ "));
    if (value < from) return svg("g", { "data-tone": tone }, text(bottom - 8 - LABEL_PX.height * (beneath - ++below), "↓ "));
    return svg("g", { "data-tone": tone }, svg("line", { class: "level", x1: left, x2: right, y1: y(value), y2: y(value) }), text(y(value) - 5));
  });
}
