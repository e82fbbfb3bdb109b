import { once } from "node:events";
import { isIP } from "node:net";
import { checkServerIdentity, connect } from "node:tls";
import { errorMessage, RetrolunError } from "../../errors.js";
import {
  type Dialect,
  FIRST_OPTION_ERROR,
  HandshakeFlag,
  INIT_MAGIC,
  Info,
  MAX_PAYLOAD_BYTES,
  OLDSTYLE_MAGIC,
  OPTION_MAGIC,
  OPTION_REPLY_MAGIC,
  Option,
  OptionReply,
} from "../constants.js";
import { Fields, ProtocolError, printable, sized, uint16, uint32 } from "../fields.js";
import type { NbdAddress } from "../uri.js";
import type { Wire } from "../wire.js";

const MAX_REPLY_BYTES = 64 * 1024;
const MAX_ANSWER_BYTES = 32 * 2 ** 20;
const REPLY_HEADER_BYTES = 20;
const PADDING_BYTES = 124;

const REFUSALS = new Map<number, [reason: string, text: string]>([
  [OptionReply.ERR_UNKNOWN, ["NBD_NO_EXPORT", "the export is not available"]],
  [OptionReply.ERR_TLS_REQD, ["NBD_TLS", "the server requires TLS; use an nbds URI"]],
  [OptionReply.ERR_POLICY, ["NBD_REFUSED", "the server's policy forbids it"]],
  [OptionReply.ERR_SHUTDOWN, ["NBD_REFUSED", "the server is shutting down"]],
  [OptionReply.ERR_UNSUP, ["NBD_REFUSED", "the server does not support it"]],
]);

/** Keys and certificates are PEM. Without `ca`, Node's own authorities are trusted. */
export interface NbdClientTls {
  ca?: string | Buffer;
  cert?: string | Buffer;
  key?: string | Buffer;
  /** The name that the server's certificate must bear. By default the URI's. */
  servername?: string;
}

/** What the server said about the export. */
export interface Terms {
  sizeBytes: number;
  flags: number;
  dialect: Dialect;
  minBlockBytes: number;
  maxPayloadBytes: number;
  description?: string;
  readonly contextIds: Map<string, number>;
}

interface Answer {
  readonly items: { type: number; fields: Fields }[];
  /** The type of the final reply. */
  readonly outcome: number;
  readonly message: string;
}

/** The client's side of the handshake. It asks for the newest features, and takes what the server has. */
export class Negotiation {
  private style: "old" | "new" | "fixed" = "old";
  private padded = true;

  constructor(
    private readonly wire: Wire,
    private readonly address: NbdAddress,
  ) {}

  /** With TLS settings or an `nbds` address, nothing goes on without TLS. */
  async greet(tls: NbdClientTls | undefined): Promise<void> {
    if (!(await this.wire.read(8)).equals(INIT_MAGIC)) throw new ProtocolError("it is not an NBD server");
    const magic = await this.wire.read(8);
    if (magic.equals(OPTION_MAGIC)) {
      const known = HandshakeFlag.FIXED_NEWSTYLE | HandshakeFlag.NO_ZEROES;
      const flags = (await this.wire.read(2)).readUInt16BE() & known;
      this.style = flags & HandshakeFlag.FIXED_NEWSTYLE ? "fixed" : "new";
      this.padded = !(flags & HandshakeFlag.NO_ZEROES);
      await this.wire.write(uint32(flags));
    } else if (!magic.equals(OLDSTYLE_MAGIC)) throw new ProtocolError("the server's greeting is unknown");
    if (tls || this.address.tls) await this.startTls(tls ?? {});
  }

  async list(): Promise<string[]> {
    if (this.style !== "fixed")
      throw new RetrolunError("NBD_REFUSED", "the server is too old to list exports");
    const answer = accepted(await this.ask(Option.LIST));
    // The server may hang up without answering.
    await this.ask(Option.ABORT).catch(() => undefined);
    const servers = answer.items.filter(({ type }) => type === OptionReply.SERVER);
    return servers.map(({ fields }) => fields.bytes(fields.uint32()).toString());
  }

  async enter(contexts: readonly string[], extendedHeaders: boolean): Promise<Terms> {
    const name = Buffer.from(this.address.exportName);
    const terms: Terms = {
      sizeBytes: -1,
      flags: 0,
      dialect: "simple",
      minBlockBytes: 1,
      maxPayloadBytes: MAX_PAYLOAD_BYTES,
      contextIds: new Map(),
    };
    if (this.style === "fixed") {
      if (extendedHeaders && (await this.offers(Option.EXTENDED_HEADERS))) terms.dialect = "extended";
      else if (await this.offers(Option.STRUCTURED_REPLY)) terms.dialect = "structured";
      if (terms.dialect !== "simple") await this.selectContexts(name, contexts, terms);
      if (await this.go(name, terms)) return checked(terms);
    }
    if (this.style !== "old") await this.send(Option.EXPORT_NAME, name);
    else if (name.length > 0)
      throw new RetrolunError("NBD_NO_EXPORT", "the server is too old for export names");
    const flagBytes = this.style === "old" ? 4 : 2;
    const reply = await this.wire.read(8 + flagBytes + (this.padded ? PADDING_BYTES : 0)).catch((cause) => {
      throw new RetrolunError("NBD_NO_EXPORT", `the export is not available (${errorMessage(cause)})`, {
        cause,
      });
    });
    terms.sizeBytes = new Fields(reply).uint64();
    terms.flags = reply.readUInt16BE(6 + flagBytes);
    return checked(terms);
  }

