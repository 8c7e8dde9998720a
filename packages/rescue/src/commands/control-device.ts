import { command } from "@btrfs-toolbox/command";
import { createControlDevice } from "@btrfs-toolbox/linux";

export const controlDevice = command({
  name: "create-control-device",
  summary: "Make /dev/btrfs-control where nothing else has",
  run: () => createControlDevice(),
});
