// A list of alerts, open or past.

import { html, name } from "./dom.js";
import { moment } from "./format.js";
import { measured } from "./rules.js";
import { badge } from "./states.js";

// An open alert is shown with its rule's present figures, if its member is among `members`.
export function alertRows(alerts, linkOf, members = []) {
  return alerts.map((alert) => {
    const href = linkOf(alert);
    const prefix = `${alert.cable}: `;
    const rule = alert.resolved ? undefined : members.find((member) => member.id === alert.cable)?.rules.find((each) => each.rule === alert.rule && each.message);
    const { message: whole, value, worst } = rule ?? alert;
    const message = whole.startsWith(prefix) ? whole.slice(prefix.length) : whole;
    const notes = [worst != null && worst !== value && `worst ${measured(alert.rule, worst)}`, alert.acknowledged && "acknowledged", alert.shelved && "shelved"].filter(Boolean);
    const when = alert.resolved ? `${moment(alert.since)} to ${moment(alert.resolved)}` : `since ${moment(alert.since)}`;
    return html(
      href ? "a" : "div",
      { class: alert.resolved ? "alert resolved" : "alert", href: href || undefined },
      badge(alert.severity, alert.resolved ? "Resolved" : undefined),
      html("span", { class: "what" }, html("b", {}, name(alert.cable ?? "Site")), " ", html("code", {}, alert.rule), " ", name(message)),
      html("span", { class: "when" }, [when, ...notes].join(" · ")),
    );
  });
}
