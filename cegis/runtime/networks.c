#include <math.h>

/* What P_filter did. With the last two, its input is the controller's and promises nothing. */
enum { P_UNCHANGED, P_ADJUSTED, P_FALLBACK, P_OUTSIDE, P_BROKEN };

double P_barrier(const double *x);
int P_contains(const double *x);
#if P_INPUTS
void P_control(const double *x, double *u);
int P_filter(const double *x, const double *wanted, double *u);
#endif

enum { P_TANH, P_RELU, P_SIGMOID, P_SOFTPLUS };

typedef struct {
    int activation, layers, sizes[17];
    const double *numbers; /* for each unit, its bias and then its weights */
} P_network;

/* Unlike fmax and fmin, these keep NaN. */
static inline double P_max(double a, double b) { return a > b || a != a ? a : b; }
static inline double P_min(double a, double b) { return -P_max(-a, -b); }

/* A later function could turn the infinity of 1/0 or log(0) into a number. */
static inline double P_nonzero(double a) { return a == 0.0 ? NAN : a; }

/* row[0] + row[1] x[0] + row[2] x[1] + ... */
static double P_affine(const double *row, const double *x, int count) {
    double sum = row[0];
    for (int i = 0; i < count; i++) sum += row[i + 1] * x[i];
    return sum;
}

static double P_activate(int activation, double z) {
    switch (activation) {
    case P_TANH: /* exp is quicker than tanh, but loses digits near 0 */
        return fabs(z) < 0.01 ? tanh(z) : 1.0 - 2.0 / (exp(2.0 * z) + 1.0);
    case P_RELU: return P_max(z, 0.0);
    case P_SIGMOID: return 1.0 / (1.0 + exp(-z));
    default: return P_max(z, 0.0) + log1p(exp(-fabs(z)));
    }
}

static void P_evaluate(const P_network *network, const double *x, double *out) {
    double buffers[2][P_WIDEST];
    const double *row = network->numbers;
    for (int layer = 0; layer < network->layers; layer++) {
        const int last = layer == network->layers - 1, count = network->sizes[layer];
        double *y = last ? out : buffers[layer % 2];
        for (int unit = 0; unit < network->sizes[layer + 1]; unit++, row += count + 1)
            y[unit] = P_affine(row, x, count);
        for (int unit = 0; !last && unit < network->sizes[layer + 1]; unit++)
            y[unit] = P_activate(network->activation, y[unit]);
        x = y;
    }
}
