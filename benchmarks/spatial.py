"""Takayama and Judge's spatial price equilibrium, with several goods on a sparse network."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay

import vimodel as vm
from benchmarks.markets import by_clarabel, diagonalize, race
from benchmarks.measure import Line, Settings
from vimodel.numerics.arrays import Floats


class Spatial:
    """Each region's supply and demand are linear in its prices of all the goods.

    A good moves along a road only if the price gap pays the freight, and no gap exceeds it. If
    ``asymmetric``, good i's demand answers to good j's price otherwise than j's does to i's. There
    is then no potential, but own prices outweigh cross prices, so the model is still monotone.
    It takes at least three regions.
    """

    def __init__(self, regions: int, asymmetric: bool = False, goods: int = 5) -> None:
        self.asymmetric, r = asymmetric, np.random.default_rng(regions)
        # Roads join neighbours on a map, both ways: about six leave each region.
        places = r.uniform(0, np.sqrt(regions), (regions, 2))
        first, head = Delaunay(places).vertex_neighbor_vertices
        tail = np.repeat(np.arange(regions), np.diff(first))
        unit = sparse.eye_array(regions, format="csr")
        self.incidence = unit[head] - unit[tail]  # road × region
        length = np.linalg.norm(places[head] - places[tail], axis=1)
        self.freight = np.outer(0.5 + length, r.uniform(1, 3, goods))

        self.population, self.land = r.uniform(0.5, 2, (2, regions, 1))
        self.base_demand = r.uniform(120, 180, (regions, goods))
        self.base_supply = r.uniform(10, 70, (regions, goods))
        # The goods are substitutes, both for consumers and in the use of land.
        tastes, crops = r.uniform(0, 1 / goods, (2, goods, goods)) * (1 - np.eye(goods))
        tastes = tastes if asymmetric else (tastes + tastes.T) / 2
        self.demand_slopes = np.diag(r.uniform(1.5, 2.5, goods)) - 1.5 * tastes
        self.supply_slopes = np.diag(r.uniform(1, 2, goods)) - (crops + crops.T) / 4

        variables = self.base_demand.size + self.freight.size
        self.case = f"{variables} variables, {'asymmetric' if asymmetric else 'symmetric'}"
        self.rival = "diagonalization" if asymmetric else "the potential QP"

    def declare(self) -> tuple[vm.VI, cp.Expression]:
        vi = vm.VI()
        price = vi.variable("price", self.base_demand.shape, lower=0)
        shipped = vi.variable("shipped", self.freight.shape, lower=0)
        supply = cp.multiply(self.land, self.base_supply + price @ self.supply_slopes.T)
        demand = cp.multiply(self.population, self.base_demand - price @ self.demand_slopes.T)
        vi.operator(price, supply + self.incidence.T @ shipped - demand)
        vi.operator(shipped, self.freight - self.incidence @ price)
        return vi, price

    def rival_prices(self) -> Floats:
        """The potential QP in the flattened prices p, whose multipliers are the shipments.

        Before trade, excess supply is slopes @ p − shortage. The skew part of the slopes has no
        potential. It is frozen in a parameter, so CVXPY compiles the QP once for all rounds.
        """
        slopes = sparse.kron(sparse.diags_array(self.land.ravel()), self.supply_slopes)
        slopes += sparse.kron(sparse.diags_array(self.population.ravel()), self.demand_slopes)
        symmetric, skew = sparse.csc_array(slopes + slopes.T) / 2, (slopes - slopes.T) / 2
        shortage = (self.population * self.base_demand - self.land * self.base_supply).ravel()
        gaps = sparse.kron(self.incidence, sparse.eye_array(self.freight.shape[1]), format="csr")

        p = cp.Variable(shortage.size, nonneg=True)
        frozen = cp.Parameter(p.shape, value=np.zeros(p.shape))
        potential = cp.quad_form(p, symmetric, assume_PSD=True) / 2 - shortage @ p
        if self.asymmetric:
            potential += frozen @ p
        problem = cp.Problem(cp.Minimize(potential), [gaps @ p <= self.freight.ravel()])

        def next_prices() -> Floats:
            by_clarabel(problem)
            frozen.value = skew @ p.value
            return p.value.reshape(self.base_demand.shape)

        return diagonalize(next_prices) if self.asymmetric else next_prices()


def spatial(settings: Settings) -> Iterator[Line]:
    for regions in [8] if settings.small else [60, 860]:
        for asymmetric in (False, True):
            yield race(Spatial(regions, asymmetric), 3)
