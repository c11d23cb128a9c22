// Signing in, and the choice of page.

import { Page, session } from "./api.js";
import { fill, h } from "./dom.js";
import { edges } from "./edges.js";
import { fleet } from "./fleet.js";
import { machine } from "./machine.js";
import { rollout, rollouts } from "./rollout.js";
import { run, runs } from "./run.js";

const pages = { "": fleet, "machines/": machine, runs, "runs/": run, rollouts, "rollouts/": rollout, edges };
const $ = (selector) => document.querySelector(selector);
let leaving = new AbortController();

async function show(refusal) {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  const root = h("div"), problem = h("div");
  fill($("main"), problem, root);
  $("nav").hidden = $("#leave").hidden = $("#link").hidden = $("#caller").hidden = !session.token;
  if (!session.token) return signIn(root, refusal);

  const fail = (error) => signal.aborted || fill(problem, h("p.banner.FAILED", { role: "alert" }, error.message));
  const page = new Page(signal, fail);
  const [path, query] = location.hash.slice(2).split("?");
  const [section, id] = path.split("/");
  for (const a of $("nav").children) a.ariaCurrent = a.hash === `#/${section === "machines" ? "" : section}` ? "page" : null;
  document.title = `${id ?? (section || "fleet")} · metalrun`;
  try {
    const caller = (session.caller ??= await page.get("caller"));
    fill($("#caller"), [...new Set([caller.name, caller.role, caller.customer_id])].filter(Boolean).join(" · "));
    $("nav [href='#/edges']").hidden = caller.customer_id !== "";
    const draw = pages[id ? `${section}/` : section];
    if (!draw || (id && !/^\w[\w.-]*$/.test(id))) throw new Error("There is no such page.");
    await draw(root, page, id, new URLSearchParams(query));
  } catch (error) {
    fail(error);
  }
}

function signIn(root, refusal) {
  const token = h("input", { type: "password", required: "", pattern: "\\s*[!-~]+\\s*", autocomplete: "off" });
  const onsubmit = (event) => {
    event.preventDefault();
    sessionStorage.setItem("token", token.value.trim());
    show();
  };
  fill(root, h("form.card.signin", { onsubmit }, h("h1", "Sign in"),
    h("p.muted", "Paste an API token, or an access token of your identity provider. This tab keeps it until you close it."),
    h("label", "Token", token), h("p.error", { role: "alert" }, refusal), h("button.primary", "Sign in")));
  token.focus();
}

function signOut(refusal) {
  sessionStorage.removeItem("token");
  session.caller = null;
  $("dialog")?.close();
  show(refusal);
}

const setTheme = (theme) => (document.documentElement.dataset.theme = theme);
setTheme(localStorage.getItem("theme"));
$("#theme").onclick = () => {
  const now = localStorage.getItem("theme") ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");
  localStorage.setItem("theme", setTheme(now === "dark" ? "light" : "dark"));
};
$("#leave").onclick = () => signOut();
addEventListener("refused", ({ detail }) => signOut(detail.message));
addEventListener("link", ({ detail: up }) => {
  const state = up ? "SUCCEEDED" : "MAINTENANCE";
  if ($("#link").className !== state) fill($("#link"), up ? "Live" : "Reconnecting…").className = state;
});
addEventListener("hashchange", () => {
  show();
  $("main").focus({ preventScroll: true });
  scrollTo(0, 0);
});
// Without TLS a browser has six connections to a server, which the streams of hidden tabs would use up.
document.addEventListener("visibilitychange", () => session.token && (document.hidden ? leaving.abort() : show()));
show();
