// Changing the page in place, so that focus, selection and scrolling survive each update.

import { escaped } from "./format.js";

/** @param {string} selector @param {ParentNode} [within] */
export const find = (selector, within = document) => findA(HTMLElement, selector, within);

/**
 * @template {Element} T
 * @param {new () => T} kind @param {string} selector @param {ParentNode} [within]
 */
export function findA(kind, selector, within = document) {
  const element = within.querySelector(selector);
  if (!(element instanceof kind)) throw new Error(`the page has no ${selector}`);
  return element;
}

/** @param {HTMLElement} element @param {string} text */
export function write(element, text) {
  const shown = escaped(text);
  if (element.textContent !== shown) element.textContent = shown;
  return element;
}

/**
 * Writes the text of each descendant that has one of these classes.
 * @param {HTMLElement} element @param {Record<string, string>} texts
 */
export function fill(element, texts) {
  for (const [name, text] of Object.entries(texts)) write(find(`.${name}`, element), text);
}

/** @type {WeakMap<Element, string>} */
const keys = new WeakMap();

/** @param {Element} element A child made by `list`. */
export const keyOf = (element) => keys.get(element);

/**
 * Gives `parent` one copy of a template for each item, keeping the copies that it has.
 * @template T
 * @param {HTMLElement} parent @param {string} template @param {T[]} items
 * @param {(item: T) => string} identify
 * @param {(element: HTMLElement, item: T) => void} draw
 */
export function list(parent, template, items, identify, draw) {
  const wanted = new Map(items.map((item) => [identify(item), item]));
  const old = new Map([...parent.children].map((child) => [keyOf(child) ?? "", child]));
  for (const [key, child] of old) if (!wanted.has(key)) child.remove();
  const model = find("*", findA(HTMLTemplateElement, template).content);
  let next = parent.firstElementChild;
  for (const [key, item] of wanted) {
    const element = /** @type {HTMLElement} */ (old.get(key) ?? model.cloneNode(true));
    keys.set(element, key);
    draw(element, item);
    if (element.contains(document.activeElement)) {
      // Moving it would take the focus away, so those before it move instead.
      while (next && next !== element) {
        const passed = next;
        next = next.nextElementSibling;
        parent.append(passed);
      }
    }
    if (element === next) next = element.nextElementSibling;
    else parent.insertBefore(element, next);
  }
}
