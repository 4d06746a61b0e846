// This script picks from the data that Python has prepared, and draws it. The user's text only ever becomes
// text nodes: none of it is parsed as markup, and none is given to plotly, which would interpret it.
"use strict";

const PAGE_ROWS = 20,
  LINES = 150,
  LINES_UNDER_A_MAP = 12,
  MOST_PAIR_COLUMNS = 12,
  MOST_OPTIONS = 5000;
const ALARMS_WORDED = 3,
  SHORT_TITLE = 22;
const FOUND = 2,
  DEEPEST = 5; // The lightest shade of a discovery, and the deepest.
const tooltip = document.getElementById("tooltip");
const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const distinct = (values) => [...new Set(values)].sort((first, second) => first - second);
const count = (value) => value.toLocaleString("en");

function make(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== null) element.setAttribute(name, value);
  }
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

function fill(element, ...children) {
  element.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
  element.replaceChildren(...children.flat().filter(Boolean));
}

function number(value) {
  if (value === null) return "";
  const size = Math.abs(value);
  if (size >= 1e7 || (size < 1e-4 && size > 0)) return value.toExponential(2);
  return size >= 1000 ? count(Math.round(value)) : String(Number(value.toPrecision(3)));
}

const textOf = (column, row) =>
  column.labels ? column.labels[column.codes[row]] : number(column.values[row]);
const worded = (words, [a, b]) => words.replace(/\{([ab])\}/g, (_, side) => (side === "a" ? a : b));
const caption = (words) => words && make("p", { class: "caption" }, words);

function showTooltip(content, { clientX, clientY }) {
  fill(tooltip, content);
  tooltip.hidden = false;
  const { width, height } = tooltip.getBoundingClientRect();
  const top = clientY + 24 + height > innerHeight ? clientY - height - 24 : clientY + 24;
  tooltip.style.left = `${Math.max(4, Math.min(clientX + 12, innerWidth - width - 20))}px`;
  tooltip.style.top = `${Math.max(4, top)}px`;
}

function hideTooltip() {
  tooltip.hidden = true;
}

function chart(element, traces, { xaxis, yaxis, ...layout }, config = {}) {
  const axis = { gridcolor: "#eef0f2", zeroline: false, automargin: true, fixedrange: true };
  const plain = {
    margin: { l: 44, r: 8, t: 8, b: 24 },
    font: { family: "system-ui, sans-serif", size: 11, color: colour("ink") },
    showlegend: false,
    hovermode: "x unified",
    dragmode: false,
    xaxis: { ...axis, ...xaxis },
    yaxis: { ...axis, ...yaxis },
  };
  element.style.height = `${layout.height}px`;
  Plotly.react(
    element,
    traces,
    { ...plain, ...layout },
    { responsive: true, displayModeBar: false, ...config },
  );
}

// One section of the job, with what the reader has chosen in it.
class Explorer {
  constructor(tab, data) {
    Object.assign(this, {
      tab,
      data,
      subject: 0,
      row: null,
      page: 0,
      order: null,
      lines: data.map ? LINES_UNDER_A_MAP : LINES,
    });
    this.columns = [...data.keys, ...data.columns];
    this.everyRow = data.subject.map((_, row) => row);
    this.chosenKeys = data.keys.map(() => null);
    if (data.map && !data.card)
      data.map.keys.forEach((key, at) => (this.chosenKeys[key] = this.layers()[0].codes[at]));
    this.addControls();
    this.update();
  }

  part(selector) {
    return this.tab.querySelector(selector);
  }

  get names() {
    return this.data.subjects[this.subject];
  }

  hasChosenKeys(row) {
    return this.data.keys.every((key, at) => [null, key.codes[row]].includes(this.chosenKeys[at]));
  }

  isChosen(row) {
    return this.data.subject[row] === this.subject && this.hasChosenKeys(row);
  }

