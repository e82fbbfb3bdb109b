import { createRequire } from "node:module";
import { dirname, join } from "node:path";

/** The checkout. Found by the package's name, since the rigs run both as source and from dist/. */
export const PROJECT_ROOT: string = dirname(createRequire(import.meta.url).resolve("retrolun/package.json"));

/** The built `retrolun` command. */
export const RETROLUN_BIN: string = join(PROJECT_ROOT, "dist/daemon/bin.cjs");
