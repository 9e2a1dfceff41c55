// Two states on the axes, and a slider for every state.

const byId = id => document.getElementById(id);

function element(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function kindOf(run, x) {
  return run.kinds(x).reduce((bits, [holds], k) => bits | holds << k, 0);
}

// Yields a picture of the plane through `state` whenever there is a finer one.
function* pictures(data, run, state, axes, withSet) {
  const test = measure => {
    const seen = new Map();  // with one state, all rows are the same
    return (i, j) => {
      const x = [...state];
      axes.forEach((axis, k) => {
        const {low, high} = data.states[axis];
        x[axis] = Math.min(low + (high - low) * [i, j][k] / CELLS, high);
      });
      if (axes.length > 1) return measure(x);
      return seen.get(i) ?? seen.set(i, measure(x)).get(i);
    };
  };
  const {colours} = data, kinds = new Field(test(x => kindOf(run, x)), 4);
  yield* kinds.begin();
  while (kinds.step > 1) yield* kinds.refine();
  const layer = (bit, colour, alpha, edge) => ({field: kinds, bit, colour, alpha, edge});
  const outside = [layer(UNASSUMED, colours.unassumed, 1), layer(UNSAFE, colours.unsafe, 0.55)];
  const safe = layer(SAFE, colours.safe, 0.3);
  if (!withSet) return yield painted(outside);
  if (!data.hasBackup) return yield painted([...outside, layer(HOME, colours.set, 1, colours.edge), safe]);
  const sure = data.isHomePlaced ? 0 : HOME;  // a placed home needs room round it, which a tube tests
  const known = (i, j) => kinds.value(i, j) & (UNSAFE | UNASSUMED) ? 0 : kinds.value(i, j) & sure ? 1 : null;
  const contains = test(x => run.contains(x)[0][0]), started = performance.now();
  const set = new Field((i, j) => known(i, j) ?? contains(i, j), 32);
  const whole = {field: set, bit: 1, colour: colours.set, alpha: 1, edge: colours.edge};
  yield* set.begin();
  while (set.step > (performance.now() - started < 700 ? 1 : 2)) {
    yield* set.refine(known);
    yield painted([whole, {...layer(HOME, colours.home, 0.85), isWithinFirst: true}, safe, ...outside]);
  }
}

function whereIs(data, run, x) {
  const kind = kindOf(run, x);
  if (kind & UNSAFE) return "unsafe";
  if (kind & UNASSUMED) return "against the assumption";
  if (!run.contains(x)[0][0]) return "outside the set";
  return kind & HOME && data.hasBackup ? "in the set, at home" : "in the set";
}

// Returns the marked state, which it keeps up to date.
function explore(data, snapshot, live) {
  const state = [...data.rest], canvas = byId("plane"), work = worker(canvas);
  let axes = [...data.pairs[0]], picture = null, plot = null;

  const choices = ["across", "up"].slice(0, axes.length).map((id, k) => {
    const choice = byId(id);
    data.states.forEach(({name}, value) => element(choice, "option", {textContent: name, value}));
    choice.onchange = () => {
      const axis = Number(choice.value);
      axes = axes.includes(axis) && axes[k] !== axis ? axes.reverse() : axes.map((a, i) => i === k ? axis : a);
      picture = null;
      compute();
    };
    return choice;
  });
  byId("axes").hidden = axes.length < 2;

  // Each returns a function that shows its value.
  const slide = (parent, values, changed) => (range, k) => {
    const {name, low, high} = range, row = element(parent, "label");
    element(row, "span", {textContent: name});
    const slider = element(row, "input", {type: "range", min: 0, max: 200}), output = element(row, "output");
    slider.oninput = () => {
      values[k] = Math.min(Math.max(Number(shortIn(range, low + (high - low) * slider.value / 200)), low), high);
      changed(k);
    };
    return () => {
      slider.value = 200 * (values[k] - low) / (high - low);
      slider.setAttribute("aria-valuetext", output.textContent = shortIn(range, values[k]));
    };
  };
  const sliders = [
    ...data.states.map(slide(byId("sliders"), state, axis => axes.includes(axis) ? show() : compute())),
    ...data.live.map(slide(byId("live"), live, compute)),
  ];
  byId("live").hidden = !live.length;

  function draw() {
    plot = new Plot(canvas, ...[0, 1].map(k => data.states[axes[k]]), 1);
    if (picture) plot.image(picture);
    plot.mark(axes.map(axis => state[axis]), "#1c1c1c");
  }

  function show() {
    choices.forEach((choice, k) => { choice.value = axes[k]; });
    sliders.forEach(update => update());
    byId("where").textContent = whereIs(data, snapshot(), state);
    draw();
  }

  function compute() {
    show();
    work(function* () {
      for (const found of pictures(data, snapshot(), [...state], [...axes], true)) {
        if (found) picture = found, draw();
        yield;
      }
    }());
  }

  canvas.onclick = event => {
    plot.at(event.offsetX, event.offsetY).forEach((value, k) => { state[axes[k]] = value; });
    show();
  };
  byId("to-rest").onclick = () => { Object.assign(state, data.rest); compute(); };
  addEventListener("resize", draw);
  compute();
  return state;
}
