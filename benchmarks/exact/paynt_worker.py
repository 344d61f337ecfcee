"""One PAYNT synthesis for each line of JSON on standard input. paynt_compare.py runs this in PAYNT's venv.

A request holds `path`, `nodes`, `method`, `visits` and `seconds`. Each runs in a forked process, because
Storm's settings are global and some of its failures end the process.
"""

import json
import multiprocessing
import os
import sys
import time
from multiprocessing.connection import Connection
from typing import Any

import paynt.api
import paynt.parser.sketch
import paynt.pomdp._utils
import paynt.utils.timer

_OVERRUN = 5  # PAYNT looks at its clock only between two model checks; it is ended at this many limits


def synthesise(request: dict[str, Any], pipe: Connection) -> None:
    """Sends once the file is read, which is when the clock starts, and then the controller."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    options = {"memory_size": request["nodes"], "disable_expected_visits": not request["visits"]}
    factory, task = paynt.parser.sketch.Sketch.load_sketch(request["path"], "", task_kwargs=options)
    pipe.send(None)
    began = time.perf_counter()
    paynt.utils.timer.GlobalTimer.start(request["seconds"])
    synthesiser = paynt.api.get_synthesizer(factory, task, request["method"])
    result = synthesiser.run()
    answer: dict[str, Any] = {"seconds": time.perf_counter() - began}
    if result.success:
        found = paynt.pomdp._utils.assignment_to_fsc(synthesiser.colored_mdp.feature_info, result.assignment)
        answer["claimed"] = result.value
        answer["rules"] = {
            label: [
                (found.action_labels[actions[observation]], updates[observation])
                for actions, updates in zip(found.action_function, found.update_function, strict=True)
            ]
            for observation, label in enumerate(found.observation_labels)
        }
    pipe.send(answer)


def answer_to(request: dict[str, Any]) -> dict[str, Any]:
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=synthesise, args=(request, theirs))
    process.start()
    theirs.close()
    failure = "unread"
    try:
        ours.recv()
        failure = "crashed"
        return ours.recv() if ours.poll(_OVERRUN * request["seconds"]) else {"failure": "overran"}
    except EOFError:
        return {"failure": failure}
    finally:
        process.kill()
        process.join()


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(answer_to(json.loads(line))), flush=True)
