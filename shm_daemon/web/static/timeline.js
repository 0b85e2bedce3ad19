// A card that shows a range of a cable's or structure's past, with its alerts. The address holds the range.

import { alertRows } from "./alerts.js";
import { html, show } from "./dom.js";
import { Feed } from "./feed.js";
import { moment } from "./format.js";

export const VIEWS_S = { "1 min": 60, "5 min": 300, Hour: 3600, Day: 86400, Week: 7 * 86400, Month: 31 * 86400, Year: 366 * 86400 };
// A view is read again when it has moved by about a pixel, within these bounds.
const REFRESH = { pixels: 1000, leastMs: 1000, mostMs: 60000 };
// The closest zoom.
const LEAST_VIEW_S = 1;

export class Timeline {
  #options;
  #address = null;
  #view = null;
  #views = html("nav", { class: "views", "aria-label": "Time range" });
  #note = html("p", { class: "note" });
  #alerts = html("div", { class: "list episodes" });
  body = html("div");

  // `kind` is that of the API, and `prefix` starts this card's keys in the address. A view of 0 seconds is all there is.
  // `contextS` is the least that is shown on each side of an alert.
  constructor(member, options, redraw) {
    const { kind, title } = (this.#options = { prefix: "", ...options });
    this.element = html("section", { class: "card", id: kind }, html("div", { class: "bar" }, html("h2", {}, title), this.#views), this.body, this.#note, this.#alerts);
    this.feed = new Feed(() => `api/history?${new URLSearchParams({ cable: member, kind, ...this.#view })}`, () => this.#pauseMs(), redraw);
  }

  // A view that follows the present has no end of its own.
  get follows() {
    return !this.#view.end;
  }

  zoom = (start, end) => (location.hash = this.#link(Math.max(end - start, LEAST_VIEW_S), end));

  navigate(address) {
    const { prefix, defaultS } = this.#options;
    const [seconds, end] = [Number(address.get(`${prefix}seconds`)) || defaultS, Number(address.get(`${prefix}end`))];
    const view = { ...(seconds ? { seconds } : {}), ...(end ? { end } : {}) };
    if (JSON.stringify(view) !== JSON.stringify(this.#view)) this.feed.stop();
    [this.#address, this.#view] = [address, view];
  }

  // Returns the history, with only the alerts that `belongs` picks. Those that are `open` are listed in any view.
  refresh(site, open, belongs = () => true) {
    const { data, error } = this.feed;
    const current = (seconds) => (this.follows && seconds === (this.#view.seconds ?? 0) ? "true" : undefined);
    show(this.#views, Object.entries(this.#options.views).map(([label, seconds]) => html("a", { href: this.#link(seconds), "aria-current": current(seconds) }, label)));
    this.element.classList.toggle("frozen", site.lost || error !== null);
    const fixed = data && !this.follows && `Showing ${moment(data.start)} to ${moment(data.end)}. Choose a range to follow the present again.`;
    show(this.#note, [error && `This chart is not current: ${error}.`, fixed, data?.note].filter(Boolean).join(" "));
    const alerts = (data?.alerts ?? []).filter(belongs);
    const past = alerts.filter((alert) => alert.resolved && !open.some((each) => each.id === alert.id));
    show(this.#alerts, alertRows([...open, ...past], (alert) => this.#around(alert), site.members));
    return data && { ...data, alerts };
  }

  #pauseMs() {
    const { data, error } = this.feed;
    return error || !data ? REFRESH.leastMs : Math.min(Math.max((1000 * (data.end - data.start)) / REFRESH.pixels, REFRESH.leastMs), REFRESH.mostMs);
  }

  #around(alert) {
    const contextS = Math.max(this.#options.contextS, alert.resolved ? (alert.resolved - alert.since) / 2 : 0);
    const end = (alert.resolved ?? alert.since) + contextS;
    return this.#link(end - alert.since + contextS, end);
  }

  #link(seconds, end) {
    const address = new URLSearchParams(this.#address);
    for (const [key, value] of Object.entries({ seconds, end })) {
      if (value) address.set(this.#options.prefix + key, Number(value.toFixed(1)));
      else address.delete(this.#options.prefix + key);
    }
    return `#${address}`;
  }
}
