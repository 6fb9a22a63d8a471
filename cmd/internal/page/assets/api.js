// @ts-check
// Polls the JSON API.

const tokenKey = "hdfsraid.token";
// Longer than the 30 s for which the RaidNode waits on HDFS, so that it gets to say who is at fault.
const timeoutMs = 45_000;

export const token = {
  get: () => sessionStorage.getItem(tokenKey),
  /** @param {string} value */
  set: (value) => sessionStorage.setItem(tokenKey, value),
};

/**
 * The latest answer from one URL, kept fresh while the tab is visible.
 * @template T
 */
export class Feed {
  /** @type {T | undefined} The last good answer. It outlives an error, unless that says the thing is gone. */
  value;
  /** When that was asked for. */
  time = 0;
  error = "";
  /** The HTTP status of the last answer, or 0 if there was none. */
  status = 0;

  #url = "";
  #abandon = new AbortController();
  #timer = 0;
  #everyMs;
  #gone;
  #changed;

  /** @param {number} everyMs @param {() => void} changed @param {number[]} gone The statuses that void the last answer. */
  constructor(everyMs, changed, gone = []) {
    this.#gone = gone;
    this.#everyMs = everyMs;
    this.#changed = changed;
  }

  /** @param {string} url Empty to stop. */
  follow(url) {
    if (url === this.#url) return;
    this.#url = url;
    this.value = undefined;
    this.error = "";
    this.status = 0;
    this.refresh();
  }

  async refresh() {
    clearTimeout(this.#timer);
    // A browser allows six connections, and requests that hang would leave none for the overview.
    this.#abandon.abort();
    const { signal } = this.#abandon = new AbortController();
    if (!this.#url || document.hidden) return;
    const asked = Date.now();
    const { status, error, value } = await get(this.#url, AbortSignal.any([signal, AbortSignal.timeout(timeoutMs)]));
    if (signal.aborted) return;
    this.status = status;
    this.error = error;
    if (!error) [this.value, this.time] = [value, asked];
    if (this.#gone.includes(status)) this.value = undefined;
    // After a 401, asking again is no use until there is a new token.
    if (status !== 401) this.#timer = setTimeout(() => this.refresh(), this.#everyMs);
    this.#changed();
  }
}

/**
 * The answer to a costly request, which is made only when the user asks, and may take any time.
 * @template T
 */
export class Question {
  /** @type {T | undefined} */
  value;
  error = "";
  pending = false;

  #abandon = new AbortController();
  #changed;

  /** @param {() => void} changed */
  constructor(changed) {
    this.#changed = changed;
  }

  /** Hangs up on the request before, so that the RaidNode stops working on it. @param {string} url */
  async ask(url) {
    this.#abandon.abort();
    const { signal } = this.#abandon = new AbortController();
    this.pending = true;
    this.#changed();
    const { error, value } = await get(url, signal);
    if (signal.aborted) return;
    [this.value, this.error, this.pending] = [value, error, false];
    this.#changed();
  }
}

/** @param {string} text */
function parse(text) {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** @param {string} url @param {AbortSignal} signal @returns {Promise<{status: number, error: string, value?: any}>} */
async function get(url, signal) {
  try {
    const response = await fetch(url, {
      headers: token.get() ? { Authorization: `Bearer ${token.get()}` } : {},
      cache: "no-store",
      signal,
    });
    const { status } = response;
    const text = await response.text().catch(() => undefined);
    if (text === undefined) return { status, error: "the answer broke off, as it does when HDFS fails midway; try again to see why" };
    const value = parse(text);
    if (response.ok && value) return { status, error: "", value };
    return { status, error: value?.error || `the answer (HTTP ${status}) was not the RaidNode's JSON` };
  } catch {
    return { status: 0, error: "the RaidNode does not answer" };
  }
}
