// Alarms: their cards, acknowledging and resolving, and the page of their history.

import { call, may, path } from "./api.js";
import { checkCard } from "./checks.js";
import { button, Cards, choice, dialog, h, setText } from "./dom.js";
import { badge, bedLink, bedName, clock, resolution, stage } from "./states.js";

const ACTIONS = {
  acknowledged: "Acknowledged",
  swap_corrected: "Resolved as “swap corrected”",
  identity_checked: "Resolved as “identity checked at the bedside”",
  reopened: "Raised again: the ECG still does not match",
};
const ENDINGS = {
  confirmed: "The ECG matches again.",
  same_heart: "The ECG is again the heart known for this patient.",
  claim_changed: "The monitor no longer names this patient.",
  not_enrolled: "The patient can no longer be checked.",
  silent: "The monitor stopped sending.",
};
// New and acknowledged rank alike, so that no card moves from under a finger.
const URGENCY = { new: 0, acknowledged: 0, check: 1, over: 2, resolved: 3 };

export function headline({ streams }) {
  const [first, second] = [...streams].sort((a, b) => bedName(a).localeCompare(bedName(b), undefined, { numeric: true }));
  return second ? `${bedName(first)} and ${bedName(second)} may be swapped` : `${bedName(first)} may have the wrong patient’s ECG`;
}

function finding(stream) {
  const likelier = stream.likelier_patient_id, verb = stream.ended ? "was" : "is";
  return h("p", { class: "finding" },
    h("a", { href: bedLink(stream) }, bedName(stream)), stream.ward && ` (ward ${stream.ward})`, ` ${verb} filed as `,
    h("b", {}, h("bdi", {}, stream.claimed_patient_id)), `, but the ECG ${verb} `,
    likelier ? ["more like ", h("b", {}, h("bdi", {}, likelier)), "’s. "] : "unlike theirs. ", ENDINGS[stream.ended]);
}

function story(alarm) {
  const actions = alarm.streams.flatMap((stream) => stream.actions.map((action) => ({ ...action, stream })));
  actions.sort((a, b) => new Date(a.at) - new Date(b.at));
  const lines = actions.flatMap(({ kind, by, at, enrolled, stream }, index) => [
    // What was done for both beds at once is told once.
    !(by && actions[index - 1]?.at === at) && `${clock(at)} ${ACTIONS[kind]} ${by ? `by ${by}` : `at ${bedName(stream)}`}`,
    enrolled && `${clock(at)} ${bedName(stream)}’s ECG was added to the enrollment`,
  ]);
  return h("ol", {}, [`${clock(alarm.raised_at)} Raised`, ...lines].map((text) => text && h("li", {}, text)));
}

function resolve(app, alarm) {
  const left = alarm.streams.filter((stream) => !resolution(stream)), differing = left.filter((stream) => !stream.ended);
  const adding = h("div", { class: "stack", hidden: true },
    differing.map((stream) => choice({ type: "checkbox", name: "enroll", value: stream.stream_id },
      `Add ${bedName(stream)}’s present ECG to ${stream.claimed_patient_id}’s enrollment`, "For a patient whose ECG has changed. Only erasing the patient undoes it.")),
    differing.some((stream) => stream.likelier_patient_id) &&
      h("p", { class: "note" }, "This ECG fits another patient. Follow the cable from the patient to the monitor before you add it."));
  const options = h("fieldset", { class: "stack", onchange: (event) => { adding.hidden = event.target.value !== "identity_checked"; } },
    h("legend", {}, "What did you find?"),
    choice({ type: "radio", name: "outcome", value: "swap_corrected", required: true }, "Swap corrected",
      "The cables, the transmitters or the name on the monitor were wrong, and are right now. If the ECG still differs in a minute, the alarm comes back."),
    choice({ type: "radio", name: "outcome", value: "identity_checked" }, "Identity checked at the bedside",
      `At ${left.map(bedName).join(" and ")} the wristband is right, and so is the device: I followed the cable, or read the transmitter’s number. `
      + "The alarm ends once this ECG is learnt as the patient’s. Until then the bed shows “Checked by staff”, for up to 12 hours."));
  dialog("Resolve the alarm", [h("p", {}, `${headline(alarm)}.`), options, adding], "Resolve", async (data) => {
    const outcome = data.get("outcome"), enroll = outcome === "identity_checked" ? data.getAll("enroll") : [];
    await call("POST", path`/v1/alarms/${alarm.id}/resolution`, { outcome, enroll, stream_ids: left.map((stream) => stream.stream_id) });
    await app.refresh();
  });
}

