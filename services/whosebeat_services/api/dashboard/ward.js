// The ward: alarms and checks, then a tile for each bed.

import { AlarmList } from "./alarms.js";
import { arrange, button, h, redraw, setText } from "./dom.js";
import { badge, bedLink, describe, openChecks, stage, STATES, wardName } from "./states.js";
import { Trace } from "./trace.js";

const FEW_BEDS = 12, MANY_BEDS = 30;
const naturally = new Intl.Collator(undefined, { numeric: true }).compare;
const urgency = (state) => ["needs_check", "mismatch"].indexOf(state.key);

class Tile {
  trace = new Trace();
  #name = h("div", { class: "name" });
  #state = h("div");
  #detail = h("p", { class: "soft" });
  #claim;

  constructor(bed) {
    this.link = h("a", { class: "tile", href: bedLink(bed) }, this.#name, this.#state, this.#detail, this.trace.element);
    this.element = h("li", {}, this.link);
  }

  show(bed, state, withWard, moving) {
    const claim = bed.verdict?.claimed_patient_id, place = [withWard && bed.ward, bed.bed ?? bed.stream_id].filter(Boolean).join(" · ");
    redraw(this.#name, [place, claim], () =>
      [h("b", {}, h("span", { class: "unseen" }, "Bed "), place), " ", h("bdi", {}, claim ?? "No patient named")]);
    redraw(this.#state, [state.word, state.tone], () => badge(state));
    setText(this.#detail, state.detail);
    if (this.link.dataset.tone !== state.tone) this.link.dataset.tone = state.tone;
    if (state.feed !== "live" || claim !== this.#claim) this.trace.clear();
    if (state.feed === "live" && bed.trace) this.trace.add(bed.trace, moving);
    this.#claim = claim;
  }
}

function moveByArrow(event) {
  const links = [...event.currentTarget.querySelectorAll("a")];
  const columns = getComputedStyle(event.currentTarget).gridTemplateColumns.split(" ").length;
  const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -columns, ArrowDown: columns }[event.key];
  const next = step && !event.altKey && links[links.indexOf(event.target) + step];
  if (!next) return;
  event.preventDefault();
  next.focus();
}

export function wardView(app) {
  const heading = h("h1", { tabindex: -1 }, "Ward"), tally = h("div", { class: "row tally" }), picker = h("div");
  const list = h("ul", { class: "tiles", "aria-label": "Beds", onkeydown: moveByArrow }), remark = h("p", { class: "card" });
  const alarms = new AlarmList(app);
  let tiles = new Map();
  let moving = (localStorage.traces ?? (matchMedia("(prefers-reduced-motion)").matches ? "still" : "moving")) === "moving";
  const motionLabel = () => (moving ? "Hold traces still" : "Let traces move");
  const motion = button(motionLabel(), () => {
    moving = !moving;
    localStorage.traces = moving ? "moving" : "still";
    motion.textContent = motionLabel();
    for (const tile of tiles.values()) tile.trace.stop();
  }, "quiet");

  function update(board) {
    const wards = [...new Set([...board.wards, app.ward].filter(Boolean))].sort(naturally);
    const mixed = new Set(board.beds.map((bed) => bed.ward)).size > 1;
    setText(heading, mixed ? "All wards" : app.ward || board.beds.length ? wardName(app.ward || board.beds[0].ward) : "Ward");
    redraw(picker, wards, () => (wards.length > 1 || app.ward) &&
      h("select", { "aria-label": "Ward", onchange: (event) => app.chooseWard(event.target.value) },
        h("option", { value: "" }, "All wards"), wards.map((ward) => h("option", { value: ward, selected: ward === app.ward }, wardName(ward)))));
    alarms.show(board.alarms.filter((alarm) => stage(alarm) !== "resolved"), openChecks(board));

    const shown = board.beds.map((bed) => [bed, describe(bed, board)]).sort(([a, first], [b, second]) =>
      urgency(second) - urgency(first) || naturally(a.ward ?? "", b.ward ?? "") || naturally(a.bed ?? a.stream_id, b.bed ?? b.stream_id));
    tiles = new Map(shown.map(([bed]) => [bed.stream_id, tiles.get(bed.stream_id) ?? new Tile(bed)]));
    list.className = `tiles ${shown.length <= FEW_BEDS ? "few" : shown.length > MANY_BEDS ? "many" : ""}`;
    arrange(list, [...tiles.values()].map((tile) => tile.element));
    for (const [bed, state] of shown) tiles.get(bed.stream_id).show(bed, state, mixed, moving);

    const counts = Object.keys(STATES).map((key) => [key, shown.filter(([, state]) => state.key === key).length]).filter(([, count]) => count);
    redraw(tally, counts, () => counts.map(([key, count]) => badge({ ...STATES[key], word: `${count} ${STATES[key].word.toLowerCase()}` })));
    setText(remark, board.beds_left_out ? `${board.beds_left_out} more beds are not shown. Choose a ward to see them.`
      : shown.length || board.offline ? "" : "No monitor is sending ECG here yet. A bed appears after its first 10 seconds of signal.");
  }

  const top = h("div", { class: "row" }, heading, tally, h("div", { class: "row end" }, motion, picker));
  return { element: h("div", { class: "stack" }, top, alarms.element, remark, list), update, wantsTraces: true };
}
