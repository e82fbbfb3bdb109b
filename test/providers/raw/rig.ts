import { randomUUID } from "node:crypto";
import { crc32 } from "@node-rs/crc32";
import { Attachments, CopyBeforeWriteProvider, MirrorProvider } from "../../../providers/raw/index.js";
import { Random } from "../../support/random.js";
import { SimulatedDisk, systemError } from "../../support/simulated-disk.js";

export const IMAGE = "/images/disk";
export const STATE = "/state";

/** A file's checksum stands in for its time of change. */
function simulatedImages(disk) {
  const open = async (path, mode) => {
    const file = await disk.open(path, mode);
    return {
      kind: "file",
      file,
      sizeBytes: await file.size(),
      label: path,
      stamp: async () => `${crc32(disk.contents(path))}`,
      syncStamp: async () => {},
      punchHole: async () => false,
      release: () => file.close(),
    };
  };
  return {
    claim: (path) => open(path, "write"),
    create: (path) =>
      disk.paths().includes(path) ? Promise.reject(systemError("EEXIST")) : open(path, "create"),
  };
}

export async function putFile(disk, path, content) {
  const file = await disk.open(path, "create");
  await file.write(content, 0);
  await file.sync();
  await disk.syncDirectory(path.slice(0, path.lastIndexOf("/")));
}

export async function diskWithImage(random, content) {
  const disk = new SimulatedDisk(random);
  await disk.makeDirectory("/images");
  await disk.makeDirectory("/mirrors");
  await putFile(disk, IMAGE, content);
  return disk;
}

export async function openRig(options) {
  const warnings = [];
  const attachments = await Attachments.open({ onWarning: (text) => warnings.push(text), ...options });
  return {
    attachments,
    warnings,
    cbw: new CopyBeforeWriteProvider(attachments),
    mirror: new MirrorProvider(attachments),
    get device() {
      return attachments.device("a");
    },
  };
}

export async function openSimulated(disk) {
  return Object.assign(await openRig({ directory: STATE, disk, images: simulatedImages(disk) }), { disk });
}

/** The LUN "a", full of random bytes. */
export async function attachSimulated(sizeBytes, seed = 1) {
  const random = new Random(seed);
  const rig = await openSimulated(await diskWithImage(random, random.bytes(sizeBytes)));
  await rig.attachments.attach("a", IMAGE);
  return Object.assign(rig, { random });
}

export async function contentOf(device) {
  const content = Buffer.alloc(device.sizeBytes, 0xee);
  await device.read(0, content);
  return content;
}

export async function copyContent(provider, copy) {
  const device = await provider.openTarget(copy);
  return contentOf(device).finally(() => device.close());
}

export async function takeCopy(provider, lun = "a", name = randomUUID()) {
  const setId = randomUUID();
  await provider.beginPrepare(setId, [{ lun, name }]);
  for (const step of ["endPrepare", "preCommit", "commit", "postCommit"]) await provider[step](setId);
  return { setId, lun };
}
