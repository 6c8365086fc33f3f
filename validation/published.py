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
