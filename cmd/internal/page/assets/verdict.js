// @ts-check
// Is my data safe? The RaidNode gives the verdict, as fsck would, and this puts it into words.

import { h } from "./dom.js";
import { count, number, survives } from "./format.js";
import { acts, leaderLink } from "./group.js";
import { margins } from "./margins.js";
import { pathLink } from "./route.js";

/** @import {Health, Overview} from "./types.js" */
/** @typedef {"good" | "warn" | "bad" | "unknown"} Level */

/** @param {string} text */
const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

/** @param {Overview} o */
function doubts({ group, status }) {
  if (acts(group)) return (status.health.doubts ?? []).map(sentence);
  return [group.leader
    ? "This RaidNode is a follower and does not watch the cluster, so its figures may lag."
    : "The RaidNodes have no leader, so nothing is watched or repaired. Start the members that are down."];
}

/** @param {Health} f */
const atRisk = (f) => f.verdict === "degraded" && (f.margin === 0 || Boolean(f.unprotected));

/**
 * @param {Overview} o @param {string} stale Why the overview is out of date, if it is.
 * @returns {{level: Level, title: string, lines: string[]}}
 */
export function judge(o, stale) {
  const { totals, status: { health, down_nodes: down } } = o;
  /** @param {string} name */
  const files = (name) => health.files_by_verdict?.[name] ?? 0;
  const [margin] = margins(totals)[0] ?? [Infinity];
  const facts = [
    ...(stale ? [stale] : doubts(o)),
    down > 0 && `${count(down, "DataNode is", "DataNodes are")} down.`,
    totals.degraded_stripes > 0 &&
      `${count(totals.degraded_stripes, "stripe has", "stripes have")} lost ${count(totals.lost_blocks, "block")}.`,
    files("unchecked") > 0 && `${count(files("unchecked"), "file")} could not be checked.`,
  ].filter((line) => line !== false);
  /** @param {Level} level @param {string} title @param {string[]} more */
  const verdict = (level, title, ...more) => ({ level, title, lines: [...facts, ...more] });

  if (health.verdict === "unrecoverable") {
    return verdict("bad", `${count(files("unrecoverable"), "file")} cannot be rebuilt`, "Bring dead DataNodes back, or restore from a backup.");
  }
  const risky = Math.max((health.files ?? []).filter(atRisk).length, totals.unprotected_files);
  if (risky > 0) return verdict("bad", "Data is at risk", `${count(risky, "file")} may not survive the loss of a DataNode.`);
  if (stale || health.verdict === "unchecked") return verdict("unknown", "Cannot tell whether your data is safe");
  if (health.verdict === "degraded") {
    return verdict("warn", "No data is lost, but protection is reduced", ...(margin < Infinity ? [`The weakest stripe ${survives(margin)}.`] : []));
  }
  if (health.verdict === "poorly spread") {
    return verdict("warn", "No data is lost, but some is poorly spread",
      `${count(files("poorly spread"), "file")} may not survive the loss of a rack, or of two DataNodes, until blocks are moved.`);
  }
  if (health.verdict === "thin") {
    return verdict("warn", "Some files have too few replicas and no parity", `hdfsraid does not protect ${count(files("thin"), "such file")}.`);
  }
  if (margin === Infinity) return verdict("unknown", "Nothing is raided yet", "Files rely on their HDFS replicas alone.");
  return verdict("good", "Your raided data is safe", `No block is lost, and every stripe ${survives(margin)}.`);
}

/** What is wrong with a file, and what to do about it. @param {Health} f */
export function describe(f) {
  const lost = f.lost_data_blocks + f.lost_parity_blocks;
  const grounds = [f.verdict, lost > 0 && `${count(lost, "block")} lost`, f.error || f.unprotected || survives(f.margin)];
  return `${grounds.filter(Boolean).join(", ")}${f.remedy ? `: ${f.remedy}` : ""}`;
}

/** @param {Health} f */
export const toneOf = (f) => (f.verdict === "unrecoverable" || atRisk(f) ? "bad" : f.verdict === "healthy" ? "muted" : "warn");

const filesAtFirst = 4;

/** It says in words that there is more, since a phone draws no scroll bar. @param {Overview} o @param {boolean} all */
function filesView({ status: { health } }, all) {
  const listed = health.files ?? [];
  const total = Object.values(health.files_by_verdict ?? {}).reduce((sum, n) => sum + n, 0);
  const shown = all ? listed.length : Math.min(listed.length, filesAtFirst);
  return listed.length > 0 && h("div.card", { id: "unwell" },
    h(all ? "ul.rows" : "ul.rows.whole", { "aria-label": "Files that are not healthy" }, listed.map((f, i) =>
      h("li", { "data-verdict": f.verdict, hidden: i >= shown }, pathLink(f.path), h(`span.${toneOf(f)}`, {}, describe(f))))),
    Math.max(total, listed.length) > Math.min(listed.length, filesAtFirst) && h("p.spread", {},
      h("span.muted", {}, shown < total ? `The worst ${number(shown)} of ${count(total, "file")}.` : `All ${count(shown, "file")}.`,
        total > listed.length && " raidshell fsck --json lists them all."),
      listed.length > filesAtFirst && h("button.primary", { "data-unwell": all ? "few" : "all", "aria-expanded": String(all) },
        all ? "Show fewer" : `Show ${number(listed.length - shown)} more`)));
}

const signs = { good: "✓", warn: "!", bad: "✕", unknown: "?" };

/** @param {ReturnType<typeof judge>} verdict @param {Overview} [o] @param {boolean} all Whether every file is listed. */
export function verdictView({ level, title, lines }, o, all = false) {
  return [h(`div.verdict.${level}`, {},
    h("span.sign", { "aria-hidden": "true" }, signs[level]),
    h("div", {},
      h("h2", { "aria-live": "polite" }, title),
      h("p", {}, lines.join(" "), " ", o && leaderLink(o.group)))),
  o && filesView(o, all)];
}
