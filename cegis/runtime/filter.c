/* A box holds all its low ends, then all its high ends. False for NaN. */
static int P_within(const double *point, const double *box, int count) {
    for (int i = 0; i < count; i++)
        if (!(box[i] <= point[i] && point[i] <= box[count + i])) return 0;
    return 1;
}

/* h(x) */
double P_barrier(const double *x) {
    double h[P_WIDEST];
    P_evaluate(&P_barrier_network, x, h);
    return h[0];
}

/* Whether x is in the certified set. */
int P_contains(const double *x) {
    return P_within(x, P_state_box, P_STATES) && P_barrier(x) <= P_LEVEL;
}

#if P_INPUTS
static double P_half(const double *box, int count, int i) { return 0.5 * (box[count + i] - box[i]); }

static void P_clip(double *u) {
    for (int i = 0; i < P_INPUTS; i++) u[i] = P_min(P_max(u[i], P_input_box[i]), P_input_box[P_INPUTS + i]);
}

#if P_PIECES
/* The minimiser of u'Qu/2 + c'u over the input set: the solution of the piece that is violated least. */
static void P_solve(int pieces, const double *violation, const double *solution, const double *c, double *u) {
    const int rows = 2 * P_INPUTS + P_FACES;
    int best = 0;
    double least = INFINITY;
    for (int piece = 0; piece < pieces; piece++) {
        double worst = -INFINITY;
        for (int row = 0; row < rows; row++)
            worst = P_max(worst, P_affine(violation + (piece * rows + row) * (P_INPUTS + 1), c, P_INPUTS));
        if (worst < least) least = worst, best = piece;
    }
    for (int i = 0; i < P_INPUTS; i++)
        u[i] = P_affine(solution + (best * P_INPUTS + i) * (P_INPUTS + 1), c, P_INPUTS);
}
#endif

/* The certified input u(x). */
void P_control(const double *x, double *u) {
    double c[P_WIDEST];
    P_evaluate(&P_controller_network, x, c);
#if P_PIECES
    P_solve(P_PIECES, P_violation, P_solution, c, u);
#else
    for (int i = 0; i < P_INPUTS; i++) u[i] = P_gain[i] * c[i];
#endif
    P_clip(u);
}

/* Whether u is in the input set. */
static int P_allows(const double *u) {
#if P_FACES
    for (int face = 0; face < P_FACES; face++)
        if (!(P_affine(P_faces + face * (P_INPUTS + 1), u, P_INPUTS) <= 0.0)) return 0;
#endif
    return P_within(u, P_input_box, P_INPUTS);
}

/* Moves u into the input set, unless it is there. */
static void P_project(double *u) {
    if (P_allows(u)) return;
#if P_FACES
    double c[P_INPUTS];
    for (int i = 0; i < P_INPUTS; i++) {
        const double reach = 7.0 * P_half(P_input_box, P_INPUTS, i);
        c[i] = -P_near_weights[i] * P_min(P_max(u[i], P_input_box[i] - reach), P_input_box[P_INPUTS + i] + reach);
    }
    P_solve(P_NEAR_PIECES, P_near_violation, P_near_solution, c, u);
#endif
    P_clip(u);
}

/* How far the range of state i reaches out of the box. */
static double P_overshoot(int i, double low, double high, double guard) {
    const double room = guard * P_state_scales[i];
    const double below = P_landing_box[i] + room - low, above = high - P_landing_box[P_STATES + i] + room;
    return P_max(below, above) / P_half(P_state_box, P_STATES, i);
}

/* At most 0 if u keeps the claims. With a positive guard it bounds every disturbance; with a
 * negative one it reports only a failure that it has seen. */
