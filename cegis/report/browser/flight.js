// One pilot who holds the inputs at their limits, flown with the filter and without it.

const ALONE = "#d7191c", FILTERED = "#14508c", LONGEST = 600, PILOTS = 24;
const UNCHANGED = 0, OUTSIDE = 3;  // statuses of the filter

function generator(seed) {
  let state = 1 + seed * 7919 % 2147483646;
  const next = () => (state = state * 48271 % 2147483647) / 2147483647;
  for (let k = 0; k < 4; k++) next();
  return next;
}

// A corner of the box for each step. The first is held longest, and the second is its opposite.
function spells(box, random, first, length) {
  const sides = [box.map(() => random() < 0.5)];
  sides.push(sides[0].map(side => !side));
  return step => {
    const spell = step < first ? 0 : 1 + Math.floor((step - first) / length);
    while (sides.length <= spell) sides.push(box.map(() => random() < 0.5));
    return box.map(({low, high}, k) => sides[spell][k] ? high : low);
  };
}

function pilotOf(data, seed, hold) {
  const errors = data.errors.map(size => ({low: -size, high: size}));
  return {
    wanted: spells(data.inputs, generator(3 * seed), hold, Math.ceil(hold / 2)),
    gust: spells(data.disturbances, generator(3 * seed + 1), 25, 15),
    error: spells(errors, generator(3 * seed + 2), 7, 5),
  };
}

function fateOf(data, run, x) {
  const kind = kindOf(run, x);
  if (kind & UNASSUMED) return "breaks the assumption";
  if (kind & UNSAFE) return "is unsafe";
  const slack = ({low, high}) => 1e-12 * (high - low);
  const left = data.states.find((s, k) => !(s.low - slack(s) <= x[k] && x[k] <= s.high + slack(s)));
  return left ? `leaves the range of ${left.name}` : null;
}

function* flown(data, run, start, pilot, steps, isFiltered) {
  const flight = {path: [start], wanted: [], applied: [], statuses: [], fate: null};
  let memory = data.programs.guard.arguments[2].map(() => 0);
  for (let step = 0; step < steps && !flight.fate; step++) {
    const x = flight.path[step], [wanted] = run.allowed(x, pilot.wanted(step)), error = pilot.error(step);
    let u = wanted, status = UNCHANGED;
    if (isFiltered) yield [u, [status], memory] = run.guard(x.map((v, k) => v + error[k]), wanted, memory);
    flight.wanted.push(wanted);
    flight.applied.push(u);
    flight.statuses.push(status);
    flight.path.push(run.step(x, u, pilot.gust(step))[0]);
    flight.fate = fateOf(data, run, flight.path[step + 1]);
  }
  return flight;
}

// The state that has gone furthest towards its limits when the flight ends.
function culprit(data, run, {path}) {
  const end = path.at(-1), before = path.at(-2), fate = fateOf(data, run, end);
  const far = data.states.map(({low, high}, k) => {
    const mends = fateOf(data, run, end.map((v, i) => i === k ? before[i] : v)) !== fate;
    return 100 * mends + Math.abs(end[k] - path[0][k]) / (high - low) || 0;
  });
  return far.indexOf(Math.max(...far));
}

// The value of that state at which the last step stops being allowed.
function limitOf(data, run, {path, fate}, axis) {
  if (!fate) return null;
  let [good, bad] = path.slice(-2);
  for (let k = 0; k < 30; k++) {
    const middle = good.map((v, i) => (v + bad[i]) / 2);
    fateOf(data, run, middle) ? bad = middle : good = middle;
  }
  return bad[axis];
}

function story(alone, filtered) {
  const told = ({fate, path}) => fate
    ? `${fate} at step ${path.length - 1}` : `stays within its limits for all ${path.length - 1} steps`;
  const count = test => filtered.statuses.filter(test).length;
  const unpromised = count(status => status >= OUTSIDE);
  return `Without the filter, the system ${told(alone)}. With the filter, it ${told(filtered)}. `
    + `The filter changes the pilot's input in ${count(status => status !== UNCHANGED)} of them.`
    + (unpromised ? ` In ${unpromised} it reports OUTSIDE: it promises nothing from there.` : "");
}

