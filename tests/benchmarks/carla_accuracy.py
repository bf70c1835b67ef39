"""Figure 4 of Huang et al. (2024) at every level, without and with a global signal."""

from tests.benchmarks import few
from tests.sweeps import figure_4

if __name__ == "__main__":
    print("median of 30 sets: first peak FN, FP, global FN, FP | the same with a global signal")
    for n_responsive in few(range(46)):
        print(n_responsive, figure_4(n_responsive), figure_4(n_responsive, 25e-6), flush=True)
