// Checks: their cards, and answering one.

import { call, may, path } from "./api.js";
import { button, choice, dialog, h } from "./dom.js";
import { badge, bedLink, bedName, clock, STATES } from "./states.js";

const ENDINGS = {
  doubt_over: "The ECG is no longer in doubt",
  alarm: "It became an alarm",
  claim_changed: "The monitor no longer names this patient",
  silent: "The monitor stopped sending",
  erased: "The patient was erased",
};

export const checkHeadline = ({ streams: [stream] }) => `${bedName(stream)} needs a check`;

function answer(app, check) {
  const [stream] = check.streams, patient = stream.claimed_patient_id;
  const content = [
    choice({ type: "checkbox", name: "wristband" }, `The wristband says ${patient}`,
      "If it does not, correct the name on the monitor. The check then ends by itself."),
    choice({ type: "checkbox", name: "device" }, `This patient’s device feeds this tile (monitor ${stream.stream_id})`,
      "Follow the cable, or read the transmitter’s number. If it is another patient’s, put that right instead of confirming."),
    h("p", { class: "soft" }, `The present ECG is then taken as ${patient}’s, until the leads come off or it changes.`),
  ];
  dialog(`Check ${bedName(stream)}`, content, "Confirm both", async (data) => {
    if (!data.has("wristband") || !data.has("device")) throw new Error("Both must be right. If one is not, cancel and put it right.");
    await call("POST", path`/v1/bedside-checks/${check.id}/answer`, { wristband_matches: true, device_matches: true });
    await app.refresh();
  });
}

export function checkCard(app, check) {
  const [stream] = check.streams, isOpen = check.state === "open";
  const look = isOpen ? { ...STATES.needs_check, word: checkHeadline(check) } : { word: `Check over: ${bedName(stream)}`, shape: "eye", tone: "plain" };
  const finding = h("p", { class: "finding" },
    h("a", { href: bedLink(stream) }, bedName(stream)), stream.ward && ` (ward ${stream.ward})`, ` ${isOpen ? "is" : "was"} filed as `,
    h("b", {}, h("bdi", {}, stream.claimed_patient_id)), `, but the ECG ${isOpen ? "cannot" : "could not"} show that it ${isOpen ? "is" : "was"} theirs. `,
    isOpen && "Check the wristband, and that this patient’s device feeds this tile.");
  const ending = check.answer ? `${clock(check.answer.at)} Wristband and device confirmed by ${check.answer.by}`
    : !isOpen && `${clock(check.updated_at)} ${ENDINGS[stream.ended]}`;
  return h("article", { class: "card alarm check", "data-tone": look.tone },
    h("div", { class: "stack" }, badge(look, "h2"), finding, h("ol", {}, h("li", {}, `${clock(check.raised_at)} Raised`), ending && h("li", {}, ending))),
    isOpen && (may("resolve") ? button("Answer…", () => answer(app, check), "main") : h("p", { class: "soft" }, "Tell a clinician: your sign-in can only view.")));
}
