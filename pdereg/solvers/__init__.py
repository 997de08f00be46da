"""The mixed system, and its direct and multigrid solvers, behind the smoother."""
