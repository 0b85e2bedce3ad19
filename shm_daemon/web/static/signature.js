// A cable's signature: its own modes as learnt, and the revisions of its scale. Also what was seen in place of a force.

import { html, name, show } from "./dom.js";
import { Feed } from "./feed.js";
import { NOTHING, duration, hz, kn, moment, shift, significant } from "./format.js";
import { facts } from "./sensors.js";

// A signature changes slowly.
const PAUSE_MS = 10000;

export class SignatureCard {
  #body = html("div");
  element = html("section", { class: "card", id: "signature" }, html("h2", {}, "Signature"), this.#body);

  constructor(id, redraw) {
    this.feed = new Feed(() => `api/signature?${new URLSearchParams({ cable: id })}`, () => (this.feed.data?.signature ? PAUSE_MS : PAUSE_MS / 5), redraw);
  }

  update(cable, site) {
    const signature = this.feed.data?.signature;
    this.element.classList.toggle("frozen", site.lost || this.feed.error !== null);
    const failure = note(this.feed.error && `This is not current: ${this.feed.error}.`);
    if (!signature) return show(this.#body, this.feed.data && note("The cable's own modes show here once it has a force."), failure);
    const figures = [
      ["Scale", signature.settled ? "settled" : "not yet settled"],
      ["Learnt from", duration(signature.learnt_s)],
      ["As of", moment(signature.t)],
    ];
    show(
      this.#body,
      html("div", { class: "summary" }, facts(figures)),
      modes(signature, cable.sensors.map((each) => each.sensor)),
      note("A sensor's column is the mode's height over its background. The weight is the mode's say in the force."),
      revisions(signature),
      failure,
    );
  }
}

const note = (text) => html("p", { class: "note" }, text);

function table(label, headings, rows) {
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  return html("div", { class: "table", role: "region", tabindex: "0", "aria-label": label }, html("table", {}, html("thead", {}, row("th", headings)), html("tbody", {}, rows.map((cells) => row("td", cells)))));
}

function modes(signature, sensors) {
  const strength = (mode, sensor) => (typeof mode.strength_db[sensor] === "number" ? mode.strength_db[sensor].toFixed(0) : NOTHING);
  return table(
    "Modes",
    ["Mode", "Hz", "Damping, %", ...sensors.map((sensor) => [name(sensor), "dB"]), "Weight"],
    signature.modes.map((mode) => [String(mode.mode), hz(mode.frequency_hz), significant(mode.damping_percent, 2), ...sensors.map((sensor) => strength(mode, sensor)), mode.weight?.toFixed(2) ?? NOTHING]),
  );
}

function revisions({ revisions: all }) {
  if (!all.length) return note("The scale has not been revised.");
  const each = all.map(({ t, force_factor }) => `${shift(100 * (force_factor - 1))} at ${moment(t)}`);
  return note(`A better model has revised the scale: ${each.join("; ")}. Such a step in the chart is no change in the cable.`);
}

// For a cable with no force. No reading is set in bold, since none can be trusted.
export function findings({ findings: found, advice }) {
  if (!found && !advice) return null;
  const peaks = found?.peaks_hz.length ? `Peaks in ${duration(found.seconds)} of data: ${found.peaks_hz.map(hz).join(", ")} Hz.` : found && `No peak stands out in ${duration(found.seconds)} of data.`;
  const readings = (found?.readings ?? []).map((each) => [hz(each.frequency_hz), kn(each.force_kn), each.modes.join(", ")]);
  return html(
    "div",
    { id: "findings" },
    advice && html("p", { class: "advice" }, advice),
    note(peaks),
    readings.length > 0 && [note("Readings that would fit them, none of which is proved:"), table("Readings", ["Fundamental, Hz", "Force, kN", "As modes"], readings)],
  );
}
