import type { Result } from "../../protocol/control/methods/index.js";
import type { setMethods } from "../../protocol/control/methods/set.js";
import { isoTime } from "../../protocol/control/time.js";
import { RetrolunError } from "../../protocol/errors.js";
import type { Handlers } from "../control/context.js";
import type { Services } from "../services.js";
import { fullName, type Member } from "../sets/catalog.js";

/** A provider that is no longer configured has only its GUID. */
export function providerName({ luns }: Services, id: string): string {
  return luns.providers.list().find((provider) => provider.id === id)?.name ?? id;
}

function describeSet(services: Services, setId: string): Result<"set.status"> {
  const { sets, coordinator } = services;
  const snapshotsOf = (members: readonly Member[]): Result<"set.status">["snapshots"] =>
    members.map((member) => ({
      snapshot: fullName(member),
      provider: providerName(services, member.providerId),
    }));
  const record = sets.all.get(setId);
  if (record) {
    return {
      setId,
      phase: "done",
      time: isoTime(record.time),
      snapshots: snapshotsOf(sets.members(setId)),
      copies: sets.copies(setId).map(fullName),
      to: record.to?.host,
      imported: sets.importer(setId) !== undefined,
      writers: record.writers.map(({ name, metadata }) => ({
        name,
        metadata: Object.fromEntries(metadata.map(({ key, value }) => [key, value])),
      })),
    };
  }
  const run = coordinator.get(setId);
  return {
    setId,
    phase: run.phase,
    failure: run.failure?.message,
    snapshots: snapshotsOf(run.plan.members),
    copies: run.failure ? [] : run.plan.copies.map(fullName),
    ...(!run.failure && run.progress()),
    to: run.to?.host,
    imported: false,
    writers: [],
  };
}

export const setHandlers: Handlers<typeof setMethods> = {
  "set.start": (options, services, context) =>
    describeSet(services, services.coordinator.start(context, options).id),

  async "set.add"({ setId, snapshot, provider }, services) {
    await services.coordinator.get(setId).add(snapshot, provider);
    return describeSet(services, setId);
  },

  async "set.prepare"({ setId }, services) {
    await services.coordinator.get(setId).prepare();
    return describeSet(services, setId);
  },

  async "set.commit"({ setId }, services) {
    const run = services.coordinator.get(setId);
    await run.commit();
    return { ...describeSet(services, setId), holdMs: run.holdMs };
  },

  async "set.abort"({ setId }, services) {
    const { coordinator } = services;
    await coordinator.get(setId).abort(new RetrolunError("SET_ABORTED", "the set was aborted on request"));
    // Throws if the set was finished after all.
    return describeSet(services, coordinator.get(setId).id);
  },

  "set.status": ({ setId }, services) => describeSet(services, setId),

  "set.list"(_, services) {
    const ids = new Set([...services.sets.all.keys(), ...services.coordinator.runs().map(({ id }) => id)]);
    return { sets: [...ids].map((id) => describeSet(services, id)) };
  },

  "provider.list": (_, { luns }) => ({
    providers: luns.providers.list().map((each) => ({ name: each.name, id: each.id, class: each.class })),
  }),
};
