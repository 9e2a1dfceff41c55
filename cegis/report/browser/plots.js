// Axes on a canvas, and sets that are found by following their edges.

const CELLS = 256;  // along each side of a plane, at the finest
const HOME = 1, SAFE = 2, UNSAFE = 4, UNASSUMED = 8;

const short = (value, digits = 4) => String(Number(value.toPrecision(digits)));

// With enough digits for a range that is narrow and far from zero.
function shortIn({low, high}, value) {
  const more = Math.log10(Math.max(Math.abs(low), Math.abs(high)) / (high - low));
  return short(Math.abs(value) < 1e-9 * (high - low) ? 0 : value, 4 + Math.max(0, Math.ceil(more)));
}

function ticks({low, high}, most) {
  const rough = (high - low) / most, unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find(factor => unit * factor >= rough), found = [];
  for (let k = Math.ceil(low / step - 1e-9); k <= high / step + 1e-9; k++) found.push(k * step);
  return found.length < 2 && most < 20 ? ticks({low, high}, most + 1) : found;
}

class Plot {
  // `across` and `up` have a name and two ends. With one state there is no `up`.
  constructor(canvas, across, up, aspect) {
    const width = canvas.clientWidth, height = Math.round(up ? width * aspect : 120);
    canvas.style.height = `${height}px`;
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    const pen = this.pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = "14px system-ui, sans-serif";
    const upright = up ? ticks(up, Math.max(height / 55, 4)) : [];
    const left = 30 + Math.max(0, ...upright.map(v => pen.measureText(shortIn(up, v)).width));
    Object.assign(this, {across, up, left, top: 10, wide: width - left - 16, tall: height - 54});
    pen.fillStyle = "#1c1c1c";
    pen.textAlign = "center";
    for (const v of ticks(across, width / 75)) pen.fillText(shortIn(across, v), this.x(v), height - 27);
    pen.fillText(across.name, left + this.wide / 2, height - 6, this.wide);
    pen.textAlign = "right";
    for (const v of upright) pen.fillText(shortIn(up, v), left - 6, this.y(v) + 5);
    if (up) {
      pen.save();
      pen.textAlign = "center";
      pen.rotate(-Math.PI / 2);
      pen.fillText(up.name, -this.top - this.tall / 2, 14, this.tall);
      pen.restore();
    }
    pen.strokeStyle = "#555";
    pen.strokeRect(left - 0.5, this.top - 0.5, this.wide + 1, this.tall + 1);
  }

  x(value) { return this.left + this.wide * (value - this.across.low) / (this.across.high - this.across.low); }

  y(value) { return this.top + this.tall * (this.up ? (this.up.high - value) / (this.up.high - this.up.low) : 0.5); }

  // The values at a place on the canvas.
  at(x, y) {
    const within = ({low, high}, share) => low + (high - low) * Math.min(Math.max(share, 0), 1);
    const first = within(this.across, (x - this.left) / this.wide);
    return this.up ? [first, within(this.up, 1 - (y - this.top) / this.tall)] : [first];
  }

  image(picture, across = this.across, up = this.up) {
    const [x, y] = [this.x(across.low), up ? this.y(up.high) : this.top];
    const place = [x, y, this.x(across.high) - x, up ? this.y(up.low) - y : this.tall];
    this.pen.drawImage(picture, ...place);
    Object.assign(this.pen, {strokeStyle: "#999", lineWidth: 1}).strokeRect(...place);
  }

  // A null breaks the line.
  line(points, colour, width = 2, dashes = []) {
    const pen = this.pen;
    pen.save();
    pen.beginPath();
    pen.rect(this.left, this.top, this.wide, this.tall);
    pen.clip();
    pen.beginPath();
    points.forEach((p, k) => p && pen[points[k - 1] ? "lineTo" : "moveTo"](this.x(p[0]), this.y(p[1])));
    Object.assign(pen, {strokeStyle: colour, lineWidth: width, lineJoin: "round"}).setLineDash(dashes);
    pen.stroke();
    pen.restore();
  }

  mark([a, b], colour, isCross = false) {
    const pen = this.pen, x = this.x(a), y = this.y(b);
    pen.beginPath();
    if (isCross) for (const side of [-6, 6]) pen.moveTo(x - 6, y - side), pen.lineTo(x + 6, y + side);
    else pen.arc(x, y, 5, 0, 2 * Math.PI);
    for (const [style, width] of [["white", 6], [colour, 3]]) {
      Object.assign(pen, {strokeStyle: style, lineWidth: width}).stroke();
    }
  }
}

