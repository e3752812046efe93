/* A careless pilot banks and dives for 100 seconds, once alone and once behind the override. */
#include <math.h>
#include <stddef.h>
#include <stdio.h>

#include "controller.h"

enum { SPEED, PITCH, HEADING, X, Y, Z, STEPS = 1000 };

static double fly(int is_filtered)
{
    double state[BB_STATE_SIZE] = {17.5, 0, 0, 0, 0, 500}, lowest_margin = INFINITY;
    int overridden = 0, not_guaranteed = 0;
    if (!bb_can_start(state, NULL)) return -INFINITY;
    for (int step = 0; step < STEPS; ++step) {
        double control[BB_CONTROL_SIZE] = {3, 0.9, 0.3}; /* thrust, load factor and bank */
        if (is_filtered) {
            const int flags = bb_override(state, NULL, control, control);
            overridden += (flags & BB_OVERRIDDEN) != 0;
            not_guaranteed += (flags & BB_NOT_GUARANTEED) != 0;
        }
        bb_step(state, control, state); /* On board, the aircraft itself takes this step. */
        lowest_margin = fmin(lowest_margin, bb_margin(state));
    }
    printf("%s: altitude %.1f m, lowest margin %.3f, %d steps overridden, %d not guaranteed\n",
            is_filtered ? "filtered" : "alone", state[Z], lowest_margin, overridden, not_guaranteed);
    return lowest_margin;
}

int main(void)
{
    fly(0);
    return fly(1) < -1e-6;
}
