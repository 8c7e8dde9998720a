import { LABEL_SIZE, struct } from "@btrfs-toolbox/core";
import { ior, iow } from "../ioctl.ts";
import { cString } from "./arguments.ts";
import { btrfsIoctl } from "./declare.ts";
import type { BtrfsHandle } from "./open.ts";

const Label = struct({ label: cString(LABEL_SIZE) });
const GET_FSLABEL = btrfsIoctl("GET_FSLABEL", ior, 49, Label);
const SET_FSLABEL = btrfsIoctl("SET_FSLABEL", iow, 50, Label);

export function mountedLabel(handle: BtrfsHandle): Buffer {
  const argument = Label.encode({});
  GET_FSLABEL.call(handle.fd, argument, `cannot get the label of ${handle.name}`);
  return Label.get.label(argument);
}

export function setMountedLabel(handle: BtrfsHandle, label: Buffer): void {
  SET_FSLABEL.call(handle.fd, Label.encode({ label }), `cannot set the label of ${handle.name}`);
}
