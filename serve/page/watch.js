// The page of spfti watch: it asks for each new status in turn, and draws it.

import { readView } from "./api.js";
import { byId, figure } from "./dom.js";
import { showDyes } from "./dyes.js";
import * as notices from "./notices.js";
import { paintColour } from "./paint.js";

const STAGES = { waiting: "Waiting", running: "Live", finishing: "Finishing", done: "Done", failed: "Failed" };

const count = (number) => number.toLocaleString("en");

/** Text is replaced only when it changes, so a screen reader says it once. */
function write(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function notice(id, text) {
  write(id, text ?? "");
  byId(id).hidden = !text;
}

function drawImages(view) {
  byId("answer").hidden = !view.shape;
  if (!view.shape) return;
  const what = view.dyes.length ? "Dye maps" : "Image";
  const when = view.frame ? ` of frame ${count(view.frame)}` : " of the key scan";
  write("answer-title", what + (view.frames ? when : ""));
  showDyes(view);
  byId("plain").hidden = !view.colour;
  if (view.colour) paintColour(byId("colour"), view.shape[1], view.colour);
}

let noticed;

function draw(view) {
  const share = `${Math.floor((100 * view.rows) / view.planned_rows)}%`;
  document.title = `${view.reached ? "Target reached" : STAGES[view.stage]}, ${share}: spfti watch`;
  write("name", view.name);
  write("status", STAGES[view.stage]);
  write("measured", view.frames ? `Frame ${count(view.frame)} of ${count(view.frames)}` : share);
  write("rows", `${count(view.rows)} of ${count(view.planned_rows)} rows`);
  byId("progress").value = view.rows / view.planned_rows;
  write("light", `${figure(100 * view.light)}%`);
  write("estimate", view.estimate === null ? "–" : `${view.estimate.toFixed(1)} dB`);
  write("verdict", view.verdict ?? "");
  byId("quality").classList.toggle("reached", view.reached);
  notice("message", view.message);
  notice("error", view.problem);
  if (noticed !== (noticed = JSON.stringify(view.warnings))) {
    notices.clear();
    notices.addWarnings("", view.warnings);
  }
  notices.showCalibration(view.calibration ?? []);
  drawImages(view);
}

async function next(after) {
  try {
    for (;;) {
      const response = await fetch(`page/status?after=${after}`);
      if (response.status !== 204) return await readView(response);
    }
  } catch {
    return undefined;
  }
}

for (let view = { number: 0 }; !["done", "failed"].includes(view.stage); ) {
  view = await next(view.number);
  if (!view) {
    write("status", "Disconnected");
    notice("error", "spfti watch no longer answers. This is the last that it showed.");
    break;
  }
  draw(view);
}