function card(app, alarm) {
  const now = stage(alarm), problem = h("p", { class: "note", role: "alert" });
  const look = {
    new: { word: headline(alarm), shape: "triangle", tone: "alarm" },
    acknowledged: { word: `Being checked: ${headline(alarm)}`, shape: "triangle", tone: "alarm" },
    over: { word: `Over, not yet resolved: ${alarm.streams.map(bedName).join(" and ")}`, shape: "question", tone: "doubt" },
    resolved: { word: `Resolved: ${alarm.streams.map(bedName).join(" and ")}`, shape: "shield", tone: "plain" },
  }[now];
  const advice = {
    new: "Check the wristband, and that this patient’s cable or transmitter feeds this bed.",
    over: "ECG from that time may be filed under the wrong patient.",
  }[now];
  const acknowledge = () => call("POST", path`/v1/alarms/${alarm.id}/acknowledgement`).then(app.refresh, (error) => setText(problem, error.message));
  const action = now === "new" ? button("Acknowledge", acknowledge, "urgent") : button("Resolve…", () => resolve(app, alarm), "main");
  return h("article", { class: "card alarm", "data-tone": look.tone, "data-stage": now },
    h("div", { class: "stack" }, badge(look, "h2"), alarm.streams.map(finding), advice && h("p", {}, advice), story(alarm), problem),
    now !== "resolved" && (may("resolve") ? action : h("p", { class: "soft" }, "Tell a clinician: your sign-in can only view.")));
}

/** Open alarms, then open checks, then what is over. */
export class AlarmList {
  #cards = new Cards();
  element = this.#cards.element;

  constructor(app) {
    this.app = app;
  }

  show(alarms, checks) {
    const isCheck = new Set(checks);
    const rank = (one) => URGENCY[isCheck.has(one) ? (one.state === "open" ? "check" : "resolved") : stage(one)];
    const age = (one) => new Date(one.raised_at) * (rank(one) <= URGENCY.check ? 1 : -1);
    const sorted = [...alarms, ...checks].sort((a, b) => rank(a) - rank(b) || age(a) - age(b));
    this.#cards.show(sorted, (one) => [one.revision, one.streams.map((stream) => stream.likelier_patient_id)],
      (one) => (isCheck.has(one) ? checkCard : card)(this.app, one));
  }
}

export function alarmsView(app) {
  const list = new AlarmList(app), remark = h("p", { class: "soft" });
  const older = button("Show older ones", () => { pages += 1; app.refresh(); });
  let pages = 1;
  older.hidden = true;

  async function read(route, name) {
    const found = [];
    let before = null;
    for (let page = 0; page < pages && (!page || before); page++) {
      const answer = await call("GET", `${route}?${new URLSearchParams({ ...(app.ward && { ward: app.ward }), ...(before && { before }) })}`);
      found.push(...answer[name]);
      before = answer.next;
    }
    return { found, before };
  }

  async function load() {
    const [alarms, checks] = await Promise.all([read("/v1/alarms", "alarms"), read("/v1/bedside-checks", "checks")]);
    list.show(alarms.found, checks.found);
    older.hidden = !alarms.before && !checks.before;
    const any = alarms.found.length + checks.found.length;
    setText(remark, `${any ? "Alarms and checks of" : "No alarm or check in"} the last 30 days${app.ward ? ` on ward ${app.ward}` : ""}.`);
  }

  return { element: h("div", { class: "stack" }, h("h1", { tabindex: -1 }, "Alarms"), remark, list.element, h("div", {}, older)), load };
}
