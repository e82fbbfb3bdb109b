import { hash } from "node:crypto";
import { sortable } from "../log/segment.js";

/** Tables that can outgrow memory. Their keys end in a LUN's id and a sequence number. */
const INDEXED_KEY = /^(span|bookmark|attribute)\//;

export function isIndexed(key: string): boolean {
  return INDEXED_KEY.test(key);
}

export function tableOf(key: string): string {
  return key.split("/", 1)[0]!;
}

export const HEAD_KEY = "head";

export const keys = {
  segment: (start: number): string => `segment/${sortable(start)}`,
  lun: (lunId: number): string => `lun/${sortable(lunId)}`,
  snapshot: (lunId: number, name: string): string => `snapshot/${sortable(lunId)}/${name}`,
  pin: (lunId: number, seq: number): string => `pin/${sortable(lunId)}/${sortable(seq)}`,
  document: (table: string, key: string): string => `document/${JSON.stringify([table, key])}`,
};

/** Each is followed by `sortable(seq)`. */
export const prefixes = {
  span: (lunId: number): string => `span/${sortable(lunId)}/`,
  bookmark: (lunId: number): string => `bookmark/${sortable(lunId)}/`,
  attribute: (lunId: number, name: string, value: string): string =>
    `attribute/${sortable(lunId)}/${hash("sha256", JSON.stringify([name, value])).slice(0, 16)}/`,
};

export function seqOf(key: string): number {
  return Number.parseInt(key.slice(-12), 16);
}

export function lunIdOf(key: string): number {
  return Number.parseInt(key.split("/", 2)[1]!, 16);
}

/** Sorts after every key that starts with the prefix. */
export function endOf(prefix: string): string {
  return `${prefix}~`;
}
