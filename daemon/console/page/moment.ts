import type { Result } from "../../../protocol/control/methods/index.js";
import { formatAttributes } from "../../../protocol/control/points.js";
import { visible } from "../../../protocol/control/text.js";
import { isoTime, parseTime, wallClock } from "../../../protocol/control/time.js";
import { errorMessage } from "../../../protocol/errors.js";
import { clone, copyUri, revert, takeSnapshot } from "./actions.js";
import type { Lun } from "./api.js";
import { box, button, fill, h } from "./dom.js";
import { attempt } from "./feedback.js";
import { FileBrowser } from "./files.js";

export type Bookmark = Result<"timeline">["bookmarks"][number];

export interface Moment {
  readonly point: string;
  readonly time: number;
  readonly note?: string;
}

export function timeMoment(lun: string, time: number): Moment {
  return { point: `${lun}@time:${isoTime(Math.round(time))}`, time: Math.round(time) };
}

export function snapshotMoment({ snapshot, time }: { snapshot: string; time: string }): Moment {
  return { point: snapshot, time: Date.parse(time) };
}

/** By its record, since other bookmarks may have the same attributes and the same millisecond. */
export function bookmarkMoment({ target, seq, time, attributes }: Bookmark): Moment {
  return {
    point: `${target}@seq:${seq}`,
    time: Date.parse(time),
    note: visible(formatAttributes(attributes)),
  };
}

/** The picked moment and what can be done with it. Fires "pick". */
export class MomentPanel extends EventTarget {
  readonly element = h("div", { className: "stack moment", role: "group", ariaLabel: "Moment" });
  /** Undefined for the present. */
  picked: Moment | undefined;
  private readonly input = h("input", { ariaLabel: "Time", placeholder: "A time, like -5m" });
  private readonly go = h("button", {}, "Go");
  private readonly form = h("form", { className: "row" });
  private readonly problem = h("p", { className: "error", role: "alert" });
  private readonly actions = box("row");
  private now = 0;
  private hasHistory = false;

  constructor(private readonly lun: string) {
    super();
    fill(
      this.form,
      this.input,
      this.go,
      button("Now", () => this.pick(undefined)),
    );
    fill(this.element, this.form, this.problem, this.actions);
    // Until what is typed has been picked, the buttons would act on another moment than the one shown.
    this.input.oninput = () => this.actions.toggleAttribute("inert", true);
    this.form.onsubmit = (event) => {
      event.preventDefault();
      this.pickTyped(this.input.value.trim());
    };
    this.draw();
  }

  /** `now` is the journal's clock, which relative times count from. */
  update(lun: Lun, now: number): void {
    this.now = now;
    const hasHistory = lun.oldest !== undefined;
    if (hasHistory === this.hasHistory) return;
    this.hasHistory = hasHistory;
    this.draw();
  }

  pick(moment: Moment | undefined): void {
    this.picked = moment;
    this.input.value = moment ? wallClock(moment.time) : "";
    this.problem.textContent = "";
    this.actions.inert = false;
    this.draw();
    this.dispatchEvent(new Event("pick"));
  }

  /** For a pick made further down the page. */
  reveal(moment: Moment): void {
    this.pick(moment);
    this.element.scrollIntoView({ block: "nearest" });
  }

  private pickTyped(text: string): void {
    try {
      this.pick(text === "" ? undefined : timeMoment(this.lun, parseTime(text, this.now)));
    } catch (error) {
      this.problem.textContent = errorMessage(error);
    }
  }

  private draw(): void {
    const { lun, picked, hasHistory } = this;
    const point = picked?.point ?? lun;
    const note = h("small", {}, picked ? picked.note : "as it is now");
    this.input.hidden = this.go.hidden = !hasHistory;
    this.form.hidden = !hasHistory && !picked;
    this.element.classList.toggle("moment", hasHistory);
    fill(
      this.actions,
      h("p", { className: "grow" }, h("code", {}, point), " ", note),
      box(
        "row",
        button("Copy URI", () => attempt(() => copyUri(point))),
        button("Browse files", () => new FileBrowser(point).open()),
        button("Snapshot…", () => takeSnapshot(lun, point)),
        button("Clone…", () => clone(point)),
        picked && button("Revert…", () => revert(lun, point), "danger"),
      ),
    );
  }
}
