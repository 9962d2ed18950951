import { h } from "../lib/dom.js";
import { brand } from "./shell.js";

export function signInPage(signIn, refusal) {
  const onsubmit = (event) => {
    event.preventDefault();
    signIn(event.target.elements.token.value.trim());
  };
  const field = { id: "token", type: "password", required: true, autocomplete: "current-password" };
  return h(
    "main.sign-in",
    h(
      "form.panel",
      { onsubmit },
      brand(),
      h("h1", "Sign in"),
      h(
        "label.field",
        "Access token",
        h("input", { ...field, pattern: "[ -~]+", title: "Paste the whole token" }),
      ),
      h("p.refusal", { role: "alert" }, refusal),
      h("button.primary", "Sign in"),
      h("p.hint", "An administrator makes one with ", h("code", "gridfence token create"), "."),
    ),
  );
}
