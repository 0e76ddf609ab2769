// Numbers as text.

const ABSENT = "–";
const withMinus = (text) => text.replaceAll("-", "−");
const threeDigits = (value) => String(Number(value.toPrecision(3)));

export const count = (value) => (value === null ? ABSENT : value.toLocaleString("en"));

export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

function scaled(value, suffixes) {
  const step = Math.min(suffixes.length - 1, Math.max(0, Math.floor(Math.log10(value * 1.0005) / 3)));
  return threeDigits(value / 1000 ** step) + suffixes[step];
}

export const compact = (value) => scaled(value, ["", "k", "M", "G", "T"]);

export const size = (bytes) => scaled(bytes, [" B", " kB", " MB", " GB", " TB"]);

export function duration(seconds) {
  if (seconds === 0) return "0 s";
  if (seconds < 0.9995) return scaled(seconds * 1e6, [" µs", " ms"]);
  if (seconds < 120) return `${threeDigits(seconds)} s`;
  return seconds < 7200 ? `${threeDigits(seconds / 60)} min` : `${threeDigits(seconds / 3600)} h`;
}

/** Format a duration in whole units, for a value that keeps growing while it is shown. */
export function age(seconds) {
  const [length, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([each]) => seconds >= 2 * each) ?? [1, "s"];
  return `${count(Math.max(0, Math.floor(seconds / length)))} ${unit}`;
}

export function number(value, digits = 2) {
  if (value === null) return ABSENT;
  if (value === 0) return "0";
  const plain = Math.abs(value) >= 1e-3 && Math.abs(value) < 10 ** digits;
  return withMinus(plain ? value.toPrecision(digits) : value.toExponential(digits - 1));
}

export const moment = (unixSeconds) =>
  new Date(unixSeconds * 1000).toLocaleString(undefined, {
    month: "short", day: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23",
  });

export const day = (unixSeconds) => new Date(unixSeconds * 1000).toLocaleDateString(undefined, { dateStyle: "medium" });

export function describeIncident({ kind, agent, neighbour }) {
  return {
    "agent-down": `${agent} went down`,
    "agent-up": `${agent} came up`,
    "link-down": `The link from ${agent} to ${neighbour} failed`,
    "coordinator-resumed": "The coordinator resumed the run",
    "walks-stalled": "The walks stalled",
  }[kind] ?? kind;
}

/** Why a run is not moving, if it is not. A run that waits for an agent may send no telemetry. */
export const pause = (run) => (run.awaited > 0 ? "waiting" : run.silent ? "silent" : null);
