// A run's log, which grows as chunks arrive.

import { h } from "./dom.js";

const MOST_CHUNKS = 5000;

export class Log {
  node = h("pre.log", { tabindex: 0, role: "log", "aria-label": "Log", "aria-live": "off" });

  // Chunks may split a character or a line, so each stream has a decoder that remembers.
  #decoders = new Map();
  // unfinishedStream is the one whose line has not ended, or null.
  #unfinishedStream = null;
  #pending = [];
  #flushSoon;

  constructor(page) {
    this.#flushSoon = page.throttled(() => this.#flush(), 100);
  }

  add(chunk) {
    const stream = `${chunk.source}.${chunk.stream}`;
    const text = this.#decode(stream, chunk.data);
    const selector = chunk.stream === "stderr" ? "span.stderr" : "span";
    this.#pending.push(h(selector, this.#prefix(stream, chunk), text));
    this.#unfinishedStream = text.endsWith("\n") ? null : stream;
    this.#flushSoon();
  }

  #decode(stream, base64) {
    if (!this.#decoders.has(stream)) {
      this.#decoders.set(stream, new TextDecoder());
    }
    const bytes = Uint8Array.from(atob(base64), (character) => character.charCodeAt(0));
    return this.#decoders.get(stream).decode(bytes, { stream: true });
  }

  // prefix is the time and the step, unless the chunk goes on with its stream's line.
  #prefix(stream, chunk) {
    if (this.#unfinishedStream === stream) {
      return null;
    }
    const lineBreak = this.#unfinishedStream ? "\n" : "";
    const clock = new Date(chunk.ts).toTimeString().slice(0, 8);
    return h("span.muted", `${lineBreak}${clock} ${chunk.step}  `);
  }

  #flush() {
    const { node } = this;
    const wasAtEnd = node.scrollHeight - node.scrollTop - node.clientHeight < 30;
    node.append(...this.#pending.slice(-MOST_CHUNKS));
    this.#pending = [];
    for (let extra = node.childElementCount - MOST_CHUNKS; extra > 0; extra--) {
      node.firstChild.remove();
      node.classList.add("cut");
    }
    if (wasAtEnd) {
      node.scrollTop = node.scrollHeight;
    }
  }
}
