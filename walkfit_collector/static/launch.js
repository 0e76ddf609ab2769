// A job of several runs: who leads it, the age of its model, and its coefficients over time.

import { followPointer } from "./chart.js";
import { byId, figure, html, key, svg, update } from "./dom.js";
import { age, count, moment, number, plural } from "./format.js";

const COORDINATOR = "coordinator";

let trendsDrawn = null;

/** `launch` is null for a job of one run. */
export function drawLaunch(launch) {
  byId("launch").hidden = !launch;
  if (!launch) return;
  const { models, leader, leaders, now } = launch;
  const last = (fact) => models[fact].at(-1) ?? null;
  const made = last("made");
  const refits = last("number") ?? 0;
  const deputy = leader !== COORDINATOR && leader !== "";
  const since = leaders.length ? `since ${moment(leaders.at(-1).since)}` : "";
  const broad = { class: "broad" };
  update(
    byId("launch-figures"),
    figure("Model’s age", made ? age(now - made) : "–", made ? moment(made) : "none yet"),
    figure("Leader", html("bdi", {}, leader || "–"), deputy ? `a deputy, ${since}` : since, deputy && "alarm", broad),
    figure("Rows", count(last("rows") || null), made ? `at ${plural(last("agents"), "agent")}` : ""),
    launch.followed && figure("Refits", count(refits), refits ? `the last took ${plural(last("hops"), "hop")}` : "", null, broad),
  );
  byId("history").hidden = !launch.followed || !made;
  const drawing = JSON.stringify([launch.id, refits, leaders.at(-1), byId("trends").clientWidth]);
  if (!byId("history").hidden && drawing !== trendsDrawn) drawTrends(launch);
  trendsDrawn = byId("history").hidden ? null : drawing;
}

function drawTrends({ models, series, leaders }) {
  const caption = ({ term, value }) =>
    html("figcaption", {}, html("bdi", { title: term }, term), html("strong", {}, number(value.at(-1), 5)));
  const picture = ({ term }) => svg("svg", { class: "chart", role: "img", "aria-label": `${term} over time` });
  byId("trends").replaceChildren(...series.map((one) => html("figure", {}, caption(one), picture(one))));
  const [first, last] = [models.made[0], models.made.at(-1)];
  const deputised = leaders
    .map(({ since, name }, i) => ({ name, from: Math.max(since, first), to: leaders[i + 1]?.since ?? last }))
    .filter(({ name, from, to }) => name !== COORDINATOR && to > from);
  byId("trends").querySelectorAll("svg").forEach((chart, i) => drawTrend(chart, series[i], models, deputised));

  const total = models.number.at(-1) + 1;
  const part = models.made.length < total ? `${count(models.made.length)} of ` : "";
  update(byId("history-note"), `${part}${plural(total, "model")}, in the columns’ own units`);
  update(
    byId("history-legend"),
    key("line", "coefficient", "var(--series-0)"),
    series.some(({ error }) => error.at(-1) !== null) && key("wash", "± one standard error", "var(--series-0)"),
    deputised.length > 0 && key("wash", "a deputy led", "var(--series-1)"),
  );
}

/** A model holds until the next one, so the line goes in steps. It is broken where a model lacks the term. */
function drawTrend(element, { term, value: values, error: errors }, models, deputised) {
  const { width, height } = element.getBoundingClientRect();
  const box = { left: 56, right: Math.max(56, width - 4), top: 6, bottom: height - 20 };
  const points = values.flatMap((value, i) => (value === null ? [] : [{ i, value, error: errors[i] ?? 0 }]));
  if (points.length === 0) return;
  const low = Math.min(...points.map(({ value, error }) => value - error));
  const high = Math.max(...points.map(({ value, error }) => value + error));
  const [first, last] = [models.made[0], models.made.at(-1)];
  const x = linear(first, last, box.left, box.right);
  const y = linear(low, high, box.bottom, box.top);

  const steps = points.map(({ i, value, error }) => ({
    x: x(models.made[i]),
    y: y(value),
    end: x(models.made[i + 1] ?? last),
    top: y(value + error),
    bottom: y(value - error),
    joined: i > 0 && values[i - 1] !== null,
    tip: [
      `${term}: ${number(value, 5)}${error ? ` ± ${number(error)}` : ""}`,
      moment(models.made[i]),
      `${plural(models.rows[i], "row")} at ${plural(models.agents[i], "agent")}`,
      models.leader[i] && `led by ${models.leader[i]}`,
    ],
  }));
  if (first === last) for (const step of steps) [step.x, step.end] = [box.left, box.right];
  const line = steps.map((step) => `${step.joined ? "L" : "M"}${step.x},${step.y}H${step.end}`).join("");
  const band = steps.map((step) => `M${step.x},${step.top}H${step.end}V${step.bottom}H${step.x}z`).join("");

  // Enough digits to tell the two ends apart.
  const digits = Math.min(6, 2 + Math.max(0, Math.floor(Math.log10(Math.max(high, -low) / (high - low))) || 0));
  const level = (value) => [
    svg("line", { class: "grid", x1: box.left, x2: box.right, y1: y(value), y2: y(value) }),
    svg("text", { x: box.left - 6, y: y(value) + 4, "text-anchor": "end" }, number(value, Math.max(3, digits))),
  ];
  const time = (at, place, anchor) => svg("text", { x: place, y: height - 4, "text-anchor": anchor }, moment(at));
  const wash = ({ from, to }) =>
    svg("rect", { class: "deputy", x: x(from), width: x(to) - x(from), y: box.top, height: box.bottom - box.top });
  const cursor = svg("circle", { class: "cursor", r: 0 });
  element.replaceChildren(
    ...deputised.map(wash),
    ...[...new Set([low, high])].flatMap(level),
    time(first, box.left, "start"),
    ...(last > first ? [time(last, box.right, "end")] : []),
    svg("path", { class: "band", d: band }),
    svg("path", { class: "curve", "--colour": "var(--series-0)", d: line }),
    cursor,
  );
  followPointer(element, cursor, steps);
}

/** A map from values to pixels. Anything outside lands on the nearer end, and a single value in the middle. */
function linear(low, high, from, to) {
  const share = (value) => (high > low ? Math.min(1, Math.max(0, (value - low) / (high - low))) : 0.5);
  return (value) => Math.round(10 * (from + share(value) * (to - from))) / 10;
}
