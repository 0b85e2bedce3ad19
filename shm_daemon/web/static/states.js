// How each state of a cable or structure looks, and how the daemon's verdict ages while no new one comes.

import { html } from "./dom.js";
import { NOTHING } from "./format.js";

// The gravest first. Each has a word and a mark as well as a tone.
export const STATES = {
  critical: { word: "Critical", mark: "✕", tone: "critical", says: "with a critical alert" },
  warning: { word: "Warning", mark: "!", tone: "warning", says: "with a warning" },
  past_limit: { word: "Past limit", mark: "!", tone: "warning", says: "past a limit" },
  stale: { word: "Stale", mark: "?", tone: "unknown", says: "stale" },
  no_force: { word: "No force", mark: "?", tone: "unknown", says: "with no force" },
  no_modes: { word: "No modes", mark: "?", tone: "unknown", says: "with no modes" },
  waiting: { word: "Waiting", mark: "…", tone: "unknown", says: "waiting for a first result" },
  blind: { word: "Blind", mark: "?", tone: "unknown", says: "with a blind rule" },
  shelved: { word: "Shelved", mark: "–", tone: "unknown", says: "with a shelved rule" },
  degraded: { word: "Degraded", mark: "~", tone: "warning", says: "degraded" },
  no_limits: { word: "No limits", mark: "–", tone: "unknown", says: "with no limits set" },
  learning: { word: "Learning", mark: "…", tone: "unknown", says: "with rules still learning" },
  ok: { word: "OK", mark: "✓", tone: "ok", says: "well" },
};

const ORDER = Object.keys(STATES);

export const rank = (state) => ORDER.indexOf(state);

export function badge(state, word = STATES[state].word) {
  const { mark, tone } = STATES[state];
  return html("span", { class: "badge", "data-tone": tone }, html("span", { class: "mark", "aria-hidden": "true" }, mark), word);
}

export const quality = (member) => (member.t === null ? NOTHING : member.stale ? "stale" : member.quality);

export const isBeyond = (percent, limits) => Object.values(limits).some((limit) => Math.abs(percent) > limit);

export const known = (mode) => mode.frequency_hz !== null;

// The status as it stands `elapsedS` after it was made. Once contact is `lost`, nothing in it counts as current.
export function aged(status, elapsedS, lost) {
  const age = (kind) => (member) => {
    const age_s = member.age_s === null ? null : member.age_s + elapsedS;
    const overdue = lost || (age_s !== null && age_s > member.stale_after_s);
    const state = overdue && rank(member.state) > rank("warning") ? "stale" : member.state;
    const trend = overdue && member.trend ? { trend: { ...member.trend, stale: true } } : {};
    return { ...member, ...trend, kind, age_s, state, stale: member.stale || overdue };
  };
  const [cables, structures] = [status.cables.map(age("cable")), status.structures.map(age("structure"))];
  return { ...status, cables, structures, members: [...cables, ...structures], lost, elapsedS };
}
