"use strict";
const figures = JSON.parse(document.getElementById("figures").textContent);
const chooser = document.getElementById("population");
const all = (selector) => [...document.querySelectorAll(selector)];
const shownCharts = () => all("figure:not([hidden])");
// In pixels: an A4 page within its margins, and a chart of which two fit side by side.
const PAPER = { width: 688, letter: 6.5, gap: 8 };
const PRINTED = { width: 325, height: 230, fontSize: 10 };
const DASHES = { dash: "6 3", dot: "2 2", dashdot: "6 2 2 2" };
const SYMBOLS = { x: "×", diamond: "◆", "circle-open": "○" };

async function loadPlotly() {
  const packed = Uint8Array.from(atob(document.getElementById("plotly").textContent), (letter) => letter.charCodeAt(0));
  const script = document.createElement("script");
  script.textContent = await new Response(new Blob([packed]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(script);
}

// Names were escaped for Plotly.
const unescaped = (text) => text.replace(/&(lt|gt|amp);/g, (_, name) => ({ lt: "<", gt: ">", amp: "&" })[name]);

function draw(chart, printed) {
  const plot = chart.querySelector(".plot");
  const { data, layout } = structuredClone(figures[chart.dataset.chart]);
  const box = printed ? PRINTED : plot.getBoundingClientRect();
  const size = { width: box.width, height: Math.max(box.height, layout.meta?.height ?? 0) };
  if (printed) layout.font.size = PRINTED.fontSize;
  return Plotly.newPlot(plot, data, { ...layout, ...size, showlegend: false, dragmode: false }, { displayModeBar: false });
}

function swatch({ type, mode, line, marker }) {
  const mark = document.createElement("span");
  mark.ariaHidden = "true";
  mark.style.color = marker?.color ?? line.color;
  if (type === "bar" || mode === "markers") mark.textContent = type === "bar" ? "■" : (SYMBOLS[marker.symbol] ?? "●");
  else mark.innerHTML = `<svg width="18" height="8"><path d="M0 4h18" stroke="currentColor" stroke-width="2" stroke-dasharray="${DASHES[line.dash] ?? "none"}"/></svg>`;
  return mark;
}

// Plotly's own legend takes its room from the plot. This one wraps like text, and the plot keeps its size.
function addLegend(chart) {
  const { data, layout } = figures[chart.dataset.chart];
  const listed = data.filter((trace) => trace.showlegend !== false && ["scatter", "bar"].includes(trace.type));
  for (const trace of data.length > 1 || layout.showlegend ? listed : []) {
    const button = Object.assign(document.createElement("button"), { type: "button", title: "Hide or show", ariaPressed: "true" });
    button.append(swatch(trace), Object.assign(document.createElement("span"), { className: "name", textContent: unescaped(trace.name) }));
    button.addEventListener("click", async () => {
      const visible = trace.visible === false;
      for (const other of data) if (other === trace || (trace.legendgroup && other.legendgroup === trace.legendgroup)) other.visible = visible;
      button.ariaPressed = String(visible);
      await library;
      draw(chart);
    });
    chart.querySelector(".key").append(button);
  }
}

// A table that would be cut off shows each row as a block of labelled figures.
function stackTables(isTooWide = (table) => table.offsetWidth > table.parentElement.clientWidth + 1) {
  const tables = all("table");
  for (const table of tables) table.classList.remove("stacked");
  for (const table of tables.filter(isTooWide)) {
    const headings = table.tHead.rows[0].cells;
    for (const cell of table.querySelectorAll("td")) cell.dataset.heading = headings[cell.cellIndex].textContent;
    table.classList.add("stacked");
  }
}

// The page is not yet laid out for paper when printing starts, so each column's longest word stands in for its width.
function isWiderThanPaper(table) {
  const letters = [];
  for (const cell of table.querySelectorAll("th, td:not(.long)")) {
    letters[cell.cellIndex] = Math.max(letters[cell.cellIndex] ?? 0, ...cell.textContent.split(" ").map((word) => word.length));
  }
  return letters.reduce((sum, count) => sum + count * PAPER.letter + PAPER.gap, 0) > PAPER.width;
}

// The chosen population's warnings come first, then the whole study's, then the others'.
function sortWarnings(list) {
  const rank = ({ dataset }) => (!dataset.concerns ? 1 : dataset.concerns.split(" ").includes(chooser?.value) ? 0 : 2);
  const items = [...list.children].sort((a, b) => rank(a) - rank(b) || a.dataset.place - b.dataset.place);
  for (const item of items) item.classList.toggle("other", Boolean(chooser) && rank(item) === 2);
  list.append(...items);
}

function showChosen() {
  all(".warnings").forEach(sortWarnings);
  for (const block of all("[data-population]")) block.hidden = block.dataset.population !== chooser.value;
}

let latestShowing = 0;
async function show() {
  const showing = ++latestShowing;
  document.body.dataset.ready = "false";
  showChosen();
  stackTables();
  await library;
  for (const chart of shownCharts()) {
    if (showing !== latestShowing) return;
    await draw(chart);
    await window.scheduler?.postTask(() => {}); // so that the page answers while it is drawn
  }
  if (showing === latestShowing) document.body.dataset.ready = "true";
}

// After Back a browser would restore the selector alone, without a change event. So the page keeps the choice itself.
const rememberChoice = () => history.replaceState({ population: chooser.selectedOptions[0].textContent }, "");
function restoreChoice() {
  chooser.selectedIndex = Math.max(0, [...chooser.options].findIndex((option) => option.textContent === history.state?.population));
}

// A leading apostrophe keeps a spreadsheet from running a name as a formula.
function csvCell(value) {
  return typeof value === "string" ? `"${value.replaceAll('"', '""').replace(/^[=+\-@\t\r]/, "'$&")}"` : (value ?? "");
}

function download(chart) {
  const { data, layout } = figures[chart.dataset.chart];
  const { subject, name, title } = chart.dataset, { source, synthetic } = document.body.dataset;
  const rows = [["Series", layout.xaxis.title.text, layout.yaxis.title.text || layout.meta.categories, ...(data[0]?.z ? ["Value"] : [])]];
  for (const trace of data) {
    if (trace.z) trace.y.forEach((y, row) => trace.x.forEach((x, column) => rows.push([trace.name, x, y, trace.z[row][column]])));
    else trace.x.forEach((x, place) => rows.push([trace.name, x, trace.y[place]]));
  }
  const lines = rows.map((row, number) => [
    ...row.map((cell) => (typeof cell === "string" ? unescaped(cell) : cell)),
    ...(number ? [subject, title, source] : ["Population", "Chart", "Source"]),
  ].map(csvCell).join(","));
  const link = document.createElement("a");
  // Without the byte order mark, Excel garbles a name that is not ASCII.
  const text = lines.join("\n") + "\n", mark = /[^\0-\x7f]/.test(text) ? "\ufeff" : "";
  link.href = URL.createObjectURL(new Blob([mark, text], { type: "text/csv" }));
  const words = [synthetic && "synthetic", subject.slice(0, 60), name].filter(Boolean).join(" ");
  link.download = `${words.match(/[\p{L}\p{N}_]+/gu).join("-")}.csv`;
  link.click();
}

// The desk serves the library as a file, and only on pages that have charts.
const library = document.getElementById("plotly") ? loadPlotly() : Promise.resolve();
let width = innerWidth, pending, folded = [];
if (chooser) {
  restoreChoice();
  chooser.addEventListener("change", () => (rememberChoice(), show()));
  addEventListener("popstate", rememberChoice); // a link to a section makes a new entry in the history
}
all("figure").forEach(addLegend);
// Whatever is scrolled to, by a link or by the keyboard, stops below the bar, however many lines that has.
new ResizeObserver(() => {
  const bar = all("nav, nav label").find((part) => getComputedStyle(part).position === "sticky");
  document.documentElement.style.setProperty("--bar", `${bar?.offsetHeight ?? 0}px`);
}).observe(document.body);
addEventListener("click", (event) => event.target.matches("figcaption button") && download(event.target.closest("figure")));
addEventListener("toggle", () => folded.length || stackTables(), true);
addEventListener("resize", () => {
  if (innerWidth === width) return;
  width = innerWidth;
  clearTimeout(pending);
  pending = setTimeout(show, 150);
});
addEventListener("beforeprint", () => {
  latestShowing++;
  showChosen();
  folded = all("details:not([open])");
  folded.forEach((details) => (details.open = true));
  stackTables(isWiderThanPaper);
  if (window.Plotly) shownCharts().forEach((chart) => draw(chart, true));
});
addEventListener("afterprint", () => {
  folded.splice(0).forEach((details) => (details.open = false));
  show();
});
show();
