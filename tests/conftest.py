import os

if "PYTEST_XDIST_WORKER" in os.environ:
    # The workers already fill the cores, so a waiting thread must not spin. The tests in real/ take two threads.
    os.environ.update(OMP_NUM_THREADS="1", OMP_WAIT_POLICY="PASSIVE")
