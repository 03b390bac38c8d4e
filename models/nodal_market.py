"""A nodal power market, in which one full line gives every bus its own price.

    Moor (wind) ======= City ------- Harbour (gas)
      |                  |              |
    Valley (coal) ----- Mill -----------+

Everyone takes the prices as given. In each of four hours:

    a plant sells at its own bus, and can change its output only so fast;
    each bus demands less the higher its price is;
    the grid operator buys where power is cheap and sells where it is dear.

The operator cannot steer power. In the DC approximation a line carries its susceptance times the
difference between the voltage angles at its ends, so every trade spreads over all the routes.

What to look for:

    At 15:00 no line is full, and all five prices are the same.
    Later the line from Moor to City fills, and the prices part at every bus, not just at its ends.
    The operator's payoff is the congestion rent: that line's limit times the sum of its duals.
    Coal sells at a loss at 15:00, since it could not otherwise ramp up in time for the peak.

With `vimodel solve`, try `--set line_limit=400`, which leaves one price in each hour, and
`--set carbon_price=60`, which makes gas cheaper than coal.

Source: the textbook model of locational marginal prices, on data of our own.
"""

import cvxpy as cp
import numpy as np

import vimodel as vm

BUSES = ["Moor", "Valley", "Mill", "City", "Harbour"]
HOURS = {"hour": ["15:00", "16:00", "17:00", "18:00"]}
PLANTS = {"wind": "Moor", "coal": "Valley", "gas": "Harbour"}
LINES = [
    ("Moor", "City"),  # the only one that can fill
    ("Moor", "Valley"),
    ("Valley", "Mill"),
    ("Mill", "City"),
    ("Mill", "Harbour"),
    ("Harbour", "City"),
]

at = dict(zip(BUSES, np.eye(len(BUSES)), strict=True))
sites = np.array([at[bus] for bus in PLANTS.values()])  # plant × bus
incidence = np.array([at[start] - at[end] for start, end in LINES])  # line × bus
susceptance = np.array([[1000], [1000], [1000], [500], [500], [1000]])

available = np.array([[100, 110, 120, 120], [250] * 4, [250] * 4])  # plant × hour
ramp = np.array([[120], [30], [100]])
unit_cost = np.array([[0], [22], [45]])
steepness = np.array([[0.01], [0.04], [0.1]])
emissions = np.array([[0], [0.9], [0.4]])
free_demand = np.outer([40, 50, 80, 220, 70], [0.6, 0.85, 1.1, 1.2])  # bus × hour, at a price of 0
response = np.array([[0.2], [0.2], [0.4], [0.8], [0.3]])

carbon_price = cp.Parameter(name="carbon_price", nonneg=True, value=10)
line_limit = cp.Parameter(name="line_limit", nonneg=True, value=110)

model = vm.Game("Nodal power market")
price = model.variable("price", {"bus": BUSES, **HOURS})

plants = model.players("plant", list(PLANTS))
output = plants.variable("output", HOURS, lower=0, upper=available)
average_cost = unit_cost + carbon_price * emissions + cp.multiply(steepness / 2, output)
plants.maximize(cp.sum(cp.multiply(sites @ price - average_cost, output), axis=1))
plants.subject_to(cp.diff(output, axis=1) <= ramp, name="ramp up")
plants.subject_to(cp.diff(output, axis=1) >= -ramp, name="ramp down")

grid = model.player("grid operator")
# Only differences of angles matter, so the first bus has an angle of zero.
angle = grid.variable("angle", {"bus": BUSES[1:], **HOURS})
flow = cp.multiply(susceptance, incidence[:, 1:] @ angle)
imports = -incidence.T @ flow
grid.maximize(cp.sum(cp.multiply(price, imports)))
to_city = grid.subject_to(flow[0] <= line_limit, name="Moor to City")
grid.subject_to(flow[0] >= -line_limit, name="City to Moor")

# The price has no bounds, so supply meets demand exactly at every bus.
demand = free_demand - cp.multiply(response, price)
model.operator(price, sites.T @ output + imports - demand)

if __name__ == "__main__":
    print(model.solve())
