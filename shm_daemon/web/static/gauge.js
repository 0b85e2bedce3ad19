// A cable's force on a line between its limits.

import { svg } from "./dom.js";
import { kn } from "./format.js";

export const LIMITS = {
  force_low_kn: { label: "Low limit", tone: "critical", side: -1 },
  force_low_warning_kn: { label: "Low warning", tone: "warning", side: -1 },
  force_high_warning_kn: { label: "High warning", tone: "warning", side: 1 },
  force_high_kn: { label: "High limit", tone: "critical", side: 1 },
};

// A side with no limit reaches this share beyond the design force.
const OPEN_SIDE = 0.2;
// The room beyond each limit, as a share of the room between them.
const MARGIN = 0.25;
// Marks closer than this share of the line have no room for both their numbers.
const LABEL_SHARE = 0.05;

// The scale depends on the configuration alone, so that the dot moves only when the force does.
export function gauge(cable) {
  const { limits, design_force_kn: design, force_kn: force } = cable;
  const marks = [...Object.values(limits), design].filter(Boolean);
  if (!marks.length) return null;
  const has = (side) => Object.keys(limits).some((key) => LIMITS[key].side === side);
  const low = Math.min(...marks) * (has(-1) ? 1 : 1 - OPEN_SIDE);
  const high = Math.max(...marks) * (has(1) ? 1 : 1 + OPEN_SIDE);
  const share = (value) => Math.min(0.98, Math.max(0.02, ((value - low) / (high - low) + MARGIN) / (1 + 2 * MARGIN)));
  const at = (fraction) => `${(100 * fraction).toFixed(1)}%`;
  const zones = Object.entries(limits).sort(([a], [b]) => LIMITS[b].tone.localeCompare(LIMITS[a].tone)).map(([key, value]) => {
    const { side, tone } = LIMITS[key];
    const [from, to] = side < 0 ? [0, share(value)] : [share(value), 1];
    const label = { x: at(share(value)), dx: 5 * side, y: 31, "text-anchor": side < 0 ? "end" : "start" };
    return svg(
      "g",
      { "data-tone": tone },
      svg("rect", { class: "zone", x: at(from), width: at(to - from), y: 8, height: 8 }),
      svg("line", { class: "stop", x1: at(share(value)), x2: at(share(value)), y1: 5, y2: 19 }),
      tone === "critical" && svg("text", label, kn(value)),
    );
  });
  const crowded = Object.values(limits).some((value) => Math.abs(share(value) - share(design)) < LABEL_SHARE);
  const words = [...Object.entries(limits).map(([key, value]) => `${LIMITS[key].label} ${kn(value)} kN`), design && `Design ${kn(design)} kN`];
  const text = words.filter(Boolean).join(", ");
  return svg(
    "svg",
    { class: "gauge", role: "img", "aria-label": text },
    svg("title", {}, text),
    svg("rect", { class: "track", width: "100%", y: 8, height: 8 }),
    zones,
    design && svg("line", { class: "design", x1: at(share(design)), x2: at(share(design)), y1: 3, y2: 21 }),
    design && !crowded && svg("text", { x: at(share(design)), y: 31, "text-anchor": "middle" }, kn(design)),
    force !== null && svg("circle", { class: "force", cx: at(share(force)), cy: 12, r: 6 }),
  );
}
