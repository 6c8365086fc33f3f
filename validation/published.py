"""Published figures, and exact ones worked out apart from this package."""

# Brinks and Hoyer, "Simulation of trajectories in the illness-death model for chronic diseases".
AGES = (35, 40, 45, 50, 60, 70, 75, 80, 85)
TIMES = tuple(age - 30 for age in AGES)
PREVALENCE = (
    *(0.00622358, 0.02461051, 0.05431540, 0.09389051, 0.19332892),
    *(0.29502827, 0.33259926, 0.35004635, 0.33593843),
)
ALIVE = (
    *(0.99705977, 0.99216839, 0.98396016, 0.97011927, 0.90793252),
    *(0.74594052, 0.60351815, 0.42245488, 0.23448283),
)

# Krijkamp et al. 2018, Medical Decision Making 38(3): cost and QALYs without treatment, then with.
SICK_SICKER = (62_706.618484, 15.29773758, 117_544.569268, 15.80555197)
SICK_SICKER_ICER = 107_988.18
SICK_SICKER_SHARES = {"H": 0.34070861, "S1": 0.08580081, "S2": 0.09045145}
# The paper's standard errors at 100,000 people.
SICK_SICKER_ERRORS = {"cost": 120, "qaly": 0.017, "treated cost": 231, "cost difference": 117}

# The share of 10,000 runs in which the 95% Wald interval around the true prevalence held the
# estimate, by starting size and age (Brinks and Hoyer).
PAPER_RUNS = 10_000
PAPER_COVERAGE = {
    50: (0.9622, 0.9658, 0.9455, 0.9571, 0.9512, 0.9499, 0.9531, 0.9457, 0.9463),
    500: (0.9617, 0.9452, 0.9518, 0.9519, 0.9493, 0.9500, 0.9486, 0.9514, 0.9456),
    5_000: (0.9449, 0.9509, 0.9494, 0.9516, 0.9484, 0.9467, 0.9461, 0.9461, 0.9549),
    50_000: (0.9529, 0.9510, 0.9530, 0.9555, 0.9517, 0.9506, 0.9500, 0.9513, 0.9507),
    500_000: (0.9476, 0.9490, 0.9487, 0.9492, 0.9497, 0.9483, 0.9491, 0.9508, 0.9473),
}
EXACT_COVERAGE = {
    ("wald_true", 50): (0.9612, 0.9664, 0.9505, 0.9564, 0.9524, 0.9499, 0.9528, 0.9499, 0.9515),
    ("wald_true", 500): (0.9616, 0.9503, 0.9517, 0.9506, 0.9501, 0.9501, 0.9501, 0.9499, 0.9502),
    ("wald", 50): (0.2674, 0.7081, 0.9311, 0.9433, 0.9329, 0.9335, 0.9314, 0.9224, 0.8965),
    ("wald", 500): (0.812, 0.916, 0.9419, 0.9454, 0.9476, 0.9484, 0.9482, 0.9473, 0.9457),
}
