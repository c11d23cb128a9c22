// Signing in, and the choice of page.

import { Page, session } from "./api.js";
import { fill, h } from "./dom.js";
import { edgesPage } from "./edges.js";
import { fleetPage } from "./fleet.js";
import { machinePage } from "./machine.js";
import { rolloutPage, rolloutsPage } from "./rollout.js";
import { runPage, runsPage } from "./run.js";

// A path that ends with a slash is followed by an id.
const PAGES = {
  "": fleetPage,
  "machines/": machinePage,
  runs: runsPage,
  "runs/": runPage,
  rollouts: rolloutsPage,
  "rollouts/": rolloutPage,
  edges: edgesPage,
};
const VALID_ID = /^\w[\w.-]*$/;

const $ = (selector) => document.querySelector(selector);

// Aborting this ends the calls of the page that is shown.
let pageCalls = new AbortController();

// show draws the page that the address names. With no token it asks for one, and says why the last was refused.
async function show(refusal) {
  pageCalls.abort();
  pageCalls = new AbortController();
  const { signal } = pageCalls;

  const root = h("div");
  const problem = h("div");
  fill($("main"), problem, root);
  for (const selector of ["nav", "#leave", "#link", "#caller"]) {
    $(selector).hidden = !session.token;
  }
  if (!session.token) {
    showSignIn(root, refusal);
    return;
  }

  const showError = (error) => {
    if (!signal.aborted) {
      fill(problem, h("p.banner.FAILED", { role: "alert" }, error.message));
    }
  };
  const page = new Page(signal, showError);
  const [path, query] = location.hash.slice(2).split("?");
  const [section, id] = path.split("/");
  markSection(section);
  const name = id ?? (section || "fleet");
  document.title = `${name} · metalrun`;
  try {
    session.caller ??= await page.get("caller");
    showCaller(session.caller);
    const draw = findPage(section, id);
    await draw(root, page, id, new URLSearchParams(query));
  } catch (error) {
    showError(error);
  }
}

function findPage(section, id) {
  const draw = PAGES[id ? `${section}/` : section];
  const badID = id && !VALID_ID.test(id);
  if (!draw || badID) {
    throw new Error("There is no such page.");
  }
  return draw;
}

function markSection(section) {
  const current = section === "machines" ? "#/" : `#/${section}`;
  for (const anchor of $("nav").children) {
    anchor.ariaCurrent = anchor.hash === current ? "page" : null;
  }
}

function showCaller(caller) {
  const distinct = new Set([caller.name, caller.role, caller.customer_id]);
  fill($("#caller"), [...distinct].filter(Boolean).join(" · "));
  const isTenant = caller.customer_id !== "";
  $("nav [href='#/edges']").hidden = isTenant;
}

function showSignIn(root, refusal) {
  const token = h("input", { type: "password", required: "", pattern: "\\s*[!-~]+\\s*", autocomplete: "off" });
  const onsubmit = (event) => {
    event.preventDefault();
    sessionStorage.setItem("token", token.value.trim());
    show();
  };
  const help =
    "Paste an API token, or an access token of your identity provider. This tab keeps it until you close it.";
  const form = h(
    "form.card.signin",
    { onsubmit },
    h("h1", "Sign in"),
    h("p.muted", help),
    h("label", "Token", token),
    h("p.error", { role: "alert" }, refusal),
    h("button.primary", "Sign in"),
  );
  fill(root, form);
  token.focus();
}

function signOut(refusal) {
  sessionStorage.removeItem("token");
  session.caller = null;
  $("dialog")?.close();
  show(refusal);
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
}

function toggleTheme() {
  const ofSystem = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const current = localStorage.getItem("theme") ?? ofSystem;
  const next = current === "dark" ? "light" : "dark";
  setTheme(next);
  localStorage.setItem("theme", next);
}

function showLink(up) {
  const indicator = $("#link");
  const state = up ? "SUCCEEDED" : "MAINTENANCE";
  if (indicator.className === state) {
    return;
  }
  fill(indicator, up ? "Live" : "Reconnecting…");
  indicator.className = state;
}

setTheme(localStorage.getItem("theme"));
$("#theme").onclick = toggleTheme;
$("#leave").onclick = () => signOut();
addEventListener("refused", (event) => signOut(event.detail.message));
addEventListener("link", (event) => showLink(event.detail));
addEventListener("hashchange", () => {
  show();
  $("main").focus({ preventScroll: true });
  scrollTo(0, 0);
});
// Without TLS a browser has six connections to a server, which the streams of hidden tabs would use up.
document.addEventListener("visibilitychange", () => {
  if (!session.token) {
    return;
  }
  if (document.hidden) {
    pageCalls.abort();
  } else {
    show();
  }
});
show();
