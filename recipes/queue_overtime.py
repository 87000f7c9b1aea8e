"""How long after closing time does a clerk go home?

A counter opens for two hours. Ten customers an hour arrive at random, and serving one takes five
minutes on average. All who have come by closing time are served.

The simulator draws as many numbers as there are customers, so it is called as it is. Sobol points
give its first draws, and the day's total work, whose mean is known, serves as a control.
"""

from mcdsl import ControlVariate, Map, Simulate, Sobol

hours, arrival_rate, mean_service = 2.0, 10.0, 5 / 60


def day(rng):
    free_at = work = 0.0
    now = rng.exponential(1 / arrival_rate)
    while now < hours:
        service = rng.exponential(mean_service)
        free_at = max(free_at, now) + service
        work += service
        now += rng.exponential(1 / arrival_rate)
    return {"overtime": max(free_at - hours, 0.0), "work": work}


minutes = Simulate(day) >> Map(lambda overtime: 60 * overtime)
total_work = ControlVariate(lambda work: work, mean=arrival_rate * hours * mean_service)

recipe = {
    "plain": minutes,
    "controlled": minutes >> total_work,
    "Sobol": minutes >> total_work >> Sobol(),
}

expected = 15.601048
