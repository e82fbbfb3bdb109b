import { errorMessage } from "../../../protocol/errors.js";
import { box, button, type Child, fill, h } from "./dom.js";

/** Holds the outcome of the last action. */
export const noticeArea = h("div", { role: "status", hidden: true });

/** Fires "change" after an action, so that the page can refresh. */
export const changes = new EventTarget();

export function notify(message: string, action?: Child, className = ""): void {
  const dismiss = button("Dismiss", () => noticeArea.toggleAttribute("hidden", true), "link");
  fill(noticeArea, h("span", {}, message), action, dismiss);
  Object.assign(noticeArea, { className: `notice row ${className}`, hidden: false });
}

/** Runs an action, and shows its failure as it is worded. */
export async function attempt(action: () => Promise<unknown>): Promise<void> {
  await action().catch((error) => notify(errorMessage(error), undefined, "error"));
  changes.dispatchEvent(new Event("change"));
}

export function openDialog(title: string, ...children: Child[]): HTMLDialogElement {
  const dialog = h("dialog", { ariaLabel: title }, box("stack", h("h2", {}, title), ...children));
  dialog.onclose = () => dialog.remove();
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

export interface Question {
  readonly title: string;
  readonly content: Child[];
  readonly verb: string;
  readonly isDangerous?: boolean;
  submit(): Promise<unknown>;
}

/** A form that stays open, with the error, until its action succeeds. */
export function ask({ title, content, verb, isDangerous, submit }: Question): void {
  const problem = h("p", { className: "error", role: "alert" });
  const confirm = h("button", { className: isDangerous ? "danger" : "primary" }, verb);
  const cancel = button("Cancel", () => dialog.close());
  const form = h("form", {}, ...content, problem, box("row end", cancel, confirm));
  const dialog = openDialog(title, form);
  if (isDangerous) cancel.focus();
  form.onsubmit = async (event) => {
    event.preventDefault();
    confirm.disabled = true;
    try {
      await submit();
      dialog.close();
      changes.dispatchEvent(new Event("change"));
    } catch (error) {
      if (dialog.open) problem.textContent = errorMessage(error);
      else notify(errorMessage(error), undefined, "error");
    }
    confirm.disabled = false;
  };
}

export interface Field<T> {
  readonly element: HTMLElement;
  value(): T;
}

export function textField(label: string, properties: Partial<HTMLInputElement> = {}): Field<string> {
  const input = h("input", { required: true, spellcheck: false, autocomplete: "off", ...properties });
  return { element: h("label", {}, label, input), value: () => input.value.trim() };
}

export function checkField(label: string, checked = false): Field<boolean> {
  const input = h("input", { type: "checkbox", checked });
  return { element: h("label", { className: "check" }, input, label), value: () => input.checked };
}
