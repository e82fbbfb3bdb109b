import { z } from "zod";
import { RetrolunError } from "../errors.js";
import type { ObjectStorage } from "../storage/object-storage.js";
import { readCatalog } from "./catalog.js";
import { encodeDocument, readDocument } from "./document.js";
import { DamagedObjectError, onlyDamage } from "./errors.js";

const KEY = "retrolun-repository.json";
const FORMAT = "retrolun-backup";
const schema = z.object({ format: z.literal(FORMAT) });

/** What is wrong with the object that marks a repository and gives its version, if anything. */
export async function checkMarker(storage: ObjectStorage): Promise<DamagedObjectError | undefined> {
  const marker = await readDocument(storage, KEY, schema).catch(onlyDamage);
  if (!marker) return new DamagedObjectError(KEY, "is missing");
  return marker instanceof DamagedObjectError ? marker : undefined;
}

/** A damaged marker does not stand between people and their backups: every object has its own version. */
export async function requireRepository(storage: ObjectStorage, create: boolean): Promise<void> {
  const damage = await checkMarker(storage);
  if (!damage) return;
  if (damage.problem === "is missing" && (await readCatalog(storage)).stems.size === 0) {
    if (!create) {
      throw new RetrolunError(
        "NOT_A_REPOSITORY",
        `"${storage.location}" is not a backup repository, as it has no ${KEY}; check the path`,
      );
    }
    await storage.putIfAbsent(KEY, encodeDocument({ format: FORMAT }));
  }
}
