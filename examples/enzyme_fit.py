"""How fast does an enzyme work? A fit of real data, with no start.

The rates are those of cells treated with puromycin (Treloar, 1974), as given by Bates and Watts in
*Nonlinear Regression Analysis and Its Applications*.
"""

from typing import Any

from matplotlib.figure import Figure

import jaxbox

CONCENTRATIONS = [0.02, 0.02, 0.06, 0.06, 0.11, 0.11, 0.22, 0.22, 0.56, 0.56, 1.10, 1.10]
RATES = [76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200]


def michaelis_menten(concentration: Any, v_max: Any, k_m: Any) -> Any:
    return v_max * concentration / (k_m + concentration)


def main(picture: str = "enzyme_fit.png") -> tuple[jaxbox.Fit, Any]:
    fit = jaxbox.curve_fit(michaelis_menten, CONCENTRATIONS, RATES)
    lower, upper = intervals = fit.intervals(0.95)
    print(fit)
    print(f"The 95% interval of k_m is skewed: {lower[1]:.4f} to {upper[1]:.4f}.")

    figure = fit.plot(Figure(figsize=(6.4, 5.2), layout="constrained"))
    figure.axes[0].set_ylabel("rate, counts / min²")
    figure.axes[1].set_xlabel("substrate, ppm")
    figure.savefig(picture)
    print(f"Saved {picture}")
    return fit, intervals


if __name__ == "__main__":
    main()
