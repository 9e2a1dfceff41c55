// Runs the instructions of assembly.py. `h` is the memory, `c` the code, and `p` the place in it.

function execute(h, c, p, functions) {
  for (;;) {
    const op = c[p], n = c[p + 1], to = c[p + 2], end = to + n;
    let t = to;
    p += 3;
    switch (op) {
      case 0: return;
      case 1: p = to; break;
      case 2: if (!h[n]) p = to; break;
      case 3: while (t < end) h[t++] = h[c[p++]]; break;
      case 4: for (; t < end; p++) h[t++] = h[c[p]] + h[c[p + n]]; p += n; break;
      case 5: for (; t < end; p++) h[t++] = h[c[p]] - h[c[p + n]]; p += n; break;
      case 6: for (; t < end; p++) h[t++] = h[c[p]] * h[c[p + n]]; p += n; break;
      case 7: for (; t < end; p++) h[t++] = h[c[p]] / h[c[p + n]]; p += n; break;
      case 8: for (; t < end; p++) h[t++] = Math.max(h[c[p]], h[c[p + n]]); p += n; break;
      case 9: for (; t < end; p++) h[t++] = Math.min(h[c[p]], h[c[p + n]]); p += n; break;
      case 10: while (t < end) h[t++] = Math.abs(h[c[p++]]); break;
      case 11: while (t < end) h[t++] = -h[c[p++]]; break;
      case 12: for (; t < end; p++) h[t++] = h[c[p]] < h[c[p + n]] ? 1 : 0; p += n; break;
      case 13: for (; t < end; p++) h[t++] = h[c[p]] <= h[c[p + n]] ? 1 : 0; p += n; break;
      case 14: for (; t < end; p++) h[t++] = h[c[p]] === h[c[p + n]] ? 1 : 0; p += n; break;
      case 15: for (; t < end; p++) h[t++] = h[c[p]] !== h[c[p + n]] ? 1 : 0; p += n; break;
      case 16: for (; t < end; p++) h[t++] = h[c[p]] & h[c[p + n]]; p += n; break;
      case 17: for (; t < end; p++) h[t++] = h[c[p]] | h[c[p + n]]; p += n; break;
      case 18: for (; t < end; p++) h[t++] = h[c[h[c[p]] ? p + 2 * n : p + n]]; p += 2 * n; break;
      case 19: for (; t < end; p++) h[t++] = Math.pow(h[c[p]], h[c[p + n]]); p += n; break;
      case 20: for (; t < end; p++) h[t++] = h[c[p]] % h[c[p + n]]; p += n; break;
      case 21: for (; t < end; p++) h[t++] = Math.atan2(h[c[p]], h[c[p + n]]); p += n; break;
      case 22: p = product(h, c, p, n, to); break;
      case 23: {  // lookup
        const size = c[p++], table = p + n;
        while (t < end) h[t++] = h[c[table + h[c[p++]]]];
        p += size;
        break;
      }
      case 24: for (; t < end; t++, p++) h[to + h[c[p]]] = h[c[p + n]]; p += n; break;  // store
      case 25: p = order(h, c, p, n, to); break;
      case 26: case 27: case 28: case 29: p = reduce(op, h, c, p, n, to); break;
      default: for (const f = functions[op - 30]; t < end; ) h[t++] = f(h[c[p++]]);
    }
  }
}

// A batch of matrix products. Both tables have the summed axis last.
function product(h, c, p, n, to) {
  const rows = c[p], columns = c[p + 1], length = c[p + 2], batch = n / (rows * columns) | 0;
  const left = p + 3, right = left + batch * rows * length;
  for (let row = 0; row < batch * rows; row++) {
    let b = right + (row / rows | 0) * columns * length;
    for (let column = 0; column < columns; column++) {
      let sum = 0;
      for (let a = left + row * length, last = a + length; a < last; ) sum += h[c[a++]] * h[c[b++]];
      h[to++] = sum;
    }
  }
  return right + batch * columns * length;
}

// For each row, the flat offsets of its entries in rising order. It is stable, with NaN last.
function order(h, c, p, n, to) {
  const length = c[p++];
  for (let i = 0; i < n; i++) {
    const value = h[c[p + i]];
    let j = i;
    for (; j % length && value === value && !(h[c[p + h[to + j - 1]]] <= value); j--) {
      h[to + j] = h[to + j - 1];
    }
    h[to + j] = i;
  }
  return p + n;
}

// For each row: its sum, its largest, its least, or the place of its first largest or first NaN.
function reduce(op, h, c, p, n, to) {
  const length = c[p++];
  for (let t = to; t < to + n; t++) {
    const last = p + length;
    let found = op === 27 ? -Infinity : op === 28 ? Infinity : 0;
    if (op === 26) while (p < last) found += h[c[p++]];
    else if (op === 27) while (p < last) found = Math.max(found, h[c[p++]]);
    else if (op === 28) while (p < last) found = Math.min(found, h[c[p++]]);
    else {
      for (let i = 1, best = h[c[p]]; i < length && best === best; i++) {
        if (!(h[c[p + i]] <= best)) best = h[c[p + (found = i)]];
      }
      p = last;
    }
    h[t] = found;
  }
  return p;
}

async function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), letter => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Response(stream).arrayBuffer();
}

async function summed(text) {
  const numbers = new Int32Array(await unpacked(text));
  for (let i = 1; i < numbers.length; i++) numbers[i] += numbers[i - 1];
  return numbers;
}

// Each program as a function from vectors to a list of vectors.
async function loadPrograms(assembly, programs) {
  const memory = new Float64Array(assembly.size), code = await summed(assembly.code);
  const constants = new Float64Array(await unpacked(assembly.constants));
  (await summed(assembly.places)).forEach((place, i) => { memory[place] = constants[i]; });
  const functions = assembly.functions.map(name => Math[name]);
  return Object.fromEntries(Object.entries(programs).map(([name, program]) => [name, (...given) => {
    program.arguments.forEach((places, k) => places.forEach((at, i) => { memory[at] = given[k][i]; }));
    execute(memory, code, program.start, functions);
    return program.results.map(places => places.map(at => memory[at]));
  }]));
}
