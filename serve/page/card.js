// One method's result: its progress, images, figures, warnings and download.

import { byId, element, figure } from "./dom.js";
import { paintColour } from "./paint.js";

const FIGURES = {
  rank: ["Rank", String],
  misfit: ["Misfit (1 is ideal)", (value) => value.toFixed(2)],
  estimated_rsnr: ["Estimated RSNR", (value) => `${value.toFixed(1)} dB`],
  resolution_nm: ["Resolution", (value) => `${figure(value)} nm`],
  ista_share: ["Share of ISTA", (value) => `${Math.round(100 * value)}%`],
  bpdn_share: ["Share of BPDN", (value) => `${Math.round(100 * value)}%`],
  iterations: ["Iterations", String],
  gap: ["Duality gap", figure],
  converged: ["Converged", (value) => (value ? "yes" : "no")],
  residual: ["Residual", figure],
  sigma: ["Noise σ", figure],
};

function rsnr(truth, cube) {
  let [signal, error] = [0, 0];
  truth.forEach((value, at) => {
    signal += value ** 2;
    error += (value - cube[at]) ** 2;
  });
  return 10 * Math.log10(signal / error);
}

export class Card {
  constructor(title, colour) {
    Object.assign(this, { title, colour });
    this.root = byId("card").content.firstElementChild.cloneNode(true);
    this.root.style.setProperty("--series", colour);
    this.root.setAttribute("aria-label", title);
    Object.assign(this.find("h3"), { textContent: title, title });
    this.find("progress").setAttribute("aria-label", `Progress of ${title}`);
    this.report("Waiting", 0);
    byId("cards").append(this.root);
  }

  find(selector) {
    return this.root.querySelector(selector);
  }

  report(stage, share) {
    this.find(".waiting span").textContent = stage;
    if (Number.isFinite(share)) this.find("progress").value = share;
    else this.find("progress").removeAttribute("value");
  }

  /** Runs `work`, and counts the seconds while it lasts. */
  async timed(work) {
    const start = performance.now();
    const seconds = () => (performance.now() - start) / 1000;
    const time = this.find(".time");
    const clock = setInterval(() => (time.textContent = `${seconds().toFixed(1)} s`), 100);
    try {
      return await work();
    } finally {
      clearInterval(clock);
      time.textContent = "";
      this.roundTrip = seconds();
    }
  }

  say(kind, text) {
    this.find(".waiting").hidden = true;
    const message = element("p", { className: kind }, text);
    if (kind === "error") message.setAttribute("role", "alert");
    this.find(".messages").append(message);
  }

  show(view, truth) {
    this.view = view;
    const side = view.shape[1];
    this.find(".waiting").hidden = true;
    this.find(".images").hidden = false;
    this.find(".images").setAttribute("aria-label", `${this.title}: arrow keys move the pixel`);
    this.find(".colour-caption").textContent = view.wavelengths_nm ? "True colour" : "False colour";
    paintColour(this.find("canvas.colour"), side, view.colour);
    const { summary } = view;
    if (!summary) return;
    this.find(".time").textContent = `${summary.seconds.toFixed(2)} s`;
    const rows = Object.entries(FIGURES)
      .filter(([name]) => summary[name] != null)
      .map(([name, [label, write]]) => [label, write(summary[name])]);
    if (truth) rows.unshift(["RSNR against truth", `${rsnr(truth.cube, view.cube).toFixed(1)} dB`]);
    rows.push(["With transfer", `${this.roundTrip.toFixed(2)} s`]);
    if (summary.warnings.length) rows.push(["Warnings (see above)", String(summary.warnings.length)]);
    for (const [label, value] of rows) {
      this.find("dl").append(element("dt", {}, label), element("dd", {}, value));
    }
    for (const note of summary.notes ?? []) this.say("note", note);
  }
}
