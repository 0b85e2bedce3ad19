// One cable: its present figures, its history, its spectrum and its sensors. The address holds the view of time.

import { alertRows } from "./alerts.js";
import { key } from "./chart.js";
import { html, name, show } from "./dom.js";
import { Feed } from "./feed.js";
import { ForceChart } from "./force-chart.js";
import { NOTHING, duration, kn, moment, offDesign, percent, significant } from "./format.js";
import { quality } from "./overview.js";
import { facts, sensorRows } from "./sensors.js";
import { SpectrumChart } from "./spectrum-chart.js";
import { badge } from "./states.js";

const VIEWS_S = { "1 min": 60, "5 min": 300, Hour: 3600, Day: 86400, Week: 7 * 86400, Month: 31 * 86400, Year: 366 * 86400 };
const DEFAULT_VIEW_S = 300;
// A view is read again when it has moved by about a pixel, within these bounds.
const REFRESH = { pixels: 1000, leastMs: 1000, mostMs: 60000 };
// A spectrum takes a worker's time, and changes little from one window to the next.
const SPECTRUM_MS = 3000;
// The least that is shown on each side of an alert, and the closest zoom.
const CONTEXT_S = 120;
const LEAST_VIEW_S = 1;

export class CableView {
  #site = null;
  #view = null;
  #head = html("section", { class: "card", id: "cable" });
  #views = html("nav", { class: "views", "aria-label": "Time range" });
  #force = new ForceChart((start, end) => (location.hash = this.#link(Math.max(end - start, LEAST_VIEW_S), end)));
  #forceNote = html("p", { class: "note" });
  #alerts = html("div", { class: "list", id: "episodes" });
  #spectrum = new SpectrumChart();
  #spectrumNote = html("span", { class: "note" });
  #sensors = html("div", { class: "list", id: "sensors" });
  #legend = html("p", { class: "legend" }, key("mean", "mean"), key("band wide", "extremes ± 2σ"), key("doubt", "degraded"), html("span", {}, "● current"), html("span", {}, "Drag to zoom"));
  #cards = {
    force: html("section", { class: "card", id: "force" }, html("div", { class: "bar" }, html("h2", {}, "Force"), this.#views), this.#force.element, this.#legend, this.#forceNote, this.#alerts),
    spectrum: html("section", { class: "card", id: "spectrum" }, html("div", { class: "bar" }, html("h2", {}, "Spectrum"), this.#spectrumNote), this.#spectrum.element),
    sensors: html("section", { class: "card" }, html("h2", {}, "Sensors"), this.#sensors),
  };
  #details = html("div", {}, this.#cards.force, html("div", { class: "pair" }, this.#cards.spectrum, this.#cards.sensors));
  element = html("div", {}, this.#head, this.#details);

  constructor(id) {
    this.id = id;
    const redraw = () => this.#site && this.update(this.#site);
    const pauseMs = () => (this.history.error ? REFRESH.leastMs : Math.min(Math.max((1000 * this.#view.seconds) / REFRESH.pixels, REFRESH.leastMs), REFRESH.mostMs));
    this.history = new Feed(() => `api/history?${new URLSearchParams({ cable: id, ...this.#view })}`, pauseMs, redraw);
    this.spectra = new Feed(() => `api/spectrum?${new URLSearchParams({ cable: id })}`, () => SPECTRUM_MS, redraw);
  }

  // Also called when the tab is hidden or shown, since nobody needs a chart that nobody sees.
  navigate(address) {
    const end = Number(address.get("end"));
    this.#view = { seconds: Number(address.get("seconds")) || DEFAULT_VIEW_S, ...(end ? { end } : {}) };
    for (const feed of [this.history, this.spectra]) document.hidden ? feed.stop() : feed.restart();
  }

  close() {
    this.history.stop();
    this.spectra.stop();
  }

  update(site) {
    this.#site = site;
    const cable = site.cables.find((each) => each.id === this.id);
    const back = html("a", { href: "#", class: "back" }, "← All cables");
    this.#details.hidden = !cable;
    if (!cable) return show(this.#head, html("div", { class: "bar" }, html("h2", {}, "This daemon has no cable ", name(this.id)), back));
    this.#head.classList.toggle("old", cable.stale);
    const title = html("div", { class: "bar" }, html("h2", { class: "title" }, name(cable.id), badge(cable.state)), back);
    show(this.#head, title, facts(figures(cable)), html("p", { class: "note" }, remark(cable)));
    this.#showHistory(site, cable);
    this.#showSpectrum(cable);
    show(this.#sensors, sensorRows(cable));
  }

  #showHistory(site, cable) {
    const { data, error } = this.history;
    const current = (seconds) => (!this.#view.end && seconds === this.#view.seconds ? "true" : undefined);
    show(this.#views, Object.entries(VIEWS_S).map(([label, seconds]) => html("a", { href: this.#link(seconds), "aria-current": current(seconds) }, label)));
    this.#force.update(data, cable, !this.#view.end);
    this.#cards.force.classList.toggle("frozen", site.lost || error !== null);
    const fixed = data && this.#view.end && `Showing ${moment(data.start)} to ${moment(data.end)}. Choose a range to follow the present again.`;
    show(this.#forceNote, [error && `This chart is not current: ${error}.`, fixed, data?.note].filter(Boolean).join(" "));
    const open = site.alerts.filter((alert) => alert.cable === cable.id);
    const past = (data?.alerts ?? []).filter((alert) => alert.resolved && !open.some((each) => each.id === alert.id));
    const around = (alert) => {
      const contextS = Math.max(CONTEXT_S, alert.resolved ? (alert.resolved - alert.since) / 2 : 0);
      const end = (alert.resolved ?? alert.since) + contextS;
      return this.#link(end - alert.since + contextS, end);
    };
    show(this.#alerts, alertRows([...open, ...past], around));
  }

  #showSpectrum(cable) {
    const { data, error, ageS } = this.spectra;
    const known = data?.age_s != null;
    const stale = known && (cable.stale || error !== null);
    this.#spectrum.update(data);
    this.#cards.spectrum.classList.toggle("frozen", stale);
    const about = known && `${stale ? "Stale: a" : "A"} window of ${significant(data.window_s, 3)} s, ${duration(data.age_s + ageS)} ago`;
    show(this.#spectrumNote, about || error);
  }

  #link(seconds, end) {
    const view = { seconds: Number(seconds.toFixed(1)), ...(end ? { end: end.toFixed(1) } : {}) };
    return `#${new URLSearchParams({ cable: this.id, ...view })}`;
  }
}

function figures(cable) {
  const force = cable.force_kn === null ? NOTHING : [html("b", { class: "value" }, kn(cable.force_kn)), ` ± ${significant(cable.force_std_kn, 2)} kN`];
  return [
    [cable.stale && cable.force_kn !== null ? "Last force" : "Force", force],
    [cable.design_force_kn ? `vs design ${kn(cable.design_force_kn)} kN` : "vs design", offDesign(cable.force_kn, cable.design_force_kn)],
    ["Quality", quality(cable)],
    ["Age", duration(cable.age_s)],
    ["Fundamental", cable.frequency_hz === null ? NOTHING : `${cable.frequency_hz.toPrecision(4)} Hz`],
    ["Samples lost", percent(cable.missing_fraction)],
  ];
}

function remark(cable) {
  if (cable.t === null) return "There has been no result since the daemon started or the cable was changed. The first takes a window of samples.";
  if (cable.state === "past_limit") return "The force is past a limit with no alert: that is waiting out its delay, or is shelved.";
  return cable.explanation && `Quality is ${cable.quality}: ${cable.explanation}.`;
}
