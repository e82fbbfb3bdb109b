import { generateKeyPairSync, randomUUID, X509Certificate } from "node:crypto";
import { existsSync } from "node:fs";
import { readFile, rename, rm, writeFile } from "node:fs/promises";
import { isIP } from "node:net";
import { devNull } from "node:os";
import { join, resolve } from "node:path";
import { invalid, quote } from "../../protocol/control/text.js";
import { makeDirectory } from "../../protocol/directories.js";
import { RetrolunError } from "../../protocol/errors.js";
import { runTool } from "./tools.js";

const DAY_MS = 86_400_000;
const MAX_NAMES = 100;
const MAX_COMMON_NAME_LENGTH = 64;
const HOST_NAME = /^\w[\w.-]{0,252}$/;

export interface Validity {
  readonly validMs: number;
  /** Sign the key that is there again, and replace its certificate. */
  readonly renew?: boolean;
}

/** Paths, named as libnbd and QEMU expect them in a directory. */
export interface Issued {
  readonly cert: string;
  readonly key: string;
  readonly ca: string;
  readonly expiresTime: string;
}

type Role = "ca" | "server" | "client";

function filesOf(directory: string, role: Role): Omit<Issued, "expiresTime"> {
  const path = (name: string): string => join(resolve(directory), `${name}.pem`);
  return { cert: path(`${role}-cert`), key: path(`${role}-key`), ca: path("ca-cert") };
}

export function createAuthority(directory: string, validMs: number): Promise<Issued> {
  const extensions = ["basicConstraints=critical,CA:TRUE,pathlen:0", "keyUsage=critical,keyCertSign,cRLSign"];
  // Authorities that share a name confuse a client that trusts both.
  return sign(directory, "ca", `retrolun authority ${randomUUID().slice(0, 8)}`, { validMs }, extensions, []);
}

export async function issue(
  role: "server" | "client",
  directory: string,
  names: readonly string[],
  options: Validity & { ca: string },
): Promise<Issued> {
  const altNames = names.map(altName).join(",");
  if (names.length > MAX_NAMES) throw invalid(`a certificate has at most ${MAX_NAMES} names`);
  const authority = filesOf(options.ca, "ca");
  if (!existsSync(authority.key) || !existsSync(authority.cert)) {
    const message = `${quote(options.ca)} holds no authority that this user can read; "retrolun cert authority" makes one`;
    throw new RetrolunError("AUTHORITY_NOT_FOUND", message);
  }
  const { ca } = filesOf(directory, role);
  const trusted = await readFile(authority.cert, "utf8");
  if (existsSync(ca) && !(await readFile(ca, "utf8")).includes(trusted)) {
    throw new RetrolunError("FILE_EXISTS", `${ca} is of another authority; choose another directory`);
  }
  const extensions = [
    "basicConstraints=critical,CA:FALSE",
    // QEMU insists on keyEncipherment, whatever the kind of key.
    "keyUsage=critical,digitalSignature,keyEncipherment",
    `extendedKeyUsage=${role}Auth`,
    `subjectAltName=${altNames}`,
  ];
  // A name that was cut short could be another host's.
  const commonName = names[0]!.length > MAX_COMMON_NAME_LENGTH ? `retrolun ${role}` : names[0]!;
  const signer = ["-CA", authority.cert, "-CAkey", authority.key];
  const issued = await sign(directory, role, commonName, options, extensions, signer);
  if (!existsSync(ca)) await writeFile(ca, trusted, { flag: "wx", flush: true });
  return issued;
}

function altName(name: string): string {
  if (isIP(name) && !name.includes("%")) return `IP:${name}`;
  if (HOST_NAME.test(name)) return `DNS:${name}`;
  throw invalid(`${quote(name)} is not a host name or an address; write it like san.example.com or 10.0.0.5`);
}

async function sign(
  directory: string,
  role: Role,
  commonName: string,
  { validMs, renew }: Validity,
  extensions: readonly string[],
  signer: readonly string[],
): Promise<Issued> {
  if (validMs < DAY_MS) throw invalid("--valid must be at least 1d");
  const files = filesOf(directory, role);
  if (renew && !existsSync(files.key)) {
    throw new RetrolunError("FILE_NOT_FOUND", `there is no ${files.key} to renew; leave out --renew`);
  }
  if (!renew) await createKey(directory, role);
  const draft = `${files.cert}.${randomUUID()}`;
  try {
    const pem = await runTool("openssl", [
      // The system's configuration would add extensions of its own.
      ...["req", "-x509", "-config", devNull, "-key", files.key, "-subj", `/CN=${commonName}`, ...signer],
      ...["-days", `${Math.ceil(validMs / DAY_MS)}`, ...extensions.flatMap((each) => ["-addext", each])],
    ]);
    await writeFile(draft, pem, { flag: "wx", flush: true });
    await rename(draft, files.cert);
    return { ...files, expiresTime: new Date(new X509Certificate(pem).validTo).toISOString() };
  } catch (error) {
    await rm(draft, { force: true });
    // This key has signed nothing, and would only block the next try.
    if (!renew) await rm(files.key);
    throw error;
  }
}

async function createKey(directory: string, role: Role): Promise<void> {
  const { key, cert } = filesOf(directory, role);
  const taken = [key, cert].find((path) => existsSync(path));
  if (taken) {
    const renewal = role === "ca" ? "" : ", or add --renew to sign the same key again";
    throw new RetrolunError("FILE_EXISTS", `${taken} exists already; choose another directory${renewal}`);
  }
  const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  await makeDirectory(directory);
  await writeFile(key, privateKey.export({ type: "pkcs8", format: "pem" }), {
    flag: "wx",
    mode: 0o600,
    flush: true,
  });
}
