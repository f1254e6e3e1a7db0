// From what is typed, or from #stock=SYMBOL, to a stock's view. The spellings are securities.py's.

const holders = new Map([...data.stocks.map(([stock]) => [stock, [stock]]), ...data.holders]);
const EXCHANGE = new RegExp(data.spelling.exchange, "i");
const MAINLAND = Object.entries(data.spelling.mainland).map(([mark, code]) => [mark, new RegExp(`^(?:${code})$`, "i")]);

function standard(symbol) {
  for (const [mark, pattern] of MAINLAND) {
    const match = pattern.exec(symbol.trim());
    if (match) return `${match[1] ?? match[2]}.${mark}`;
  }
  return symbol.trim().replace(/^(\d+)\.0$/, "$1");
}

function spellings(symbol, level) {
  if (level < 2) return [level ? symbol.trim().toUpperCase() : symbol];
  const own = standard(symbol);
  const bare = own.replace(new RegExp(EXCHANGE, "gi"), "").replace(/^([A-Z]+)([a-z])$/, "$1.$2");
  const forms = (level < 3 ? [own] : [own, bare]).map((form) => form.toUpperCase().replace(/[-./_ ^$]+/g, "."));
  if (level < 4) return forms;
  const isBare = (form) => form.length === Math.min(...forms.map(({ length }) => length)) || !EXCHANGE.test(form);
  return forms.filter(isBare).map((form) => form.replaceAll(".", "").replace(/^0+/, ""));
}

function isAnotherListing(typed, symbol) {
  const [code, listed] = [typed, symbol].map(standard);
  const [one, other] = [code, listed].map((text) => EXCHANGE.exec(text)?.[1]?.toUpperCase());
  if (/^0\d{0,4}$/.test(code)) return other in data.spelling.mainland; // it is Hong Kong's
  const together = data.spelling.places.some((place) => place.includes(one) && place.includes(other));
  return Boolean(one && other) && one !== other && !together;
}

function symbolsSpelt(typed, symbols) {
  for (let level = 0; level <= 4; level += 1) {
    const forms = spellings(typed, level);
    const alike = (symbol) => spellings(symbol, level).some((form) => forms.includes(form));
    const found = symbols.filter((symbol) => alike(symbol) && !isAnotherListing(typed, symbol));
    if (found.length) return found;
  }
  return [];
}

// By a label, an old symbol or an id. An old symbol means the last stock that had it.
function stocksCalled(typed) {
  const stocks = symbolsSpelt(typed, [...holders.keys()]).map((own) => (about.has(own) ? own : holders.get(own)[0]));
  const plain = (id) => id.trim().toUpperCase().replace(/^0+|\.0$/g, "");
  const hasId = ([, { id }]) => id && plain(id) === plain(typed);
  return [...new Set(stocks.length ? stocks : data.stocks.filter(hasId).map(([stock]) => stock))];
}

// Shows the one stock that is meant, and otherwise none. Gives what the address should say.
function lookUp(typed) {
  const stocks = typed ? stocksCalled(typed) : [data.first];
  const status = byId("searched");
  status.textContent = typed ? "" : `${data.first} comes first, as a stock in the middle.`;
  if (stocks.length !== 1) {
    status.textContent = stocks.length ? `“${typed}” may be` : `No stock is called “${typed}”.`;
    addLinks(status, stocks);
  }
  const drawn = show(stocks.length === 1 ? stocks[0] : null);
  return { drawn, hash: typed ? hashOf(stocks.length === 1 ? stocks[0] : typed) : "#view" };
}

let typing = false; // then the history has one entry for all that is typed

function search() {
  const { hash } = lookUp(byId("search").value.trim());
  if (hash !== location.hash) history[typing ? "replaceState" : "pushState"](null, "", hash);
  typing = true;
}

let left; // the link that led to the view, and the address at that time

async function followAddress() {
  typing = false;
  if (left?.hash === location.hash) left.link.focus(); // the user has come back
  const named = /^#stock=(.*)/s.exec(location.hash)?.[1];
  if (named === undefined && wanted !== undefined && !["", "#view"].includes(location.hash)) return;
  let typed = named ?? "";
  try {
    typed = decodeURIComponent(typed);
  } catch {} // a % that stands for itself
  byId("search").value = typed;
  await lookUp(typed).drawn;
  if (named === undefined) return;
  byId("view").scrollIntoView();
  byId(wanted ? "chosen" : "search").focus({ preventScroll: true });
}
