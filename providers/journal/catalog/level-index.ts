import { crc32 } from "node:zlib";
import { ignore } from "../../../protocol/tasks.js";
import { type CatalogFile, ChunkKind, type Row } from "./catalog-file.js";
import type { CatalogFiles } from "./catalog-files.js";
import type { Database, Databases } from "./databases.js";

const MARKER_KEY = "checkpoint";

/** Both ends are left out. */
export interface KeyRange {
  readonly gt: string;
  readonly lt: string;
  readonly reverse?: boolean;
  readonly limit: number;
}

function markerOf({ number, salt }: CatalogFile): string {
  return `${number}/${salt}`;
}

/** Level does not check what it reads, so each value carries a checksum over the key too. */
function sealed(key: string, json: string): string {
  return crc32(json, crc32(key)).toString(16).padStart(8, "0") + json;
}

/** The catalog's large tables in Level, for look-up by key. It holds nothing that the catalog files lack. */
export class LevelIndex {
  private database: Database | undefined;

  constructor(
    private readonly databases: Databases,
    private readonly files: CatalogFiles,
  ) {}

  get isOpen(): boolean {
    return this.database !== undefined;
  }

  /** Applies the checkpoints that it lacks. Returns false if it belongs to none of them. */
  async catchUp(): Promise<boolean> {
    const { chain } = this.files;
    this.database ??= await this.databases.openIndex();
    const marker = await this.database.get(MARKER_KEY);
    const current = chain.findIndex((file) => markerOf(file) === marker);
    if (current >= 0) await this.apply(this.database, chain.slice(current + 1));
    return current >= 0;
  }

  async rebuild(): Promise<void> {
    await this.close();
    await this.databases.destroyIndex();
    const database = await this.databases.openIndex();
    try {
      await this.apply(database, this.files.chain);
    } catch (error) {
      await database.close().catch(ignore);
      throw error;
    }
    this.database = database;
  }

  /** Reads the index as it is at the moment of the call. */
  async range(range: KeyRange): Promise<Row[]> {
    const entries = await this.database!.iterator(range).all();
    return entries.map(([key, value]) => {
      const json = value.slice(8);
      if (sealed(key, json) !== value) throw new Error(`the index entry ${JSON.stringify(key)} is damaged`);
      return [key, json];
    });
  }

  async close(): Promise<void> {
    const { database } = this;
    this.database = undefined;
    await database?.close().catch(ignore);
  }

  /** Applying a file twice does no harm, so the marker need only come last. */
  private async apply(database: Database, chain: readonly CatalogFile[]): Promise<void> {
    for (const file of chain) {
      for await (const { rows } of this.files.read(file, { onlyKind: ChunkKind.indexed })) {
        const operations = rows.map(([key, json]) =>
          json === "null"
            ? { type: "del" as const, key }
            : { type: "put" as const, key, value: sealed(key, json) },
        );
        await database.batch<string, string>(operations, { sync: true });
      }
      await database.batch([{ type: "put", key: MARKER_KEY, value: markerOf(file) }]);
    }
  }
}
