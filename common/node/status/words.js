// Numbers, times and outcomes as an operator reads them.

const NONE = "–";
const orNone = (format) => (value) => (value === null || value === undefined ? NONE : format(value));
const minus = (text) => text.replace(/^-/, "−");

const count = orNone((value) => minus((Math.round(value) || 0).toLocaleString("en-US")));
const rounded = orNone((value) => minus(value.toLocaleString("en-US", { maximumSignificantDigits: 3 })));
const percent = orNone((share) => minus(`${(100 * share).toFixed(1)}%`));
const noise = orNone((value) => minus(value.toFixed(Math.abs(value) < 1 ? 4 : 2)));
const counted = (number, one, many = `${one}s`) => `${count(number)} ${number === 1 ? one : many}`;
const sum = (values) => values.reduce((total, value) => total + value, 0);

// The digits, and the prefix that goes before the unit.
function scaled(value) {
  const step = Math.min(4, Math.floor(Math.log10(Math.max(Number(value.toPrecision(3)), 1)) / 3));
  return [rounded(value / 1000 ** step), ["", "k", "M", "G", "T"][step]];
}
const brief = orNone((value) => scaled(value).join(" ").trim());
const inUnit = (value, unit) => `${scaled(value).join(" ")}${unit}`;

// Times are seconds since 1970.
const timeOf = (text) => Date.parse(text) / 1000;

function duration(seconds) {
  if (seconds < 90) return `${Math.max(0, Math.round(seconds))} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

function clock(time) {
  const date = new Date(1000 * time);
  const isToday = date.toDateString() === new Date().toDateString();
  const parts = isToday ? { second: "2-digit" } : { month: "short", day: "numeric" };
  return date.toLocaleString("en-GB", { hour: "2-digit", minute: "2-digit", ...parts });
}

const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}${/[.?]$/.test(text) ? "" : "."}`;
const isBlock = (id) => id.includes("/");
const hasEnded = ({ state }) => state === "done" || state === "failed";

// The code is for looking up in the manual, so it stands apart from the sentence.
const noticeLine = (className, { code, message }) => line(className, sentence(message), " ", element("code", {}, code));

// Green is only for what gave all that it was asked for.
function outcome({ state, secret_bits, warnings = [] }) {
  if (state === "failed") return span("bad", "failed");
  if (state !== "done") return span(state === "waiting" ? "warn" : "busy", state);
  const isEmpty = secret_bits === 0 || warnings.some(({ code }) => code.startsWith("no_secret"));
  return isEmpty ? span("warn", "no secret") : span("good", "done");
}
