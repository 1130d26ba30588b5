// What the reader has chosen, and the polling. Content and span live in the address, to be shared.

const POLL_MS = 2000;
const MOST_SKIPPED = 10;
const SPANS = { "15m": 900, "1h": 3600, "6h": 21600, "24h": 86400 };
const KINDS = {
  Main: (entry) => entry.kind !== "split",
  Splits: (entry) => entry.kind === "split",
  Operators: (entry) => ["operator", "reload"].includes(entry.kind),
  Warnings: (entry) => entry.warning,
  All: () => true,
};
const ROLE_TONES = { leading: "good", starting: "warning", standby: "info", shadow: "info" };

const query = new URLSearchParams(location.search);
let status = JSON.parse(byId("data").textContent);
let kind = "Main";
let pointer = null;
let polls = 0;

function draw() {
  const sought = byId("find").value.trim().toLowerCase();
  const matches = (text) => text.toLowerCase().includes(sought);
  const urgent = status.notices.filter(({ level }) => level !== "info").length;
  document.title = `${urgent ? `(${urgent}) ` : ""}cdn-controller`;
  byId("role").className = `pill ${status.connected ? ROLE_TONES[status.role] : "error"}`;
  fill("role", status.connected ? status.role : "no broker");
  byId("paused").hidden = !status.paused;
  fill("stamp", `epoch ${status.epoch} · ${clock(status.time)} UTC`);
  fill("version", `cdn-controller ${status.version}`);
  fill("notices", status.notices.map(({ level, text }) => html("p", { class: `notice ${level}` }, text)));
  press("spans", (name) => SPANS[name] === status.history.span);
  press("kinds", (name) => name === kind);
  drawContents();
  drawStart(status);
  drawOverrides(status);
  drawEvents(status);
  drawTiles(status);
  drawChart(status.history, pointer);
  drawSites(status, matches, (name) => choose("content", name));
  drawNodes(status, matches);
  drawHistory(status, KINDS[kind], matches);
}

// Touching a menu that is open would close it, so it changes only when it is wrong.
function drawContents() {
  const menu = byId("content");
  const names = ["", ...status.contents.map(({ name }) => name)];
  if (String([...menu.options].map((option) => option.value)) !== String(names)) {
    fill("content", names.map((name) => new Option(name || "All contents", name)));
  }
  if (menu.value !== (status.content ?? "")) menu.value = status.content ?? "";
}

function offer(id, choices, onChoice) {
  fill(id, Object.keys(choices).map((name) => html("button", { onclick: () => onChoice(name) }, name)));
}

function press(id, pressed) {
  for (const button of byId(id).children) button.setAttribute("aria-pressed", pressed(button.textContent));
}

function choose(key, value) {
  if (value) query.set(key, value);
  else query.delete(key);
  history.replaceState(null, "", `?${query}`);
  return poll();
}

async function poll() {
  const mine = ++polls;
  let answer = null;
  try {
    const response = await fetch(`status.json?${query}`, { signal: AbortSignal.timeout(10000) });
    // A reload has removed the chosen content.
    if (response.status === 404 && query.has("content")) return choose("content", "");
    if (response.ok) answer = await response.json();
  } catch {
    // Shown below.
  }
  if (mine !== polls) return;
  document.body.classList.toggle("lost", !answer);
  byId("lost").hidden = Boolean(answer);
  if (answer) {
    status = answer;
    draw();
  } else {
    document.title = "(no answer) cdn-controller";
    fill("lost", `The controller does not answer. This is how things stood at ${clock(status.time)} UTC.`);
  }
}

async function keepPolling(skipped = 0) {
  // A redraw would undo a selection that the reader is about to copy, so it waits a while.
  const skip = document.hidden || (!getSelection().isCollapsed && skipped < MOST_SKIPPED);
  if (!skip) await poll();
  setTimeout(keepPolling, POLL_MS, skip ? skipped + 1 : 0);
}

function point(at) {
  pointer = at;
  drawChart(status.history, pointer);
}

offer("spans", SPANS, (name) => choose("span", name));
offer("kinds", KINDS, (name) => {
  kind = name;
  draw();
});
byId("content").onchange = (event) => choose("content", event.target.value);
byId("find").oninput = draw;
byId("chart").onpointermove = (event) => point(event.clientX - byId("chart").getBoundingClientRect().left);
byId("chart").onpointerleave = onresize = () => point(null);
draw();
setTimeout(keepPolling, POLL_MS);
