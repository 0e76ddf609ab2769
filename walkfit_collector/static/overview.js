// The top of the page: the run's name, its figures and its curves.

import { drawChart } from "./chart.js";
import { byId, figure, html, key, pill, update } from "./dom.js";
import { count, duration, moment, number, pause, plural, size } from "./format.js";

const MODELS = {
  squared: "Linear regression",
  logistic: "Logistic regression",
  poisson: "Poisson regression",
  multinomial: "Multinomial regression",
};
const MEASURES = {
  accuracy: ["Accuracy", "The agents’ mean distance from the optimum, as a share of that at the start"],
  residual: ["Residual", "The agents’ disagreement, as the optimum is not known. Only surveys measure error"],
  surveys: ["Error estimate", "The relative distance from the optimum, at each survey"],
};

/** `launch` is null for a job of one run. With `pinned`, the page stays on this run as others come. */
export function drawHeading(view, { launch, pinned, fleet }) {
  const untitled = view.loss === "objective" ? "The minimum of the agents’ objectives" : `Run ${view.id}`;
  const title = view.target ? `${MODELS[view.loss] ?? "A model"} of ${view.target}` : untitled;
  document.title = `${title} · walkfit`;
  update(byId("title"), title);
  const states = pause(view) === "silent" ? ["silent"] : [view.status, pause(view)];
  if (launch?.followed && launch.series.length > 0) {
    const trouble = launch.status === "following" && view.status !== "converged" && !pinned;
    states.splice(0, 2, launch.status, trouble && (pause(view) ?? view.status));
  }
  if (fleet?.stale && launch?.status === "following") states.push("stale");
  update(byId("status"), states.filter(Boolean).map((state) => pill(state)));
  const facts = [
    view.algorithm.toUpperCase(),
    view.walks > 0 && plural(view.walks, "walk"),
    view.epoch !== null && `epoch ${view.epoch}`,
    view.direct_steps > 0 && plural(view.direct_steps, "direct step"),
    `began ${moment(view.began)}`,
    `run ${view.id}`,
  ].filter(Boolean);
  update(byId("subtitle"), launch ? `${launch.followed ? "Followed job" : "Job"} ${launch.id}` : facts.join(" · "));
  byId("about-run").hidden = !launch;
  if (launch) {
    const back = html("a", { href: `#${new URLSearchParams({ launch: launch.id })}` }, "follow the latest");
    const heading = html("strong", {}, pinned ? "The chosen run" : "The latest run");
    update(byId("about-run"), heading, ` · ${[view.status, ...facts].join(" · ")}`, pinned && [" · ", back]);
  }
  const reason = whyNotConverged(view);
  drawFailedRefit(launch);
  byId("reason").hidden = !reason || view.status === "converged" || view.id === launch?.failed_refit?.run;
  update(byId("reason"), reason);
  drawWaiting(view);
  byId("warnings").hidden = view.warnings.length === 0;
  update(byId("warnings"), view.warnings.map((text) => html("li", {}, html("strong", {}, "Warning "), text)));
}

/** The notice stays while the next refit is under way, until one makes a model. */
function drawFailedRefit(launch) {
  const failed = launch?.failed_refit;
  byId("failed-refit").hidden = !failed;
  if (!failed) return;
  const [made, rows] = [launch.models.made.at(-1), launch.models.rows.at(-1)];
  const verb = failed.status === "not-converged" ? "did not converge" : failed.status;
  const fitted = rows ? `, fitted on ${plural(rows, "row")}` : "";
  update(
    byId("failed-refit"),
    html("p", {}, html("strong", {}, `The last ${made ? "refit" : "fit"} ${verb}. `), failed.reason),
    made && html("p", { class: "muted" }, `The last good model still stands. It is from ${moment(made)}${fitted}.`),
  );
}

function whyNotConverged(view) {
  if (view.status === "superseded") return "This run lost its leader, and the job went on in another.";
  return pause(view) === "silent" ? `No telemetry has come since ${moment(view.heard)}.` : view.reason;
}

function drawWaiting({ awaited, waiting_for: named, silent, heard }) {
  byId("waiting").hidden = awaited === 0;
  const line = ({ name, since, connected }) => html(
    "li",
    {},
    html("bdi", {}, name),
    html("span", { class: "muted" }, ` ${connected ? "at work" : "away"}, awaited since ${moment(since)}`),
  );
  const unnamed = awaited - named.length;
  const rest = named.length > 0 && unnamed > 0 && html("li", { class: "muted" }, `and ${count(unnamed)} more`);
  update(
    byId("waiting"),
    html("strong", {}, `Waiting for ${plural(awaited, "agent")}`),
    silent && html("span", { class: "muted" }, `, as last heard at ${moment(heard)}`),
    html("ul", {}, named.map(line), rest),
  );
}

export function drawFigures({ totals, agents, error, tolerance, seconds }) {
  const absent = ["down", "silent", "left-out"]
    .map((state) => [agents.filter((agent) => agent.state === state).length, state])
    .filter(([total]) => total > 0)
    .map((part) => part.join(" ").replace("-", " "))
    .join(", ");
  const hopsPer = (divisor, unit) =>
    divisor && totals.hops ? `${count(Math.round(totals.hops / divisor))} ${unit}` : "";
  const relayed = totals.relayed_bytes ? `, ${size(totals.relayed_bytes)} relayed` : "";
  update(
    byId("figures"),
    figure("Error estimate", number(error), tolerance ? `tolerance ${number(tolerance, 1)}` : ""),
    figure("Agents", count(agents.length), absent || (agents.length ? "all up" : ""), absent ? "alarm" : null),
    figure("Hops", count(totals.hops), hopsPer(agents.length, "per agent")),
    figure("Vectors", count(totals.vectors), "between agents"),
    figure("Traffic", size(totals.bytes), `+ ${size(totals.control_bytes)} control${relayed}`),
    figure("Time", duration(seconds), hopsPer(seconds, "hops/s")),
  );
}

/** `series` is the run that is shown, followed by those laid over it. `unit` is "vectors" or "bytes". */
export function drawCurves(series, unit) {
  const { view } = series[0];
  const sampled = (one) => one.view.curve.value.length > 0;
  const [measure, definition] = MEASURES[series.some(sampled) ? view.curve.kind : "surveys"];
  // Where no token has walked, nothing has passed between agents to plot against.
  byId("communication").hidden = series.every((one) => one.view.epoch === null && !sampled(one));
  update(byId("measure"), measure);
  update(byId("definition"), definition);
  for (const button of byId("units").children) button.setAttribute("aria-pressed", button.value === unit);
  drawChart(byId("by-communication"), series, unit);
  drawChart(byId("by-time"), series, "seconds");

  const curveKey = ({ view: { curve }, name, colour }) => {
    if (curve.kind !== view.curve.kind) return key("dashes", `${name} (${curve.kind})`, colour);
    return key("line", series.length > 1 ? name : curve.kind, colour);
  };
  const recoveries = view.incidents.filter((incident) => incident.kind === "agent-up").length;
  update(
    byId("curve-legend"),
    series.some(sampled) && series.map(curveKey),
    view.surveys.length > 0 && key("ring", "survey’s error estimate", "var(--ink)"),
    view.tolerance && key("dashes", "tolerance", "var(--up)"),
    view.epochs.length > 0 && key("tick", "epoch"),
    view.incidents.length > recoveries && key("fault", "fault"),
    recoveries > 0 && key("recovery", "agent up"),
    view.curve.gaps.length > 0 && key("gap", "no telemetry"),
  );
}
