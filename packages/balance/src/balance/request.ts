// What a balance is asked to do, and which requests are refused.
import {
  BLOCK_GROUP_KIND_MASK,
  BlockGroupFlag,
  BtrfsError,
  hasFlag,
  type Profile,
  Profiles,
  profileOf,
} from "@btrfs-toolbox/core";
import { isWritable, type Volumes } from "../volumes.ts";
import { dumpFilter } from "./arguments.ts";
import type { BalanceFilter } from "./filter.ts";

export const KINDS = {
  data: BlockGroupFlag.DATA,
  metadata: BlockGroupFlag.METADATA,
  system: BlockGroupFlag.SYSTEM,
} as const;
export type Kind = keyof typeof KINDS;
export const KIND_NAMES = Object.keys(KINDS) as Kind[];

/** A kind of block group without a filter stays where it is. */
export interface BalanceRequest extends Readonly<Partial<Record<Kind, BalanceFilter>>> {
  /** Allows a filter for system chunks, and less redundancy for metadata. */
  readonly force?: boolean;
}

export interface BalanceOutcome {
  readonly state: "finished" | "paused" | "canceled";
  readonly relocated: number;
  readonly considered: number;
}

const invalid = (message: string): BtrfsError => new BtrfsError("invalid-argument", message);

/** No filter at all stands for everything, and system chunks follow metadata. */
export function completeRequest(request: BalanceRequest): BalanceRequest {
  const { data, metadata, system, force } = request;
  if (system && !force) throw invalid("refusing to explicitly operate on system chunks; --force allows it");
  if (!data && !metadata && !system) return { data: {}, metadata: {}, system: {}, force };
  return { ...request, system: system ?? metadata };
}

/** The kernel's flags for the kinds and for `force`. */
export function requestFlags(request: BalanceRequest): bigint {
  return KIND_NAMES.reduce((flags, kind) => (request[kind] ? flags | KINDS[kind] : flags), request.force ? 8n : 0n);
}

/** What `-v` shows. */
export function dumpRequest(request: BalanceRequest, state = 0n, flags = requestFlags(request)): string[] {
  const force = request.force ? "on" : "off";
  return [
    `Dumping filters: flags 0x${flags.toString(16)}, state 0x${state.toString(16)}, force is ${force}`,
    ...KIND_NAMES.flatMap((kind) => (request[kind] ? [`  ${kind.toUpperCase()} ${dumpFilter(request[kind])}`] : [])),
  ];
}

export function conversionsOf(request: BalanceRequest): [Kind, Profile][] {
  return KIND_NAMES.flatMap((kind) => (request[kind]?.convert ? [[kind, Profiles[request[kind].convert]]] : []));
}

const isRedundant = (profile?: Profile): boolean => profile !== undefined && profile.copies + profile.parity > 1;

/** The kernel has the same rules, but answers each with "Invalid argument". */
export function requirePossible(volumes: Volumes, request: BalanceRequest): void {
  const { data, metadata, force } = request;
  const spaces = volumes.spaces();
  const isMixed = spaces.some(({ flags }) => (flags & BLOCK_GROUP_KIND_MASK) === (KINDS.data | KINDS.metadata));
  if (isMixed && (data && dumpFilter(data)) !== (metadata && dumpFilter(metadata))) {
    throw invalid(`data and metadata share block groups on '${volumes.name}', so -d and -m need the same filters`);
  }
  const members = volumes.members();
  const devices = members.filter(isWritable).length;
  for (const [kind, target] of conversionsOf(request)) {
    if (devices < target.minDevices) {
      const missing = members.find(({ name }) => name === undefined);
      const has = `'${volumes.name}' has ${devices}${missing ? `; device ${missing.devid} is missing` : ""}`;
      throw invalid(`${target.name} needs ${target.minDevices} writable devices, and ${has}`);
    }
    const wasRedundant = spaces.some(({ flags }) => hasFlag(flags, KINDS[kind]) && isRedundant(profileOf(flags)));
    if (kind !== "data" && wasRedundant && !isRedundant(target) && !force) {
      throw invalid(`converting ${kind} to ${target.name} leaves it without redundancy; --force allows it`);
    }
  }
}
