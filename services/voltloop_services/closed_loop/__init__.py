"""The services in closed loop with a simulated feeder, scored beside two baselines."""

from voltloop_services.closed_loop.simulation import RUNS, Simulation, Step, simulate

__all__ = ["RUNS", "Simulation", "Step", "simulate"]
