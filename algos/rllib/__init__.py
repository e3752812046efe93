"""What makes a learner an RLlib algorithm. `clock` and `rollout` import no Ray."""
