"""What we say about a scan or a result."""

from typing import Any

from .._store.record import Record

POOR_FIT = 2.0  # χ² a ray above which the residuals are more than noise


def poor_fit_message(fit: dict[str, Any]) -> str | None:
    if fit.get("chi_square", 0) <= POOR_FIT:
        return None
    return (
        f"The model does not describe the data: residuals have {fit['chi_square']:.3g} times the "
        "Poisson variance, so std is less sure. Check the centre, the gain and the flats, or try "
        "oversample=2."
    )


def estimate_lines(estimates: dict[str, Any]) -> list[str]:
    lines = []
    if "layout" in estimates:
        origins = estimates["origins"]
        lines += [
            f"Layout: {estimates['layout']}, {estimates['kind']} frames, "
            f"{estimates['flats']} flats, {estimates['darks']} darks; "
            f"lengths in {estimates['length_unit']}",
            f"Gain: {estimates['gain']:.4g} units a photon ({origins['gain']})",
            f"Air: transmits {estimates['air']:.4f} ({origins['air']})",
            f"Rings: {'suppressed' if estimates['rings'] else 'left'}",
        ]
        if estimates["center"] is not None:
            lines.append(f"Centre: column {estimates['center']:.2f} ({origins['center']})")
    return lines + [f"Warning: {note}" for note in estimates.get("notes", [])]


def result_lines(result: Record) -> list[str]:
    settings, estimates = result.settings, result.estimates
    state = "converged" if result.converged else "not converged"
    lines = [
        f"Solved: {settings['method']} on {result.grid.shape}, "
        f"{result.passes} passes on {result.device}, {state}"
    ]
    if "strength" in settings:
        chosen = " (from held-out views)" if estimates.get("strength_scores") else ""
        lines.append(f"Strength: {settings['strength']:g}{chosen}")
    if "padding" in estimates:
        lines.append(f"Padding: {tuple(estimates['padding'])} voxels a side in (z, y, x)")
    if len(estimates.get("slabs", ())) > 1:
        lines.append(f"Slabs: {len(estimates['slabs'])}")
    if result.terms:
        lines.append(
            "Objective: " + ", ".join(f"{name} {value:.9g}" for name, value in result.terms.items())
        )
    if result.kkt:
        lines.append(
            "KKT residual: "
            + ", ".join(f"{name} {value:.2g}" for name, value in result.kkt.items())
        )
    if result.fit:
        lines.append(
            f"Fit: residuals have {result.fit['chi_square']:.3g} times the Poisson variance"
        )
    if message := poor_fit_message(result.fit):
        lines.append(f"Warning: {message}")
    return lines