// The values of `test(i, j)` on a grid. After a first coarse pass, only points beside a different
// value are tested, and the others take their neighbour's.
class Field {
  constructor(test, step) {
    Object.assign(this, {test, step, values: new Uint8Array((CELLS + 1) ** 2)});
    this.tested = new Uint8Array(this.values.length);
  }

  * points() {
    for (let j = 0; j <= CELLS; j += this.step) for (let i = 0; i <= CELLS; i += this.step) yield [i, j];
  }

  value(i, j) { return this.values[j * (CELLS + 1) + i]; }

  settle(i, j, value) {
    this.values[j * (CELLS + 1) + i] = value;
    this.tested[j * (CELLS + 1) + i] = 1;
  }

  // Both yield after each test, so that the page stays alive.
  * begin() {
    for (const [i, j] of this.points()) yield this.settle(i, j, this.test(i, j));
  }

  // `known(i, j)` gives a value that needs no test, or null.
  * refine(known = () => null) {
    const coarse = this.step, step = this.step = coarse / 2, side = CELLS + 1;
    for (const [i, j] of this.points()) {
      const value = known(i, j);
      if (value !== null) this.settle(i, j, value);
      else this.values[j * side + i] = this.value(i - i % coarse, j - j % coarse);
    }
    const open = [...this.points()];
    while (open.length) {
      const [i, j] = open.pop();
      if (this.tested[j * side + i]) continue;
      const near = [[i - step, j], [i + step, j], [i, j - step], [i, j + step]]
        .filter(point => Math.min(...point) >= 0 && Math.max(...point) <= CELLS);
      if (near.every(point => this.value(...point) === this.value(i, j))) continue;
      yield this.settle(i, j, this.test(i, j));
      open.push(...near);
    }
  }

  // From 0 to 1 at each of size by size pixels, top row first: how far within this bit's set it is.
  coverage(bit, size) {
    const count = CELLS / this.step, grid = new Float32Array((count + 1) ** 2);
    const has = (i, j) => {
      const [a, b] = [i, j].map(k => Math.min(Math.max(k, 0), count) * this.step);
      return this.value(a, b) & bit ? 1 : 0;
    };
    for (let j = 0, k = 0; j <= count; j++) {
      for (let i = 0; i <= count; i++) {
        grid[k++] = 0.52 * has(i, j) + 0.12 * (has(i - 1, j) + has(i + 1, j) + has(i, j - 1) + has(i, j + 1));
      }
    }
    const pixels = new Float32Array(size * size), scale = count / size;
    for (let y = 0, k = 0; y < size; y++) {
      const v = (size - y - 0.5) * scale, row = (v | 0) * (count + 1), t = v % 1;
      for (let x = 0; x < size; x++) {
        const u = (x + 0.5) * scale, at = row + (u | 0), s = u % 1, above = at + count + 1;
        pixels[k++] = (1 - t) * ((1 - s) * grid[at] + s * grid[at + 1])
          + t * ((1 - s) * grid[above] + s * grid[above + 1]);
      }
    }
    return pixels;
  }
}

// Each layer has a field, a bit, a colour, an opacity, and perhaps a colour for its edge.
function painted(layers, size = 512) {
  const image = new ImageData(size, size), data = image.data.fill(255);
  const channels = colour => [1, 3, 5].map(k => parseInt(colour.slice(k, k + 2), 16));
  const blend = (k, colour, alpha) => {
    for (let c = 0; c < 3; c++) data[4 * k + c] += alpha * (colour[c] - data[4 * k + c]);
  };
  let first;
  for (const {field, bit, colour, alpha, edge, isWithinFirst} of layers) {
    const cover = field.coverage(bit, size), fill = channels(colour), rim = edge && channels(edge);
    first ??= cover;
    for (let k = 0; k < cover.length; k++) {
      if (cover[k] <= 0.5 || (isWithinFirst && first[k] <= 0.5)) continue;
      const x = k % size, isRim = rim && (cover[k - 2 * size] <= 0.5 || cover[k + 2 * size] <= 0.5
        || (x > 1 && cover[k - 2] <= 0.5) || (x < size - 2 && cover[k + 2] <= 0.5));
      blend(k, isRim ? rim : fill, isRim ? 1 : alpha);
    }
  }
  const canvas = Object.assign(document.createElement("canvas"), {width: size, height: size});
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

// Runs one generator at a time in short turns. `element` says whether it is still at work.
function worker(element) {
  let latest = null;
  return async work => {
    latest = work;
    element.setAttribute("aria-busy", "true");
    for (let done = false; !done;) {
      await new Promise(resume => setTimeout(resume));
      if (latest !== work) return;
      for (const until = performance.now() + 25; !done && performance.now() < until;) done = work.next().done;
    }
    element.setAttribute("aria-busy", "false");
  };
}
