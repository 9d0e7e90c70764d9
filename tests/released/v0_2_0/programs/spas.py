import jaxsimopt as jso

ordered = jso.Box([0, 0], [1000, 2000], A=[[1, -1]], b=[0])
problem = jso.problems.inventory(case=1).replace(space=ordered)
closest = jso.solvers.SPAS.as_published(
    ball_radius=25, surrogate=jso.solvers.CubicRBF(smoothing=0, degree=1), descent="free"
)
