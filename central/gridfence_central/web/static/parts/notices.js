// What stands in for content that is absent, on its way, or out of reach.

import { h } from "../lib/dom.js";
import { href } from "../lib/route.js";

export const empty = (headline, advice) => h("div.notice", h("strong", headline), advice && h("p", advice));

export function loading() {
  return h("div.skeleton", { role: "status" }, h("span.unseen", "Loading"), h("div"), h("div"), h("div"));
}

export function failure(error, retry) {
  const isMissing = error.status === 404;
  return h(
    "div.notice.panel",
    { role: "alert" },
    h("h1", isMissing ? "Not found" : "This view could not be loaded"),
    h("p", error.message),
    isMissing
      ? h("a.button", { href: href("fleet") }, "Back to the fleet")
      : h("button", { onclick: retry }, "Try again"),
  );
}

/** Run what a button asked for, and say so if it fails. */
export async function attempt(action) {
  try {
    await action();
  } catch (error) {
    toast(error.message);
  }
}

export function toast(message) {
  const element = h("div.toast", { role: "alert", onanimationend: () => element.remove() }, message);
  document.body.append(element);
}
