// Long tables gain a search box, and sort by a click on a header. The page reads well without.
for (const block of document.querySelectorAll(".table.long")) {
  const body = block.querySelector("tbody");
  const rows = [...body.rows];
  const count = block.querySelector(".count");
  const all = count.textContent;

  const search = Object.assign(document.createElement("input"), { type: "search", placeholder: "Find" });
  search.setAttribute("aria-label", "Find rows");
  search.addEventListener("input", () => {
    const wanted = search.value.trim().toLowerCase();
    for (const row of rows) {
      row.hidden = ![...row.cells].some((cell) => cell.textContent.toLowerCase().includes(wanted));
    }
    count.textContent = wanted ? `${rows.filter((row) => !row.hidden).length} of ${all}` : all;
  });
  block.querySelector(".tools").prepend(search);

  const headers = [...block.querySelectorAll("th")];
  headers.forEach((header, column) => {
    const text = (row) => row.cells[column].textContent;
    const value = (row) => Number(text(row).replaceAll("−", "-").replaceAll(",", "").replace("∞", "Infinity"));
    const sort = () => {
      const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of headers) other.removeAttribute("aria-sort");
      header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const order = header.classList.contains("n")
        ? (a, b) => isNaN(value(a)) - isNaN(value(b)) || sign * (value(a) - value(b)) || 0
        : (a, b) => sign * text(a).localeCompare(text(b), undefined, { numeric: true });
      body.append(...[...rows].sort(order));
    };
    header.tabIndex = 0;
    header.addEventListener("click", sort);
    header.addEventListener("keydown", (event) => event.key === "Enter" && sort());
  });
}

// Paper has nothing to unfold.
addEventListener("beforeprint", () => {
  const folded = [...document.querySelectorAll("details.passed:not([open]), details.block:not([open])")];
  for (const each of folded) each.open = true;
  addEventListener("afterprint", () => folded.forEach((each) => (each.open = false)), { once: true });
});
