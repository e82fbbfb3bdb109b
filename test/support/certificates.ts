import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";

/** A key, its certificate and the CA's, as PEM text and as files. */
export interface Credentials {
  key: string;
  cert: string;
  ca: string;
  keyPath: string;
  certPath: string;
  caPath: string;
  /** Laid out for libnbd's `tls-certificates` and the `dir` of QEMU's `tls-creds-x509`. */
  directory: string;
}

/** A throwaway certificate authority in `directory`. It needs `openssl`. */
export class TestAuthority {
  readonly caPath: string;
  readonly ca: string;
  private readonly caKeyPath: string;
  private issued = 0;

  constructor(private readonly directory: string) {
    mkdirSync(directory, { recursive: true });
    this.caPath = join(directory, "ca-cert.pem");
    this.caKeyPath = join(directory, "ca-key.pem");
    this.create("Test CA", this.caKeyPath, this.caPath, [
      "basicConstraints=critical,CA:TRUE",
      "keyUsage=critical,keyCertSign",
    ]);
    this.ca = readFileSync(this.caPath, "utf8");
  }

  /** Valid for localhost, 127.0.0.1 and ::1. */
  server(): Credentials {
    return this.issue("server", "localhost", ["DNS:localhost", "IP:127.0.0.1", "IP:::1"]);
  }

  client(commonName: string, dnsNames: string[] = []): Credentials {
    const altNames = dnsNames.map((name) => `DNS:${name}`);
    return this.issue("client", commonName, altNames);
  }

  private issue(role: "server" | "client", commonName: string, altNames: string[]): Credentials {
    const directory = join(this.directory, `${role}-${++this.issued}`);
    mkdirSync(directory);
    const keyPath = join(directory, `${role}-key.pem`);
    const certPath = join(directory, `${role}-cert.pem`);
    const caPath = join(directory, "ca-cert.pem");
    copyFileSync(this.caPath, caPath);
    const extensions = [
      "basicConstraints=critical,CA:FALSE",
      "keyUsage=critical,digitalSignature,keyEncipherment",
      `extendedKeyUsage=${role}Auth`,
      ...(altNames.length > 0 ? [`subjectAltName=${altNames.join(",")}`] : []),
    ];
    this.create(commonName, keyPath, certPath, extensions, ["-CA", this.caPath, "-CAkey", this.caKeyPath]);
    const [key, cert] = [readFileSync(keyPath, "utf8"), readFileSync(certPath, "utf8")];
    return { key, cert, ca: this.ca, keyPath, certPath, caPath, directory };
  }

  private create(
    name: string,
    keyPath: string,
    certPath: string,
    extensions: string[],
    signer: string[] = [],
  ) {
    // The system's configuration would add extensions of its own.
    const configPath = join(this.directory, "openssl.cnf");
    writeFileSync(configPath, "[req]\ndistinguished_name=name\n[name]\n");
    const request = "req -x509 -nodes -days 2 -utf8 -newkey ec -pkeyopt ec_paramgen_curve:P-256".split(" ");
    const files = ["-config", configPath, "-keyout", keyPath, "-out", certPath];
    const added = extensions.flatMap((extension) => ["-addext", extension]);
    execFileSync("openssl", [...request, ...files, "-subj", `/CN=${name}`, ...added, ...signer], {
      stdio: "pipe",
    });
  }
}
