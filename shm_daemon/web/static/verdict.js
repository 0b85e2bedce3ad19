// The banner that answers "is every cable and structure well?".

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
    .map((state) => [state, site.members.filter((member) => member.state === state)])
    .filter(([, members]) => members.length);
  const tally = groups.map(([state, members]) => html("span", { class: "tally" }, html("b", {}, `${members.length} `), STATES[state].says));
  // Of equally grave findings, the first is the likeliest cause of the others.
  const findings = [
    ...site.problems.map((problem) => ["critical", problem[0].toUpperCase() + problem.slice(1)]),
    ...site.alerts.filter((alert) => !alert.cable).map((alert) => [alert.severity, `Site alert: ${alert.rule}`]),
    ...groups.map(([state, members]) => [state, describe(state, members, site)]),
  ];
  const gravest = Object.keys(STATES).flatMap((state) => findings.filter(([each]) => each === state));
  const [state, headline] = gravest[0] ?? ["waiting", "This shard has no cables"];
  const others = findings.slice(0, site.problems.length).map(([, text]) => text).filter((text) => text !== headline);
  const watched = [site.cables.length && "force", site.structures.length && "structure"].filter(Boolean).join(" and ");
  const summary = state === "ok" ? `No open alert. Every ${watched} is current, good and within its limits.` : tally;
  return { state, headline, details: [...others, summary, lagNote(site), shardNote(site), clockNote(site)].filter(Boolean) };
}

function counted(members) {
  const numbers = ["cable", "structure"].map((kind) => [members.filter((member) => member.kind === kind).length, kind]);
  return numbers.filter(([number]) => number).map(([number, kind]) => count(number, kind)).join(" and ");
}

function describe(state, members, site) {
  const where = site.shard ? " of this shard" : "";
  if (state === "ok" && members.length === 1) return `The ${members[0].kind}${where} is well`;
  if (state === "ok") return `${site.cables.length === 1 ? "" : "All "}${counted(members)}${where} are well`;
  const which = members.length <= MAX_NAMED ? members.map((member) => `\u2068${member.id}\u2069`).join(", ") : counted(members);
  return `${state === "no_limits" ? "No limits set" : STATES[state].word}: ${which}`;
}

const lagNote = (site) => site.lag_s >= LAG_NOTE_S && `Samples wait ${duration(site.lag_s)} to be analysed, so forces and alerts are that late.`;

const shardNote = (site) => site.shard && `This is shard ${site.shard}. The rest of the site is on the other shards' pages.`;

function clockNote(site) {
  const offset = (member) => member.t + member.age_s - site.elapsedS - site.host_time;
  const members = site.members.filter((member) => !member.stale && Math.abs(offset(member)) > CLOCK_NOTE_S);
  const far = members.map(offset).sort((a, b) => Math.abs(b) - Math.abs(a));
  if (!far.length) return null;
  const [side, cause] = far[0] < 0 ? ["behind", "a backlog, a replay"] : ["ahead of", "a simulation"];
  return `The samples of ${counted(members)} are dated up to ${duration(Math.abs(far[0]))} ${side} the daemon's clock: ${cause} or a wrong clock.`;
}
