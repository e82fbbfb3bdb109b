import { setImmediate } from "node:timers/promises";
import { errorMessage, RetrolunError } from "../../errors.js";
import {
  type Dialect,
  HandshakeFlag,
  INIT_MAGIC,
  MAX_PAYLOAD_BYTES,
  OPTION_MAGIC,
  Option,
  OptionReply,
} from "../constants.js";
import { displayText, isProtocolString, ProtocolError, sized, uint16, uint32 } from "../fields.js";
import type { Wire } from "../wire.js";
import { matchContexts, openContext } from "./contexts.js";
import {
  infoReplies,
  OptionError,
  optionReply,
  parseContextRequest,
  parseInfoRequest,
  parseName,
  sizeAndFlags,
} from "./options.js";
import { acceptTls, certificateNames } from "./tls.js";
import type { MetaContext, NbdExport, NbdExports, NbdPeer, NbdServerTls } from "./types.js";

const SERVER_FLAGS = HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES;
const KNOWN_OPTIONS = new Set<number>(Object.values(Option));
const MAX_CONTEXTS = 16;
const MAX_REPORTS = 8;
const REPLIES_PER_WRITE = 256;
const NO_SUCH_EXPORT = new OptionError(OptionReply.ERR_UNKNOWN, "no such export");

/** The outcome of a handshake. Whoever receives it must close `target`. */
export interface Agreement {
  readonly peer: NbdPeer;
  readonly name: string;
  readonly target: NbdExport;
  readonly dialect: Dialect;
  /** A context's id is its position, counted from 1. */
  readonly contexts: readonly MetaContext[];
}

export interface HandshakeSetting {
  readonly exports: NbdExports;
  readonly tls: NbdServerTls | undefined;
  readonly maxOptionBytes: number;
  problem(message: string): void;
}

/** The server's side of fixed newstyle negotiation. */
export class Handshake {
  private dialect: Dialect = "simple";
  private selection: { name: string; contexts: string[] } | undefined;
  private padded = true;
  private reports = 0;

  constructor(
    private readonly wire: Wire,
    public peer: NbdPeer,
    private readonly setting: HandshakeSetting,
  ) {}

  /** Gives `undefined` if the client leaves in good order, and throws if it has to be dropped. */
  async run(): Promise<Agreement | undefined> {
    const { wire } = this;
    await wire.write(INIT_MAGIC, OPTION_MAGIC, uint16(SERVER_FLAGS));
    const flags = (await wire.read(4)).readUInt32BE();
    if (flags & ~SERVER_FLAGS) throw new ProtocolError("the client set unknown handshake flags");
    this.padded = !(flags & HandshakeFlag.NO_ZEROES);
    for (;;) {
      const header = await wire.read(16);
      if (!header.subarray(0, 8).equals(OPTION_MAGIC))
        throw new ProtocolError("an option has the wrong magic number");
      const option = header.readUInt32BE(8);
      const data = await this.readData(header.readUInt32BE(12));
      if (option === Option.ABORT) {
        await wire.write(optionReply(option, OptionReply.ACK));
        return undefined;
      }
      try {
        const agreement = await this.answer(option, data);
        if (agreement) return agreement;
      } catch (error) {
        await this.refuse(option, error);
      }
      await setImmediate(); // A flood of options must not keep others waiting.
    }
  }

  /** Data over the limit is skipped, and gives `undefined`. */
  private async readData(lengthBytes: number): Promise<Buffer | undefined> {
    const { maxOptionBytes } = this.setting;
    if (lengthBytes <= maxOptionBytes) return this.wire.read(lengthBytes);
    if (lengthBytes > MAX_PAYLOAD_BYTES) throw new ProtocolError(`an option claims ${lengthBytes} bytes`);
    for (let left = lengthBytes; left > 0; left -= maxOptionBytes)
      await this.wire.read(Math.min(left, maxOptionBytes));
    return undefined;
  }

  private async refuse(option: number, error: unknown): Promise<void> {
    const refusal =
      error instanceof ProtocolError ? new OptionError(OptionReply.ERR_INVALID, error.message) : error;
    // EXPORT_NAME has no way to fail but disconnecting.
    if (option === Option.EXPORT_NAME || !(refusal instanceof OptionError)) throw error;
    // Clients try options to learn what is supported, and `exports.open` knows best why it gave nothing.
    if (refusal.replyType !== OptionReply.ERR_UNSUP && refusal !== NO_SUCH_EXPORT)
      this.report(`refused: ${refusal.message}`);
    await this.wire.write(optionReply(option, refusal.replyType, displayText(refusal.message)));
  }

  private report(message: string): void {
    if (this.reports++ < MAX_REPORTS) this.setting.problem(message);
  }

