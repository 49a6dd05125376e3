"""Run a program, and tell what it says from what Open MPI's launcher adds."""

import os
import re
import subprocess

# It frames a notice in dashes when a rank fails, and version 5 has no setting to stop that.
NOTICE = re.compile(r"^-{70,}\n(?:(?!-{70}).*\n)+?-{70,}\n\0?", re.M)


def without_notices(text):
    def kept(notice):
        return "" if re.search("prterun|mpirun|MPI_ABORT", notice[0]) else notice[0]

    return NOTICE.sub(kept, text)


def run(*line, env=None, timeout=300):
    done = subprocess.run(line, env=os.environ | (env or {}), capture_output=True, text=True, timeout=timeout)
    done.stderr = without_notices(done.stderr)
    return done
