"""What makes a learner an RLlib algorithm, and one of RLlib's own algorithms a trial.

To follow an epoch of one of our learners, read in this order:

1. `algorithm.py`: `train()` is RLlib's, and calls our `step`, which calls `training_step`.
2. `runner.py`: `sample` takes the epoch's steps. In each, the policy of `module.py` acts, the
   override in `connectors.py` filters that action, and the environments step.
3. `steps.py` turns the steps into the `Rollout` of `rollout.py`, with the sums of `totals.py`.
4. `algorithm.py` hands the rollout to a learner from `algos/learners`, and returns the metrics.
   With `off_policy.py`, the learner gets each step as it is taken.

`config.py` holds the settings. The files `native_….py` run RLlib's own algorithms as trials,
starting from `native_trainer.py`. `embedded.py` starts Ray.
"""
