import { wallClock } from "../../../protocol/control/time.js";

export type Child = Node | string | false | undefined;

/** Makes an element. Strings become text, never markup. */
export function h<K extends keyof HTMLElementTagNameMap>(
  tag: K,
  properties: Partial<HTMLElementTagNameMap[K]> = {},
  ...children: Child[]
): HTMLElementTagNameMap[K] {
  const element = Object.assign(document.createElement(tag), properties);
  fill(element, ...children);
  return element;
}

export function fill(parent: Element, ...children: Child[]): void {
  parent.replaceChildren(...children.filter((child) => child !== false && child !== undefined));
}

export function box(className: string, ...children: Child[]): HTMLElement {
  return h("div", { className }, ...children);
}

export function quiet(text: string): HTMLElement {
  return h("p", { className: "quiet" }, text);
}

/** Names with commas between them. A line breaks only there, however wide the table's other columns are. */
export function words(names: readonly (string | undefined)[]): HTMLElement {
  const texts = names.filter(Boolean).map((name, index, all) => (index < all.length - 1 ? `${name},` : name));
  return h(
    "span",
    {},
    ...texts.flatMap((text) => [h("span", { className: "word" }, text), " "]).slice(0, -1),
  );
}

export function button(label: string, onclick: () => unknown, className = ""): HTMLButtonElement {
  return h("button", { type: "button", className, onclick }, label);
}

export function card(title: string, actions: Child[], ...children: Child[]): HTMLElement {
  const heading = box("row", h("h2", { className: "grow" }, title), ...actions);
  return h("section", { className: "card", ariaLabel: title }, heading, ...children);
}

export function table<T>(
  rows: readonly T[],
  columns: Record<string, (row: T) => Child>,
  whenEmpty: string,
): HTMLElement {
  if (rows.length === 0) return quiet(whenEmpty);
  const head = h("tr", {}, ...Object.keys(columns).map((title) => h("th", {}, title)));
  const body = rows.map((row) =>
    h("tr", {}, ...Object.values(columns).map((cell) => h("td", {}, cell(row)))),
  );
  return box("scroll", h("table", {}, h("thead", {}, head), h("tbody", {}, ...body)));
}

/** A place that is redrawn only when its data changes, so that refreshing costs no focus or selection. */
export class Region {
  readonly element = box("stack");
  private drawn: string | undefined;

  show(data: unknown, draw: () => Child[]): void {
    const key = JSON.stringify(data);
    if (key === this.drawn) return;
    this.drawn = key;
    fill(this.element, ...draw());
  }
}

export function timeElement(iso: string): HTMLElement {
  return h("time", { dateTime: iso, title: iso }, wallClock(Date.parse(iso)).slice(0, 19));
}
