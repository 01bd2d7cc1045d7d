// Talking to the server: questions, and changes that must not be lost.

const RETRY_MILLISECONDS = 2000;
const CONFLICT = 409;

/** Throws an Error whose message is fit to be shown, and whose `cause` is the status. */
export async function ask(path, options) {
  const reply = await fetch(path, options).catch(() => {
    throw new Error("segem paint is not answering. Start it again, and leave this tab open.");
  });
  if (!reply.ok) throw new Error(await reply.text(), { cause: reply.status });
  return reply;
}

export const askJson = async (path, options) => (await ask(path, options)).json();

/** A byte for each pixel, or none while there is nothing to show; and the server's facts. */
export async function askPlanes(path, part) {
  const reply = await ask(`${path}?${new URLSearchParams(part)}`);
  const planes = new Uint8Array(await reply.arrayBuffer());
  return { planes, part, ...JSON.parse(reply.headers.get("Segem-Facts")) };
}

/**
 * Sends changes one at a time and in order, and keeps trying those that fail.
 *
 * `state` is the server's, for as long as the page knows of all that has changed there.
 */
export class Outbox {
  state = null;
  puts = 0;
  #waiting = new Map();
  #stored = new Map();
  #sending = Promise.resolve();
  #retry;

  /** `onTrouble` hears of each failure, and with null of each success. */
  constructor(onTrouble) {
    this.onTrouble = onTrouble;
    addEventListener("beforeunload", (event) => this.#waiting.size && event.preventDefault());
  }

  /** Note the `value` that the server has of `path`, and its `revision`. */
  track(path, { value, revision }) {
    this.#stored.set(path, { base: value, value, revision });
  }

  /** If the value was changed elsewhere meanwhile, `merge(base, ours, theirs)` gives one with both changes. */
  put(path, change, merge) {
    this.puts++;
    this.#waiting.set(path, { change, merge });
    this.flush();
  }

  /** Resolves to whether the server now has everything. */
  flush() {
    return (this.#sending = this.#sending.then(() => this.#sendAll()));
  }

  async #sendAll() {
    clearTimeout(this.#retry);
    let trouble = null;
    for (const [path, waiting] of [...this.#waiting]) {
      // The others go on, since one may be what this one needs: a new class, for its strokes.
      await this.#send(path, waiting).catch((error) => (trouble ??= error.message));
    }
    if (trouble) this.#retry = setTimeout(() => this.flush(), RETRY_MILLISECONDS);
    this.onTrouble(trouble && `Your last change is not kept yet: ${trouble}`);
    return !trouble;
  }

  /** `base` is the value that the page has built on. Until it catches up, the server's may differ. */
  async #send(path, waiting) {
    const [{ change, merge }, known] = [waiting, this.#stored.get(path)];
    const value = known.base === known.value ? change.value : merge(known.base, change.value, known.value);
    const body = JSON.stringify({ ...change, value, revision: known.revision });
    try {
      const { revision, before, after } = await askJson(path, { method: "PUT", body });
      this.#stored.set(path, { base: change.value, value, revision });
      if (this.state === before) this.state = after;
      if (this.#waiting.get(path) === waiting) this.#waiting.delete(path);
    } catch (error) {
      if (error.cause !== CONFLICT) throw error;
      this.#stored.set(path, { ...JSON.parse(error.message), base: known.base });
      await this.#send(path, waiting);
    }
  }
}
