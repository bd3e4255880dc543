// Sends the visitor's commands, and says what became of each.

import { Refusal, call } from "./api.js";
import { tell } from "./notice.js";
import { areBoardsUp, digitsOf, steeringFaults } from "./status.js";
import * as words from "./words.js";

const MEASURED_FOR_S = 30; // after which a reading is no news
const NOT_CONFIRMED = 504;
const NO_ANSWER = 503;

// Returns a test of whether the daemon and the pattern that serves are still those of a status.
function samePatternAs(then) {
  const digits = digitsOf(then);
  return (now) => now.uptime_s >= then.uptime_s && digitsOf(now) === digits;
}

// Returns the message for a command whose reply is a status. It follows the boards' confirmation.
function confirmation(what, then, aim) {
  const [more, isNear] = words.aimed(then);
  const isSamePattern = samePatternAs(then);
  return {
    text: `${what}: ${words.confirmation(then)}.${more}`,
    tone: then.confirmed && isNear ? "good" : "bad",
    aimed: then.confirmed && isNear ? aim : null,
    review(now) {
      const holds = now.held === then.held && (!then.held || isSamePattern(now));
      if (!holds) return { text: `${what}: that is over, since the surface has been changed.` };
      if (!then.held) return areBoardsUp(now) ? undefined : false;
      const isProbing = now.mode !== "held";
      if (!isProbing && now.confirmed !== then.confirmed) return confirmation(what, { ...then, ...now }, aim);
    },
  };
}

function measurement(power_dbm, then) {
  const isSamePattern = samePatternAs(then);
  const holds = (now) => isSamePattern(now) && areBoardsUp(now) && now.uptime_s < then.uptime_s + MEASURED_FOR_S;
  return { text: `Measured ${words.dbm(power_dbm)}.`, tone: "good", review: (now) => (holds(now) ? undefined : false) };
}

// Returns the message that waits for a round, and then tells of its end until another takes over.
function round(number) {
  const isOver = (now) => (now.sounding?.last?.round ?? 0) >= number;
  const ended = (then) => {
    const { last } = then.sounding;
    const holds = (now) => now.sounding?.round === last.round && !now.held && areBoardsUp(now) && now.decision_is_current >= then.decision_is_current;
    return { text: words.lastRound(last), tone: words.roundTone(last), review: (now) => (holds(now) ? undefined : false) };
  };
  const hasRestarted = (now) => (now.sounding?.round ?? 0) < number;
  return {
    text: `Round ${number} is under way…`,
    tone: "busy",
    review: (now) => (isOver(now) ? ended(now) : hasRestarted(now) ? false : undefined),
  };
}

export class Commands {
  // `page` has the newest `status`, and `show(status)` for a newer one.
  constructor(page) {
    this.page = page;
    this.queue = Promise.resolve();
    this.waiting = 0;
    this.given = 0;
    this.measuring = null; // it has the surface until it ends
  }

  // `send` returns the message for its result. Only the last command's is shown.
  async run(what, send) {
    const number = ++this.given;
    let message;
    try {
      message = await send();
    } catch (error) {
      message = await this.failure(what, error);
    }
    if (number === this.given) tell(message);
    this.page.redraw();
  }

  // Commands go one at a time, in the order in which they were given.
  enqueue(what, send) {
    tell({ text: `${what}…`, tone: "busy" });
    this.waiting += 1;
    this.queue = this.queue.then(() => this.run(what, send)).finally(() => (this.waiting -= 1));
    return this.queue;
  }

  async failure(what, error) {
    if (error.status === NOT_CONFIRMED) {
      const status = await this.ask("GET", "status").catch(() => null);
      if (status) return confirmation(what, status);
    }
    const text = `${what} failed: ${error instanceof Refusal ? error.message : "the server does not answer"}.`;
    const wasRefused = error instanceof Refusal && error.status < NO_ANSWER;
    if (wasRefused) return { text, tone: "bad" };
    // It is over once trouble has shown, and has gone again.
    let hasSeenTrouble = !(error instanceof Refusal) || this.page.isStale;
    let lastUptime = this.page.status.uptime_s;
    const review = (now) => {
      const hasFault = steeringFaults(now).length > 0;
      hasSeenTrouble ||= hasFault || this.page.isStale || now.uptime_s < lastUptime;
      lastUptime = now.uptime_s;
      return hasSeenTrouble && !hasFault ? false : undefined;
    };
    return { text, tone: "bad", review };
  }

  // Makes a request whose reply is a status, and shows that.
  async ask(method, path, body) {
    const status = { ...(await call(method, path, body)), time: this.page.status.time };
    this.page.show(status);
    return status;
  }

  // It does not wait for the others, since it is what stops a measurement.
  hold() {
    return this.run("Holding", async () => confirmation("Holding", await this.ask("POST", "hold")));
  }

  resume() {
    return this.enqueue("Resuming", async () => confirmation("Resuming", await this.ask("POST", "resume")));
  }

  // A new pattern is measured by itself, where there is a radio to do so.
  apply(what, method, path, body, aim = null) {
    return this.enqueue(what, async () => {
      const status = await this.ask(method, path, body());
      if (status.sounding?.has_radio && this.waiting === 1) this.measuring = call("POST", "measure").catch(() => {});
      return confirmation(what, status, aim);
    });
  }

  measure() {
    return this.enqueue("Measuring", async () => {
      await this.measuring;
      const { power_dbm } = await call("POST", "measure");
      return measurement(power_dbm, await this.ask("GET", "status"));
    });
  }

  // A hold ends with it, so that the daemon goes on to follow what the round finds.
  sound() {
    return this.enqueue("Starting a round", async () => {
      await this.measuring;
      await call("POST", "resume");
      const status = await this.ask("POST", "sound");
      return round(status.sounding.round);
    });
  }
}
