// Beats on ECG paper, VCG loops and evidence, as SVG. Beats and loops are drawn in millimetres of paper.

import { STATES } from "./bed-state.js";
import { h, svg } from "./dom.js";
import { duration } from "./format.js";

const MM_PER_S = 25, MM_PER_UV = 0.01;
const FULL_BAR = 10; // The support at which a bar is full.
const LEANING = { confirmed: FULL_BAR / 2, identified: FULL_BAR / 2, mismatch: -FULL_BAR / 2 };
// A bar knows only its status, which does not tell a rhythm from a loose electrode, or a steady heart from a new one.
const NO_FINDING = { poor_signal: { word: "Not compared", tone: "plain" }, unknown: { word: "Not confirmed by an enrollment", tone: "plain" } };
// The name, the axis drawn across, the axis drawn down, and the latter's sign.
const PLANES = [["Frontal", 0, 1, 1], ["Horizontal", 0, 2, -1], ["Sagittal", 2, 1, 1]];

/** A path through the samples, broken where one is missing. */
export function linePath(samples, xScale, yScale) {
  return samples.map((value, at) =>
    value === null ? "" : `${at && samples[at - 1] !== null ? "L" : "M"}${+(at * xScale).toFixed(2)} ${+(-value * yScale).toFixed(2)}`).join("");
}

function paper(caption, label, [left, top, width, height], paths) {
  const rules = (step) => {
    let d = "";
    for (let x = left; x <= left + width; x += step) d += `M${x} ${top}v${height}`;
    for (let y = top; y <= top + height; y += step) d += `M${left} ${y}h${width}`;
    return d;
  };
  return h("figure", h("figcaption", caption), svg("svg.plot", { viewBox: `${left} ${top} ${width} ${height}`, role: "img", "aria-label": label },
    svg("path.fine", { d: rules(1) }), svg("path.bold", { d: rules(5) }), paths));
}

/** Millimetres of paper that hold these microvolts, in whole large squares. */
const paperMm = (values) => Math.min(60, 5 * Math.ceil((Math.max(0, ...values) * MM_PER_UV + 0.5) / 5));

export const legend = (kind, label) =>
  h("span", svg("svg.legend", { viewBox: "0 0 20 10", "aria-hidden": "true" }, svg("path", { class: kind, d: "M0 5h20" })), label);

/** `layers` are [class, beat], the lowest first. The paper's height fits all of `scaleBy`, so that panels compare. */
export function beatPlots(leads, layers, scaleBy = layers.map(([, beat]) => beat)) {
  const all = scaleBy.flatMap((beat) => leads.flatMap((lead) => beat?.leads[lead] ?? []));
  const above = paperMm(all), below = paperMm(all.map((value) => -value));
  return h("div", { class: leads.length <= 2 ? "leads two" : "leads" }, leads.map((lead) =>
    paper(lead, `Average beat in lead ${lead}`, [0, -above, 25, above + below],
      layers.map(([kind, beat]) => beat?.leads[lead] && svg("path", { class: kind, d: linePath(beat.leads[lead], MM_PER_S / beat.fs, MM_PER_UV) })))));
}

export function loopPlots(layers, scaleBy) {
  const reach = paperMm(scaleBy.flatMap((beat) => beat?.loop?.flat().map(Math.abs) ?? []));
  return h("div.leads", PLANES.map(([plane, across, down, sign]) =>
    paper(plane, `${plane} loop`, [-reach, -reach, 2 * reach, 2 * reach],
      layers.map(([kind, beat]) => beat?.loop && svg("path", {
        class: kind,
        d: `M${beat.loop[across].map((x, at) => `${x * MM_PER_UV} ${sign * beat.loop[down][at] * MM_PER_UV}`).join("L")}`,
      })))));
}

export function evidencePlot(points) {
  // A published method, or a bed without a claim, has verdicts but no figure.
  const history = points.map((point) => ({ ...point, support: point.support ?? LEANING[point.status] ?? 0 }));
  const length = Math.max(300, 60 * Math.ceil((history[0].ago_s + 10) / 60));
  const bars = history.map(({ ago_s, status, support }) => {
    const look = NO_FINDING[status] ?? STATES[status];
    const size = Math.max(0.6, Math.min(FULL_BAR, Math.abs(support)));
    const y = support === 0 ? -size / 2 : support > 0 ? -size : 0;
    return svg("rect", { x: length - ago_s - 9, y, width: 8, height: size, "data-tone": look.tone }, svg("title", look.word));
  });
  const count = (sign) => history.filter(({ support }) => Math.sign(support) === sign).length;
  const label = `Of the last ${history.length} windows, ${count(1)} spoke for this patient and ${count(-1)} against`;
  return h("div.evidence",
    h("div.sides", h("span", "Fits"), h("span", "Unclear"), h("span", "Does not fit")),
    svg("svg.plot", { viewBox: `0 ${-FULL_BAR} ${length} ${2 * FULL_BAR}`, preserveAspectRatio: "none", role: "img", "aria-label": label },
      svg("path.axis", { d: `M0 0h${length}` }), bars),
    h("div.times", h("span", `${duration(length)} earlier`), h("span", "Latest")));
}
