// The graph of agents, on a canvas because it may have ten thousand links.

import { byId, key, nearest, tooltip, update } from "./dom.js";
import { compact, count, plural } from "./format.js";
import { labels } from "./labels.js";
import { layOut } from "./layout.js";

const MAX_NAMED_AGENTS = 16;
const MAX_NAMED_FAULTS = 6;
const MAX_BOLD_LINKS = 600;
const BUSIEST_LINKS = 80;

// Agents keep their places when the links change after a fault.
let placed = { identity: null };

export function drawTopology(view) {
  const { agents, graph } = view;
  // A graph of only the agents that were awake changes with every epoch, so it cannot set the layout.
  const present = agents.filter((agent) => !agent.down && agent.state !== "left-out");
  const whole = graph.count > 0 && graph.members >= present.length;
  const identity = JSON.stringify([view.launch, whole, agents.map((agent) => agent.name)]);
  if (placed.identity !== identity) {
    const names = labels(agents.map((agent) => agent.name));
    placed = { identity, names, ...layOut(agents.length, whole ? graph.links : []) };
  }
  const relayed = new Set(graph.relayed.map((place) => graph.links[place]));

  const canvas = byId("topology");
  const scene = { ...arrange(view, canvas), relayed };
  const pen = penFor(canvas);
  const crowded = graph.links.length > MAX_BOLD_LINKS;
  if (crowded) drawHaze(pen, scene, graph.links);
  drawLinks(pen, scene, crowded ? busiest(graph.links, BUSIEST_LINKS) : graph.links, scene.colour("link"));
  drawAgents(pen, scene);

  let picture = null;
  let pointed = null;
  const point = (event, node) => {
    tooltip(event, ...(node ? describeAgent(node, graph) : []));
    if (node === pointed) return;
    pointed = node;
    picture ??= pen.getImageData(0, 0, canvas.width, canvas.height);
    pen.putImageData(picture, 0, 0);
    if (!node) return;
    drawLinks(pen, scene, linksOf(node, graph), scene.colour("series-1"));
    drawAgents(pen, scene);
  };
  canvas.onpointermove = canvas.onpointerdown = (event) =>
    point(event, nearest(scene.nodes, event, canvas, 28));
  canvas.onpointerleave = (event) => point(event, null);

  update(byId("topology-note"), describeGraph(view));
  const emphasised = crowded ? `the ${BUSIEST_LINKS} busiest links` : "link traffic";
  const has = (state) => agents.some((agent) => agent.state === state);
  update(
    byId("topology-legend"),
    scene.mostVisits > 0 &&
      key(scene.spoke ? "spoke" : "dot", `visits, up to ${count(scene.mostVisits)}`, "var(--series-0)"),
    graph.count > 0 &&
      key("line", `${emphasised}, up to ${plural(scene.mostTraffic, "vector")}`, "var(--link)"),
    relayed.size > 0 && key("dashes", "relayed by the coordinator", "var(--link)"),
    has("down") && key("dot", "down", "var(--down)"),
    has("left-out") && key("dot", "left out", "var(--muted)"),
    has("silent") && key("ring", "silent", "var(--silent)"),
  );
}

function describeGraph({ agents, graph, epoch, status }) {
  const fleet = plural(agents.length, "agent");
  if (epoch === null && graph.count === 0) {
    return `${fleet}; no links, as ${status === "running" ? "no epoch has opened" : "the run had no epoch"}`;
  }
  const relayed = graph.relayed_count > 0 && `${count(graph.relayed_count)} relayed`;
  const drawn = graph.links.length < graph.count && `${count(graph.links.length)} drawn`;
  const notes = [relayed, drawn].filter(Boolean).join(", ");
  const links = plural(graph.count, "link") + (notes && ` (${notes})`);
  const some = graph.members > 0 && graph.members < agents.length;
  return `${fleet}, ${links}${some ? ` among the ${count(graph.members)} in the last epoch` : ""}`;
}

