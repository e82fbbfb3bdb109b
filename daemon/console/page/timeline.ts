import type { Result } from "../../../protocol/control/methods/index.js";
import { isoTime } from "../../../protocol/control/time.js";
import { formatDuration, formatSize } from "../../../protocol/control/values.js";
import { errorMessage } from "../../../protocol/errors.js";
import { call } from "./api.js";
import { Chart, type ChartListener } from "./chart.js";
import { box, button, type Child, card, fill, h, Region, table, timeElement } from "./dom.js";
import { type Bookmark, bookmarkMoment, type Moment, type MomentPanel, timeMoment } from "./moment.js";
import { type Range, scaled, timeAt, within } from "./range.js";

const HINT = "Click to pick a moment, drag to zoom. Or use the arrow keys, + and −.";

/** Keeps the part of a LUN's history that is in view, and loads it. */
export class Timeline implements ChartListener {
  readonly bookmarks = new Region();
  private readonly chart = new Chart(this);
  private readonly summary = h("p", { className: "quiet grow" });
  private readonly problem = h("p", { className: "error", role: "alert" });
  private whole: Range = { from: 0, to: 0 };
  /** Undefined follows the whole window as it moves. */
  private zoomed: Range | undefined;
  private loadCount = 0;

  readonly element = box(
    "stack",
    box(
      "row",
      h("h2", {}, "Timeline"),
      this.summary,
      box(
        "row",
        symbolButton("‹", "Earlier", () => this.slide(-0.5)),
        symbolButton("›", "Later", () => this.slide(0.5)),
        symbolButton("−", "Zoom out", () => this.zoom(2)),
        symbolButton("+", "Zoom in", () => this.zoom(0.5)),
        button("All", () => this.show(this.whole)),
      ),
    ),
    this.problem,
    this.chart.element,
    box(
      "row legend",
      box("live", "Writes"),
      box("snapshot", "Snapshots"),
      box("bookmark", "Bookmarks"),
      h("span", {}, HINT),
    ),
  );

  constructor(
    private readonly lun: string,
    private readonly moment: MomentPanel,
  ) {
    moment.addEventListener("pick", () => this.follow(moment.picked?.time));
  }

  /** `oldest` is undefined for a LUN without history. */
  async refresh(oldest: string | undefined, now: string): Promise<void> {
    this.element.hidden = this.bookmarks.element.hidden = oldest === undefined;
    if (oldest === undefined) return;
    this.whole = { from: Date.parse(oldest), to: Math.max(Date.parse(oldest), Date.parse(now)) };
    await this.show(this.range);
  }

  pick(moment: Moment): void {
    this.moment.pick(moment);
  }

  pickTime(time: number): void {
    this.pick(timeMoment(this.lun, Math.min(this.whole.to, Math.max(this.whole.from, time))));
  }

  zoom(factor: number, anchor = this.moment.picked?.time ?? this.range.to): void {
    const { range } = this;
    void this.show(scaled(range, factor, holds(range, anchor) ? anchor : timeAt(range, 0.5)));
  }

  /** Never rejects. */
  async show(range: Range): Promise<void> {
    this.zoomed = within(range, this.whole);
    const turn = ++this.loadCount;
    const { from, to } = this.range;
    const params = { name: this.lun, from: isoTime(from), to: isoTime(to), buckets: this.chart.barCount };
    try {
      const timeline = await call("timeline", params);
      if (turn === this.loadCount) this.draw(timeline);
    } catch (error) {
      if (turn === this.loadCount) this.problem.textContent = errorMessage(error);
    }
  }

  private get range(): Range {
    return this.zoomed ?? this.whole;
  }

  private slide(spans: number): void {
    const { from, to } = this.range;
    void this.show({ from: from + (to - from) * spans, to: to + (to - from) * spans });
  }

  private follow(time: number | undefined): void {
    this.chart.point(time);
    if (time === undefined || holds(this.range, time) || !holds(this.whole, time)) return;
    const halfMs = (this.range.to - this.range.from) / 2;
    void this.show({ from: time - halfMs, to: time + halfMs });
  }

  private draw(timeline: Result<"timeline">): void {
    const { from, to, writtenBytes, bookmarks, bookmarkCounts } = timeline;
    const span = formatDuration(Date.parse(to) - Date.parse(from), 2);
    this.problem.textContent = "";
    fill(this.summary, `${formatSize(sum(writtenBytes))} written in ${span} from `, timeElement(from));
    this.chart.draw(timeline);
    const total = sum(bookmarkCounts);
    this.bookmarks.show([bookmarks, total], () => [total > 0 && this.bookmarkCard(bookmarks, total)]);
  }

  private bookmarkCard(bookmarks: Bookmark[], total: number): HTMLElement {
    const columns: Record<string, (bookmark: Bookmark) => Child> = {
      Attributes: (each) => {
        const moment = bookmarkMoment(each);
        return button(moment.note!, () => this.moment.reveal(moment), "link");
      },
      Time: (each) => timeElement(each.time),
      Pinned: (each) => (each.pinned ? "yes" : "no"),
    };
    const more = total > bookmarks.length && h("small", {}, `The newest of ${total}; zoom in for the others`);
    return card("Bookmarks in view", [more], table(bookmarks, columns, ""));
  }
}

function symbolButton(symbol: string, label: string, onclick: () => void): HTMLElement {
  return Object.assign(button(symbol, onclick), { ariaLabel: label, title: label });
}

function holds({ from, to }: Range, time: number): boolean {
  return time >= from && time <= to;
}

function sum(values: number[]): number {
  return values.reduce((total, value) => total + value, 0);
}
