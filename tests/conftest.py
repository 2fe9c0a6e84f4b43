import os


def pytest_configure(config):
    # The workers already fill the cores, so a waiting thread must not spin. The tests in real/ take two threads.
    # This is set before the workers start, because each imports torch before it reads this file.
    if config.getoption("numprocesses", None):
        os.environ.update(OMP_NUM_THREADS="1", OMP_WAIT_POLICY="PASSIVE")
        config.option.dist = "worksteal"  # A few tests take minutes, and must not leave the other worker idle.