  private async startTls({ ca, cert, key, servername }: NbdClientTls): Promise<void> {
    if (this.style !== "fixed" || !(await this.offers(Option.STARTTLS))) {
      throw new RetrolunError("NBD_TLS", "the server does not offer TLS");
    }
    const { address } = this;
    const host = servername ?? address.tlsHostname ?? ("host" in address ? address.host : "localhost");
    try {
      await this.wire.upgrade(async (socket) => {
        const secure = connect({
          socket,
          ca,
          cert,
          key,
          servername: isIP(host) ? undefined : host,
          checkServerIdentity: (_name, certificate) => checkServerIdentity(host, certificate),
          rejectUnauthorized: address.tlsVerifyPeer !== false,
        });
        await once(secure, "secureConnect");
        return secure;
      });
    } catch (cause) {
      throw new RetrolunError("NBD_TLS", `TLS failed: ${errorMessage(cause)}`, { cause });
    }
  }

  /** A failure selects nothing. If the export is at fault, GO says so next. */
  private async selectContexts(name: Buffer, contexts: readonly string[], terms: Terms): Promise<void> {
    const queries = contexts.map((context) => sized(Buffer.from(context)));
    const answer = await this.ask(Option.SET_META_CONTEXT, sized(name), uint32(queries.length), ...queries);
    for (const { type, fields } of answer.outcome === OptionReply.ACK ? answer.items : []) {
      if (type !== OptionReply.META_CONTEXT) continue;
      const id = fields.uint32();
      terms.contextIds.set(fields.bytes().toString(), id);
    }
  }

  /** False if the server predates GO. */
  private async go(name: Buffer, terms: Terms): Promise<boolean> {
    const wanted = [Info.BLOCK_SIZE, Info.DESCRIPTION];
    const answer = await this.ask(Option.GO, sized(name), uint16(wanted.length), ...wanted.map(uint16));
    if (answer.outcome === OptionReply.ERR_UNSUP && terms.dialect !== "extended") return false;
    for (const { type, fields } of accepted(answer).items) {
      const info = type === OptionReply.INFO ? fields.uint16() : undefined;
      if (info === Info.EXPORT) {
        terms.sizeBytes = fields.uint64();
        terms.flags = fields.uint16();
      } else if (info === Info.BLOCK_SIZE) {
        terms.minBlockBytes = fields.uint32();
        fields.uint32(); // The preferred size is only advice.
        terms.maxPayloadBytes = fields.uint32();
      } else if (info === Info.DESCRIPTION) terms.description = printable(fields.bytes());
    }
    return true;
  }

  private async offers(option: number): Promise<boolean> {
    const answer = await this.ask(option);
    // Some servers hang up after this refusal, so there may be no later chance to learn the cause.
    if (answer.outcome === OptionReply.ERR_TLS_REQD) accepted(answer);
    return answer.outcome === OptionReply.ACK;
  }

  private send(option: number, ...data: Buffer[]): Promise<void> {
    return this.wire.write(OPTION_MAGIC, uint32(option), sized(...data));
  }

  private async ask(option: number, ...data: Buffer[]): Promise<Answer> {
    await this.send(option, ...data);
    const items: Answer["items"] = [];
    for (let totalBytes = 0; totalBytes <= MAX_ANSWER_BYTES; ) {
      const header = new Fields(await this.wire.read(REPLY_HEADER_BYTES));
      if (!header.bytes(8).equals(OPTION_REPLY_MAGIC) || header.uint32() !== option) {
        throw new ProtocolError("the server's reply does not match our option");
      }
      const type = header.uint32();
      const lengthBytes = header.uint32();
      if (lengthBytes > MAX_REPLY_BYTES) break;
      const body = await this.wire.read(lengthBytes);
      if (type === OptionReply.ACK || type >= FIRST_OPTION_ERROR) {
        return { items, outcome: type, message: printable(body) };
      }
      items.push({ type, fields: new Fields(body) });
      // Keeping a reply costs memory even if it is empty.
      totalBytes += Math.max(lengthBytes, 128);
    }
    throw new ProtocolError("the server's reply to an option is too long");
  }
}

function accepted(answer: Answer): Answer {
  const { outcome, message } = answer;
  if (outcome === OptionReply.ACK) return answer;
  const [reason, text] = REFUSALS.get(outcome) ?? [
    "NBD_REFUSED",
    `the server refused with error ${outcome - FIRST_OPTION_ERROR}`,
  ];
  throw new RetrolunError(reason, message ? `${text} (it says: ${message})` : text);
}

function checked(terms: Terms): Terms {
  const { sizeBytes, minBlockBytes, maxPayloadBytes } = terms;
  if (sizeBytes < 0) throw new ProtocolError("the server did not give the export's size");
  if (!Number.isSafeInteger(sizeBytes)) throw new ProtocolError("the export is 8 PiB or larger");
  if (!Number.isInteger(Math.log2(minBlockBytes)) || minBlockBytes > Math.min(65536, maxPayloadBytes)) {
    throw new ProtocolError("the server's block sizes are invalid");
  }
  return terms;
}
