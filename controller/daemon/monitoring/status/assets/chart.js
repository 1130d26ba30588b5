// Demand against forecast and capacity. The legend reads out the point under the pointer.

const SERIES = {
  demand: "Demand",
  forecast: "Forecast",
  peak: "With margin",
  capacity: "Capacity",
  overflow: "To origin",
};
const TIME_STEPS = [1, 5, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200];

function drawChart(history, pointer) {
  const { width, height } = byId("chart").getBoundingClientRect();
  const times = history.time;
  if (times[0] === times.at(-1)) {
    fill("legend");
    const middle = { x: width / 2, y: height / 2, "text-anchor": "middle" };
    return fill("chart", svg("text", middle, "Waiting for the first samples"));
  }

  const [left, right, top, bottom] = [40, width - 4, 12, height - 20];
  const [start, end] = [times[0], times.at(-1)];
  const highest = Math.max(1, ...Object.keys(SERIES).map((key) => Math.max(...history[key])));
  const x = (time) => left + ((right - left) * (time - start)) / (end - start);
  const y = (value) => bottom - ((bottom - top) * value) / highest;
  const points = (key, run) => run.map((n) => `${x(times[n])},${y(history[key]?.[n] ?? 0)}`);

  const path = (key, shape, extra = "") =>
    svg("path", { class: `${key} ${extra}`, d: runs(history[key]).map(shape).join("") });
  const line = (key) => path(key, (run) => `M${points(key, run).join("L")}h0`);
  const area = (key, floor) =>
    path(key, (run) => `M${[...points(key, run), ...points(floor, run).reverse()].join("L")}Z`, "area");
  const stairs = (key) =>
    path(key, (run) => `M${points(key, run).map((p, n) => (n ? `H${p.replace(",", "V")}` : p)).join("")}`);

  const levels = multiples(roundStep(highest / 6), 0, highest).map((value) => [
    svg("line", { x1: left, x2: right, y1: y(value), y2: y(value) }),
    svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, brief(value)),
  ]);
  const step = TIME_STEPS.find((step) => x(start + step) - left > (step < 60 ? 80 : 56)) ?? 86400;
  const moments = multiples(step, start, end)
    .filter((time) => x(time) < right - 20)
    .map((time) =>
      svg("text", { x: x(time), y: height - 4, "text-anchor": "middle" },
        clock(time).slice(0, step < 60 ? 8 : 5)));

  const under = pointer == null ? -1 : times.findIndex((time) => x(time) >= pointer);
  const at = under < 0 ? times.length - 1 : under;
  const cursor = { class: "cursor", x1: x(times[at]), x2: x(times[at]), y1: top, y2: bottom };
  fill("chart", levels, moments, area("peak", "forecast"), area("overflow"), stairs("capacity"),
    line("forecast"), line("demand"), under >= 0 && svg("line", cursor));
  fill("legend",
    Object.entries(SERIES).map(([key, label]) =>
      html("span", { class: key }, html("i"), `${label} `, html("b", {}, rate(history[key][at])))),
    html("span", {}, `at ${clock(times[at])}`));
}

// The indices of each unbroken stretch, so that missing samples leave a gap.
function runs(values) {
  const found = [[]];
  values.forEach((value, n) => (value == null ? found.push([]) : found.at(-1).push(n)));
  return found.filter((run) => run.length);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= least);
}

function multiples(step, from, to) {
  const first = Math.ceil(from / step);
  return Array.from({ length: Math.floor(to / step) - first + 1 }, (_, n) => (first + n) * step);
}
