import type { IncomingMessage, ServerResponse } from "node:http";
import { json } from "node:stream/consumers";
import { quote } from "../../protocol/control/text.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import { Session } from "../control/session.js";
import { limitedWarnings } from "../log.js";
import type { Services } from "../services.js";
import { type Content, findAsset } from "./assets.js";
import { checkSite, checkToken, Refusal } from "./guards.js";
import { CONSOLE_METHODS } from "./methods.js";

const CALL_PREFIX = "/call/";
const MAX_BODY_BYTES = 64 * 1024;

const HEADERS = {
  "content-security-policy": [
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    "require-trusted-types-for 'script'",
  ].join("; "),
  "cross-origin-opener-policy": "same-origin",
  "cross-origin-resource-policy": "same-origin",
  "referrer-policy": "no-referrer",
  "x-content-type-options": "nosniff",
  "cache-control": "no-store",
};

/** Answers `GET` with the page's files, which hold no secret, and `POST /call/METHOD` with a method's result. */
export class Requests {
  private readonly warn: (message: string) => void;

  constructor(
    private readonly services: Services,
    private readonly token: string,
  ) {
    this.warn = limitedWarnings(services.log);
  }

  /** Never rejects. */
  async answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    let content: Content;
    try {
      content = await this.route(request);
    } catch (error) {
      const reason = error instanceof RetrolunError ? error.reason : "INTERNAL";
      content = asJson({ reason, message: errorMessage(error) });
      response.statusCode = reason === "INTERNAL" ? 500 : 422;
      if (error instanceof Refusal) {
        response.statusCode = error.status;
        // Its body may be unread, and of any length.
        response.setHeader("connection", "close");
        this.warn(`the console refused a request: ${error.message}`);
      }
    }
    response.writeHead(response.statusCode, { ...HEADERS, "content-type": content.type }).end(content.body);
  }

  private async route(request: IncomingMessage): Promise<Content> {
    checkSite(request.headers);
    const path = request.url!.split("?")[0]!;
    if (request.method === "POST" && path.startsWith(CALL_PREFIX)) {
      checkToken(request.headers, this.token);
      return asJson(await this.call(path.slice(CALL_PREFIX.length), request));
    }
    const asset = request.method === "GET" || request.method === "HEAD" ? await findAsset(path) : undefined;
    if (!asset) throw new Refusal(404, "there is no such page; the console is at /");
    return asset;
  }

  private async call(method: string, request: IncomingMessage): Promise<unknown> {
    if (!CONSOLE_METHODS.some((allowed) => allowed === method)) {
      throw new Refusal(403, `the console cannot call ${quote(method)}; use the retrolun command`);
    }
    const params = await readParams(request);
    this.services.stopping.signal.throwIfAborted();
    const session = new Session(this.services, { name: "console" });
    return session.call(method, params).finally(() => session.close());
  }
}

async function readParams(request: IncomingMessage): Promise<unknown> {
  if (!(Number(request.headers["content-length"]) <= MAX_BODY_BYTES)) {
    throw new Refusal(413, `a call must state its length, of at most ${MAX_BODY_BYTES} bytes`);
  }
  return json(request).catch(() => {
    throw new Refusal(400, "a call's body must be its parameters, in JSON");
  });
}

function asJson(value: unknown): Content {
  return { type: "application/json", body: JSON.stringify(value) };
}
