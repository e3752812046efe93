/* Reads rows of a state and a nominal control, and writes the nanoseconds of each call. */
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>

#include "controller.h"

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return 1e9 * (double)time.tv_sec + (double)time.tv_nsec;
}

int main(void)
{
    double row[BB_STATE_SIZE + BB_CONTROL_SIZE], control[BB_CONTROL_SIZE];
    while (fread(row, sizeof row, 1, stdin)) {
        double times[3];
        for (int repeat = 0; repeat < 3; ++repeat) {
            const double started = now();
            bb_override(row, NULL, row + BB_STATE_SIZE, control);
            times[repeat] = now() - started;
        }
        fwrite(times, sizeof times, 1, stdout);
    }
    return 0;
}
