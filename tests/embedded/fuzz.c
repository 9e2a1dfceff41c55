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

#ifdef SAFETY_HAS_WORLD
static safety_world some_world;
#define WORLD call % 50 ? &some_world : NULL,
#else
#define WORLD
#endif

int main(void) {
    safety_work *work = malloc(sizeof *work);
    safety_real x[SAFETY_STATES], u[SAFETY_INPUTS], memory[SAFETY_MEMORY] = {0};
    for (int call = 0; call < 400; call++) {
        memset(work, rand(), sizeof *work);
        draw(x, SAFETY_STATES, 0.1 * (1 + call % 13));
        draw(u, SAFETY_INPUTS, 1 << call % 5);
        if (call % 7 == 0) draw(memory, SAFETY_MEMORY, 1);
#ifdef SAFETY_HAS_WORLD
        draw((safety_real *)&some_world, sizeof some_world / sizeof(safety_real), 3);
#ifdef SAFETY_OBSTACLES
        some_world.count = call % (SAFETY_OBSTACLES + 3) - 1;
        for (int k = 0; k < SAFETY_OBSTACLES; k++) {
            some_world.obstacles[k].radius = 0.01f, some_world.obstacles[k].speed = 0;
        }
#endif
#endif
        printf("%d", safety_step(work, WORLD memory, x, u, u, call % 8 - 1));
        printf(" %d %d", safety_inside(work, WORLD x), safety_barrier(x) <= SAFETY_LEVEL);
        for (int k = 0; k < SAFETY_INPUTS; k++) printf(" %a", fabs(u[k]));
        puts("");
    }
    free(work);
    return 0;
}