  addControls() {
    const controls = this.part(".controls");
    const menu = (title, options, choose) => {
      const select = make(
        "select",
        { "aria-label": title },
        options.map(([value, text]) => make("option", { value }, text)),
      );
      select.addEventListener("change", () => {
        choose(select.value === "" ? null : Number(select.value));
        this.page = 0;
        this.update();
      });
      controls.append(make("label", {}, make("span", {}, title), select));
      return select;
    };
    const pairs = this.data.subjects.map((names, at) => [at, names.join(" vs ")]);
    this.subjectMenu = menu(controls.dataset.subjectTitle, pairs, (at) => (this.subject = at));
    this.keyMenus = this.data.keys.map(
      (key, at) =>
        key.hasControl &&
        key.labels.length <= MOST_OPTIONS &&
        menu(key.title, [["", "All"], ...key.labels.entries()], (code) => (this.chosenKeys[at] = code)),
    );
    const alarmed = this.data.time?.alarmed ?? [];
    const showAlarm = (row) => row !== null && this.moveTo(row);
    this.alarmMenu =
      alarmed.length &&
      menu(
        "Alarms",
        [
          ["", "Choose one"],
          ...alarmed.map(([row, time]) => [
            row,
            `${time}: ${this.placeOf(row) || this.data.subjects[this.data.subject[row]].join(" vs ")}`,
          ]),
        ],
        showAlarm,
      );
    for (const button of this.tab.querySelectorAll("[data-subject]")) {
      button.addEventListener("click", () => {
        this.subject = Number(button.dataset.subject);
        this.update();
        controls.scrollIntoView({ block: "start" });
      });
    }
    const turnTo = (page) => () => {
      this.page = page();
      this.drawTable();
    };
    this.tab.querySelectorAll(".numbers input").forEach((input) =>
      input.addEventListener(
        "input",
        turnTo(() => 0),
      ),
    );
    this.part(".earlier").addEventListener(
      "click",
      turnTo(() => this.page - 1),
    );
    this.part(".later").addEventListener(
      "click",
      turnTo(() => this.page + 1),
    );
    this.part(".save").addEventListener("click", () => this.save());
  }

  // Keep to the same group where the new choices allow it, and else take the strongest evidence.
  update() {
    const { keys, strongestFirst } = this.data,
      before = this.row;
    const candidates = strongestFirst.filter((row) => this.isChosen(row));
    const isAlike = (row) =>
      keys.every((key, at) => this.chosenKeys[at] !== null || key.codes[row] === key.codes[before]);
    this.row = candidates.find(isAlike) ?? candidates[0] ?? null;
    this.subjectMenu.value = this.subject;
    this.keyMenus.forEach((menu, at) => menu && (menu.value = this.chosenKeys[at] ?? ""));
    if (this.data.card) this.drawScorecard();
    if (this.data.calibration && keys.length) this.drawPooled();
    this.drawTable();
    this.drawChosen();
  }

  moveTo(row) {
    this.row = row;
    this.subject = this.data.subject[row];
    this.chosenKeys = this.chosenKeys.map((code, at) =>
      code === null ? null : this.data.keys[at].codes[row],
    );
  }

  choose(row) {
    const isElsewhere = !this.isChosen(row),
      { area } = document.activeElement.closest("[data-area]")?.dataset ?? {};
    this.moveTo(row);
    if (isElsewhere) {
      this.update();
      this.part(`[data-area="${area}"] button[data-row="${row}"]`)?.focus({ preventScroll: true });
    } else this.drawChosen();
    const { top } = this.part(".detail").getBoundingClientRect();
    if (top < -100 || top > innerHeight - 200) this.part(".detail").scrollIntoView({ block: "start" });
  }

  drawChosen() {
    hideTooltip();
    for (const element of this.tab.querySelectorAll("[data-row]")) {
      element.classList.toggle("chosen", Number(element.dataset.row) === this.row);
    }
    if (this.alarmMenu)
      this.alarmMenu.value = this.data.time.alarmed.some(([row]) => row === this.row) ? this.row : "";
    if (this.data.map) this.drawMap();
    this.drawDetail();
  }

  standingOf(row) {
    const { marks, words, standing, subjects, subject } = this.data;
    return `${marks[standing[row]]} ${worded(words[standing[row]], subjects[subject[row]])}`.trim();
  }

  placeOf(row) {
    return this.data.keys.map((key) => `${key.title} ${textOf(key, row)}`).join(", ");
  }

