// The operator's dialogs for curtailing export and lifting a curtailment.

import { get, send } from "../lib/api.js";
import { h, render } from "../lib/dom.js";
import { kw } from "../lib/format.js";
import { HOUR, duration, iso, ms } from "../lib/time.js";
import { toast } from "./notices.js";

const LENGTHS = [0.5, 1, 2, 4, 8, 24, 72, 168].map((hours) => hours * HOUR);

export const isOperator = (context) => context.session.role === "operator";

/** `target` is `{ site }` or `{ feeder }`, or empty for the operator to choose. */
export function curtailButton(context, target = {}) {
  return isOperator(context) && h("button", { onclick: () => askToCurtail(context, target) }, "Curtail…");
}

export function liftButton(context, curtailment) {
  const name = curtailment.site ?? curtailment.feeder;
  const ask = () =>
    dialog(context, {
      title: `Lift the curtailment of ${name}?`,
      fields: h("p", `It holds export to ${kw(curtailment.export_kw)}, because: ${curtailment.reason}`),
      action: "Lift",
      done: "Curtailment lifted.",
      submit: () => send("DELETE", `curtailments/${curtailment.id}`),
    });
  return (
    isOperator(context) &&
    h("button", { onclick: ask, "aria-label": `Lift the curtailment of ${name}` }, "Lift…")
  );
}

function askToCurtail(context, target) {
  const field = (label, control) => h("label.field", label, control);
  const length = (value) => h("option", { value, selected: value === 2 * HOUR }, duration(value));
  const named = target.site ?? (target.feeder && `every site on ${target.feeder}`);
  const kinds = [
    h("option", { value: "site" }, "One site"),
    h("option", { value: "feeder" }, "A whole feeder"),
  ];
  dialog(context, {
    title: `Curtail ${named ?? "export"}`,
    fields: [
      h("p", "The limit is published at once, and recorded under your name."),
      !named &&
        h(
          "div.pair",
          field("Apply to", h("select", { name: "kind" }, kinds)),
          field("Name", h("input", { name: "name", required: true })),
        ),
      h(
        "div.pair",
        field(
          "Export limit per site, kW",
          h("input", { name: "limit", type: "number", min: 0, step: "any", value: 0, required: true }),
        ),
        field("Expires after", h("select", { name: "length" }, LENGTHS.map(length))),
      ),
      field("Reason", h("input", { name: "reason", required: true, maxlength: 200 })),
    ],
    action: "Curtail now",
    done: "Curtailment in force.",
    submit: async (form) => {
      const { now } = await get("overview");
      await send("POST", "curtailments", {
        ...(named ? target : { [form.kind]: form.name.trim() }),
        export_kw: Number(form.limit),
        reason: form.reason.trim(),
        expires_at: iso(ms(now) + Number(form.length)),
      });
    },
  });
}

function dialog(context, { title, fields, action, done, submit }) {
  const refusal = h("p.refusal", { role: "alert" });
  const confirm = h("button.primary", action);
  const cancel = h("button", { type: "button", onclick: () => element.close() }, "Cancel");
  const onsubmit = async (event) => {
    event.preventDefault();
    confirm.disabled = true;
    try {
      await submit(Object.fromEntries(new FormData(event.target)));
      element.close();
      toast(done);
      context.refresh();
    } catch (error) {
      render(refusal, error.message);
      confirm.disabled = false;
    }
  };
  const form = h("form", { onsubmit }, h("h2", title), fields, refusal, h("div.actions", cancel, confirm));
  const element = h("dialog.panel", { "aria-label": title, onclose: () => element.remove() }, form);
  document.body.append(element);
  element.showModal();
}
