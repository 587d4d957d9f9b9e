// Asks the transformer for its status once a second, and draws it.
// Words from the server go in as textContent only: a warning can quote a file.
"use strict";

const EVERY_MS = 1000;
const PATIENCE_MS = 10000;
const PHASES = {
  waiting: "waiting for EVs to join",
  negotiating: "is being negotiated now",
  committing: "was the last; announcing plans",
  idle: "ended the last negotiation",
  finished: "was the last; finished",
};

const style = getComputedStyle(document.body);
const colour = (name) => style.getPropertyValue(`--${name}`);
const byId = (id) => document.getElementById(id);
const number = (value, options) => value.toLocaleString("en", options);
const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const kw = (value) => `${number(value, { maximumFractionDigits: value < 1000 ? 1 : 0 })}\u00a0kW`;
// A bound is a promise, so it is rounded up.
const atMost = (value) => number(value, { maximumSignificantDigits: 2, roundingMode: "ceil" });

function element(tag, textContent = "") {
  return Object.assign(document.createElement(tag), { textContent });
}

// Leaves the same words alone, so that they can be selected and copied.
function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function showFigure(id, value, note) {
  say(id, value);
  say(`${id}-note`, note);
}

function showPeak({ total_kw, limit_kw, edges, network }) {
  const peak = Math.max(...total_kw);
  const slot = total_kw.indexOf(peak);
  const limit = limit_kw?.[slot] != null ? `limit ${kw(limit_kw[slot])}` : `no limit${network ? " on the total" : ""}`;
  showFigure("peak", kw(peak), `${edges[slot]} · ${limit}`);
  byId("peak").classList.toggle("over", total_kw.some((total, at) => total > (limit_kw?.[at] ?? Infinity)));
}

function showRound({ round, phase }) {
  const note = round === 0 && phase === "idle" ? "no negotiation yet" : PHASES[phase];
  showFigure("round", round ? number(round) : "–", note);
}

function showGap({ certified_gap, absolute_gap }) {
  if (certified_gap !== null) {
    const percent = atMost(100 * Math.max(certified_gap, 1e-6));
    showFigure("gap", `≤ ${percent}%`, "above the best possible");
  } else if (absolute_gap !== null) {
    showFigure("gap", `≤ ${atMost(absolute_gap)}`, "in the objective's own units");
  } else {
    showFigure("gap", "–", "no bound yet");
  }
}

function showEvs({ evs, curtailed, gateways, unacknowledged }) {
  const total = Object.values(evs).reduce((sum, count) => sum + count);
  const cut = curtailed ? ` · ${number(curtailed)} curtailed` : "";
  const unsure = unacknowledged ? ` · ${number(unacknowledged)} unacknowledged` : "";
  showFigure("evs", number(total), counted(gateways, "gateway") + cut + unsure);
  Object.entries(evs).forEach(([state, count], place) => {
    const [share, entry] = [byId("shares"), byId("states")].map(
      (list) => list.children[place] ?? list.appendChild(element("div")),
    );
    share.dataset.state = entry.dataset.state = state;
    share.style.flexGrow = count;
    entry.classList.toggle("none", count === 0);
    entry.replaceChildren(element("dt", state), element("dd", number(count)));
  });
}

function showWarnings({ warnings }) {
  if (byId("warnings").textContent !== warnings.join("")) {
    byId("warnings").replaceChildren(...warnings.map((text) => element("li", text)));
  }
}

// Each slot is a category, so that a change of the clocks neither folds nor tears the axis.
// A time that comes twice gets a space without width.
function distinct(edges) {
  const seen = new Map();
  return edges.map((edge) => {
    seen.set(edge, seen.has(edge) ? `${seen.get(edge)}\u200b` : edge);
    return seen.get(edge);
  });
}

function ticks({ edges, slot_s }) {
  const most = Math.max(4, byId("load").clientWidth / 90);
  const hours = (edges.length * slot_s) / 3600;
  const step = [1, 2, 3, 6, 12].find((each) => hours / each <= most) ?? 24;
  const slots = [...edges.keys()];
  const isRound = (at) => edges[at].endsWith(":00") && edges[at].slice(-5, -3) % step === 0;
  const chosen = slots.filter(isRound).length > 1 ? slots.filter(isRound) : slots;
  const tickvals = chosen.filter((_, place) => place % Math.ceil((chosen.length - 1) / most) === 0);
  const day = (at) => edges[at]?.slice(0, -6);
  const ticktext = tickvals.map((at, place) =>
    edges[at].slice(-5) + (day(at) === day(tickvals[place - 1]) ? "" : `<br>${day(at)}`),
  );
  return { tickvals, ticktext };
}

