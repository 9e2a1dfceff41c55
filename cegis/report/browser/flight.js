// One pilot who holds the inputs at their limits, flown with the filter and without it.

const ALONE = "#d7191c", FILTERED = "#14508c", LONGEST = 600, PILOTS = 24;
const UNCHANGED = 0, OUTSIDE = 3;  // statuses of the filter

function generator(seed) {
  let state = 1 + seed * 7919 % 2147483646;
  const next = () => (state = state * 48271 % 2147483647) / 2147483647;
  for (let k = 0; k < 4; k++) next();
  return next;
}

// A point of the box for each step, with each entry at one of these shares of its range. The first
// is held longest, and the second is its opposite.
function spells(box, random, first, length, shares = [0, 1]) {
  const drawn = () => box.map(() => shares[Math.floor(random() * shares.length)]), held = [drawn()];
  held.push(held[0].map(share => 1 - share));
  return step => {
    const spell = step < first ? 0 : 1 + Math.floor((step - first) / length);
    while (held.length <= spell) held.push(drawn());
    return box.map(({low, high}, k) => low * (1 - held[spell][k]) + high * held[spell][k]);
  };
}

function pilotOf(data, seed, hold) {
  const errors = data.errors.map(size => ({low: -size, high: size}));
  const shares = data.map ? [0, 0.5, 1] : [0, 1];  // a wheel at its limit only goes round in circles
  return {
    wanted: spells(data.inputs, generator(3 * seed), hold, Math.ceil(hold / 2), shares),
    gust: spells(data.disturbances, generator(3 * seed + 1), 25, 15),
    error: spells(errors, generator(3 * seed + 2), 7, 5),
  };
}

// With `axes`, only those states must keep to their ranges.
function fateOf(data, run, x, axes = null) {
  const kind = kindOf(run, x);
  if (kind & UNASSUMED) return "breaks the assumption";
  if (kind & UNSAFE) return "is unsafe";
  const slack = ({low, high}) => 1e-12 * (high - low);
  const left = data.states.find((s, k) => (!axes || axes.includes(k))
    && !(s.low - slack(s) <= x[k] && x[k] <= s.high + slack(s)));
  return left ? `leaves the range of ${left.name}` : null;
}

// `fate` is the first thing that goes wrong, at step `lostAt`. On a map it flies on until it crashes.
function* flown(data, run, start, pilot, steps, isFiltered) {
  const flight = {path: [start], wanted: [], applied: [], statuses: [], fate: null, crash: null};
  let memory = data.programs.guard.arguments[2].map(() => 0);
  for (let step = 0; step < steps && !flight.crash; step++) {
    const x = flight.path[step], [wanted] = run.allowed(x, pilot.wanted(step)), error = pilot.error(step);
    let u = wanted, status = UNCHANGED;
    if (isFiltered) yield [u, [status], memory] = run.guard(x.map((v, k) => v + error[k]), wanted, memory);
    const gust = pilot.gust(step), opposite = gust.map((w, k) => data.disturbances[k].low + data.disturbances[k].high - w);
    let [next] = run.step(x, u, gust);
    if (kindOf(run, next) & UNASSUMED) [next] = run.step(x, u, opposite);  // which would end the promise
    flight.wanted.push(wanted);
    flight.applied.push(u);
    flight.statuses.push(status);
    flight.path.push(next);
    if (!flight.fate) Object.assign(flight, {fate: fateOf(data, run, next), lostAt: step + 1});
    flight.crash = fateOf(data, run, next, data.map);
  }
  return flight;
}

// The state that has gone furthest towards its limits when the flight ends.
function culprit(data, run, {path, lostAt}) {
  const end = path[lostAt], before = path[lostAt - 1], fate = fateOf(data, run, end);
  const far = data.states.map(({low, high}, k) => {
    const mends = fateOf(data, run, end.map((v, i) => i === k ? before[i] : v)) !== fate;
    return 100 * mends + Math.abs(end[k] - path[0][k]) / (high - low) || 0;
  });
  return far.indexOf(Math.max(...far));
}

// The value of that state at which the last step stops being allowed.
function limitOf(data, run, {path, fate, lostAt}, axis) {
  if (!fate) return null;
  let [good, bad] = path.slice(lostAt - 1);
  for (let k = 0; k < 30; k++) {
    const middle = good.map((v, i) => (v + bad[i]) / 2);
    fateOf(data, run, middle) ? bad = middle : good = middle;
  }
  return bad[axis];
}

function story(alone, filtered) {
  const told = ({fate, lostAt, crash, path}) => !fate ? `stays within its limits for all ${lostAt} steps`
    : `${fate} at step ${lostAt}` + (crash && crash !== fate ? `, and ${crash} at step ${path.length - 1}` : "");
  const count = test => filtered.statuses.filter(test).length;
  const unpromised = count(status => status >= OUTSIDE);
  return `Without the filter, the system ${told(alone)}. With the filter, it ${told(filtered)}. `
    + `The filter changes the pilot's input in ${count(status => status !== UNCHANGED)} steps.`
    + (unpromised ? ` In ${unpromised} it reports OUTSIDE: it promises nothing from there.` : "");
}

function spanning(range, values) {
  const finite = values.filter(Number.isFinite), room = 0.04 * (range.high - range.low);
  return {...range, low: Math.min(range.low, ...finite) - room, high: Math.max(range.high, ...finite) + room};
}

function drawFlight(data, {alone, filtered, axes, background, lost, limit}) {
  const flights = [[filtered, FILTERED], [alone, ALONE]], steps = filtered.path.length - 1;
  const range = axis => spanning(data.states[axis], flights
    .flatMap(([f]) => f.path.slice(0, data.map?.includes(axis) ? undefined : f.lostAt + 1).map(x => x[axis])));
  const draw = (plot, shown, place) => flights.forEach(([{path: whole, fate, lostAt}, colour]) => {
    const path = shown === data.map ? whole : whole.slice(0, lostAt + 1);
    const wraps = k => k > 0 && shown.some(axis => data.periodic.includes(axis)
      && Math.abs(path[k][axis] - path[k - 1][axis]) > (data.states[axis].high - data.states[axis].low) / 2);
    plot.line(path.flatMap((x, k) => wraps(k) ? [null, place(x, k)] : [place(x, k)]), colour);
    plot.mark(place(path[0], 0), "#1c1c1c");
    if (fate) plot.mark(place(path.at(-1), path.length - 1), colour, true);
  });
  byId("flight-plane").hidden = axes.length < 2;
  if (axes.length > 1) {
    const plot = new Plot(byId("flight-plane"), ...axes.map(range), 1);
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
    const wanted = data.map ? /unsafe/ : /unsafe|range/;
    let alone, chosen;
    for (const last = seed + PILOTS; seed < last && !alone?.crash?.match(wanted);) {
      const tried = yield* flown(data, run, start, pilotOf(data, ++seed, LONGEST), LONGEST, false);
      if (!alone?.fate || tried.crash?.match(wanted)) [alone, chosen] = [tried, seed];
      yield;
    }
    // The first spell outlasts that flight, so both flights have the same pilot.
    const hold = Math.min(Math.max(3 * alone.path.length, 60), LONGEST), pilot = pilotOf(data, chosen, hold);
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
