"""Safety-Gymnasium's velocity tasks (Ji et al., 2023), on Gymnasium's v4 MuJoCo tasks."""
