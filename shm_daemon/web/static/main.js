// Follows the daemon's status and the address, and keeps the right view on the screen.

import { CableView } from "./cable.js";
import { show } from "./dom.js";
import { Feed } from "./feed.js";
import { Overview } from "./overview.js";
import { aged, badge } from "./states.js";
import { StructureView } from "./structure.js";
import { showVerdict } from "./verdict.js";

// Between requests for the status; a large site's is asked for less often.
const PAUSE = { leastMs: 1000, mostMs: 2500, perCableMs: 4 };
// With no newer status than this, contact is lost: a few missed requests, and well within the hop of most cables.
const LOST_S = 6;
// Ages move on by themselves, also when no answer comes.
const REDRAW_MS = 1000;

const VIEWS = { cable: CableView, structure: StructureView };

const part = (id) => document.getElementById(id);
const overview = new Overview();
let view = null;

const pauseMs = () => Math.min(Math.max(PAUSE.perCableMs * (status.data?.cables.length ?? 0), PAUSE.leastMs), PAUSE.mostMs);
const status = new Feed(() => "api/status", pauseMs, draw);

function draw() {
  if (!status.data) return;
  const site = aged(status.data, status.ageS, status.ageS > LOST_S);
  show(part("site"), site.site);
  show(part("pulse"), site.lost ? badge("stale", "Disconnected") : "Live");
  showVerdict(part("verdict"), site);
  view.element.hidden = false;
  view.update(site);
}

function navigate() {
  const address = new URLSearchParams(location.hash.slice(1));
  const kind = Object.keys(VIEWS).find((each) => address.has(each));
  const id = kind && address.get(kind);
  if (!view || view.kind !== kind || view.id !== id) {
    view?.close();
    view = kind ? new VIEWS[kind](id) : overview;
    view.element.hidden = true;
    part("view").replaceChildren(view.element);
    document.body.classList.toggle("detail", view !== overview);
    scrollTo(0, 0);
  }
  view.navigate?.(address);
  draw();
}

addEventListener("hashchange", navigate);
addEventListener("resize", draw);
document.addEventListener("visibilitychange", () => {
  status.restart();
  draw();
});
setInterval(draw, REDRAW_MS);
navigate();
status.restart();
