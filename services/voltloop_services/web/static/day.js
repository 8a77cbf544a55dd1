"use strict";
// The day so far, as small charts on one time axis. Runs differ in their dashes as well as their colours.

const RUN_LOOKS = {
  voltloop: { color: COLOURS.blue, dash: "solid" },
  estimate: { color: COLOURS.blue, dash: "solid" },
  local: { color: "#6b7785", dash: "dot" },
  ieee1547: { color: "#c98400", dash: "dash" },
};
const CSS_DASHES = { solid: "solid", dot: "dotted", dash: "dashed" };

class DayCharts {
  constructor(feeder) {
    this.feeder = feeder;
    this.charts = new Map();
  }

  /** `cursor` is the time to mark, in a report. */
  show(day, cursor) {
    const { history } = day;
    byId("day-note").textContent = day.runs ? "true voltages, with the same load and sun in each run" : "from the estimates";
    const panels = [...this.voltagePanels(day), this.solarPanel(history), ...this.effortPanels(day)].filter(Boolean);
    const range = day.span?.[0] === day.span?.[1] ? undefined : day.span;
    const marks = cursor ? [{ type: "line", x0: cursor, x1: cursor, yref: "paper", y0: 0, y1: 1, line: { color: INK, width: 1 } }] : [];
    return Promise.all(panels.map(({ title, keys = [], traces, yaxis, shapes = [] }) => drawChart(
      this.chart(title, keys),
      traces.map((trace) => ({ x: history.time, mode: "lines", ...trace })),
      {
        xaxis: { type: "date", range, nticks: 5, tickfont: { size: 11 }, automargin: false, hoverformat: "%Y-%m-%d %H:%M:%S", tickformatstops: TIME_TICKS },
        yaxis: { nticks: 5, fixedrange: true, tickfont: { size: 11 }, automargin: false, ...yaxis },
        margin: { l: 40, r: 6, t: 6, b: 22 },
        shapes: [...shapes, ...marks],
        showlegend: false,
        hovermode: "x unified",
      },
    )));
  }

  chart(title, keys) {
    if (!this.charts.has(title)) {
      const stroke = ({ color, dash = "solid" }) => element("i", { className: "stroke", style: `color: ${color}; border-top-style: ${CSS_DASHES[dash]}` });
      const legend = keys.map(([name, look]) => element("span", {}, look ? stroke(look) : "", name));
      const chart = element("div");
      byId("day").append(element("div", { className: "panel" }, element("h3", {}, title, ...legend), chart));
      this.charts.set(title, chart);
    }
    return this.charts.get(title);
  }

  voltagePanels({ history, runs = { estimate: "Voltage" } }) {
    const { feeder } = this;
    const extremes = (run) => [history[`${run}_min`] ?? [], history[`${run}_max`] ?? []];
    const yaxis = { ...voltageAxis(feeder, ...Object.keys(runs).flatMap(extremes)), hoverformat: ".4f" };
    return Object.entries(runs).map(([run, title]) => {
      const [lowest, highest] = extremes(run);
      const line = { color: RUN_LOOKS[run].color, width: 1 };
      return {
        title, yaxis, keys: [["lowest to highest node, pu"]], shapes: limitShapes(feeder),
        traces: [
          { name: "Lowest", y: lowest, line },
          { name: "Highest", y: highest, line, fill: "tonexty", fillcolor: `${line.color}30` },
        ],
      };
    });
  }

  solarPanel(history) {
    if (!history.p_kw) return null;
    const looks = { available: { color: "#c9d1d9" }, made: { color: COLOURS.orange }, reactive: { color: COLOURS.green } };
    return {
      title: "Solar",
      keys: [["available", looks.available], ["kW", looks.made], ["kvar", looks.reactive]],
      yaxis: { tickformat: "~s", hoverformat: ",.0f", zeroline: true, zerolinecolor: "#c9d1d9" },
      traces: [
        { name: "Available kW", y: history.available_kw, line: { ...looks.available, width: 1 } },
        { name: "Produced kW", y: history.p_kw, line: { ...looks.made, width: 1 }, fill: "tozeroy", fillcolor: `${COLOURS.orange}30` },
        { name: "Injected kvar", y: history.q_kvar, line: { ...looks.reactive, width: 0.9 } },
      ],
    };
  }

  /** Each run's running totals or, without baselines, where the taps have stood. */
  effortPanels({ history, runs }) {
    const yaxis = { rangemode: "tozero", tickformat: "~s", hoverformat: ",.0f" };
    if (!runs) {
      const taps = Object.keys(history).filter((name) => name.startsWith("tap:"));
      const trace = (name) => ({ name: chartText(shortName(name)), y: history[name], line: { shape: "hv", width: 1.4 } });
      return taps.length ? [{ title: "Taps", keys: [["steps from neutral"]], yaxis: { tickformat: "d" }, traces: taps.map(trace) }] : [];
    }
    return [["violations", "Node-minutes outside limits"], ["taps", "Tap steps"]].map(([measure, title]) => {
      const series = (run) => history[`${run}_${measure}`] ?? [];
      const most = Math.max(4, ...Object.keys(runs).map((run) => series(run).at(-1) ?? 0));
      return {
        title,
        yaxis: { ...yaxis, range: [-0.03 * most, 1.06 * most] },
        keys: measure === "taps" ? Object.entries(runs).filter(([run]) => run !== "voltloop").map(([run, name]) => [name, RUN_LOOKS[run]]) : [],
        traces: Object.entries(runs).reverse().map(([run, name]) => ({ name, y: series(run), line: { ...RUN_LOOKS[run], width: run === "voltloop" ? 2.2 : 1.6 } })),
      };
    });
  }
}

const TIME_TICKS = [
  { dtickrange: [null, 59e3], value: "%H:%M:%S" },
  { dtickrange: [59e3, 86e6], value: "%H:%M" },
  { dtickrange: [86e6, null], value: "%e %b" },
];
