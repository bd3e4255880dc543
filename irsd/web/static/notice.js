// The one message at the top. Each says what it is true for, and ends when that does.

import { $, setText } from "./dom.js";

let current = null;

// `review(status)` returns nothing while the message holds. Otherwise it returns what takes its
// place: a message, or false for none. `aimed` marks a direction on the beam for as long.
export function tell(message) {
  current = message || null;
  setText($("outcome"), current?.text ?? "", current?.tone ?? "");
}

export function review(status) {
  const next = current?.review?.(status);
  if (next !== undefined) tell(next);
}

// Returns the direction that was aimed at, if it was with the surface lit from that place.
export const aimedFrom = (source) => (current?.aimed?.from === source ? current.aimed.to : null);
