/* Replays the calls in calls.bin, and prints for each its status, instructions and stack.
   With -icount shift=0 an instruction takes 1 ns, and SysTick counts at 25 MHz. */
#include <stdint.h>
#include <stdio.h>

#include "safety.h"

#define SYSTICK ((volatile uint32_t *)0xE000E010)
#define PAINTED 2048
#define PAINT 0xDEADBEEFu

int main(void) {
    static safety_work work;
    static struct {
        safety_real tubes, x[SAFETY_STATES], wanted[SAFETY_INPUTS], memory[SAFETY_MEMORY];
    } call;
    safety_real u[SAFETY_INPUTS];
    volatile uint32_t *top;
    FILE *calls = fopen("calls.bin", "rb");
    if (!calls) return 1;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    SYSTICK[1] = 0xFFFFFF, SYSTICK[0] = 5;
    while (fread(&call, sizeof call, 1, calls)) {
        int depth = PAINTED, tubes = (int)call.tubes;
        for (int k = 1; k <= PAINTED; k++) top[-k] = PAINT;
        const uint32_t before = SYSTICK[2];
        const int status = safety_step(&work, call.memory, call.x, call.wanted, u, tubes);
        const uint32_t ticks = (before - SYSTICK[2]) & 0xFFFFFF;
        while (depth && top[-depth] == PAINT) depth--;
        printf("%d %lu %d\n", status, 40 * (unsigned long)ticks, 4 * depth);
    }
    return 0;
}
