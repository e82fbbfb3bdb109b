import type { Change } from "../../providers/journal/index.js";
import type { Annotation, Annotations } from "../exports/annotations.js";
import type { Subject } from "../exports/namespace.js";

export interface MarkSet {
  hidden: boolean;
  readOnly: boolean;
}

/** Stored marks, under overlays that are only in memory and so end with the daemon. The latest word wins. */
export class Marks {
  private readonly stored: Annotation<MarkSet>;
  private readonly overlays = new Map<string, Map<object, Partial<MarkSet>>>();

  constructor(annotations: Annotations) {
    this.stored = annotations.table("marks");
  }

  /** The subject's own marks. */
  of(subject: Subject): MarkSet {
    return Object.assign(this.storedMarks(subject), ...(this.overlays.get(subject.id)?.values() ?? []));
  }

  set(subject: Subject, marks: Partial<MarkSet>): Change {
    const next = { ...this.storedMarks(subject), ...given(marks) };
    return next.hidden || next.readOnly ? this.stored.put(subject, next) : this.stored.remove(subject);
  }

  /** Once `set` is committed: lets those marks show through the overlays. */
  uncover(subject: Subject, marks: Partial<MarkSet>): void {
    for (const overlay of this.overlays.get(subject.id)?.values() ?? []) {
      for (const mark of Object.keys(given(marks))) delete overlay[mark as keyof MarkSet];
    }
  }

  /** Returns a function that takes the overlay away. */
  overlay(subject: Subject, marks: Partial<MarkSet>): () => void {
    const layers = this.overlays.get(subject.id) ?? new Map();
    const key = {};
    this.overlays.set(subject.id, layers.set(key, given(marks)));
    return () => {
      if (layers.delete(key) && layers.size === 0) this.overlays.delete(subject.id);
    };
  }

  private storedMarks(subject: Subject): MarkSet {
    return { hidden: false, readOnly: false, ...this.stored.get(subject) };
  }
}

function given(marks: Partial<MarkSet>): Partial<MarkSet> {
  return Object.fromEntries(Object.entries(marks).filter(([, value]) => value !== undefined));
}
