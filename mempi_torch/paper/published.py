"""The paper's instances, and the numbers that it prints, to set beside ours."""

# Sizes are (S, A, O, T).
SMALL = (20, 2, 4, 6)
MID_SIZE = (40, 10, 20, 20)
LARGE = (200, 50, 50, 20)
LARGEST = (500, 100, 100, 50)
MODEL_FREE = (5, 5, 5, 10)
SERIES = [(20, n, n, 5) for n in range(2, 11)]  # drawn one after another from one stream

EPISODES = 5000

# Table 2, for n = 2, 3, ...
RETURNS = {
    "policy iteration": (3.2125, 3.2140, 3.3868, 3.4920, 3.6060, 3.5749, 3.6338, 3.6392, 3.6378),
    "policy gradient": (3.2125, 3.2140, 3.3868, 3.4920, 3.6059, 3.5749, 3.6338, 3.6392, 3.6378),
    "exhaustive search": (3.2125, 3.2140),
    "MILP": (3.2125, 3.1284),
    "geometric": (3.2125, 3.2133, 3.3865, 3.4866, 3.6054, 3.5745, 3.6338, 3.6364, 3.6360),
}

SECONDS = {
    (LARGE, "policy iteration"): 0.7,
    (LARGE, "plain policy gradient"): 516.0,
    (LARGEST, "policy iteration"): 15.06,
}
