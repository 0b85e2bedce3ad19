// One structure: each mode's present figures and shape, their history, and the sensors.

import { html, name, show, svg } from "./dom.js";
import { NOTHING, hz, shift, signed, significant } from "./format.js";
import { MemberView, commonFigures, openAlerts, remark } from "./member.js";
import { facts } from "./sensors.js";
import { badge, isBeyond, known } from "./states.js";
import { TimeChart, aroundReference, bandLegend, banded } from "./time-chart.js";
import { Timeline, VIEWS_S } from "./timeline.js";

const { Hour, Day, Week, Month, Year } = VIEWS_S;
// The least range as a share of the frequency, so that noise does not look like a shift.
const LEAST_RANGE = 0.01;
const SHIFT_RULE = "mode_shift_";

export class StructureView extends MemberView {
  #modes = html("div", { class: "list", id: "shapes" });
  #modesCard = html("section", { class: "card" }, html("h2", {}, "Modes"), this.#modes, html("p", { class: "note" }, "Amplitudes are relative to the sensor that moves most. Sensors of opposite signs move against each other."));

  constructor(id) {
    super("structure", id);
    this.cards = [new ModesHistory(id, this.redraw)];
    this.details.append(this.#modesCard, this.rulesCard, this.cards[0].element, this.sensorsCard);
  }

  summary(structure) {
    const { quality, age, lost } = commonFigures(structure);
    const found = structure.modes.length ? `${structure.modes.filter(known).length} of ${structure.modes.length}` : NOTHING;
    const doubtful = structure.state === "degraded" && structure.modes.some((mode) => isBeyond(mode.shift_percent, structure.limits));
    const notes = [remark(structure, "A mode's shift"), doubtful && "A shift is past a limit, but too uncertain to tell whether it is real."];
    return [facts([[structure.stale && structure.modes.length ? "Modes last seen" : "Modes seen", found], quality, age, lost]), ...notes.map((text) => html("p", { class: "note" }, text))];
  }

  update(site) {
    super.update(site);
    const structure = site.structures.find((each) => each.id === this.id);
    this.#modesCard.hidden = !structure?.modes.length;
    if (!structure) return;
    this.#modes.classList.toggle("old", structure.stale);
    show(this.#modes, structure.modes.map((mode) => modeRow(mode, structure, openAlerts(site, structure))));
  }
}

function modeRow(mode, structure, alerts) {
  const alert = alerts.find((each) => each.rule === SHIFT_RULE + mode.mode);
  const frequency = known(mode) ? [html("b", { class: "value" }, hz(mode.frequency_hz)), ` ± ${significant(mode.frequency_std_hz, 2)} Hz`] : NOTHING;
  const figures = [
    [structure.stale && known(mode) ? "Last frequency" : "Frequency", frequency],
    [mode.reference_hz === null ? "Shift" : `Shift from ${hz(mode.reference_hz)} Hz`, mode.reference_hz === null ? "no reference yet" : shift(mode.shift_percent)],
    ["Quality", structure.stale ? "stale" : mode.quality],
  ];
  const title = html("div", { class: "bar" }, html("b", {}, `Mode ${mode.mode}`), alert && badge(alert.severity, "Shifted"));
  const shape = known(mode) && html("div", { class: "shape" }, structure.sensors.flatMap(({ sensor }) => amplitude(sensor, mode.amplitudes)));
  return html("div", { class: "mode-row" }, html("div", {}, title, facts(figures), html("p", { class: "note" }, !structure.stale && mode.explanation)), shape);
}

function amplitude(sensor, amplitudes) {
  const value = Object.hasOwn(amplitudes, sensor) ? amplitudes[sensor] : null;
  const bar = value !== null && svg("rect", { class: "bin", x: `${50 + 50 * Math.min(value, 0)}%`, width: `${50 * Math.abs(value)}%`, y: 3, height: 10 });
  const axis = svg("line", { class: "zero", x1: "50%", x2: "50%", y1: 0, y2: "100%" });
  return [name(sensor), svg("svg", { "aria-hidden": "true" }, axis, bar), html("span", {}, signed(value, 2))];
}

class ModesHistory extends Timeline {
  #charts = new Map();
  #list = html("div");
  #legend = bandLegend();
  #none = html("p", { class: "note" });

  constructor(id, redraw) {
    super(id, { kind: "modes", title: "History", views: { "5 min": VIEWS_S["5 min"], Hour, Day, Week, Month, Year }, defaultS: Hour, contextS: 6 * Hour }, redraw);
    this.body.append(this.#none, this.#list, this.#legend);
  }

  update(structure, site) {
    const history = this.refresh(site, openAlerts(site, structure));
    const numbers = [...new Set([...structure.modes, ...(history?.modes ?? [])].map((each) => each.mode))];
    if (String(numbers) !== String([...this.#charts.keys()])) this.#arrange(numbers);
    show(this.#none, !numbers.length && (history ? "No mode is known for this time." : "Loading…"));
    this.#legend.hidden = !numbers.length;
    for (const [number, chart] of this.#charts) {
      const [now, past] = [structure.modes, history?.modes].map((modes) => modes?.find((each) => each.mode === number));
      const alerts = history?.alerts.filter((alert) => !alert.rule.startsWith(SHIFT_RULE) || alert.rule === SHIFT_RULE + number);
      chart.update(history && { ...history, alerts }, {
        curves: past ? [banded(past.points, "hz")] : [],
        levels: aroundReference(now?.reference_hz, structure.limits),
        current: this.follows && !structure.stale ? now?.frequency_hz : null,
        leastRange: (high) => LEAST_RANGE * high,
      });
    }
  }

  #arrange(numbers) {
    const chart = (number) => new TimeChart({ label: `Frequency of mode ${number} over time`, unit: "Hz", format: hz, empty: "No frequency is known for this time.", low: true }, this.zoom);
    this.#charts = new Map(numbers.map((number) => [number, chart(number)]));
    this.#list.replaceChildren(...[...this.#charts].flatMap(([number, { element }]) => [html("h3", {}, `Mode ${number}`), element]));
  }
}
