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
        const double reach = (P_FAR - 1.0) * P_half(P_input_box, P_INPUTS, i);
        c[i] = -P_near_weights[i] * P_min(P_max(u[i], P_input_box[i] - reach), P_input_box[P_INPUTS + i] + reach);
    }
    P_solve(P_NEAR_PIECES, P_near_violation, P_near_solution, c, u);
#endif
    P_clip(u);
}

/* One call of the filter. The search works on inputs that are scaled to [-1, 1]. */
typedef struct {
    const double *x;
    double ceiling[2], probes[2][P_NOISES + 1], wanted[P_INPUTS], anchor[P_INPUTS], at_anchor;
} P_call;

static double P_middle(const double *box, int count, int i) { return 0.5 * (box[i] + box[count + i]); }

static void P_copy(const double *from, double *to) {
    for (int i = 0; i < P_INPUTS; i++) to[i] = from[i];
}

static int P_same(const double *a, const double *b) {
    int same = 1;
    for (int i = 0; i < P_INPUTS; i++) same &= a[i] == b[i];
    return same;
}

static void P_scale(const double *u, double *scaled) {
    for (int i = 0; i < P_INPUTS; i++)
        scaled[i] = (u[i] - P_middle(P_input_box, P_INPUTS, i)) / P_half(P_input_box, P_INPUTS, i);
}

static void P_unscale(const double *scaled, double *u) {
    for (int i = 0; i < P_INPUTS; i++)
        u[i] = P_middle(P_input_box, P_INPUTS, i) + P_half(P_input_box, P_INPUTS, i) * scaled[i];
}

static double P_guess_at(const P_call *call, const double *u, const double *noise) {
    double excess;
    P_plain(call->x, u, call->ceiling, noise, &excess);
    return excess == excess ? excess : INFINITY;
}

/* At most 0 where an input seems safe, in plain floats. It only steers the search. */
static double P_guess(const P_call *call, const double *scaled) {
    double u[P_INPUTS];
    P_unscale(scaled, u);
    const double first = P_guess_at(call, u, call->probes[0]);
    return P_NOISES ? P_max(first, P_guess_at(call, u, call->probes[1])) : first;
}

/* The corner of the noise that seems worst, and the opposite one. */
static void P_probe(P_call *call, const double *u) {
    double noise[P_NOISES + 1] = {0.0};
    for (int k = 0; k < P_NOISES; k++) noise[k] = P_middle(P_cells, P_NOISES, k);
    const double calm = P_NOISES > 1 ? P_guess_at(call, u, noise) : 0.0;
    for (int k = 0; k < P_NOISES; k++) {
        const double middle = noise[k], half = P_half(P_cells, P_NOISES, k);
        noise[k] = middle + half;
        const double step = P_NOISES == 1 || P_guess_at(call, u, noise) > calm ? half : -half;
        noise[k] = middle, call->probes[0][k] = middle + step, call->probes[1][k] = middle - step;
    }
}

/* The last input that seems safe on the way from the anchor to `bad`. If the excess is convex, the edge
   lies between the root of the chord and `top`, the root of a line through two points on one side. */
static void P_edge(const P_call *call, const double *bad, double at_bad, double *point) {
    double low = 0.0, high = 1.0, top = 1.0, at_low = call->at_anchor, at_high = at_bad;
    double aim = at_bad < INFINITY ? at_low / (at_low - at_bad) : 0.5;
    for (int count = 0; count < P_TRIALS && top - low > P_EDGE; count++) {
        const double place = P_max(aim - P_EDGE / 2, low + (top - low) / 64);
        for (int i = 0; i < P_INPUTS; i++) point[i] = call->anchor[i] + place * (bad[i] - call->anchor[i]);
        const double found = P_guess(call, point);
        const int safe = found <= 0.0;
        const double slope = (found - (safe ? at_low : at_high)) / (place - (safe ? low : high));
        const double root = slope > 0.0 && slope < INFINITY ? place - found / slope : INFINITY;
        if (safe)
            low = place, at_low = found;
        else
            high = place, at_high = found;
        const double chord = low + (high - low) * at_low / (at_low - at_high);
        top = P_min(top >= chord - P_EDGE ? top : high, root >= chord - P_EDGE ? P_min(root, high) : high);
        aim = root < (safe ? chord : high) ? root : (chord + top) / 2;
    }
    for (int i = 0; i < P_INPUTS; i++) point[i] = call->anchor[i] + low * (bad[i] - call->anchor[i]);
}

static double P_distance(const P_call *call, const double *scaled) {
    double sum = 0.0;
    for (int i = 0; i < P_INPUTS; i++) sum += (scaled[i] - call->wanted[i]) * (scaled[i] - call->wanted[i]);
    return sqrt(sum);
}

/* The nearest input within some planes, by Hildreth's method, newest plane first. */
static void P_within_planes(double rows[][P_INPUTS + 1], double *weights, int used, double *free, double *outer) {
    for (int sweep = 0; sweep < P_SWEEPS; sweep++)
        for (int row = used - 1; row >= 0; row--) {
            for (int i = 0; i < P_INPUTS; i++) outer[i] = free[i] < -1.0 ? -1.0 : free[i] > 1.0 ? 1.0 : free[i];
            const double change = P_max(P_dot(rows[row] + 1, outer, P_INPUTS) - rows[row][0], -weights[row]);
            weights[row] += change;
            for (int i = 0; i < P_INPUTS; i++) free[i] -= change * rows[row][i + 1];
        }
    double u[P_INPUTS];
    for (int i = 0; i < P_INPUTS; i++) outer[i] = P_min(P_max(free[i], -1.0), 1.0);
    P_unscale(outer, u);
    P_project(u);
    P_scale(u, outer);
}

