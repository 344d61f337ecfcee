"""The paper's method: memoryless policy iteration. Read it in this order.

The paper's two listings, line for line and in its symbols:

    algorithm_1.py          on a known model
    algorithm_2.py          on samples

The same method as training runs it, on any model or estimate, and on many tables at once:

    sweep.py                the loop
    improvement.py          π(o) = argmaxₐ Q̄(o, a)
    policy_evaluation.py    the recursions: μ forward, and Q backward
    stages.py               the sums within one stage, such as Q̄(o, a) = Σₛ α(s|o) Q(s, a)
    schedules.py            the order in which stages are improved

What a sweep runs on, and what is built around it:

    exact/                  a known model, a table's exact return, and upper bounds
    declared_bins/          Q̂, q̂ and α̂, estimated from counts
    search/                 ways out of a local optimum, and stationary tables
    learners/               the classes that `algo=` selects
    speedups/               matrix products and caches, which a reader of the method can skip
"""
