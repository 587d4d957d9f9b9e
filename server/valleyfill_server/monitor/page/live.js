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

function showPeak({ total_kw, limit_kw, edges }) {
  const peak = Math.max(...total_kw);
  const slot = total_kw.indexOf(peak);
  const limit = limit_kw?.[slot] != null ? `limit ${kw(limit_kw[slot])}` : "no limit";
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

let drawn = "";

async function drawLoad(status) {
  const { base_kw, total_kw, limit_kw, target_kw, edges } = status;
  const x = distinct(edges);
  const steps = (name, values, line, more) => ({
    name,
    x,
    y: [...values, values.at(-1)],
    mode: "lines",
    line: { shape: "hv", width: 1.5, ...line },
    hovertemplate: `${name}: %{y:,.1f} kW<extra></extra>`,
    ...more,
  });
  const traces = [
    steps("Base load", base_kw, { color: "#a9b4bd" }, { fill: "tozeroy", fillcolor: "#e6ebef" }),
    steps("With EVs", total_kw, { color: colour("teal"), width: 2 }, {
      fill: "tonexty",
      fillcolor: "rgba(11, 133, 119, 0.35)",
    }),
    target_kw && steps("Target", target_kw, { color: colour("blue"), dash: "dot" }),
    limit_kw && steps("Limit", limit_kw, { color: colour("red"), dash: "dash" }),
  ];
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
      range: [0, base_kw.length],
      tickangle: 0,
      ticklabelstandoff: 8,
      spikethickness: 1,
      type: "category",
    },
    yaxis: { ...axis, rangemode: "tozero", tickformat: ",~g", ticksuffix: " kW ", nticks: 7 },
  };
  // Drawing closes a tooltip, so the same picture is not drawn again.
  const picture = JSON.stringify([traces, layout]);
  if (picture === drawn) return;
  drawn = picture;
  await Plotly.react("load", traces.filter(Boolean), layout, { displayModeBar: false, responsive: true });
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
}

async function ask() {
  try {
    const response = await fetch("page/status", { signal: AbortSignal.timeout(PATIENCE_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

async function follow() {
  try {
    const status = await ask();
    if (status) await show(status);
    document.body.classList.toggle("lost", !status);
    say("link", status ? "Live" : "No answer from the server");
  } finally {
    setTimeout(follow, EVERY_MS);
  }
}

follow();
