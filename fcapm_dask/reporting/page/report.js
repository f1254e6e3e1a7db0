// The tables of stocks and the plots of one stock. Users' text enters only through textContent,
// and never reaches plotly, which reads its labels as HTML.
"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const ROWS_SHOWN = 1000; // more make sorting sluggish

function add(parent, tag, text, className) {
  const element = parent.appendChild(document.createElement(tag));
  if (text !== undefined) element.textContent = text;
  if (className) element.className = className;
  return element;
}

function sortableTable(holder, { columns, rows }) {
  const table = add(holder, "table");
  const head = add(table, "thead");
  if (columns.some((column) => column.group)) {
    const groups = add(head, "tr");
    for (const { group } of columns) {
      if (groups.lastChild?.textContent === group) groups.lastChild.colSpan += 1;
      else add(groups, "th", group, "group");
    }
  }
  const headings = add(head, "tr");
  const body = add(table, "tbody");
  const fill = () => {
    body.replaceChildren();
    for (const row of rows.slice(0, ROWS_SHOWN)) {
      const line = add(body, "tr");
      add(add(line, "td", "", "text"), "button", row[0]).onclick = () => {
        byId("search").value = row[0];
        search();
        byId("search").scrollIntoView();
      };
      row.slice(1).forEach((value, index) => {
        const { digits } = columns[index + 1];
        if (digits === null) add(line, "td", value ?? "", "text");
        else add(line, "td", value === null ? "–" : value.toFixed(digits).replace("-", "−"));
      });
    }
  };
  columns.forEach(({ label, digits }, index) => {
    const heading = add(headings, "th", "", digits === null ? "text" : "");
    add(heading, "button", label).onclick = () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of headings.children) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      rows.sort(({ [index]: a }, { [index]: b }) => {
        if (a === null || b === null) return (a === null) - (b === null);
        return sign * (digits === null ? a.localeCompare(b) : a - b);
      });
      fill();
    };
  });
  fill();
  if (rows.length > ROWS_SHOWN) {
    const note = `Shown are the first ${ROWS_SHOWN} of ${rows.length} stocks in the chosen order.`;
    holder.after(add(holder, "p", note, "note"));
  }
}

// Each line or surface is packed as its least and greatest value (float32) and a byte a point.
async function unpack(text) {
  const bytes = Uint8Array.from(atob(text), (sign) => sign.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  const view = new DataView(await new Response(stream).arrayBuffer());
  let at = 0;
  return (points) => {
    const least = view.getFloat32(at, true);
    const step = (view.getFloat32(at + 4, true) - least) / 254;
    const codes = new Uint8Array(view.buffer, at + 8, points);
    at += 8 + points;
    return Array.from(codes, (code) => (code === 255 ? null : least + step * code));
  };
}

function axis(title, { labels, ticks }) {
  const categories = { type: "category", categoryorder: "array", categoryarray: labels };
  return { title: { text: title, standoff: 6 }, ...categories, tickvals: ticks, tickangle: 0, showgrid: false };
}

function plot(holder, title, traces, layout) {
  const look = {
    title: { text: title, font: { size: 13 } },
    font: { size: 11, color: "#1b1f24" },
    margin: { l: 58, r: 22, t: 36, b: 44 },
  };
  const config = { displayModeBar: false, responsive: true };
  return Plotly.newPlot(add(holder, "div"), traces, { ...look, ...layout }, config);
}

function plotSurface(model, values) {
  const { labels } = data.axes.surface;
  const z = labels.map((_, v) => labels.map((_, u) => values[u * labels.length + v]));
  const sizes = values.filter(Boolean).map(Math.abs).sort((a, b) => a - b);
  const limit = sizes[Math.floor(0.99 * (sizes.length - 1))] || 1;
  const trace = {
    x: labels, y: labels, z,
    colorscale: data.colours,
    colorbar: { thickness: 10, outlinewidth: 0 },
    hovertemplate: "u %{x}, v %{y}: β %{z:.3g}<extra></extra>",
  };
  const axes = {
    xaxis: axis("Market's time u", data.axes.surface),
    yaxis: axis("Stock's time v", data.axes.surface),
  };
  if (!byId("solid").checked) {
    const map = { ...trace, type: "heatmap", zmin: -limit, zmax: limit };
    return plot(byId("surfaces"), model, [map], axes);
  }
  const scene = {
    ...axes,
    zaxis: { title: { text: "β" } },
    aspectmode: "cube",
    camera: { eye: { x: 1.2, y: -1.9, z: 1 }, center: { x: 0, y: 0, z: -0.25 } },
  };
  const solid = { ...trace, type: "surface", cmin: -limit, cmax: limit, showscale: false };
  return plot(byId("surfaces"), model, [solid], { scene, margin: { l: 0, r: 0, t: 30, b: 0 } });
}

function plotLines({ title, along, models }, next) {
  const { labels, name } = data.axes[along];
  const traces = models
    .map((model) => ({ x: labels, y: next(labels.length), name: model, line: data.lines[model] }))
    .filter(({ y }) => y.some((value) => value !== null))
    .map((trace) => ({ ...trace, mode: "lines", hovertemplate: "%{y:.3f}" }));
  if (!traces.length) return null;
  return plot(byId("curves"), title, traces, {
    xaxis: axis(name, data.axes[along]),
    hovermode: "x unified",
    showlegend: true,
    legend: { orientation: "h", y: -0.25, font: { size: 10 } },
  });
}

const known = new Map(data.tables.quality.rows.map(([stock, status]) => [stock, status]));
for (const [stock, sector] of data.tables.stocks.rows) {
  known.set(stock, typeof sector === "string" ? sector : "");
}
const packed = new Map(data.stocks);
let wanted = null;

async function show(stock) {
  wanted = stock;
  const next = packed.has(stock) ? await unpack(packed.get(stock)) : null;
  if (wanted !== stock) return; // the user has typed on
  for (const holder of [byId("surfaces"), byId("curves")]) {
    for (const old of holder.children) Plotly.purge(old);
    holder.replaceChildren();
  }
  byId("chosen").textContent = [stock, known.get(stock)].filter(Boolean).join(" · ");
  byId("hint").textContent = next ? "" : "This page has no plots for it.";
  if (!next) return;
  for (const model of data.surfaces) {
    const values = next(data.axes.surface.labels.length ** 2);
    if (values.some((value) => value !== null)) plotSurface(model, values);
  }
  for (const panel of data.panels) plotLines(panel, next);
}

function search() {
  const typed = byId("search").value.trim();
  const same = (stock) => stock.toUpperCase() === typed.toUpperCase();
  const stock = known.has(typed) ? typed : [...known.keys()].find(same);
  if (stock !== undefined) show(stock);
  else byId("hint").textContent = typed && `No stock is called ${typed}.`;
}

for (const [name, table] of Object.entries(data.tables)) sortableTable(byId(`${name}-table`), table);
for (const stock of [...known.keys()].sort()) {
  add(byId("symbols"), "option", known.get(stock)).value = stock;
}
byId("search").oninput = search;
byId("solid").onchange = () => wanted !== null && show(wanted);
show(data.first);
