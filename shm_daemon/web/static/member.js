// What the views of a cable and of a structure share: a head with the present figures, and then cards.

import { html, name, show } from "./dom.js";
import { duration, percent } from "./format.js";
import { ruleRows } from "./rules.js";
import { sensorRows } from "./sensors.js";
import { badge, quality } from "./states.js";

export class MemberView {
  #site = null;
  #head = html("section", { class: "card head" });
  #sensors = html("div", { class: "list", id: "sensors" });
  sensorsCard = html("section", { class: "card" }, html("h2", {}, "Sensors"), this.#sensors);
  #rules = html("div", { class: "list", id: "rules" });
  rulesCard = html("section", { class: "card" }, html("h2", {}, "Rules"), this.#rules);
  details = html("div", { class: "details" });
  element = html("div", {}, this.#head, this.details);
  // Each has an `element`, a `feed` and `update(member, site)`, and may have `navigate(address)` and `wanted(member)`.
  cards = [];

  // `kind` is "cable" or "structure". A subclass gives `summary(member)`, which is the head's content.
  constructor(kind, id) {
    Object.assign(this, { kind, id });
    this.#head.id = kind;
  }

  redraw = () => this.#site && this.update(this.#site);

  navigate(address) {
    for (const card of this.cards) card.navigate?.(address);
  }

  close() {
    this.#site = null;
    for (const card of this.cards) card.feed.stop();
  }

  update(site) {
    this.#site = site;
    const member = site.members.find((each) => each.kind === this.kind && each.id === this.id);
    const back = html("a", { href: "#", class: "back" }, site.structures.length ? "← Overview" : "← All cables");
    this.details.hidden = !member;
    for (const card of this.cards) {
      card.element.hidden = !(member && (card.wanted?.(member) ?? true));
      // Nobody needs a chart that nobody sees.
      card.feed.run(!card.element.hidden && !document.hidden);
      if (!card.element.hidden) card.update(member, site);
    }
    if (!member) return show(this.#head, html("div", { class: "bar" }, html("h2", {}, `This daemon has no ${this.kind} `, name(this.id)), back));
    this.#head.classList.toggle("old", member.stale);
    show(this.#head, html("div", { class: "bar" }, html("h2", { class: "title" }, name(member.id), badge(member.state)), back), this.summary(member));
    show(this.#sensors, sensorRows(member));
    this.rulesCard.hidden = !member.rules.length;
    show(this.#rules, ruleRows(member));
  }
}

export const openAlerts = (site, member) => site.alerts.filter((alert) => alert.cable === member.id);

export const commonFigures = (member) => ({
  quality: ["Quality", quality(member)],
  age: ["Age", duration(member.age_s)],
  lost: ["Samples lost", percent(member.missing_fraction)],
});

// `what` may be past a limit.
export function remark(member, what) {
  if (member.t === null) return `There has been no result since the daemon started or the ${member.kind} was changed. The first takes a window of samples.`;
  if (member.state === "past_limit") return `${what} is past a limit with no alert: that is waiting out its delay, or is shelved.`;
  const notes = [member.explanation && `Quality is ${member.quality}: ${member.explanation}.`, member.no_limits && "No limits set: a loss would raise no alert."];
  return notes.filter(Boolean).join(" ");
}
