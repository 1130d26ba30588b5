// Elements and number formats. Strings only ever become text nodes, never markup.

const byId = (id) => document.getElementById(id);
const fill = (id, ...children) => byId(id).replaceChildren(...present(children));
const present = (children) => children.flat(2).filter((child) => child || child === 0);

// Attributes that start with "--" set CSS variables, and those with "on" set handlers.
function dress(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("--")) element.style.setProperty(key, value);
    else if (key.startsWith("on")) element[key] = value;
    else element.setAttribute(key, value);
  }
  element.append(...present(children));
  return element;
}

const html = (tag, attributes = {}, ...children) =>
  dress(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  dress(document.createElementNS(byId("chart").namespaceURI, tag), attributes, children);

const UNKNOWN = "–";
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 }).format;
const digits = (count, notation) =>
  new Intl.NumberFormat("en", { maximumSignificantDigits: count, notation }).format;
const [brief, twoDigits] = [digits(3, "compact"), digits(2)];

const rate = (value) =>
  value == null ? UNKNOWN : `${value >= 100 && value < 1e5 ? whole(value) : brief(value)}/s`;
const percent = (value) =>
  value == null ? UNKNOWN : `${(value >= 0.1 ? whole : twoDigits)(100 * value)}%`;
const utc = (time) => new Date(1000 * time).toISOString();
const clock = (time) => utc(time).slice(11, 19);
const minute = (time) => utc(time).slice(0, 16).replace("T", " ");
// With its date, unless that is the same as of `now`.
const moment = (time, now) =>
  utc(time).slice(0, 10) === utc(now).slice(0, 10) ? clock(time) : minute(time);

function duration(seconds) {
  if (seconds < 1) return `${twoDigits(1000 * seconds)} ms`;
  if (seconds < 120) return `${(seconds < 10 ? twoDigits : whole)(seconds)} s`;
  if (seconds >= 172800) return `${whole(seconds / 86400)} days`;
  return seconds < 5400 ? `${whole(seconds / 60)} min` : `${twoDigits(seconds / 3600)} h`;
}
