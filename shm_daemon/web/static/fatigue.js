// A cable's fatigue: Miner's sum, the cycles by stress range, and what the count cannot see.

import { Chart, key, logTicks } from "./chart.js";
import { html, show, svg } from "./dom.js";
import { Feed } from "./feed.js";
import { NOTHING, day, duration, grouped, moment, percent, scientific, significant } from "./format.js";
import { facts } from "./sensors.js";

// New totals show in the status, and are then asked for at once. This is for a request that failed.
const PAUSE_MS = { answered: 600000, failed: 3000 };
// The axis of counts starts here, so that half a cycle still has a bar.
const LEAST_CYCLES = 0.2;
// Room beside and above the bars, as a factor.
const MARGIN = { range: 1.3, cycles: 2 };
// The axis of ranges spans this factor at least, so that one bin does not fill the chart.
const LEAST_SPAN = 10;

export class FatigueCard {
  #t = null;
  #bins = [];
  #summary = html("div", { class: "summary" });
  #chart = new Chart("Cycles by stress range", (log) => this.#describe(10 ** log));
  #legend = html("p", { class: "legend" }, key("bin wide", "cycles by stress range, on log axes"), key("unseen wide", "within the noise, so not counted"));
  #note = html("p", { class: "note" });
  element = html("section", { class: "card", id: "fatigue" }, html("h2", {}, "Fatigue"), this.#summary, this.#chart.element, this.#legend, this.#note);

  constructor(id, redraw) {
    this.feed = new Feed(() => `api/history?${new URLSearchParams({ cable: id, kind: "fatigue" })}`, () => (this.feed.error ? PAUSE_MS.failed : PAUSE_MS.answered), redraw);
  }

  wanted(cable) {
    return "fatigue" in cable;
  }

  update({ fatigue, stale }, site) {
    if (fatigue && fatigue.t !== this.#t) this.feed.restart();
    this.#t = fatigue?.t;
    this.element.classList.toggle("frozen", site.lost || this.feed.error !== null);
    this.#chart.element.hidden = this.#legend.hidden = !fatigue;
    show(this.#note, this.feed.error && `This chart is not current: ${this.feed.error}.`);
    show(this.#summary, fatigue && facts(figures(fatigue)), html("p", { class: "note" }, remark(fatigue, stale)));
    if (fatigue) this.#draw(this.feed.data?.totals);
  }

  #draw(totals) {
    const bins = (this.#bins = totals?.histogram ?? []);
    if (!bins.length) return this.#chart.say(totals ? "No cycle has been counted." : "Loading…");
    const edges = [...bins.flatMap((bin) => [bin.from_mpa, bin.to_mpa]), totals.noise_mpa].filter(Boolean);
    const least = Math.min(...edges) / MARGIN.range;
    const xRange = [least, Math.max(MARGIN.range * Math.max(...edges), LEAST_SPAN * least)].map(Math.log10);
    const yRange = [LEAST_CYCLES, MARGIN.cycles * Math.max(10, ...bins.map((bin) => bin.cycles))].map(Math.log10);
    const xTicks = (...range) => logTicks(...range).map(([value, text]) => [value, `${text} MPa`]);
    const yTicks = (from, to, most) => logTicks(0, to, most);
    this.#chart.draw({ xRange, yRange, xTicks, yTicks, unit: "cycles" }, ({ x, y, top, bottom }) => {
      const box = (style, from, to, upper) => {
        const [start, end] = [from, to].map((mpa) => x(Math.log10(Math.max(mpa, least))));
        return svg("rect", { class: style, x: start, width: end - start, y: upper, height: bottom - upper });
      };
      return { inside: [totals.noise_mpa && box("unseen", 0, totals.noise_mpa, top), ...bins.map((bin) => box("bin", bin.from_mpa, bin.to_mpa, y(Math.log10(bin.cycles))))] };
    });
  }

  #describe(mpa) {
    const bin = this.#bins.find((each) => each.from_mpa <= mpa && mpa < each.to_mpa);
    return bin ? [`${significant(bin.from_mpa, 3)} to ${significant(bin.to_mpa, 3)} MPa`, `${grouped(bin.cycles)} cycles`] : null;
  }
}

function figures(totals) {
  const spanS = totals.t - totals.since;
  return [
    ["Miner's sum", html("b", {}, scientific(totals.damage))],
    ["Cycles", grouped(totals.cycles)],
    ["Largest range", totals.max_range_mpa === null ? NOTHING : `${significant(totals.max_range_mpa, 3)} MPa`],
    ["Since", day(totals.since)],
    ["Time counted", spanS > 0 ? `${percent(Math.min(1, totals.counted_s / spanS))} of ${duration(spanS)}` : NOTHING],
  ];
}

function remark(totals, stale) {
  if (!totals) return "There are no totals yet. The first take some minutes of forces.";
  const unseen = [
    totals.bandwidth_hz !== null && `cycles faster than ${significant(totals.bandwidth_hz, 2)} Hz`,
    totals.noise_mpa !== null && `ranges below the noise of ${significant(totals.noise_mpa, 2)} MPa`,
    "any time with no force",
  ].filter(Boolean);
  return `As of ${moment(totals.t)}${stale ? "; no force is being counted now" : ""}. A sum of 1 is the life on the S-N curve. Not seen: ${unseen.join(", ")}.`;
}
