import { open } from "node:fs/promises";
import { describe, expect, it } from "vitest";
import { Qcow2Writer } from "../../../../protocol/images/qcow2/write.js";
import { missing } from "../../../support/tools.js";
import { Workshop } from "../workshop.js";

const CLUSTER = 65536;

describe.skipIf(missing("qemu-img"))("Qcow2Writer", () => {
  // With 8 clusters of metadata, 32,760 fill one refcount block exactly. 70,000 pass 4 GiB.
  it.each([32_759, 32_760, 32_761, 70_000])("counts the references of %i clusters", async (clusters) => {
    const shop = new Workshop();
    const file = await open(shop.path("a.qcow2"), "wx");
    const data = Buffer.alloc(1000 * CLUSTER);
    // The data is left out, so that the file stays sparse.
    const handle = {
      write: (bytes, ...rest) =>
        bytes.buffer === data.buffer ? { bytesWritten: bytes.length } : file.write(bytes, ...rest),
    };
    const sizeBytes = clusters * CLUSTER;
    const writer = new Qcow2Writer({ handle, sizeBytes });
    for (let offset = 0; offset < sizeBytes; offset += data.length) {
      await writer.write(offset, data.subarray(0, sizeBytes - offset));
    }
    await writer.finish().finally(() => file.close());
    expect(JSON.parse(shop.img("check --output=json a.qcow2"))["allocated-clusters"]).toBe(clusters);
  });
});
