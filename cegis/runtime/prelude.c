#include <math.h>

/* What P_filter did. With the last two, its input is the controller's and promises nothing. */
enum { P_UNCHANGED, P_ADJUSTED, P_FALLBACK, P_OUTSIDE, P_BROKEN };

double P_barrier(const double *x);
int P_contains(const double *x);
#if P_INPUTS
void P_control(const double *x, double *u);
int P_filter(const double *x, const double *wanted, double *u);
#endif

/* Unlike fmax and fmin, these keep NaN. */
static inline double P_max(double a, double b) { return a > b || a != a ? a : b; }
static inline double P_min(double a, double b) { return -P_max(-a, -b); }

/* Four running maxima, as one would wait for itself. */
static inline double P_largest(const double *x, int count) {
    double a = x[0], b = a, c = a, d = a;
    int i = 0;
    for (; i + 4 <= count; i += 4) {
        if (x[i] != x[i] || x[i + 1] != x[i + 1] || x[i + 2] != x[i + 2] || x[i + 3] != x[i + 3]) return NAN;
        a = a > x[i] ? a : x[i], b = b > x[i + 1] ? b : x[i + 1];
        c = c > x[i + 2] ? c : x[i + 2], d = d > x[i + 3] ? d : x[i + 3];
    }
    for (; i < count; i++) a = P_max(a, x[i]);
    return P_max(P_max(a, b), P_max(c, d));
}

static inline double P_dot(const double *row, const double *x, int count) {
    double sum = 0.0;
    for (int i = 0; i < count; i++) sum += row[i] * x[i];
    return sum;
}

/* exp is quicker than tanh, but loses digits near 0. */
static inline double P_tanh(double z) {
    return fabs(z) < 0.01 ? tanh(z) : 1.0 - 2.0 / (exp(2.0 * z) + 1.0);
}

static inline double P_logaddexp(double a, double b) { return P_max(a, b) + log1p(exp(-fabs(a - b))); }