  describe(row) {
    const { subjects, subject, shade, columns, keys, change, advice } = this.data,
      names = subjects[subject[row]];
    const facts = columns
      .filter((column) => column.fact && textOf(column, row))
      .map((column) =>
        make(
          "div",
          { class: worded(column.fact, names).length > SHORT_TITLE ? "wide" : null },
          make("dt", {}, worded(column.fact, names)),
          make("dd", {}, textOf(column, row)),
        ),
      );
    return [
      make("h2", {}, subjects[subject[row]].join(" vs "), keys.length > 0 && `: ${this.placeOf(row)}`),
      make("p", { class: "standing", "data-shade": shade[row] }, this.standingOf(row)),
      this.describeChange(change[row], names),
      advice && make("p", {}, textOf(advice, row)),
      make("dl", {}, facts),
    ];
  }

  describeChange(change, [a]) {
    const size = `${number(Math.abs(change))}% ${change < 0 ? "higher" : "lower"}`;
    return change !== null && make("p", {}, `The ${this.data.loss} of ${a} has been ${size}.`);
  }

  legend(names) {
    const swatch = ([shade, size]) => make("span", { "data-shade": shade }, size);
    const entries = this.data.legend.map(([words, shades]) =>
      make("li", {}, `${worded(words, names)} `, make("span", { class: "scale" }, shades.map(swatch))),
    );
    return make("ul", { class: "legend" }, entries);
  }

  drawScorecard() {
    const { card, keys, subjects, subject, partial } = this.data,
      element = this.part(".scorecard");
    const isByPair = card.column === null,
      hasEveryPair = isByPair && subjects.length > 1 && subjects.length <= MOST_PAIR_COLUMNS;
    const rows = this.everyRow.filter((row) => (hasEveryPair ? this.hasChosenKeys(row) : this.isChosen(row)));
    const anyNames = this.names.length > 1 ? ["the first model", "the second model"] : ["the model"];
    const names = hasEveryPair ? anyNames : this.names;
    const columnOf = (row) => (isByPair ? subject[row] : keys[card.column].codes[row]);
    const panelOf = (row) => (card.panel === null ? 0 : keys[card.panel].codes[row]);
    const heading = (column) => (isByPair ? subjects[column].join(" vs ") : keys[card.column].labels[column]);
    const everyLine = distinct(rows.map((row) => card.line[row])),
      lines = new Set(everyLine.slice(0, this.lines));
    const shown = rows.filter((row) => lines.has(card.line[row])),
      columns = distinct(shown.map(columnOf));
    const panels = distinct(shown.map(panelOf)).flatMap((panel) => {
      const inPanel = shown.filter((row) => panelOf(row) === panel);
      const cells = new Map(inPanel.map((row) => [`${card.line[row]} ${columnOf(row)}`, row]));
      const body = distinct(inPanel.map((row) => card.line[row])).map((line) =>
        make(
          "tr",
          {},
          make("th", { scope: "row" }, make("span", {}, card.lines[line])),
          columns.map((column) => make("td", {}, this.cell(cells.get(`${line} ${column}`)))),
        ),
      );
      const head = make(
        "tr",
        {},
        make("th", { class: "corner" }, isByPair ? card.lineTitle : `${keys[card.column].title} →`),
        columns.map((column) => make("th", { scope: "col" }, heading(column))),
      );
      const table = make(
        "table",
        { class: "board", onkeydown: moveInBoard },
        make("thead", {}, head),
        make("tbody", {}, body),
      );
      table.querySelector("button").tabIndex = 0;
      return [
        card.panel !== null && make("h3", {}, keys[card.panel].labels[panel]),
        make("div", { class: "scroll" }, table),
      ];
    });
    const showMore = () => {
      this.lines += LINES;
      this.drawScorecard();
      this.drawChosen();
      element.querySelector(".more, button").focus({ preventScroll: true });
    };
    const more = `${count(lines.size)} of ${count(everyLine.length)} rows are shown. Show more`;
    element.hidden = false;
    element.dataset.area = "scorecard";
    fill(
      element,
      make("h2", {}, worded(card.title, names)),
      partial && make("p", { class: "warning" }, partial),
      rows.length ? panels : caption("No row has these values."),
      lines.size < everyLine.length && make("button", { class: "more", onclick: showMore }, more),
      this.legend(names),
      caption(`${worded(card.caption, names)} Choose a cell to see more.`),
    );
  }

