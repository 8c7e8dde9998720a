export interface DeviceNumber {
  readonly major: number;
  readonly minor: number;
}

/** Takes apart a `dev_t`, such as `stat` gives. */
export function splitDeviceNumber(device: bigint): DeviceNumber {
  return {
    major: Number(((device >> 8n) & 0xfffn) | ((device >> 32n) & 0xffff_f000n)),
    minor: Number((device & 0xffn) | ((device >> 12n) & 0xffff_ff00n)),
  };
}

export function joinDeviceNumber(device: DeviceNumber): bigint {
  const major = BigInt(device.major);
  const minor = BigInt(device.minor);
  return ((major & 0xffff_f000n) << 32n) | ((major & 0xfffn) << 8n) | ((minor & 0xffff_ff00n) << 12n) | (minor & 0xffn);
}

/** The `dev_t` for text such as "7:3". */
export function parseDeviceNumber(text: string): bigint {
  const [major = 0, minor = 0] = text.split(":").map(Number);
  return joinDeviceNumber({ major, minor });
}
