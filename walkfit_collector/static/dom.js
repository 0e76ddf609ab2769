// Building the document. Text only ever enters it as text nodes, so no name can become markup.

export const byId = (id) => document.getElementById(id);

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value === null || value === undefined || value === false) continue;
    // The page's policy forbids style attributes, but allows styles that a script sets.
    if (name.startsWith("--")) element.style.setProperty(name, value);
    else element.setAttribute(name, value);
  }
  element.append(...children.flat().filter((child) => child !== null && child !== false));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Like replaceChildren, but what has not changed stays, and keeps its focus and selection. */
export function update(parent, ...children) {
  const wanted = children.flat().filter(Boolean).map((c) => (c instanceof Node ? c : new Text(c)));
  const present = [...parent.childNodes];
  wanted.forEach((node, i) => {
    const old = present[i];
    if (!old) parent.append(node);
    else if (!old.cloneNode().isEqualNode(node.cloneNode())) old.replaceWith(node);
    else if (!old.isEqualNode(node)) update(old, [...node.childNodes]);
  });
  for (const old of present.slice(wanted.length)) old.remove();
}

/** Fill a table. A column is {title, cell: (row) => content, class}. */
export function table(element, columns, rows) {
  const shown = columns.filter(Boolean);
  const head = shown.map((column) => html("th", { class: column.class, scope: "col" }, column.title));
  const cells = (row) => shown.map((column) => html("td", { class: column.class }, column.cell(row)));
  update(
    element,
    rows.length > 0 && html("thead", {}, html("tr", {}, head)),
    html("tbody", {}, rows.map((row) => html("tr", {}, cells(row)))),
  );
}

export const pill = (state, text = state.replace("-", " ")) =>
  html("span", { class: "pill", "data-state": state }, text);

/** One entry of a list of figures. `kind` is the class of its detail. */
export const figure = (name, value, detail, kind, attributes = {}) =>
  html("div", attributes, html("dt", {}, name), html("dd", {}, value), html("dd", { class: kind }, detail));

/** One entry of a legend. */
export const key = (shape, text, colour) =>
  html("li", {}, html("i", { class: `key ${shape}`, "--colour": colour }), html("bdi", {}, text));

/** Show a title and lines of text beside the pointer, or hide the tooltip if there are none. */
export function tooltip(event, title, ...lines) {
  const tip = byId("tooltip");
  tip.hidden = title === undefined;
  if (tip.hidden) return;
  update(tip, html("strong", {}, title), lines.filter(Boolean).map((line) => html("div", {}, line)));
  const { offsetWidth: width, offsetHeight: height } = tip;
  const left = Math.min(event.clientX + 14, document.documentElement.clientWidth - width - 8);
  const top = event.clientY > height + 20 ? event.clientY - height - 12 : event.clientY + 20;
  tip.style.translate = `${Math.max(8, left)}px ${top}px`;
}

/** The item of {x, y} nearest to the pointer in `element`, if one is within `reach` pixels. */
export function nearest(items, event, element, reach) {
  const box = element.getBoundingClientRect();
  let found = null;
  for (const item of items) {
    const distance = Math.hypot(box.left + item.x - event.clientX, box.top + item.y - event.clientY);
    if (distance <= reach) [found, reach] = [item, distance];
  }
  return found;
}