  cell(row) {
    if (row === undefined) return null;
    const { card, shade } = this.data,
      below = textOf(card.below, row);
    const show = ({ currentTarget }) => {
      const { left, bottom } = currentTarget.getBoundingClientRect();
      showTooltip(this.describe(row), { clientX: left, clientY: bottom - 16 });
    };
    return make(
      "button",
      {
        "data-row": row,
        "data-shade": shade[row],
        tabindex: -1,
        "aria-label": `${this.placeOf(row)}: ${textOf(card.text, row)}. ${this.standingOf(row)}`,
        onclick: () => this.choose(row),
        onmouseenter: show,
        onfocus: show,
        onmouseleave: hideTooltip,
        onblur: hideTooltip,
      },
      textOf(card.text, row),
      below && make("small", {}, below),
    );
  }

  layers() {
    return this.data.map.layers.filter((layer) => layer.subject === this.subject);
  }

  // Where a key is left at "All", the map follows the chosen row.
  chosenLayer() {
    const { map, keys } = this.data;
    const agrees = (layer, wanted) =>
      map.keys.every((key, at) => [null, layer.codes[at]].includes(wanted(key)));
    const allowed = this.layers().filter((layer) => agrees(layer, (key) => this.chosenKeys[key]));
    return allowed.find((layer) => agrees(layer, (key) => keys[key].codes[this.row])) ?? allowed[0];
  }

  describeCell(layer, cell) {
    const { places } = this.data.map,
      place = layer.place[cell],
      [a, b] = this.names;
    if (layer.row[cell] !== null && !(layer.groups?.[cell] > 1)) return this.describe(layer.row[cell]);
    const groups = layer.groups?.[cell] ?? 1;
    const found = () =>
      b === undefined
        ? `${layer.found_b[cell]} with predictable errors`
        : `${a} wins in ${layer.found_a[cell]}, ${b} in ${layer.found_b[cell]}`;
    const standing = worded(
      this.data.words[Math.max(-FOUND, Math.min(FOUND, layer.shade[cell]))],
      this.names,
    );
    return [
      make("h2", {}, `Latitude ${places.lat[place]}, longitude ${places.lon[place]}`),
      make("p", {}, groups > 1 ? `${count(groups)} groups: ${found()}.` : `${standing}.`),
      this.describeChange(layer.change[cell], this.names),
    ];
  }

