// From the packs of packs.py, which has their forms, to one stock's lines and maps.

const { maps } = data;
const byStock = (packs) => new Map(packs.flatMap((pack) => pack.stocks.map((stock) => [stock, pack])));
const [packOf, timePackOf] = [maps?.packs ?? [], data.time.packs].map(byStock);

function fromBeside(file) {
  return new Promise((resolve) => {
    const script = document.createElement("script");
    script.onload = script.onerror = () => {
      script.remove();
      resolve(script.pack);
    };
    script.src = file;
    document.head.append(script);
  });
}

async function unpack(text, parts, stocks, row) {
  const packed = Uint8Array.from(atob(text), (sign) => sign.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const view = new DataView(await new Response(stream).arrayBuffer());
  let at = 0;
  return parts.map((part) => {
    const length = view.getUint32(at, true);
    const [least, step] = [4, 8].map((offset) => view.getFloat32(at + offset + 8 * row, true));
    const low = at + 4 + 8 * stocks + row * length;
    at += 4 + stocks * (8 + 2 * length);
    let code = 0;
    const values = Array.from({ length }, (_, i) => {
      const kept = view.getUint8(low + i) + 256 * view.getUint8(low + stocks * length + i);
      code += kept & 1 ? -(kept >> 1) : kept >> 1;
      return code ? least + step * (code - 1) : NaN;
    });
    return { ...part, values };
  });
}

const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
const square = (values, side) => Array.from({ length: side }, (_, u) => values.slice(u * side, (u + 1) * side));

// Maps are indexed [v][u], as plotly takes them.
function expand({ values, ...part }) {
  const { at } = maps.times;
  if (part.form === "line") return [{ ...part, y: values }];
  if (part.form === "points") {
    const rows = square(values, at.length);
    return [{ ...part, z: at.map((_, v) => rows.map((row) => row[v])) }];
  }
  if (part.form === "steps") {
    const late = values.length / 2;
    const response = (u, v) => (u > v ? 0 : values[u] + values[late + v - u]);
    return [{ ...part, z: at.map((v) => at.map((u) => response(u, v))) }];
  }
  const rows = square(values, maps.basis.values[0].length);
  const halves = maps.basis.values.map((ofV) => rows.map((row) => dot(row, ofV)));
  const through = (left) => halves.map((half) => left.map((ofU) => dot(ofU, half)));
  const surface = { ...part, z: through(maps.basis.values) };
  const { linear } = maps.models.find(({ name }) => name === part.model);
  return linear ? [surface, { ...part, variable: "response", z: through(maps.basis.steps) }] : [surface];
}

// `whole` is false if the stock's file beside the page could not be loaded.
async function plotsOf(stock) {
  const pack = packOf.get(stock);
  if (!pack) return { plots: [], whole: true };
  pack.other ??= await fromBeside(pack.file);
  const kinds = ["brief", "other"].filter((kind) => pack[kind]);
  const read = (kind) => unpack(pack[kind], maps.parts[kind], pack.stocks.length, pack.stocks.indexOf(stock));
  const parts = (await Promise.all(kinds.map(read))).flat();
  const plots = parts.filter(({ values }) => values.some(Number.isFinite)).flatMap(expand);
  return { plots: plots.sort((a, b) => b.true - a.true), whole: kinds.length === 2 };
}

// By name, those of its lines through time that have any value.
async function linesOf(stock) {
  const { text, stocks } = timePackOf.get(stock);
  const lines = await unpack(text, data.time.parts, stocks.length, stocks.indexOf(stock));
  const known = lines.filter(({ values }) => values.some(Number.isFinite));
  return Object.fromEntries(known.map(({ variable, values }) => [variable, values]));
}
