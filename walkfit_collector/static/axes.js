// Logarithmic axes.

import { svg } from "./dom.js";

/**
 * A map from values to pixels that covers the positive `values`. Anything outside lands on the nearer end.
 * With `whole`, the ends are powers of ten.
 */
export function logScale(values, from, to, { whole = false } = {}) {
  const powers = values.filter((value) => value > 0).map(Math.log10);
  let low = powers.length ? Math.min(...powers) : 0;
  let high = powers.length ? Math.max(...powers) : 1;
  if (whole) [low, high] = [Math.floor(low + 1e-9), Math.ceil(high - 0.15)];
  low = Math.min(low, high - 1);
  high += whole ? 0.15 : 0.015 * (high - low);
  const scale = (value) => {
    const share = value > 0 ? (Math.log10(value) - low) / (high - low) : 0;
    return from + Math.min(1, Math.max(0, share)) * (to - from);
  };
  return Object.assign(scale, { low, high, pixelsPerDecade: Math.abs(to - from) / (high - low) });
}

/** Round values along a scale, at least `spacing` pixels apart. */
function ticks(scale, spacing, multiples) {
  const stride = Math.ceil(spacing / scale.pixelsPerDecade);
  const values = [];
  for (let power = Math.floor(scale.low / stride) * stride; power <= scale.high; power += stride) {
    values.push(...multiples.map((multiple) => multiple * 10 ** power));
  }
  return values.filter((value) => Math.log10(value) >= scale.low - 1e-9 && Math.log10(value) <= scale.high);
}

/** Grid lines and labels for the plot area `box`. `label` turns a value of x into text. */
export function axes(box, x, y, label) {
  const across = ticks(x, 56, x.pixelsPerDecade > 170 ? [1, 2, 5] : [1]).map((value) => [
    svg("line", { class: "grid", x1: x(value), x2: x(value), y1: box.top, y2: box.bottom }),
    svg("text", { x: x(value), y: box.bottom + 18, "text-anchor": "middle" }, label(value)),
  ]);
  const up = ticks(y, 26, [1]).map((value) => [
    svg("line", { class: "grid", x1: box.left, x2: box.right, y1: y(value), y2: y(value) }),
    svg("text", { x: box.left - 8, y: y(value) + 4, "text-anchor": "end" }, powerOfTen(value)),
  ]);
  const base = svg("line", { class: "base", x1: box.left, x2: box.right, y1: box.bottom, y2: box.bottom });
  return svg("g", { class: "axes" }, across.flat(), up.flat(), base);
}

function powerOfTen(value) {
  const power = Math.round(Math.log10(value));
  if (power === 0) return "1";
  return ["10", svg("tspan", { class: "power", dy: -5 }, String(power).replace("-", "−"))];
}
