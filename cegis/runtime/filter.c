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

/* row[0] + row[1] x[0] + row[2] x[1] + ... */
static inline double P_affine(const double *row, const double *x, int count) { return row[0] + P_dot(row + 1, x, count); }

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
    int kept; /* Once the step is linearised: the limits that an input can break, each a value and its slopes. */
    double (*limits)[P_INPUTS + 1];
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
    if (P_LIMITS && call->limits) {
        double excess = -INFINITY, unknown = 0.0;
        for (int row = 0; row < call->kept; row++) {
            const double value = P_affine(call->limits[row], scaled, P_INPUTS);
            excess = value > excess ? value : excess, unknown += value;
        }
        return unknown == unknown ? excess : INFINITY;
    }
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

#if P_LIMITS
/* Takes the step, which is affine in the inputs, from `start` and from its neighbour along each input. */
static void P_linearise(P_call *call, const double *start, const double *noise) {
    double centre[P_STATES], slopes[P_INPUTS][P_STATES], reach[P_STATES] = {0.0}, moved[P_INPUTS], u[P_INPUTS];
    P_unscale(start, u);
    P_image(call->x, u, noise, centre);
    for (int j = 0; j < P_INPUTS; j++) {
        const double step = start[j] > 0.0 ? -P_STRIDE : P_STRIDE;
        P_copy(start, moved);
        moved[j] += step;
        P_unscale(moved, u);
        P_image(call->x, u, noise, slopes[j]);
        for (int i = 0; i < P_STATES; i++) slopes[j][i] = (slopes[j][i] - centre[i]) / step;
    }
    for (int j = 0; j < P_INPUTS; j++)
        for (int i = 0; i < P_STATES; i++) centre[i] -= slopes[j][i] * start[j], reach[i] += fabs(slopes[j][i]);
    for (const double *row = P_limits; row < P_limits + P_LIMITS * (P_STATES + 2); row += P_STATES + 2) {
        double value = row[0] + row[1] * call->ceiling[0], rise = 0.0;
        for (int i = 0; i < P_STATES; i++) value += row[i + 2] * centre[i], rise += fabs(row[i + 2]) * reach[i];
        if (value + rise <= 0.0) continue;
        double *const limit = call->limits[call->kept++];
        limit[0] = value;
        for (int j = 0; j < P_INPUTS; j++) limit[j + 1] = P_dot(row + 2, slopes[j], P_STATES);
    }
}
#endif

/* How much of the way from the anchor to `bad` seems safe, by Chandrupatla's method: inverse quadratic
   interpolation where the three latest points allow it, and else bisection. The edge lies between a and b. */
static double P_reach(const P_call *call, const double *bad, double at_bad) {
    double a = 1.0, b = 0.0, at_a = at_bad, at_b = call->at_anchor, point[P_INPUTS];
    double share = at_a < INFINITY ? at_a / (at_a - at_b) : 0.5;
    for (int count = 0; count < P_TRIALS && fabs(b - a) > P_EDGE; count++) {
        const double most = P_max(fabs(b - a) / 2 - 0.98 * P_EDGE, 0.0); /* from the middle */
        const double aim = (share - 0.5) * (b - a) - P_EDGE / 4;         /* short of the edge, where roundings decide */
        const double place = (a + b) / 2 + P_min(P_max(aim, -most), most);
        for (int i = 0; i < P_INPUTS; i++) point[i] = call->anchor[i] + place * (bad[i] - call->anchor[i]);
        const double found = P_guess(call, point);
        double c = a, at_c = at_a;
        if ((found <= 0.0) != (at_a <= 0.0)) c = b, at_c = at_b, b = a, at_b = at_a;
        a = place, at_a = found;
        const double along = (a - b) / (c - b), up = (at_a - at_b) / (at_c - at_b);
        share = at_a / (at_b - at_a) * at_c / (at_b - at_c) + (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b);
        if (!(up * up < along && (1.0 - up) * (1.0 - up) < 1.0 - along)) share = 0.5;
    }
    return at_a <= 0.0 ? a : b;
}

/* The same for linear limits, from the first that is in the way. */
static double P_linear_reach(const P_call *call, const double *bad) {
    double reach = 1.0;
    for (int row = 0; row < call->kept; row++) {
        const double there = P_affine(call->limits[row], bad, P_INPUTS);
        if (there > 0.0) {
            const double here = P_affine(call->limits[row], call->anchor, P_INPUTS);
            reach = P_min(reach, here / (here - there));
        }
    }
    return P_max(reach - P_ROOM, 0.0);
}

static void P_edge(const P_call *call, const double *bad, double at_bad, double *point) {
    const double reach = P_LIMITS && call->limits ? P_linear_reach(call, bad) : P_reach(call, bad, at_bad);
    for (int i = 0; i < P_INPUTS; i++) point[i] = call->anchor[i] + reach * (bad[i] - call->anchor[i]);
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

/* The guess and its slopes: those of the worst limit, or else by differences. */
static double P_sloped(const P_call *call, const double *point, double *slope) {
    double value = -INFINITY, moved[P_INPUTS];
    if (P_LIMITS && call->limits) {
        for (int j = 0; j < P_INPUTS; j++) slope[j] = 0.0;
        for (int row = 0; row < call->kept; row++) {
            const double found = P_affine(call->limits[row], point, P_INPUTS);
            if (found > value) value = found, P_copy(call->limits[row] + 1, slope);
        }
        return value;
    }
    value = P_guess(call, point);
    for (int j = 0; j < P_INPUTS; j++) {
        P_copy(point, moved);
        moved[j] += P_NUDGE;
        slope[j] = (P_guess(call, moved) - value) / P_NUDGE;
    }
    return value;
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
        double *const slope = rows[used] + 1;
        const double value = P_sloped(call, point, slope);
        const double length = sqrt(P_dot(slope, slope, P_INPUTS));
        if (!(length > 0.0 && length < INFINITY)) return;
        for (int j = 0; j < P_INPUTS; j++) slope[j] /= length;
        rows[used][0] = P_dot(slope, point, P_INPUTS) - value / length - P_ROOM;
        P_within_planes(rows, weights, used + 1, free, outer);
        at_outer = P_guess(call, outer);
        if (at_outer <= 0.0 && P_distance(call, outer) < P_distance(call, best)) P_copy(outer, best);
    }
}

static void P_search(P_call *call, const double *start, double at_start, double *best) {
    double outer[P_INPUTS];
    P_copy(start, best);
    for (int pass = 0; pass < P_PASSES; pass++) {
#if P_LIMITS
        double limits[P_LIMITS * (P_NOISES ? 2 : 1)][P_INPUTS + 1];
        call->limits = limits, call->kept = 0;
        for (int probe = 0; probe < (P_NOISES ? 2 : 1); probe++) P_linearise(call, best, call->probes[probe]);
#endif
        P_copy(start, outer);
        call->at_anchor = P_guess(call, call->anchor);
        P_nearest(call, outer, at_start, best);
        call->limits = 0;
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
    P_call call = {x, {0.0}, {{0.0}}, {0.0}, {0.0}, 0.0, 0, 0};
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
        P_search(&call, scaled, at_start, best);
        if (P_same(best, call.anchor)) return P_own_status(&call, own);
        P_unscale(best, near);
        P_project(near);
    }
    if (!P_retreat(&call, near, own, u)) return P_own_status(&call, own);
    return P_same(u, wish) ? P_UNCHANGED : P_ADJUSTED;
}
#endif
