// The figures, tables and list. `matches` tells whether a text holds what the reader looks for.

const MOST_ROWS = 150;
const MOST_COLUMNS = 20;
const STATE_TONES = { unreachable: "error", "blocked by pause": "warning", unknown: "neutral" };
const CAUSES = {
  unconfirmed: "not confirmed", site_down: "site down", not_followed: "split not followed",
  ramp: "ramping", pin_waits: "pin waits",
};

const label = (name) => html("span", { class: "name", title: name }, name);
const pill = (tone, text) => html("span", { class: `pill ${tone}` }, text);
const replicas = ({ ready, desired }) =>
  ready === desired ? whole(ready) : `${whole(ready)} → ${whole(desired)}`;
const cut = (shown, all, what, hint) =>
  shown.length < all.length ? `The first ${shown.length} of ${whole(all.length)} ${what}. ${hint} ` : "";

// A golden-ratio step keeps neighbours apart. Red is left to the origin.
const hues = (status) =>
  new Map(status.sites.map((site, n) => [site.name, 60 + ((190 + n * 173) % 280)]));

function drawTiles({ total, epsilon, sites, site_loss: loss }) {
  const tile = (title, figure, detail, tone) =>
    html("div", { class: `tile ${tone || ""}` },
      html("dt", { class: "quiet" }, title),
      html("dd", { class: "figure" }, figure),
      html("dd", { class: "quiet" }, detail));
  const served = total.demand - total.overflow;
  const used = sites.filter((site) => site.ready).length;
  fill("tiles",
    tile("Demand", rate(total.demand), `forecast ${rate(total.demand == null ? null : total.forecast)}`),
    tile("Utilisation", percent(total.capacity ? served / total.capacity : null),
      `of ${rate(total.capacity)} ready`),
    tile("Ready replicas", whole(total.ready), total.ready === total.desired
      ? `at ${used} of ${sites.length} sites`
      : `${whole(total.desired)} desired`),
    tile("Overload", percent(total.overload_ratio), `epsilon is ${percent(epsilon)}`,
      total.overload_ratio > epsilon && "warning"),
    tile("To origin", rate(total.overflow),
      `${percent(total.demand ? total.overflow / total.demand : 0)} of demand`,
      total.overflow > 0 && "error"),
    tile("If a site is lost", percent(total.demand ? loss.share : null),
      loss.site ? `stranded without ${loss.site}` : total.demand ? "the rest would carry all" : "no demand to strand",
      loss.survive && loss.share > 0.05 && "warning"),
    tile("Forecast error", percent(total.forecast_error),
      `last value: ${percent(total.last_value_error)}`));
}

function drawSites(status, matches, chooseContent) {
  const hue = hues(status);
  const stalled = (site) => Object.values(site.replicas).some((cell) => cell.stalled);
  const trouble = (site) => 2 * (site.state === "unreachable") + !site.online + stalled(site);
  const sites = status.sites.filter((site) => matches(site.name));
  const rows = sites.sort((a, b) => trouble(b) - trouble(a)).slice(0, MOST_ROWS);
  let contents = status.contents.filter(({ name }) => (status.content ?? name) === name);
  if (contents.length > MOST_COLUMNS) contents = contents.sort((a, b) => b.demand - a.demand);
  const columns = contents.slice(0, MOST_COLUMNS).map(({ name }) => name);
  document.body.classList.toggle("many-contents", columns.length > 5);

  const row = (site) => {
    const held = new Map(Object.entries(site.replicas));
    return html("tr", {},
      html("th", { scope: "row" },
        html("span", { class: "swatch", "--hue": hue.get(site.name) }), label(site.name),
        site.state !== "online" && pill(STATE_TONES[site.state] ?? "info", site.state.replace("unknown", "health unknown")),
        !site.online && site.state !== "drained" && pill("warning", "no agent"),
        stalled(site) && pill("warning", "stalled")),
      html("td", {}, rate(site.load), site.max_bandwidth && site.bandwidth != null &&
        html("div", { class: "quiet" }, `${percent(site.bandwidth / site.max_bandwidth)} of bandwidth`)),
      html("td", { class: site.load > site.capacity ? "error" : "" },
        percent(site.capacity ? site.load / site.capacity : null)),
      html("td", {}, whole(site.slots_used), html("span", { class: "quiet" }, ` / ${whole(site.max_replicas)}`)),
      columns.map((content) => replicaCell(held.get(content), `${content} at ${site.name}`)));
  };
  fill("sites",
    html("thead", {}, html("tr", {},
      ["Site", "Load", "Busy", "Slots"].map((title) => html("th", {}, title)),
      columns.map((name) => html("th", { class: "cell" },
        html("button", { onclick: () => chooseContent(name) }, label(name)))))),
    html("tbody", {}, rows.map(row)));
  fill("sites-note", !sites.length && "No site matches. ",
    cut(rows, sites, "sites", "Find the others by name."),
    cut(columns, contents, "contents, by demand", "Choose any other at the top."));
}

