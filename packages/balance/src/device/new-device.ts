import type { Device } from "@btrfs-toolbox/core";
import { wipeSignatures } from "@btrfs-toolbox/host";
import type { NewDevice } from "../volumes.ts";

export function wipeNewDevice(device: Device, { discard = true, onDiscard }: NewDevice): void {
  if (device.zones) onDiscard?.(device.size, device.zones.size);
  else if (discard && device.discard) {
    // For an image file it is only a hole.
    if (!device.resize) onDiscard?.(device.size);
    device.discard(0, device.size);
  }
  wipeSignatures(device);
}