/** Sizes and places in pixels. On a crowded circle visits are spokes, and elsewhere the area of a dot. */
function arrange({ agents, graph }, canvas) {
  const { width, height } = canvas.getBoundingClientRect();
  const named = agents.length <= MAX_NAMED_AGENTS;
  const mostVisits = Math.max(0, ...agents.map((agent) => agent.visits));
  const spoked = placed.shape === "circle" && agents.length > 40 && mostVisits > 0;
  const spoke = spoked ? Math.min(width, height) * 0.09 : 0;
  const margin = named ? { x: 56, y: 42 } : { x: 14 + spoke, y: 14 + spoke };
  const [xs, ys] = [0, 1].map((axis) => placed.places.map((place) => place[axis]));
  const [[left, right], [top, bottom]] = [xs, ys].map((values) => [Math.min(...values), Math.max(...values)]);
  const zoom = Math.min(
    (width - 2 * margin.x) / (right - left || 1),
    (height - 2 * margin.y) / (bottom - top || 1),
  );
  const room = placed.shape === "circle"
    ? (Math.PI * zoom) / agents.length
    : Math.min(width, height) / Math.sqrt(agents.length) / (placed.shape === "disc" ? 2.4 : 5.5);
  const largest = Math.max(1, Math.min(named ? 20 : 11, 0.85 * room));
  const style = getComputedStyle(canvas);
  const nodes = agents.map((agent, index) => {
    const share = mostVisits ? agent.visits / mostVisits : 0.5;
    const radius = spoke ? largest : largest * Math.max(named ? 0.7 : 0.35, Math.sqrt(share));
    return {
      ...agent,
      index,
      label: placed.names[index],
      share,
      radius: agent.state === "up" ? radius : Math.max(radius, Math.min(5, 2 * largest)),
      x: width / 2 + (xs[index] - (left + right) / 2) * zoom,
      y: height / 2 + (ys[index] - (top + bottom) / 2) * zoom,
    };
  });
  return {
    nodes, named, spoke, width, height, mostVisits,
    mostTraffic: Math.max(0, ...graph.links.map((link) => link[2])),
    font: style.fontFamily,
    colour: (name) => style.getPropertyValue(`--${name}`),
  };
}

function penFor(canvas) {
  const { width, height } = canvas.getBoundingClientRect();
  canvas.width = Math.max(1, Math.round(width * devicePixelRatio));
  canvas.height = Math.max(1, Math.round(height * devicePixelRatio));
  const pen = canvas.getContext("2d", { willReadFrequently: true });
  pen.scale(devicePixelRatio, devicePixelRatio);
  return pen;
}

/** Many links are equally busy. Scrambling the ties keeps the first agents from seeming special. */
function busiest(links, wanted) {
  const scramble = ([a, b]) => (a * 7919 + b * b * 104729) % 1009;
  return links.toSorted((p, q) => q[2] - p[2] || scramble(p) - scramble(q)).slice(0, wanted);
}

function drawLine(pen, from, to) {
  pen.beginPath();
  pen.moveTo(from.x, from.y);
  pen.lineTo(to.x, to.y);
  pen.stroke();
}

/** Every link, faintly. The fading comes afterwards, as such faint strokes would round to other colours. */
function drawHaze(pen, { nodes, width, height, colour }, links) {
  Object.assign(pen, { strokeStyle: colour("link"), lineWidth: 0.6 });
  pen.globalAlpha = Math.max(0.08, 400 / links.length);
  for (const [a, b] of links) drawLine(pen, nodes[a], nodes[b]);
  Object.assign(pen, { globalCompositeOperation: "destination-out", globalAlpha: 0.75 });
  pen.fillRect(0, 0, width, height);
  Object.assign(pen, { globalCompositeOperation: "source-over", globalAlpha: 1 });
}

/** Width and darkness show traffic. A relayed link is dashed. */
function drawLinks(pen, { nodes, mostTraffic, relayed }, links, colour) {
  const room = Math.min(1, 20 / links.length);
  pen.strokeStyle = colour;
  for (const link of links) {
    const [a, b, vectors] = link;
    pen.setLineDash(relayed.has(link) ? [6, 5] : []);
    const weight = vectors / (mostTraffic || 1);
    pen.globalAlpha = relayed.has(link) ? 0.4 + 0.4 * room : 0.25 + (0.2 + 0.25 * room) * weight;
    pen.lineWidth = 0.7 + (0.3 + 3 * room) * weight;
    drawLine(pen, nodes[a], nodes[b]);
  }
  pen.setLineDash([]);
  pen.globalAlpha = 1;
}

