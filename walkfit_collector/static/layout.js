// Where the agents go. A layout depends only on the graph, so that a reload gives the same picture.

const MAX_SPACED_AGENTS = 400;
const STRESS_ROUNDS = 30;

/** {shape, places}, with one [x, y] for each of `total` agents. A link is [agent, agent, ...]. */
export function layOut(total, links) {
  if (total > MAX_SPACED_AGENTS) return { shape: "disc", places: disc(total) };
  // In a dense graph all agents are about equally far apart, so there is no shape to find.
  const dense = links.length > Math.min(6 * total, (total * (total - 1)) / 5);
  if (total < 6 || dense || links.length === 0) return { shape: "circle", places: circle(total) };
  return { shape: "free", places: levelled(stress(distances(total, links))) };
}

const around = (angle, radius) => [radius * Math.sin(angle), -radius * Math.cos(angle)];

const circle = (total) => Array.from({ length: total }, (_, i) => around((2 * Math.PI * i) / total, 1));

/** Points on a golden-angle spiral, which fill a disc evenly. */
const disc = (total) =>
  Array.from({ length: total }, (_, i) => around(i * Math.PI * (3 - Math.sqrt(5)), Math.sqrt(i + 0.5)));

/** [i, j, hops] for every pair. Agents with no path between them are set at the graph's diameter. */
function distances(total, links) {
  const neighbours = Array.from({ length: total }, () => []);
  for (const [a, b] of links) {
    neighbours[a].push(b);
    neighbours[b].push(a);
  }
  const pairs = [];
  let diameter = 1;
  for (let i = 0; i < total; i++) {
    const hops = new Map([[i, 0]]);
    for (const [agent, distance] of hops) {
      diameter = Math.max(diameter, distance);
      for (const next of neighbours[agent]) if (!hops.has(next)) hops.set(next, distance + 1);
    }
    for (let j = 0; j < i; j++) pairs.push([i, j, hops.get(j)]);
  }
  return { total, diameter, pairs: pairs.map(([i, j, hops]) => [i, j, hops ?? diameter]) };
}

/** Distances on the page that follow those in the graph, by stochastic gradient descent on the stress. */
function stress({ total, diameter, pairs }) {
  let seed = 1;
  const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
  const places = Array.from({ length: total }, () => [random(), random()]);
  for (let round = 0; round < STRESS_ROUNDS; round++) {
    const step = diameter ** 2 * (0.05 / diameter ** 2) ** (round / (STRESS_ROUNDS - 1));
    for (let k = pairs.length - 1; k >= 0; k--) {
      const drawn = Math.floor(random() * (k + 1));
      [pairs[k], pairs[drawn]] = [pairs[drawn], pairs[k]];
      const [i, j, hops] = pairs[k];
      const dx = places[i][0] - places[j][0];
      const dy = places[i][1] - places[j][1];
      const length = Math.hypot(dx, dy) || 1e-9;
      const pull = (Math.min(1, step / hops ** 2) * (length - hops)) / (2 * length);
      places[i][0] -= pull * dx;
      places[i][1] -= pull * dy;
      places[j][0] += pull * dx;
      places[j][1] += pull * dy;
    }
  }
  return places;
}

/** Rotate the layout so that its long axis lies across the page. */
function levelled(places) {
  const mean = (term) => places.reduce((sum, place) => sum + term(...place), 0) / places.length;
  const [cx, cy] = [mean((x) => x), mean((_, y) => y)];
  const angle = Math.atan2(
    2 * mean((x, y) => (x - cx) * (y - cy)),
    mean((x, y) => (x - cx) ** 2 - (y - cy) ** 2),
  ) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return places.map(([x, y]) => [x * cos + y * sin, y * cos - x * sin]);
}
