// Building and updating the page. Strings only ever become text nodes or attribute values.

const SVG = "http://www.w3.org/2000/svg";
const PROPERTIES = Symbol("properties");

/** An HTML element, such as `h("a.button", { href }, "Open")`. The attributes are optional. */
export const h = (selector, ...rest) => build((tag) => document.createElement(tag), selector, rest);

/** An SVG element, written as for `h`. */
export const s = (selector, ...rest) => build((tag) => document.createElementNS(SVG, tag), selector, rest);

function build(create, selector, rest) {
  const [tag, ...classes] = selector.split(".");
  const { class: extra, ...attributes } = rest[0]?.constructor === Object ? rest.shift() : {};
  const element = create(tag);
  if (extra) classes.push(extra);
  if (classes.length) element.setAttribute("class", classes.join(" "));
  element[PROPERTIES] = {};
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element[name] = element[PROPERTIES][name] = value;
    else if (isShown(value)) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(rest));
  return element;
}

const isShown = (value) => value !== null && value !== undefined && value !== false;

function nodes(content) {
  const shown = content.flat(Infinity).filter(isShown);
  return shown.map((child) => (child instanceof Node ? child : document.createTextNode(child)));
}

/** Make `parent` hold `content`, changing nodes in place so that focus, typing and scrolling survive. */
export function render(parent, ...content) {
  const wanted = nodes(content);
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
  wanted.forEach((node, index) => {
    const present = parent.childNodes[index];
    if (!present) parent.append(node);
    else if (present.nodeName !== node.nodeName || present.id !== node.id) present.replaceWith(node);
    else if (present instanceof Element) update(present, node);
    else if (present.data !== node.data) present.data = node.data;
  });
}

function update(present, wanted) {
  for (const name of present.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) present.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    if (present.getAttribute(name) !== value) present.setAttribute(name, value);
  }
  for (const name in present[PROPERTIES]) present[name] = null;
  Object.assign(present, (present[PROPERTIES] = wanted[PROPERTIES]));

  const value = wanted.value; // Read first, since a select loses it with its options.
  if (present.redraw) present.redraw();
  else render(present, ...wanted.childNodes);
  const isControlled = present.matches("select, input[value]");
  const isBeingEdited = present === document.activeElement && present.type !== "range";
  if (isControlled && !isBeingEdited && present.value !== value) present.value = value;
}
