// Signing in, the pages, and the loop that keeps them current.

import { alarmsView, headline } from "./alarms.js";
import { call, session } from "./api.js";
import { bedView } from "./bed.js";
import { checkHeadline } from "./checks.js";
import { field, fill, form, h, setText } from "./dom.js";
import { patientsView } from "./patients.js";
import { clock, isActive, openChecks, stage } from "./states.js";
import { wardView } from "./ward.js";

const POLL_MS = 1500, STALE_MS = 6000;
const PAGES = { ward: wardView, bed: bedView, alarms: alarmsView, patients: patientsView };
const EMPTY = { wards: [], beds: [], alarms: [], checks: [] };
const byId = (id) => document.getElementById(id);

let view = null, cursor = null, heardAt = 0, turns = 0, timer;

const app = {
  board: EMPTY,
  ward: localStorage.ward ?? "",
  refresh,
  chooseWard(ward) {
    localStorage.ward = app.ward = ward;
    cursor = null;
    refresh();
  },
};

async function refresh() {
  clearTimeout(timer);
  if (!view) return;
  const turn = ++turns, askedAt = Date.now();
  const query = { ...(app.ward && { ward: app.ward }), ...(view.wantsTraces && { traces_after: cursor ?? 0 }) };
  try {
    const [board] = await Promise.all([call("GET", `/v1/beds?${new URLSearchParams(query)}`), view.load?.()]);
    if (turn !== turns) return;
    [app.board, cursor, heardAt] = [board, board.cursor, askedAt];
    show();
    for (const bed of board.beds) bed.trace = null;
  } catch (error) {
    if (error instanceof TypeError) reportError(error); // A fault of this page. `watch` shows either kind as lost.
  } finally {
    if (turn === turns) timer = setTimeout(refresh, POLL_MS);
  }
}

/** Runs apart from the requests, so that one that hangs, or a tablet that slept, cannot leave a bed green. */
function watch() {
  if (!view || app.board.offline || Math.abs(Date.now() - heardAt) < STALE_MS) return;
  app.board = { ...app.board, offline: true };
  cursor = null;
  show();
}

function show() {
  const { board } = app, active = board.alarms.filter(isActive), checks = openChecks(board);
  setText(byId("outage"), board.offline ? `No connection since ${clock(heardAt)}. Nothing here is up to date. Trying again…`
    : board.lagging ? "whosebeat is running late. A bed marked “Delayed” is not being checked; rely on the wristband." : "");
  byId("alarm-count").hidden = !active.length;
  setText(byId("alarm-count"), String(active.length));
  const unheeded = active.filter((alarm) => stage(alarm) === "new");
  byId("top").classList.toggle("alarming", unheeded.length > 0);
  setText(byId("spoken"), unheeded.map((alarm) => `Alarm: ${headline(alarm)}.`).join(" "));
  setText(byId("spoken-checks"), checks.map((check) => `${checkHeadline(check)}.`).join(" "));
  byId("check-count").hidden = !checks.length;
  setText(byId("check-count"), `${checks.length} to check`);
  const news = board.offline ? "No connection" : active.length ? `(${active.length}) Alarm` : checks.length ? `(${checks.length}) Check` : "";
  document.title = news ? `${news} · whosebeat` : "whosebeat";
  view.update?.(board);
}

function closeDialogs() {
  for (const open of document.querySelectorAll("dialog")) open.close();
}

function navigate() {
  if (location.hash.startsWith("#code=")) return start();
  if (!session.current) return;
  const [name, query] = location.hash.slice(2).split("?"), page = Object.hasOwn(PAGES, name) ? name : "ward";
  for (const link of byId("pages").children) link.ariaCurrent = link.dataset.page === page ? "page" : null;
  closeDialogs();
  view = PAGES[page](app, new URLSearchParams(query));
  cursor = null;
  fill(byId("view"), view.element).querySelector("h1").focus();
  if (app.board.offline) show();
  refresh();
}

function enter(current) {
  session.current = current;
  byId("pages").hidden = byId("sign-out").hidden = !current;
  setText(byId("who"), current?.name ?? "");
  if (current?.wards?.includes(app.ward) === false) app.ward = "";
  [view, app.board, heardAt] = [null, EMPTY, Date.now()];
  turns += 1;
  navigate();
}

function askToSignIn(notice = "") {
  enter(null);
  closeDialogs();
  for (const id of ["outage", "spoken", "spoken-checks"]) setText(byId(id), "");
  byId("top").classList.remove("alarming");
  document.title = "Signed out · whosebeat";
  const token = h("input", { type: "password", name: "token", required: true, autocomplete: "off" });
  const content = [h("h1", {}, "Sign in"), h("p", { class: "note", role: "alert" }, notice), field("Access token", token),
    h("p", { class: "soft" }, "Your ward’s administrator gives you one.")];
  fill(byId("view"), form({ class: "card stack sign-in" }, content, "Sign in", async () => enter(await call("POST", "/v1/session", { token: token.value }))));
  token.focus();
}

async function start() {
  const code = new URLSearchParams(location.hash.slice(1)).get("code");
  if (code !== null) history.replaceState(null, "", "#/");
  const resume = () => call("GET", "/v1/session");
  try {
    enter(await (code ? call("POST", "/v1/session", { token: code }).catch(resume) : resume()));
  } catch (error) {
    askToSignIn(error.status !== 401 ? error.message : code ? "This link was used before, or has expired." : "");
  }
}

function applyTheme() {
  const theme = localStorage.theme ?? (darkness.matches ? "dark" : "light");
  document.documentElement.dataset.theme = theme;
  byId("theme").textContent = theme === "dark" ? "Light screen" : "Dark screen";
}

const darkness = matchMedia("(prefers-color-scheme: dark)");
darkness.addEventListener("change", applyTheme);
byId("theme").addEventListener("click", () => {
  localStorage.theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
  applyTheme();
});
byId("sign-out").addEventListener("click", () => call("DELETE", "/v1/session").then(() => askToSignIn(),
  (error) => error.status === 401 || askToSignIn("The server did not answer, so this browser may still be signed in. Close it.")));
session.onEnd = () => askToSignIn("You were signed out. This screen shows no alarms until you sign in again.");
addEventListener("hashchange", navigate);
document.addEventListener("visibilitychange", () => { watch(); refresh(); });
setInterval(watch, 500);
applyTheme();
start();
