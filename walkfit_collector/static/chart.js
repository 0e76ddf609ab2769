// One chart of progress: the curves of one or more runs, with the first run's surveys, epochs and faults.

import { axes, logScale } from "./axes.js";
import { nearest, svg, tooltip } from "./dom.js";
import { compact, count, describeIncident, duration, number, plural, size } from "./format.js";

const AXIS_LABELS = {
  seconds: (value) => (value < 1 ? duration(value) : `${count(value)} s`),
  vectors: compact,
  bytes: size,
};
// The least spacing of marks of one kind. Closer marks would hide the curve.
const MIN_MARK_SPACING = 14;

/** `series` is a list of {view, colour, name}; `along` is "seconds", "vectors" or "bytes". */
export function drawChart(element, series, along) {
  const { width, height } = element.getBoundingClientRect();
  const box = { left: 44, right: width - 14, top: 16, bottom: height - 26 };
  const { view } = series[0];
  const lines = series.map((one) => ({ ...one, points: plottable(one.view.curve, along) }));
  const surveys = view.surveys.filter((survey) => survey.error > 0 && survey[along] > 0);
  const points = lines.flatMap((line) => line.points);
  if (points.length + surveys.length === 0) {
    const text = view.status === "running" ? "Nothing to plot yet" : "No samples were recorded";
    element.replaceChildren(svg("text", { x: width / 2, y: height / 2, "text-anchor": "middle" }, text));
    element.onpointermove = element.onpointerdown = null;
    return;
  }

  const end = along === "seconds" ? view.seconds : 0;
  const x = logScale([...points, ...surveys].map((point) => point[along]).concat(end), box.left, box.right);
  const heights = [...points.map((point) => point.value), ...surveys.map((s) => s.error), view.tolerance];
  const y = logScale(heights, box.bottom, box.top, { whole: true });
  const at = (seconds) => x(along === "seconds" ? seconds : interpolate(view.curve, along, seconds));

  const epochs = spaced(view.epochs.map((epoch) => ({
    x: at(epoch.seconds),
    y: box.bottom,
    tip: [`Epoch ${epoch.number}`, plural(epoch.walks, "walk"), duration(epoch.seconds)],
  })));
  const [recoveries, faults] = [true, false].map((recovery) =>
    spaced(view.incidents.filter((one) => (one.kind === "agent-up") === recovery).map((incident) => ({
      x: at(incident.seconds),
      y: box.top - 6,
      tip: [describeIncident(incident), duration(incident.seconds)],
    }))),
  );
  const checks = spaced(surveys.map((survey) => ({
    x: x(survey[along]),
    y: y(survey.error),
    tip: [`Survey: error ${number(survey.error)}`, ...costs(survey)],
  })));
  for (const line of lines) {
    for (const point of line.points) Object.assign(point, { x: x(point[along]), y: y(point.value), line });
  }

  const upright = (mark) => ({ x1: mark.x, x2: mark.x, y1: box.top, y2: box.bottom });
  const level = (value) => ({ x1: box.left, x2: box.right, y1: y(value), y2: y(value) });
  const band = ([start, stop]) => ({
    x: at(start),
    y: box.top,
    width: Math.max(2, at(stop) - at(start)),
    height: box.bottom - box.top,
  });
  const role = (other) => (other === view ? "main" : other.curve.kind === view.curve.kind ? "" : "other");
  const cursor = svg("circle", { class: "cursor", r: 0 });
  element.replaceChildren(
    ...view.curve.gaps.map((gap) => svg("rect", { class: "gap", ...band(gap) })),
    axes(box, x, y, AXIS_LABELS[along]),
    ...epochs.map((mark) => svg("path", { class: "epoch", d: `M${mark.x},${mark.y}v-9` })),
    ...faults.map((mark) => svg("line", { class: "fault-rule", ...upright(mark) })),
    ...faults.map((mark) => svg("path", { class: "fault", d: `M${mark.x - 5},${box.top - 9}h10l-5,9z` })),
    ...recoveries.map((mark) => svg("path", { class: "recovery", d: `M${mark.x - 5},${box.top}h10l-5,-9z` })),
    ...(view.tolerance ? [svg("line", { class: "tolerance", ...level(view.tolerance) })] : []),
    ...lines.toReversed().map((line) => svg("path", {
      class: `curve ${role(line.view)}`,
      "--colour": line.colour,
      d: trace(line.points, line.view.curve.gaps),
    })),
    ...(points.length === 0 ? [svg("path", { class: "steps", d: trace(checks, []) })] : []),
    ...checks.map((mark) => svg("circle", { class: "survey", cx: mark.x, cy: mark.y, r: 3.2 })),
    cursor,
  );
  followPointer(element, cursor, [...points, ...epochs, ...recoveries, ...faults, ...checks]);
}

/** A target is {x, y}, with its `tip` or else a point of a curve. */
export function followPointer(element, cursor, targets) {
  element.onpointermove = element.onpointerdown = (event) => {
    const target = nearest(targets, event, element, 40);
    for (const [name, value] of [["cx", target?.x], ["cy", target?.y], ["r", target && 6]]) {
      cursor.setAttribute(name, value ?? 0);
    }
    tooltip(event, ...(target ? (target.tip ?? describePoint(target)) : []));
  };
  element.onpointerleave = (event) => {
    cursor.setAttribute("r", 0);
    tooltip(event);
  };
}

/** The points that log axes can show. */
function plottable({ value: values, seconds, vectors, bytes }, along) {
  return values
    .map((value, i) => ({ value, seconds: seconds[i], vectors: vectors[i], bytes: bytes[i] }))
    .filter((point) => point.value > 0 && point[along] > 0);
}

/** An SVG path that is broken at every gap. A point on its own shows as a dot. */
function trace(points, gaps) {
  return points.map((point, i) => {
    const crosses = ([start, end]) => points[i - 1].seconds < end && point.seconds > start;
    const place = `${point.x.toFixed(1)},${point.y.toFixed(1)}`;
    return i === 0 || gaps.some(crosses) ? `M${place}h0` : `L${place}`;
  }).join("");
}

/** The value of a counter at a given time. */
function interpolate(curve, counter, seconds) {
  const next = curve.seconds.findIndex((time) => time >= seconds);
  if (next <= 0) return next === 0 ? 0 : (curve[counter].at(-1) ?? 0);
  const share = (seconds - curve.seconds[next - 1]) / (curve.seconds[next] - curve.seconds[next - 1]);
  return curve[counter][next - 1] + share * (curve[counter][next] - curve[counter][next - 1]);
}

/** Drop marks that would touch a later one. */
function spaced(marks) {
  const kept = [];
  for (const mark of marks.toReversed()) {
    const last = kept.at(-1);
    if (!last || Math.hypot(mark.x - last.x, mark.y - last.y) >= MIN_MARK_SPACING) kept.push(mark);
  }
  return kept;
}

const costs = ({ seconds, vectors, bytes }) => [
  duration(seconds),
  `${plural(vectors, "vector")}, ${size(bytes)}`,
];

function describePoint(point) {
  const kind = point.line.view.curve.kind === "accuracy" ? "Accuracy" : "Residual";
  return [`${kind} ${number(point.value)}`, point.line.name, ...costs(point)];
}