const drawn = new Map();
const BASE = [{ color: "#a9b4bd" }, { fill: "tozeroy", fillcolor: "#e6ebef" }];
const LIMIT = { color: colour("red"), dash: "dash" };

function drawLoad(status) {
  const { base_kw, total_kw, limit_kw, target_kw } = status;
  const margin_kw = status.metering?.margin_kw;
  return draw("load", "kW", status, [
    ["Base load", base_kw, ...BASE],
    ["With EVs", total_kw, { color: colour("teal"), width: 2 }, {
      fill: "tonexty",
      fillcolor: "rgba(11, 133, 119, 0.35)",
    }],
    margin_kw?.some(Boolean) && [
      "Base load and margin",
      base_kw.map((base, slot) => base + margin_kw[slot]),
      { color: colour("grey"), dash: "dot", width: 1 },
    ],
    target_kw && ["Target", target_kw, { color: colour("blue"), dash: "dot" }],
    limit_kw && ["Limit", limit_kw, LIMIT],
  ]);
}

const meterName = (circuit) => (circuit ? `Meter of \u2068${circuit}\u2069` : "Meter of the site");

function meterWords({ circuit, stale, reading_kw, age_s, base_kw, error_kw, margin_kw }) {
  if (reading_kw === null) return `${meterName(circuit)}: no reading yet`;
  const side = error_kw < 0 ? "below" : "above";
  const parts = [
    `${kw(reading_kw)}, ${number(Math.round(age_s))}\u00a0s ago`,
    stale && "stale",
    error_kw !== null && `base load ${kw(base_kw)}, ${kw(Math.abs(error_kw))} ${side} forecast`,
    `margin ${kw(margin_kw)}`,
  ];
  return `${meterName(circuit)}: ${parts.filter(Boolean).join(" · ")}`;
}

async function showMeters({ metering }) {
  byId("metering").hidden = !metering;
  if (!metering) return;
  const item = (meter) => Object.assign(element("li", meterWords(meter)), { className: meter.stale ? "stale" : "" });
  byId("meters").replaceChildren(...metering.meters.map(item));
  say("metered", metering.meters.length > 1 ? meterName(metering.shown) : "");
  await draw("measured", "kW", metering, [
    ["Measured base load", metering.measured_kw, { color: colour("ink"), width: 2 }],
    ["Forecast", metering.forecast_kw, { color: colour("blue"), dash: "dot" }],
  ]);
}

// Until the reader chooses a circuit, the server picks the most pressing.
let choice = "";

function fullest({ gauges }) {
  const digit = (value) => number(value, { minimumFractionDigits: 1, maximumFractionDigits: 1 });
  const rated = gauges.filter((gauge) => gauge.rating);
  if (!rated.length) return `${digit(gauges.at(-1).peak)} kW, not rated`;
  const worst = rated.reduce((a, b) => (b.peak / b.rating > a.peak / a.rating ? b : a));
  return `${worst.name} ${digit(worst.peak)} of ${number(worst.rating)} ${worst.unit}`;
}

function newBranch() {
  const branch = element("button");
  const part = (className) => Object.assign(element("span"), { className });
  branch.append(part("name"), part("bar"), element("b"), part("note"));
  branch.onclick = () => {
    choice = branch.value;
    refresh();
  };
  return branch;
}

