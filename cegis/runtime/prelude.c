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

static inline double P_largest(const double *x, int count) {
    double largest = x[0];
    for (int i = 1; i < count; i++) largest = P_max(largest, x[i]);
    return largest;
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
