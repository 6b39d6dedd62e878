// A figure over time, drawn at its true size in pixels so that its labels stay readable at any width.

const MARGIN = { left: 52, right: 8, top: 8, bottom: 20 };

// `points` and `marks` are {time, value, tip}, and a point may have an `error`. `failures` are {time, tip}.
function drawChart(id, { name, format, fromZero, empty, points, marks = [], failures = [] }) {
  const frame = byId(id);
  const { clientWidth: width, clientHeight: height } = frame;
  const [line, dots] = [points, marks].map((all) => all.filter(({ value }) => value !== null));
  const drawing = shape("svg", { width, height, role: "img", "aria-label": name });
  const label = (x, y, anchor, text) => shape("text", { x, y, "text-anchor": anchor }, text);
  const tip = (text) => shape("title", {}, text);
  if (!line.length && !dots.length) {
    drawing.append(label(width / 2, height / 2, "middle", empty));
    return fill(frame, drawing);
  }

  const times = [...points, ...dots].map(({ time }) => time);
  const [first, last] = [Math.min(...times), Math.max(...times)];
  const ticks = ticksFor([...settled(line), ...dots], fromZero);
  const [low, high] = [ticks[0], ticks.at(-1)];
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, height - MARGIN.bottom];
  const x = (time) => (left + (right - left) * (last > first ? (time - first) / (last - first) : 1)).toFixed(1);
  const y = (value) =>
    (bottom - (bottom - MARGIN.top) * Math.min(Math.max((value - low) / (high - low), 0), 1)).toFixed(1);
  const trace = (shift) => line.map(({ time, value, error = 0 }) => `${x(time)},${y(value + shift * error)}`);

  for (const value of ticks) {
    drawing.append(shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }));
    drawing.append(label(left - 6, Number(y(value)) + 4, "end", format(value)));
  }
  for (const { time, tip: text } of failures) {
    drawing.append(
      shape("line", { class: "failure", x1: x(time), x2: x(time), y1: MARGIN.top, y2: bottom }, tip(text)),
    );
  }
  if (line.some(({ error }) => error))
    drawing.append(shape("polygon", { points: [...trace(1), ...trace(-1).reverse()].join(" ") }));
  drawing.append(shape("polyline", { points: trace(0).join(" ") }));
  const r = line.length > 30 ? 1.2 : 2.2;
  drawing.append(...line.map((point) => shape("circle", { cx: x(point.time), cy: y(point.value), r }, tip(point.tip))));
  drawing.append(
    ...dots.map((dot) => shape("path", { d: `M${x(dot.time)},${y(dot.value)}m-5,0l5,-5l5,5l-5,5z` }, tip(dot.tip))),
  );
  if (last > first) drawing.append(label(left, height - 4, "start", clock(first)));
  drawing.append(label(right, height - 4, "end", clock(last)));
  fill(frame, drawing);
}

// The scale has room for every value, but only for the latest error: a running mean starts out very unsure.
function settled(line) {
  const { value, error = 0 } = line.at(-1) ?? {};
  return line.length ? [...line, { value: value - error }, { value: value + error }] : [];
}

// Three or four round values that enclose the points.
function ticksFor(points, fromZero) {
  const values = points.map(({ value }) => value);
  const [low, high] = [fromZero ? 0 : Math.min(...values), Math.max(...values, fromZero ? 2 : -Infinity)];
  const extent = Math.max(high - low, 0.03 * Math.abs(high)) || 1;
  const decade = 10 ** Math.floor(Math.log10(extent / 2));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= extent / 2.5);
  const start = Math.floor(low / step);
  const steps = Math.max(2, Math.ceil(high / step) - start);
  return Array.from({ length: steps + 1 }, (_, at) => Number(((start + at) * step).toPrecision(10)) || 0);
}
