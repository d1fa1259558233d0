// A tile's trace. Each window is drawn once and then slid along by the compositor, so no script runs per frame.

import { fill, h, svg } from "./dom.js";
import { linePath } from "./plots.js";

const SHOWN_S = 5, WINDOW_S = 10;
const SLIDE_MS = 11_000; // A little longer than a window, so that a late one causes no halt.
const STEP_MS = 40;
const MIN_HEIGHT_UV = 600; // Or the noise of a flat line would fill the tile.

function drawStrip(samples) {
  // A missing sample is null, which counts as 0 here.
  const low = Math.min(0, ...samples), high = Math.max(0, ...samples), height = Math.max(high - low, MIN_HEIGHT_UV) * 1.25;
  const viewBox = `0 ${-(high + low + height) / 2} ${samples.length} ${height}`;
  return h("div", svg("svg", { viewBox, preserveAspectRatio: "none" }, svg("path", { d: linePath(samples, 1, 1) })));
}

export class Trace {
  element = h("div.trace", { "aria-hidden": "true" });
  #samples = [];
  #id = null;
  #slide = null;

  clear() {
    this.#samples = [];
    this.#id = null;
    fill(this.element);
  }

  add({ id, fs, microvolts }, moving) {
    if (id === this.#id) return;
    const shown = SHOWN_S * fs, played = Math.round((this.#slide?.effect.getComputedTiming().progress ?? 1) * (this.#samples.length - shown));
    const samples = [...this.#samples.slice(Math.max(0, played)), ...microvolts].slice(-(SHOWN_S + WINDOW_S + 2) * fs);
    const strip = drawStrip(samples);
    strip.style.width = `${(100 * samples.length) / shown}%`;
    fill(this.element, strip);
    const hidden = Math.max(0, samples.length - shown), duration = Math.min(SLIDE_MS, (1100 * hidden) / fs) || 1;
    // Steps on one shared clock: all tiles move in the same frames, and the screen rests in between.
    const steps = Math.ceil(duration / STEP_MS);
    this.#slide = strip.animate({ transform: ["none", `translateX(${(-100 * hidden) / samples.length}%)`] },
      { duration: steps * STEP_MS, easing: `steps(${steps})`, fill: "forwards" });
    this.#slide.startTime = Math.floor(document.timeline.currentTime / STEP_MS) * STEP_MS;
    if (!moving) this.stop();
    this.#samples = samples;
    this.#id = id;
  }

  stop() {
    this.#slide?.finish();
  }
}
