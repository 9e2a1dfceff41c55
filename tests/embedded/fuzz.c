/* Calls a filter with plain and with absurd numbers, and prints every bit of its answers. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "safety.h"

static void draw(safety_real *values, int count, double size) {
    const safety_real odd[] = {NAN, INFINITY, -INFINITY, 1e30f, -1e30f, 1e-42f, 0};
    for (int k = 0; k < count; k++) {
        values[k] = rand() % 40 ? (safety_real)(size * (2.0 * rand() / RAND_MAX - 1)) : odd[rand() % 7];
    }
}

int main(void) {
    safety_work *work = malloc(sizeof *work);
    safety_real x[SAFETY_STATES], u[SAFETY_INPUTS], memory[SAFETY_MEMORY] = {0};
    for (int call = 0; call < 400; call++) {
        memset(work, rand(), sizeof *work);
        draw(x, SAFETY_STATES, 0.1 * (1 + call % 13));
        draw(u, SAFETY_INPUTS, 1 << call % 5);
        if (call % 7 == 0) draw(memory, SAFETY_MEMORY, 1);
        printf("%d", safety_step(work, call % 3 ? memory : NULL, x, u, u));
        printf(" %d %d", safety_inside(work, x), safety_barrier(x) <= SAFETY_LEVEL);
        for (int k = 0; k < SAFETY_INPUTS; k++) printf(" %a", fabs(u[k]));
        puts("");
    }
    free(work);
    return 0;
}
