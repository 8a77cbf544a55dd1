"use strict";
// Draws the charts of a report.

JSON.parse(document.getElementById("figures").textContent).forEach((figure, k) => {
  drawChart(document.querySelectorAll(".chart")[k], figure.traces, figure.layout);
});
