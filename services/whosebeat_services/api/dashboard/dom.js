// Building the page. Text only ever becomes text nodes; nothing here parses markup.

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, ...children);
}

export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return element;
}

export const h = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const button = (label, onclick, kind) => h("button", { type: "button", class: kind, onclick }, label);

export const field = (label, input) => h("label", { class: "field" }, h("span", {}, label), input);

export const choice = (attributes, label, hint) =>
  h("label", { class: "choice" }, h("input", attributes), h("span", {}, h("b", {}, label), h("small", {}, hint)));

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const drawn = new WeakMap();

/** Rebuild only when `key` has changed. If the focus was inside, it stays inside. */
export function redraw(element, key, build) {
  const text = JSON.stringify(key);
  if (drawn.get(element) === text) return;
  drawn.set(element, text);
  const hadFocus = element.contains(document.activeElement);
  fill(element, build());
  if (hadFocus) (element.querySelector("button") ?? document.querySelector("h1")).focus({ preventScroll: true });
}

/** Put children in this order, moving as few as it can, and keep the focus. */
export function arrange(parent, children) {
  const focused = document.activeElement, wanted = new Set(children), hadFocus = parent.contains(focused);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  children.forEach((child, at) => {
    if (parent.children[at] !== child) parent.insertBefore(child, parent.children[at] ?? null);
  });
  if (hadFocus && document.activeElement !== focused) {
    (focused.isConnected ? focused : document.querySelector("h1")).focus({ preventScroll: true });
  }
}

/** A stack of cards that keeps each one's element, so that the focus stays where it is. */
export class Cards {
  element = h("div", { class: "stack" });
  #slots = new Map();

  /** Each item has an `id`, and is built again when what `version` gives for it changes. */
  show(items, version, build) {
    this.#slots = new Map(items.map(({ id }) => [id, this.#slots.get(id) ?? h("div")]));
    arrange(this.element, [...this.#slots.values()]);
    for (const item of items) redraw(this.#slots.get(item.id), version(item), () => build(item));
  }
}

/** A form that runs `submit` once at a time, and shows what it throws. */
export function form(attributes, content, label, submit, { kind = "main", beside } = {}) {
  const problem = h("p", { class: "note", role: "alert" }), go = h("button", { class: kind }, label);
  async function onsubmit(event) {
    event.preventDefault();
    if (go.ariaDisabled === "true") return;
    go.ariaDisabled = "true";
    problem.textContent = "";
    try {
      await submit(new FormData(event.target));
    } catch (error) {
      problem.textContent = error.message;
    }
    go.ariaDisabled = "false";
  }
  return h("form", { class: "stack", onsubmit, ...attributes }, content, problem, h("div", { class: "row" }, go, beside));
}

/** A modal form. If `submit` returns content, that is shown before the dialog closes. */
export function dialog(title, content, label, submit, kind) {
  const box = h("dialog", { "aria-label": title, onclose: () => box.remove() });
  async function send(data) {
    const outcome = await submit(data);
    if (!outcome) return box.close();
    const done = button("Done", () => box.close(), "main");
    fill(box, h("div", { class: "stack" }, h("div", { class: "stack", role: "status" }, outcome), h("div", {}, done)));
    done.focus({ preventScroll: true });
    box.scrollTop = 0; // Warnings come first.
  }
  box.append(form({}, [h("h2", {}, title), content], label, send, { kind, beside: button("Cancel", () => box.close()) }));
  document.body.append(box);
  box.showModal();
}
