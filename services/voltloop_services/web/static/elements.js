"use strict";
// Building the page's elements. Strings only ever become text nodes, so a name is never markup.

const byId = (id) => document.getElementById(id);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function fillTable(table, header, rows, whenEmpty) {
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  if (!rows.length) return table.replaceChildren(element("caption", { className: "quiet" }, whenEmpty));
  table.replaceChildren(
    element("thead", {}, row("th", header)),
    element("tbody", {}, ...rows.map((cells) => row("td", cells))),
  );
}

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0, signDisplay: "negative" });
const TENTHS = new Intl.NumberFormat("en", { maximumFractionDigits: 1, signDisplay: "negative" });

/** A power or a count, with a decimal only where it is small. */
function figure(value) {
  if (value === null || value === undefined) return "–";
  return (Math.abs(value) < 10 ? TENTHS : WHOLE).format(value).replace("-", "−");
}

const shortName = (name) => name.slice(name.indexOf(".") + 1);
