// A cable's force over time, with its band, limits and alerts.

import { kn } from "./format.js";
import { LIMITS } from "./gauge.js";
import { openAlerts } from "./member.js";
import { TimeChart, bandLegend, banded } from "./time-chart.js";
import { Timeline, VIEWS_S } from "./timeline.js";
import { isLongTerm } from "./trend.js";

// The least range as a share of the force, so that noise does not look like an event.
const LEAST_RANGE = 0.03;

export class ForceCard extends Timeline {
  #chart = new TimeChart({ label: "Force over time", unit: "kN", format: kn, empty: "No force is known for this time." }, this.zoom);

  constructor(id, redraw) {
    super(id, { kind: "force", title: "Force", views: VIEWS_S, defaultS: VIEWS_S["5 min"], contextS: 120 }, redraw);
    this.body.append(this.#chart.element, bandLegend());
  }

  update(cable, site) {
    const history = this.refresh(site, openAlerts(site, cable), (alert) => !("trend" in cable && isLongTerm(alert)));
    const levels = Object.entries(cable.limits).map(([key, value]) => ({ ...LIMITS[key], value }));
    if (cable.design_force_kn) levels.push({ label: "Design", tone: "unknown", value: cable.design_force_kn });
    const current = this.follows && !cable.stale ? cable.force_kn : null;
    this.#chart.update(history, { curves: history && [banded(history.points, "kn")], levels, current, leastRange: (high) => LEAST_RANGE * high });
  }
}
