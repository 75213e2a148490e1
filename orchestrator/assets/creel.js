// @ts-check
// Keeps a page live. The server renders everything; this swaps the parts marked `data-live`, and streams the answer.

/** @typedef {{ text?: string, tool?: { name: string, summary: string }, retry?: { reason: string } }} Step */
/** @typedef {{ changed?: { group: ?string }, progress?: { chat: string, turn: string, progress: Step } }} News */

const PACE_MS = 300;
const RECONNECT_MS = 3000;
const stream = document.getElementById("stream");
/** @type {WeakMap<Element, string>} */
const rendered = new WeakMap();
let refreshing = false;
let stale = false;
let streamedTurn = "";

/** @type {(html: string) => Document} */
const parse = (html) => new DOMParser().parseFromString(html, "text/html");

/** @type {(stop: ?Element) => string} What a link or a button would do. */
function purpose(stop) {
  const form = stop?.closest("form");
  const parts = [form?.getAttribute("action"), form?.querySelector("input")?.value];
  return JSON.stringify([...parts, stop?.getAttribute("value"), stop?.getAttribute("href")]);
}

/** @type {(old: Element, fresh: Element) => void} */
function swap(old, fresh) {
  const [html, focus] = [fresh.outerHTML, document.activeElement];
  if (rendered.get(old) === html || (focus instanceof HTMLInputElement && focus.value && old.contains(focus))) return;
  /** @type {(root: Element) => HTMLElement[]} */
  const stops = (root) => [.../** @type {NodeListOf<HTMLElement>} */ (root.querySelectorAll("a, button, input, summary"))];
  const place = stops(old).findIndex((stop) => stop === focus);
  for (const details of old.querySelectorAll("details")) {
    fresh.querySelector(`#${details.id}`)?.toggleAttribute("open", details.open);
  }
  rendered.set(fresh, html);
  old.replaceWith(fresh);
  // The place may now hold another request's button, which must not get the focus.
  const next = stops(fresh)[place];
  if (next && purpose(next) === purpose(focus)) next.focus({ preventScroll: true });
}

/** @type {() => Promise<void>} */
async function refresh() {
  stale = true;
  if (refreshing) return;
  refreshing = true;
  try {
    while (stale) {
      stale = false;
      const fresh = parse(await (await fetch(location.href)).text());
      for (const old of document.querySelectorAll("[data-live]")) {
        const part = fresh.getElementById(old.id);
        if (part) swap(old, part);
      }
      if (stream && !document.querySelector("[data-busy]")) show({ retry: { reason: "" } });
      await new Promise((resume) => setTimeout(resume, PACE_MS));
    }
  } finally {
    refreshing = false;
  }
}

/** @type {(step: Step) => void} */
function show({ text, tool, retry }) {
  if (!stream) return;
  if (text && stream.classList.contains("muted")) stream.textContent = "";
  stream.classList.toggle("muted", !text);
  stream.textContent = text ? stream.textContent + text : tool ? `${tool.name}: ${tool.summary}` : (retry?.reason ?? "");
  stream.hidden = !stream.textContent;
}

/** @type {(text: string) => void} */
function toast(text) {
  const box = /** @type {HTMLElement} */ (document.getElementById("toast"));
  [box.textContent, box.hidden] = [text, false];
  setTimeout(() => (box.hidden = true), 8000);
}

/** @type {(form: HTMLFormElement, button: ?HTMLElement) => Promise<void>} */
async function submit(form, button) {
  const file = /** @type {?HTMLInputElement} */ (form.querySelector("[type=file]"))?.files?.[0];
  const fields = new URLSearchParams([...new FormData(form, button)].map(([name, value]) => [name, String(value)]));
  const action = button?.getAttribute("formaction") ?? form.getAttribute("action") ?? "";
  if (file) fields.set("name", file.name);
  const response = await fetch(file ? `${action.replace(/say$/, "attach")}?${fields}` : action, { method: "POST", body: file ?? fields });
  if (!response.ok) return toast(parse(await response.text()).getElementById("notice")?.textContent ?? response.statusText);
  if (new URL(response.url).pathname !== location.pathname) return location.assign(response.url);
  form.reset();
  form.dispatchEvent(new Event("change"));
  await refresh();
}

document.addEventListener("submit", (event) => {
  const form = /** @type {HTMLFormElement} */ (event.target);
  if (form.dataset.confirm && !confirm(form.dataset.confirm)) event.preventDefault();
  if (!form.classList.contains("act")) return;
  event.preventDefault();
  if (form.ariaBusy) return;
  form.ariaBusy = "true";
  submit(form, event.submitter).catch(() => toast("Creel does not answer.")).finally(() => (form.ariaBusy = null));
});

const composer = /** @type {?HTMLFormElement} */ (document.getElementById("composer"));
composer?.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || event.shiftKey || event.isComposing || !(event.target instanceof HTMLTextAreaElement)) return;
  event.preventDefault();
  composer.requestSubmit();
});
composer?.addEventListener("change", () => {
  /** @type {Element} */ (composer.querySelector("label span")).textContent = composer.querySelector("input")?.files?.[0]?.name ?? "Attach";
});

for (const nav of document.querySelectorAll("nav")) {
  const here = [...nav.querySelectorAll("a")].filter((link) => location.pathname.replace(/^\/webhooks/, "/tasks").startsWith(link.pathname));
  here.at(-1)?.setAttribute("aria-current", "page");
}

// A browser allows a site few connections, so a hidden tab gives its own up.
/** @type {?EventSource} */
let events = null;
function listen() {
  events?.close();
  if (document.hidden || !document.querySelector("[data-live]")) return;
  const offline = /** @type {HTMLElement} */ (document.getElementById("offline"));
  events = new EventSource("/events");
  events.onerror = () => {
    offline.hidden = false;
    // The browser gives up for good on an error page, such as a proxy's during a restart.
    if (events?.readyState === EventSource.CLOSED) setTimeout(listen, RECONNECT_MS);
  };
  events.onmessage = ({ data }) => {
    const { changed, progress } = /** @type {News} */ (JSON.parse(data));
    offline.hidden = true;
    if (progress && progress.chat === stream?.dataset.chat) {
      if (progress.turn !== streamedTurn) show({});
      streamedTurn = progress.turn;
      show(progress.progress);
    }
    if (changed || progress?.progress.tool) refresh().catch(() => (offline.hidden = false));
  };
}
document.addEventListener("visibilitychange", listen);
listen();
