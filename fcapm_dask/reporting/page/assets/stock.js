// The head of a stock's view: a sentence, its beta through time, its events and its betas.

const about = new Map(data.stocks);
const CLEAR = 2; // standard errors
const STATUS = {
  new: "It has under five days of prices, so this is mostly the stocks' mean.",
  young: "It has under sixty days of prices.",
  thin: "Its price often stands still, so trust this less.",
  no_trade: "It had no price on that day.",
};
const twoMarkets = data.fit && data.now && data.fit.market !== data.now.market;
const against = (part) => (twoMarkets ? ` against ${part.market}` : "");
const pText = (p) => (pValue(p).startsWith("<") ? `p < ${pValue(p).slice(1)}` : `p = ${pValue(p)}`);
const errors = (t) => `${fixed(Math.abs(t) < CLEAR ? Math.min(Math.abs(t), CLEAR - 0.1) : Math.abs(t), 1)} standard errors`;
const withError = (row, name) => fixed(row[name]) + (row[`${name}_se`] == null ? "" : ` ± ${fixed(row[`${name}_se`])}`);

function addLinks(parent, stocks) {
  stocks.forEach((stock, at) => {
    parent.append(at ? ", " : " ");
    addLink(parent, stock);
    if (about.get(stock).id) parent.append(` (id ${about.get(stock).id})`);
  });
  if (stocks.length) parent.append(".");
}

function sentence(stock, row, prefix) {
  const [beta, first, last, gap] = ["beta", "beta_first_hour", "beta_last_hour", "hour_gap"].map((n) => row[prefix + n]);
  const opening = `${stock} moved ${fixed(beta)}% when the market${twoMarkets ? ` (${data.fit.market})` : ""} moved 1%`;
  if (gap == null) return `${opening}.`;
  const pair = `${fixed(first)} against ${fixed(last)}, a gap of`;
  if (Math.abs(gap) < CLEAR) {
    return `${opening}, and its first hour cannot be told from its last: ${pair} only ${errors(gap)}.`;
  }
  return `${opening}, and ${gap > 0 ? "more" : "less"} in the first hour than in the last: ${pair} ${errors(gap)}.`;
}

function whyNotFitted(stock) {
  const { market, by, period, least_days: least } = data.fit;
  if (stock === market) return `${stock} is the market of this fit, so it has no beta of its own.`;
  const { status, thin } = about.get(stock);
  const days = rowOf("quality", stock)?.days_used;
  const count = days < least ? ` A fit needs ${least} usable days, and it has ${days}${thin ? ", as it trades too thinly" : ""}.` : "";
  return `${stock} was not fitted${by ? ` in ${period}` : ""} (${status ?? "not in this fit"}).${count}`;
}

function toUse(stock, now) {
  if (!data.now || stock === data.now.market) return data.now ? "It is the market of the forecasts." : "";
  if (!now) return `It has no forecast on ${data.now.day}, as it no longer trades or is no member.`;
  const [beta, lower, upper] = ["beta", "lower", "upper"].map((name) => now[`${name}_${data.now.month}`]);
  const interval = lower == null ? "" : `, with a 90% interval from ${fixed(lower)} to ${fixed(upper)}`;
  const sessions = `the ${data.now.month} sessions after ${data.now.day}`;
  return `The beta to use${against(data.now)} for ${sessions} is ${fixed(beta)}${interval}. ${STATUS[now.status] ?? ""}`.trim();
}

const periodsOf = (row) => Object.keys(data.fit.days).filter((period) => row[period] != null);

// Those that the test flags. Among many periods chance flags some, so a proof is after Bonferroni.
function flaggedChanges(stock, row) {
  const periods = row && data.fit.by ? periodsOf(rowOf("periods", stock) ?? {}).length : 1;
  const last = row?.change_p != null && row.change_p < 0.05 ? [[row.change_day, row.beta_before, row.beta_after, row.change_p]] : [];
  return [...(about.get(stock).changed?.named ?? []), ...last].map(([day, before, after, p]) => {
    const [proven, step] = [p * periods < 0.05, `from ${fixed(before)} to ${fixed(after)} after about ${day} (${pText(p)})`];
    const text = proven ? `Its beta changed ${step}.` : `Its beta went ${step}, which among ${periods} ${data.fit.by}s may be chance.`;
    return { day, proven, text };
  });
}

