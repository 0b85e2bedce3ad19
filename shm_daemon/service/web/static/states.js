// How each state of a cable looks, and how the daemon's verdict ages while no new one comes.

import { html } from "./dom.js";

// The gravest first. Each has a word and a mark as well as a tone.
export const STATES = {
  critical: { word: "Critical", mark: "✕", tone: "critical", says: "with a critical alert" },
  warning: { word: "Warning", mark: "!", tone: "warning", says: "with a warning" },
  past_limit: { word: "Past limit", mark: "!", tone: "warning", says: "past a limit" },
  stale: { word: "Stale", mark: "?", tone: "unknown", says: "stale" },
  no_force: { word: "No force", mark: "?", tone: "unknown", says: "with no force" },
  waiting: { word: "Waiting", mark: "…", tone: "unknown", says: "waiting for a first result" },
  degraded: { word: "Degraded", mark: "~", tone: "warning", says: "degraded" },
  ok: { word: "OK", mark: "✓", tone: "ok", says: "well" },
};

const ORDER = Object.keys(STATES);

export const rank = (state) => ORDER.indexOf(state);

export function badge(state, word = STATES[state].word) {
  const { mark, tone } = STATES[state];
  return html("span", { class: "badge", "data-tone": tone }, html("span", { class: "mark", "aria-hidden": "true" }, mark), word);
}

// The status as it stands `elapsedS` after it was made. Once contact is `lost`, nothing in it counts as current.
export function aged(status, elapsedS, lost) {
  const cables = status.cables.map((cable) => {
    const age_s = cable.age_s === null ? null : cable.age_s + elapsedS;
    const overdue = lost || (age_s !== null && age_s > cable.stale_after_s);
    const state = overdue && rank(cable.state) > rank("warning") ? "stale" : cable.state;
    return { ...cable, age_s, state, stale: cable.stale || overdue };
  });
  return { ...status, cables, lost, elapsedS };
}
