/* Ranges of a value and of its slopes over a cell of disturbances. P_GUARD covers rounding. */
typedef struct { double low, high; } P_span;
typedef struct { P_span value, slope[P_DISTURBANCES]; } P_dual;

static inline P_span P_between(double a, double b) {
    const P_span span = {P_min(a, b) + 0.0 * (a - b), P_max(a, b) + 0.0 * (a - b)};
    return span;
}
static inline P_span P_point(double a) { return P_between(a, a); }
static inline P_span P_plus(P_span a, P_span b) { return P_between(a.low + b.low, a.high + b.high); }
static inline P_span P_hull(P_span a, P_span b) {
    return P_between(P_min(a.low, b.low), P_max(a.high, b.high));
}
static inline P_span P_times(P_span a, P_span b) {
    return P_hull(P_between(a.low * b.low, a.low * b.high), P_between(a.high * b.low, a.high * b.high));
}
static inline P_span P_size(P_span a) {
    return P_between(P_max(P_max(a.low, -a.high), 0.0), P_max(-a.low, a.high));
}
static inline P_span P_raised(P_span a, int exponent) {
    const P_span base = exponent % 2 ? a : P_size(a);
    return P_between(pow(base.low, exponent), pow(base.high, exponent));
}
static inline P_span P_inverse(P_span a) {
    return a.low > 0.0 || a.high < 0.0 ? P_between(1.0 / a.low, 1.0 / a.high) : P_point(NAN);
}
/* Whether the span holds (phase + k period) pi for a whole k. */
static inline int P_meets(P_span a, double phase, double period) {
    const double pi = 3.14159265358979323846;
    return ceil((a.low / pi - phase) / period - 1e-12) <= (a.high / pi - phase) / period + 1e-12;
}
static inline P_span P_wave(double (*function)(double), P_span a, double crest) {
    const P_span ends = P_between(function(a.low), function(a.high));
    return P_between(P_meets(a, crest + 1, 2) ? -1.0 : ends.low, P_meets(a, crest, 2) ? 1.0 : ends.high);
}
/* 1 + sign a^2 */
static inline P_span P_one_and_square(double sign, P_span a) {
    return P_plus(P_point(1.0), P_times(P_point(sign), P_raised(a, 2)));
}