function replicaCell(cell, where) {
  if (!cell) return html("td", { class: "cell quiet" }, "·");
  const busy = cell.load && Math.min(cell.load / cell.capacity, 1);
  const tone = cell.load > cell.capacity ? "error" : cell.stalled ? "warning" : "";
  return html("td", {
    class: `cell ${tone}`,
    title: `${where}: ${rate(cell.load)} of ${rate(cell.capacity)}`,
    "--heat": `${tone ? 40 : 5 + 30 * busy ** 2}%`,
  }, replicas(cell));
}

function drawNodes(status, matches) {
  const hue = hues(status);
  const pinned = new Set(status.overrides
    .filter((each) => each.command === "pin-split" && !each.problem && (status.content ?? each.content) === each.content)
    .map((each) => each.node));
  const trouble = (node) => 2 * node.silent + 2 * node.causes.length + node.unreachable.length + ("origin" in node.split);
  const nodes = status.nodes.filter((node) => [node.name, ...Object.keys(node.split)].some(matches));
  const rows = nodes.sort((a, b) => trouble(b) - trouble(a)).slice(0, MOST_ROWS);

  const part = ([site, share]) => {
    const words = [html("span", {}, site), " ", html("span", {}, percent(share))];
    const look = hue.has(site) ? { "--hue": hue.get(site) } : { class: "origin" };
    const element = html("span", { title: `${site} ${percent(share)}`, ...look }, words);
    element.style.flexGrow = 100 * share;
    return element;
  };
  const row = (node) =>
    html("tr", {},
      html("th", { scope: "row" }, label(node.name),
        pinned.has(node.name) && pill("info", "pinned"),
        node.silent && pill("warning", `silent ${duration(node.counters_age)}`),
        node.causes.map((cause) => pill(cause === "ramp" ? "info" : "warning", CAUSES[cause])),
        node.unreachable.length > 0 && pill("error", `cannot reach ${node.unreachable.join(", ")}`)),
      html("td", {}, rate(node.demand)),
      html("td", { class: "split", title: `as ${node.evidence}` }, node.evidence !== "none"
        ? [html("div", { class: "bar" }, Object.entries(node.split).map(part)),
          node.causes.length > 0 && html("div", { class: "quiet" }, `wanted: ${Object.entries(node.wanted)
            .map(([site, share]) => `${site} ${percent(share)}`).join(", ")}`)]
        : html("span", { class: "quiet" }, "no split yet")));
  fill("nodes",
    html("thead", {}, html("tr", {},
      html("th", {}, "Access node"), html("th", {}, "Demand"), html("th", { class: "split" }, "Sent to"))),
    html("tbody", {}, rows.map(row)));
  fill("nodes-note", !nodes.length && "No access node matches.",
    cut(rows, nodes, "access nodes", "Find the others by name."));
}

function drawHistory({ decisions, operations, time: now, last_round: round }, wanted, matches) {
  const item = ({ time, kind, text, warning }) => {
    const [what, ...why] = text.split(": ");
    return html("li", { class: warning ? "warning" : kind === "operator" ? "info" : "" },
      html("time", { datetime: utc(time), title: utc(time) }, moment(time, now)),
      html("span", {}, html("b", {}, what), why.map((part) => `: ${part}`)));
  };
  const entries = [...decisions, ...operations].sort((a, b) => b.time - a.time);
  const items = entries.filter((entry) => wanted(entry) && matches(entry.text)).map(item);
  fill("decisions", items.length ? items : html("li", { class: "quiet" }, "None to show."));
  fill("round", round && [
    `Last round (${round.trigger}): method ${round.method}, ${round.outcome.replace("_", " ")} `,
    `in ${duration(round.seconds)}, plan ${round.verdict}`,
    round.gap != null && `, within ${percent(round.gap)} of the optimum`, ".",
  ]);
}
