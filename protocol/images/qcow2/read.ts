import { FlatMap } from "../flat-map.js";
import type { ImageFile } from "../image-file.js";
import { checkDiskSize, MAX_LAYERS, roundUp } from "../limits.js";
import type { OpenReferenced, ParsedImage } from "../reader.js";
import { corrupt, overLimit, quoted, unsupported } from "../refusals.js";
import { TableMap } from "../table-map.js";
import { type Header, readHeader } from "./header.js";
import { type Qcow2State, Qcow2Tables } from "./tables.js";

const SNAPSHOT_FIXED_BYTES = 40;
const MAX_SNAPSHOT_EXTRA_BYTES = 1024;
const KEPT_NAME_BYTES = 512;

export async function readQcow2(file: ImageFile, openReferenced: OpenReferenced): Promise<ParsedImage> {
  const header = await readHeader(file);
  const openLocal: OpenReferenced = (role, name) => {
    // To QEMU, a colon before the first slash makes a protocol: nbd:, json:, https:.
    if (/^[^/]*:/.test(name)) throw unsupported(file.path, `the URL ${quoted(name)} as its ${role}`);
    return openReferenced(role, name);
  };
  const dataFile = header.dataFile ? await openLocal("data file", header.dataFile.name) : file;
  if (header.dataFile?.raw) return { current: new FlatMap(dataFile, 0, header.sizeBytes) };

  const tables = new Qcow2Tables(file, dataFile, header, header);
  if (header.l1Entries * tables.tableEntries * header.clusterBytes < header.sizeBytes) {
    throw corrupt(file.path, "its L1 table is too small for the disk");
  }
  const current = new TableMap(file, tables);
  const snapshots = (await readSnapshots(file, header)).map((snapshot) => ({
    name: snapshot.name,
    map: new TableMap(file, new Qcow2Tables(file, dataFile, header, snapshot)),
  }));
  if (header.backingName === undefined) return { current, snapshots };

  const format = header.backingFormat === "file" ? "raw" : header.backingFormat;
  if (format !== undefined && format !== "raw" && format !== "qcow2" && format !== "vmdk") {
    throw unsupported(file.path, `a backing file of format ${quoted(format)}`);
  }
  return { current, snapshots, parent: { file: await openLocal("parent", header.backingName), format } };
}

/** In the table's order, which is the order in which they were taken. */
async function readSnapshots(file: ImageFile, header: Header): Promise<(Qcow2State & { name: string })[]> {
  if (header.snapshotCount >= MAX_LAYERS)
    throw overLimit(file.path, `a chain has at most ${MAX_LAYERS} layers`);
  let position = header.snapshotsPosition;
  if (header.snapshotCount > 0 && (position === 0 || position % header.clusterBytes !== 0)) {
    throw corrupt(file.path, `its snapshot table is misplaced, at byte ${position}`);
  }
  const snapshots: (Qcow2State & { name: string })[] = [];
  while (snapshots.length < header.snapshotCount) {
    const fixed = await file.bytes(position, SNAPSHOT_FIXED_BYTES, "the snapshot table");
    const extraBytes = fixed.readUInt32BE(36);
    if (extraBytes > MAX_SNAPSHOT_EXTRA_BYTES) throw corrupt(file.path, "a snapshot's entry is too long");
    const nameAt = extraBytes + fixed.readUInt16BE(12);
    const rest = await file.bytes(
      position + fixed.length,
      nameAt + fixed.readUInt16BE(14),
      "the snapshot table",
    );
    const sizeBytes = extraBytes >= 16 ? Number(rest.readBigUInt64BE(8)) : header.sizeBytes;
    checkDiskSize(file.path, sizeBytes);
    snapshots.push({
      name: rest.toString("utf8", nameAt, nameAt + KEPT_NAME_BYTES),
      sizeBytes,
      l1Position: Number(fixed.readBigUInt64BE(0)),
      l1Entries: fixed.readUInt32BE(8),
    });
    position += roundUp(fixed.length + rest.length, 8);
  }
  return snapshots;
}
