// Builds elements. Text only ever becomes a text node, so a name cannot turn into markup.

const SVG = "http://www.w3.org/2000/svg";

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== undefined) element.setAttribute(name, value);
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) => fill(document.createElementNS(SVG, tag), attributes, children);

// A name keeps its direction of writing to itself.
export const name = (text) => html("bdi", {}, text);

export const memberLink = ({ kind, id }) => `#${new URLSearchParams({ [kind]: id })}`;

// Makes these the children of `parent`. What is the same already stays, and keeps its focus, selection and clicks.
export function show(parent, ...children) {
  const wanted = fill(parent.cloneNode(), {}, children);
  patch(parent, wanted);
}

function patch(parent, wanted) {
  const old = [...parent.childNodes];
  const fresh = [...wanted.childNodes];
  fresh.forEach((node, index) => {
    const present = old[index];
    if (!present) parent.append(node);
    else if (present.isEqualNode(node)) return;
    else if (node.nodeType === Node.ELEMENT_NODE && present.cloneNode().isEqualNode(node.cloneNode())) patch(present, node);
    else present.replaceWith(node);
  });
  old.slice(fresh.length).forEach((node) => node.remove());
}
