// The plot of one pixel's spectra. Bands are evenly spaced in wavenumber; ticks are in nm.

import { figure } from "./dom.js";

const MARGIN = { left: 46, right: 12, top: 8, bottom: 22 };
const TICK_GAP = 62;

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
}

/** Round labels from left to right, each with the fractional band at which it lies. */
function* bandTicks(wavelengths, [first, last], count) {
  if (!wavelengths) {
    const step = Math.max(roundStep((last - first) / count), 1);
    for (let band = Math.ceil(first / step) * step; band <= last; band += step) yield [band, band];
    return;
  }
  // Band 0 of a complex interferogram has no wavelength, and arrives as null.
  const wavenumber = (band) => 1 / (wavelengths[band] ?? Infinity);
  const perBand = (wavenumber(last) - wavenumber(first)) / (last - first);
  const stride = (last - first) / count;
  for (let band = last; band >= first; ) {
    const nm = 1 / (wavenumber(first) + (band - first) * perBand);
    const step = roundStep(nm * nm * perBand * stride * 0.4);
    const label = Math.ceil(nm / step) * step;
    const place = first + (1 / label - wavenumber(first)) / perBand;
    if (!(place >= first)) return;
    yield [place, `${Number(label.toPrecision(6))} nm`];
    band = place - stride;
  }
}

/** Draws `series` over the bands in `span`, and returns a function from screen x to band. */
export function drawSpectrum(svg, series, { wavelengths, span, band }) {
  const { width, height } = svg.getBoundingClientRect();
  const [first, last] = span;
  // Wavelength grows to the right, as spectra are usually read, so bands then run backwards.
  const [left, right] = wavelengths ? [last, first] : span;
  const across = width - MARGIN.left - MARGIN.right;
  const x = (at) => MARGIN.left + (across * (at - left)) / (right - left);
  const shown = series.flatMap(({ values }) => values.slice(first, last + 1));
  const low = Math.min(0, ...shown);
  const high = Math.max(...shown, 0) || Math.abs(low) || 1;
  const floor = height - MARGIN.bottom;
  const y = (value) => floor - ((floor - MARGIN.top) * (value - low)) / (high - low);

  const parts = [];
  const step = roundStep((high - low) / 4);
  for (let tick = Math.ceil(low / step); tick * step <= high; tick++) {
    const level = y(tick * step);
    parts.push(
      shape("line", { x1: MARGIN.left, x2: MARGIN.left + across, y1: level, y2: level }),
      shape("text", { x: MARGIN.left - 6, y: level + 4, "text-anchor": "end" }, figure(tick * step)),
    );
  }
  for (const [at, label] of bandTicks(wavelengths, span, Math.max(across / TICK_GAP, 1))) {
    const anchor = x(at) > width - 30 ? "end" : "middle";
    parts.push(
      shape("line", { x1: x(at), x2: x(at), y1: floor, y2: floor + 5 }),
      shape("text", { x: x(at), y: height - 4, "text-anchor": anchor }, label),
    );
  }
  for (const { values, colour } of series.toReversed()) {
    const points = values.slice(first, last + 1).map((value, at) => `${x(first + at)},${y(value)}`);
    parts.push(shape("polyline", { points: points.join(" "), stroke: colour }));
  }
  if (band >= first && band <= last) {
    parts.push(shape("line", { class: "marker", x1: x(band), x2: x(band), y1: 0, y2: floor }));
  }
  svg.replaceChildren(...parts);
  return (screenX) => {
    const share = (screenX - svg.getBoundingClientRect().left - MARGIN.left) / across;
    return Math.round(left + Math.min(Math.max(share, 0), 1) * (right - left));
  };
}