/* Each round lays a plane at the edge of the safe inputs. `outer` is the nearest that none rules out. */
static void P_nearest(const P_call *call, double *outer, double at_outer, double *best) {
    double rows[P_FACES + P_CUTS][P_INPUTS + 1], weights[P_FACES + P_CUTS] = {0.0};
    double free[P_INPUTS], point[P_INPUTS];
#if P_FACES
    for (int i = 0; i < P_FACES * (P_INPUTS + 1); i++) rows[i / (P_INPUTS + 1)][i % (P_INPUTS + 1)] = P_scaled_faces[i];
#endif
    P_copy(call->wanted, free);
    P_copy(call->anchor, best);
    for (int used = P_FACES; used < P_FACES + P_CUTS && call->at_anchor < 0.0 && at_outer > 0.0; used++) {
        P_edge(call, outer, at_outer, point);
        if (P_INPUTS == 1 || P_distance(call, point) < P_distance(call, best)) P_copy(point, best);
        if (P_INPUTS == 1 || !(P_distance(call, best) - P_distance(call, outer) > P_TOLERANCE)) return;
        for (int i = 0; i < P_INPUTS; i++) point[i] += P_BEYOND * (outer[i] - call->anchor[i]);
        const double value = P_guess(call, point);
        double *const slope = rows[used] + 1;
        for (int j = 0; j < P_INPUTS; j++) {
            P_copy(point, outer);
            outer[j] += P_NUDGE;
            slope[j] = (P_guess(call, outer) - value) / P_NUDGE;
        }
        const double length = sqrt(P_dot(slope, slope, P_INPUTS));
        if (!(length > 0.0 && length < INFINITY)) return;
        for (int j = 0; j < P_INPUTS; j++) slope[j] /= length;
        rows[used][0] = P_dot(slope, point, P_INPUTS) - value / length;
        P_within_planes(rows, weights, used + 1, free, outer);
        at_outer = P_guess(call, outer);
        if (at_outer <= 0.0 && P_distance(call, outer) < P_distance(call, best)) P_copy(outer, best);
    }
}

/* Only if u keeps the claims, whatever the noise and the rounding. */
static int P_passes(const P_call *call, const double *u) {
    if (!P_allows(u)) return 0;
    for (int cell = 0; cell < P_CELLS; cell++) { /* If the whole box of the noise fails, its pieces may all pass. */
        double bound;
        P_bound(call->x, u, call->ceiling, P_cells + 2 * cell * P_NOISES, &bound);
        if ((bound <= 0.0) == (cell == 0) || cell == P_CELLS - 1) return bound <= 0.0;
    }
    return 0;
}

/* The proof covers the controller's input, so only a failure that is seen counts against it. */
static int P_own_status(const P_call *call, const double *u) {
    double failure = 0.0;
    for (int cell = 0; cell < P_CELLS && failure <= 0.0; cell++)
        P_failure(call->x, u, call->ceiling, P_cells + 2 * cell * P_NOISES, &failure);
    return failure <= 0.0 && P_allows(u) ? P_FALLBACK : P_BROKEN;
}

/* Writes to u the first input that passes on the way from `near` to the controller's, if one does. */
static int P_retreat(const P_call *call, const double *near, const double *own, double *u) {
    double bad = 0.0, good = 1.0, share = 0.0, trial[P_INPUTS];
    for (int count = 0; count < P_CHECKS && good - bad > P_RETREAT; count++) {
        for (int i = 0; i < P_INPUTS; i++) trial[i] = share > 0.0 ? near[i] + share * (own[i] - near[i]) : near[i];
        if (share > 0.0) P_project(trial);
        if (P_passes(call, trial))
            good = share, P_copy(trial, u);
        else
            bad = share;
        share = good < 1.0 ? (bad + good) / 2 : P_min(P_max(4 * share, P_RETREAT), (1 + share) / 2);
    }
    return good < 1.0;
}

/* Writes the input to apply to u, which may be `wanted` itself, and returns what it did. */
int P_filter(const double *x, const double *wanted, double *u) {
    P_call call = {x, {0.0}, {{0.0}}, {0.0}, {0.0}, 0.0};
    double wish[P_INPUTS], start[P_INPUTS], near[P_INPUTS], own[P_INPUTS], scaled[P_INPUTS], beyond;
    P_copy(wanted, wish);
    P_control(x, own);
    P_project(own);
    P_copy(own, u);
    P_situation(x, call.ceiling, &beyond);
    if (!(beyond <= 0.0)) return P_OUTSIDE;
    if (!P_same(wish, wish)) return P_own_status(&call, own); /* NaN */
    P_copy(wish, start);
    P_project(start);
    P_copy(start, near);
    P_probe(&call, start);
    P_scale(start, scaled);
    const double at_start = P_guess(&call, scaled);
    if (at_start > 0.0) {
        double best[P_INPUTS];
        P_scale(wish, call.wanted);
        for (int i = 0; i < P_INPUTS; i++) call.wanted[i] = P_min(P_max(call.wanted[i], -P_FAR), P_FAR);
        P_scale(own, call.anchor);
        call.at_anchor = P_guess(&call, call.anchor);
        P_nearest(&call, scaled, at_start, best);
        if (P_same(best, call.anchor)) return P_own_status(&call, own);
        P_unscale(best, near);
        P_project(near);
    }
    if (!P_retreat(&call, near, own, u)) return P_own_status(&call, own);
    return P_same(u, wish) ? P_UNCHANGED : P_ADJUSTED;
}
#endif
