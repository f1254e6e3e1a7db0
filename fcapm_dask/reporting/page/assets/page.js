// Starts the page, follows its links and its width, and readies it for paper.

const PAPER_WIDTH = 700; // pixels between the margins of A4 or Letter

for (const [name, table] of Object.entries(data.tables)) sortableTable(name, table);
for (const [stock, { sector, status }] of data.stocks) add(byId("symbols"), "option", sector ?? status).value = stock;
byId("search").oninput = search;
byId("search").onchange = () => (typing = false);
byId("solid")?.addEventListener("change", drawSurfaces);
byId("step")?.addEventListener("input", drawSlice);
for (const image of document.querySelectorAll("figure img")) {
  image.onclick = () => image.classList.toggle("enlarged");
}

function download(link) {
  const probe = new Image();
  probe.onload = () => location.assign(link.href);
  probe.onerror = () => {
    const words = "This file is missing: the page has been moved without the folders tables and figures.";
    const holder = link.closest(".files");
    if (!holder.querySelector(".missing")) add(holder, "span", ` ${words}`, "missing").role = "alert";
  };
  probe.src = "tables/here.svg";
}

addEventListener("click", (event) => {
  const link = event.target.closest("a");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
  if (!link.hash.startsWith("#stock=")) left = undefined;
  else if (!location.hash.startsWith("#stock=")) left = { link, hash: location.hash };
  if (link.closest(".files")) {
    event.preventDefault();
    download(link);
  } else if (link.hash.startsWith("#stock=") && link.hash === location.hash) {
    followAddress(); // the address stays, so the browser would do nothing
  }
});
addEventListener("hashchange", followAddress);
addEventListener("load", followAddress);

let drawnFor = room();
addEventListener("resize", () => {
  if (room() !== drawnFor && wanted) show(wanted);
  drawnFor = room();
});

let unfolded = [];
addEventListener("beforeprint", () => {
  unfolded.push(...document.querySelectorAll("details:not([open], .unprinted, .names)"));
  for (const part of unfolded) part.open = true;
  document.body.classList.add("measuring");
  for (const table of document.querySelectorAll(":not(.tall) > table")) {
    const width = [...(table.tHead?.lastElementChild.children ?? [])].reduce((sum, cell) => sum + cell.offsetWidth, 0);
    table.style.setProperty("--to-paper", Math.min(0.85, PAPER_WIDTH / (1.04 * width)));
  }
  document.body.classList.remove("measuring");
});
addEventListener("afterprint", () => {
  for (const part of unfolded) part.open = false;
  unfolded = [];
});
