import { custom } from "@btrfs-toolbox/command";
import { parseQgroupId } from "../qgroups.ts";

export const qgroupIdValue = custom("QGROUPID", "LEVEL/ID, such as 1/100, or a subvolume's id", parseQgroupId);
