// Shows what desk.py gives. Times are in the phone's zone, and all text is set as text.

const LOOK_MS = 3000;
const EAGER_MS = 500; // While a new plan is on its way.
const PATIENCE_MS = 10_000;
const HOUR_S = 3600;
const KINDS = { card: "Your card", connector: "This connector" };
const ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;

const $ = (id) => document.getElementById(id);
const edited = new Set(); // The fields that the driver has changed, and not yet sent.
let shown = null;
let asked = 0;
let eagerLooks = 0;
let timer;

// Words

const date = (s) => new Date(s * 1000);
const amount = (x) => x.toLocaleString([], { maximumFractionDigits: 1 });
const clock = (s) => date(s).toLocaleTimeString([], { timeStyle: "short" });

function when(s) {
  const midnight = (t) => date(t).setHours(0, 0, 0, 0);
  const days = Math.round((midnight(s) - midnight(shown.now_s)) / 86_400_000);
  const day = Math.abs(days) < 7 ? { weekday: "long" } : { day: "numeric", month: "short" };
  if (days === 0) return clock(s);
  return `${clock(s)} ${days === 1 ? "tomorrow" : `on ${date(s).toLocaleDateString("en", day)}`}`;
}

function story(stay) {
  const { profile, hurries } = stay;
  const next = profile.find(([s, kw]) => s > shown.now_s && kw);
  const whyWait = hurries
    ? "The grid has no room for it right now."
    : "It waits for quieter hours on the grid.";
  const end = profile.length ? profile.at(-1)[0] : 0;
  const ready = stay.shortfall || stay.notes.includes("extra") ? "" : ` Ready by ${when(end)}.`;
  switch (stay.state) {
    case "charging": {
      const [, kw] = profile.findLast(([s]) => s <= shown.now_s);
      const slow = kw < stay.power_kw * 0.9;
      const why = hurries ? "That is all that the grid has room for." : "A gentle pace spares the grid.";
      return [`Charging at ${amount(kw)} kW`, (slow ? why : "That is full power.") + ready];
    }
    case "waiting":
      return [`Starts at ${when(next[0])}`, whyWait + ready];
    case "paused":
      return [`Paused until ${when(next[0])}`, whyWait + ready];
    case "no_room":
      return ["Waiting for room", "The grid is at its limit. Your car charges as soon as there is room."];
    case "misplaced":
      return ["This charger can't be planned", "It is not set up right. Please tell whoever runs the site."];
    case "full":
      return ["Your car has stopped charging", "It is probably full, or its own timer is on."];
    case "done":
      return ["The plan is finished", "For more, raise the energy or leave later."];
    default:
      return ["Making your plan…", "This usually takes a few seconds."];
  }
}

function notes(stay) {
  const less = `You get ${amount(stay.energy_kwh - stay.will_kwh)} kWh less than you need`;
  const words = {
    time: `${less}: there is too little time before you leave.`,
    limit: `${less}, as things stand: the grid has no room for more before you leave.`,
    refused: "The charger does not accept this plan, so your car may charge at other times.",
    capped: "A limit set on this charger lowers its power for now.",
    alone: "The grid's planner is out of reach, so this plan was made without it.",
    extra: "Your car still takes energy, so it goes on while there is room to spare.",
    offline: "The charger is offline. It keeps its last plan, and gets changes once it is back.",
  };
  // Just after a change, it may still be the plan before that falls short.
  const keys = [eagerLooks <= 0 && stay.shortfall, ...stay.notes, !shown.online && "offline"];
  return keys.filter(Boolean).map((key) => words[key]).join(" ");
}

function spoken({ profile, departure_s }) {
  const steps = profile.flatMap(([s, kw], i) =>
    kw ? `${amount(kw)} kW from ${when(s)} to ${when(profile[i + 1][0])}` : [],
  );
  const plan = steps.length > 6 ? [...steps.slice(0, 5), "and so on", steps.at(-1)] : steps;
  return `Charging plan: ${plan.join(", ") || "none yet"}. You leave at ${when(departure_s)}.`;
}

// The picture

