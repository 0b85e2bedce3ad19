// The health of a cable's or structure's sensors.

import { html, name } from "./dom.js";
import { NOTHING, moment, significant } from "./format.js";
import { badge } from "./states.js";

const FIGURES = {
  "In use": (sensor) => (sensor.in_use === undefined ? NOTHING : sensor.in_use ? "yes" : "no"),
  "Rate, Hz": (sensor) => significant(sensor.rate_hz, 6),
  "Jitter, ms": (sensor) => (sensor.jitter_s == null ? NOTHING : (1000 * sensor.jitter_s).toFixed(1)),
  "RMS, m/s²": (sensor) => significant(sensor.rms_m_s2, 2),
  "Signal/noise": (sensor) => significant(sensor.snr, 3),
  "As of": (sensor) => (sensor.t ? moment(sensor.t) : NOTHING),
};

export function sensorRows(member) {
  return member.sensors.map((sensor) =>
    html(
      "div",
      { class: "sensor" },
      html("div", { class: "bar" }, html("b", {}, name(sensor.sensor)), health(sensor, member)),
      facts(Object.entries(FIGURES).map(([label, value]) => [label, value(sensor)])),
    ),
  );
}

function health(sensor, member) {
  if (sensor.faults?.length) return badge("warning", sensor.faults.join(", ").replaceAll("_", " "));
  return badge(sensor.state === "unknown" ? "waiting" : member.stale ? "stale" : "ok");
}

export const facts = (pairs) => html("dl", {}, pairs.map(([label, value]) => html("div", {}, html("dt", {}, label), html("dd", {}, value))));
