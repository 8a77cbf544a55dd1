"use strict";
// Puts the page together, and feeds it from the server or from the moments that a report holds.

const LEAST_PAUSE_MS = 400;
const RETRY_MS = 1000;

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

function notify(text, isWarning = false) {
  Object.assign(byId("notice"), { textContent: text, className: isWarning ? "warning" : "" });
}

class Page {
  constructor(drawing) {
    this.feeder = new Feeder(drawing);
    this.map = new FeederMap(this.feeder);
    this.profile = new VoltageProfile(this.feeder);
    this.dayCharts = new DayCharts(this.feeder);
  }

  async show(day, moment, cursor) {
    const voltages = this.feeder.voltages(moment);
    Object.assign(byId("mode"), { textContent: day.mode, hidden: false });
    showHeadlines(this.feeder, moment, voltages);
    showScores(day);
    showDevices(moment);
    showAlarms(moment);
    this.map.show(moment, voltages);
    await this.profile.show(voltages);
    await pause(0); // lets the browser answer the reader in between
    if (day.history.time.length) await this.dayCharts.show(day, cursor);
    byId("clock").textContent = moment.time ?? "";
  }
}

function showRecording({ drawing, day, moments }) {
  const page = new Page(drawing);
  const slider = byId("slider");
  const solar = moments.map(({ inverters }) => inverters.reduce((sum, row) => sum + row[1], 0));
  slider.value = solar.indexOf(Math.max(...solar));
  let drawn = Promise.resolve();
  let shown = null;
  slider.oninput = () => {
    drawn = drawn.then(() => {
      if (shown === moments[slider.value]) return;
      shown = moments[slider.value];
      return page.show(day, shown, shown.time);
    });
  };
  slider.oninput();
}

/** The server's answer, once it gives one. */
async function ask(what, query) {
  for (;;) {
    try {
      const response = await fetch(`page/${what}?${new URLSearchParams(query)}`);
      const answer = response.ok ? await response.json() : { wait: await response.text() };
      if (!answer.wait) return answer;
      notify(answer.wait, !response.ok);
    } catch {
      notify("No connection: this is the last that was known", true);
    }
    await pause(RETRY_MS);
  }
}

/** Asks for the newest state when it has drawn the last, so a slow browser never falls behind. */
async function follow(feeder) {
  const drawing = await ask("drawing", { feeder });
  const page = new Page(drawing);
  let seen = "";
  for (;;) {
    const state = await ask("state", { feeder, seen });
    if (state.view !== drawing.view) return location.reload(); // the server started again
    const began = performance.now();
    if (state.moment) {
      await page.show(state.day, state.moment);
      page.isFinished = state.day.finished;
      seen = state.version;
    }
    if (page.isFinished) notify("The day is over");
    else notify(state.trouble || (state.silent_s ? `No estimate for ${figure(state.silent_s)} s` : ""), true);
    await pause(Math.max(LEAST_PAUSE_MS, 2 * (performance.now() - began)));
    while (document.hidden) await pause(LEAST_PAUSE_MS);
  }
}

const { feeder: feederName, recorded } = JSON.parse(byId("page-data").textContent);
byId("feeders")?.addEventListener("change", ({ target }) => {
  location.search = new URLSearchParams({ feeder: target.value });
});
if (recorded) showRecording(recorded);
else follow(feederName);
