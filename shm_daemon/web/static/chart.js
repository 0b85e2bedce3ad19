// What the charts share: a frame with axes, round ticks, and a read-out under the pointer.

import { html, show, svg } from "./dom.js";
import { clock, day, scientific, significant } from "./format.js";

// Pixels around the plot, for the labels.
const PAD = { left: 48, right: 14, top: 22, bottom: 24 };
// Pixels that a label needs along each axis.
const TICK_ROOM = { x: 80, y: 36 };
// Steps that a clock and a calendar make round.
const TIME_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];
const DAY_S = 86400;
const DAY_STEPS = [1, 2, 3, 7, 14];
const MONTH_DAYS = 30.4;

export class Chart {
  #frame = null;
  #image = svg("svg", { role: "img" });
  #tip = html("div", { class: "tip", hidden: "" });
  element = html("div", { class: "chart" }, this.#image, this.#tip);

  // `describe(x)` gives the lines of the read-out, or null.
  constructor(label, describe) {
    this.#image.setAttribute("aria-label", label);
    this.element.addEventListener("pointerleave", () => (this.#tip.hidden = true));
    this.element.addEventListener("pointermove", (event) => {
      const lines = this.#frame && describe(this.valueAt(event));
      this.#tip.hidden = !lines;
      if (!lines) return;
      show(this.#tip, lines.map((line) => html("div", {}, line)));
      const x = this.pixelOf(event);
      this.#tip.dataset.side = x > this.element.clientWidth / 2 ? "left" : "right";
      this.#tip.style.left = `${x}px`;
    });
  }

  pixelOf(event) {
    return event.clientX - this.element.getBoundingClientRect().left;
  }

  valueAt(event) {
    const { left, right, xRange: [from, to] } = this.#frame;
    return from + (to - from) * Math.min(1, Math.max(0, (this.pixelOf(event) - left) / (right - left)));
  }

  get drawn() {
    return this.#frame !== null;
  }

  say(text) {
    this.#frame = null;
    show(this.#image, svg("text", { class: "empty", x: "50%", y: "50%", "text-anchor": "middle" }, text));
  }

  // `paint(frame)` returns what is `inside` the plot, and cut at its edges, and what lies `over` it.
  draw({ xRange, yRange, xTicks, yTicks = numberTicks, unit }, paint) {
    const [left, right] = [PAD.left, this.element.clientWidth - PAD.right];
    const [top, bottom] = [PAD.top, this.element.clientHeight - PAD.bottom];
    if (right <= left) return;
    const scale = ([from, to], start, end) => (value) => Number((start + ((value - from) / (to - from)) * (end - start)).toFixed(1));
    const [x, y] = [scale(xRange, left, right), scale(yRange, bottom, top)];
    this.#frame = { x, y, left, right, top, bottom, xRange };
    const { inside, over } = paint(this.#frame);
    const box = { x: left, y: top, width: right - left, height: bottom - top };
    show(
      this.#image,
      svg("g", {}, yTicks(...yRange, box.height / TICK_ROOM.y).flatMap(([value, text]) => [
        svg("line", { class: "grid", x1: left, x2: right, y1: y(value), y2: y(value) }),
        svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, text),
      ])),
      svg("g", {}, xTicks(...xRange, box.width / TICK_ROOM.x).flatMap(([value, text]) => [
        svg("line", { class: "grid", x1: x(value), x2: x(value), y1: top, y2: bottom + 4 }),
        x(value) < right - PAD.left / 2 && svg("text", { x: x(value), y: bottom + 17, "text-anchor": "middle" }, text),
      ])),
      svg("text", { x: left - 6, y: top - 10, "text-anchor": "end" }, unit),
      svg("svg", { ...box, viewBox: Object.values(box).join(" ") }, inside),
      svg("g", {}, over),
    );
  }
}

// An entry of a legend.
export const key = (style, label) => html("span", {}, svg("svg", { "aria-hidden": "true" }, svg("path", { class: style, d: "M0,6H22" })), label);

export const line = (points) => `M${points.map((point) => point.join(",")).join("L")}`;

function multiples(from, to, step) {
  const first = Math.ceil(from / step);
  return Array.from({ length: Math.max(0, Math.floor(to / step) - first + 1) }, (_, index) => (first + index) * step);
}

export function numberTicks(from, to, most) {
  const least = (to - from) / Math.max(most, 2);
  const step = [1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(least))).find((each) => each >= least);
  return multiples(from, to, step).map((value) => [value, String(Number(value.toPrecision(10)))]);
}

// For an axis of logarithms to the base 10.
export function logTicks(from, to, most) {
  const decades = multiples(Math.floor(from), to, Math.ceil((to - from) / Math.max(most, 2)));
  const digits = [[1, 2, 5], [1, 3]].find((each) => each.length * (to - from) <= most + 1) ?? [1];
  const values = decades.flatMap((decade) => digits.map((digit) => digit * 10 ** decade));
  const text = (value) => (value >= 1e5 ? scientific(value) : significant(value, 1));
  return values.map((value) => [Math.log10(value), text(value)]).filter(([log]) => from <= log && log <= to);
}

export function timeTicks(from, to, most) {
  const least = (to - from) / Math.max(most, 2);
  const step = [...TIME_STEPS_S, ...DAY_STEPS.map((days) => days * DAY_S)].find((each) => each >= least);
  if (!step) return monthTicks(from, to, Math.ceil(least / DAY_S / MONTH_DAYS));
  const zone = (t) => 60 * new Date(1000 * t).getTimezoneOffset();
  return multiples(from - zone(from), to - zone(to), step).map((local) => {
    const t = local + zone(local);
    return [t, local % DAY_S === 0 ? day(t) : clock(t).slice(0, step < 60 ? 8 : 5)];
  });
}

function monthTicks(from, to, step) {
  const month = (t) => 12 * new Date(1000 * t).getFullYear() + new Date(1000 * t).getMonth();
  const starts = multiples(month(from) + 1, month(to), step).map((index) => new Date(Math.floor(index / 12), index % 12) / 1000);
  return starts.map((t) => [t, day(t).slice(0, 7)]);
}
