"""A gas market, declared from the long tables in gas_data/.

In each of two seasons:

    suppliers produce at their fields, book pipelines, and sell where they hold a licence;
    the pipelines sell capacity, at a fee that rises above the tariff once a pipe is full;
    each hub's price falls with all that is sold there.

A supplier's `power` runs from 0, for a price taker, to 1, for a Cournot player. Few suppliers have
a field or a licence at any one node, so each variable has an entry only for the rows of its table.

With `vimodel solve`, try `--set tax=30 --csv results`, a tax on carbon.

Source: a textbook conjectural-variations market, on made-up data.
"""

from pathlib import Path

import cvxpy as cp
import pandas as pd

import vimodel as vm

DATA = Path(__file__).parent / "gas_data"
demand = pd.read_csv(DATA / "demand.csv", index_col=["node", "season"])
suppliers = pd.read_csv(DATA / "suppliers.csv", index_col="supplier")
seasons = demand.index.unique("season")


def seasonal(name, keys):
    """A table with each of its rows repeated for each season."""
    table = pd.read_csv(DATA / f"{name}.csv").merge(seasons.to_frame(), how="cross")
    return table.set_index([*keys, "season"])


fields = seasonal("fields", ["supplier", "node"])
licences = seasonal("licences", ["supplier", "node"])
pipes = seasonal("pipes", ["origin", "end"])
nodes = pipes.index.unique("origin").union(pipes.index.unique("end")).rename("node")
places = pd.MultiIndex.from_product([suppliers.index, nodes, seasons])

tax = cp.Parameter(name="tax", value=0.0)
model = vm.Game("Gas market")
price = model.variable("price", demand.index)
fee = model.variable("fee", pipes.index)

grid = model.player("pipelines")
flow = grid.variable("flow", pipes.index, lower=0, upper=pipes.capacity)
grid.maximize((fee - vm.align(pipes.tariff, flow)) @ flow)

firms = model.players("supplier", suppliers.index)
output = firms.variable("output", fields.index, lower=0, upper=fields.capacity)
sales = firms.variable("sales", licences.index, lower=0)
booked = firms.variable("booked", pipes.index, lower=0)  # supplier × pipe
arriving = vm.sum_by(booked, places, rename={"end": "node"})
leaving = vm.sum_by(booked, places, rename={"origin": "node"})
balance = firms.subject_to(
    vm.sum_by(sales, places) + leaving == vm.sum_by(output, places) + arriving, name="balance"
)

# The two prices agree at the equilibrium, but a supplier knows that it moves only the first.
sold = vm.sum_by(sales, price)
willing = vm.align(demand.intercept, price) - cp.multiply(vm.align(demand.slope, price), sold)
power = vm.align(suppliers.power, sales)
seen = cp.multiply(power, vm.align(willing, sales)) + cp.multiply(1 - power, vm.align(price, sales))
cost, slope, carbon = (vm.align(fields[name], output) for name in ("cost", "slope", "carbon"))
spent = cp.multiply(cost + tax * carbon + cp.multiply(slope / 2, output), output)
firms.maximize(vm.sum_by(cp.multiply(seen, sales), firms) - vm.sum_by(spent, firms) - booked @ fee)

model.operator(price, price - willing)
model.operator(fee, flow - cp.sum(booked, axis=0))

if __name__ == "__main__":
    print(model.solve())
