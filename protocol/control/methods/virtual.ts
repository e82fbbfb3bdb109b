import { z } from "zod";
import { grant, marks } from "./access.js";
import { bytes, count, distinct, force, method, name, point, time } from "./schema.js";

const virtualLu = z.object({
  name,
  image: z
    .object({ point, time: time.describe("The moment that it shows"), size: bytes, mappedTime: time })
    .optional()
    .describe("What is mapped, if anything"),
  unmappedTime: time.optional(),
  ...marks,
  hosts: z.array(grant),
  connections: count,
});

const names = distinct(name).min(1);
const list = { virtuals: z.array(virtualLu) };

export const virtualMethods = {
  "virtual.create": method(
    "change",
    "Creates virtual LUs with nothing behind them, unmasked to local.",
    { names },
    list,
  ),
  "virtual.list": method("read", "Every virtual LU, lowest first.", {}, list),
  "virtual.map": method(
    "change",
    "Puts a writable image of a point behind a virtual LU.",
    { point, name: name.optional().describe("By default the lowest free one not used in the last minute") },
    virtualLu.shape,
  ),
  "virtual.unmap": method(
    "change",
    "Throws away images, with what was written to them.",
    { names, force },
    list,
  ),
  "virtual.delete": method("change", "Deletes a virtual LU that has no image.", { name, force }, { name }),
};
