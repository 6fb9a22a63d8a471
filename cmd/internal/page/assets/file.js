// @ts-check
// One file: its state, a picker of its stripes, and the chosen stripe's blocks.

import { h } from "./dom.js";
import { bytes, count, number, survives } from "./format.js";
import { isLost, markOf } from "./stripes.js";
import { describe, toneOf } from "./verdict.js";

/** @import {Description, Stripe} from "./types.js" */

const stripesPerPage = 500;

/** @param {Description} d */
function facts(d) {
  return [d.state, d.code && `code ${d.code}`, d.bundle && `in a bundle of ${count(d.bundle.files.length, "file")}`,
    bytes(d.length), `${bytes(d.stored_bytes)} on disk`,
    `replication ${d.replication}`, d.lost_blocks && `${count(d.lost_blocks, "data block")} lost`, d.reason]
    .filter(Boolean).join(" · ");
}

/** @param {Stripe[]} stripes @param {number | "all"} chosen */
function picker(stripes, chosen) {
  const first = chosen === "all" ? 0 : chosen - chosen % stripesPerPage;
  const end = first + stripesPerPage;
  /** @param {number | "all"} position @param {string} text @param {string} label @param {string} tone */
  const button = (position, text, label, tone = "plain") => h(`button.${tone}`, {
    "data-stripe": position, "data-key": `stripe ${position}`, "aria-pressed": String(position === chosen),
    tabindex: position === chosen ? 0 : -1, title: label, "aria-label": label,
  }, text);
  return h("div.picker", { role: "toolbar", "aria-label": "Stripes" },
    button("all", `All ${number(stripes.length)}`, "All stripes"),
    first > 0 && button(first - 1, "Earlier", "Earlier stripes"),
    stripes.slice(first, end).map((s, i) => {
      const label = `Stripe ${s.index} ${survives(s.margin)}`;
      if (!s.members?.some(isLost)) return button(first + i, String(s.index), label);
      return button(first + i, `${s.index} ${s.margin < 0 ? "✕" : "!"}`, label, s.margin <= 0 ? "bad" : "warn");
    }),
    end < stripes.length && button(end, "Later", "Later stripes"));
}

/** @param {Stripe} stripe */
function blocks(stripe) {
  return [
    h("p", {}, h("b", {}, `Stripe ${stripe.index}`), ` ${survives(stripe.margin)}.`),
    h("ul.blocks", {}, stripe.members?.map((b) => {
      const { label, kind } = markOf(b, stripe);
      const nodes = (b.replicas ?? []).map((r) => r.node).join(", ");
      return h("li", { title: `${b.block} ${nodes}` }, h(`span.mark.${kind}`, {}, label),
        h(isLost(b) ? "span.bad" : "span.muted", {}, b.state === "ok" ? nodes : b.state));
    })),
    stripe.problems?.map((problem) => h("p.warn", {}, problem)),
  ];
}

/** @param {string} path @param {import("./api.js").Feed<Description>} feed @param {number | "all"} chosen */
export function fileView(path, { value: d, error }, chosen) {
  if (!path) return null;
  const stripes = d?.stripes ?? [];
  return h("div.file", {},
    h("div.title", {}, h("h3.path", {}, d?.path ?? path), h("a", { href: "#path=" }, "Close")),
    h("p.muted", {}, d ? facts(d) : !error && "Looking it up…"),
    h("p.bad", { role: "alert" }, error && (d ? `This is out of date: ${error}` : error)),
    d && h(`p.${toneOf(d.health)}`, {}, describe(d.health)),
    d && !stripes.length && h("p", {}, "It has no stripes to draw."),
    stripes.length > 0 && [picker(stripes, chosen),
      chosen === "all" ? h("p", {}, "Each DataNode shows how many of the file's blocks it holds.") : blocks(stripes[chosen])]);
}
