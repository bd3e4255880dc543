"""The solvers, behind one function signature."""
