import type { Result } from "../../../protocol/control/methods/index.js";
import { wallClock } from "../../../protocol/control/time.js";
import { box, fill, h } from "./dom.js";
import { bookmarkMoment, type Moment, snapshotMoment } from "./moment.js";
import { fractionOf, type Range, ticks, timeAt } from "./range.js";

const BAR_PX = 7;
const TICK_PX = 110;
const MIN_SWEEP_PX = 6;

export interface ChartListener {
  pick(moment: Moment): void;
  pickTime(time: number): void;
  show(range: Range): void;
  zoom(factor: number, anchor?: number): void;
}

/** Draws a timeline, and turns pointer and keys into times. */
export class Chart {
  /** What is drawn, which trails what has been asked for. */
  private range: Range = { from: 0, to: 0 };
  private pickedTime: number | undefined;
  private readonly plot = h("div", { className: "plot", tabIndex: 0, role: "slider", ariaLabel: "Timeline" });
  private readonly marks = h("div");
  private readonly cursor = h("div", { className: "cursor", hidden: true });
  private readonly sweep = h("div", { className: "sweep", hidden: true });
  readonly element = box("chart", this.plot, this.marks, this.sweep, this.cursor);

  constructor(private readonly listener: ChartListener) {
    this.plot.onpointerdown = (event) => this.press(event);
    this.plot.onkeydown = (event) => this.key(event);
    this.plot.onwheel = (event) => {
      // A plain wheel scrolls the page. A pinch arrives with Ctrl.
      if (!event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      listener.zoom(2 ** (event.deltaY / 200), timeAt(this.range, this.fractionAt(event)));
    };
  }

  get barCount(): number {
    return Math.max(20, Math.floor(this.plot.clientWidth / BAR_PX));
  }

  draw({ from, to, writtenBytes, snapshots, bookmarks, bookmarkCounts }: Result<"timeline">): void {
    this.range = { from: Date.parse(from), to: Date.parse(to) };
    const peakBytes = Math.max(...writtenBytes);
    const bars = writtenBytes.map((bytes) => {
      const bar = h("div");
      if (bytes > 0) bar.style.height = `max(2px, ${(100 * bytes) / peakBytes}%)`;
      return bar;
    });
    fill(this.plot, ...bars);
    const labels = ticks(this.range, Math.max(2, this.plot.clientWidth / TICK_PX))
      .filter(({ time }) => Math.abs(fractionOf(this.range, time) - 0.5) < 0.47)
      .map(({ time, label }) => this.place(box("tick", label), time));
    fill(
      this.marks,
      ...labels,
      ...this.unlistedPins(bookmarkCounts, Date.parse(bookmarks.at(-1)?.time ?? to)),
      ...bookmarks.toReversed().map((each) => this.pin("bookmark", bookmarkMoment(each))),
      ...snapshots.map((each) => this.pin("snapshot", snapshotMoment(each))),
    );
    this.point(this.pickedTime);
  }

  /** Puts the cursor on a time, or takes it away for the present. */
  point(time: number | undefined): void {
    const { from, to } = this.range;
    this.pickedTime = time;
    this.cursor.hidden = time === undefined || time < from || time > to;
    this.place(this.cursor, time ?? to);
    this.plot.ariaValueNow = String(Math.round(100 * fractionOf(this.range, time ?? to)));
    this.plot.ariaValueText = time === undefined ? "now" : wallClock(time);
  }

  /** The tables below the chart offer the same picks to the keyboard. */
  private pin(kind: string, moment: Moment): HTMLElement {
    const onclick = (): void => this.listener.pick(moment);
    const title = moment.note ?? moment.point;
    return this.place(h("button", { className: `pin ${kind}`, tabIndex: -1, title, onclick }), moment.time);
  }

  /** Only the newest bookmarks are listed. Slices with older ones get a pin that zooms in. */
  private unlistedPins(counts: number[], listedFrom: number): HTMLElement[] {
    return counts.flatMap((count, index) => {
      const from = timeAt(this.range, index / counts.length);
      const to = timeAt(this.range, (index + 1) / counts.length);
      if (count === 0 || to >= listedFrom) return [];
      const onclick = (): void => this.listener.show({ from, to });
      const title = `Bookmarks: ${count}`;
      return this.place(h("button", { className: "pin bookmark", tabIndex: -1, title, onclick }), from);
    });
  }

  private place(element: HTMLElement, time: number): HTMLElement {
    element.style.left = `${100 * fractionOf(this.range, time)}%`;
    return element;
  }

  private fractionAt({ clientX }: MouseEvent): number {
    const { left, width } = this.plot.getBoundingClientRect();
    return Math.min(1, Math.max(0, (clientX - left) / width));
  }

  /** A click picks a time, and a drag zooms to what it covers. */
  private press(down: PointerEvent): void {
    if (down.button !== 0) return;
    const { plot, sweep, listener } = this;
    const ends = (event: PointerEvent): [number, number] => {
      const both = [this.fractionAt(down), this.fractionAt(event)];
      return [Math.min(...both), Math.max(...both)];
    };
    plot.setPointerCapture(down.pointerId);
    plot.onpointermove = (event) => {
      const [left, right] = ends(event);
      Object.assign(sweep.style, { left: `${100 * left}%`, width: `${100 * (right - left)}%` });
      sweep.hidden = false;
    };
    plot.onpointerup = (event) => {
      const [left, right] = ends(event);
      const swept = { from: timeAt(this.range, left), to: timeAt(this.range, right) };
      if (Math.abs(event.clientX - down.clientX) < MIN_SWEEP_PX) listener.pickTime(swept.from);
      else listener.show(swept);
    };
    plot.onlostpointercapture = () => {
      plot.onpointermove = plot.onpointerup = null;
      sweep.hidden = true;
    };
  }

  private key(event: KeyboardEvent): void {
    const { listener, range } = this;
    const stepMs = Math.ceil((range.to - range.from) / this.barCount) * (event.shiftKey ? 10 : 1);
    const time = this.pickedTime ?? range.to;
    const actions: Record<string, () => void> = {
      ArrowLeft: () => listener.pickTime(time - stepMs),
      ArrowRight: () => listener.pickTime(time + stepMs),
      Home: () => listener.pickTime(range.from),
      End: () => listener.pickTime(range.to),
      "+": () => listener.zoom(0.5),
      "=": () => listener.zoom(0.5),
      "-": () => listener.zoom(2),
    };
    const action = actions[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  }
}
