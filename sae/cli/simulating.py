"""The command that runs a simulation study."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sae.cli import console

if TYPE_CHECKING:
    from sae.simulation.findings import Findings

_SHOWN = ["rank", "model", "armse", "aab", "relative_bias", "mse_ratio", "coverage"]


def simulate(
    study: Annotated[
        str, Argument(help="A study file, or a built-in study such as corral-2021 or molina-2014.")
    ],
    replicates: Annotated[
        int | None, Option(min=2, help="Populations or samples in each scenario.")
    ] = None,
    output: Annotated[Path | None, Option(help="The folder for the results.")] = None,
    scenario: Annotated[
        list[str] | None, Option(help="Run only this scenario. May be repeated.")
    ] = None,
    threads: Annotated[
        int | None, Option(min=1, help="Replicates run at once. By default, one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run the replicates on this Dask cluster.")
    ] = None,
    fresh: Annotated[
        bool, Option("--fresh", help="Discard the replicates that earlier runs left.")
    ] = False,
) -> None:
    """Compare methods where the truth is known: on simulated populations, or on a census."""
    from sae.estimation.execution import Execution, available_cores
    from sae.simulation.study import load_study

    loaded = load_study(study, scenario or (), replicates=replicates)
    loaded = replace(loaded, output=output or loaded.output)

    from sae.simulation.runner import run_study, write_results

    with console.progress() as progress:
        execution = Execution(threads or available_cores(), progress)
        findings = run_study(loaded, execution, scheduler=scheduler, fresh=fresh)
    write_results(loaded, findings)
    for found in findings:
        _show(found)
    print(loaded.output)


def _show(found: "Findings") -> None:
    for note in found.notes:
        if note.severity == "warning":
            console.log.warning("Scenario %s: %s", found.name, note.message)
    for indicator in found.indicators:
        table = found.about(found.summary, indicator).sort_values("rank", kind="stable")[_SHOWN]
        rows = [
            [float(f"{value:.4g}") if isinstance(value, float) else value for value in row]
            for row in table.to_numpy(object, na_value=None)
        ]
        console.print_table(_SHOWN, rows, title=f"Scenario {found.name}: {found.title(indicator)}")
        print(console.printable(found.conclusion(indicator)), end="\n\n")
