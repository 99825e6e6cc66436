"use strict";
const figures = JSON.parse(document.getElementById("figures").textContent);
const chooser = document.getElementById("population");
const shownCharts = () => [...document.querySelectorAll("figure:not([hidden])")];

async function loadPlotly() {
  const packed = Uint8Array.from(atob(document.getElementById("plotly").textContent), (letter) => letter.charCodeAt(0));
  const script = document.createElement("script");
  script.textContent = await new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(script);
}

function draw(chart, size) {
  const plot = chart.querySelector(".plot");
  const { data, layout } = structuredClone(figures[chart.dataset.chart]);
  const { width, height } = size ?? plot.getBoundingClientRect();
  return Plotly.newPlot(plot, data, { ...layout, width, height, dragmode: false }, { displayModeBar: false });
}

// The chosen population's warnings come first, then the whole study's, then the others'.
function sortWarnings(list) {
  const rank = ({ dataset }) => (!dataset.concerns ? 1 : dataset.concerns.split(" ").includes(chooser?.value) ? 0 : 2);
  const items = [...list.children].sort((a, b) => rank(a) - rank(b) || a.dataset.place - b.dataset.place);
  for (const item of items) item.classList.toggle("other", Boolean(chooser) && rank(item) === 2);
  list.append(...items);
}

async function show() {
  document.body.dataset.ready = "false";
  document.querySelectorAll(".warnings").forEach(sortWarnings);
  for (const block of document.querySelectorAll("[data-population]")) {
    block.hidden = block.dataset.population !== chooser.value;
  }
  await library;
  for (const chart of shownCharts()) await draw(chart);
  document.body.dataset.ready = "true";
}

// Names were escaped for Plotly. A leading apostrophe keeps a spreadsheet from running one as a formula.
function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  const entities = { "&lt;": "<", "&gt;": ">", '"': '""', "&amp;": "&" };
  return `"${value.replace(/&(lt|gt|amp);|"/g, (entity) => entities[entity]).replace(/^[=+\-@\t\r]/, "'$&")}"`;
}

function download(chart) {
  const { data, layout } = figures[chart.dataset.chart];
  const rows = [["Series", layout.xaxis.title.text, layout.yaxis.title.text || "Step", ...(data[0]?.z ? ["Value"] : [])]];
  for (const trace of data) {
    if (trace.z) trace.y.forEach((y, row) => trace.x.forEach((x, column) => rows.push([trace.name, x, y, trace.z[row][column]])));
    else trace.x.forEach((x, place) => rows.push([trace.name, x, trace.y[place]]));
  }
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([rows.map((row) => row.map(csvCell).join(",")).join("\n") + "\n"], { type: "text/csv" }));
  link.download = `${chart.dataset.name}.csv`;
  link.click();
}

const library = loadPlotly();
let width = innerWidth, pending, folded = [];
chooser?.addEventListener("change", show);
addEventListener("click", (event) => event.target.matches("figcaption button") && download(event.target.closest("figure")));
addEventListener("resize", () => {
  if (innerWidth === width) return;
  width = innerWidth;
  clearTimeout(pending);
  pending = setTimeout(show, 150);
});
addEventListener("beforeprint", () => {
  folded = [...document.querySelectorAll("details:not([open])")];
  folded.forEach((details) => (details.open = true));
  shownCharts().forEach((chart) => draw(chart, { width: 325, height: 270 }));
});
addEventListener("afterprint", () => {
  folded.forEach((details) => (details.open = false));
  show();
});
show();
