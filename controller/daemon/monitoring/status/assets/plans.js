// What operators have ordered or announced, and how to start. Each card shows only when it applies.

const MOST_EVENTS = 20;

// Control characters and changes of direction are spelt out, as in the log. Line breaks stay.
const visible = (text) =>
  text.replace(/[^\P{Cc}\n\t]|\p{Bidi_Control}/gu, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`);

function list(id, items) {
  fill(id, items);
  byId(id).parentElement.hidden = !items.length;
}

function drawStart({ first_counters: commands }) {
  byId("start").hidden = !commands;
  fill("start-agent", commands?.agent);
  fill("start-by-hand", commands?.by_hand);
}

function drawOverrides({ overrides, time: now }) {
  list("overrides", overrides.toReversed().map(({ text, user, time, until, reason, problem }) =>
    html("li", {},
      html("b", {}, text), " ",
      html("span", { class: "quiet" }, user && `by ${user}, `, `since ${moment(time, now)}, `,
        until ? `ends in ${duration(Math.max(until - now, 1))}` : "no end"),
      problem && html("div", {}, pill("warning", "not applied"), ` ${problem}`),
      reason && html("div", { class: "reason" }, visible(reason)))));
}

function drawEvents({ events, time: now }) {
  const item = ({ name, start, end, content, extra_rate: extra, access_nodes: nodes }) =>
    html("li", {},
      html("b", {}, name), " ",
      start > now ? pill("info", `in ${duration(start - now)}`) : pill("good", "now"),
      html("div", { class: "quiet" },
        `${rate(extra)} more of ${content} ${nodes.length ? `at ${nodes.join(", ")}` : "everywhere"}, `,
        `from ${minute(start)} for ${duration(end - start)}`));
  const more = events.length - MOST_EVENTS;
  list("events", present([events.slice(0, MOST_EVENTS).map(item),
    more > 0 && html("li", { class: "quiet" }, `and ${whole(more)} more`)]));
}
