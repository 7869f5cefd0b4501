// The controls, built from what the service says it offers, and the requests that they make.

import { byId, element } from "./dom.js";

const ABOUT = { lowrank: "finds the dyes", ista: "unrolled network", bpdn: "exact, certified",
  "minimum-energy": "baseline" };

let setup;
const choices = new Map();

function checkbox(label, note, properties) {
  const box = element("input", { type: "checkbox", ...properties });
  const text = element("span", {}, label, " ", element("small", {}, note));
  return element("label", { className: "check" }, box, text);
}

function field({ name, label, help, values }) {
  const control = values
    ? element("select", {}, ...["", ...values].map((value) =>
      element("option", { value }, value || "default")))
    : element("input", { type: "text" });
  control.name = name;
  return element("label", { title: help }, label, control);
}

export function build(offered) {
  setup = offered;
  const offers = [
    ...setup.methods.map((method) => ({ title: method, method })),
    ...setup.models.map(({ name, method }) => ({ title: name, method, model: name })),
  ];
  for (const offer of offers) {
    const note = offer.model ? `your ${offer.method} model` : ABOUT[offer.method] ?? "";
    const label = checkbox(offer.title, note, { checked: !offer.model });
    choices.set(label.firstChild, offer);
    byId("methods").append(label);
  }
  byId("dyes").append(...setup.dyes.map((value) => checkbox(value, "", { name: "dyes", value })));
  for (const entry of setup.fields) byId(entry.group).querySelector(".fields").append(field(entry));
}

/** One request for each ticked method: its title, and the settings and files that apply to it. */
export function requests(file) {
  const entered = [...new FormData(byId("request"))].filter(([, value]) => value.trim());
  for (const spectra of byId("spectra").files) entered.push(["dyes", spectra]);
  for (const plan of byId("plan").files) entered.push(["plan", plan]);
  for (const saved of byId("calibration").files) entered.push(["calibration", saved]);
  const isTable = !file.name.toLowerCase().endsWith(".npz");
  const tableOnly = ["plan", ...setup.fields.filter((f) => f.group === "table").map((f) => f.name)];
  return [...choices].filter(([box]) => box.checked).map(([, { title, method, model }]) => {
    const body = new FormData();
    body.append("method", method);
    if (model) body.append("model", model);
    for (const [name, value] of entered) {
      const applies = setup.only_for[name]?.includes(method) ?? true;
      if (applies && (isTable || !tableOnly.includes(name))) body.append(name, value);
    }
    body.append("file", file);
    return { title, body };
  });
}
