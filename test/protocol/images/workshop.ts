import { execFileSync } from "node:child_process";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { copy } from "../../../protocol/copy.js";
import { writeFully } from "../../../protocol/file-device.js";
import { exportImage, openImage } from "../../../protocol/images/index.js";
import { Random } from "../../support/random.js";
import { scratchDirectory } from "../../support/scratch.js";

export const MIB = 2 ** 20;

/** Noise, text and holes, so that some clusters compress and some do not. */
export function sampleDisk(sizeBytes, seed = 1) {
  const random = new Random(seed);
  const disk = Buffer.alloc(sizeBytes);
  for (let patch = 0; patch < 16; patch++) {
    const length = random.between(1, Math.ceil(sizeBytes / 12));
    const words = random.bytes(length).map((byte) => (patch % 4 === 0 ? byte : 97 + (byte % 5)));
    words.copy(disk, random.below(sizeBytes));
  }
  return disk.fill(0xee, sizeBytes - 3);
}

/** A scratch folder in which QEMU's tools make and judge images. */
export class Workshop {
  readonly directory = scratchDirectory();

  path(name) {
    return join(this.directory, name);
  }

  read(name) {
    return readFileSync(this.path(name));
  }

  write(name, content) {
    writeFileSync(this.path(name), content);
  }

  edit(name, change) {
    const bytes = this.read(name);
    change(bytes);
    this.write(name, bytes);
  }

  /** Splits `command` at spaces; `more` is passed as it is. Throws if qemu-img fails. */
  img(command, ...more) {
    return this.run("qemu-img", [...command.split(" "), ...more]);
  }

  io(name, ...commands) {
    return this.run("qemu-io", [
      "-t",
      "unsafe",
      "-d",
      "unmap",
      ...commands.flatMap((text) => ["-c", text]),
      name,
    ]);
  }

  async open(name, options?) {
    const image = await openImage(this.path(name), options);
    onTestFinished(() => image.close());
    return image;
  }

  /** Reads everything that an import would. */
  async drain(name, options?) {
    const image = await openImage(this.path(name), options);
    try {
      for (const { device, changes } of image.layers) {
        await copy(device, { write: () => undefined, zero: () => undefined }, { ranges: changes() });
      }
    } finally {
      await image.close();
    }
  }

  async expectRefusal(name, reason, words, options?) {
    await expect(this.drain(name, options)).rejects.toMatchObject({
      reason,
      message: expect.stringContaining(words),
    });
  }

  /** Replays the layers' changes as an import does. After each, the result and the layer's view must equal its file. */
  async expectLayers(name, expectedFiles, options?) {
    const { layers } = await this.open(name, options);
    expect(layers).toHaveLength(expectedFiles.length);
    this.write("lun.raw", "");
    for (const [index, layer] of layers.entries()) {
      const handle = await open(this.path("lun.raw"), "r+");
      await handle.truncate(layer.sizeBytes);
      const writtenBytes = layers[index - 1]?.sizeBytes ?? 0;
      const lun = {
        write: (offset, data) => writeFully(handle, offset, data),
        zero: (offset, length) =>
          writeFully(handle, offset, Buffer.alloc(Math.max(0, Math.min(length, writtenBytes - offset)))),
      };
      await copy(layer.device, lun, { ranges: layer.changes() }).finally(() => handle.close());
      await exportImage(layer.device, this.path("view.raw"));
      const expected = expectedFiles[index];
      for (const actual of ["lun.raw", "view.raw"]) this.img(`compare -f raw ${actual}`, expected);
      expect(layer.sizeBytes).toBe(JSON.parse(this.img("info --output=json", expected))["virtual-size"]);
      rmSync(this.path("view.raw"));
    }
    return layers;
  }

  private run(program, args) {
    return execFileSync(program, args, { cwd: this.directory, encoding: "utf8", stdio: "pipe" });
  }
}

export async function changesOf(layer) {
  const ranges = [];
  for await (const { offsetBytes, lengthBytes, zero } of layer.changes())
    ranges.push([offsetBytes, lengthBytes, zero]);
  return ranges;
}
