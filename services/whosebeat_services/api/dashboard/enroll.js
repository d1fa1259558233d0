// Enrolling from a bed or a file, and how an enrollment is shown.

import { call, path } from "./api.js";
import { choice, dialog, field, h } from "./dom.js";
import { beats } from "./plots.js";
import { badge, bedName, span } from "./states.js";

export function enrollment({ leads, duration_s, beat_count, remarks, beat }, drawn = leads) {
  const look = remarks.length ? { word: "Usable, but could be better", shape: "zigzag", tone: "doubt" } : { word: "Good quality", shape: "tick", tone: "good" };
  return h("div", { class: "stack enrollment" }, badge(look),
    h("p", {}, `${span(duration_s)} of ${leads.join(", ")}; ${beat_count} beats.`), remarks.map((remark) => h("p", {}, remark)),
    beats(drawn, [["live", beat]]));
}

function fileFields() {
  const optional = (label, name, placeholder) => field(label, h("input", { name, placeholder }));
  return h("fieldset", { class: "stack" },
    field("ECG file", h("input", { type: "file", name: "file", multiple: true, required: true })),
    h("p", { class: "soft" }, "DICOM, EDF, aECG, FHIR or CSV. For WFDB, choose the .hea and .dat files together."),
    h("details", {}, h("summary", {}, "If the file lacks them: rate, leads, unit"), h("div", { class: "stack" },
      optional("Samples a second", "fs", "such as 500"), optional("Leads", "leads", "such as II,V1"), optional("Unit", "unit", "such as mV"))));
}

export function enroll(app, { bed, patientId, then }) {
  const claim = (one) => one?.verdict?.claimed_patient_id;
  const beds = bed ? [bed] : app.board.beds.filter((one) => one.feed === "live" && (!patientId || [null, patientId].includes(claim(one))));
  const id = h("input", { name: "patient", required: true, maxlength: 200, autocomplete: "off", value: patientId ?? claim(bed) });
  const chosen = (event) => { id.value = claim(beds.find((one) => one.stream_id === event.target.value)) ?? patientId ?? ""; };
  const fromBed = h("fieldset", { class: "stack" },
    field("Bed", h("select", { name: "stream", required: true, onchange: chosen }, !bed && h("option", { value: "" }, "Choose a bed"),
      beds.map((one) => h("option", { value: one.stream_id }, [bedName(one), one.ward && `ward ${one.ward}`, claim(one)].filter(Boolean).join(" · "))))),
    choice({ type: "checkbox", required: true }, "I checked the wristband, and that this patient’s device feeds this bed", "The last 30 seconds of this bed’s ECG will stand for the patient."));
  const fromFile = fileFields();
  function use(source) {
    fromBed.hidden = fromBed.disabled = source !== "bed";
    fromFile.hidden = fromFile.disabled = source === "bed";
  }
  use(beds.length ? "bed" : "file");
  const sources = !bed && beds.length > 0 && h("fieldset", { class: "row", onchange: (event) => use(event.target.value) }, h("legend", {}, "Take the ECG from"),
    choice({ type: "radio", name: "source", value: "bed", checked: true }, "A live bed"), choice({ type: "radio", name: "source", value: "file" }, "A file"));

  dialog("Enroll a patient", [sources, fromBed, fromFile, field("Patient ID", id)], "Enroll", async (data) => {
    const patient = data.get("patient").trim(), base = path`/v1/patients/${patient}`;
    if (!patient) throw new Error("Type the patient’s ID.");
    data.delete("patient");
    data.delete("source");
    const { warnings } = await (data.has("stream") ? call("POST", `${base}/enrollments/bed`, { stream_id: data.get("stream") }) : call("POST", `${base}/enrollments/upload`, data));
    const newest = (await call("GET", base).catch(() => null))?.enrollments.at(-1);
    then?.(patient);
    return [h("h2", {}, `${patient} is enrolled`), warnings.map(({ message }) => h("p", { class: "note" }, message)), newest && enrollment(newest, newest.leads.slice(0, 3))];
  });
}
