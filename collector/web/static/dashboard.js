// Keeps a page fresh by fetching it again and swapping its live parts. Without this script, the pages still work.
"use strict";

const REFRESH_MS = 5000;
const TYPING_MS = 200;
const TIMEOUT_MS = 20000;
const ZONE_KEPT_S = 30 * 86400;
const shown = new Map();
let timer;
let latest = 0;

function swap(page) {
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    if (!fresh || fresh.innerHTML === shown.get(part.id)) continue;
    const focused = [...part.querySelectorAll("a")].indexOf(document.activeElement);
    shown.set(part.id, fresh.innerHTML);
    part.replaceChildren(...fresh.childNodes);
    part.querySelectorAll("a")[focused]?.focus({ preventScroll: true });
  }
}

async function refresh() {
  const turn = ++latest;
  let stale = false;
  try {
    const response = await fetch(location.href, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    const html = await response.text();
    if (turn !== latest) return;
    if (response.status === 401 || response.status === 404) return location.reload();
    stale = !response.ok;
    if (!stale) swap(new DOMParser().parseFromString(html, "text/html"));
  } catch {
    stale = true;
  }
  document.getElementById("stale").hidden = !stale;
  if (turn === latest) schedule(REFRESH_MS);
}

function tick() {
  const selecting = !getSelection().isCollapsed;
  if (document.hidden || selecting) schedule(REFRESH_MS / 5);
  else refresh();
}

function schedule(delayMs, action = tick) {
  clearTimeout(timer);
  timer = setTimeout(action, delayMs);
}

function ask(form, delayMs) {
  const url = new URL(location.href);
  for (const [name, value] of new FormData(form)) {
    if (value) url.searchParams.set(name, value);
    else url.searchParams.delete(name);
    if (name === "search") url.searchParams.delete("page");
  }
  history.replaceState(null, "", url);
  latest++;
  schedule(delayMs, refresh);
}

// The collector writes clock times, and reads typed ones, in the zone that this cookie names. True if that is news to it.
function tellZone() {
  const cookie = `idlecast_zone=${Intl.DateTimeFormat().resolvedOptions().timeZone}`;
  const known = document.cookie.split("; ").includes(cookie);
  document.cookie = `${cookie}; path=/; max-age=${ZONE_KEPT_S}; samesite=lax`;
  return !known;
}

for (const form of document.querySelectorAll("form[data-asks]")) {
  form.addEventListener("input", () => ask(form, TYPING_MS));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    ask(form, 0);
  });
}
if (document.querySelector("[data-live]")) schedule(tellZone() ? 0 : REFRESH_MS);
