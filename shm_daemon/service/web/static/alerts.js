// A list of alerts, open or past.

import { html, name } from "./dom.js";
import { moment } from "./format.js";
import { badge } from "./states.js";

export function alertRows(alerts, linkOf) {
  return alerts.map((alert) => {
    const href = linkOf(alert);
    const prefix = `${alert.cable}: `;
    const message = alert.message.startsWith(prefix) ? alert.message.slice(prefix.length) : alert.message;
    const notes = [alert.acknowledged && "acknowledged", alert.shelved && "shelved"].filter(Boolean);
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
