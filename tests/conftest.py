import gc
import os


def pytest_configure(config):
    # MKL rounds differently on Intel's CPUs and on AMD's, and a few bars lie within that difference. In this mode it
    # rounds alike on both. The slow tests pass without it, and need the speed.
    if config.getoption("markexpr") != "slow":
        os.environ.setdefault("MKL_CBWR", "COMPATIBLE")
    # The workers already fill the cores, so a waiting thread must not spin. The tests in real/ take two threads.
    # This is set before the workers start, because each imports torch before it reads this file.
    if config.getoption("numprocesses", None):
        os.environ.update(OMP_NUM_THREADS="1", OMP_WAIT_POLICY="PASSIVE")
        config.option.dist = "worksteal"  # A few tests take minutes, and must not leave the other worker idle.


def pytest_collection_finish():
    # Tracing makes millions of objects, and each collection of their garbage would walk through all tests and modules.
    gc.freeze()
    gc.set_threshold(50_000)
