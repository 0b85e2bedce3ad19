// The whole site: open alerts first, then every cable and structure, the gravest first.

import { alertRows } from "./alerts.js";
import { html, memberLink, name, show } from "./dom.js";
import { NOTHING, celsius, duration, hz, kn, offDesign, scientific, shift, significant } from "./format.js";
import { gauge } from "./gauge.js";
import { outOfAction } from "./rules.js";
import { STATES, badge, known, quality, rank } from "./states.js";
import { drift } from "./trend.js";

// More alerts than this would push the cables off the screen.
const FIRST_ALERTS = 5;
// More cables than fit a screen get a map and a search box.
const MANY_CABLES = 12;
// Rows are added in steps of this many, so that a phone redraws a large site as fast as a small one.
const ROWS_STEP = 100;

const HEADINGS = { state: "State", id: "Cable", force: "Force, kN", off: "vs design", scale: "Limits and design force, kN", quality: "Quality", age: "Age" };
const STRUCTURE_HEADINGS = { state: "State", id: "Structure", modes: "Modes, and their shifts from the reference", quality: "Quality", age: "Age" };
const COMPENSATION = { learning: "compensation is learning", no_temperature: "no temperature, so not compensated" };

const headings = (texts) => html("div", { class: "row headings" }, Object.entries(texts).map(([key, text]) => html("span", { class: key }, text)));
const gravestFirst = (members) => members.toSorted((a, b) => rank(a.state) - rank(b.state));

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
  #cablesCard = html("section", { class: "card" }, html("div", { class: "bar" }, html("h2", {}, "Cables"), this.#search), this.#map, headings(HEADINGS), this.#rows, this.#moreRows);
  #structures = html("div", { class: "list", id: "structures" });
  #structuresCard = html("section", { class: "card" }, html("h2", {}, "Structures"), headings(STRUCTURE_HEADINGS), this.#structures);

  element = html("div", { class: "overview" }, this.#alertsCard, this.#structuresCard, this.#cablesCard);

  update(site) {
    this.#site = site;
    const { alerts, cables, structures, members } = site;
    const linkOf = (alert) => members.filter((member) => member.id === alert.cable).map(memberLink)[0];
    this.#alertsCard.hidden = !alerts.length;
    show(this.#alertsTitle, `Open alerts (${alerts.length})${site.lost ? ", as last known" : ""}`);
    show(this.#alerts, alertRows(this.#allAlerts ? alerts : alerts.slice(0, FIRST_ALERTS), linkOf, members));
    this.#moreAlerts.hidden = alerts.length <= FIRST_ALERTS;
    show(this.#moreAlerts, this.#allAlerts ? "Show fewer" : `Show all ${alerts.length} alerts`);

    this.#structuresCard.hidden = !structures.length;
    // Below a long list of cables, nobody would find them.
    this.#structuresCard.classList.toggle("last", cables.length <= MANY_CABLES);
    show(this.#structures, gravestFirst(structures).map(structureRow));

    this.#cablesCard.hidden = !cables.length && structures.length > 0;
    this.#search.hidden = this.#map.hidden = cables.length <= MANY_CABLES;
    const wanted = this.#search.value.trim().toLowerCase();
    const found = cables.filter((cable) => cable.id.toLowerCase().includes(wanted));
    show(this.#map, this.#map.hidden ? [] : found.map(tile));
    show(this.#rows, found.length ? gravestFirst(found).slice(0, this.#rowCount).map(cableRow) : html("p", { class: "note" }, "No cable matches."));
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
  return html("a", { href: memberLink(cable), "data-tone": tone, title: `${cable.id}: ${word}`, tabindex: -1 }, cable.state !== "ok" && mark);
}

function row(member, cells, notes = []) {
  const extra = [...outOfAction(member), ...notes].filter(Boolean).join(" · ");
  const faults = member.sensors.filter((sensor) => sensor.faults?.length).map((sensor) => `${sensor.sensor} ${sensor.state}`);
  const why = member.stale ? "" : [member.explanation, ...faults].filter(Boolean).join("; ");
  return html(
    "a",
    { class: member.stale ? "row old" : "row", href: memberLink(member), "data-state": member.state },
    html("span", { class: "state" }, badge(member.state)),
    html("b", { class: "id" }, name(member.id)),
    cells,
    html("span", { class: "quality", title: why }, quality(member), why && html("small", {}, name(why))),
    html("span", { class: "age" }, duration(member.age_s)),
    extra && html("small", { class: "extra" }, name(extra)),
  );
}

function cableRow(cable) {
  const spread = cable.force_std_kn === null ? null : html("small", {}, ` ± ${significant(cable.force_std_kn, 2)}`);
  const cells = [
    html("span", { class: "force" }, html("b", { class: "value" }, kn(cable.force_kn)), spread),
    html("span", { class: "off" }, offDesign(cable.force_kn, cable.design_force_kn)),
    html("span", { class: "scale" }, gauge(cable)),
  ];
  return row(cable, cells, longTerm(cable));
}

function longTerm(cable) {
  const { trend, fatigue } = cable;
  const present = [
    cable.compensated_force_kn != null && `compensated ${kn(cable.compensated_force_kn)} kN`,
    COMPENSATION[cable.compensation],
    cable.temperature_c != null && celsius(cable.temperature_c),
  ];
  return [
    ...(cable.stale ? [] : present),
    "trend" in cable && (trend?.drift_percent == null ? "drift cannot be told yet" : `${trend.stale ? "last drift" : "drift"} ${drift(trend)}`),
    fatigue && `Miner's sum ${scientific(fatigue.damage)}`,
  ];
}

function structureRow(structure) {
  const figure = (mode) => (known(mode) ? [html("b", { class: "value" }, hz(mode.frequency_hz)), " Hz"] : NOTHING);
  const below = (mode) => [`mode ${mode.mode}`, !known(mode) ? "not seen" : mode.shift_percent !== null && shift(mode.shift_percent)].filter(Boolean).join(": ");
  return row(structure, html("span", { class: "modes" }, structure.modes.map((mode) => html("span", {}, figure(mode), html("small", {}, below(mode))))));
}
