// Keeps the picture of the beam, and the devices on it, up to date.

import { call } from "./api.js";
import { Beam } from "./beam.js";
import { $, setText } from "./dom.js";
import { aimedFrom } from "./notice.js";
import { digitsOf } from "./status.js";

const DIRECTIONS_EVERY_S = 0.7;
const REFUSED = 400;
const MOST_NAMED = 3;

export class Sky {
  constructor(page, commands) {
    this.page = page;
    this.source = localStorage.getItem("source") ?? "";
    this.shownFor = ""; // the question that the picture, or its refusal, answers
    this.isAsking = false;
    this.directionsAt = -Infinity;
    this.beam = new Beam($("beam"), {
      pointed: (azimuth, elevation) => setText($("direction"), `${azimuth}°, ${elevation}°`),
      aim: (to) => {
        const body = () => ({ from: $("source").value || $("source").placeholder, to });
        commands.apply(`Aiming at ${to[0]}°, ${to[1]}°`, "POST", "aim", body, { from: this.source, to });
      },
    });

    $("source").value = this.source;
    $("source").onchange = () => {
      this.source = $("source").value.trim();
      localStorage.setItem("source", this.source);
      if (page.status) this.update();
    };
    $("source").onkeydown = (event) => {
      if (event.key !== "Enter") return;
      $("source").onchange();
      $("beam").focus();
    };
  }

  get query() {
    return this.source ? `?from=${encodeURIComponent(this.source)}` : "";
  }

  draw() {
    this.beam.target = aimedFrom(this.source);
    this.beam.draw();
    const shown = this.beam.beam;
    if (!shown || !this.page.status) return;
    // The heading is of the pattern in the picture, which during turns may have gone already.
    const { served } = shown;
    const whom = served.length > MOST_NAMED ? `${served.length} devices` : served.join(", ");
    const when = shown.digits === digitsOf(this.page.status) ? "" : " a moment ago";
    setText($("beam-of"), $("beam").hidden ? "" : `${whom ? `for ${whom}` : ""}${when}`);
  }

  async update() {
    const { status } = this.page;
    const digits = digitsOf(status);
    const question = `${this.source} ${status.geometry_id} ${status.decision_is_current} ${digits}`;
    if (this.isAsking) return;
    this.isAsking = true;
    try {
      if (question !== this.shownFor) {
        this.shownFor = "";
        const reply = await call("GET", `beam${this.query}`);
        this.show(reply);
        if (reply.digits === digits) this.shownFor = question; // the server's view may be a moment older
      }
      if (!$("beam").hidden && Math.abs(status.time - this.directionsAt) > DIRECTIONS_EVERY_S) {
        this.directionsAt = status.time;
        const { devices } = await call("GET", `directions${this.query}`);
        this.beam.devices = Object.entries(devices).filter(([id, angles]) => angles && !status.missing.includes(id));
      }
    } catch (error) {
      if (error.status === REFUSED) this.refuse(error.message, question);
    }
    this.isAsking = false;
    this.draw();
  }

  show(reply) {
    if (!this.source) $("source").placeholder = `${reply.from[0]}°, ${reply.from[1]}°${reply.from[2] ? `, ${reply.from[2]} m` : ""}`;
    $("no-beam").hidden = true;
    $("beam").hidden = $("aiming").hidden = $("aim-hint").hidden = false;
    this.beam.show(reply);
  }

  refuse(reason, question) {
    // The server may not have read a new config yet, so a reason must come twice to stand.
    if (reason === this.refusal) this.shownFor = question;
    this.refusal = reason;
    setText($("no-beam"), `No beam: ${reason}.`);
    $("no-beam").hidden = false;
    $("beam").hidden = $("aim-hint").hidden = true;
    // Only a mistake in "Lit from" can be mended here.
    $("aiming").hidden = !reason.startsWith("from ");
  }
}
