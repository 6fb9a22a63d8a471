// @ts-check
// What is being repaired, and when it will finish.

import { h } from "./dom.js";
import { bytes, count, duration, number, survives } from "./format.js";
import { acts, leaderLink } from "./group.js";
import { pathLink } from "./route.js";

/** @import {Overview} from "./types.js" */

/** @param {Overview} o @returns {[string, string]} */
function headline({ status, totals }) {
  const r = status.repair;
  const hopeless = status.health.files_by_verdict?.unrecoverable ?? 0;
  const cannot = `${count(hopeless, "file")} cannot be repaired`;
  if (status.paused?.includes("repair")) return ["Paused", "raidshell resume takes the brake off"];
  if (!status.ready) return ["Waiting for the NameNode", ""];
  if (r.incident_left > 0) {
    const time = r.seconds_left > 0 && `in about ${duration(r.seconds_left)}`;
    if (hopeless > 0) return [cannot, time ? `the rest is done ${time}` : "the rest is under way"];
    return [time ? `Done ${time}` : "Under way", `${bytes(r.bytes_left)} to rebuild`];
  }
  if (hopeless > 0) return [cannot, "unless lost DataNodes come back"];
  const stuck = r.queued + r.running + r.failed;
  if (stuck > 0) return [`${count(stuck, "file")} not repaired`, "to be tried again"];
  if (r.waiting > 0) return ["Waiting", "silent DataNodes may be only restarting"];
  if (status.held_back?.length) return ["Some work is held back", "it has had no effect"];
  if (totals.lost_blocks > 0) return ["Not started", `${count(totals.lost_blocks, "block")} lost`];
  return ["Nothing to repair", r.blocks_repaired ? `${count(r.blocks_repaired, "block")} rebuilt since the start` : ""];
}

/** @param {Overview} o */
function files({ status: { repair, held_back: held }, jobs, totals }) {
  /** @param {string} path @param {string} note @param {string} tone */
  const row = (path, note, tone = "muted") => h("li", {}, pathLink(path), h(`span.${tone}`, {}, note));
  const rows = [
    ...(repair.active ?? []).map((a) => row(a.path, `${count(a.lost_blocks, "block")} lost, ${survives(a.margin)}`)),
    ...(repair.failures ?? []).map((f) => row(f.path, `failed: ${f.error}`, "warn")),
    ...(held ?? []).map((w) =>
      row(w.path, `held back for ${duration((Date.parse(w.next_try) - Date.now()) / 1000)}: ${w.reason}`, "warn")),
    ...(totals.unreached ?? []).map((u) => row(u.path, `parity not read: ${u.error}`, "warn")),
    ...(jobs ?? []).map((j) => row(j.path, "being raided, restored or placed")),
  ];
  return h("ul.rows", {}, rows);
}

/** @param {Overview} o */
export function repairView(o) {
  if (!acts(o.group)) {
    return [h("p.figure", {}, o.group.leader ? "The leader repairs" : "Stopped until there is a leader"),
      h("p", {}, leaderLink(o.group)), files(o)];
  }
  const r = o.status.repair;
  const [figure, aside] = headline(o);
  /** @type {[number, string][]} */
  const tallies = [[r.running, "running"], [r.queued, "queued"], [r.incident_done, "done"], [r.failed, "failed"],
    [r.waiting, "waiting for a silent DataNode"], [o.status.restoring, "waiting for replicas"], [o.status.placing, "waiting for moves"]];
  const summary = tallies.filter(([n]) => n > 0).map(([n, what]) => `${number(n)} ${what}`).join(", ");
  return [
    h("p.figure", {}, figure, " ", h("small", {}, aside)),
    h("progress.accent", { value: r.incident_done, max: r.incident_done + r.incident_left || 1, hidden: !r.incident_left,
      "aria-label": "Files repaired" }),
    h("p.muted", {}, summary && `Files: ${summary}.`),
    files(o),
  ];
}