  drawMap() {
    const { map, keys } = this.data,
      { west, east, south, north, stretch } = map.extent,
      layer = this.chosenLayer();
    const element = this.part(".map"),
      plot = this.part(".map .plot");
    const where = layer
      ? map.keys.map((key, at) => `${keys[key].title} ${keys[key].labels[layer.codes[at]]}`)
      : [];
    element.hidden = false;
    plot.hidden = !layer;
    this.part(".map h2").textContent = [worded(map.title, this.names), where.join(", ")]
      .filter(Boolean)
      .join(": ");
    const advice = `Choose a place to see more. Drag to zoom, and double-click to go back. ${map.caption}`;
    fill(
      this.part(".map .foot"),
      layer ? [this.legend(this.names), caption(advice)] : caption("No map is here for these values."),
    );
    if (!layer) return;
    const cells = new Map(layer.place.map((place, cell) => [place, cell]));
    const width = plot.clientWidth - 52,
      aspect = (stretch * (north - south)) / (east - west);
    const height = Math.max(160, Math.min(width * aspect, 560)),
      scale = Math.min(width, height / aspect) / (east - west);
    const marked = layer.place.filter((_, cell) => this.row !== null && layer.row[cell] === this.row);
    const at = (places) => ({
      x: places.map((place) => map.places.lon[place]),
      y: places.map((place) => map.places.lat[place]),
    });
    const coast = {
      x: map.coast[0],
      y: map.coast[1],
      mode: "lines",
      hoverinfo: "skip",
      line: { color: colour("ink"), width: 0.7 },
    };
    const ring = {
      ...at(marked),
      mode: "markers",
      hoverinfo: "skip",
      marker: { symbol: "circle-open", size: 20, color: colour("ink"), line: { width: 2 } },
    };
    const sizes = (zoom) =>
      layer.place.map((place) => Math.max(6, Math.min(15, 0.95 * zoom * scale * map.places.spacing[place])));
    const stations = () => ({
      ...at(layer.place),
      mode: "markers",
      hoverinfo: "none",
      marker: {
        size: sizes(1),
        opacity: 1,
        color: layer.shade.map((shade) => colour(`shade${shade}`)),
        line: { color: "#666", width: 0.5 },
        symbol: layer.shade.map((shade) =>
          Math.abs(shade) < FOUND ? "circle" : shade > 0 ? "triangle-up" : "triangle-down",
        ),
      },
    });
    const shades = Array.from({ length: 2 * DEEPEST + 1 }, (_, step) => [
      step / (2 * DEEPEST),
      colour(`shade${step - DEEPEST}`),
    ]);
    const filled = () => ({
      type: "heatmap",
      x: map.raster.x,
      y: map.raster.y,
      zmin: -DEEPEST,
      zmax: DEEPEST,
      colorscale: shades,
      showscale: false,
      z: map.raster.places.map((line) => line.map((place) => layer.shade[cells.get(place)] ?? null)),
      hoverinfo: "none",
      hoverongaps: false,
    });
    const axis = {
      fixedrange: false,
      showgrid: false,
      constrain: "domain",
      ticksuffix: "°",
      showline: true,
      mirror: true,
      linecolor: colour("line"),
    };
    chart(
      plot,
      [map.raster ? filled() : stations(), coast, ring],
      {
        height: height + 32,
        hovermode: "closest",
        dragmode: "zoom",
        uirevision: "map",
        xaxis: { ...axis, range: [west, east] },
        yaxis: { ...axis, range: [south, north], scaleanchor: "x", scaleratio: stretch },
      },
      { doubleClick: "reset", showTips: false },
    );
    const cellAt = ({ points: [{ pointNumber }] }) =>
      map.raster ? cells.get(map.raster.places[pointNumber[0]][pointNumber[1]]) : pointNumber;
    const resize = () => {
      const [low, high] = plot.layout.xaxis.range;
      if (!map.raster) Plotly.restyle(plot, { "marker.size": [sizes((east - west) / (high - low))] }, [0]);
    };
    const handlers = {
      plotly_hover: (event) =>
        cellAt(event) !== undefined && showTooltip(this.describeCell(layer, cellAt(event)), event.event),
      plotly_unhover: hideTooltip,
      plotly_relayout: resize,
      plotly_click: (event) => {
        const cell = cellAt(event);
        if (cell === undefined) return;
        if (layer.row[cell] !== null) return this.choose(layer.row[cell]);
        this.row = null;
        this.drawChosen();
        fill(
          this.part(".detail .head"),
          this.describeCell(layer, cell),
          caption("This place's row did not fit in the page."),
        );
      },
    };
    for (const [name, handler] of Object.entries(handlers)) {
      plot.removeAllListeners(name);
      plot.on(name, handler);
    }
    resize();
  }

  drawDetail() {
    const { time, calibration } = this.data,
      body = this.part(".detail .body"),
      row = this.row;
    fill(
      this.part(".detail .head"),
      row === null ? caption("No row in this page has these values.") : this.describe(row),
    );
    fill(body);
    if (row === null || !time) return;
    if (calibration) this.addCalibration(body, calibration.own[row]);
    if (time.paths[row]) return this.addPath(body, time.paths[row]);
    body.append(
      make("p", { class: "how" }, time.absent),
      ...(time.alarms[row] ?? []).map((words) => make("p", { class: "alarm" }, words)),
    );
  }

  addPlot(parent, kind, title, words) {
    const plot = make("div", { class: `plot ${kind}`, role: "img", "aria-label": `${title}. ${words}` });
    parent.append(make("h3", {}, title), plot, caption(words));
    return plot;
  }