function* changes(stock, row) {
  const path = rowOf("periods", stock);
  if (path?.change != null) {
    const periods = periodsOf(path);
    const ends = [periods[0], periods.at(-1)].map((period) => `${fixed(path[period])} in ${period}`);
    const way = Math.abs(path.change_t) < CLEAR ? "went" : path.change > 0 ? "rose" : "fell";
    const steps = periods.slice(1).map((period, at) => [Math.abs(path[period] - path[periods[at]]), period]);
    const largest = steps.length > 1 ? ` Its largest step came in ${steps.sort(([a], [b]) => b - a)[0][1]}.` : "";
    const size = `${way === "went" ? "only " : ""}${errors(path.change_t)}`;
    const whose = row.open_beta == null ? "Its" : `Measured from ${data.fit.start}, its`;
    yield `${whose} beta ${way} from ${ends.join(" to ")}, which is ${size}.${largest}`;
  }
  const { changed, slow } = about.get(stock);
  for (const { text } of flaggedChanges(stock, row)) yield text;
  if (changed?.more) yield `Earlier ${data.fit.by}s with a less clear change: ${changed.more}. Chance flags one in twenty.`;
  if (row?.change_p >= 0.05) yield `${data.fit.by ? `Within ${row.period}` : "Over these days"}, no change is proven (${pText(row.change_p)}).`;
  if (row?.varies_p < 0.05 && row.varies_p !== null) {
    yield `A test of five parts of the day, not only of two hours, finds that its beta varies (${pText(row.varies_p)}).`;
  }
  if (slow) yield `It was slow in ${slow.named.join(", ")}${slow.more ? ` and ${slow.more} more before` : ""}.`;
  if (row?.slow === "yes") yield "It is slow: much of its move comes late, so read its beta with lags.";
  const moved = rowOf("movers", stock);
  if (moved) yield `Since ${moved.since} its beta${against(data.now)} has moved from ${fixed(moved.from)} to ${fixed(moved.to)}.`;
  const dropped = rowOf("quality", stock)?.splits;
  if (dropped) yield `Nights that look like a split, and were left out: ${dropped}.`;
}

function listEvents(stock, row) {
  const list = byId("events");
  list.replaceChildren();
  for (const text of changes(stock, row)) add(list, "li", text);
  for (const [day, , text] of about.get(stock).events ?? []) add(list, "li", `On ${day} ${text}.`);
  for (const [symbol, stocks] of data.holders) {
    const others = stocks.filter((other) => other !== stock);
    if (others.length && stocks.includes(stock)) addLinks(add(list, "li", `Another company has or had the symbol ${symbol}:`), others);
  }
}

function smallTable(id, header, rows) {
  const table = byId(id);
  table.replaceChildren();
  table.hidden = !rows.length;
  if (table.hidden) return;
  const head = add(add(table, "thead"), "tr");
  const style = (at) => (at ? (header[at] === "True" ? "true" : "") : "text");
  header.forEach((text, at) => add(head, "th", text, style(at)));
  const body = add(table, "tbody");
  for (const cells of rows) {
    const line = add(body, "tr");
    cells.forEach((text, at) => add(line, at ? "td" : "th", text, style(at)));
  }
}

function listBetas(row, now) {
  const kinds = [["open_", "From the open"], ["", `From ${data.fit?.start}`], ["true_", "True"]];
  const known = kinds.filter(([prefix]) => row?.[`${prefix}beta`] != null);
  const betas = Object.entries(row ? data.fit.betas : {});
  const cells = ([name, label]) => [label, ...known.map(([prefix]) => withError(row, prefix + name))];
  const corner = data.fit?.by && row ? `${row.period}, ± standard error` : "± standard error";
  smallTable("facts", [corner, ...known.map(([, label]) => label)], betas.map(cells));
  const ahead = (now ? data.now.horizons : []).map((horizon) => [
    horizon === 1 ? "1 session" : `${horizon} sessions`,
    ...["beta", "lower", "upper"].map((name) => fixed(now[`${name}_${horizon}`])),
  ]);
  smallTable("horizons", [`Forecast${against(data.now)} for`, "Beta", "90% from", "to"], ahead);
}

function band(x, lower, upper, fillcolor) {
  const edge = { x, mode: "lines", line: { width: 0 }, showlegend: false, hoverinfo: "skip" };
  return [{ ...edge, y: lower }, { ...edge, y: upper, fill: "tonexty", fillcolor }];
}

