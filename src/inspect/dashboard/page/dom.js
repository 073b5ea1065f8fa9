/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/**
 * The only way in which data reaches the page: a string becomes a text node, and is never parsed.
 *
 * @param {string} name
 * @param {Record<string, string | undefined>} attributes
 * @param {(Node | string | false | undefined)[]} children
 */
export function element(name, attributes, ...children) {
  const made = document.createElement(name);
  for (const [key, value] of Object.entries(attributes))
    if (value !== undefined) made.setAttribute(key, value);
  made.append(...children.filter((child) => child !== false && child !== undefined));
  return made;
}

/**
 * Changes only what differs, so that focus, selected text, open stacks and a click under way survive an update.
 * An element with a `data-key` stays the same element wherever in the list it moves.
 *
 * @param {Element} parent
 * @param {Node[]} children
 */
export function show(parent, children) {
  /** @param {Node} node */
  const identity = (node) => `${node.nodeName} ${node instanceof HTMLElement ? node.dataset.key : ''}`;
  /** @type {Map<string, ChildNode[]>} */
  const unclaimed = new Map();
  for (const old of parent.childNodes)
    unclaimed.set(identity(old), [...(unclaimed.get(identity(old)) ?? []), old]);
  const kept = children.map((child) => {
    const old = unclaimed.get(identity(child))?.shift();
    return old ? update(old, child) : child;
  });
  for (const old of [...unclaimed.values()].flat()) old.remove();
  kept.forEach((child, place) => {
    if (parent.childNodes[place] !== child) parent.insertBefore(child, parent.childNodes[place] ?? null);
  });
}

/**
 * @param {Node} old
 * @param {Node} wanted
 */
function update(old, wanted) {
  if (old instanceof Element && wanted instanceof Element) {
    for (const name of new Set([...old.getAttributeNames(), ...wanted.getAttributeNames()])) {
      const value = wanted.getAttribute(name);
      if (name === 'open' || value === old.getAttribute(name)) continue;
      if (value === null) old.removeAttribute(name);
      else old.setAttribute(name, value);
    }
    show(old, [...wanted.childNodes]);
  } else if (old.nodeValue !== wanted.nodeValue) old.nodeValue = wanted.nodeValue;
  return old;
}