  private async answer(option: number, data: Buffer | undefined): Promise<Agreement | undefined> {
    const { tls, maxOptionBytes } = this.setting;
    if (option === Option.SET_META_CONTEXT) this.selection = undefined;
    const needsTls = this.peer.transport === "tcp" ? tls?.required : tls?.requiredOnUnix;
    if (needsTls && !this.peer.tls && option !== Option.STARTTLS) {
      throw new OptionError(OptionReply.ERR_TLS_REQD, "this server requires TLS; use an nbds URI");
    }
    if (!KNOWN_OPTIONS.has(option)) throw new OptionError(OptionReply.ERR_UNSUP, `unknown option ${option}`);
    if (!data)
      throw new OptionError(OptionReply.ERR_TOO_BIG, `an option has at most ${maxOptionBytes} bytes`);

    if (option === Option.EXPORT_NAME) return this.exportName(parseName(data));
    if (option === Option.GO) {
      const request = parseInfoRequest(data);
      return this.agree(request.name, (target) => infoReplies(option, request, target, this.dialect));
    }
    if (option === Option.INFO) {
      const request = parseInfoRequest(data);
      await this.wire.write(
        await this.inspect(request.name, (target) => infoReplies(option, request, target, this.dialect)),
      );
    } else if (option === Option.LIST_META_CONTEXT || option === Option.SET_META_CONTEXT) {
      await this.metaContexts(option, data);
    } else if (data.length > 0) throw new ProtocolError(`option ${option} takes no data`);
    else if (option === Option.LIST) await this.list();
    else if (option === Option.STARTTLS) await this.startTls();
    else await this.chooseDialect(option);
    return undefined;
  }

  private exportName(name: string): Promise<Agreement> {
    if (this.dialect === "extended") throw new ProtocolError("extended headers rule out EXPORT_NAME");
    const padding = Buffer.alloc(this.padded ? 124 : 0);
    return this.agree(name, (target) => Buffer.concat([sizeAndFlags(target, this.dialect), padding]));
  }

  private async agree(name: string, reply: (target: NbdExport) => Buffer): Promise<Agreement> {
    const target = await this.open(name);
    try {
      const contexts: MetaContext[] = [];
      for (const context of this.selection?.name === name ? this.selection.contexts : []) {
        contexts.push(await this.ask(() => openContext(target, context)));
      }
      // Not awaited, so that the server knows of the connection by the time the client does.
      this.wire.socket.write(reply(target));
      return { peer: this.peer, name, target, dialect: this.dialect, contexts };
    } catch (error) {
      target.close?.();
      throw error;
    }
  }

  private async metaContexts(option: number, data: Buffer): Promise<void> {
    const listing = option === Option.LIST_META_CONTEXT;
    if (!listing && this.dialect === "simple") throw new ProtocolError("negotiate structured replies first");
    const { name, queries } = parseContextRequest(data);
    const contexts = await this.inspect(name, (target) => matchContexts(target, queries, listing));
    if (!listing) {
      if (contexts.length > MAX_CONTEXTS) {
        throw new OptionError(OptionReply.ERR_TOO_BIG, `select at most ${MAX_CONTEXTS} contexts`);
      }
      this.selection = { name, contexts };
    }
    await this.sendNames(option, contexts, (bytes, index) =>
      optionReply(option, OptionReply.META_CONTEXT, uint32(listing ? 0 : index + 1), bytes),
    );
  }

  private async list(): Promise<void> {
    const names = await this.ask(async () => [...(await this.setting.exports.list(this.peer))]);
    await this.sendNames(Option.LIST, names, (bytes) =>
      optionReply(Option.LIST, OptionReply.SERVER, sized(bytes)),
    );
  }

  private async sendNames(
    option: number,
    names: readonly string[],
    encode: (name: Buffer, index: number) => Buffer,
  ): Promise<void> {
    const replies: Buffer[] = [];
    for (const [index, name] of names.entries()) {
      const bytes = Buffer.from(name);
      if (isProtocolString(bytes)) replies.push(encode(bytes, index));
      if (replies.length < REPLIES_PER_WRITE) continue;
      await this.wire.write(...replies.splice(0));
      await setImmediate();
    }
    await this.wire.write(...replies, optionReply(option, OptionReply.ACK));
  }

  private async startTls(): Promise<void> {
    const { tls } = this.setting;
    if (!tls) throw new OptionError(OptionReply.ERR_POLICY, "this server has no TLS certificate");
    if (this.peer.tls) throw new ProtocolError("TLS is already in use");
    const socket = await this.wire.upgrade((plain) => {
      // In the same step as the upgrade, so that the client's first TLS bytes cannot be read as plain text.
      plain.write(optionReply(Option.STARTTLS, OptionReply.ACK));
      return acceptTls(plain, tls);
    });
    this.peer = { ...this.peer, tls: true, certificateNames: certificateNames(socket) };
    this.dialect = "simple";
    this.selection = undefined;
  }

  private async chooseDialect(option: number): Promise<void> {
    if (option === Option.STRUCTURED_REPLY && this.dialect === "extended") {
      throw new OptionError(OptionReply.ERR_EXT_HEADER_REQD, "extended headers are already in use");
    }
    this.dialect = option === Option.EXTENDED_HEADERS ? "extended" : "structured";
    await this.wire.write(optionReply(option, OptionReply.ACK));
  }

  private async open(name: string): Promise<NbdExport> {
    const target = await this.ask(() => this.setting.exports.open(name, this.peer));
    if (!target) throw NO_SUCH_EXPORT;
    return target;
  }

  private async inspect<T>(name: string, look: (target: NbdExport) => T): Promise<T> {
    const target = await this.open(name);
    try {
      return await this.ask(() => look(target));
    } finally {
      target.close?.();
    }
  }

  /** Calls the owner of the exports. Only errors that were worded for users reach the client. */
  private async ask<T>(call: () => T | Promise<T>): Promise<T> {
    try {
      return await call();
    } catch (error) {
      if (error instanceof RetrolunError) throw new OptionError(OptionReply.ERR_UNKNOWN, error.message);
      this.report(`an export failed: ${errorMessage(error)}`);
      throw new OptionError(OptionReply.ERR_UNKNOWN, "the export is not available; see the server's log");
    }
  }
}
