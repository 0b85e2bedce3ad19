// The banner that answers "is every cable well?".

import { html, show } from "./dom.js";
import { count, duration } from "./format.js";
import { STATES } from "./states.js";

// Sensors' times further from the host's than a slow link explains are pointed out.
const CLOCK_NOTE_S = 300;
// A shorter wait for a worker is usual when many windows end together.
const LAG_NOTE_S = 10;
// More names than this do not fit a headline.
const MAX_NAMED = 3;

export function showVerdict(banner, site) {
  const { state, headline, details } = judge(site);
  const { mark, tone } = STATES[state];
  banner.dataset.tone = tone;
  const text = html("div", {}, html("h1", {}, headline), details.map((line) => html("p", {}, line)));
  show(banner, html("span", { class: "mark", "aria-hidden": "true" }, mark), text);
  document.title = `${mark} ${headline} · ${site.site}`;
}

function judge(site) {
  if (site.lost) {
    const details = [`All that is shown is at least ${duration(site.elapsedS)} old. The page keeps trying.`];
    return { state: "stale", headline: "Stale: no contact with the daemon", details };
  }
  const groups = Object.keys(STATES)
    .map((state) => [state, site.cables.filter((cable) => cable.state === state)])
    .filter(([, cables]) => cables.length);
  const tally = groups.map(([state, cables]) => html("span", { class: "tally" }, html("b", {}, `${cables.length} `), STATES[state].says));
  // Of equally grave findings, the first is the likeliest cause of the others.
  const findings = [
    ...site.problems.map((problem) => ["critical", problem[0].toUpperCase() + problem.slice(1)]),
    ...site.alerts.filter((alert) => !alert.cable).map((alert) => [alert.severity, `Site alert: ${alert.rule}`]),
    ...groups.map(([state, cables]) => [state, describe(state, cables, site)]),
  ];
  const gravest = Object.keys(STATES).flatMap((state) => findings.filter(([each]) => each === state));
  const [state, headline] = gravest[0] ?? ["waiting", "This shard has no cables"];
  const others = findings.slice(0, site.problems.length).map(([, text]) => text).filter((text) => text !== headline);
  const summary = state === "ok" ? "No open alert. Every force is current, good and within its limits." : tally;
  return { state, headline, details: [...others, summary, lagNote(site), shardNote(site), clockNote(site)].filter(Boolean) };
}

function describe(state, cables, site) {
  const where = site.shard ? " of this shard" : "";
  if (state === "ok") return cables.length === 1 ? `The cable${where} is well` : `All ${cables.length} cables${where} are well`;
  const which = cables.length <= MAX_NAMED ? cables.map((cable) => `\u2068${cable.id}\u2069`).join(", ") : count(cables.length, "cable");
  return `${STATES[state].word}: ${which}`;
}

const lagNote = (site) => site.lag_s >= LAG_NOTE_S && `Samples wait ${duration(site.lag_s)} to be analysed, so forces and alerts are that late.`;

const shardNote = (site) => site.shard && `This is shard ${site.shard}. The site's other cables are on the other shards' pages.`;

function clockNote(site) {
  const offsets = site.cables.filter((cable) => !cable.stale).map((cable) => cable.t + cable.age_s - site.elapsedS - site.host_time);
  const far = offsets.filter((offset) => Math.abs(offset) > CLOCK_NOTE_S).sort((a, b) => Math.abs(b) - Math.abs(a));
  if (!far.length) return null;
  const [side, cause] = far[0] < 0 ? ["behind", "a backlog, a replay"] : ["ahead of", "a simulation"];
  return `The samples of ${count(far.length, "cable")} are dated up to ${duration(Math.abs(far[0]))} ${side} the daemon's clock: ${cause} or a wrong clock.`;
}
