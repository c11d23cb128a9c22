// Calls to the REST API, with the token of this tab.

export const session = {
  caller: null,
  get token() {
    return sessionStorage.getItem("token");
  },
  get mayAct() {
    return this.caller.role !== "viewer";
  },
};

// quote makes a value of a filter.
export const quote = JSON.stringify;

// announce tells app.js whether the API can be reached ("link"), or that it has refused the token ("refused").
function announce(name, detail) {
  dispatchEvent(new CustomEvent(name, { detail }));
}

function sleep(ms) {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

// isTemporary reports whether an error may go away by itself. A failure of the network is a TypeError.
function isTemporary(error) {
  if (error.name === "AbortError") {
    return false;
  }
  return error instanceof TypeError || [429, 502, 503, 504].includes(error.status);
}

// waitToRetry throws an error that a retry would not mend.
async function waitToRetry(error) {
  if (!isTemporary(error)) {
    throw error;
  }
  announce("link", false);
  await sleep(500 + Math.random() * 1000);
}

async function request(path, query, options) {
  const url = `../v1/${path}?${new URLSearchParams(query)}`;
  const headers = { Authorization: `Bearer ${session.token}` };
  const response = await fetch(url, { ...options, headers });
  if (response.ok) {
    return response;
  }
  const body = await response.json().catch(() => ({}));
  const failure = body.error ?? body;
  const error = new Error(failure.message ?? response.statusText);
  error.status = response.status;
  if (error.status === 401) {
    announce("refused", error);
  }
  throw error;
}

export async function post(path, body = {}) {
  const response = await request(path, {}, { method: "POST", body: JSON.stringify(body) });
  return response.json();
}

// Page makes the calls of one page, and ends them when the page is left.
export class Page {
  constructor(signal, showError) {
    this.signal = signal;
    this.showError = showError;
  }

  async get(path, query = {}) {
    while (true) {
      try {
        const response = await request(path, query, { signal: this.signal });
        const reply = await response.json();
        announce("link", true);
        return reply;
      } catch (error) {
        await waitToRetry(error);
      }
    }
  }

  // list yields the items of a list, a batch at a time.
  async *list(path, field, filter = "") {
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
      this.#follow(path, query, opened, receive).catch(this.showError);
    });
  }

  async #follow(path, query, opened, receive) {
    let cursor = "";
    while (true) {
      try {
        const response = await request(path, { ...query, cursor }, { signal: this.signal });
        cursor = response.headers.get("metalrun-cursor") ?? cursor;
        announce("link", true);
        opened();
        for await (const { result, error } of readMessages(response.body)) {
          if (error) {
            // Calling again either works, or fails with a status.
            throw new TypeError(error.message);
          }
          cursor = result.cursor;
          receive(result);
        }
        return;
      } catch (error) {
        await waitToRetry(error);
      }
    }
  }

  // throttled returns a function that has work run soon, one at a time, and then rests.
  throttled(work, restMs = 200) {
    let busy = false;
    let wanted = false;
    return async () => {
      wanted = true;
      if (busy) {
        return;
      }
      busy = true;
      while (wanted && !this.signal.aborted) {
        wanted = false;
        // The work starts only once the caller has finished.
        await Promise.resolve().then(work).catch(this.showError);
        await sleep(restMs);
      }
      busy = false;
    };
  }

  // drawLive draws now, and again after each event that passes a filter.
  async drawLive(filter, draw) {
    const redraw = this.throttled(draw, 500);
    await this.stream("events:watch", { filter }, redraw);
    redraw();
  }

  every(ms, work) {
    const timer = setInterval(work, ms);
    this.signal.addEventListener("abort", () => clearInterval(timer));
  }
}

// readMessages yields the JSON on each line of a body.
async function* readMessages(body) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  while (true) {
    const { done, value } = await reader.read();
    if (done) {
      return;
    }
    const lines = (unfinished + value).split("\n");
    unfinished = lines.pop();
    for (const line of lines) {
      yield JSON.parse(line);
    }
  }
}
