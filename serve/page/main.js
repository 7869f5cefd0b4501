// From a file or an example to a row of cards.

import { ask, readView, useToken } from "./api.js";
import { Card } from "./card.js";
import { byId, element } from "./dom.js";
import * as form from "./form.js";
import * as viewer from "./viewer.js";

const COLOURS = ["#4fd6ae", "#6fb1ff", "#ffab5e", "#d595e8", "#f0e060", "#ff8093", "#9fd96a"];
const TRUTH_COLOUR = "#e8edf3";

let setup, source;
let running = new AbortController();

function complain(message) {
  byId("error").textContent = message;
  byId("error").hidden = !message;
}

/** Runs `work(signal)` in place of whatever is under way. Aborting frees the service's worker. */
async function begin(work) {
  running.abort();
  const { signal } = (running = new AbortController());
  complain("");
  byId("cancel").hidden = false;
  let outcome = "";
  try {
    outcome = await work(signal);
  } catch (error) {
    if (signal.aborted) outcome = "Cancelled";
    else complain(error.message);
  }
  if (signal !== running.signal) return;
  byId("status").textContent = outcome;
  if (document.activeElement === byId("cancel")) byId("run").focus();
  byId("cancel").hidden = true;
}

async function fill(card, body, { file, truth }, signal) {
  const report = (stage, share) => card.report(stage, share);
  const view = await card.timed(async () =>
    readView(await ask("POST", "page/view", { body, signal, report })));
  signal.throwIfAborted();
  card.show(view, truth);
  // The service keeps nothing between requests, so any other format is computed afresh.
  card.offer(setup.formats, file.name.replace(/\.[^.]*$/, ""), async (format) =>
    format === "npy" ? view.npy
      : (await ask("POST", `v1/reconstruct?format=${format}`, { body })).blob());
  viewer.describe(view);
  viewer.include(card);
}

async function reconstruct(signal) {
  if (!setup) throw new Error("The service has not let this page in yet.");
  if (!source) throw new Error("Choose a file or an example first.");
  const current = source;
  const { file, truth } = current;
  viewer.clear();
  byId("name").textContent = file.name;
  if (file.size > setup.max_body_bytes) {
    const limit = setup.max_body_bytes.toLocaleString("en");
    throw new Error(`${file.name} is past the service's limit of ${limit} bytes.`);
  }
  const requests = form.requests(file);
  if (!requests.length) throw new Error("Tick at least one method.");
  byId("results").hidden = false;
  if (truth) {
    const card = new Card("truth", TRUTH_COLOUR);
    card.show(truth);
    card.say("note", "The generated cube that was measured. No method sees it.");
    viewer.include(card);
  }
  const cards = requests.map(({ title }, at) => new Card(title, COLOURS[at % COLOURS.length]));
  byId("name").scrollIntoView({ block: "nearest" });
  const failures = [];
  for (const [at, card] of cards.entries()) {
    if (!signal.aborted) byId("status").textContent = `${card.title}: ${at + 1} of ${cards.length}`;
    try {
      await fill(card, requests[at].body, current, signal);
    } catch (error) {
      failures.push(error.message);
      card.say(signal.aborted ? "note" : "error", signal.aborted ? "Cancelled" : error.message);
    }
  }
  signal.throwIfAborted();
  // A fault of the file itself is said once, not once for each method.
  if (failures.length === cards.length && new Set(failures).size === 1) {
    viewer.clear();
    if (!file.name.toLowerCase().endsWith(".npz")) byId("table").open = true;
    throw new Error(`${file.name}: ${failures[0]}`);
  }
  return failures.length ? `Done, but ${failures.length} of ${cards.length} failed` : "Done";
}

function choose(file) {
  if (!file) return;
  source = { file };
  begin(reconstruct);
}

function exampleButton({ name, title }) {
  const onclick = () => begin(async (signal) => {
    byId("status").textContent = "Simulating the example";
    const truth = await readView(await ask("POST", `page/example?name=${name}`, { signal }));
    signal.throwIfAborted();
    source = { file: new File([truth.acquisition], `${name}.npz`), truth };
    return reconstruct(signal);
  });
  return element("button", { type: "button", onclick }, `Example: ${title}`);
}

async function connect() {
  try {
    setup = await (await ask("GET", "page/setup")).json();
  } catch (error) {
    const locked = error.status === 401;
    if (!locked) complain(error.message);
    else if (byId("token").value) complain("The service does not accept that token.");
    byId("unlock").hidden = !locked && byId("unlock").hidden;
    byId("token").focus();
    return;
  }
  complain("");
  byId("unlock").hidden = true;
  if (byId("examples").childElementCount) return;
  form.build(setup);
  byId("examples").append(...setup.examples.map(exampleButton));
}

byId("unlock").onsubmit = (event) => {
  event.preventDefault();
  useToken(byId("token").value.trim());
  connect();
};
byId("request").onsubmit = (event) => {
  event.preventDefault();
  begin(reconstruct);
};
byId("cancel").onclick = () => running.abort();
byId("file").onchange = ({ target }) => {
  choose(target.files[0]);
  target.value = ""; // Choosing the same file again must also start a run.
};
// Files dropped on the plan's or the spectra's own control belong to it.
const elsewhere = (event) => !event.target.matches?.("#plan, #spectra");
document.ondragover = (event) => {
  if (elsewhere(event)) event.preventDefault();
  document.body.classList.add("dragging");
};
document.ondragleave = () => document.body.classList.remove("dragging");
document.ondrop = (event) => {
  document.body.classList.remove("dragging");
  if (!elsewhere(event)) return;
  event.preventDefault();
  choose(event.dataTransfer.files[0]);
};
connect();
