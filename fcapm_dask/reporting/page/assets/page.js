// Starts the page, and readies it for paper.

const PAPER_WIDTH = 700; // pixels between the margins of A4 or Letter

function pickStock(stock) {
  byId("search").value = stock;
  search();
  byId("view").scrollIntoView();
}

for (const [name, table] of Object.entries(data.tables)) sortableTable(name, table, pickStock);
for (const stock of [...known.keys()].sort()) {
  add(byId("symbols"), "option", known.get(stock)).value = stock;
}
byId("search").oninput = search;
byId("solid")?.addEventListener("change", drawSurfaces);
byId("step")?.addEventListener("input", drawSlice);
for (const image of document.querySelectorAll("figure img")) {
  image.onclick = () => image.classList.toggle("enlarged");
}

let unfolded = [];
addEventListener("beforeprint", () => {
  unfolded.push(...document.querySelectorAll("details:not([open], .unprinted, .endless)"));
  for (const part of unfolded) part.open = true;
  for (const table of document.querySelectorAll("table")) {
    const headings = table.querySelectorAll("thead tr:last-child th:not(.screen)");
    const width = [...headings].reduce((sum, heading) => sum + heading.offsetWidth, 0);
    table.style.setProperty("--to-paper", Math.min(0.85, PAPER_WIDTH / (1.04 * width)));
  }
});
addEventListener("afterprint", () => {
  for (const part of unfolded) part.open = false;
  unfolded = [];
});

show(data.first);
