import type { Disk } from "./disk/disk.js";
import { systemDisk } from "./disk/system-disk.js";
import type { Store } from "./journal/index.js";
import { JournalProvider, journalLunInformation } from "./journal-provider.js";
import type { SourceLun } from "./provider.js";
import { type Attachments, CopyBeforeWriteProvider, MirrorProvider } from "./raw/index.js";
import { ProviderRegistry } from "./registry.js";

/** A registry with the three built-in providers loaded. Modules keep their files under `directory`. */
export async function loadBuiltInProviders(
  store: Store,
  attachments: Attachments,
  directory: string,
  disk: Disk = systemDisk,
): Promise<ProviderRegistry> {
  const lun = (name: string): SourceLun | undefined => {
    const information = journalLunInformation(store, name);
    if (information) return { kind: "journal", information, device: store.device(name) };
    const attached = attachments.lun(name);
    return (
      attached && { kind: "attached", information: attached.information, device: attachments.device(name) }
    );
  };
  const registry = new ProviderRegistry({ directory, disk, lun });
  await registry.load(new JournalProvider(store));
  await registry.load(new MirrorProvider(attachments));
  await registry.load(new CopyBeforeWriteProvider(attachments));
  return registry;
}