static inline P_dual P_chained(P_dual a, P_span value, P_span slope) {
    a.value = value;
    for (int j = 0; j < P_DISTURBANCES; j++) a.slope[j] = P_times(slope, a.slope[j]);
    return a;
}
static inline P_dual P_dual_constant(double value) {
    P_dual a;
    a.value = P_point(value);
    for (int j = 0; j < P_DISTURBANCES; j++) a.slope[j] = P_point(0.0);
    return a;
}
static inline P_dual P_dual_scale(P_dual a, double factor) {
    return P_chained(a, P_times(P_point(factor), a.value), P_point(factor));
}
static inline P_dual P_dual_negate(P_dual a) { return P_dual_scale(a, -1.0); }
static inline P_dual P_dual_add(P_dual a, P_dual b) {
    a.value = P_plus(a.value, b.value);
    for (int j = 0; j < P_DISTURBANCES; j++) a.slope[j] = P_plus(a.slope[j], b.slope[j]);
    return a;
}
static inline P_dual P_dual_multiply(P_dual a, P_dual b) {
    return P_dual_add(P_chained(a, P_times(a.value, b.value), b.value), P_chained(b, P_point(0.0), a.value));
}
static inline P_dual P_dual_maximum(P_dual a, P_dual b) {
    if (a.value.low > b.value.high) return a;
    if (b.value.low > a.value.high) return b;
    a.value = P_between(P_max(a.value.low, b.value.low), P_max(a.value.high, b.value.high));
    for (int j = 0; j < P_DISTURBANCES; j++) a.slope[j] = P_hull(a.slope[j], b.slope[j]);
    return a;
}
static inline P_dual P_dual_absolute(P_dual a) {
    P_dual result = P_dual_maximum(a, P_dual_negate(a));
    result.value = P_size(a.value);
    return result;
}
static inline P_dual P_dual_power(P_dual a, int exponent) {
    return P_chained(a, P_raised(a.value, exponent), P_times(P_point(exponent), P_raised(a.value, exponent - 1)));
}
static inline P_dual P_dual_root(P_dual a, double p) {
    const double low = a.value.low, high = a.value.high;
    return P_chained(a, P_between(pow(low, p), pow(high, p)), P_between(p * pow(low, p - 1), p * pow(high, p - 1)));
}
static inline P_dual P_dual_sqrt(P_dual a) { return P_dual_root(a, 0.5); }
static inline P_dual P_dual_reciprocal(P_dual a) {
    const P_span y = P_inverse(a.value);
    return P_chained(a, y, P_times(P_point(-1.0), P_raised(y, 2)));
}
static inline P_dual P_dual_sin(P_dual a) {
    return P_chained(a, P_wave(sin, a.value, 0.5), P_wave(cos, a.value, 0.0));
}
static inline P_dual P_dual_cos(P_dual a) {
    return P_chained(a, P_wave(cos, a.value, 0.0), P_times(P_point(-1.0), P_wave(sin, a.value, 0.5)));
}
static inline P_dual P_dual_tan(P_dual a) {
    const P_span y = P_meets(a.value, 0.5, 1) ? P_point(NAN) : P_between(tan(a.value.low), tan(a.value.high));
    return P_chained(a, y, P_one_and_square(1.0, y));
}
static inline P_dual P_dual_tanh(P_dual a) {
    const P_span y = P_between(tanh(a.value.low), tanh(a.value.high));
    return P_chained(a, y, P_one_and_square(-1.0, y));
}
static inline P_dual P_dual_atan(P_dual a) {
    return P_chained(a, P_between(atan(a.value.low), atan(a.value.high)), P_inverse(P_one_and_square(1.0, a.value)));
}
static inline P_dual P_dual_exp(P_dual a) {
    const P_span y = P_between(exp(a.value.low), exp(a.value.high));
    return P_chained(a, y, y);
}
static inline P_dual P_dual_log(P_dual a) {
    return P_chained(a, P_between(log(a.value.low), log(a.value.high)), P_inverse(a.value));
}

static P_dual P_dual_activate(int activation, P_dual z) {
    const P_span y = P_between(P_activate(activation, z.value.low), P_activate(activation, z.value.high));
    switch (activation) {
    case P_TANH: return P_chained(z, y, P_one_and_square(-1.0, y));
    case P_RELU: return P_dual_maximum(z, P_dual_constant(0.0));
    case P_SIGMOID:
        return P_chained(z, y, P_times(P_point(0.25), P_one_and_square(-1.0, P_between(2 * y.low - 1, 2 * y.high - 1))));
    default:
        return P_chained(z, y, P_between(P_activate(P_SIGMOID, z.value.low), P_activate(P_SIGMOID, z.value.high)));
    }
}

/* sum += weight * a. Unlike P_times it needs no sorting, and this is the innermost loop. */
static inline void P_accumulate(P_span *sum, double weight, P_span a) {
    sum->low += weight * (weight < 0.0 ? a.high : a.low);
    sum->high += weight * (weight < 0.0 ? a.low : a.high);
}

static P_dual P_dual_barrier(const P_dual *x) {
    const P_network *network = &P_barrier_network;
    const double *number = network->numbers;
    P_dual buffers[2][P_WIDEST];
    for (int layer = 0; layer < network->layers; layer++) {
        P_dual *y = buffers[layer % 2];
        for (int unit = 0; unit < network->sizes[layer + 1]; unit++) {
            P_dual z = P_dual_constant(*number++);
            for (int i = 0; i < network->sizes[layer]; i++, number++) {
                P_accumulate(&z.value, *number, x[i].value);
                for (int j = 0; j < P_DISTURBANCES; j++) P_accumulate(&z.slope[j], *number, x[i].slope[j]);
            }
            y[unit] = layer == network->layers - 1 ? z : P_dual_activate(network->activation, z);
        }
        x = y;
    }
    return x[0];
}
