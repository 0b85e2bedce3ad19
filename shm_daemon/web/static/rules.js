// Whether each of a cable's or structure's rules would notice its condition.

import { html, name } from "./dom.js";
import { moment, signed, significant } from "./format.js";
import { badge } from "./states.js";

// Each state of a rule, with the state whose look it takes.
const LOOKS = { armed: "ok", learning: "learning", blind: "blind", shelved: "shelved", not_set: "no_limits" };
const UNITS = { force_low: "kN", force_high: "kN", vibration_high: "m/s²" };

const word = (rule) => rule.state.replace("_", " ");
const why = (rule) => (rule.shelved_until ? `until ${moment(rule.shelved_until)}` : rule.cause);

export const measured = (rule, value) => (UNITS[rule] ? `${significant(value, 4)} ${UNITS[rule]}` : `${signed(value, 1)}%`);

// For the overview: the rules that are set and not armed, those with one cause together.
export function outOfAction(member) {
  const idle = member.rules.filter((rule) => ["blind", "shelved"].includes(rule.state) || (rule.state === "learning" && member.state === "learning"));
  const tails = [...new Set(idle.map((rule) => `${word(rule)}: ${why(rule)}`))];
  const notes = tails.map((tail) => `${idle.filter((rule) => tail === `${word(rule)}: ${why(rule)}`).map((rule) => rule.rule).join(", ")} ${tail}`);
  return [member.no_limits && "no limits set, so a loss raises no alert", ...notes];
}

// A tick beside a rule that has caught something, or that nothing is known of, would reassure.
function look(rule, member) {
  if (rule.state === "armed" && (rule.past_limit || member.stale)) return badge(rule.past_limit ? "past_limit" : "stale");
  return badge(LOOKS[rule.state], word(rule)[0].toUpperCase() + word(rule).slice(1));
}

export function ruleRows(member) {
  return member.rules.map((rule) => {
    const present = rule.value === null ? rule.past_limit && "past its limit" : `now ${measured(rule.rule, rule.value)}, worst ${measured(rule.rule, rule.worst ?? rule.value)}`;
    return html("div", { class: "alert", "data-rule": rule.rule }, look(rule, member), html("span", { class: "what" }, html("code", {}, rule.rule), " ", name(why(rule))), html("span", { class: "when" }, present));
  });
}