static double P_excess(const double *x, const double *u, double ceiling, double guard) {
    double worst = -INFINITY;
    for (int cell = 0; cell < P_CELLS; cell++) {
        double w[P_DISTURBANCES + 1] = {0.0}, next[P_STATES], spread = 0.0;
#if P_DISTURBANCES
        /* By the mean value theorem, h(f) is at most `spread` above its value at w. */
        const double *low = P_cells + 2 * cell * P_DISTURBANCES, *high = low + P_DISTURBANCES;
        P_dual state[P_STATES], input[P_INPUTS], disturbance[P_DISTURBANCES], image[P_STATES], height;
        for (int i = 0; i < P_STATES; i++) state[i] = P_dual_constant(x[i]);
        for (int i = 0; i < P_INPUTS; i++) input[i] = P_dual_constant(u[i]);
        for (int j = 0; j < P_DISTURBANCES; j++) {
            disturbance[j] = P_dual_constant(0.0);
            disturbance[j].value = P_between(low[j], high[j]);
            disturbance[j].slope[j] = P_point(1.0);
        }
        P_dual_step(state, input, disturbance, image);
        height = P_dual_barrier(image);
        for (int j = 0; j < P_DISTURBANCES; j++) {
            const double up = P_max(height.slope[j].high, 0.0), down = P_max(-height.slope[j].low, 0.0);
            w[j] = up + down > 0.0 ? low[j] + (high[j] - low[j]) * up / (up + down) : low[j];
            if (guard > 0.0) spread += P_max(up * (high[j] - w[j]), down * (w[j] - low[j]));
        }
        for (int i = 0; guard > 0.0 && i < P_STATES; i++)
            worst = P_max(worst, P_overshoot(i, image[i].value.low, image[i].value.high, guard));
#endif
        P_step(x, u, w, next);
        worst = P_max(worst, P_barrier(next) + spread - ceiling + guard * P_HEIGHT_SCALE);
        for (int i = 0; i < P_STATES; i++) worst = P_max(worst, P_overshoot(i, next[i], next[i], guard));
    }
    return worst == worst ? worst : INFINITY;
}

static int P_passes(const double *x, const double *u, double ceiling, double guard) {
    return P_allows(u) && P_excess(x, u, ceiling, guard) <= 0.0;
}

/* Moves `good` towards `start` as far as it keeps the claims, and says whether it moved. */
static int P_bisect(const double *x, double ceiling, const double *start, double *good) {
    double bad[P_INPUTS], middle[P_INPUTS];
    int moved = 0;
    for (int i = 0; i < P_INPUTS; i++) bad[i] = start[i];
    for (int step = 0; step < P_BISECTIONS; step++) {
        for (int i = 0; i < P_INPUTS; i++) middle[i] = 0.5 * (bad[i] + good[i]);
        const int passes = P_passes(x, middle, ceiling, P_GUARD);
        for (int i = 0; i < P_INPUTS; i++) (passes ? good : bad)[i] = middle[i];
        moved |= passes;
    }
    return moved;
}

/* With several inputs, the steepest descent may lead to a nearer input than the fallback does. */
static int P_descend(const double *x, double ceiling, const double *start, double at_start, double *u) {
    double aim[P_INPUTS], slope[P_INPUTS], length = 0.0, gain = 0.0;
    for (int j = 0; j < P_INPUTS; j++) {
        for (int i = 0; i < P_INPUTS; i++) aim[i] = start[i];
        aim[j] += P_NUDGE * P_half(P_input_box, P_INPUTS, j);
        slope[j] = P_excess(x, aim, ceiling, P_GUARD) - at_start;
        length += slope[j] * slope[j];
    }
    for (int i = 0; i < P_INPUTS; i++)
        aim[i] = start[i] - 2.0 * P_half(P_input_box, P_INPUTS, i) * slope[i] / sqrt(length);
    P_project(aim);
    if (!P_passes(x, aim, ceiling, P_GUARD)) return 0;
    P_bisect(x, ceiling, start, aim);
    for (int i = 0; i < P_INPUTS; i++) {
        const double half = P_half(P_input_box, P_INPUTS, i);
        const double before = (u[i] - start[i]) / half, after = (aim[i] - start[i]) / half;
        gain += before * before - after * after;
    }
    for (int i = 0; gain > 0.0 && i < P_INPUTS; i++) u[i] = aim[i];
    return gain > 0.0;
}

/* Writes the input to apply to u, which may be `wanted` itself, and returns what it did. */
int P_filter(const double *x, const double *wanted, double *u) {
    const double height = P_barrier(x), ceiling = P_min((1.0 - P_ALPHA_BAR) * height, P_LEVEL);
    double start[P_INPUTS];
    const int allowed = P_allows(wanted);
    for (int i = 0; i < P_INPUTS; i++) start[i] = wanted[i];
    P_control(x, u);
    P_project(u);
    if (!(height <= P_LEVEL && P_within(x, P_state_box, P_STATES))) return P_OUTSIDE;
    for (int i = 0; i < P_INPUTS; i++)
        if (start[i] != start[i]) start[i] = u[i];
    P_project(start);
    const double at_start = P_excess(x, start, ceiling, P_GUARD);
    if (P_allows(start) && at_start <= 0.0) {
        for (int i = 0; i < P_INPUTS; i++) u[i] = start[i];
        return allowed ? P_UNCHANGED : P_ADJUSTED;
    }
    int moved = P_bisect(x, ceiling, start, u);
    if (P_INPUTS > 1) moved |= P_descend(x, ceiling, start, at_start, u);
    if (moved) return P_ADJUSTED;
    return P_passes(x, u, ceiling, -P_GUARD) ? P_FALLBACK : P_BROKEN;
}
#endif