  addPath(body, path) {
    const { time, keys, measures, measureKey } = this.data,
      x = path.x.map((at) => time.x[at]),
      [a, b] = this.names;
    const line = (name, y, style, more) => ({
      name,
      x,
      y,
      mode: x.length > 1 ? "lines" : "markers",
      line: style,
      ...more,
    });
    const level = (y, dash) => ({
      type: "line",
      xref: "paper",
      x0: 0,
      x1: 1,
      y0: y,
      y1: y,
      line: { width: 1, dash, color: colour("muted") },
    });
    const events = path.events.map(({ x: at, kind }) => ({
      type: "line",
      name: kind,
      yref: "paper",
      y0: 0,
      y1: 1,
      x0: at,
      x1: at,
      line: {
        width: 1.5,
        dash: kind === "alarm" ? "solid" : "dot",
        color: colour(kind === "alarm" ? "alarm" : "ink"),
      },
    }));
    if (path.advantage) {
      const measure = measures[measureKey === null ? 0 : keys[measureKey].codes[this.row]];
      const hasBand = path.upper.some((value) => value !== null),
        hasFloor = path.lower.some((value) => value !== null);
      const band = hasBand
        ? ` The band is the ${time.band}: it holds the true average advantage at all times at once.`
        : "";
      const plot = this.addPlot(
        body,
        "advantage",
        `The ${measure} so far, by ${time.along}`,
        `Above 0 favours ${a}, and below 0 ${b}.${band}`,
      );
      // Plotly would fill straight across the first rounds, where there may be no interval yet.
      const start = path.upper.findIndex((value) => value !== null);
      const edge = (name, y, more) =>
        line(name, y.slice(start), { width: 0.5, color: "#8c959f" }, { x: x.slice(start), ...more });
      chart(
        plot,
        [
          edge(
            "lower",
            hasFloor ? path.lower : path.upper.map((value) => (value === null ? null : path.limits[0])),
            hasFloor ? {} : { hoverinfo: "skip" },
          ),
          edge("upper", path.upper, { fill: "tonexty", fillcolor: "rgba(110, 125, 140, 0.22)" }),
          line("advantage", path.advantage, { width: 2, color: colour("ink") }),
        ],
        { height: 220, yaxis: { range: path.limits }, shapes: [level(0, "solid"), ...events] },
      );
    }
    const isWorded = (event, at) => event.kind !== "alarm" || at >= path.events.length - ALARMS_WORDED;
    for (const { kind, words } of path.events.filter(isWorded)) {
      body.append(
        make(
          "p",
          { class: kind === "alarm" ? "alarm" : "caption" },
          `${words} See the ${kind === "alarm" ? "red" : "dotted"} line.`,
        ),
      );
    }
    const words = path.evidence_b
      ? `Solid blue is for ${a}, and dashed orange for ${b}. Above the level line, it decides alone.`
      : "This is the evidence for predictable errors.";
    const evidence = (name, powers, shade, dash) =>
      powers &&
      line(
        name,
        powers.map((power) => 10 ** Math.min(power, 300)),
        { width: 1.8, dash, color: colour(`shade${shade}`) },
        { hovertemplate: "%{y:.3g}" },
      );
    chart(
      this.addPlot(body, "evidence", "The evidence, as an e-value", `${words} Evidence can also fall.`),
      [
        evidence("e-value", path.evidence_a, path.evidence_b ? DEEPEST : -DEEPEST),
        evidence("e-value", path.evidence_b, -DEEPEST, "dash"),
      ].filter(Boolean),
      {
        height: 140,
        yaxis: {
          type: "log",
          exponentformat: "power",
          dtick: Math.ceil(Math.max(1, ...path.evidence_a, ...(path.evidence_b ?? [])) / 4),
        },
        shapes: [...(path.level === null ? [] : [level(10 ** path.level, "dot")]), ...events],
      },
    );
  }

