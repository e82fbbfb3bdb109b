import { type Command, Option } from "commander";
import { parseDuration, parseSize } from "../../protocol/control/values.js";
import { parseListen, parseListenWithPort, parseLun } from "../settings.js";
import { checked, define, globalOptions, repeated, stopSignal } from "./command.js";

const EXIT_GRACE_MS = 1000;

export function addServeCommand(program: Command): void {
  define(
    program,
    "serve",
    "Run the daemon in the foreground",
    "serve --data /srv/retrolun --lun db:10G",
    "serve --listen 0.0.0.0:10809 --tls-cert server.pem --tls-key server.key --tls-ca ca.pem",
    "serve --remote s3://bucket/prefix --local-size 100G",
    "serve --config /etc/retrolun/retrolun.toml",
  )
    .option("--listen <host:port>", "also serve NBD on TCP; may be repeated", repeated(parseListen))
    .option("--lun <name:size>", "create this LUN if it is missing; may be repeated", repeated(parseLun))
    .option("--max-size <size>", "cap the store", checked(parseSize))
    .option("--cache-size <size>", "memory for block maps (default: 64M)", checked(parseSize))
    .option("--config <file>", "read settings from a TOML file; flags win")
    .option("--tls-cert <file>", "the server's certificate; TCP clients must then use TLS")
    .option("--tls-key <file>", "the certificate's key")
    .option("--tls-ca <file>", "the authority that signs client certificates")
    .option("--tls-optional", "also serve TCP clients that use no TLS")
    .option("--tls-client-cert <file>", "what to show other daemons, if not the server's certificate")
    .option("--tls-client-key <file>", "that certificate's key")
    .option(
      "--control-listen <host:port>",
      "let other daemons import sets, over TLS",
      checked(parseListenWithPort),
    )
    .option("--remote <url>", "keep the journal in s3://BUCKET/PREFIX, with the directory as its cache")
    .option("--take-over", "become the bucket's writer, and fence out the former one")
    .option("--read-only", "serve the bucket's points beside its writer")
    .option("--local-size <size>", "with a bucket, cap the directory", checked(parseSize))
    .option(
      "--upload-interval <duration>",
      "upload each change within this time (default: 5s)",
      checked(parseDuration),
    )
    .option("--compress", "compress what is uploaded")
    .option("--key-file <file>", "encrypt what is uploaded with the key in this file")
    .option("--metrics-listen <host:port>", "serve Prometheus metrics", checked(parseListenWithPort))
    .option(
      "--console-listen <host:port>",
      "serve the web console, on a loopback address",
      checked(parseListenWithPort),
    )
    .addOption(
      new Option("--log-level <level>", "(default: info)").choices([
        "debug",
        "info",
        "warn",
        "error",
        "silent",
      ]),
    )
    .addOption(new Option("--log-format <format>", "(default: text on a terminal)").choices(["text", "json"]))
    .action(async (options, command) => {
      const stop = stopSignal();
      const { serve } = await import("../serve.js");
      const { remote: url, takeOver, readOnly, localSize, uploadInterval, compress, keyFile } = options;
      const flags = {
        data: globalOptions(command).data,
        listen: options.listen,
        luns: options.lun,
        maxSize: options.maxSize,
        cacheSize: options.cacheSize,
        tls: {
          cert: options.tlsCert,
          key: options.tlsKey,
          ca: options.tlsCa,
          optional: options.tlsOptional,
          clientCert: options.tlsClientCert,
          clientKey: options.tlsClientKey,
        },
        remote: { url, takeOver, readOnly, localSize, uploadInterval, compress, keyFile },
        controlListen: options.controlListen,
        metricsListen: options.metricsListen,
        consoleListen: options.consoleListen,
        log: { level: options.logLevel, format: options.logFormat },
      };
      // A log that nobody reads would otherwise keep the process alive.
      await serve(flags, options.config, stop).finally(() => setTimeout(process.exit, EXIT_GRACE_MS).unref());
    });
}
