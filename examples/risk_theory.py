"""Check Theorem 5.1, then plot the risk of PCS against the noncentrality λ."""

import matplotlib.pyplot as plt
import numpy as np

import pcs_jax as pcs
from pcs_jax import theory

check = theory.check_theorem(delta=[0, 2, -3, 1], gamma=[0.25, 0.25, 0.25, 0.025])
print(f"The printed integrand against autodiff:        {check.autodiff_gap:.1e}")
print(f"The printed integrand against the closed form: {check.closed_form_gap:.1e}")
print(f"Its mean against simulated loss:   {check.loss_z:+.2f} standard errors")
print(f"Its mean against the exact risk:   {check.risk_z:+.2f} standard errors")
if not check.passed:
    raise SystemExit("The check failed.")

noncentrality = np.linspace(0, 40, 201)
figure, axes = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
for size in (2, 3, 4, 10):
    delta = np.outer(np.sqrt(noncentrality * size / (size - 1)), np.arange(size) == 0)
    axes.plot(noncentrality, pcs.asymptotic_risk(delta, np.ones(size)) / size, label=f"J = {size}")
axes.axhline(1, color="grey", linewidth=1)
axes.set(xlabel="noncentrality λ", ylabel="asymptotic risk relative to OLS")
axes.legend(frameon=False)
figure.savefig("risk_theory.png", dpi=110)
print("Wrote risk_theory.png")
