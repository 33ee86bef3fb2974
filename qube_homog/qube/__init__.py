"""The Qube: its parameters and equations, its estimator, and the controllers for it.

Units are SI. The state is x = (θ, α, θ′, α′): arm angle, pendulum angle from upright, and their
speeds. A positive voltage accelerates both θ and α of the upright pendulum.
"""