  addCalibration(parent, { diagram, features } = {}) {
    if (diagram) {
      const [across, up] = this.data.calibration.axes,
        unit = (text) => ({ range: [-0.03, 1.03], title: { text, standoff: 4 } });
      const words =
        "A calibrated forecast stays near the dashed line. This describes the record, and is no test: errors that cancel do not show.";
      const shares = diagram.share[0] === null ? "" : " Larger points hold more of the forecasts.";
      chart(
        this.addPlot(parent, "reliability", "Reliability", words + shares),
        [
          {
            x: diagram.stated,
            y: diagram.observed,
            mode: "lines+markers",
            hovertemplate: "%{x:.3f}, %{y:.3f}<extra></extra>",
            line: { color: colour("accent") },
            marker: { opacity: 1, size: diagram.share.map((share) => 5 + 18 * Math.sqrt(share ?? 0)) },
          },
          {
            x: [0, 1],
            y: [0, 1],
            mode: "lines",
            hoverinfo: "skip",
            line: { dash: "dash", width: 1, color: colour("muted") },
          },
        ],
        {
          height: 300,
          hovermode: "closest",
          xaxis: { ...unit(across), constrain: "domain" },
          yaxis: { ...unit(up), scaleanchor: "x", constrain: "domain" },
        },
      );
    }
    if (!features) return;
    const longest = Math.max(2, ...features.map((feature) => feature.evidence));
    parent.append(
      make("h3", {}, "Evidence by feature"),
      ...features.map(({ name, evidence, direction }) =>
        make(
          "div",
          { class: "feature" },
          `${name}: e-value ${number(10 ** Math.min(evidence, 300))}`,
          direction !== null && `. It exposes the model: ${direction}.`,
          make("div", {
            "data-shade": direction === null ? 0 : -3,
            style: `width: ${(100 * Math.max(evidence, 0)) / longest}%`,
          }),
        ),
      ),
    );
  }

  drawPooled() {
    const element = this.part(".pooled");
    element.hidden = false;
    fill(
      element,
      make("h2", {}, `${this.names[0]}, over all groups`),
      caption(
        "Groups can err in opposite ways, so look at single ones too. A feature's e-value is their mean, and its direction that of the strongest.",
      ),
    );
    this.addCalibration(element, this.data.calibration.pooled[this.subject]);
  }

  found() {
    const words = this.part("[type=search]").value.toLowerCase().split(/\s+/).filter(Boolean);
    const searched = (row) =>
      [this.standingOf(row), ...this.columns.map((column) => textOf(column, row))].join("\n").toLowerCase();
    if (words.length) this.texts ??= this.everyRow.map(searched);
    const matching = this.everyRow.filter((row) => words.every((word) => this.texts[row].includes(word)));
    const rows = this.part("[type=checkbox]").checked
      ? matching.filter((row) => this.isChosen(row))
      : [...matching];
    if (this.order) {
      const { column, sign } = this.order,
        values = column.codes ?? column.values;
      const isEmpty = (row) => values[row] === null || column.labels?.[values[row]] === "";
      rows.sort(
        (first, second) => isEmpty(first) - isEmpty(second) || sign * (values[first] - values[second]),
      );
    }
    return { rows, elsewhere: matching.length - rows.length };
  }

  drawTable() {
    const { rows, elsewhere } = this.found(),
      first = this.page * PAGE_ROWS,
      shown = rows.slice(first, first + PAGE_ROWS);
    const { marks, standing, shade, partial } = this.data,
      element = this.part(".rows");
    const kind = (column) => (column.labels ? "text" : null);
    const head = this.columns.map((column, at) => {
      const sign = this.order?.column === column ? this.order.sign : 0;
      const onclick = () => {
        Object.assign(this, { order: { column, sign: -sign || 1 }, page: 0 });
        this.drawTable();
        element.querySelectorAll("th button")[at].focus();
      };
      const sorted = sign ? (sign > 0 ? "ascending" : "descending") : null;
      return make(
        "th",
        { scope: "col", class: kind(column), "aria-sort": sorted },
        make("button", { onclick }, column.name),
      );
    });
    const body = shown.map((row) =>
      make(
        "tr",
        { "data-row": row, class: row === this.row ? "chosen" : null, onclick: () => this.choose(row) },
        make(
          "td",
          {},
          make(
            "button",
            {
              "data-row": row,
              "data-shade": shade[row],
              "aria-label": `Show ${this.placeOf(row)}: ${this.standingOf(row)}`,
            },
            marks[standing[row]] || "·",
          ),
        ),
        this.columns.map((column) => make("td", { class: kind(column) }, textOf(column, row))),
      ),
    );
    element.dataset.area = "table";
    fill(
      element,
      make("table", {}, make("thead", {}, make("tr", {}, make("td"), head)), make("tbody", {}, body)),
    );
    this.part("[role=status]").textContent = [
      rows.length
        ? `Rows ${count(first + 1)} to ${count(first + shown.length)} of ${count(rows.length)}.`
        : "No row matches.",
      elsewhere ? `${count(elsewhere)} more are outside what is chosen above.` : "",
      partial ?? "",
    ]
      .join(" ")
      .trim();
    this.part(".earlier").disabled = first === 0;
    this.part(".later").disabled = first + PAGE_ROWS >= rows.length;
  }

