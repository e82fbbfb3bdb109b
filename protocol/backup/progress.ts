export interface BackupProgress {
  /**
   * "copy": bytes of a member passed, holes and unchanged ranges included. "append": bytes of old blocks.
   * "contents": files. "scan": backups. "verify" and "compact": bytes of packs.
   */
  readonly phase: "copy" | "append" | "contents" | "scan" | "verify" | "compact";
  readonly member?: string;
  readonly done: number;
  /** Absent if it is not known ahead. */
  readonly total?: number;
}

export interface OperationOptions {
  readonly signal?: AbortSignal;
  readonly onProgress?: (progress: BackupProgress) => void;
}

/** Reports progress, and is where an operation stops when asked to. */
export function checkpoint({ signal, onProgress }: OperationOptions, progress: BackupProgress): void {
  onProgress?.(progress);
  signal?.throwIfAborted();
}