function drawThroughTime(stock, lines) {
  const row = rowOf("betas", stock);
  const { at } = data.time;
  const line = (name, x, y, more) => ({ name: asLabel(name), x, y, mode: "lines", hovertemplate: "%{x}: about %{y:.2f}", ...more });
  const traces = [];
  if (lines.beta) {
    const known = lines.beta.map((_, place) => place).filter((place) => Number.isFinite(lines.half_width?.[place]));
    const ends = [-1, 1].map((side) => known.map((place) => lines.beta[place] + side * lines.half_width[place]));
    traces.push(...band(known.map((place) => at.beta[place]), ...ends, "#d55e0022"));
  }
  const betas = rowOf("periods", stock) ?? (row && { [row.period]: row.beta });
  for (const period of betas ? periodsOf(betas) : []) {
    const x = period === row.period ? [row.first_day, row.last_day] : data.fit.days[period];
    const [beta, error] = [betas[period], lines.error?.[at.error.indexOf(period)] ?? 0];
    traces.push(...band(x, ...[-1, 1].map((side) => x.map(() => beta + side * CLEAR * error)), "#0067a333"));
    const look = { line: { color: "#0067a3", width: 2.5 }, showlegend: period === row.period, legendgroup: "fitted" };
    traces.push(line(`fitted${against(data.fit)}, from ${data.fit.start}`, x, [beta, beta], { ...look, hovertemplate: `${period}: ${fixed(beta)}` }));
  }
  if (lines.measured) traces.push(line(`measured${against(data.fit)}`, at.measured, lines.measured, { mode: "markers", marker: { color: "#5b6470", size: 4 } }));
  if (lines.true_measured) traces.push(line("true", at.measured, lines.true_measured, { line: TRUE_LINE }));
  if (lines.beta) traces.push(line(`forecast${against(data.now)}`, at.beta, lines.beta, { line: { color: "#d55e00", width: 2 } }));

  clear("through-time");
  byId("on-fitted").hidden = !(betas || lines.measured);
  byId("on-forecast").hidden = !lines.beta;
  const days = traces.flatMap(({ x, y }) => x.filter((_, place) => Number.isFinite(y[place]))).sort();
  if (!days.length) return;
  const proven = flaggedChanges(stock, row).filter(({ proven }) => proven);
  const marks = [...(about.get(stock).events ?? []), ...proven.map(({ day }) => [day, "changed"])];
  const inside = marks.filter(([day]) => day >= days[0] && day <= days.at(-1));
  // A new stock's band is huge, and must not flatten all the rest.
  const sorted = (bands) => Float64Array.from(traces.flatMap(({ name, y }) => (!name === bands ? y : [])).filter(Number.isFinite)).sort();
  const [values, edges] = [false, true].map(sorted);
  const reach = [values[0], values.at(-1), ...[0.02, 0.98].map((share) => edges[Math.floor(share * edges.length)] ?? values[0])];
  const rule = { type: "line", yref: "paper", y0: 0, y1: 1, line: { color: "#5b6470", width: 1, dash: "dot" } };
  const label = { yref: "paper", y: 1, yanchor: "top", xanchor: "right", textangle: -90, showarrow: false };
  const width = Math.min(900, room());
  const dates = { type: "date", showgrid: false, tickangle: 0, nticks: Math.floor(width / 90) }; // tilted, they reach the legend
  draw("through-time", `Beta through time, ${days[0]} to ${days.at(-1)}`, traces, {
    width,
    height: 320,
    xaxis: { ...dates, ...(days[0] < days.at(-1) && { range: [days[0], days.at(-1)] }) },
    yaxis: { range: [Math.min(...reach) - 0.1, Math.max(...reach) + 0.1] },
    margin: { l: 36, r: 20, t: 32, b: 42 },
    showlegend: true,
    legend: { orientation: "h", y: -0.15, yanchor: "top", traceorder: "normal" },
    shapes: inside.map(([day]) => ({ ...rule, x0: day, x1: day })),
    annotations: inside.map(([x, text]) => ({ ...label, x, text })),
  });
}

let wanted; // null if what was asked for is no stock

async function show(stock) {
  wanted = stock;
  byId("stock").hidden ||= !stock;
  if (!stock) return;
  const [lines, { plots, whole }] = await Promise.all([linesOf(stock), plotsOf(stock)]);
  if (wanted !== stock) return; // the user has typed on
  const [row, now] = [rowOf("betas", stock), rowOf("now", stock)];
  const { id, sector, thin } = about.get(stock);
  byId("stock").hidden = false;
  const [prefix, start] = row?.open_beta == null ? ["", data.fit?.start] : ["open_", "the open"];
  const unfitted = data.fit && !packOf.has(stock) ? whyNotFitted(stock) : "";
  byId("sentence").textContent = row ? sentence(stock, row, prefix) : unfitted;
  const others = prefix ? ` The fit's own, in the plots and the list below, start at ${data.fit.start}.` : "";
  byId("measured").textContent = row ? `These betas start at ${start}, and cover its days from ${row.first_day} to ${row.last_day}.${others}` : "";
  byId("to-use").textContent = toUse(stock, now);
  drawThroughTime(stock, lines);
  listEvents(stock, row);
  listBetas(row, now);
  if (data.fit) {
    drawMaps(plots, packOf.has(stock));
    const missing = whole ? "" : "Its other plots are in the folder stocks, which is not beside this page.";
    byId("hint").textContent = row && unfitted ? `${unfitted} So it has no maps.` : missing;
    byId("keeping-thin").hidden = !thin;
    byId(row ? "hint" : "sentence").after(byId("keeping-thin")); // it follows the reason
    byId("from-open")?.toggleAttribute("hidden", !row);
  }
  byId("chosen").textContent = [stock, id && `id ${id}`, sector].filter(Boolean).join(" · ");
}
