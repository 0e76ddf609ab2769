// The tables of coefficients, agents, faults and runs.

import { byId, html, pill, table, update } from "./dom.js";
import { count, describeIncident, duration, moment, number, pause, plural, size } from "./format.js";

const MAX_AGENT_ROWS = 300;

const nameCell = (text) => html("bdi", { class: "name", title: text }, text);

/** A bar over part of a cell, between two shares of its width. */
const bar = (from, to, kind) =>
  html("div", { class: `meter ${kind}`, "--from": from.toFixed(3), "--to": to.toFixed(3) });

/** `result` is what to call the coefficients if they are final. */
export function drawCoefficients({ coefficients: { terms, final, count: total }, status }, result) {
  const largest = Math.max(0, ...terms.map((term) => Math.abs(term.standardised))) || 1;
  const effect = ({ standardised }) => {
    if (standardised === null) return "";
    const end = 0.5 + standardised / largest / 2;
    return bar(Math.min(0.5, end), Math.max(0.5, end), standardised < 0 ? "signed negative" : "signed");
  };
  table(byId("coefficients"), [
    { title: "Term", cell: (term) => nameCell(term.term) },
    { title: "Value", class: "number", cell: (term) => number(term.value, 5) },
    terms.some((term) => term.standard_error !== null) &&
      { title: "Std. error", class: "number muted", cell: (term) => number(term.standard_error, 3) },
    { title: "Standardised", class: "graphic", cell: effect },
  ], terms);
  const source = final ? result : "At the last survey";
  const part = terms.length < total ? `; the ${count(terms.length)} largest of ${count(total)}` : "";
  const none = status === "running" ? "None yet" : "None were recorded";
  update(byId("coefficients-note"), terms.length ? `${source}, in the columns’ own units${part}` : none);
}

export function drawAgentTable({ agents }) {
  const inState = (state) => agents.filter((agent) => agent.state === state);
  const states = ["down", "silent", "left-out", "up"].filter((state) => inState(state).length);
  const most = Math.max(1, ...agents.map((agent) => agent.visits));
  table(byId("agents"), [
    { title: "Agent", cell: (agent) => nameCell(agent.name) },
    { title: "State", cell: (agent) => pill(agent.state) },
    { title: "Rows", class: "number optional", cell: (agent) => count(agent.rows) },
    { title: "Sent", class: "number optional", cell: (agent) => size(agent.bytes) },
    { title: "Visits", class: "number", cell: (agent) => count(agent.visits) },
    { title: "", class: "graphic optional", cell: (agent) => bar(0, agent.visits / most, "") },
  ], states.flatMap(inState).slice(0, MAX_AGENT_ROWS));
  const tally = states.map((state) => `${count(inState(state).length)} ${state.replace("-", " ")}`).join(", ");
  const part = agents.length > MAX_AGENT_ROWS ? `; the first ${MAX_AGENT_ROWS} are listed` : "";
  update(byId("agents-note"), agents.length ? tally + part : "None yet");
}

export function drawIncidents({ incidents, curve }) {
  const rows = [
    ...incidents.map((incident) => ({
      seconds: incident.seconds,
      shape: incident.kind === "agent-up" ? "recovery" : "fault",
      text: describeIncident(incident),
    })),
    ...curve.gaps.map(([start, end]) => (
      { seconds: start, shape: "gap", text: `No telemetry for ${duration(end - start)}` }
    )),
  ].sort((a, b) => b.seconds - a.seconds);
  table(byId("incidents"), [
    { title: "Time", class: "number narrow", cell: (row) => duration(row.seconds) },
    { title: "Event", class: "prose", cell: (row) => [html("i", { class: `key ${row.shape}` }), row.text] },
  ], rows);
  update(byId("incidents-note"), `${plural(rows.length, "event")}, newest first`);
  byId("incidents-card").hidden = rows.length === 0;
  byId("agents-card").classList.toggle("wide", rows.length === 0);
}

/** One row for each job, and for each run of the job that is shown. `series` is what is plotted. */
export function drawRuns(runs, series, { downloads }) {
  const ofJob = ({ launch }) => runs.filter((run) => run.launch === launch);
  const several = (run) => run.followed || ofJob(run).length > 1;
  const jobs = runs.filter((run) => run === (ofJob(run).find((each) => each.shown) ?? ofJob(run)[0]));
  const { view } = series[0];
  const siblings = several(view) ? ofJob(view).filter((run) => run.leader || run.shown) : [];
  listRuns(byId("runs"), jobs, series, downloads, (run) => (several(run) ? "launch" : "run"));
  listRuns(byId("siblings"), siblings, series, downloads, () => "run");
  byId("siblings-card").hidden = siblings.length === 0;
  update(byId("runs-note"), jobs.length > 1 ? "Tick a run to lay its curve over this one’s" : "");
}

/** `linked` says whether a row leads to its "run" or its "launch". */
function listRuns(element, runs, series, downloads, linked) {
  const colourOf = (run) => series.find((one) => one.view.id === run.id)?.colour;
  const isShown = (run) => run.id === series[0].view.id;
  const overlay = (run) => html("button", {
    class: "overlay",
    "data-overlay": run.id,
    "aria-label": `Overlay ${run.id}`,
    "aria-pressed": String(Boolean(colourOf(run))),
    disabled: isShown(run) && "",
    "--colour": colourOf(run),
  });
  const name = (run) => (linked(run) === "launch" ? run.launch : run.id);
  const address = (run) => `#${new URLSearchParams({ [linked(run)]: name(run) })}`;
  const label = (run) => nameCell(name(run).replace(`${run.launch}-`, "…"));
  const link = (run) => html("a", { href: address(run), "aria-current": isShown(run) }, label(run));
  const log = (run, type) =>
    html("a", { href: `runs/${encodeURIComponent(run.id)}.${type}`, download: "" }, type.toUpperCase());
  table(element, [
    { title: "Plot", class: "narrow", cell: overlay },
    { title: "Run", cell: link },
    { title: "Status", cell: (run) => pill(pause(run) ?? run.status) },
    { title: "Began", class: "muted optional", cell: (run) => moment(run.began) },
    runs.some((run) => run.id !== run.launch) && { title: "Leader", cell: (run) => nameCell(run.leader) },
    { title: "Algorithm", cell: (run) => run.algorithm || "–" },
    { title: "Agents", class: "number", cell: (run) => count(run.fleet_size) },
    { title: "Walks", class: "number", cell: (run) => count(run.walks) },
    { title: "Vectors", class: "number", cell: (run) => count(run.totals.vectors) },
    { title: "Time", class: "number", cell: (run) => duration(run.seconds) },
    { title: "Error", class: "number", cell: (run) => number(run.error) },
    downloads && { title: "Log", class: "number", cell: (run) => [log(run, "csv"), " ", log(run, "json")] },
  ], runs);
}
