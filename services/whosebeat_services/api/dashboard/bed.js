// One bed: the verdict in words, the live beat over the enrolled ones, and the evidence.

import { AlarmList } from "./alarms.js";
import { call, may, path } from "./api.js";
import { button, h, redraw, setText } from "./dom.js";
import { enroll } from "./enroll.js";
import { beats, evidence, key, loops } from "./plots.js";
import { badge, bedLink, bedName, describe, openChecks, stage, wardName } from "./states.js";

const SILENCE = {
  silent: "The monitor has stopped sending. Check the patient, the monitor and its network cable.",
  delayed: "whosebeat is behind with its checks. Rely on the wristband until it has caught up.",
  offline: "This screen has lost its connection.",
};
const AFTER = {
  swap_corrected: "Waiting for the ECG to match. If it does not within a minute, the alarm comes back.",
  identity_checked: "Staff checked this patient’s identity, but the ECG is still unlike the one known for them.",
};
const ANSWERED = "Staff confirmed the wristband and the device. The present ECG is being learnt as this patient’s.";

const isEvidence = ({ status, support }) => support !== null || status === "mismatch";

function reason(bed, state) {
  const said = bed.verdict?.reason ?? "";
  if (state.answered) return ANSWERED;
  return AFTER[state.key] ?? (state.feed === "live" ? said : `${SILENCE[state.feed]}${state.key === "mismatch" ? ` Before that: ${said}` : ""}`);
}

function comparison({ bed, live, enrolled, likelier }, isLive) {
  const now = isLive ? live : null, all = [now, enrolled, likelier];
  const leads = Object.keys((now ?? enrolled ?? likelier)?.leads ?? {});
  const panel = (title, kind, beat) => {
    const layers = [[kind, beat], ["live", now]];
    return h("section", { class: "card stack" }, h("h2", {}, title),
      h("div", { class: "row" }, now ? key("live", "Now") : h("b", {}, "No beat to compare now"), beat && key(kind, "Enrolled"),
        h("span", { class: "soft" }, "Large square: 0.2 s, 0.5 mV")),
      beats(leads, layers, all), (now ?? beat)?.loop && [h("h3", {}, "Vector loops"), loops(layers, all)]);
  };
  if (!leads.length) return null;
  return [
    (enrolled || !likelier) && panel(enrolled ? `Compared with ${bed.verdict.claimed_patient_id}, named on the monitor` : "The present beat", "enrolled", enrolled),
    likelier && panel(`Compared with ${bed.verdict.patient_id}, ${bed.verdict.claimed_patient_id ? "the likelier patient" : "whom it matches"}`, "likelier", likelier),
  ];
}

/** What an alarm rests on when there is no enrolled beat to draw, and where the likelier patient should be. */
function background({ bed, enrolled }, board) {
  const { claimed_patient_id: claimed, patient_id: likelier } = bed.verdict;
  const theirs = likelier && board.beds.find((one) => one.stream_id !== bed.stream_id && one.verdict?.claimed_patient_id === likelier);
  return [
    !enrolled && h("p", {}, h("bdi", {}, claimed), " is not enrolled. The ECG was compared with the rest of their stay, and with the other beds."),
    theirs && h("p", {}, h("bdi", {}, likelier), " is named at ", h("a", { href: bedLink(theirs) }, bedName(theirs)), ". Check there too."),
  ];
}

export function bedView(app, asked) {
  const streamId = asked.get("stream"), alarms = new AlarmList(app);
  const heading = h("h1", { tabindex: -1 }, "Bed"), ward = h("span", { class: "soft" }), tools = h("div", { class: "end" });
  const word = h("div"), detail = h("span", { class: "soft" }), why = h("p", { class: "reason" }), more = h("div", { class: "stack" });
  const banner = h("div", { class: "card stack banner", "data-tone": "plain" }, h("div", { class: "row" }, word, detail), why, more);
  const panels = h("div", { class: "pair" }), history = h("section", { class: "card stack" });
  let view = null;

  async function load() {
    try {
      view = await call("GET", path`/v1/beds/${streamId}`);
    } catch (error) {
      if (![404, 422].includes(error.status)) throw error;
      view = null;
    }
  }

  function update(board) {
    for (const part of [word, detail, more, tools, panels, history]) part.hidden = !view;
    if (!view) {
      banner.dataset.tone = "plain";
      alarms.show([], []);
      return setText(why, "There is no result for this bed. It may be new, or on another ward.");
    }
    const { bed } = view, { verdict } = bed, known = { ...board, alarms: view.alarms, checks: view.checks }, state = describe(bed, known), isLive = state.feed === "live";
    setText(heading, `${bedName(bed)} · ${verdict.claimed_patient_id ?? "No patient named"}`);
    setText(ward, `${wardName(bed.ward)} · monitor ${bed.stream_id}`);
    banner.dataset.tone = state.tone;
    redraw(word, [state.word, state.tone], () => badge(state));
    setText(detail, isLive && verdict.status === "mismatch" && !state.resolved ? "" : state.detail); // The reason has it.
    setText(why, reason(bed, state));
    alarms.show(view.alarms.filter((alarm) => stage(alarm) !== "resolved"), openChecks(view));
    const notes = verdict.status === "mismatch" && verdict.claimed_patient_id ? background(view, board).filter(Boolean) : [];
    redraw(more, notes.map((note) => note.outerHTML), () => notes);
    const canEnroll = may("enroll") && isLive && !["mismatch", "needs_check", "rhythm"].includes(state.key);
    redraw(tools, canEnroll, () => canEnroll && button("Enroll from this bed…", () => enroll(app, { bed: view.bed })));
    redraw(panels, [verdict.id, verdict.patient_id, isLive, !view.live, view.enrolled], () => comparison(view, isLive));
    redraw(history, [verdict.id, view.history.length], () => view.history.length > 0 && (view.enrolled || view.likelier || view.history.some(isEvidence)) &&
      [h("h2", {}, `Evidence for ${verdict.claimed_patient_id ?? "the match"} over time`), evidence(view.history)]);
  }

  const top = h("div", { class: "row" }, h("a", { href: "#/" }, "← Ward"), heading, ward, tools);
  return { element: h("div", { class: "stack" }, top, alarms.element, h("div", { class: "pair" }, banner, history), panels), load, update };
}
