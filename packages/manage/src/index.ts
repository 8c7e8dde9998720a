// Subvolumes, quotas, properties and the reports on space. Each is written once, on a `View` or an `Editor`:
// `mountedViews` and `mountedEditors` give them for this machine's paths, `imageViews` and `imageEditors` for an image's.
export type * from "./access/editor.ts";
export { imageEditors } from "./access/image-editor.ts";
export { imageViews } from "./access/image-view.ts";
export { mountedEditors } from "./access/mounted-editor.ts";
export { mountedViews } from "./access/mounted-view.ts";
export type * from "./access/view.ts";
export { type DeleteOptions, type Deletion, deleteSubvolume, deleteSubvolumeById } from "./deletion.ts";
export { mapSpace, type SpaceMap } from "./map/space-map.ts";
export { describeQgroups, type Qgroup, type Qgroups } from "./qgroups.ts";
export { type DiskUsage, measureFiles } from "./space/disk-usage.ts";
export { listSpaces, measureUsage, type Usage } from "./space/usage.ts";
export {
  createSnapshot,
  createSubvolume,
  defaultSubvolume,
  describeSubvolume,
  type SubvolumeDetails,
} from "./subvolumes.ts";
