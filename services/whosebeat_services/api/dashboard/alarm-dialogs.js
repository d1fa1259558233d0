// The dialogs in which staff resolve an alarm and answer a check.

import { alarmHeadline, unresolvedStreams } from "./alarm-state.js";
import { call, path } from "./api.js";
import { h } from "./dom.js";
import { bedName } from "./format.js";
import { choice, dialog } from "./forms.js";
import { refresh } from "./polling.js";

export function resolveAlarm(alarm) {
  const left = unresolvedStreams(alarm), differing = left.filter((stream) => !stream.ended);
  const adding = h("div.stack", { hidden: true },
    differing.map((stream) => choice({ type: "checkbox", name: "enroll", value: stream.stream_id },
      `Add ${bedName(stream)}’s present ECG to ${stream.claimed_patient_id}’s enrollment`, "For a patient whose ECG has changed. Only erasing the patient undoes it.")),
    differing.some((stream) => stream.likelier_patient_id) &&
      h("p.note", "This ECG fits another patient. Follow the cable from the patient to the monitor before you add it."));
  const options = h("fieldset.stack", { onchange: (event) => { adding.hidden = event.target.value !== "identity_checked"; } },
    h("legend", "What did you find?"),
    choice({ type: "radio", name: "outcome", value: "swap_corrected", required: true }, "Swap corrected",
      "The cables, the transmitters or the name on the monitor were wrong, and are right now. If the ECG still differs in a minute, the alarm comes back."),
    choice({ type: "radio", name: "outcome", value: "identity_checked" }, "Identity checked at the bedside",
      `At ${left.map(bedName).join(" and ")} the wristband is right, and so is the device: I followed the cable, or read the transmitter’s number. `
      + "The alarm ends once this ECG is learnt as the patient’s. Until then the bed shows “Checked by staff”, for up to 12 hours."));
  dialog("Resolve the alarm", [h("p", `${alarmHeadline(alarm)}.`), options, adding], "Resolve", async (data) => {
    const outcome = data.get("outcome"), enroll = outcome === "identity_checked" ? data.getAll("enroll") : [];
    await call("POST", path`/v1/alarms/${alarm.id}/resolution`, { outcome, enroll, stream_ids: left.map((stream) => stream.stream_id) });
    await refresh();
  });
}

export function answerCheck(check) {
  const [stream] = check.streams, patient = stream.claimed_patient_id;
  const content = [
    choice({ type: "checkbox", name: "wristband" }, `The wristband says ${patient}`,
      "If it does not, correct the name on the monitor. The check then ends by itself."),
    choice({ type: "checkbox", name: "device" }, `This patient’s device feeds this tile (monitor ${stream.stream_id})`,
      "Follow the cable, or read the transmitter’s number. If it is another patient’s, put that right instead of confirming."),
    h("p.soft", `The present ECG is then taken as ${patient}’s, until the leads come off or it changes.`),
  ];
  dialog(`Check ${bedName(stream)}`, content, "Confirm both", async (data) => {
    if (!data.has("wristband") || !data.has("device")) throw new Error("Both must be right. If one is not, cancel and put it right.");
    await call("POST", path`/v1/bedside-checks/${check.id}/answer`, { wristband_matches: true, device_matches: true });
    await refresh();
  });
}
