// What a bed and an alarm are called: a word, a shape and a tone for each state.

import { h, svg } from "./dom.js";

const RING = "M12 2a10 10 0 1 0 .01 0z";
const SHAPES = {
  tick: `${RING}M7.5 12.5l3 3 6-7`,
  triangle: "M12 2.5l10.5 18.5h-21zM12 9.5v5M12 17.7v.1",
  diamond: "M12 1.5l10.5 10.5-10.5 10.5-10.5-10.5zM8 12h.1M12 12h.1M16 12h.1",
  question: "M3 3h18v18h-18zM9.3 9.5a2.8 2.8 0 1 1 2.7 3.5v.5M12 17v.1",
  zigzag: "M1.5 13l3-6 3 11 3.5-14 3.5 16 3-11 2 6 3-3",
  barred: `${RING}M5 19l14-14`,
  hourglass: "M5 2.5h14M5 21.5h14M7 2.5c0 10 10 9 10 19M17 2.5c0 10-10 9-10 19",
  cross: "M4 4l16 16M20 4l-16 16",
  person: "M12 3a4.2 4.2 0 1 0 .01 0zM3.5 21.5c0-9 17-9 17 0z",
  eye: "M1.5 12c5.5-9.5 15.5-9.5 21 0-5.5 9.5-15.5 9.5-21 0zM12 9a3 3 0 1 0 .01 0z",
  heart: "M12 21c-15-9.5-8-21.5 0-14.5 8-7 15 5 0 14.5z",
  pause: `${RING}M9.5 8.5v7M14.5 8.5v7`,
  shield: "M12 2l8.5 3v7c0 5-4 8.5-8.5 10-4.5-1.5-8.5-5-8.5-10v-7zM8.5 12l2.5 2.5 4.5-5",
};

// In the order in which the ward's tally lists them.
export const STATES = {
  mismatch: { word: "Mismatch", shape: "triangle", tone: "alarm" },
  needs_check: { word: "Needs a check", shape: "eye", tone: "check" },
  offline: { word: "No connection", shape: "cross", tone: "quiet" },
  delayed: { word: "Delayed", shape: "hourglass", tone: "quiet" },
  silent: { word: "No signal", shape: "barred", tone: "quiet" },
  poor_signal: { word: "Poor signal", shape: "zigzag", tone: "doubt" },
  rhythm: { word: "Rhythm cannot be compared", shape: "pause", tone: "plain" },
  unknown: { word: "Not verified", shape: "question", tone: "plain" },
  swap_corrected: { word: "Rechecking", shape: "diamond", tone: "info" },
  identity_checked: { word: "Checked by staff", shape: "shield", tone: "info" },
  pending: { word: "Checking", shape: "diamond", tone: "plain" },
  identified: { word: "Identified", shape: "person", tone: "info" },
  same_heart: { word: "Same heart", shape: "heart", tone: "calm" },
  confirmed: { word: "Confirmed", shape: "tick", tone: "good" },
};

export const badge = ({ word, shape, tone }, tag = "p") =>
  h(tag, { class: "state", "data-tone": tone },
    svg("svg", { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" }, svg("path", { d: SHAPES[shape] })), word);

export function span(seconds) {
  if (seconds < 60) return `${Math.max(0, Math.floor(seconds))} s`;
  const minutes = Math.floor(seconds / 60);
  return minutes < 60 ? `${minutes} min` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

export function clock(time) {
  const date = new Date(time), today = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], { hour: "2-digit", minute: "2-digit", ...(today ? {} : { day: "numeric", month: "short" }) });
}

export const bedName = (place) => (place.bed ? `Bed ${place.bed}` : place.stream_id);
export const bedLink = (place) => `#/bed?${new URLSearchParams({ stream: place.stream_id })}`;
export const wardName = (ward) => (ward ? `Ward ${ward}` : "No ward");

export function resolution(stream) {
  const last = stream.actions.at(-1);
  return ["swap_corrected", "identity_checked"].includes(last?.kind) ? last : null;
}

/** `new`, `acknowledged`, `over` (the ECG says so, but nobody has said why) or `resolved`. */
export function stage(alarm) {
  const left = alarm.streams.filter((stream) => !resolution(stream));
  if (!left.length) return "resolved";
  if (left.every((stream) => stream.ended)) return "over";
  return left.some((stream) => stream.actions.at(-1)?.kind === "acknowledged") ? "acknowledged" : "new";
}

export const isActive = (alarm) => ["new", "acknowledged"].includes(stage(alarm));

export const openChecks = ({ checks }) => checks.filter((check) => check.state === "open");

/** The state that a verdict alone gives. */
function stateOf(verdict) {
  if (!verdict) return "pending";
  if (verdict.status === "poor_signal" && verdict.cause === "rhythm") return "rhythm";
  if (verdict.status !== "unknown") return verdict.status;
  if (verdict.claimed_patient_id && verdict.doubt_s) return "pending";
  return verdict.same_heart_since ? "same_heart" : "unknown";
}

/** What a bed shows. An open alarm or check shows through silence; nothing else does. */
export function describe(bed, board) {
  const { verdict } = bed, key = stateOf(verdict), isOwn = (stream) => stream.stream_id === bed.stream_id;
  const part = board.alarms.flatMap((alarm) => alarm.streams).find((one) => isOwn(one) && !one.ended);
  const check = board.checks.find(({ streams }) => streams.some(isOwn));
  const resolved = part && resolution(part), feed = board.offline ? "offline" : bed.feed;
  const shown = (key, detail, more) => ({ key, ...STATES[key], detail, feed, resolved, ...more });
  const silence = {
    offline: "Not up to date",
    silent: `Nothing received for ${span(bed.quiet_s)}`,
    delayed: `Not checked for ${span(bed.quiet_s)}`,
  }[feed];
  const now = `now: ${STATES[key].word.toLowerCase()}`, lasted = `for ${span(bed.state_s)}`;
  if (!resolved && (part || key === "mismatch")) {
    const likelier = part?.likelier_patient_id ?? verdict?.patient_id;
    return shown("mismatch", silence ?? [likelier && `More like ${likelier}`, key === "mismatch" ? lasted : now].filter(Boolean).join(" · "));
  }
  // The verdict comes a moment before its check.
  if (check ? check.state === "open" : verdict?.needs_check && verdict.claimed_patient_id && !silence) {
    return shown("needs_check", silence ?? `Check wristband and device${verdict?.status === "poor_signal" ? ` · ${now}` : ""}`);
  }
  if (silence) return shown(feed, silence);
  if (!verdict) return shown("pending", "Waiting for the first result");
  if (check && verdict.needs_check && key === "pending") return shown("identity_checked", `${check.answer.by}, ${clock(check.answer.at)}`, { answered: true });
  if (resolved && ["mismatch", "pending"].includes(key)) {
    const finding = resolved.kind === "identity_checked" ? "ECG still differs" : "Swap corrected";
    return shown(resolved.kind, `${finding} · ${resolved.by}, ${clock(resolved.at)}`);
  }
  if (key === "same_heart") return shown(key, "", { word: `Same heart since ${clock(verdict.same_heart_since)}` });
  const finding = {
    identified: `As ${verdict.patient_id}`,
    unknown: verdict.patient_id ? `Matches ${verdict.patient_id}` : verdict.claimed_patient_id ? "Nothing to compare with" : "No match",
    poor_signal: verdict.cause === "flat" ? "Flat: check the patient" : "Check the electrodes",
  }[key];
  return shown(key, [finding, lasted].filter(Boolean).join(" · "), key === "unknown" && verdict.patient_id && { tone: "doubt" });
}
