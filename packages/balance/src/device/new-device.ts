import type { Device } from "@btrfs-toolbox/core";
import { wipeSignatures } from "@btrfs-toolbox/host";
import type { NewDevice } from "../volumes.ts";

export function wipeNewDevice(device: Device, { discard = true, onDiscard }: NewDevice): void {
  if (discard && device.discard) {
    onDiscard?.(device.size);
    device.discard(0, device.size);
  }
  wipeSignatures(device);
}
