import jaxsimopt as jso

solvers = jso.grid(jso.solvers.SPSA, perturbation=[1.0, 10.0, 100.0])
study = jso.sweep(jso.problems.inventory(1), solvers, budget=200, macroreps=20)

print(jso.metrics.ranking(study))
study.report("report.html")
study.publish("figures", width=3.3)
