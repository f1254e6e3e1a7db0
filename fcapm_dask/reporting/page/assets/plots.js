// A stock's maps and curves. Plots have a fixed size, so that they are right when folded or printed.

const TRUE_LINE = { color: "#007a59", dash: "dash", width: 2.4 };
const PLOT_WIDTH = 340;
const asLabel = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;"); // plotly reads HTML
const lineOf = (plot) => (plot.true ? TRUE_LINE : maps.models.find(({ name }) => name === plot.model).line);
const room = () => byId("view").clientWidth;
let shown = [];

function axis(title, { labels, ticks }) {
  const categories = { type: "category", categoryorder: "array", categoryarray: labels };
  return { title: { text: title, standoff: 6 }, ...categories, tickvals: ticks, tickangle: 0, showgrid: false };
}

function clear(id) {
  for (const old of byId(id)?.children ?? []) Plotly.purge(old);
  byId(id)?.replaceChildren();
}

function draw(id, title, traces, layout) {
  const look = {
    title: { text: asLabel(title), font: { size: 13 } },
    font: { size: 11, color: "#1b1f24" },
    margin: { l: 56, r: 20, t: 32, b: 42 },
    width: Math.min(PLOT_WIDTH, room()),
    height: 280,
    paper_bgcolor: "white", // whatever the browser makes of the page
    dragmode: layout.scene ? "turntable" : false, // a finger on a plot scrolls the page
  };
  const config = { displayModeBar: false, scrollZoom: false };
  const plot = Object.assign(add(byId(id), "div"), { role: "img", ariaLabel: title });
  Plotly.newPlot(plot, traces, { ...look, ...layout }, config);
}

function colourLimit(plots) {
  const sizes = Float64Array.from(plots.flatMap(({ z }) => z.flat()).filter(Boolean), Math.abs).sort();
  return sizes[Math.floor(0.99 * (sizes.length - 1))] || 1;
}

function map(z, limit, hover) {
  const { labels } = maps.times;
  const colours = { colorscale: maps.colours, colorbar: { thickness: 10, outlinewidth: 0 } };
  const hovertemplate = `${hover}<extra></extra>`;
  return { type: "heatmap", x: labels, y: labels, z, zmin: -limit, zmax: limit, ...colours, hovertemplate };
}

function lines(id, title, plots, xaxis, layout = {}) {
  if (!plots.length) return;
  const traces = plots.map((plot) => {
    const look = { name: asLabel(plot.model), line: plot.line ?? lineOf(plot), mode: "lines" };
    return { x: xaxis.categoryarray, y: plot.y, ...look, hovertemplate: "%{y:.3f}" };
  });
  const legend = { orientation: "h", y: -0.25, yanchor: "top", font: { size: 10 } };
  draw(id, title, traces, { xaxis, hovermode: "x unified", showlegend: true, legend, height: 320, ...layout });
}

const having = (variable) => shown.filter((plot) => plot.variable === variable);

function drawSlice() {
  clear("slice");
  const u = byId("step").valueAsNumber;
  byId("step-time").textContent = maps.times.labels[u];
  const plots = having("response").map((plot) => ({ ...plot, y: plot.z.map((row) => row[u]) }));
  const line = { color: "#c3c9d1", width: 5 };
  const market = { model: "the market", y: maps.times.at.map((_, v) => +(v >= u)), line };
  const title = `Response to a step at ${maps.times.labels[u]}`;
  const layout = { width: Math.min(640, room()), yaxis: { ticksuffix: "%" } };
  if (plots.length) lines("slice", title, [market, ...plots], axis("", maps.times), layout);
}

function drawResponses() {
  for (const id of ["guide", "responses"]) clear(id);
  const plots = having("response");
  const limit = Math.max(1, colourLimit(plots));
  const hover = "step at %{x}, seen at %{y}: %{z:.2f}%";
  const axes = () => ({ xaxis: axis("The market steps at", maps.times), yaxis: axis("The stock at", maps.times) });
  for (const { model, z } of plots) {
    draw("responses", model, [map(z, limit, hover)], { ...axes(), width: 284, height: 250 });
  }

  const places = maps.times.at.map((_, place) => place);
  const guides = { "A plain beta of 1": () => 1, "A slow stock": (late) => 1 - 0.8 * 0.5 ** (late * 6) };
  for (const [title, arrived] of Object.entries(guides)) {
    const z = places.map((v) => places.map((u) => (u > v ? 0 : arrived((v - u) / places.length))));
    const [xaxis, yaxis] = [0, 1].map(() => ({ visible: false }));
    const small = { width: 140, height: 160, margin: { l: 5, r: 5, t: 28, b: 2 }, paper_bgcolor: "#f5f7fa", xaxis, yaxis };
    draw("guide", title, [{ ...map(z, limit, hover), showscale: false }], small);
  }
  drawSlice();
}

function drawSurfaces() {
  clear("surfaces");
  for (const plot of having("beta")) {
    const limit = colourLimit([plot]);
    const flat = map(plot.z, limit, "u %{x}, v %{y}: β %{z:.3g}");
    const axes = { xaxis: axis("Market's time u", maps.times), yaxis: axis("Stock's time v", maps.times) };
    if (!byId("solid").checked) {
      draw("surfaces", plot.model, [flat], axes);
      continue;
    }
    const camera = { eye: { x: 1.2, y: -1.9, z: 1 }, center: { x: 0, y: 0, z: -0.25 } };
    const scene = { ...axes, zaxis: { title: { text: "β" }, nticks: 4 }, aspectmode: "cube", camera };
    const solid = { ...flat, type: "surface", cmin: -limit, cmax: limit, showscale: false };
    draw("surfaces", plot.model, [solid], { scene, margin: { l: 0, r: 0, t: 30, b: 0 } });
  }
}

function drawCurves() {
  clear("curves");
  const smooth = new Set(having("beta").map(({ model }) => model));
  const atOnce = having("response")
    .filter(({ model }) => !smooth.has(model))
    .map((plot) => ({ ...plot, y: plot.z.map((row, v) => row[v]) }));
  lines("curves", "Beta through the day", atOnce, axis("", maps.times));
  const row = rowOf("betas", wanted);
  const isOwn = (_, at) => !row || (row.first_day <= maps.days[at] && maps.days[at] <= row.last_day);
  const labels = maps.days.filter(isOwn);
  const ticks = [1, 3, 5].map((sixths) => labels[Math.floor((sixths * labels.length) / 6)]);
  const paths = having("beta_path").map((plot) => ({ ...plot, y: plot.y.filter(isOwn) }));
  lines("curves", "Beta over the days", paths, axis("", { labels, ticks }));
  for (const [variable, title] of Object.entries(maps.scores)) {
    lines("curves", `${title} through the day`, having(variable), axis("", maps.times));
  }
}

function drawMaps(plots, fitted) {
  shown = plots;
  byId("plots").hidden = !fitted;
  if (byId("responses")) drawResponses();
  drawSurfaces();
  drawCurves();
}
