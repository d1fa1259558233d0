// Building the page. Text only ever becomes text nodes; nothing here parses markup.

/** `h("a.tile", { href }, "text", child)` builds <a class="tile" href=…>. The attributes may be left out. */
export const h = builder("http://www.w3.org/1999/xhtml");
export const svg = builder("http://www.w3.org/2000/svg");

function builder(namespace) {
  return (selector, ...children) => {
    const [tag, ...classes] = selector.split("."), element = document.createElementNS(namespace, tag);
    const attributes = children[0]?.constructor === Object ? children.shift() : {};
    element.classList.add(...classes);
    for (const [name, value] of Object.entries(attributes)) {
      if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
      else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
    }
    return fill(element, children);
  };
}

/** Skips what is false or empty, so that a child can be `condition && child`. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return element;
}

export const byId = (id) => document.getElementById(id);

export const pageTitle = (text) => h("h1", { tabindex: -1 }, text);

/** A screen reader would repeat an alert whose text is set again. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const focus = (element) => (element || document.querySelector("h1")).focus({ preventScroll: true });
const drawn = new WeakMap();

/** Rebuild only when `key` has changed. If the focus was inside, it stays inside. */
export function redraw(element, key, build) {
  const text = JSON.stringify(key);
  if (drawn.get(element) === text) return;
  drawn.set(element, text);
  const hadFocus = element.contains(document.activeElement);
  fill(element, build());
  if (hadFocus) focus(element.querySelector("button"));
}

/** Put children in this order, moving as few as it can, and keep the focus. */
export function arrange(parent, children) {
  const focused = document.activeElement, wanted = new Set(children), hadFocus = parent.contains(focused);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  children.forEach((child, at) => {
    if (parent.children[at] !== child) parent.insertBefore(child, parent.children[at] ?? null);
  });
  if (hadFocus && document.activeElement !== focused) focus(focused.isConnected && focused);
}
