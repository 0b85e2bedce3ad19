// A cable's long term: its force without traffic against the fixed reference, and the temperature.

import { key } from "./chart.js";
import { html, show } from "./dom.js";
import { NOTHING, celsius, day, kn, moment, shift, significant } from "./format.js";
import { openAlerts } from "./member.js";
import { facts } from "./sensors.js";
import { isBeyond } from "./states.js";
import { TimeChart, aroundReference, plain } from "./time-chart.js";
import { Timeline, VIEWS_S } from "./timeline.js";

const { Day, Week, Month, Year } = VIEWS_S;
// The least ranges, so that noise does not look like a trend: a share of the force, and degrees.
const LEAST = { share: 0.02, celsius: 5 };

export const isLongTerm = (alert) => ["force_drift", "no_temperature"].includes(alert.rule);

export class TrendCard extends Timeline {
  #summary = html("div", { class: "summary" });
  #level = new TimeChart({ label: "Force without traffic over time", unit: "kN", format: kn, empty: "No level is known for this time." }, this.zoom);
  #temperature = new TimeChart({ label: "Temperature over time", unit: "°C", format: (value) => value.toFixed(1), empty: "No temperature is known for this time.", low: true }, this.zoom);
  #legend = html("p", { class: "legend" });
  #charts = html("div", {}, this.#level.element, this.#temperature.element, this.#legend);

  constructor(id, redraw) {
    super(id, { kind: "trend", prefix: "trend_", title: "Long term", views: { Day, Week, Month, Year, All: 0 }, defaultS: 0, contextS: Week }, redraw);
    this.body.append(this.#summary, this.#charts);
  }

  wanted(cable) {
    return "trend" in cable;
  }

  update(cable, site) {
    const history = this.refresh(site, openAlerts(site, cable).filter(isLongTerm), isLongTerm);
    const { trend } = cable;
    const thermal = "compensation" in cable;
    this.#summary.classList.toggle("old", Boolean(trend?.stale));
    show(this.#summary, trend && facts(figures(trend, thermal)), html("p", { class: "note" }, remark(cable, thermal)));
    this.#charts.hidden = !trend && !history?.points.start.length;

    // The present reference says nothing of the time before the day in which it was taken.
    const since = trend?.reference_t - Day;
    const levels = history?.end > since ? aroundReference(trend.reference_kn, cable.drift_limits).map((level) => ({ ...level, since })) : [];
    const curve = (column, style, label) => plain(history.points, column, style, label);
    const forces = () => (thermal ? [curve("level_kn", "raw", "raw"), curve("compensated_kn", "mean", "compensated")] : [curve("level_kn", "mean")]);
    const former = history && curve("reference_kn", "former", "reference");
    if (levels.length) former.points = former.points.filter((point) => point.end <= trend.reference_t);
    this.#level.update(history, { curves: history && [former, ...forces()], levels, leastRange: (high) => LEAST.share * high });
    this.#temperature.element.hidden = !thermal;
    if (thermal) this.#temperature.update(history && { ...history, alerts: [] }, { curves: history && [curve("temperature_c", "heat")], leastRange: () => LEAST.celsius });
    const keys = thermal ? [key("raw", "without traffic, raw"), key("mean", "compensated"), key("heat", "temperature")] : [key("mean", "force without traffic")];
    show(this.#legend, keys, key("former", "reference"), html("span", {}, "Drag to zoom"));
  }
}

export const drift = (trend) => `${shift(trend.drift_percent)}${trend.drift_std_percent === null ? "" : `\u00a0±\u00a0${trend.drift_std_percent.toFixed(2)}%`}`;

function figures(trend, thermal) {
  const reference = trend.reference_kn === null ? "not yet taken" : `${kn(trend.reference_kn)} kN${trend.reference_c === null ? "" : ` at ${celsius(trend.reference_c)}`}`;
  const slope = trend.kn_per_c === null ? "not yet known" : `${significant(trend.kn_per_c, 3).replace("-", "−")} kN/°C`;
  return [
    [trend.stale ? "Last drift" : "Drift", trend.drift_percent === null ? "cannot be told yet" : html("b", {}, drift(trend))],
    ["Reference", reference],
    ["Without traffic", trend.level_kn === null ? NOTHING : `${kn(trend.level_kn)} kN`],
    ...(thermal ? [["Compensated", trend.compensated_kn === null ? NOTHING : `${kn(trend.compensated_kn)} kN`], ["Temperature effect", slope]] : []),
  ];
}

function remark({ trend, drift_limits: limits, state: verdict }, thermal) {
  if (!trend) return "There is no trend yet, so the drift cannot be told. The first takes some minutes of good forces.";
  const when = trend.stale ? `Not current: these figures are as of ${moment(trend.t)}.` : `As of ${moment(trend.t)}.`;
  const known = trend.drift_percent === null ? "The drift takes a reference, and a day of good forces to compare with it." : `The drift is the last day against the reference of ${day(trend.reference_t)}, ± one standard deviation.`;
  const state = { learning: "Compensation was still learning.", no_temperature: "There was no temperature." }[trend.compensation];
  const doubtful = verdict === "degraded" && isBeyond(trend.drift_percent, limits);
  return [when, known, doubtful && "It is past a limit, but too uncertain to tell whether it is real.", thermal ? state : "With no thermometer, the seasons count as drift."].filter(Boolean).join(" ");
}
