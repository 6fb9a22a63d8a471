// @ts-check
// What this RaidNode serves in place of DataNodes that are away.

import { h } from "./dom.js";
import { bytes, count } from "./format.js";

/** @import {Overview} from "./types.js" */

/** @param {Overview} o */
export function standInView({ status: { stand_in: s } }) {
  if (!s) return [];
  const warnings = [
    ...(s.namenodes ?? []).filter((nn) => nn.problem).map((nn) => `It can offer nothing to ${nn.address}: ${nn.problem}`),
    s.turned_away_blocks > 0 && `${count(s.turned_away_blocks, "block")} more would be on offer with more memory.`,
    s.failed > 0 && `${count(s.failed, "read")} could not be decoded; see the log.`,
    s.planned_stops > 0 && `A stop is planned for ${count(s.planned_stops, "DataNode")}, so their repair, thinning and moves wait.`,
  ];
  return [
    h("p.figure", {}, `${count(s.offered_blocks, "block")} on offer`, " ",
      h("small", {}, `${bytes(s.bytes_served)} served in ${count(s.reads, "read")} at ${s.listen}`)),
    ...warnings.filter(Boolean).map((text) => h("p.warn", {}, text)),
  ];
}
