// Calls to the REST API, with the token of this tab.

export const session = {
  caller: null,
  get token() { return sessionStorage.getItem("token"); },
  get mayAct() { return this.caller.role !== "viewer"; },
};

const tell = (name, detail) => dispatchEvent(new CustomEvent(name, { detail }));
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
export const quote = JSON.stringify;

// passing reports whether an error may go away by itself.
export const passing = (error) => error.name !== "AbortError" && (error instanceof TypeError || [429, 502, 503, 504].includes(error.status));

async function request(path, query, options) {
  const response = await fetch(`../v1/${path}?${new URLSearchParams(query)}`, { ...options, headers: { Authorization: `Bearer ${session.token}` } });
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  const error = Object.assign(new Error((body.error ?? body).message ?? response.statusText), { status: response.status });
  if (error.status === 401) tell("refused", error);
  throw error;
}

export const post = async (path, body = {}) => (await request(path, {}, { method: "POST", body: JSON.stringify(body) })).json();

// Page makes the calls of one page, and ends them when the page is left.
export class Page {
  constructor(signal, fail) {
    Object.assign(this, { signal, fail });
  }

  async get(path, query = {}) {
    for (;;) {
      try {
        const reply = await (await request(path, query, { signal: this.signal })).json();
        tell("link", true);
        return reply;
      } catch (error) {
        await this.outwait(error);
      }
    }
  }

  async outwait(error) {
    if (!passing(error)) throw error;
    tell("link", false);
    await pause(500 + Math.random() * 1000);
  }

  // pages yields the items of each page of a list.
  async *pages(path, field, filter = "") {
    let token = "";
    do {
      const reply = await this.get(path, { filter, page_size: 2500, page_token: token });
      yield reply[field];
      token = reply.next_page_token;
    } while (token);
  }

  // stream passes on each message until the stream ends, and resumes it when it breaks. It resolves once it is open.
  stream(path, query, receive) {
    return new Promise((opened) => {
      const follow = async (cursor) => {
        for (;;) {
          try {
            const response = await request(path, { ...query, cursor }, { signal: this.signal });
            cursor = response.headers.get("metalrun-cursor") ?? cursor;
            tell("link", true);
            opened();
            for await (const { result, error } of messages(response.body)) {
              // Calling again either works, or fails with a status.
              if (error) throw new TypeError(error.message);
              cursor = result.cursor;
              receive(result);
            }
            return;
          } catch (error) {
            await this.outwait(error);
          }
        }
      };
      follow("").catch(this.fail);
    });
  }

  // throttled returns a function that has work run soon, one at a time, and then rests.
  throttled(work, rest = 200) {
    let busy = false, again = false;
    return async () => {
      again = true;
      if (busy) return;
      for (busy = true; again && !this.signal.aborted; await pause(rest)) {
        again = false;
        await Promise.resolve().then(work).catch(this.fail);
      }
      busy = false;
    };
  }

  // live draws now, and again after each event that passes a filter.
  async live(filter, draw) {
    const redraw = this.throttled(draw, 500);
    await this.stream("events:watch", { filter }, redraw);
    redraw();
    return redraw;
  }

  every(ms, work) {
    const timer = setInterval(work, ms);
    this.signal.addEventListener("abort", () => clearInterval(timer));
  }
}

async function* messages(body) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", part; !(part = await reader.read()).done; ) {
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    for (const line of lines) yield JSON.parse(line);
  }
}
