import type { Subject } from "../exports/namespace.js";
import type { Marks } from "./marks.js";
import type { Masks } from "./masks.js";

/** What a client asks for: an export or a snapshot as it is, or anything else of an export's past. */
export interface Request {
  readonly subject: Subject;
  readonly history: boolean;
}

export interface HostBarrier {
  /** The container that keeps the host from the subject, whatever its masks say. */
  barring(subject: Subject, host: string): string | undefined;
}

export interface Verdict {
  /** Stops new connections only. */
  readonly hidden: boolean;
  readonly masked: boolean;
  readonly readOnly: boolean;
}

/** The one place where marks and masks are judged. A client has the rights of all its hosts together. */
export class Policy {
  constructor(
    private readonly marks: Marks,
    private readonly masks: Masks,
    private readonly containers: HostBarrier,
  ) {}

  judge({ subject, history }: Request, hosts: readonly string[]): Verdict {
    const { hidden, readOnly } = this.marks.of(subject);
    const grants = this.masks
      .grants(subject)
      .filter((grant) => hosts.includes(grant.host) && (grant.history || !history))
      .filter((grant) => this.containers.barring(subject, grant.host) === undefined);
    return {
      hidden: hidden || (subject.parent !== undefined && this.marks.of(subject.parent).hidden),
      masked: grants.length === 0,
      readOnly: readOnly || history || grants.every((grant) => grant.readOnly),
    };
  }

  admits(request: Request, hosts: readonly string[]): boolean {
    const { hidden, masked } = this.judge(request, hosts);
    return !hidden && !masked;
  }
}