function shape(name, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

function chart({ profile, plug_in_s, departure_s, power_kw }) {
  const [width, top, floor, now_s] = [$("chart").clientWidth, 26, 106, shown.now_s];
  const to_s = Math.max(departure_s, now_s + 600, profile.at(-1)?.[0] ?? 0);
  const from_s = Math.min(now_s, Math.max(plug_in_s, now_s - 24 * HOUR_S));
  const most_kw = Math.max(power_kw, ...profile.map(([, kw]) => kw));
  const x = (s) => (Math.max(0, s - from_s) / (to_s - from_s)) * width;
  const y = (kw) => floor - (kw / most_kw) * (floor - top);
  const line = (x1, y1, x2, y2, kind = "") => shape("line", { x1, y1, x2, y2, class: kind });
  const text = (words, x, y, anchor, kind = "") =>
    shape("text", { x, y, "text-anchor": anchor, class: kind }, words);
  const area = (until_s, kind) => {
    const steps = profile.filter(([s]) => s <= until_s).map(([s, kw]) => `H${x(s)}V${y(kw)}`);
    const d = `M0 ${floor}${steps.join("")}H${x(until_s)}V${floor}`;
    return shape("path", { d, class: kind });
  };

  const parts = [line(0, top, width, top), area(to_s, "planned"), area(now_s, "past")];
  parts.push(area(to_s, "outline"));
  const hours = [1, 2, 3, 4, 6, 12, 24, 48, 96, 192].find((h) => x(from_s + h * HOUR_S) >= 56) ?? 384;
  const tick = date(from_s);
  for (tick.setHours(0, 0, 0, 0); tick < date(to_s); tick.setHours(tick.getHours() + hours)) {
    const at = x(tick / 1000);
    if (at < 18 || at > width - 18) continue;
    const label = tick.toLocaleString([], hours < 24 ? { hour: "numeric" } : { day: "numeric", month: "short" });
    parts.push(line(at, floor, at, floor + 5), text(label, at, floor + 19, "middle"));
  }

  // The two marks' labels lean apart, and the departure's gives way if there is no room for both.
  const [now, leave] = [x(now_s), x(departure_s)];
  parts.push(line(now, top - 8, now, floor, "mark"), line(leave, top - 8, leave, floor, "mark"));
  parts.push(text("Now", now, 12, now < 30 ? "start" : "end", "mark"));
  const label = `Leave ${clock(departure_s)}`;
  if (leave - now > 135) parts.push(text(label, leave, 12, "end", "mark"));
  else if (leave >= now && width - leave > 135) parts.push(text(label, Math.max(leave, 64), 12, "start", "mark"));
  if (leave - now > 220) parts.push(text(`up to ${amount(most_kw)} kW`, (now + leave - 70) / 2, 12, "middle"));
  return shape("svg", { height: floor + 24, "aria-hidden": true }, ...parts);
}

// The page

function say(id, words) {
  // A screen reader would read out even a change to the same words.
  if ($(id).textContent !== words) $(id).textContent = words;
}

function tell(headline, reason, note = "") {
  say("headline", headline);
  say("reason", reason);
  warn(note);
}

function warn(note) {
  say("notes", note);
  $("notes").hidden = !note;
}

function answer(words, isBad = false) {
  say("answer", words);
  $("answer").classList.toggle("bad", isBad);
  if (isBad) $("answer").scrollIntoView({ block: "nearest" });
}

function fill(id, value) {
  if (!edited.has(id) && $(id).value !== value && document.activeElement !== $(id)) $(id).value = value;
}

function clearForm() {
  edited.clear();
  $("remember").value = "";
  $("wish").classList.remove("changed");
}

function show(news) {
  const { stay, habits } = news;
  if (shown && shown.stay?.id !== stay?.id) {
    clearForm();
    answer("");
  }
  shown = news;
  say("place", `${news.charger} · connector ${news.connector}`);
  $("stay").hidden = !stay;
  for (const [kind, owner] of Object.entries(KINDS)) {
    const habit = habits[kind];
    $(kind).hidden = !habit;
    if (!habit) continue;
    const zone = habit.zone === ZONE ? "" : ` (${habit.zone})`;
    $(kind).firstElementChild.textContent =
      `${owner} usually gets ${amount(habit.energy_kwh)} kWh by ${habit.departure}${zone}.`;
  }
  if (stay) showStay(stay);
  else if (news.online) tell("Ready for your car", "Plug in and start as usual. Your plan then appears here.");
  else tell("This charger is offline", "It may still charge your car, but no plan can be shown until it is back.");
}

function showStay(stay) {
  const { has_kwh, will_kwh, energy_kwh, departure_s, hurries } = stay;
  const isPlanning = stay.state === "planning";
  tell(...story(stay), notes(stay));
  say("has-label", stay.is_metered || !has_kwh ? "Charged so far" : "So far, by the plan");
  say("has", amount(has_kwh));
  say("will-label", `By ${when(departure_s)}`);
  say("will", isPlanning ? "…" : amount(will_kwh));
  say("wanted", stay.shortfall ? `of ${amount(energy_kwh)} kWh` : "kWh");
  const whole_kwh = Math.max(energy_kwh, will_kwh, 0.1);
  $("has-bar").style.width = `${(100 * has_kwh) / whole_kwh}%`;
  $("will-bar").style.width = `${(100 * will_kwh) / whole_kwh}%`;
  $("chart").replaceChildren(chart(stay));
  $("chart").setAttribute("aria-label", spoken(stay));

  say("hurry", hurries ? "Back to smart charging" : "Charge now");
  say("hurry-hint", hurries ? "“Charge now” is on." : "As soon and as fast as the grid has room for.");
  $("hurry").classList.toggle("undo", hurries);
  const local_s = departure_s - date(departure_s).getTimezoneOffset() * 60;
  fill("departure", date(local_s).toISOString().slice(0, 16));
  fill("energy", String(Math.round(energy_kwh * 10) / 10));
  $("guess").hidden = !stay.is_guess;
  $("for-card").hidden = $("for-card").disabled = !("card" in shown.habits);
}

function showNoLink() {
  shown = null;
  for (const id of ["stay", ...Object.keys(KINDS)]) $(id).hidden = true;
  say("place", "");
  answer("");
  tell("This link does not work", "Scan the code on the charger again, or ask for a new link.");
}

/** Looks, or sends a wish. Gives the words of a failure. Only the newest answer is shown. */
async function ask(wish) {
  clearTimeout(timer);
  const turn = ++asked;
  try {
    const response = await fetch("stay", {
      method: wish ? "POST" : "GET",
      headers: { Authorization: `Bearer ${encodeURIComponent(location.hash.slice(1))}` },
      body: wish && JSON.stringify({ stay: shown.stay?.id, ...wish }),
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    const news = await response.json();
    if (turn === asked && response.ok) show(news);
    if (turn === asked && response.status === 404) showNoLink();
    return news.error;
  } catch {
    const since = shown ? ` This is how things stood at ${when(shown.now_s)}.` : "";
    if (turn === asked) warn(`No connection; trying again.${since}`);
    return "That did not get through. Please try again.";
  } finally {
    const isEager = eagerLooks-- > 0;
    if (turn === asked && !document.hidden) timer = setTimeout(ask, isEager ? EAGER_MS : LOOK_MS);
  }
}

async function send(wish, thanks) {
  answer("");
  eagerLooks = 4;
  const failure = await ask(wish);
  answer(failure ?? thanks, Boolean(failure));
  return !failure;
}

$("hurry").addEventListener("click", () => send({ hurries: !shown.stay.hurries }, ""));

$("wish").addEventListener("input", ({ target }) => {
  edited.add(target.id);
  $("wish").classList.add("changed");
});

$("wish").addEventListener("submit", async (event) => {
  event.preventDefault();
  // A value that the driver has left alone stays a guess, which a car may outlast.
  const wish = { remember: $("remember").value || null, zone: ZONE };
  if (edited.has("energy")) wish.energy_kwh = $("energy").valueAsNumber;
  if (edited.has("departure")) wish.departure_s = new Date($("departure").value) / 1000;
  if (await send(wish, wish.remember ? "Updated and remembered." : "Updated.")) clearForm();
});

for (const kind of Object.keys(KINDS)) {
  $(kind).lastElementChild.addEventListener("click", async () => {
    if (await send({ forget: kind }, "Forgotten.")) $("answer").focus();
  });
}

addEventListener("hashchange", () => location.reload());
addEventListener("resize", () => shown?.stay && showStay(shown.stay));
document.addEventListener("visibilitychange", () => document.hidden || ask());
ask();
