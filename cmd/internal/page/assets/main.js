// @ts-check
// Ties the feeds, the URL and the user's actions to the views.

import { Feed, Question, token } from "./api.js";
import { byId, h, show } from "./dom.js";
import { fileView } from "./file.js";
import { groupView } from "./group.js";
import { moveInToolbar } from "./keys.js";
import { mapView } from "./map.js";
import { marginsView } from "./margins.js";
import { repairView } from "./repair.js";
import { fragment, route } from "./route.js";
import { savingsView } from "./savings.js";
import { standInView } from "./standin.js";
import { choose, marksByNode } from "./stripes.js";
import { usageView } from "./usage.js";
import { judge, verdictView } from "./verdict.js";
import { yarnView } from "./yarn.js";

/** @import {DataNode, Description, Overview, Usage} from "./types.js" */

const staleAfterMs = 10_000;

/** @type {Feed<Overview>} */
const overview = new Feed(2000, drawOverview);
/** @type {Feed<{nodes: DataNode[] | null}>} */
const nodes = new Feed(4000, drawCluster);
/** @type {Feed<Description>} Each answer costs NameNode calls. A 400 says that a directory has the name now. */
const file = new Feed(6000, drawCluster, [400, 404]);
/** @type {Question<Usage>} */
const usage = new Question(drawUsage);
let pickedNode = "";
let allUnwell = false;
let revealed = "";

const pathInput = /** @type {HTMLInputElement} */ (byId("path"));
const treeInput = /** @type {HTMLInputElement} */ (byId("tree"));
const tokenInput = /** @type {HTMLInputElement} */ (byId("token"));

function staleness() {
  const since = `These figures are from ${new Date(overview.time).toLocaleTimeString()}`;
  if (overview.error) return `${since}: ${overview.error}.`;
  return Date.now() - overview.time > staleAfterMs ? `${since}, and newer ones have not come.` : "";
}

function drawLogin() {
  const needed = overview.status === 401;
  const opening = needed && byId("login").hidden;
  byId("login").hidden = !needed;
  byId("refused").hidden = !token.get();
  document.querySelector("main")?.toggleAttribute("hidden", needed || !(overview.value || overview.error));
  if (opening) tokenInput.focus();
}

function drawOverview() {
  drawLogin();
  const o = overview.value;
  if (!o) {
    show("verdict", verdictView({ level: "unknown", title: "Cannot tell whether your data is safe", lines: [overview.error] }));
    revealFile();
    return;
  }
  const stale = staleness();
  const verdict = judge(o, stale);
  document.title = `${verdict.title} · hdfsraid`;
  show("pulse", [h("span.muted", {}, o.version), stale ? h("span.chip.bad", {}, "Out of date") : h("span.chip.live", {}, "Live")]);
  show("verdict", verdictView(verdict, o, allUnwell));
  show("savings", savingsView(o.totals));
  show("repair", repairView(o));
  show("stand-in", standInView(o));
  document.getElementById("stand-in")?.parentElement?.toggleAttribute("hidden", !o.status.stand_in);
  show("yarn", yarnView(o));
  document.getElementById("yarn")?.parentElement?.toggleAttribute("hidden", !o.status.yarn);
  show("group", groupView(o));
  show("margins", marginsView(o.totals));
  revealFile();
}

function drawCluster() {
  const { path, stripe } = route();
  const stripes = file.value?.stripes ?? [];
  const chosen = choose(stripes, stripe);
  // Pinned, or the map would jump to another stripe as repairs end.
  if (stripes.length && !stripe) history.replaceState(null, "", fragment(path, String(chosen)));
  const marks = marksByNode(chosen === "all" ? stripes : stripes.slice(chosen, chosen + 1));
  show("file", fileView(path, file, chosen));
  show("map", mapView(nodes, { marks, counted: chosen === "all", picked: pickedNode }));
  revealFile();
}

/** Scrolls to the chosen file, and again as each first answer moves it or makes room. After that, scrolling is the user's. */
function revealFile() {
  if (document.querySelector("main")?.hidden) return;
  const { path } = route();
  const stage = JSON.stringify([path, overview.time > 0, Boolean(file.value || file.error) && file.status !== 401]);
  if (path && stage !== revealed) byId("cluster").scrollIntoView();
  revealed = stage;
}

function drawUsage() {
  show("usage", usageView(usage));
}

/** @param {string} path */
function measure(path) {
  treeInput.value = path;
  usage.ask(`/api/v1/usage?${new URLSearchParams({ path })}`);
}

/** Takes the secret out of a link from raidshell page, so that sharing a view does not share it. */
function takeToken() {
  const fields = new URLSearchParams(location.hash.slice(1));
  const secret = fields.get("token");
  if (secret === null) return;
  // A link that was mangled must still fit in a header, so as to be refused in words.
  token.set(secret.replace(/[^!-~]/g, ""));
  fields.delete("token");
  history.replaceState(null, "", fields.size ? `#${fields}` : location.pathname);
  refresh();
}

function followRoute() {
  takeToken();
  const { path } = route();
  pathInput.value = path;
  file.follow(path && `/api/v1/file?${new URLSearchParams({ path })}`);
  drawCluster();
}

function refresh() {
  for (const feed of [overview, nodes, file]) feed.refresh();
}

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  token.set(tokenInput.value.trim());
  tokenInput.value = "";
  refresh();
});

byId("lookup").addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = fragment(pathInput.value.trim());
});

byId("measure").addEventListener("submit", (event) => {
  event.preventDefault();
  measure(treeInput.value.trim() || "/");
});

document.addEventListener("click", ({ target }) => {
  if (!(target instanceof Element)) return;
  if (target.closest("a.path")) byId("cluster").scrollIntoView();
  const { stripe, node, usage: tree, unwell } = target.closest("button")?.dataset ?? {};
  if (unwell) {
    allUnwell = unwell === "all";
    drawOverview();
    byId("unwell").scrollIntoView({ block: "nearest" });
  }
  if (tree) measure(tree);
  if (stripe) history.replaceState(null, "", fragment(route().path, stripe));
  if (node) pickedNode = node;
  if (stripe || node) drawCluster();
});

document.addEventListener("keydown", moveInToolbar);
document.addEventListener("visibilitychange", refresh);
addEventListener("hashchange", followRoute);
// A request that hangs calls nobody back, so the clock must notice.
setInterval(() => overview.value && staleness() && drawOverview(), 1000);

followRoute(); // First, so that no request goes without the link's secret.
drawUsage();
overview.follow("/api/v1/overview");
nodes.follow("/api/v1/nodes");
