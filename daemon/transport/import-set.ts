import { randomUUID } from "node:crypto";
import type { Result } from "../../protocol/control/methods/index.js";
import { locatedSet } from "../../protocol/control/methods/transport.js";
import { errorMessage, RetrolunError } from "../../protocol/errors.js";
import type { ComponentsDocument, VolumeDescription } from "../../protocol/images/components/index.js";
import type { RemoteLunPlace } from "../../providers/remote/remote-lun.js";
import type { Services } from "../services.js";
import type { ImportedVolume } from "./imports.js";
import { callOrigin } from "./origin-client.js";

type Located = Result<"transport.locate">;
/** Where a LUN was found, or why it was not. */
type Arrival = RemoteLunPlace | string;

const originalName = ({ name, snapshot }: VolumeDescription): string => `${name}@${snapshot}`;

/** Surfaces the volumes whose LUNs all arrive. If none does, nothing is left on either side. */
export function importSet(
  services: Services,
  document: ComponentsDocument,
  options: { from?: string; waitMs: number },
): Promise<Result<"import">> {
  const { imports, turns } = services;
  const { setId } = document;
  return imports.exclusively(setId, async () => {
    const [earlier] = imports.namesIn(setId);
    if (earlier) {
      const message = `set ${setId} is imported already, as "${earlier}"; "retrolun set release ${setId}" ends that`;
      throw new RetrolunError("SET_IMPORTED", message);
    }
    const addresses = options.from === undefined ? document.origin.controlAddresses : [options.from];
    const { controlAddress, located } = await askOrigin(services, addresses, setId);
    try {
      const arrivals = await findLuns(services, document, located, options.waitMs);
      const missing: Result<"import">["missing"] = [];
      const whole = new Map<VolumeDescription, RemoteLunPlace[]>();
      for (const volume of document.volumes) {
        const found = volume.mappings.map(({ target }) => arrivals.get(target.identifier)!);
        // Its LUNs may live on for a neighbour, with zeroes where it was.
        const isDeleted = !located.snapshots.includes(originalName(volume));
        const problem = isDeleted
          ? "its daemon has no such snapshot any more"
          : found.find((each) => typeof each === "string");
        if (problem === undefined) whole.set(volume, found as RemoteLunPlace[]);
        else missing.push({ original: originalName(volume), problem });
      }
      if (whole.size === 0) {
        const { original, problem } = missing[0]!;
        throw new RetrolunError(
          "LUNS_MISSING",
          `no volume arrived, so nothing was imported; ${original}: ${problem}`,
        );
      }
      const imported = await turns.run(() => surface(services, whole, { setId, controlAddress }));
      return { setId, host: document.origin.host, imported, missing };
    } catch (error) {
      await imports.tellReleased(controlAddress, setId);
      throw error;
    }
  });
}

async function askOrigin(
  services: Services,
  addresses: readonly string[],
  setId: string,
): Promise<{ controlAddress: string; located: Located }> {
  let failure = new RetrolunError(
    "ORIGIN_UNREACHABLE",
    "the document names no control listener; start its daemon with --control-listen, and give --from HOST:PORT",
  );
  for (const controlAddress of addresses) {
    try {
      const located = await callOrigin(services, controlAddress, async (client, via) =>
        locatedSet.parse(await client.call("transport.locate", { setId, importer: services.store.id, via })),
      );
      return { controlAddress, located };
    } catch (error) {
      failure = error as RetrolunError;
      if (failure.reason !== "ORIGIN_UNREACHABLE") break;
    }
  }
  throw failure;
}

/** By identifier. The origin's addresses of today count, not the document's. */
async function findLuns(
  { imports }: Services,
  { volumes }: ComponentsDocument,
  located: Located,
  waitMs: number,
): Promise<Map<string, Arrival>> {
  const find = async (identifier: string, sizeBytes: number): Promise<Arrival> => {
    const offer = located.luns.find((lun) => lun.identifier === identifier);
    if (!offer || offer.problem) return offer?.problem ?? `its daemon has no LUN ${identifier} in this set`;
    const place = { identifier, sizeBytes, addresses: offer.addresses };
    const lun = imports.remoteLun(place);
    return lun
      .arrive(waitMs)
      .then(
        () => place,
        (error) => `LUN ${identifier} did not arrive: ${errorMessage(error)}`,
      )
      .finally(() => imports.disconnect([lun]));
  };
  const targets = volumes.flatMap(({ mappings }) => mappings.map(({ target }) => target));
  // The largest size that is claimed: only if the LUN has that do all the extents lie inside it.
  const sizes = new Map(
    targets.toSorted((a, b) => a.sizeBytes - b.sizeBytes).map((lun) => [lun.identifier, lun.sizeBytes]),
  );
  return new Map(
    await Promise.all([...sizes].map(async ([id, sizeBytes]) => [id, await find(id, sizeBytes)] as const)),
  );
}

async function surface(
  { imports, namespace, store }: Services,
  whole: ReadonlyMap<VolumeDescription, RemoteLunPlace[]>,
  set: { setId: string; controlAddress: string },
): Promise<Result<"import">["imported"]> {
  const volumes = new Map<string, ImportedVolume>();
  for (const [volume, places] of whole) {
    const name = freeName(
      volume,
      (candidate) => volumes.has(candidate) || namespace.find(candidate) !== undefined,
    );
    volumes.set(name, {
      id: randomUUID(),
      createdTime: store.now(),
      places: places.map((place) => ({ ...place, part: originalName(volume) })),
      extents: volume.extents.map(({ mapping, ...range }) => ({
        lun: places[mapping]!.identifier,
        ...range,
      })),
      stripeBytes: volume.stripeBytes,
      origin: { ...set, host: volume.originHost, snapshot: originalName(volume) },
    });
  }
  await imports.add(volumes);
  return [...volumes].map(([name, { origin }]) => ({ original: origin.snapshot, name }));
}

/** `data`, else `data-nightly`, else `data-nightly-2`. */
function freeName({ name, snapshot }: VolumeDescription, isTaken: (name: string) => boolean): string {
  const stem = `${name}-${snapshot}`.slice(0, 120);
  for (let attempt = 0; ; attempt++) {
    const candidate = [name, stem][attempt] ?? `${stem}-${attempt}`;
    if (!isTaken(candidate)) return candidate;
  }
}
