import jaxsimopt as jso

problem = jso.problems.inventory(1)


def sweep(perturbations, out, macroreps=4, **options):
    solvers = jso.grid(jso.solvers.SPSA, perturbation=perturbations)
    return jso.sweep(problem, solvers, budget=200, macroreps=macroreps, out=out, **options)


sweep([10.0], "results/grown")
sweep([10.0, 100.0], "results/grown")  # runs the new value only
sweep([10.0, 100.0], "results/grown", redo="SPSA(perturbation=100)")

sweep([10.0, 100.0], "results/elsewhere", macroreps=range(4, 8))
print(jso.merge("results/elsewhere", "results/grown").cells)
