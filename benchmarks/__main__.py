"""Run the benchmarks named, or all, and print each as a Markdown table."""

import argparse
import warnings
from pathlib import Path

from benchmarks import (
    ball,
    choice,
    constraints,
    conversion,
    convex,
    cycles,
    gap,
    hedging,
    horizons,
    integers,
    large_stages,
    linear_models,
    multistage,
    papers,
    peers,
    policies,
    proof,
    robust,
    sampling,
    scaling,
    slow_discount,
    weather_years,
)
from benchmarks.measure import warm_up
from pyomo_sdro import SdroWarning

BENCHMARKS = {
    "textbook": peers.textbook,
    "extensive": peers.extensive,
    "mpisppy": peers.mpi_sppy,
    "robustness": scaling.robustness,
    "growth": scaling.growth,
    "workers": scaling.workers,
    "startup": scaling.startup,
    "robust_optima": sampling.robust_optima,
    "sd": sampling.stochastic_decomposition,
    "coverage": sampling.coverage,
    "stratified": sampling.stratified,
    "early_stop": papers.early_stop,
    "order_infinity": papers.order_infinity,
    "mean_risk": papers.mean_risk,
    "hydro_risk": papers.hydro_risk,
    "weights": papers.weights,
    "variants": multistage.variants,
    "radius": multistage.radius,
    "msd": multistage.msd,
    "gap": gap.brazil,
    "gap_coverage": gap.coverage,
    "proof": proof.proof,
    "cycle": cycles.cycle,
    "slow_discount": slow_discount.slow_discount,
    "server_location": integers.server_location,
    "chance": constraints.chance,
    "chance_with_recourse": constraints.chance_with_recourse,
    "cvar_limit": constraints.cvar_limit,
    "capacity": integers.capacity,
    "choice": choice.many_shapes,
    "choice_unseen": choice.unseen_shapes,
    "drsd_rule": choice.drsd_rule,
    "wide_first_stage": choice.wide_first_stage,
    "unit_commitment": choice.unit_commitment,
    "hedging": hedging.beside_other_drivers,
    "hedging_mpisppy": hedging.beside_mpi_sppy,
    "policy_speed": policies.one_program,
    "ball": ball.against_dual,
    "ball_beside_listed": ball.beside_listed,
    "regions": robust.against_peers,
    "lot_sizing": robust.large_lot_sizing,
    "many_stages": integers.many_stages,
    "cobre_40": large_stages.cobre_40,
    "cobre_150": large_stages.cobre_150,
    "highs_path": large_stages.highs_path,
    "binding_rows": large_stages.binding_rows,
    "stage_rows": large_stages.stage_rows,
    "first_iteration": horizons.first_iteration,
    "beside_highs": horizons.beside_highs,
    "first_run": scaling.first_run,
    "beside_release": linear_models.beside_release,
    "wasserstein": scaling.wasserstein,
    "many_outcomes": multistage.many_outcomes,
    "sample_size": sampling.sample_size,
    "conversion": conversion.conversion,
    "cones": convex.cones,
    "portfolio": convex.portfolio,
    "many_squares": convex.many_squares,
    "weather_years": weather_years.weather_years,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds smps/NAME/NAME.cor and brazil/")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {unknown.pop()}")
    warnings.simplefilter("ignore", SdroWarning)
    warm_up()
    for name in arguments.names or BENCHMARKS:
        print(f"\n## {name}\n", flush=True)
        for number, row in enumerate(BENCHMARKS[name](arguments.folder)):
            if number == 0:
                print(f"| {' | '.join(row)} |\n|{'---|' * len(row)}")
            print(f"| {' | '.join(map(str, row.values()))} |", flush=True)
