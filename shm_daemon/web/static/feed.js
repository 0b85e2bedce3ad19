// Asks the API again and again, one request at a time, so that a slow link never builds a queue.

// A request that takes longer is given up and made anew.
const TIMEOUT_MS = 25000;

export class Feed {
  #running = null;

  // `address()` and `pauseMs()` are asked anew each time. `onChange` follows each answer and each failure.
  constructor(address, pauseMs, onChange) {
    Object.assign(this, { address, pauseMs, onChange, data: null, error: null, asked: null });
  }

  // Since the request behind `data` was made. One clock may stop while the device sleeps, and the other may be set.
  get ageS() {
    return this.asked ? Math.max(performance.now() - this.asked.steady, Date.now() - this.asked.wall) / 1000 : Infinity;
  }

  async restart() {
    this.stop();
    const { signal } = (this.#running = new AbortController());
    while (!signal.aborted) {
      await this.#ask(signal);
      // The pause comes first, so that a fault in drawing cannot end the feed.
      const pause = new Promise((resolve) => setTimeout(resolve, this.pauseMs()));
      if (!signal.aborted) queueMicrotask(this.onChange);
      await pause;
    }
  }

  stop() {
    this.#running?.abort();
    this.#running = null;
  }

  run(wanted) {
    if (!wanted) this.stop();
    else if (!this.#running) this.restart();
  }

  async #ask(signal) {
    const asked = { steady: performance.now(), wall: Date.now() };
    try {
      // Built on the origin, since a fetch refuses an address that holds a password.
      const url = new URL(this.address(), location.origin + location.pathname);
      const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
      const body = await response.json();
      if (!signal.aborted) Object.assign(this, response.ok ? { data: body, error: null, asked } : { error: body.error });
    } catch {
      if (!signal.aborted) this.error = "the daemon does not answer";
    }
  }
}
