/* Calls an exported controller on rows: a state, the pending controls, a nominal control and, for
 * a policy, an observation. Each answer is the control, the flags and the policy's control. */
#include <stdio.h>

#include "controller.h"

#ifndef BB_OBSERVATION_SIZE
#define BB_OBSERVATION_SIZE 0
#endif
enum {
    NOMINAL = BB_STATE_SIZE + BB_DELAY * BB_CONTROL_SIZE,
    OBSERVATION = NOMINAL + BB_CONTROL_SIZE,
    INPUTS = OBSERVATION + BB_OBSERVATION_SIZE,
    OUTPUTS = 2 * BB_CONTROL_SIZE + 1
};

void batch(long count, const double *row, double *answer)
{
    for (; count--; row += INPUTS, answer += OUTPUTS) {
        const double *pending = BB_DELAY ? row + BB_STATE_SIZE : NULL;
        answer[BB_CONTROL_SIZE] = bb_override(row, pending, row + NOMINAL, answer);
#if BB_OBSERVATION_SIZE
        float observation[BB_OBSERVATION_SIZE];
        for (int at = 0; at < BB_OBSERVATION_SIZE; ++at) observation[at] = (float)row[OBSERVATION + at];
        bb_policy(observation, answer + BB_CONTROL_SIZE + 1);
#endif
    }
}

int main(void)
{
    double row[INPUTS], answer[OUTPUTS] = {0};
    while (fread(row, sizeof row, 1, stdin)) {
        batch(1, row, answer);
        fwrite(answer, sizeof answer, 1, stdout);
    }
    return 0;
}
