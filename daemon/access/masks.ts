import type { Change } from "../../providers/journal/index.js";
import type { Annotation, Annotations } from "../exports/annotations.js";
import type { Subject } from "../exports/namespace.js";
import { LOCAL } from "./hosts.js";

export interface Grant {
  readonly host: string;
  readonly readOnly: boolean;
  readonly history: boolean;
}

interface Rules {
  readonly grants: readonly Grant[];
  /** For a snapshot: hosts that are kept out although they have its export's history. */
  readonly except: readonly string[];
  /** For a snapshot: false if its export's history gives nobody a right to it. */
  readonly inherits?: boolean;
}

const NEW_EXPORT: Rules = { grants: [{ host: LOCAL, readOnly: false, history: true }], except: [] };
const NEW_SNAPSHOT: Rules = { grants: [], except: [] };

/** Which hosts each export and snapshot is unmasked to. */
export class Masks {
  private readonly stored: Annotation<Rules>;

  constructor(annotations: Annotations) {
    this.stored = annotations.table("masks");
  }

  /** For a snapshot, these include the hosts that have its export's history. */
  grants(subject: Subject): readonly Grant[] {
    const { grants, except, inherits = true } = this.rules(subject);
    if (!subject.parent) return grants;
    const inherited = (inherits ? this.grants(subject.parent) : []).filter(
      ({ host, history }) => history && !except.includes(host) && !grants.some((own) => own.host === host),
    );
    return [...inherited, ...grants].map(({ host }) => ({ host, readOnly: true, history: false }));
  }

  unmask(subject: Subject, grant: Grant): Change {
    const rules = without(this.rules(subject), grant.host);
    const history = grant.history || grant.host === LOCAL;
    return this.stored.put(subject, { ...rules, grants: [...rules.grants, { ...grant, history }] });
  }

  /** Masking an export also takes back those of its `snapshots` that were unmasked one by one. */
  mask(subject: Subject, host: string, snapshots: readonly Subject[]): Change[] {
    const rules = without(this.rules(subject), host);
    if (subject.parent) return [this.stored.put(subject, { ...rules, except: [...rules.except, host] })];
    const takenBack = snapshots
      .filter((snapshot) => isGranted(this.rules(snapshot), host))
      .map((snapshot) => this.stored.put(snapshot, without(this.rules(snapshot), host)));
    return [...takenBack, this.stored.put(subject, rules)];
  }

  /** Keeps a snapshot from all but `only`, also from the hosts that have its export's history. */
  maskAll(snapshot: Subject, only?: string): Change {
    const grants = only === undefined ? [] : [{ host: only, readOnly: true, history: false }];
    return this.stored.put(snapshot, { grants, except: [], inherits: false });
  }

  /** Removes every mention of the host, so that none passes to a later host of that name. */
  forgetHost(host: string): Change[] {
    return this.stored
      .rows()
      .filter(({ value }) => isGranted(value, host) || value.except.includes(host))
      .map(({ subject, value }) => this.stored.put(subject, without(value, host)));
  }

  /** The hosts to which the subject itself was unmasked. */
  ownHosts(subject: Subject): string[] {
    return this.rules(subject).grants.map(({ host }) => host);
  }

  private rules(subject: Subject): Rules {
    return this.stored.get(subject) ?? (subject.parent ? NEW_SNAPSHOT : NEW_EXPORT);
  }
}

function isGranted({ grants }: Rules, host: string): boolean {
  return grants.some((grant) => grant.host === host);
}

function without({ grants, except, inherits }: Rules, host: string): Rules {
  return {
    inherits,
    grants: grants.filter((grant) => grant.host !== host),
    except: except.filter((name) => name !== host),
  };
}
