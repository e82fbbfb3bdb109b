import type { Result } from "../../../protocol/control/methods/index.js";
import { formatSize } from "../../../protocol/control/values.js";
import { addHost, createLun, linkTo } from "./actions.js";
import { call, type Lun } from "./api.js";
import { box, button, type Child, card, h, quiet, Region, table, timeElement, words } from "./dom.js";
import { attempt } from "./feedback.js";

type Status = Result<"status">;

/** The first page: the store's space, every LUN and every host. */
export class Overview {
  private readonly space = new Region();
  private readonly lists = new Region();
  readonly element = box("stack", h("h1", {}, "Overview"), this.space.element, this.lists.element);

  async refresh(status: Status, luns: Lun[]): Promise<void> {
    const { hosts } = await call("host.list", {});
    this.space.show([status.usedBytes, status.space], () => [spaceCard(status)]);
    const shown = luns.map(({ oldest, ...lun }) => lun);
    this.lists.show([shown, hosts], () => [lunCard(luns), hostCard(hosts)]);
  }
}

export function measureButton(): HTMLElement {
  return button("Measure space", () => attempt(() => call("space.measure", {})));
}

export function tags(lun: Lun): Child[] {
  const { deleted, hidden, readOnly, shortened } = lun;
  return Object.entries({ deleted, hidden, "read-only": readOnly, "history shortened": shortened }).map(
    ([label, isSet]) => isSet && h("span", { className: "tag" }, label),
  );
}

function spaceCard({ usedBytes, limitBytes, space }: Status): HTMLElement {
  const used = h("p", {}, `${formatSize(usedBytes)} used of ${formatSize(limitBytes)}`);
  if (!space)
    return card("Space", [measureButton()], used, quiet("What holds it has not been measured yet."));
  const parts = [
    ["live", "Live data", space.liveBytes],
    ["snapshot", "Snapshots and pins", space.snapshotBytes],
    ["history", "History", space.historyBytes],
    ["garbage", "To be collected", space.garbageBytes],
  ] as const;
  const bars = parts.map(([tone, , bytes]) => {
    const bar = h("div", { className: tone, hidden: bytes === 0 });
    bar.style.flexGrow = String(bytes);
    return bar;
  });
  const keys = parts.map(([tone, label, bytes]) => box(tone, `${label} ${formatSize(bytes)}`));
  const measured = h("span", {}, "Measured ", timeElement(space.time));
  return card("Space", [measureButton()], used, box("meter", ...bars), box("row legend", ...keys, measured));
}

function lunCard(luns: Lun[]): HTMLElement {
  const columns: Record<string, (lun: Lun) => Child> = {
    Name: (lun) => box("row", h("a", { href: linkTo(lun.name) }, lun.name), ...tags(lun)),
    Size: (lun) => formatSize(lun.size),
    History: (lun) => (lun.oldest ? lun.keep : "none"),
    Snapshots: (lun) => String(lun.snapshots),
    Connections: (lun) => String(lun.connections),
    "Unmasked to": (lun) => words(lun.hosts.map(({ host }) => host)),
  };
  const create = button("New LUN…", createLun, "primary");
  return card("LUNs", [create], table(luns, columns, "There are no LUNs yet."));
}

function hostCard(hosts: Result<"host.list">["hosts"]): HTMLElement {
  const list = table(
    hosts,
    {
      Name: (host) => words([host.name]),
      Address: (host) => words([host.address]),
      Certificate: (host) => words([host.certName]),
      "May open": (host) => words(host.exports),
    },
    "There are no hosts yet.",
  );
  return card("Hosts", [button("New host…", addHost)], list);
}