function drawAgents(pen, scene) {
  const { nodes, named, spoke, width, height, colour } = scene;
  const [ink, paper] = [colour("ink"), colour("card")];
  const colours = {
    up: colour("series-0"), down: colour("down"), silent: colour("silent"), "left-out": colour("muted"),
  };
  const troubled = nodes.filter((node) => node.state !== "up");
  pen.textAlign = "center";
  pen.textBaseline = "middle";
  for (const node of [...nodes.filter((one) => one.state === "up"), ...troubled]) {
    pen.strokeStyle = pen.fillStyle = colours[node.state];
    if (spoke) {
      const [dx, dy] = [node.x - width / 2, node.y - height / 2];
      const reach = (spoke * node.share) / Math.hypot(dx, dy);
      pen.lineWidth = Math.min(node.radius * 1.3, 5);
      drawLine(pen, node, { x: node.x + dx * reach, y: node.y + dy * reach });
      if (node.state === "up") continue;
    }
    pen.beginPath();
    pen.arc(node.x, node.y, node.radius, 0, 2 * Math.PI);
    if (node.state === "silent") pen.fillStyle = paper;
    else pen.strokeStyle = paper;
    pen.lineWidth = Math.min(2, node.radius / 2.5);
    pen.fill();
    if (node.radius > 3 || node.state === "silent") pen.stroke();
    if (named && scene.mostVisits > 0) {
      pen.font = `600 ${node.radius > 16 ? 11 : 10}px ${scene.font}`;
      pen.fillStyle = node.state === "silent" ? ink : paper;
      pen.fillText(compact(node.visits), node.x, node.y + 0.5, 2 * node.radius - 4);
    }
  }
  const taken = named ? nodes.map(({ x, y, radius }) => ({ x, y, across: radius, down: radius })) : [];
  for (const node of named ? nodes : troubled.length <= MAX_NAMED_FAULTS ? troubled : []) {
    drawName(pen, scene, node, node.state === "up" ? ink : colours[node.state], taken);
  }
}

/** The area that two boxes share. A box is its centre, and how far it reaches across and down. */
const overlap = (a, b) =>
  Math.max(0, a.across + b.across - Math.abs(a.x - b.x)) * Math.max(0, a.down + b.down - Math.abs(a.y - b.y));

/** Place a label where it overlaps least with `taken`, preferably away from the centre or any spokes. */
function drawName(pen, { width, height, spoke, font, colour }, node, ink, taken) {
  const text = node.state === "up" ? node.label : `${node.label} (${node.state.replace("-", " ")})`;
  pen.font = `500 12px ${font}`;
  const across = pen.measureText(text).width / 2 + 2;
  const dx = node.x >= width / 2 ? 1 : -1;
  const dy = (node.y >= height / 2 !== Boolean(spoke) ? 1 : -1) * (node.radius + 11);
  const [shifted, beside] = [dx * (across - node.radius), dx * (across + node.radius + 3)];
  const boxes = [[0, dy], [shifted, dy], [beside, 0], [shifted, -dy], [-beside, 0], [0, -dy]].map(([x, y]) => ({
    x: Math.min(width - across, Math.max(across, node.x + x)),
    y: Math.min(height - 8, Math.max(8, node.y + y)),
    across,
    down: 7,
  }));
  const covered = boxes.map((box) => taken.reduce((sum, other) => sum + overlap(box, other), 0));
  taken.push(boxes[covered.indexOf(Math.min(...covered))]);
  const { x, y } = taken.at(-1);
  Object.assign(pen, { strokeStyle: colour("card"), fillStyle: ink, lineWidth: 4, lineJoin: "round" });
  pen.strokeText(text, x, y);
  pen.fillText(text, x, y);
}

const linksOf = (node, graph) => graph.links.filter(([a, b]) => a === node.index || b === node.index);

const describeAgent = (node, graph) => [
  node.name,
  node.state !== "up" && node.state.replace("-", " "),
  `${plural(node.visits, "visit")}, ${plural(node.vectors, "vector")} sent`,
  graph.links.length === graph.count && plural(linksOf(node, graph).length, "link"),
];
