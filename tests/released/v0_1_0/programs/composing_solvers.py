"""Compare a local search with its restarted and chained forms, on a function with many minima."""

import jaxsimopt as jso
from jaxsimopt.solvers import SPSA, Chain, Multistart, RandomSearch

if __name__ == "__main__":
    solvers = [SPSA(), Multistart(SPSA()), Chain(RandomSearch(), SPSA(), share=0.3)]
    study = jso.sweep(jso.problems.schwefel(dimension=2), solvers, budget=4000, macroreps=20)
    print(jso.metrics.final_gap(study).to_string())
