import jaxsimopt as jso

problems = jso.grid(jso.problems.inventory, case=[1, 2])
solvers = jso.grid(jso.solvers.SPSA, perturbation=[10.0, 100.0])
study = jso.sweep(problems, solvers, budget=200, macroreps=20, out="results/spsa")

print(jso.metrics.final_gap(study))
jso.plots.progress(study, "inventory(case=1)").figure.savefig("progress.png")
study.to_csv("runs.csv")
