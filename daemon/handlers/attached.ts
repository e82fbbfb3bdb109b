import type { attachedMethods } from "../../protocol/control/methods/attached.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { Handlers } from "../control/context.js";
import { describeLun } from "./lun.js";

export const attachedHandlers: Handlers<typeof attachedMethods> = {
  async "lun.attach"({ name, path }, services) {
    if (services.store.readOnly)
      throw new RetrolunError("EPERM", "this daemon only reads a bucket; attach the file to another");
    services.namespace.requireFree(name);
    await services.attachments.attach(name, path);
    return describeLun(services, name);
  },

  async "lun.reopen"({ name }, services) {
    services.coordinator.requireIdle(name);
    await services.attachments.reopen(name);
    services.volumes.applyMarks();
    const lun = await describeLun(services, name);
    if (lun.attached?.problem) throw new RetrolunError("LUN_OFFLINE", lun.attached.problem);
    return lun;
  },

  async "lun.trust"({ name }, services) {
    await services.attachments.trustSnapshots(name);
    return describeLun(services, name);
  },

  "mirror.add": ({ lun, path }, { attachments }) => attachments.addMirror(lun, path),

  async "mirror.remove"({ lun, mirror }, { attachments, coordinator }) {
    coordinator.requireIdle(lun);
    await attachments.removeMirror(lun, mirror);
    return { lun };
  },
};
