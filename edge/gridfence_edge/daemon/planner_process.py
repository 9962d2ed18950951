"""The planner's process: pickled jobs in, and out a plan or the reason for none. It ends with its parent."""

import os
import pickle
import signal
import sys
from contextlib import suppress
from pathlib import Path

from gridfence_edge.daemon.planners import solve
from gridfence_edge.policy import Plan


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with suppress(OSError):
        os.nice(5)
        Path("/proc/self/oom_score_adj").write_text("500")  # When memory runs out, spare the control loop.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Solvers print.
    with suppress(EOFError, BrokenPipeError), answers:
        while True:
            job = pickle.load(sys.stdin.buffer)
            answer: Plan | str
            try:
                answer = solve(job)
            except Exception as error:
                answer = str(error) or type(error).__name__
            pickle.dump(answer, answers)
            answers.flush()


if __name__ == "__main__":
    main()
