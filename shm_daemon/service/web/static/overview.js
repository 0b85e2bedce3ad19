// The whole site: open alerts first, then every cable, the gravest first.

import { alertRows } from "./alerts.js";
import { cableLink, html, name, show } from "./dom.js";
import { NOTHING, duration, kn, offDesign, significant } from "./format.js";
import { gauge } from "./gauge.js";
import { STATES, badge, rank } from "./states.js";

// More alerts than this would push the cables off the screen.
const FIRST_ALERTS = 5;
// More cables than fit a screen get a map and a search box.
const MANY_CABLES = 12;
// Rows are added in steps of this many, so that a phone redraws a large site as fast as a small one.
const ROWS_STEP = 100;

const HEADINGS = { state: "State", id: "Cable", force: "Force, kN", off: "vs design", scale: "Limits and design force, kN", quality: "Quality", age: "Age" };

export class Overview {
  #allAlerts = false;
  #rowCount = ROWS_STEP;
  #site = null;
  #alerts = html("div", { class: "list" });
  #moreAlerts = html("button", { class: "more", onclick: () => this.#change(() => (this.#allAlerts = !this.#allAlerts)) });
  #alertsTitle = html("h2");
  #alertsCard = html("section", { class: "card", id: "alerts" }, this.#alertsTitle, this.#alerts, this.#moreAlerts);
  #search = html("input", { type: "search", placeholder: "Find a cable", "aria-label": "Find a cable", oninput: () => this.#change() });
  #map = html("div", { class: "map", "aria-hidden": "true" });
  #rows = html("div", { class: "list", id: "cables" });
  #moreRows = html("button", { class: "more", onclick: () => this.#change(() => (this.#rowCount += ROWS_STEP)) });

  element = html(
    "div",
    {},
    this.#alertsCard,
    html(
      "section",
      { class: "card" },
      html("div", { class: "bar" }, html("h2", {}, "Cables"), this.#search),
      this.#map,
      html("div", { class: "row headings" }, Object.entries(HEADINGS).map(([key, text]) => html("span", { class: key }, text))),
      this.#rows,
      this.#moreRows,
    ),
  );

  update(site) {
    this.#site = site;
    const { alerts, cables } = site;
    this.#alertsCard.hidden = !alerts.length;
    show(this.#alertsTitle, `Open alerts (${alerts.length})${site.lost ? ", as last known" : ""}`);
    show(this.#alerts, alertRows(this.#allAlerts ? alerts : alerts.slice(0, FIRST_ALERTS)));
    this.#moreAlerts.hidden = alerts.length <= FIRST_ALERTS;
    show(this.#moreAlerts, this.#allAlerts ? "Show fewer" : `Show all ${alerts.length} alerts`);

    this.#search.hidden = this.#map.hidden = cables.length <= MANY_CABLES;
    const wanted = this.#search.value.trim().toLowerCase();
    const found = cables.filter((cable) => cable.id.toLowerCase().includes(wanted));
    show(this.#map, this.#map.hidden ? [] : found.map(tile));
    found.sort((a, b) => rank(a.state) - rank(b.state));
    show(this.#rows, found.length ? found.slice(0, this.#rowCount).map(row) : html("p", { class: "note" }, "No cable matches."));
    this.#moreRows.hidden = found.length <= this.#rowCount;
    show(this.#moreRows, `Show more (${found.length - this.#rowCount} left)`);
  }

  close() {}

  #change(action = () => {}) {
    action();
    this.update(this.#site);
  }
}

// In the configuration's order, so that neighbours on the bridge are neighbours here.
function tile(cable) {
  const { mark, tone, word } = STATES[cable.state];
  return html("a", { href: cableLink(cable.id), "data-tone": tone, title: `${cable.id}: ${word}`, tabindex: -1 }, cable.state !== "ok" && mark);
}

function row(cable) {
  const faults = cable.sensors.filter((sensor) => sensor.faults?.length).map((sensor) => `${sensor.sensor} ${sensor.state}`);
  const why = cable.stale ? "" : [cable.explanation, ...faults].filter(Boolean).join("; ");
  const spread = cable.force_std_kn === null ? null : html("small", {}, ` ± ${significant(cable.force_std_kn, 2)}`);
  return html(
    "a",
    { class: cable.stale ? "row old" : "row", href: cableLink(cable.id), "data-state": cable.state },
    html("span", { class: "state" }, badge(cable.state)),
    html("b", { class: "id" }, name(cable.id)),
    html("span", { class: "force" }, html("b", { class: "value" }, kn(cable.force_kn)), spread),
    html("span", { class: "off" }, offDesign(cable.force_kn, cable.design_force_kn)),
    html("span", { class: "scale" }, gauge(cable)),
    html("span", { class: "quality", title: why }, quality(cable), why && html("small", {}, name(why))),
    html("span", { class: "age" }, duration(cable.age_s)),
  );
}

export const quality = (cable) => (cable.t === null ? NOTHING : cable.stale ? "stale" : cable.quality);