  save() {
    const quoted = (text) => (text === "" ? "" : `"${text.replaceAll('"', '""')}"`);
    const field = (column, row) =>
      column.labels ? quoted((column.saved ?? column.labels)[column.codes[row]]) : (column.values[row] ?? "");
    const lines = [
      this.columns.map((column) => quoted(column.savedName)),
      ...this.found().rows.map((row) => this.columns.map((column) => field(column, row))),
    ];
    // The byte order mark tells a spreadsheet that this is UTF-8.
    const file = new Blob(["\uFEFF", lines.map((line) => `${line.join(",")}\r\n`).join("")], {
      type: "text/csv",
    });
    make("a", { href: URL.createObjectURL(file), download: "results.csv" }).click();
  }
}

// A board is one stop for the Tab key, and the arrows move within it, over any empty cells.
function moveInBoard(event) {
  const step = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] }[event.key];
  if (!step) return;
  event.preventDefault();
  for (let cell = event.target.closest("td"); cell;) {
    cell = event.currentTarget.rows[cell.parentElement.rowIndex + step[0]]?.cells[cell.cellIndex + step[1]];
    const button = cell?.querySelector("button");
    if (!button) continue;
    event.currentTarget.querySelector("[tabindex='0']").tabIndex = -1;
    button.tabIndex = 0;
    return button.focus();
  }
}

function showTabs() {
  const tabs = [...document.querySelectorAll(".tab")],
    buttons = [...document.querySelectorAll("[role=tab]")],
    explored = new Set();
  const show = (chosen) => {
    tabs.forEach((tab, at) => (tab.hidden = at !== chosen));
    buttons.forEach((button, at) => {
      button.setAttribute("aria-selected", at === chosen);
      button.tabIndex = at === chosen ? 0 : -1;
    });
    const data = tabs[chosen].querySelector("script[type='application/json']");
    if (explored.has(chosen))
      tabs[chosen]
        .querySelectorAll(".js-plotly-plot:not([hidden])")
        .forEach((plot) => Plotly.Plots.resize(plot));
    else if (data) new Explorer(tabs[chosen], JSON.parse(data.textContent));
    explored.add(chosen);
  };
  buttons.forEach((button, at) => {
    tabs[at].setAttribute("role", "tabpanel");
    tabs[at].setAttribute("aria-label", button.textContent);
    button.addEventListener("click", () => show(at));
    button.addEventListener("keydown", ({ key }) => {
      const next = buttons.at(
        { ArrowLeft: at - 1, ArrowRight: (at + 1) % buttons.length, Home: 0, End: -1 }[key] ?? Infinity,
      );
      next?.focus();
      next?.click();
    });
  });
  show(0);
}

// Until plotly is unpacked, and wherever that fails, the page stays as it is without scripts.
async function start() {
  const packed = atob(document.getElementById("plotly").textContent),
    bytes = new Uint8Array(packed.length);
  for (let at = 0; at < packed.length; at++) bytes[at] = packed.charCodeAt(at);
  const library = await new Response(
    new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip")),
  ).text();
  document.head.append(make("script", {}, library));
  document.documentElement.classList.add("scripted");
  addEventListener("keydown", ({ key }) => key === "Escape" && hideTooltip());
  addEventListener("wheel", hideTooltip, { passive: true });
  showTabs();
}

start();
