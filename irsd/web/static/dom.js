// What the views share. Text is always set as text, and never taken for markup.

export const $ = (id) => document.getElementById(id);

export function make(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// A node that has its text already is left alone, so that it can be selected and is not read out again.
export function setText(node, text, tone) {
  if (node.textContent !== text) node.textContent = text;
  if (tone !== undefined) node.className = tone;
}

// Gives `parent` one child for each key, in that order, and returns them. A key keeps its child.
export function keyedChildren(parent, keys, create) {
  const byKey = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  const children = keys.map((key) => {
    const child = byKey.get(key) ?? create(key);
    child.dataset.key = key;
    return child;
  });
  const isSame = children.length === parent.children.length && children.every((child, at) => child === parent.children[at]);
  if (!isSame) parent.replaceChildren(...children);
  return children;
}
