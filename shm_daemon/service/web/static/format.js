// Numbers and times in words. Times are shown in the browser's time zone.

export const NOTHING = "–";

const UNITS = [["d", 86400], ["h", 3600], ["min", 60]];

export const significant = (value, digits) => (value == null ? NOTHING : String(Number(value.toPrecision(digits))));

// Four digits at least, for a wire as for a stay.
export const kn = (value) => (value == null ? NOTHING : value >= 1000 ? value.toFixed(0) : value.toPrecision(4));

export const percent = (fraction) => (fraction == null ? NOTHING : `${(100 * fraction).toFixed(1)}%`);

export function offDesign(force, design) {
  if (force == null || !design) return NOTHING;
  return `${force < design ? "−" : "+"}${percent(Math.abs(force / design - 1))}`;
}

export function duration(seconds) {
  if (seconds == null) return NOTHING;
  const [unit, size] = UNITS.find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
  return `${Math.round(seconds / size)} ${unit}`;
}

const two = (number) => String(number).padStart(2, "0");

export function day(t) {
  const date = new Date(1000 * t);
  return `${date.getFullYear()}-${two(date.getMonth() + 1)}-${two(date.getDate())}`;
}

export function clock(t) {
  const date = new Date(1000 * t);
  return [date.getHours(), date.getMinutes(), date.getSeconds()].map(two).join(":");
}

export const moment = (t) => `${day(t)} ${clock(t)}`;

export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
