import type { Result } from "../../../protocol/control/methods/index.js";
import { counted, quote } from "../../../protocol/control/text.js";
import { formatSize } from "../../../protocol/control/values.js";
import { mark, mask, unmask } from "./actions.js";
import { call, type Lun } from "./api.js";
import { box, button, type Child, card, h, quiet, Region, table, timeElement } from "./dom.js";
import { attempt } from "./feedback.js";
import { MomentPanel, snapshotMoment } from "./moment.js";
import { measureButton, tags } from "./overview.js";
import { Timeline } from "./timeline.js";

type Snapshot = Result<"snapshot.list">["snapshots"][number];

/** One LUN: its timeline, the moment picked on it, its snapshots and its hosts. */
export class LunPage {
  readonly element: HTMLElement;
  private readonly heading = new Region();
  private readonly lists = new Region();
  private readonly moment: MomentPanel;
  private readonly timeline: Timeline;
  private readonly body: HTMLElement;

  constructor(readonly name: string) {
    this.moment = new MomentPanel(name);
    this.timeline = new Timeline(name, this.moment);
    const history = h("section", { className: "card" }, this.timeline.element, this.moment.element);
    this.body = box("stack", history, this.lists.element, this.timeline.bookmarks.element);
    this.body.hidden = true;
    this.element = box("stack", this.heading.element, this.body);
  }

  async refresh(status: Result<"status">, luns: Lun[]): Promise<void> {
    const lun = luns.find(({ name }) => name === this.name);
    this.body.hidden = !lun;
    if (!lun) return this.heading.show(null, () => [quiet(`There is no LUN ${quote(this.name)}.`)]);
    this.heading.show({ ...lun, oldest: lun.oldest !== undefined }, () => [heading(lun)]);
    this.moment.update(lun, Date.parse(status.time));
    const [{ snapshots }] = await Promise.all([
      lun.snapshots > 0 ? call("snapshot.list", { name: lun.name }) : { snapshots: [] },
      this.timeline.refresh(lun.oldest?.time, status.time),
    ]);
    this.lists.show([snapshots, lun.hosts], () => [
      snapshots.length > 0 && this.snapshotCard(snapshots),
      grantCard(lun),
    ]);
  }

  private snapshotCard(snapshots: Snapshot[]): HTMLElement {
    const measured = (bytes?: number): string => (bytes === undefined ? "not measured" : formatSize(bytes));
    const columns: Record<string, (snapshot: Snapshot) => Child> = {
      Name: (each) => button(each.name, () => this.moment.reveal(snapshotMoment(each)), "link"),
      Time: (each) => timeElement(each.time),
      "Holds alone": (each) => measured(each.uniqueBytes),
      "Deleting frees": (each) => measured(each.freeableBytes),
    };
    return card("Snapshots", [measureButton()], table(snapshots.toReversed(), columns, ""));
  }
}

function heading(lun: Lun): HTMLElement {
  const facts = [
    formatSize(lun.size),
    lun.oldest ? `keeps ${lun.keep} of history` : "no history",
    counted(lun.connections, "connection"),
    lun.origin && `cloned from ${lun.origin}`,
  ];
  const title = box(
    "grow",
    box("row", h("h1", {}, lun.name), ...tags(lun)),
    quiet(facts.filter(Boolean).join(" · ")),
  );
  return box("row", title, !lun.deleted && button("Marks…", () => mark(lun)));
}

function grantCard({ name, hosts }: Lun): HTMLElement {
  const list = table(
    hosts,
    {
      Host: (grant) => grant.host,
      Rights: (grant) => (grant.readOnly ? "read" : "read and write"),
      "Past points": (grant) => (grant.history ? "yes" : "no"),
      "": (grant) => button("Mask…", () => mask(name, grant.host), "link"),
    },
    "No host can open it.",
  );
  return card("Unmasked to", [button("Unmask…", () => attempt(() => unmask(name)))], list);
}
