"use strict";

const PLOT_CONFIG = {
  responsive: true,
  displaylogo: false,
  typesetMath: false,
  modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "resetScale2d", "toImage"]],
};

// One plot at a time, so that the page can be read while the rest are drawn.
// A closed scenario's plots wait until it opens, since they have no width before.
async function drawOpenPlots() {
  for (const plot of document.querySelectorAll(".plot")) {
    if (plot.dataset.state || plot.closest("details:not([open])")) continue;
    plot.dataset.state = "drawing";
    const { data, layout } = JSON.parse(plot.nextElementSibling.textContent);
    await Plotly.newPlot(plot, data, layout, PLOT_CONFIG);
    plot.dataset.state = "drawn";
    await new Promise((resume) => setTimeout(resume));
  }
}

// A table that is too wide gives way step by step, and scrolls only if that is not enough.
function fitTables() {
  for (const box of document.querySelectorAll(".scroll")) {
    const steps = ["small", "folded", "wrapped", "upright", "overflowing"];
    box.classList.remove(...steps);
    for (const step of steps) box.classList.toggle(step, box.scrollWidth > box.clientWidth);
    if (box.classList.contains("overflowing")) box.classList.remove("wrapped", "upright");
  }
}

function toggleSeries(button) {
  const visible = button.getAttribute("aria-pressed") === "false";
  button.setAttribute("aria-pressed", visible);
  for (const plot of button.closest("figure").querySelectorAll("[data-state=drawn]")) {
    const traces = plot.data.flatMap((trace, i) => (trace.meta === button.dataset.series ? i : []));
    if (traces.length) Plotly.restyle(plot, { visible }, traces);
  }
}

const byWords = new Intl.Collator("en", { numeric: true }).compare;

// Cells without a number stay last in either direction.
function sortBy(header) {
  const direction = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of header.parentElement.children) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
  const body = header.closest("table").tBodies[0];
  const rows = [...body.rows].map((row) => {
    const cell = row.cells[header.cellIndex];
    return { row, words: cell.textContent, order: Number(cell.dataset.order) };
  });
  rows.sort((a, b) => {
    if (isNaN(a.order) !== isNaN(b.order)) return isNaN(a.order) ? 1 : -1;
    return direction * (isNaN(a.order) ? byWords(a.words, b.words) : a.order - b.order || 0);
  });
  body.append(...rows.map(({ row }) => row));
}

document.addEventListener("click", ({ target }) => {
  const header = target.closest(".sortable th");
  const series = target.closest(".legend button");
  if (header) sortBy(header);
  if (header) fitTables();
  if (series) toggleSeries(series);
});
document.addEventListener("toggle", drawOpenPlots, true);
document.addEventListener("toggle", fitTables, true);
window.addEventListener("resize", fitTables);
fitTables();
drawOpenPlots();
