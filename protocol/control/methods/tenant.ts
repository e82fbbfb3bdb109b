import { z } from "zod";
import { attributeKey, attributes } from "./bookmark.js";
import { whenFull } from "./lun.js";
import { bytes, count, distinct, duration, method, name, size } from "./schema.js";

const MIN_IOPS = 10;
const MIN_BANDWIDTH = 1024 * 1024;

const givenLimits = {
  iops: count
    .max(100_000_000)
    .refine((value) => value === 0 || value >= MIN_IOPS, `the lowest limit is ${MIN_IOPS}; 0 means none`)
    .optional()
    .describe("Reads and writes a second; 0 for no limit"),
  bandwidth: size
    .refine((value) => value === 0 || value >= MIN_BANDWIDTH, "the lowest limit is 1M; 0 means none")
    .optional()
    .describe("Bytes a second, or a size like 100M; 0 for no limit"),
};
const limits = {
  iops: count.describe("0 for no limit"),
  bandwidth: bytes.describe("Bytes a second; 0 for no limit"),
};

const givenContainer = {
  name,
  quota: size.optional().describe("What its LUNs' sizes may add up to; 0 for no quota"),
  hosts: distinct(name, 1000)
    .nullable()
    .optional()
    .describe("The only hosts besides local that may open its LUNs; null for any"),
  keep: duration.optional().describe("The history window of a new LUN"),
  whenFull: whenFull.optional().describe("For a new LUN"),
  ...givenLimits,
};
const container = {
  name,
  quota: bytes.describe("0 for no quota"),
  provisioned: bytes.describe("The sum of its LUNs' sizes"),
  luns: z.array(name),
  hosts: z.array(name).optional().describe("Absent if any host is allowed"),
  keep: z.string().optional(),
  whenFull: whenFull.optional(),
  ...limits,
};

const labelled = { name, labels: attributes };

export const tenantMethods = {
  "container.create": method(
    "change",
    "Creates a group of LUNs with a quota, defaults and allowed hosts.",
    givenContainer,
    container,
  ),
  "container.set": method(
    "change",
    "Changes a container. What is not given stays.",
    givenContainer,
    container,
  ),
  "container.list": method(
    "read",
    "Every container, by name.",
    {},
    { containers: z.array(z.object(container)) },
  ),
  "container.delete": method("change", "Deletes a container that has no LUNs.", { name }, { name }),
  "container.add": method(
    "change",
    "Moves LUNs into a container.",
    { name, luns: distinct(name).min(1) },
    container,
  ),
  "container.remove": method(
    "change",
    "Takes LUNs out of a container.",
    { name, luns: distinct(name).min(1) },
    container,
  ),
  "limit.set": method(
    "change",
    "Limits a LUN's I/O, in place of its container's limits. What is not given stays.",
    { name, ...givenLimits },
    { name, ...limits },
  ),
  "limit.delete": method(
    "change",
    "Gives a LUN its container's limits again, or none.",
    { name },
    { name, ...limits },
  ),
  "limit.list": method(
    "read",
    "The LUNs that have limits.",
    {},
    { limits: z.array(z.object({ name, ...limits })) },
  ),
  "label.set": method(
    "change",
    "Adds, changes and removes labels of a LUN.",
    { name, labels: attributes.default({}), remove: distinct(attributeKey).default([]) },
    labelled,
  ),
  "label.find": method(
    "read",
    "The LUNs that have exactly these labels, and perhaps others.",
    { labels: attributes.default({}) },
    { luns: z.array(z.object(labelled)) },
  ),
};
