// Each function takes seconds since the epoch and shows local time. A time that Date cannot hold stays a number.
type Seconds = number | bigint;

const DAYS = ["Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat"];
const MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

const two = (value: number): string => String(value).padStart(2, "0");

function zone(date: Date): string {
  const minutes = Math.trunc(Math.abs(date.getTimezoneOffset()));
  return `${date.getTimezoneOffset() > 0 ? "-" : "+"}${two(Math.floor(minutes / 60))}${two(minutes % 60)}`;
}

const FIELDS: Readonly<Record<string, (date: Date) => string>> = {
  a: (date) => DAYS[date.getDay()] ?? "",
  b: (date) => MONTHS[date.getMonth()] ?? "",
  d: (date) => two(date.getDate()),
  e: (date) => String(date.getDate()).padStart(2),
  F: (date) => `${date.getFullYear()}-${two(date.getMonth() + 1)}-${two(date.getDate())}`,
  T: (date) => `${two(date.getHours())}:${two(date.getMinutes())}:${two(date.getSeconds())}`,
  Y: (date) => String(date.getFullYear()),
  z: zone,
};

/** By default `2026-12-20 06:20:58 +0000`. The pattern is `strftime`'s, with %a %b %d %e %F %T %Y and %z. */
export function formatTime(seconds: Seconds, pattern = "%F %T %z"): string {
  const date = new Date(Number(seconds) * 1000);
  if (Number.isNaN(date.getTime())) return String(seconds);
  return pattern.replace(/%(.)/g, (whole, letter: string) => FIELDS[letter]?.(date) ?? whole);
}

/** `Sun Dec 20 06:20:59 2026` */
export function formatCtime(seconds: Seconds): string {
  return formatTime(seconds, "%a %b %e %T %Y");
}

/** A length of time, as `0:01:05`. */
export function formatDuration(seconds: number): string {
  const whole = Math.floor(seconds);
  return `${Math.floor(whole / 3600)}:${two(Math.floor(whole / 60) % 60)}:${two(whole % 60)}`;
}
