// The fleet's status as its leader last sent it: each device's model, problems and certificate.

import { byId, figure, html, pill, update } from "./dom.js";
import { age, count, day, moment, plural } from "./format.js";

const MODEL_LABELS = { other: "not the latest", none: "no model" };
const MODEL_NOTES = {
  acknowledged: "It took the latest model, but cannot say what it holds",
  unknown: "It has not said what it holds",
};

const joined = (...parts) => parts.filter(Boolean).join(", ");

/** `fleet` is null if the leader has sent no status. */
export function drawFleet(fleet) {
  byId("fleet").hidden = !fleet;
  if (!fleet) return;
  const { stale, agents } = fleet;
  byId("fleet").classList.toggle("stale", stale);
  const part = agents.length < fleet.count ? `; the first ${count(agents.length)} are listed` : "";
  update(byId("fleet-note"), `${plural(fleet.count, "agent")}, as of ${age(fleet.age)} ago${part}`);
  byId("fleet-stale").hidden = !stale;
  update(
    byId("fleet-stale"),
    html("strong", {}, `No status for ${age(fleet.age)}.`),
    ` The leader may be gone. This is what it sent at ${moment(fleet.heard)}, and it may no longer be true.`,
  );
  byId("fleet-figures").hidden = stale;
  drawFleetFigures(fleet);
  byId("devices").hidden = agents.length === 0;
  update(byId("devices"), agents.map((agent) => deviceEntry(agent, stale)));
}

function drawFleetFigures({ count: total, models, away, with_problems: troubled, expiring, expired, agents }) {
  const some = (number, text) => number > 0 && `${count(number)} ${text}`;
  const lacking = models.other + models.none;
  const rest = joined(
    some(lacking, "without it"), some(models.acknowledged, "only acknowledged"), some(models.unknown, "unknown"),
  );
  const alarm = (raised) => ({ class: raised > 0 && "raised" });
  update(
    byId("fleet-figures"),
    figure("Hold the latest model", `${count(models.latest)} of ${count(total)}`, rest, null, alarm(lacking)),
    figure("With problems", count(troubled), "", null, alarm(troubled)),
    figure("Away", count(away), ""),
    (expiring + expired > 0 || agents.some((agent) => agent.certificate)) && figure(
      "Certificates to renew",
      count(expiring + expired),
      joined(some(expired, "expired"), some(expiring, "within 30 days")),
      null,
      alarm(expiring + expired),
    ),
  );
}

function deviceEntry(agent, stale) {
  const unlisted = agent.problem_count - agent.problems.length;
  const problems = [...agent.problems, ...(unlisted > 0 ? [`And ${count(unlisted)} more.`] : [])];
  return html(
    "li",
    {},
    html("bdi", { class: "device" }, agent.name),
    pill(agent.model, MODEL_LABELS[agent.model]),
    html("span", { class: "held" }, describeHeld(agent)),
    html("span", { class: "presence muted" }, describePresence(agent, stale)),
    html("span", { class: "certificate", "data-state": agent.certificate }, describeCertificate(agent)),
    problems.map((text) => html("p", { class: "problem" }, text)),
  );
}

function describeHeld({ model, target, rows, run, model_age: seconds }) {
  if (model === "none") return "";
  if (model in MODEL_NOTES) return html("span", { class: "muted" }, MODEL_NOTES[model]);
  const facts = [
    target && html("bdi", {}, target),
    rows !== null && plural(rows, "row"),
    seconds === null ? "age unknown" : `${age(seconds)} old`,
    run && html("bdi", { class: "muted" }, `run ${run}`),
  ];
  return facts.filter(Boolean).flatMap((fact) => [" · ", fact]).slice(1);
}

function describePresence({ connected, seconds }, stale) {
  if (stale) return connected ? "was connected" : "was away";
  if (connected) return "connected";
  return seconds === null ? "not seen" : `away for ${age(seconds)}`;
}

function describeCertificate({ certificate, certificate_expires: expires }) {
  const verb = { valid: "valid to", expiring: "expires", expired: "expired" }[certificate];
  return certificate ? `certificate ${verb} ${day(expires)}` : "";
}
