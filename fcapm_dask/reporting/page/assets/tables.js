// The tables that sort and search. Users' text enters the page only through textContent.

const data = JSON.parse(document.getElementById("data").textContent);
const byId = (id) => document.getElementById(id);
const ROWS_SHOWN = 600; // the S&P 500 fits; many more make sorting sluggish
const ROWS_PRINTED = 30;

function add(parent, tag, text, className) {
  const element = parent.appendChild(document.createElement(tag));
  if (text !== undefined) element.textContent = text;
  if (className) element.className = className;
  return element;
}

function cellText(value, { digits, kind }) {
  if (digits === null) return value ?? "";
  if (value === null) return "–";
  if (kind === "p" && value < 0.001) return "<0.001";
  return value.toFixed(digits).replace(/^-(?=[0.]*$)/, "").replace("-", "−");
}

function sortableTable(name, { columns, rows }, pickStock) {
  const holder = byId(`${name}-table`);
  const filter = byId(`${name}-filter`);
  const table = add(holder, "table");
  const head = add(table, "thead");
  if (columns.some((column) => column.group)) {
    const groups = add(head, "tr");
    for (const { group, printed } of columns) {
      if (groups.lastChild?.textContent === group) groups.lastChild.colSpan += 1;
      else add(groups, "th", group, printed ? "group" : "group screen");
    }
  }
  const headings = add(head, "tr");
  const body = add(table, "tbody");
  const [onScreen, onPaper] = ["screen", "paper"].map((where) => add(holder, "p", "", `note ${where}`));
  holder.after(onScreen, onPaper);
  const styles = columns.map(
    ({ digits, kind, printed }) => (digits === null ? "text" : kind) + (printed ? "" : " screen"),
  );

  const fill = () => {
    const typed = filter?.value.trim().toUpperCase() ?? "";
    const matches = (value, at) =>
      typeof value === "string" && columns[at].kind !== "flag" && value.toUpperCase().includes(typed);
    const exact = (row) => row[0].toUpperCase() === typed;
    const found = rows.filter((row) => row.some(matches)).sort((a, b) => exact(b) - exact(a));
    body.replaceChildren();
    found.slice(0, ROWS_SHOWN).forEach((row, place) => {
      const line = add(body, "tr", undefined, place >= ROWS_PRINTED ? "screen" : "");
      columns.forEach((column, at) => {
        if (column.kind !== "stock") add(line, "td", cellText(row[at], column), styles[at]);
        else add(add(line, "td", "", "text"), "button", row[at]).onclick = () => pickStock(row[at]);
      });
    });
    const cut = (most) =>
      found.length > most ? `The first ${most} of ${found.length.toLocaleString("en")} rows in this order.` : "";
    onScreen.textContent = found.length ? cut(ROWS_SHOWN) : "No row matches.";
    onPaper.textContent = cut(ROWS_PRINTED);
  };

  columns.forEach(({ label, digits }, index) => {
    const heading = add(headings, "th", "", styles[index]);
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
  if (filter) filter.oninput = fill;
  fill();
}
