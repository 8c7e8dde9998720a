// From the command line to an editor: of the `--image` if there is one, and else of what is mounted.
import { type Context, holdImage, refuseImageOptions } from "@btrfs-toolbox/command";
import type { Editor, WriteAccess } from "../access/editor.ts";
import { mountedEditors } from "../access/mounted-editor.ts";
import { pathOrTop } from "./reading.ts";

interface Request {
  /** Operands that name an image as `--image` would. */
  readonly devices?: readonly Buffer[];
  /** The command itself holds back under `--dry-run`, so it can offer that on a mounted filesystem too. */
  readonly rehearses?: boolean;
}

export async function changing<T>(
  context: Context,
  action: (access: WriteAccess) => T,
  { devices = [], rehearses = false }: Request = {},
): Promise<T> {
  if (context.images.length + devices.length > 0) {
    const { imageEditors } = await import("../access/image-editor.ts");
    return await holdImage(context, { devices }, (filesystem) => action(imageEditors(filesystem)));
  }
  refuseImageOptions(context, { rehearses });
  return action(mountedEditors);
}

export function editing<T>(context: Context, given: Buffer | undefined, action: (editor: Editor) => T): Promise<T> {
  const target = pathOrTop(context, given);
  return changing(context, (access) => access.open(target, action));
}
