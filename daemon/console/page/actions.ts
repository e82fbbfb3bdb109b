import { quote } from "../../../protocol/control/text.js";
import { call, type Lun } from "./api.js";
import { button, h } from "./dom.js";
import { ask, checkField, notify, textField } from "./feedback.js";

export function linkTo(lun: string): string {
  return `#lun=${encodeURIComponent(lun)}`;
}

export function createLun(): void {
  const name = textField("Name");
  const size = textField("Size", { placeholder: "10G" });
  const keep = textField("Keep history for (optional)", { placeholder: "24h", required: false });
  ask({
    title: "New LUN",
    content: [name.element, size.element, keep.element],
    verb: "Create",
    async submit() {
      await call("lun.create", { name: name.value(), size: size.value(), keep: keep.value() || undefined });
      location.hash = linkTo(name.value());
    },
  });
}

export function addHost(): void {
  const name = textField("Name");
  const address = textField("Address or range", { placeholder: "10.0.0.0/24", required: false });
  const certName = textField("Name in its certificate", { required: false });
  ask({
    title: "New host",
    content: [name.element, address.element, certName.element],
    verb: "Add",
    submit: () =>
      call("host.add", {
        name: name.value(),
        address: address.value() || undefined,
        certName: certName.value() || undefined,
      }),
  });
}

export function mark(lun: Lun): void {
  const readOnly = checkField("Read-only: no host can write", lun.readOnly);
  const hidden = checkField("Hidden: no host can list or open it", lun.hidden);
  ask({
    title: `Marks of ${lun.name}`,
    content: [readOnly.element, hidden.element],
    verb: "Save",
    submit: () => call("mark", { name: lun.name, readOnly: readOnly.value(), hidden: hidden.value() }),
  });
}

export async function unmask(name: string): Promise<void> {
  const { hosts } = await call("host.list", {});
  const host = h("select", {}, ...hosts.map((each) => h("option", {}, each.name)));
  const readOnly = checkField("Read-only");
  const history = checkField("Also its snapshots and past points");
  ask({
    title: `Unmask ${name}`,
    content: [h("label", {}, "To host", host), readOnly.element, history.element],
    verb: "Unmask",
    submit: () =>
      call("unmask", { name, host: host.value, readOnly: readOnly.value(), history: history.value() }),
  });
}

export function mask(name: string, host: string): void {
  ask({
    title: `Mask ${name} from ${host}?`,
    content: [h("p", {}, "The host loses access, and its open connections are cut.")],
    verb: "Mask",
    isDangerous: true,
    submit: () => call("mask", { name, host }),
  });
}

/** `point` is the LUN's own name for the present. */
export function takeSnapshot(lun: string, point: string): void {
  const name = textField("Name");
  ask({
    title: `Snapshot of ${point}`,
    content: [name.element],
    verb: "Take snapshot",
    submit: () =>
      call("snapshot.create", { snapshots: [`${lun}@${name.value()}`], from: point === lun ? [] : [point] }),
  });
}

export function clone(point: string): void {
  const name = textField("Name of the new LUN");
  ask({
    title: `Clone ${point}`,
    content: [name.element],
    verb: "Clone",
    async submit() {
      await call("clone", { point, name: name.value() });
      location.hash = linkTo(name.value());
    },
  });
}

export function revert(lun: string, point: string): void {
  const force = checkField("Cut open connections");
  const effect = " replaces what it holds now. A snapshot is taken first, so this can be undone.";
  ask({
    title: `Revert ${lun}?`,
    content: [h("p", {}, h("code", {}, point), effect), force.element],
    verb: "Revert",
    isDangerous: true,
    async submit() {
      const [safety] = (await call("revert", { points: [point], force: force.value() })).undo;
      if (safety === undefined) return notify(`Reverted to ${point}.`);
      const undo = button("Undo…", () => revert(lun, safety));
      notify(`Reverted to ${point}. To undo it, revert to ${quote(safety)}.`, undo);
    },
  });
}

export async function copyUri(point: string): Promise<void> {
  const { uri, tcp } = await call("uri", { point });
  const copy = async (text: string): Promise<void> => {
    const outcome = await navigator.clipboard.writeText(text).then(
      () => "Copied",
      () => "The browser allows no copying; select it here:",
    );
    const other = tcp[0] !== undefined && text === uri && button("Copy the TCP URI", () => copy(tcp[0]!));
    notify(`${outcome} ${text}`, other);
  };
  await copy(uri);
}
