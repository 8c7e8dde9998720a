import { BtrfsError } from "../errors.ts";
import { LABEL_SIZE } from "../format/index.ts";
import type { Transaction } from "../transaction/index.ts";

export function setLabel(transaction: Transaction, label: Buffer): void {
  if (label.length >= LABEL_SIZE) {
    throw new BtrfsError("invalid-argument", `the label has ${label.length} bytes, and may have ${LABEL_SIZE - 1}`);
  }
  transaction.filesystem.superblock.label = Buffer.concat([label], LABEL_SIZE);
  transaction.touch();
}
