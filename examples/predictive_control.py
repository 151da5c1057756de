"""Parks a trolley with a swinging load by predictive control, and differentiates the control."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxbox

STEP, ROPE, GRAVITY, KNOTS = 0.25, 6.0, 9.81, 20
"""In seconds and metres. A state is the place, the rope's angle, and the rates of both."""
MOST_PUSH, MOST_SWAY = 1.0, 0.06
WEIGHTS = np.array([1, 100, 1, 10])

Plan = dict[str, jax.Array]


def advanced(state: jax.Array, push: jax.Array) -> jax.Array:
    """One step of the midpoint rule. The push is the trolley's acceleration."""
    torque = lambda angle: -GRAVITY * jnp.sin(angle) - push * jnp.cos(angle)
    rates = lambda s: jnp.stack([s[2], s[3], push, torque(s[1]) / ROPE])
    return state + STEP * rates(state + STEP / 2 * rates(state))


def cost(plan: Plan, now: jax.Array) -> jax.Array:
    return jnp.sum(WEIGHTS * plan["states"] ** 2) + jnp.sum(plan["pushes"] ** 2)


def defects(plan: Plan, now: jax.Array) -> jax.Array:
    before = jnp.concatenate([now[None], plan["states"][:-1]])
    return plan["states"] - jax.vmap(advanced)(before, plan["pushes"])


def planned(now: jax.Array, guess: Plan) -> jaxbox.Result:
    most = {"states": np.array([np.inf, MOST_SWAY, np.inf, np.inf]), "pushes": MOST_PUSH}
    least, dynamics = jax.tree.map(np.negative, most), jaxbox.Constraint(defects, 0, 0)
    return jaxbox.minimize(cost, guess, least, most, args=(now,), constraints=dynamics)


def main(size: int = 60, picture: str = "predictive_control.png") -> tuple[np.ndarray, jax.Array]:
    states, pushes = [jnp.array([-10.0, 0, 0, 0])], []
    guess = {"states": jnp.zeros((KNOTS, 4)), "pushes": jnp.zeros(KNOTS)}
    for _ in range(size):
        result = planned(states[-1], guess)
        assert result.success, result.message
        pushes.append(result.x["pushes"][0])
        states.append(advanced(states[-1], pushes[-1]))
        guess = jax.tree.map(lambda knots: jnp.concatenate([knots[1:], knots[-1:]]), result.x)
    print(f"After {size * STEP:g} s the trolley is {abs(states[-1][0]):.3f} m from its place.")

    gains = jax.grad(lambda now: planned(now, guess).x["pushes"][0])(states[-1])
    print(f"There, the push changes with the state by {np.round(gains, 3)}.")

    figure, path = Figure(figsize=(9, 3), layout="constrained"), np.array(states)
    curves = {"place (m)": path[1:, 0], "angle (rad)": path[1:, 1], "push (m/s²)": pushes}
    for axes, (label, curve) in zip(figure.subplots(1, 3), curves.items(), strict=True):
        axes.plot(STEP * np.arange(1, size + 1), curve)
        axes.set(xlabel="time (s)", ylabel=label)
    figure.savefig(picture)
    print(f"Saved {picture}")
    return path, gains


if __name__ == "__main__":
    main()
