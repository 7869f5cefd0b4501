// The dyes of one result: their spectra, their maps and the composite, beside the error map.

import { byId, element, figure } from "./dom.js";
import { largest, paintColour, paintTinted, paintValues } from "./paint.js";
import { drawSpectrum } from "./spectrum.js";

// The plot spans the bands in which some dye has this share of its peak.
const LIT = 0.02;

let view;

const plane = (values, at) => values.subarray(at * view.shape[1] ** 2, (at + 1) * view.shape[1] ** 2);
const css = (rgb) => `rgb(${rgb})`;

function drawSpectra() {
  if (!view?.dyes.length) return;
  const bands = view.shape[0];
  const series = view.dyes.map(({ colour, spectrum }) => ({ colour: css(colour), values: spectrum }));
  const lit = (_, band) => series.some(({ values }) => values[band] >= LIT);
  const [first, last] = [series[0].values.findIndex(lit), series[0].values.findLastIndex(lit)];
  const span = [Math.max(first - 2, 0), Math.min(last + 2, bands - 1)];
  drawSpectrum(byId("dye-spectra"), series, { wavelengths: view.wavelengths_nm, span });
}

function drawMaps() {
  const errors = byId("map-errors").checked;
  byId("maps").replaceChildren(...view.dyes.map(({ name, colour }, index) => {
    const canvas = element("canvas", { role: "img", ariaLabel: `Map of ${name}` });
    const values = plane(errors ? view.mapErrors : view.maps, index);
    paintTinted(canvas, view.shape[1], values, colour);
    const scale = element("small", {}, `${errors ? "error " : ""}0 to ${figure(largest(values))}`);
    return element("figure", {}, canvas, element("figcaption", {}, name, scale));
  }));
}

/** The error map follows the band that the cards show. */
export function showBand(band, label) {
  if (!view) return;
  const values = plane(view.errors, band);
  paintValues(byId("error-map"), view.shape[1], values);
  byId("error-caption").replaceChildren(`Standard error at ${label}`,
    element("small", {}, values.some(Number.isNaN) ? "unknown" : `0 to ${figure(largest(values))}`));
}

/** Returns whether it took this result. Only the first one with an error map is shown. */
export function show(title, result) {
  if (view || !result.errors.length) return false;
  byId("answer-title").textContent = `${result.dyes.length ? "Dyes and errors" : "Errors"}, by ${title}`;
  showDyes(result);
  return true;
}

/** Draws a result's dyes in place of any others. */
export function showDyes(result) {
  view = result;
  const any = view.dyes.length > 0;
  byId("answer").hidden = false;
  for (const part of byId("answer").querySelectorAll(".of-dyes")) part.hidden = !any;
  if (any) paintColour(byId("composite"), view.shape[1], view.composite);
  byId("dye-list").replaceChildren(...view.dyes.map(({ name, colour, words }) => {
    const entry = element("li", {}, element("strong", {}, name), `: ${words}`);
    entry.style.setProperty("--series", css(colour));
    return entry;
  }));
  drawMaps();
  drawSpectra();
}

export function clear() {
  view = undefined;
  byId("answer").hidden = true;
}

byId("map-errors").onchange = drawMaps;
new ResizeObserver(drawSpectra).observe(byId("dye-spectra"));
