"""The solvers, behind one interface, and the choice among them."""

# The time and memory that a job's process takes before it does any work.
START_S, BASE_MB = 0.4, 400