function spanning(range, values) {
  const finite = values.filter(Number.isFinite), room = 0.04 * (range.high - range.low);
  return {...range, low: Math.min(range.low, ...finite) - room, high: Math.max(range.high, ...finite) + room};
}

function drawFlight(data, {alone, filtered, axes, background, lost, limit}) {
  const flights = [[filtered, FILTERED], [alone, ALONE]], steps = filtered.path.length - 1;
  const range = axis => spanning(data.states[axis], flights.flatMap(([f]) => f.path.map(x => x[axis])));
  const draw = (plot, shown, place) => flights.forEach(([{path, fate}, colour]) => {
    const wraps = k => k > 0 && shown.some(axis => data.periodic.includes(axis)
      && Math.abs(path[k][axis] - path[k - 1][axis]) > (data.states[axis].high - data.states[axis].low) / 2);
    plot.line(path.flatMap((x, k) => wraps(k) ? [null, place(x, k)] : [place(x, k)]), colour);
    plot.mark(place(path[0], 0), "#1c1c1c");
    if (fate) plot.mark(place(path.at(-1), path.length - 1), colour, true);
  });
  byId("flight-plane").hidden = axes.length < 2;
  if (axes.length > 1) {
    const plot = new Plot(byId("flight-plane"), ...axes.map(range), 0.95);
    plot.image(background, ...axes.map(axis => data.states[axis]));
    draw(plot, axes, x => axes.map(axis => x[axis]));
  }
  const time = {name: "step", low: 0, high: Math.max(steps, alone.path.length - 1)};
  const chart = new Plot(byId("flight-state"), time, range(lost), 0.46);
  if (limit !== null) chart.line([[0, limit], [time.high, limit]], "#555", 1, [4, 4]);
  draw(chart, [lost], (x, k) => [k, x[lost]]);
  const changes = data.inputs.map(({low, high}, k) => filtered.applied
    .reduce((sum, u, step) => sum + Math.abs(u[k] - filtered.wanted[step][k]) / (high - low), 0));
  const input = Math.max(changes.indexOf(Math.max(...changes)), 0);
  const inputs = new Plot(byId("flight-input"), time, spanning(data.inputs[input], []), 0.46);
  const held = rows => rows.flatMap((u, step) => [[step, u[input]], [step + 1, u[input]]]);
  inputs.line(held(filtered.applied), FILTERED, 1.5);
  inputs.line(held(filtered.wanted), ALONE, 2, [5, 4]);
}

function fly(data, snapshot, state) {
  const work = worker(byId("flight-story"));
  let seed = 0, latest = null;

  function* flight(run, start) {
    let pilot, alone;
    for (const last = seed + PILOTS; seed < last && !alone?.fate?.match(/unsafe|range/);) {
      alone = yield* flown(data, run, start, pilotOf(data, ++seed, LONGEST), LONGEST, false);
      yield;
    }
    const hold = Math.min(Math.max(3 * alone.path.length, 60), LONGEST);
    pilot = pilotOf(data, seed, hold);
    const filtered = yield* flown(data, run, start, pilot, Math.min(3 * hold, LONGEST), true);
    const lost = culprit(data, run, alone), axes = data.map ?? data.pairs.find(pair => pair.includes(lost));
    let background;
    for (const found of pictures(data, run, start, axes, data.states.length === 2)) {
      background = found ?? background;
      yield;
    }
    drawFlight(data, latest = {alone, filtered, axes, background, lost, limit: limitOf(data, run, alone, lost)});
    byId("flight-story").textContent = story(alone, filtered);
  }

  (byId("fly").onclick = () => work(flight(snapshot(), [...state])))();
  addEventListener("resize", () => latest && drawFlight(data, latest));
}