// The buttons stay, so that the focus and the scrolling do.
function showTree({ circuits, chosen }) {
  const tree = byId("tree");
  const isNew = !tree.children.length;
  const depths = new Map([[null, -1]]);
  circuits.forEach((circuit, place) => {
    const { name, parent, use, held_evs } = circuit;
    const branch = tree.children[place] ?? tree.appendChild(newBranch());
    depths.set(name, depths.get(parent) + 1);
    branch.value = name;
    branch.style.setProperty("--depth", depths.get(name));
    branch.style.setProperty("--share", use ?? 0);
    branch.classList.toggle("over", use > 1);
    branch.setAttribute("aria-pressed", name === chosen);
    const percent = use === null ? "" : `${(100 * (use > 1 ? Math.max(use, 1.001) : use)).toFixed(1)}%`;
    const held = held_evs ? ` · holds back ${counted(held_evs, "EV")}` : "";
    [name, "", percent, fullest(circuit) + held].forEach((text, at) => {
      if (branch.children[at].textContent !== text) branch.children[at].textContent = text;
    });
  });
  while (tree.children.length > circuits.length) tree.lastChild.remove();
  if (isNew) tree.scrollTop = tree.querySelector("[aria-pressed=true]").offsetTop - tree.clientHeight / 2;
  say("chosen", chosen);
}

async function drawGauges(id, gauges, status) {
  byId(id).hidden = !gauges.length;
  if (!gauges.length) return;
  const { unit, rating, base } = gauges[0];
  const highest = base.map((_, slot) => Math.max(...gauges.map((gauge) => gauge.base[slot])));
  await draw(id, unit, status, [
    [gauges.length > 1 ? "Highest base load" : "Base load", highest, ...BASE],
    ...gauges.map(({ name, load }, place) => [
      name,
      load,
      { color: colour(["teal", "blue", "purple"][place % 3]), dash: place > 2 ? "dot" : "solid" },
    ]),
    rating && ["Rating", base.map(() => rating), LIMIT],
  ]);
}

async function showNetwork(status) {
  byId("network").hidden = !status.network;
  if (!status.network) return;
  showTree(status.network);
  const currents = status.network.gauges.slice(0, -1);
  const total = status.network.gauges.at(-1);
  await drawGauges("amps", currents, status);
  await drawGauges("power", total.rating || !currents.length ? [total] : [], status);
}

async function draw(id, unit, status, lines) {
  const x = distinct(status.edges);
  const traces = lines.filter(Boolean).map(([name, values, line, more]) => ({
    name,
    x,
    y: [...values, values.at(-1)],
    mode: "lines",
    line: { shape: "hv", width: 1.5, ...line },
    hovertemplate: `${name}: %{y:,.1f} ${unit}<extra></extra>`,
    ...more,
  }));
  const axis = { automargin: true, fixedrange: true, gridcolor: "#e9edf0", zeroline: false };
  const layout = {
    font: { family: style.fontFamily, size: 12, color: colour("grey") },
    hovermode: "x unified",
    hoverlabel: { bgcolor: "white", bordercolor: colour("pale"), font: { color: colour("ink") } },
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal" },
    margin: { l: 8, r: 24, t: 36, b: 44 },
    uirevision: "kept",
    xaxis: {
      ...axis,
      ...ticks(status),
      range: [0, x.length - 1],
      tickangle: 0,
      ticklabelstandoff: 8,
      spikethickness: 1,
      type: "category",
    },
    yaxis: { ...axis, rangemode: "tozero", tickformat: ",~g", ticksuffix: ` ${unit} `, nticks: 7 },
  };
  // Drawing closes a tooltip, so the same picture is not drawn again.
  const picture = JSON.stringify([traces, layout]);
  if (picture === drawn.get(id)) return;
  drawn.set(id, picture);
  await Plotly.react(id, traces, layout, { displayModeBar: false, responsive: true });
}

async function show(status) {
  document.querySelector("main").hidden = false;
  say("time", status.live ? status.time : `One fixed horizon, from ${status.time}`);
  showPeak(status);
  showEvs(status);
  showRound(status);
  showGap(status);
  showWarnings(status);
  await drawLoad(status);
  await showMeters(status);
  await showNetwork(status);
}

async function ask() {
  try {
    const query = choice && `?${new URLSearchParams({ circuit: choice })}`;
    const response = await fetch(`page/status${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function refresh() {
  const asked = choice;
  const status = await ask();
  if (asked !== choice) return;
  if (status) await show(status);
  document.body.classList.toggle("lost", !status);
  say("link", status ? "Live" : "No answer from the server");
}

async function follow() {
  try {
    await refresh();
  } finally {
    setTimeout(follow, EVERY_MS);
  }
}

follow();
