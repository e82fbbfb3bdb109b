import { randomUUID } from "node:crypto";
import type { Attributes } from "../../protocol/control/points.js";
import type { WriterEvent } from "../../protocol/control/writer.js";
import { RetrolunError } from "../../protocol/errors.js";
import { unlessAborted } from "../../protocol/tasks.js";
import type { Writer, WriterCall } from "./writer.js";

interface Question {
  resolve(metadata: Attributes | undefined): void;
  reject(error: Error): void;
}

/** A writer at the other end of a control connection. It is sent events, and replies to each. */
export class ApplicationWriter implements Writer {
  private readonly questions = new Map<string, Question>();
  private gone: Error | undefined;
  private isFrozen = false;

  constructor(
    private readonly name: string,
    private readonly notify: (method: string, params: object) => void,
  ) {}

  prepare(call: WriterCall): Promise<Attributes | undefined> {
    return this.ask("prepare", call);
  }

  async freeze(call: WriterCall): Promise<Attributes | undefined> {
    this.isFrozen = false;
    const metadata = await this.ask("freeze", call);
    this.isFrozen = true;
    return metadata;
  }

  /** One that did not answer the freeze is told, but not waited for. */
  async thaw(call: WriterCall): Promise<void> {
    if (this.isFrozen) await this.ask("thaw", call);
    else this.send("thaw", call);
  }

  /** False if nothing waits for this reply any more. */
  reply(eventId: string, veto: string | undefined, metadata: Attributes | undefined): boolean {
    const question = this.questions.get(eventId);
    if (veto === undefined) question?.resolve(metadata);
    else question?.reject(new RetrolunError("WRITER_VETO", veto));
    return question !== undefined;
  }

  disconnect(): void {
    this.gone = new Error("its control connection ended");
    for (const { reject } of this.questions.values()) reject(this.gone);
  }

  private async ask(event: WriterEvent["event"], call: WriterCall): Promise<Attributes | undefined> {
    if (this.gone) throw this.gone;
    const eventId = this.send(event, call);
    const answer = new Promise<Attributes | undefined>((resolve, reject) => {
      this.questions.set(eventId, { resolve, reject });
    });
    return unlessAborted(answer, call.signal).finally(() => this.questions.delete(eventId));
  }

  private send(event: WriterEvent["event"], { setId, snapshots }: WriterCall): string {
    const message: WriterEvent = { writer: this.name, event, eventId: randomUUID(), setId, snapshots };
    this.notify("writer.event", message);
    return message.eventId;
  }
}
