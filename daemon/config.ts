import { createReadStream } from "node:fs";
import { dirname, resolve } from "node:path";
import { buffer } from "node:stream/consumers";
import { parse, TomlError } from "smol-toml";
import { z } from "zod";
import { dataDirectory } from "../protocol/control/location.js";
import { duration, explain, name, parsedBy, size, wording } from "../protocol/control/methods/schema.js";
import { formatSize } from "../protocol/control/values.js";
import { errorCode, errorMessage, RetrolunError } from "../protocol/errors.js";
import { MIN_CACHE_BYTES, MIN_STORE_BYTES } from "../providers/journal/index.js";
import { type DaemonSettings, parseListen, parseListenWithPort } from "./settings.js";
import { decodeText } from "./text-file.js";

const MAX_CONFIG_BYTES = 1024 * 1024;

type CamelCased<K> = K extends `${infer Head}-${infer Rest}` ? `${Head}${Capitalize<Rest>}` : K;

/** The file spells its keys as the flags are spelled. */
function camelCased<T extends object>(table: T): { [K in keyof T as CamelCased<K>]: T[K] } {
  const camel = (key: string): string => key.replace(/-(.)/g, (_, letter) => letter.toUpperCase());
  return Object.fromEntries(Object.entries(table).map(([key, value]) => [camel(key), value])) as never;
}

function anyCase<T extends string>(choices: z.ZodType<T, string>): z.ZodType<T> {
  return z.string().toLowerCase().pipe(choices);
}

/** The store has the same limits, but cannot say where a value came from. */
function sizeFrom(minBytes: number): z.ZodType<number> {
  const message = `it must be at least ${formatSize(minBytes)}; a bare number counts bytes, so write it like "500M"`;
  return size.pipe(z.number().min(minBytes, message));
}

/** Relative paths count from `directory`. */
function configSchema(directory: string): z.ZodType<Partial<DaemonSettings>> {
  const path = z
    .string()
    .min(1, "a path cannot be empty")
    .transform((text) => resolve(directory, text));
  const listen = z.string().transform(parsedBy(parseListen));
  return z
    .strictObject({
      data: path,
      listen: z.preprocess((value) => (typeof value === "string" ? [value] : value), z.array(listen)),
      "max-size": sizeFrom(MIN_STORE_BYTES),
      "cache-size": sizeFrom(MIN_CACHE_BYTES),
      luns: z.record(name, size),
      tls: z
        .strictObject({
          cert: path,
          key: path,
          ca: path,
          optional: z.boolean(),
          "client-cert": path,
          "client-key": path,
        })
        .partial()
        .transform(camelCased),
      remote: z
        .strictObject({
          url: z.string(),
          "read-only": z.boolean(),
          "local-size": sizeFrom(MIN_STORE_BYTES),
          "upload-interval": duration,
          compress: z.boolean(),
          "key-file": path,
        })
        .partial()
        .transform(camelCased),
      providers: z.array(z.strictObject({ module: path, options: z.unknown().optional() })).max(64),
      "control-listen": z.string().transform(parsedBy(parseListenWithPort)),
      "metrics-listen": z.string().transform(parsedBy(parseListenWithPort)),
      "console-listen": z.string().transform(parsedBy(parseListenWithPort)),
      log: z
        .strictObject({
          level: anyCase(z.enum(["debug", "info", "warn", "error", "silent"])),
          format: anyCase(z.enum(["text", "json"])),
        })
        .partial(),
    })
    .partial()
    .transform(({ luns, ...rest }) => ({
      ...camelCased(rest),
      luns: luns && Object.entries(luns).map(([name, size]) => ({ name, size })),
    }));
}

export async function readConfig(path: string): Promise<Partial<DaemonSettings>> {
  const refuse = (problem: string): RetrolunError =>
    new RetrolunError("INVALID_CONFIG", `${path}: ${problem}`);
  let document: unknown;
  try {
    document = parse(await readText(path));
  } catch (error) {
    if (errorCode(error) === "ERR_ENCODING_INVALID_ENCODED_DATA")
      throw refuse("it is not UTF-8; save it as that");
    if (!(error instanceof TomlError))
      throw refuse(`cannot read it (${errorMessage(error)}); check --config`);
    throw refuse(`line ${error.line}, column ${error.column}: ${error.message.split("\n")[0]}`);
  }
  const schema = configSchema(dirname(resolve(path)));
  const result = schema.safeParse(document, wording);
  if (!result.success) throw refuse(explain(schema, result.error));
  return result.data;
}

async function readText(path: string): Promise<string> {
  const bytes = await buffer(createReadStream(path, { end: MAX_CONFIG_BYTES }));
  if (bytes.length > MAX_CONFIG_BYTES) throw new Error("it is larger than 1 MiB");
  return decodeText(bytes);
}

/** What is given in `flags` wins. */
export function mergeSettings(
  config: Partial<DaemonSettings>,
  flags: Partial<DaemonSettings>,
): Partial<DaemonSettings> {
  const over = <T extends object>(lower: T | undefined, upper: T | undefined): T =>
    ({
      ...lower,
      ...Object.fromEntries(Object.entries(upper ?? {}).filter(([, value]) => value !== undefined)),
    }) as T;
  const luns = new Map([...(config.luns ?? []), ...(flags.luns ?? [])].map((lun) => [lun.name, lun]));
  return {
    ...over(config, flags),
    luns: [...luns.values()],
    tls: over(config.tls, flags.tls),
    remote: over(config.remote, flags.remote),
    log: over(config.log, flags.log),
  };
}

export async function readSettings(
  flags: Partial<DaemonSettings>,
  configPath: string | undefined,
): Promise<DaemonSettings> {
  const merged = mergeSettings(configPath === undefined ? {} : await readConfig(configPath), flags);
  return { ...merged, data: dataDirectory(merged.data) };
}
