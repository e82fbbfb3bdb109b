import { z } from "zod";
import { bytes, count, exportName, method, name, time } from "./schema.js";

export const marks = {
  hidden: z.boolean().describe("Not listed and not openable"),
  readOnly: z.boolean(),
};

export const grant = z.object({
  host: name,
  readOnly: z.boolean(),
  history: z.boolean().describe("Also its snapshots, past points and dirty bitmaps"),
});

const host = {
  name,
  address: z.string().optional().describe("An address, or a range like 10.0.0.0/24"),
  certName: z
    .string()
    .min(1)
    .max(253)
    .optional()
    .describe("The common name or a DNS name of a client certificate"),
};

const masks = { name: exportName, hosts: z.array(grant), cut: count.describe("Connections that were cut") };

const connection = z.object({
  id: count,
  export: z.string(),
  peer: z.string().describe('"local", or an address and port'),
  hosts: z.array(name).describe("The hosts that the client counts as"),
  tls: z.boolean(),
  readOnly: z.boolean(),
  connectedTime: time,
  reads: count,
  writes: count,
  flushes: count,
  bytesRead: bytes,
  bytesWritten: bytes,
  errors: count,
});

export const accessMethods = {
  mark: method(
    "change",
    "Sets or clears marks. Those not given stay.",
    {
      name: exportName,
      hidden: marks.hidden.optional(),
      readOnly: marks.readOnly.optional(),
      revertOnClose: z.boolean().default(false).describe("Only while this control connection lasts"),
    },
    { name: exportName, ...marks },
  ),
  unmask: method(
    "change",
    "Lets a host open an export, replacing the rights that it had to it.",
    {
      name: exportName,
      host: name,
      readOnly: grant.shape.readOnly.default(false),
      history: grant.shape.history.default(false),
    },
    masks,
  ),
  mask: method(
    "change",
    "Takes an export from a host, and cuts its connections.",
    { name: exportName, host: name },
    masks,
  ),
  "host.add": method(
    "change",
    "Names an address range or a certificate. With both, a client needs both.",
    host,
    host,
  ),
  "host.list": method(
    "read",
    "Every host, and what has been unmasked to it.",
    {},
    { hosts: z.array(z.object({ ...host, exports: z.array(exportName) })) },
  ),
  "host.delete": method(
    "change",
    "Masks everything from a host and forgets it.",
    { name },
    { name, cut: count },
  ),
  "connection.list": method(
    "read",
    "The open NBD connections.",
    { name: name.optional().describe("Only those to this export and its points") },
    { connections: z.array(connection) },
  ),
  "connection.cut": method("task", "Drops an NBD connection.", { id: count }, { id: count }),
};
