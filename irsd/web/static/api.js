// The server's API. A token is kept for this tab alone.

const RETRY_MS = 700;
const SILENCE_MS = 8000; // the server speaks several times a second

export class Refusal extends Error {
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

async function request(method, path, body, signal) {
  const token = sessionStorage.getItem("token");
  if (token && !/^[ -~]+$/.test(token)) throw new Refusal(401, "a token is plain ASCII"); // fetch would throw
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const reply = await fetch(`api/${path}`, { method, headers, signal, body: JSON.stringify(body) });
  if (!reply.ok) throw new Refusal(reply.status, (await reply.json()).reason);
  return reply;
}

export async function call(method, path, body) {
  return (await request(method, path, body)).json();
}

// An EventSource cannot send the token. A hidden tab lets go, since a browser has six connections:
// `lost` then gets null.
export async function follow({ opened, event, lost }) {
  let stop;
  document.addEventListener("visibilitychange", () => document.hidden && stop?.abort("hidden"));
  for (;; await new Promise((resolve) => setTimeout(resolve, RETRY_MS))) {
    if (document.hidden) continue;
    stop = new AbortController();
    let watchdog;
    try {
      const reply = await request("GET", "events?brief=true", undefined, stop.signal);
      const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
      opened();
      for (let text = ""; ;) {
        watchdog = setTimeout(() => stop.abort(), SILENCE_MS);
        const { value, done } = await reader.read();
        clearTimeout(watchdog);
        if (done) throw new Error("the server has stopped");
        const parts = (text + value).split("\n\n");
        text = parts.pop();
        for (const part of parts) event(JSON.parse(part.slice(part.indexOf("data: ") + 6)));
      }
    } catch (error) {
      clearTimeout(watchdog);
      stop.abort();
      lost(stop.signal.reason === "hidden" ? null : error);
    }
  }
}
