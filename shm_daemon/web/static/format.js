// Numbers and times in words. Times are shown in the browser's time zone.

export const NOTHING = "–";

const UNITS = [["d", 86400], ["h", 3600], ["min", 60]];

export const significant = (value, digits) => (value == null ? NOTHING : String(Number(value.toPrecision(digits))));

// Four digits at least, for a wire as for a stay.
export const kn = (value) => (value == null ? NOTHING : value >= 1000 ? value.toFixed(0) : value.toPrecision(4));

export const hz = (value) => (value == null ? NOTHING : value.toPrecision(4));

export const celsius = (value) => (value == null ? NOTHING : `${value.toFixed(1).replace("-", "−")} °C`);

export const signed = (value, decimals) => (value == null ? NOTHING : `${value < 0 ? "−" : "+"}${Math.abs(value).toFixed(decimals)}`);

// Of a value that is in percent already.
export const shift = (value) => (value == null ? NOTHING : `${signed(value, 2)}%`);

export const grouped = (value) => value.toLocaleString("en-US").replaceAll(",", "\u202f");

const RAISED = Object.fromEntries([..."-0123456789"].map((character, index) => [character, "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"[index]]));

// Three digits, with a power of ten where they would be lost among zeros.
export function scientific(value) {
  if (value == null) return NOTHING;
  const [digits, power] = value.toExponential(2).split("e").map(Number);
  if (Math.abs(power) <= 3) return significant(value, 3);
  return `${digits === 1 ? "" : `${digits} × `}10${[...String(power)].map((character) => RAISED[character]).join("")}`;
}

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
