/* A box holds all its low ends, then all its high ends. False for NaN. */
static int P_within(const double *point, const double *box, int count) {
    for (int i = 0; i < count; i++)
        if (!(box[i] <= point[i] && point[i] <= box[count + i])) return 0;
    return 1;
}

/* h(x) */
double P_barrier(const double *x) {
    double h;
    P_height(x, &h);
    return h;
}

/* Whether x is in the certified set. */
int P_contains(const double *x) {
    double wrapped[P_STATES], assumed;
    P_place(x, wrapped, &assumed);
    return P_within(wrapped, P_state_box, P_STATES) && assumed <= 0.0 && P_barrier(x) <= P_LEVEL;
}

#if P_INPUTS
static double P_half(const double *box, int count, int i) { return 0.5 * (box[count + i] - box[i]); }

static void P_clip(double *u) {
    for (int i = 0; i < P_INPUTS; i++) u[i] = P_min(P_max(u[i], P_input_box[i]), P_input_box[P_INPUTS + i]);
}

#if P_PIECES
/* row[0] + row[1] x[0] + row[2] x[1] + ... */
static double P_affine(const double *row, const double *x, int count) { return row[0] + P_dot(row + 1, x, count); }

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
    double c[P_INPUTS];
    P_cost(x, c);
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

/* At most 0 only if u keeps the claims, whatever the disturbance and the rounding. */
static double P_excess(const double *x, const double *u, const double *ceiling) {
    double worst = -INFINITY, bound;
    for (int cell = 0; cell < P_CELLS; cell++) {
        P_bound(x, u, ceiling, P_cells + 2 * cell * P_DISTURBANCES, &bound);
        worst = P_max(worst, bound);
    }
    return worst == worst ? worst : INFINITY;
}

/* The proof covers the controller's input, so only a failure that is seen counts against it. */
static int P_fails(const double *x, const double *u, const double *ceiling) {
    double failure = 0.0;
    for (int cell = 0; cell < P_CELLS && failure <= 0.0; cell++)
        P_failure(x, u, ceiling, P_cells + 2 * cell * P_DISTURBANCES, &failure);
    return !(failure <= 0.0 && P_allows(u));
}

static int P_passes(const double *x, const double *u, const double *ceiling) {
    return P_allows(u) && P_excess(x, u, ceiling) <= 0.0;
}

/* Moves `good` towards `start` as far as it keeps the claims, and says whether it moved. */
static int P_bisect(const double *x, const double *ceiling, const double *start, double *good) {
    double bad[P_INPUTS], middle[P_INPUTS];
    int moved = 0;
    for (int i = 0; i < P_INPUTS; i++) bad[i] = start[i];
    for (int step = 0; step < P_BISECTIONS; step++) {
        for (int i = 0; i < P_INPUTS; i++) middle[i] = 0.5 * (bad[i] + good[i]);
        const int passes = P_passes(x, middle, ceiling);
        for (int i = 0; i < P_INPUTS; i++) (passes ? good : bad)[i] = middle[i];
        moved |= passes;
    }
    return moved;
}

/* With several inputs, the steepest descent may lead to a nearer input than the fallback does. */
static int P_descend(const double *x, const double *ceiling, const double *start, double at_start, double *u) {
    double aim[P_INPUTS], slope[P_INPUTS], length = 0.0, gain = 0.0;
    for (int j = 0; j < P_INPUTS; j++) {
        for (int i = 0; i < P_INPUTS; i++) aim[i] = start[i];
        aim[j] += P_NUDGE * P_half(P_input_box, P_INPUTS, j);
        slope[j] = P_excess(x, aim, ceiling) - at_start;
        length += slope[j] * slope[j];
    }
    for (int i = 0; i < P_INPUTS; i++)
        aim[i] = start[i] - 2.0 * P_half(P_input_box, P_INPUTS, i) * slope[i] / sqrt(length);
    P_project(aim);
    if (!P_passes(x, aim, ceiling)) return 0;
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
    double start[P_INPUTS], ceiling[2];
    const int allowed = P_allows(wanted);
    int unknown = 0;
    for (int i = 0; i < P_INPUTS; i++) start[i] = wanted[i], unknown |= wanted[i] != wanted[i];
    P_control(x, u);
    P_project(u);
    if (!P_contains(x)) return P_OUTSIDE;
    P_ceiling(x, ceiling);
    if (unknown) return P_fails(x, u, ceiling) ? P_BROKEN : P_FALLBACK;
    P_project(start);
    const double at_start = P_excess(x, start, ceiling);
    if (P_allows(start) && at_start <= 0.0) {
        for (int i = 0; i < P_INPUTS; i++) u[i] = start[i];
        return allowed ? P_UNCHANGED : P_ADJUSTED;
    }
    int moved = P_bisect(x, ceiling, start, u);
    if (P_INPUTS > 1) moved |= P_descend(x, ceiling, start, at_start, u);
    if (moved) return P_ADJUSTED;
    return P_fails(x, u, ceiling) ? P_BROKEN : P_FALLBACK;
}
#endif
