// The last window's spectrum, with the tracked modes marked: in a sound lock, every mark stands on a peak.

import { Chart, key, line, numberTicks } from "./chart.js";
import { html, name, show, svg } from "./dom.js";
import { Feed } from "./feed.js";
import { duration, significant } from "./format.js";

// The chart ends this far below the level that nineteen bins in twenty exceed.
const FLOOR = { share: 0.05, marginDb: 5 };
// Room above the highest peak.
const TOP_DB = 3;
// The styles of line in the style sheet.
const CURVE_STYLES = 4;
// Mode numbers closer than this would overlap.
const LABEL_PX = 16;
// A spectrum takes a worker's time, and changes little from one window to the next.
const PAUSE_MS = 3000;

export class SpectrumCard {
  #modes = [];
  #chart = new Chart("Spectrum with the tracked modes", (hz) => this.#describe(hz));
  #legend = html("p", { class: "legend" });
  #note = html("span", { class: "note" });
  element = html("section", { class: "card", id: "spectrum" }, html("div", { class: "bar" }, html("h2", {}, "Spectrum"), this.#note), this.#chart.element, this.#legend);

  constructor(id, redraw) {
    this.feed = new Feed(() => `api/spectrum?${new URLSearchParams({ cable: id })}`, () => PAUSE_MS, redraw);
  }

  update(cable) {
    const { data, error, ageS } = this.feed;
    const known = data?.age_s != null;
    const stale = known && (cable.stale || error !== null);
    this.#draw(data);
    this.element.classList.toggle("frozen", stale);
    const about = known && `${stale ? "Stale: a" : "A"} window of ${significant(data.window_s, 3)} s, ${duration(data.age_s + ageS)} ago`;
    show(this.#note, about || error);
  }

  #draw(spectrum) {
    const sensors = spectrum?.sensors ?? [];
    this.#modes = spectrum?.modes ?? [];
    const keys = sensors.map((sensor, index) => key(`curve c${index % CURVE_STYLES}`, name(sensor.sensor)));
    show(this.#legend, keys, sensors.length && (this.#modes.length ? key("mode", "tracked mode, shaded where it moved") : html("b", {}, "No modes are tracked.")));
    if (!sensors.length) return this.#chart.say(spectrum ? "There is no window with usable samples." : "Loading…");
    const hz = (sensor, bin) => sensor.first_hz + bin * sensor.step_hz;
    const levels = sensors.flatMap((sensor) => sensor.level_db).sort((a, b) => a - b);
    const xRange = [0, Math.max(...sensors.map((sensor) => hz(sensor, sensor.level_db.length - 1)))];
    const yRange = [levels[Math.floor(FLOOR.share * levels.length)] - FLOOR.marginDb, TOP_DB];
    const xTicks = (...range) => numberTicks(...range).map(([value, text]) => [value, `${text} Hz`]);
    this.#chart.draw({ xRange, yRange, xTicks, unit: "dB" }, ({ x, y, top, bottom }) => {
      let free = -Infinity;
      return {
        inside: [
          ...this.#modes.flatMap((mode) => [
            svg("rect", { class: "swing", x: x(mode.low_hz), width: x(mode.high_hz) - x(mode.low_hz), y: top, height: bottom - top }),
            svg("line", { class: "mode", x1: x(mode.frequency_hz), x2: x(mode.frequency_hz), y1: top, y2: bottom }),
          ]),
          ...sensors.map((sensor, index) => svg("path", {
            class: `curve c${index % CURVE_STYLES}`,
            d: line(sensor.level_db.map((level, bin) => [x(hz(sensor, bin)), y(level)])),
          })),
        ],
        over: this.#modes.map((mode) => {
          if (x(mode.frequency_hz) < free) return null;
          free = x(mode.frequency_hz) + LABEL_PX;
          return svg("text", { class: "number", x: x(mode.frequency_hz), y: top - 6, "text-anchor": "middle" }, String(mode.mode));
        }),
      };
    });
  }

  #describe(hz) {
    const [nearest] = [...this.#modes].sort((a, b) => Math.abs(a.frequency_hz - hz) - Math.abs(b.frequency_hz - hz));
    return [`${significant(hz, 4)} Hz`, ...(nearest ? [`mode ${nearest.mode} is at ${significant(nearest.frequency_hz, 4)} Hz`] : [])];
  }
}
